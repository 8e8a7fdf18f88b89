"""An audit's folder, which belongs to one stock."""

import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from simstudy.errors import InputError
from simstudy.files.reading import Location
from simstudy.remarks import warn
from simstudy.stock.stock import Stock
from simstudy.store.output import Output
from simstudy.store.ownership import (
    Holding,
    StockMark,
    claim,
    default_folder,
    find_cube,
    holding,
    release,
)
from simstudy.store.upgrade.stock_hashes import stored_hashes

_OTHER_METHOD = "earlier-method"


@contextmanager
def audit_folder(
    stock: Stock, origin: Mapping[str, Any], location: Location | None
) -> Iterator[Output]:
    """Take the folder at `location`, or by default one that no audit of other data has."""
    mark = _mark(stored_hashes(stock), origin)

    def take_by_default(output: Output) -> bool:
        is_free = holding(output) in (None, Holding.AUDIT)
        return is_free and _take(output, mark, lambda other: other.data == mark.data)

    if location is None:
        output = default_folder(f"audit-{stock.name}", mark.data, take_by_default)
    else:
        output = Output(location)
    if not _take(output, mark, mark.is_same_stock):
        raise InputError(
            f"{output.shown}: it holds the audit of another stock, which must not be overwritten; "
            "choose a new or empty folder with --output"
        )
    try:
        yield output
    finally:
        release(output, Holding.AUDIT)


def set_aside_other_method(output: Output) -> None:
    """Move the page, tables and figures of an audit without Bayes factors to a folder of their own.

    They must not be lost, nor be taken for this audit's. Its simulations stay where they are.
    """
    with output.lock("report"):
        stored = output.read("audit.json")
        if stored is None or b'"bayes_factor":' in stored:
            return
        in_folders = (f"{f}/{name}" for f in ("tables", "figures") for name in output.names(f))
        # The JSON goes last, so that a move that is interrupted is taken up again.
        for name in (*in_folders, "report.html", "audit.json"):
            if (content := output.read(name)) is not None:
                output.write(f"{_OTHER_METHOD}/{name}", content)
                output.withdraw(name)
    warn(
        f"{output.shown} held an audit by an earlier method, which often accused honest catch. "
        f"Its page and tables are now in {_OTHER_METHOD}, and should not be relied on"
    )


def _take(output: Output, mark: StockMark, is_ours: Callable[[StockMark], bool]) -> bool:
    claim(output, Holding.AUDIT)
    with output.lock("owner"):
        if not all(map(is_ours, _audited(output))):
            return False
        mark.write(output, "audit")
    return True


def _mark(digests: Mapping[str, str], origin: Mapping[str, Any]) -> StockMark:
    return StockMark.of(digests, origin["stock"], origin.get("object"))


def _audited(output: Output) -> Iterator[StockMark]:
    """The stock that the folder is marked for, or else those that its simulations are of."""
    if mark := StockMark.read(output, "audit"):
        yield mark
        return
    for name in output.names("simulations"):
        if cube := find_cube(Output(f"{output.location}/simulations/{name}")):
            yield _mark(json.loads(cube.attributes["data_hashes"]), cube.study)
