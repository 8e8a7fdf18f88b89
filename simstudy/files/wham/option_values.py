"""WHAM's options from the plain data of a TOML file, by their annotations.

A plug-in's options are built in the same way by `simstudy.plugins.options`, which knows much more
than a reader of files may.
"""

import math
import types
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import is_dataclass
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

from simstudy.errors import Faults, InputError, unknown

_WORDS = {bool: "true or false", int: "a whole number", float: "a number"}


def value_of(given: Any, annotation: Any) -> Any:
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin in (Union, types.UnionType):
        return _one_of(given, [choice for choice in arguments if choice is not type(None)])
    if is_dataclass(annotation):
        return _table(given, annotation)
    if origin is Literal:
        if type(given) is not type(arguments[0]) or given not in arguments:
            raise InputError(unknown("choice", str(given)[:60], map(str, arguments)))
        return given
    if origin is tuple:
        if not isinstance(given, list | tuple):
            raise _expected("a list", given)
        return tuple(value_of(item, arguments[0]) for item in given)
    if type(given) not in ((int, float) if annotation is float else (annotation,)):
        raise _expected(_WORDS[annotation], given)
    if annotation is float and not (abs(given) < 1e300 and math.isfinite(given)):
        raise _expected("a finite number", given)
    return annotation(given)


def _one_of(given: Any, choices: list[Any]) -> Any:
    for choice in choices:
        with suppress(InputError):
            return value_of(given, choice)
    # The fault that helps is that of the choice which has the shape of what was given.
    shapes: dict[type, Any] = {list: tuple, tuple: tuple, str: Literal}
    alike = [choice for choice in choices if get_origin(choice) is shapes.get(type(given))]
    return value_of(given, (alike or choices)[0])


def _table(given: Any, cls: Any) -> Any:
    if not isinstance(given, Mapping):
        raise _expected("a table", given)
    known, faults, values = get_type_hints(cls), Faults(), {}
    for name, value in given.items():
        if name not in known:
            faults.add(unknown("option", name, known))
            continue
        with faults.gathering(name):
            values[name] = value_of(value, known[name])
    faults.raise_any()
    return cls(**values)


def _expected(words: str, given: Any) -> InputError:
    return InputError(f"expected {words}, but found {str(given)[:60]!r}")
