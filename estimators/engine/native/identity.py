"""Telling models and functions apart, as the keys of compiled code must.

Our own code is told by a hash of its files, and any other value by a description. A `repr` will not
do for that: it leaves out a class's module, rounds and shortens arrays, and says nothing of what a
function does.
"""

import hashlib
import sys
from collections.abc import Hashable, Iterator, Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import cache, lru_cache, partial, reduce
from numbers import Number
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import jax
import numpy as np

# The packages whose code a model may run while it is traced.
HASHED_PACKAGES = (
    "estimators",
    "simstudy.stock",
    "simstudy.management",
    "simstudy.protocols",
    "simstudy.files.wham",
)
OUR_SOURCE = (*(f"{name.replace('.', '/')}/**/*.py" for name in HASHED_PACKAGES), "simstudy/*.py")
_ROOT = Path(__file__).parents[__name__.count(".")]

_PLAIN = (str, bytes, Number, range, slice, type(None), np.generic)
_ARRAYS = (np.ndarray, jax.Array)
_COVERED = tuple(f"{name}." for name in (*HASHED_PACKAGES, "builtins", "abc", "typing", "numpy"))


@cache
def source_digest(*patterns: str) -> str:
    """A hash of the names and the bytes of our files that match the patterns."""
    total = hashlib.sha256()
    for path in sorted(path for pattern in patterns for path in _ROOT.glob(pattern)):
        total.update(path.name.encode() + path.read_bytes())
    return total.hexdigest()


def described(value: Any) -> str:
    """A text that is the same in every process, and differs between values that are not equal."""
    if isinstance(value, _PLAIN):
        return repr(value)
    if isinstance(value, type):
        return f"{value.__module__}.{value.__qualname__}"
    if isinstance(value, _ARRAYS):
        return _of_array(value)
    if isinstance(value, FunctionType):
        held = _closed_over(value), value.__defaults__, value.__kwdefaults__
        content = [_of_code(value.__code__), *reachable(value, held)]
        return f"{value.__module__}.{value.__qualname__} {digest(content)}"
    if isinstance(value, set | frozenset):
        parts = sorted(map(described, value))
    elif is_dataclass(value):
        parts = [described(getattr(value, field.name)) for field in fields(value) if field.compare]
    elif (inner := _parts(value)) is not None:
        parts = list(map(described, inner))
    else:
        parts = [digest(list(reachable(value)))]
    return f"{described(type(value))}({', '.join(parts)})"


def digest(value: Any) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()


def outside_parts(value: Any) -> list[Any]:
    """The objects, classes and functions within a value that our source does not define."""
    return [reduce(lambda at, step: _members(at)[step], r, value) for r in _known_routes(value)]


@lru_cache(maxsize=64)
def _known_routes(value: Hashable) -> list[tuple[int, ...]]:
    """Equal models may hold different instances of a plug-in, but hold them in the same places."""
    return list(_routes(value))


def _routes(value: Any) -> Iterator[tuple[int, ...]]:
    owners = (value if isinstance(value, type) else type(value)).__mro__
    if not all(map(_is_covered, [value] if isinstance(value, FunctionType) else owners)):
        yield ()
    elif not isinstance(value, (*_PLAIN, type)):
        for step, member in enumerate(_members(value)):
            yield from ((step, *route) for route in _routes(member))


def _members(value: Any) -> list[Any]:
    if isinstance(value, FunctionType):
        return [*_closed_over(value), value.__defaults__]
    if is_dataclass(value):
        return [getattr(value, field.name) for field in fields(value)]
    return _parts(value) or list(getattr(value, "__dict__", {}).values())


class Code(str):
    """The description of a function's instructions, among the values that `reachable` yields."""


def reachable(*roots: Any) -> Iterator[str]:
    """Describe the user's code that the roots lead to, and the values that it can read just now.

    Our own source and installed libraries are taken not to change while a process runs.
    """
    waiting, seen = list(roots), {}
    while waiting:
        value = waiting.pop()
        if isinstance(value, _PLAIN):
            yield repr(value)
        elif id(value) not in seen:
            seen[id(value)] = value
            # A user's object can do anything when it is looked into, and that must cost no fit.
            with suppress(Exception):
                texts, inner = _opened(value)
                yield from texts
                waiting += inner


def _opened(value: Any) -> tuple[list[str], list[Any]]:
    """What can be said of the value itself, and the values that it leads to."""
    kind = type(value)
    if isinstance(value, type):
        inner = [*value.__bases__, *_attributes(value)] if _is_users(value.__module__) else []
        return [described(value)], inner
    if isinstance(value, FunctionType):
        texts, inner = [f"{value.__module__}.{value.__qualname__}"], _closed_over(value)
        if _is_users(value.__module__):
            texts.append(_of_code(value.__code__))
            inner += [value.__defaults__, value.__kwdefaults__, *_named_by(value)]
        return texts, inner
    if isinstance(value, (*_ARRAYS, set, frozenset)):
        return [described(value)], []
    if (parts := _parts(value)) is not None:
        return [str(len(parts))], [kind, *parts]
    if _is_users(kind.__module__) or is_dataclass(value):
        return [], [kind, *_attributes(value)]
    if hasattr(value, "__array__"):
        return [_of_array(value)], []
    # A library's object, such as a logger, may lead anywhere, unless it wraps a function.
    return [repr(value)], _attributes(value) if callable(value) else []


def _parts(value: Any) -> list[Any] | None:
    if isinstance(value, tuple | list | set | frozenset):
        return list(value)
    if isinstance(value, Mapping):
        return [part for item in value.items() for part in item]
    if isinstance(value, SimpleNamespace):
        return [vars(value)]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, staticmethod | classmethod):
        return [value.__func__]
    return [value.fget] if isinstance(value, property) else None


def _attributes(value: Any) -> list[Any]:
    names = list(getattr(value, "__dict__", ()))
    if isinstance(value, type):
        held = dict(vars(value))
    else:
        names += [n for cls in type(value).__mro__ for n in vars(cls).get("__slots__", ())]
        held = {name: getattr(value, name, None) for name in names}
    return [
        held[name]
        for name in names
        if name in ("__call__", "__wrapped__") or not name.startswith(("__", "_abc_"))
    ]


def _closed_over(function: FunctionType) -> list[Any]:
    contents = []
    for cell in function.__closure__ or ():
        try:
            contents.append(cell.cell_contents)
        except ValueError:
            contents.append(None)  # The variable has no value yet.
    return contents


def _named_by(function: FunctionType) -> list[Any]:
    """The globals that a function names, also as attributes of the user's own modules."""
    names, found, seen = _names(function.__code__), [], set()
    spaces = [function.__globals__]
    spaces += [vars(sys.modules[n]) for n in names if n in sys.modules and _is_users(n)]
    for space in spaces:
        for value in (space[name] for name in names if name in space):
            if not isinstance(value, ModuleType):
                found.append(value)
            elif value not in seen and _is_users(value.__name__):
                seen.add(value)
                spaces.append(vars(value))
    return found


@cache
def _names(code: CodeType) -> tuple[str, ...]:
    inner = (name for c in code.co_consts if isinstance(c, CodeType) for name in _names(c))
    return tuple(sorted({*code.co_names, *inner}))


@cache
def _of_code(code: CodeType) -> Code:
    constants = [_of_code(c) if isinstance(c, CodeType) else described(c) for c in code.co_consts]
    return Code(digest((code.co_code, code.co_names, constants)))


def _of_array(value: Any) -> str:
    array = np.asarray(value)
    content = repr(array.tolist()).encode() if array.dtype.hasobject else array.tobytes()
    return f"{array.dtype}{array.shape} {hashlib.sha256(content).hexdigest()}"


def _is_covered(owner: Any) -> bool:
    """Whether the hash of our source and the libraries' versions stand for a class or function."""
    return f"{owner.__module__}.".startswith(_COVERED)


def _is_users(module: str | None) -> bool:
    package = str(module).partition(".")[0]
    if package in ("estimators", "simstudy") or package in sys.stdlib_module_names:
        return False
    file = str(getattr(sys.modules.get(package), "__file__", ""))
    return "site-packages" not in file and "dist-packages" not in file
