"""Values as they are typed on a command line, and plain tables as they are printed."""

import tomllib
from collections.abc import Sequence
from typing import Any

from simstudy.errors import InputError
from simstudy.plugins.building import with_option
from simstudy.remarks import warn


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


def aligned(rows: Sequence[Sequence[object]], left: int = 1) -> str:
    """Columns of text: the first `left` flush left, and the rest flush right."""
    texts = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*texts, strict=True)]
    lines = (
        "  ".join(
            (cell.ljust if at < left else cell.rjust)(widths[at]) for at, cell in enumerate(row)
        )
        for row in texts
    )
    return "\n".join(line.rstrip() for line in lines)
