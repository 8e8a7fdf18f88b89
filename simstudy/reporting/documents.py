"""Results as CSV and JSON that are safe to send on: with no formula, and no absolute path."""

import json
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from simstudy.plugins.agreement import inputs_with_agreement
from simstudy.stock.stock import Stock

# A fit prints JSON, and has no need of pandas.
if TYPE_CHECKING:
    import pandas as pd

_WORD = r"""(?:[^\s\\/'":<>|]|(?<=\w)'(?=\w))+"""
# A folder's name may have blanks in it, as in "OneDrive - Marine Institute".
_FOLDER = rf"{_WORD}(?: {_WORD}){{0,8}}"
# The doubled backslashes are those of a path within JSON, or within Python's own messages.
_ABSOLUTE = re.compile(
    rf"""(?<![\w.~+*%)\]/\\-])(?:file://)?
    (?: /(?:(?-x:{_FOLDER})/+(?=[^\s'"/]))+
      | (?:/?[A-Za-z]:[\\/]+|\\{{2,4}}(?=\w))(?:(?-x:{_FOLDER})[\\/]+(?=[^\s'"\\/]))*
    )""",
    re.VERBOSE,
)


def without_paths(value: Any) -> Any:
    """Shorten each absolute path in a text, or in the texts of plain data, since it names people.

    A path within the working directory becomes relative to it, and any other becomes its last name.
    """
    if isinstance(value, dict):
        return {key: without_paths(part) for key, part in value.items()}
    if isinstance(value, list):
        return [without_paths(part) for part in value]
    if not isinstance(value, str) or not re.search(r"[\\/]", value):
        return value
    here = Path.cwd()
    # From above the home folder, even a relative path would name the user.
    if here != here.parent and here not in Path("~").expanduser().parents:
        start = r"[\\/]+".join(map(re.escape, re.split(r"[\\/]", str(here))))
        value = re.sub(rf"(?<![\w./\\]){start}[\\/]+(?=[^\s'\"])", "", value)
    return _ABSOLUTE.sub("", value)


_LIKE_A_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")


def to_csv(table: "pd.DataFrame") -> str:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""

    def as_text(value: object) -> object:
        return f"'{value}" if isinstance(value, str) and _LIKE_A_FORMULA.match(value) else value

    texts = {name: table[name].map(as_text) for name in table.select_dtypes(exclude="number")}
    return table.assign(**texts).to_csv(index=False, lineterminator="\n", float_format="%.10g")


def stock_arguments(origin: Mapping[str, Any]) -> list[str]:
    """The stock and the flags that read it again, from the keys of a study file."""
    words = [origin["stock"]]
    words += ["--config", origin["config"]] if origin["config"] else []
    words += ["--object", origin["object"]] if "object" in origin else []
    for table, path in origin.get("file", {}).items():
        words += ["--file", f"{table}={path}"]
    if "closed_years" in origin:
        words += ["--closed-years", origin["closed_years"]]
    return words


def as_json(document: Mapping[str, Any], stock: Stock) -> str:
    """Write JSON that says what was read of the stock, and has null for a missing number."""
    inputs = inputs_with_agreement(stock)
    saved = {"saved_fit": inputs.pop("saved_fit")} if "saved_fit" in inputs else {}
    return json.dumps(_without_nan({**document, **saved, "inputs": inputs}))


def json_to_send(document: str) -> str:
    """The same JSON, with no absolute path."""
    return json.dumps(without_paths(json.loads(document)))


def _without_nan(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_nan(part) for key, part in value.items()}
    if isinstance(value, list | np.ndarray):
        return [_without_nan(part) for part in value]
    if isinstance(value, float | np.floating):
        return float(value) if math.isfinite(value) else None
    return value
