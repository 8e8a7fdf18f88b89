"""The unknowns of the inner optimisation, and the places of their Hessian's entries in its band."""

from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from estimators.engine.derivatives.kernels import Kernels
from estimators.engine.laplace.yearly import YearlyCells
from estimators.engine.model.declaration import MULTIPLIERS
from estimators.engine.model.parameters import Vector
from estimators.engine.native.banded import Band, Positions, check_length
from estimators.engine.native.loops import compiled_loop
from estimators.engine.native.vectors import Array, steps, traced, where

Cells = NDArray[np.int32]
"""For each entry: its place among the values, that in the band, and whether it is a square's."""


@lru_cache(maxsize=64)
def unknowns_of(kernels: Kernels, shape: tuple[int, ...], active: bytes, keys: bytes) -> "Unknowns":
    """Index the `active` states and the yearly parameters' `keys`, given as year by state.

    Replicates share each peel's index.
    """
    yearly = np.frombuffer(keys, dtype=int).reshape(shape) if keys else np.full(shape, -1)
    return Unknowns(kernels, np.frombuffer(active, dtype=bool).reshape(shape), yearly)


class Unknowns:
    """The active states, ordered by year to make the Hessian banded. A point runs by state."""

    def __init__(self, kernels: Kernels, active: NDArray[np.bool_], keys: Positions) -> None:
        self._kernels, layout = kernels, kernels.layout
        self.years, self.states = active.nonzero()
        self.in_point = self.states * layout.years + self.years
        self.unsigned = self.in_point.astype(np.uint64)
        self.of_year = np.where(active, active.cumsum().reshape(active.shape) - 1, -1)
        lagged = np.arange(len(active))[:, None] - np.arange(layout.model.lag, -1, -1)
        self.of_lags = self.of_year[np.maximum(lagged, 0)].reshape(len(active), -1)
        self.yearly = YearlyCells(
            keys, layout.years, self.of_lags, lambda: kernels.derivatives.entries
        )
        columns = layout.state_columns.get(MULTIPLIERS, slice(0, 0))
        self.is_state = (self.states < columns.start) | (self.states >= columns.stop)
        self.multipliers = np.flatnonzero(~self.is_state)

    @cached_property
    def placement(self) -> "Placement":
        """The entries' places in a band wide enough for the Hessian and each year's own block."""
        own_block = (self.of_year >= 0).sum(axis=1).max()
        entries, years = self._kernels.derivatives.entries, self._kernels.layout.years
        return Placement(entries, years, self.of_lags, own_block)


class Placement:
    """Where each year's Hessian entries lie in a band of at least that `width`."""

    def __init__(self, entries: Positions, years: int, positions: Positions, width: int) -> None:
        rows, columns = positions.T[entries[:, 0]], positions.T[entries[:, 1]]
        is_there = (rows >= 0) & (columns >= 0)
        firsts, offsets = np.minimum(rows, columns)[is_there], np.abs(rows - columns)[is_there]
        self.shape = positions.max() + 1, max(offsets.max() + 1, width)
        self.length = len(entries) * years
        in_values = np.arange(self.length).reshape(-1, years)[:, : len(positions)][is_there]
        is_diagonal = (is_there & (entries[:, :1] == entries[:, 1:2]))[is_there]
        cells = np.column_stack([in_values, firsts * self.shape[1] + offsets, is_diagonal])
        # Lags before the first year all name that year's states, so an entry may count twice.
        self.cells: Cells = np.vstack([cells, cells[(offsets == 0) & ~is_diagonal]]).astype(
            np.int32
        )

    def band(self, values: Vector) -> Band:
        check_length(values[: self.length], self.length)
        _assemble(self.cells, values, band := np.empty(self.shape))
        return band


@traced
def assemble(cells: Array, values: Array, band: Array) -> None:
    band.clear(band.shape[0] * band.shape[1])
    for k in steps(0, cells.shape[0]):
        band[cells[3 * k + 1]] += values[cells[3 * k]]


@compiled_loop
def _assemble(cells: Cells, values: Vector, band: Band) -> None:
    assemble(cells, values, band)


@traced
def weigh(cells: Array, inverse: Array, weights: Array) -> None:
    """Write the weights whose product with the entries is half the trace of inverse · H."""
    weights.clear(weights.shape[0])
    for k in steps(0, cells.shape[0]):
        entry = inverse[cells[3 * k + 1]]
        weights[cells[3 * k]] = where(cells[3 * k + 2] > 0, 0.5 * entry, entry)
