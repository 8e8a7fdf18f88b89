"""Results as CSV and JSON that are safe to send on: with no formula, and no absolute path."""

import csv
import io
import json
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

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
_ROWS_IN_A_BLOCK = 8192


def to_csv(table: "pd.DataFrame") -> str:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    return "".join(_csv_blocks(table))


def csv_file(table: "pd.DataFrame") -> bytes:
    """`to_csv` in UTF-8, without a second copy of a large table's text in memory."""
    file = io.BytesIO()
    file.writelines(block.encode() for block in _csv_blocks(table))
    return file.getvalue()


def _csv_blocks(table: "pd.DataFrame") -> Iterator[str]:
    """What pandas writes, but several times as fast, since a block formats each value once."""
    columns = [_column_values(column) for _, column in table.items()]
    yield _csv_line(table.columns)
    for start in range(0, len(table), _ROWS_IN_A_BLOCK):
        fields = [write(values[start : start + _ROWS_IN_A_BLOCK]) for write, values in columns]
        lines = map(",".join, zip(*fields, strict=True))
        # A lone empty field is quoted, since a blank line would be no row.
        yield "\n".join(lines if len(fields) > 1 else (line or '""' for line in lines)) + "\n"


def _column_values(column: "pd.Series") -> tuple[Callable[[Any], list[str]], Any]:
    """The function that gives a column's fields, and the array that it takes."""
    from pandas.api.types import infer_dtype

    if infer_dtype(values := np.asarray(column), skipna=False) == "string":
        return _text_fields, values
    if values.dtype == object:
        # This also finds the type of a column that holds only numbers.
        column = column.map(_no_formula)
    if column.dtype.kind == "f" or (column.dtype.kind in "biu" and not column.hasnans):
        return _number_fields, np.asarray(column)
    return _mixed_fields, np.where(column.isna(), "", column.astype(object))


def _no_formula(value: object) -> object:
    return f"'{value}" if isinstance(value, str) and _LIKE_A_FORMULA.match(value) else value


def _text_fields(values: NDArray[Any]) -> list[str]:
    texts = values.tolist()
    fields = {text: _field(_no_formula(text)) for text in set(texts)}
    return list(map(fields.__getitem__, texts))


def _mixed_fields(values: NDArray[Any]) -> list[str]:
    return list(map(_field, values))


def _number_fields(values: NDArray[Any]) -> list[str]:
    import pandas as pd

    # By their bits, which tell 0 from -0.
    codes, bits = pd.factorize(values.view(f"u{values.itemsize}"))
    numbers = bits.view(values.dtype).tolist()
    pattern = "%.10g," if values.dtype.kind == "f" else "%s,"
    fields = (pattern * len(numbers) % tuple(numbers)).replace("nan", "").split(",")
    return np.array(fields, object)[codes].tolist()


def _field(value: object) -> str:
    return _csv_line([value, ""]).removesuffix(",\n")


def _csv_line(values: Iterable[object]) -> str:
    line = io.StringIO()
    csv.writer(line, lineterminator="\n").writerow(values)
    return line.getvalue()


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
