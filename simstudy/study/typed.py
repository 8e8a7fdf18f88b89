"""Options as they are typed on a command line, and as a run records them."""

import tomllib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from simstudy.errors import InputError, warn
from simstudy.plugins.building import StudyTable, with_option
from simstudy.study.design import canonical


def parse_value(text: str) -> Any:
    """Read a value as in a study file, except that text needs no quotes."""
    try:
        return tomllib.loads(f"value = {text}")["value"] if "\n" not in text else text
    except (ValueError, RecursionError):
        return text


def split_pairs(pairs: Sequence[str], form: str = "KEY=VALUE") -> dict[str, str]:
    for pair in pairs:
        if "=" not in pair:
            raise InputError(f"{pair!r} is not of the form {form}")
    return {key.strip(): value for key, _, value in (pair.partition("=") for pair in pairs)}


def parse_options(pairs: Sequence[str]) -> dict[str, Any]:
    options = split_pairs(pairs)
    for key, _, value in (pair.partition("=") for pair in pairs):
        if value != (last := options[key.strip()]):
            warn(f"{key}={value} has no effect, because {key}={last} follows it")
    table: dict[str, Any] = {}
    for key in sorted(options, key=lambda key: "." in key):
        table = with_option(table, key, parse_value(options[key]))
    return table


def as_flags(estimator: str | None, options: StudyTable, peels: int | None) -> Iterator[str]:
    if estimator:
        yield from ("--estimator", estimator)
    for key, value in options.items():
        yield from ("--set", f"{key}={_as_typed(value)}")
    if peels is not None:
        yield from ("--peels", str(peels))


def _as_typed(value: Any) -> str:
    """A value in TOML, whose tables differ from JSON's."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{canonical(k)} = {_as_typed(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_as_typed, value))}]"
    return str(value) if isinstance(value, float) else canonical(value)
