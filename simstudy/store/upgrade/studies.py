"""Knowing a stored run's stock and study again, whichever release stored them.

A field that stocks have gained since format 1 is hashed only if it is set, so that the hashes of a
stock without it still hold. Any new field of a stock belongs in the list below.
"""

from collections.abc import Mapping
from typing import Any

from simstudy.stock.selection import EXCLUSIVE
from simstudy.stock.stock import Stock

_ADDED = {
    "Stock": ("catch_fleets", "catch_sums", "fleet_tables", "tags", "m_factor"),
    "Fleet": ("weights", "correlations", "sum_of"),
    "FleetConfiguration": ("weights_are_variances", "extra_sd_keys"),
    "Configuration": (
        *("constraints", "further_fishing", "biology", "tag_keys", "n_centres"),
        *("estimates_first_year", "recruitment_is_autocorrelated"),
    ),
}
_IF_SET = {f"{owner}.{name}" for owner, names in _ADDED.items() for name in names}


def stored_hashes(stock: Stock) -> dict[str, str]:
    return stock.digests(_IF_SET)


def differing_data(stock: Stock, stored: Mapping[str, str]) -> list[str]:
    """The parts of the stock's data that are not those of the `stored` hashes.

    An optional part, such as tags, has a hash only where it is given. Any other part that lacks one
    was added to stocks after the cube was made.
    """
    hashes = stored_hashes(stock)
    compared = dict.fromkeys([*(name for name in hashes if name in stored), *_ADDED["Stock"]])
    return [name for name in compared if stored.get(name) != hashes.get(name)]


def with_windows_once(tables: Any) -> Any:
    """Drop the option that had no effect, wherever a stored study states a window twice."""
    if not isinstance(tables, Mapping):
        return tables
    idle = [second for first, second in EXCLUSIVE if tables.get(first) is not None]
    return {key: with_windows_once(part) for key, part in tables.items() if key not in idle}
