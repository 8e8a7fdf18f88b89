"""The option `config` of an estimator or a truth: another configuration, or single entries."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from simstudy.errors import InputError, gathered_remarks, unknown
from simstudy.files.assembly import as_configured
from simstudy.files.beside import named_file
from simstudy.files.sam.cfg_entries import (
    DEFAULTS,
    PROCESS_ENTRIES,
    SUPPORTED,
    Entry,
    is_known,
    read_entries,
)
from simstudy.files.sam.cfg_reader import fleet_count, reconfigured
from simstudy.files.sam.writer import entry_rows
from simstudy.stock.stock import Stock

OWN = "own"
ONE_VALUED = (
    "corFlag",
    "stockRecruitmentModelCode",
    "fracMixF",
    "initState",
    "recruitmentAutocorrelation",
    *(switch for switch, _, _ in PROCESS_ENTRIES.values()),
)
"""In a study file, a list in the place of one of these entries gives the levels of a factor."""
_FBAR = "fbarRange"


@dataclass(frozen=True)
class Config:
    """A `file`, `"defaults"` or the stock's `"own"` configuration, with some entries replaced.

    Fbar keeps the stock's ages, or it could not be compared with a true or a target Fbar.
    """

    file: str = OWN
    replaced: tuple[tuple[str, tuple[tuple[str, ...], ...]], ...] = ()
    of_file: Mapping[str, Entry] = field(default_factory=dict, compare=False, repr=False)
    text_of_file: str = field(default="", repr=False)

    @staticmethod
    def from_option(value: Any) -> "Config":
        table = dict(value) if isinstance(value, Mapping) else {"file": value}
        file = table.pop("file", OWN) or OWN
        if isinstance(file, Mapping):
            return Config.from_option({**file, **table})
        if not isinstance(file, str | Path):
            raise InputError(
                f"expected a file's name, or a table of SAM's entries, but found {str(file)[:60]!r}"
            )
        entries = {} if str(file) in (OWN, str(DEFAULTS)) else read_entries(named_file(file))
        replaced = tuple((name, _rows(name, given)) for name, given in sorted(table.items()))
        text = repr({name: entry.rows for name, entry in entries.items()})
        return Config(str(file), replaced, entries, text if entries else "")

    def as_option(self) -> str:
        """How a study file states the default."""
        assert self.is_own
        return OWN

    @property
    def is_own(self) -> bool:
        return self.file == OWN and not self.replaced

    def is_written_for(self, stock: Stock) -> bool:
        """Whether its key matrices have a row for each of the stock's fleets."""
        rows = fleet_count({**self.of_file, **self._replacements()})
        return rows == len(stock.fleets) + bool(stock.tags)

    def applied_to(self, stock: Stock) -> Stock:
        """Return the stock under this configuration, with the fixed parameters that still apply."""
        if self.is_own:
            return stock
        # What is worth a remark has been said of the real data, before any were simulated.
        with gathered_remarks(silent=stock.inputs is None and not stock.known):
            return as_configured(self._reconfigured(stock))

    def _reconfigured(self, stock: Stock) -> Stock:
        fbar_ages, entries = stock.configuration.fbar_ages, dict(self.of_file)
        if self.file == OWN:
            entries = {name: _own_entry(name, rows) for name, rows in entry_rows(stock).items()}
        entries |= self._replacements()
        stated = entries.get(_FBAR)
        entries[_FBAR] = _own_entry(_FBAR, [fbar_ages])
        new = reconfigured(stock, entries).configuration
        # Another family's configuration keeps what it holds beside SAM's.
        stock = replace(stock, configuration=replace(stock.configuration, **vars(new)))
        has_effort_index = any(fleet.biomass == "fbar" for fleet in stock.configuration.fleets)
        if has_effort_index and stated and stated.integers() != fbar_ages:
            raise stated.fault("must be the stock's own, since an index follows Fbar")
        return stock

    def _replacements(self) -> dict[str, Entry]:
        return {
            name: Entry(name, "config", name, list(map(list, rows)), is_option=True)
            for name, rows in self.replaced
        }


def _own_entry(name: str, rows: Any) -> Entry:
    words = ([str(value).strip('"') for value in row] for row in rows)
    place = "the stock's configuration"
    return Entry(name, place, place, [row for row in words if row])


def _rows(name: str, value: Any) -> tuple[tuple[str, ...], ...]:
    """An entry's words, from one value, a list, or a list of rows."""
    if not is_known(name):
        raise InputError(unknown("entry of SAM's configuration", name, ("file", *SUPPORTED)))
    if name == _FBAR:
        raise InputError(
            f"{_FBAR}: Fbar keeps the stock's ages, so that it can be compared; to change them, "
            "give the stock itself another configuration"
        )
    value = value.tolist() if hasattr(value, "tolist") else value
    rows = value if isinstance(value, list | tuple) else [value]
    rows = rows if all(isinstance(row, list | tuple) for row in rows) else [rows]
    cells = [cell for row in rows for cell in row]
    if not cells or not all(isinstance(cell, int | float | str) for cell in cells):
        raise InputError(
            f"{name}: expected a value, a list or a list of rows, but found {str(value)[:60]!r}"
        )
    return tuple(
        tuple(str(int(cell) if isinstance(cell, bool) else cell) for cell in row) for row in rows
    )
