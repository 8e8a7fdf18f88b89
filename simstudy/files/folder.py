"""Reading a stock from a folder of Lowestoft files."""

import os
import re
from pathlib import Path
from typing import Any

from simstudy.errors import Faults, InputError
from simstudy.files.lowestoft import read_surveys, read_table
from simstudy.files.model_cfg.entries import read_entries
from simstudy.files.model_cfg.reader import read_configuration
from simstudy.files.yearly_csv import read_catch_bounds, read_environment
from simstudy.stock.assembly import REQUIRED, biology, model_axes, observed
from simstudy.stock.stock import Fleet, Stock

Location = str | os.PathLike[str]
TABLE_FILES = {
    "catch": "cn.dat",
    "catch_weight": "cw.dat",
    "stock_weight": "sw.dat",
    "maturity": "mo.dat",
    "natural_mortality": "nm.dat",
    "f_before_spawning": "pf.dat",
    "m_before_spawning": "pm.dat",
    "landed_fraction": "lf.dat",
    "landed_weight": "lw.dat",
    "discard_weight": "dw.dat",
    "survey_weight": "survey-weights.dat",
}
_BOUNDS_FILE = re.compile(r"catch-bounds(?:-([\w-]+))?\.csv$", re.IGNORECASE)


def read_stock(folder: Location, config: Location | None = None) -> Stock:
    """Read a stock, or raise an `InputError` that lists all the folder's faults.

    `config` names a file to use in place of the folder's `model.cfg`.
    """
    listing = _Listing(Path(folder))
    faults = Faults()
    tables = {}
    surveys = config_path = None
    for name, file_name in TABLE_FILES.items():
        with faults.gathering():
            if path := listing.find(file_name, required=name in ("catch", *REQUIRED)):
                tables[name] = read_table(path)
    with faults.gathering():
        if path := listing.find("survey.dat", required=True):
            surveys = read_surveys(path)
    with faults.gathering():
        config_path = listing.find_configuration() if config is None else Path(config)
    if surveys is None or "catch" not in tables:
        with faults.gathering():
            if config_path:
                read_entries(config_path, faults)
        raise InputError(*faults.found)

    table = tables["catch"]
    catch = observed(Fleet("catch", table.years, table.ages, table.values))
    parts: dict[str, Any] = {}
    with faults.gathering():
        years, ages = model_axes((catch, *surveys), str(listing.folder))
        with faults.gathering():
            parts |= biology(tables, catch, years, ages)
        with faults.gathering():
            parts["configuration"] = read_configuration(
                config_path, ages, (catch, *surveys), parts.get("catch_weight")
            )
        parts |= _yearly_tables(listing, years, faults)
    faults.raise_any()
    if "survey_weight" in tables:
        parts["survey_weight"] = tables["survey_weight"].over(years, ages)
    name = listing.folder.resolve().name
    return Stock(name=name, years=years, ages=ages, catch=catch, surveys=surveys, **parts)


def as_stock(stock: Location | Stock) -> Stock:
    return stock if isinstance(stock, Stock) else read_stock(stock)


class _Listing:
    """The files of a folder, found in any letter case and behind any prefix."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        try:
            # Hidden files and the owner files of open documents are no candidates.
            self.names = sorted(each.name for each in folder.iterdir() if each.name[0] not in ".~")
        except OSError as error:
            raise InputError(f"{folder}: cannot be read as a folder: {error.strerror}") from None

    def find(self, file_name: str, *, required: bool = False) -> Path | None:
        found = [name for name in self.names if name.lower().endswith(file_name)]
        if len(found) > 1:
            raise InputError(
                f"{self.folder}: {' and '.join(found)} could each be {file_name}; keep one"
            )
        if required and not found:
            raise InputError(f"{self.folder}: {file_name} is missing (it may carry a prefix)")
        return self.folder / found[0] if found else None

    def find_configuration(self) -> Path | None:
        path = self.find("model.cfg")
        others = [name for name in self.names if name.lower().endswith(".cfg")]
        if path is None and others:
            raise InputError(
                f"{self.folder}: there is no model.cfg, but there is {others[0]}; "
                "rename it or pass it as --config, or remove it to use SAM's defaults"
            )
        return path


def _yearly_tables(listing: _Listing, years: range, faults: Faults) -> dict[str, Any]:
    tables: dict[str, Any] = {"catch_bounds": {}}
    for match in filter(None, map(_BOUNDS_FILE.search, listing.names)):
        with faults.gathering():
            if path := listing.find(match[0].lower()):
                tables["catch_bounds"][match[1] or ""] = read_catch_bounds(path, years)
    with faults.gathering():
        if path := listing.find("environment.csv"):
            tables["environment"] = read_environment(path, years)
    return tables
