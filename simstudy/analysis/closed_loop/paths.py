"""The yearly series of every replicate of a closed loop, read from its cube."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from simstudy.arrays import Floats
from simstudy.protocols.estimate import SERIES, Status
from simstudy.store.batches import BatchValues, read_batches
from simstudy.store.cube import Cube

_YEARS_OF_HISTORY = 15
_BY_YEAR = ("tac", "reported_catch", "believed_scale", "assessed_ssb", "fit_status", "is_capped")
_BY_REPLICATE = ("blim", "rule_f_target", "rule_btrigger")

Series = Mapping[str, Floats]
"""One scenario's, by replicate and year. They are NaN for a replicate that is not finished."""


@dataclass(frozen=True, eq=False)
class Paths:
    """The yearly series of all replicates, from the last years of the history on.

    `messages` count the replicates that have each status and message.
    """

    years: range
    managed_years: range
    status: NDArray[np.int8]
    series: Mapping[str, Floats]
    messages: Mapping[tuple[int, ...], Counter[tuple[int, str]]]

    def of(self, cell: tuple[int, ...]) -> Series:
        return {name: values[cell] for name, values in self.series.items()}

    def misreported_years(self, cell: tuple[int, ...]) -> list[int]:
        """Return the years in which any replicate's reported catch is not its true catch."""
        true, reported = (self.series[name][cell] for name in ("catch", "reported_catch"))
        differs = (np.abs(reported - true) > 1e-6 * true).reshape(-1, len(self.years)).any(axis=0)
        return [year for year, each in zip(self.years, differs, strict=True) if each]

    def at(self, first: int, last: int) -> slice:
        return slice(first - self.years.start, last + 1 - self.years.start)


def read_paths(cube: Cube) -> Paths:
    layout, count = cube.layout, cube.study["closed_loop"]["years"]
    every = range(layout.labels["year"][0], layout.labels["year"][-1] + 1)
    years, shape = every[-count - _YEARS_OF_HISTORY :], tuple(layout.sizes.values())
    status, series = np.zeros(shape, dtype=np.int8), {}
    messages: dict[tuple[int, ...], Counter[tuple[int, str]]] = {}
    for whole in read_batches(cube):
        values = whole.trimmed()
        region = tuple(values.batch.region[dim] for dim in layout.fit_dims)
        status[region] = values["status"]
        is_done = (values["status"] == Status.CONVERGED)[..., None]
        for name, table in _named(values).items():
            table = table[..., -len(years) :]
            if name not in series:
                series[name] = np.full((*shape, table.shape[-1]), np.nan)
            series[name][region] = np.where(is_done, table, np.nan)
        for position in map(tuple, np.argwhere(values["message"] != "")):
            cell = tuple(int(at + part.start) for at, part in zip(position, region, strict=True))
            key = int(values["status"][position]), str(values["message"][position])
            messages.setdefault(cell[:-1], Counter())[key] += 1
    return Paths(years, every[-count:], status, series, messages)


def _named(values: BatchValues) -> dict[str, Floats]:
    place = values.layout.labels["quantity"].index
    return {
        **{name: values["truth"][..., place(name), :] for name in SERIES},
        **{f"believed_{name}": values["estimate"][..., place(name), :] for name in SERIES},
        **{name: values[name] for name in _BY_YEAR},
        **{name: values[name][..., None] for name in _BY_REPLICATE},
    }
