"""The unknowns of the inner optimisation, and the places of their Hessian's entries in its band."""

from functools import cached_property, lru_cache

import numpy as np
from numba import uint64 as index
from numpy.typing import NDArray

from estimators.engine.derivatives.kernels import Kernels
from estimators.engine.laplace.yearly import YearlyCells
from estimators.engine.model.declaration import MULTIPLIERS
from estimators.engine.model.parameters import Vector
from estimators.engine.native.banded import Band, Positions, check_length
from estimators.engine.native.loops import compiled_loop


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
        self._length = len(entries) * years
        self._in_values = np.arange(self._length).reshape(-1, years)[:, : len(positions)][is_there]
        self._in_band = firsts * self.shape[1] + offsets
        is_diagonal = (is_there & (entries[:, :1] == entries[:, 1:2]))[is_there]
        # Lags before the first year all name that year's states.
        self._counts = 1.0 + ((offsets == 0) & ~is_diagonal)
        self._shares = np.where(is_diagonal, 0.5, 1.0)

    def band(self, values: Vector) -> Band:
        check_length(values[: self._length], self._length)
        band = np.zeros(self.shape)
        _add_to(band.ravel(), self._in_band, values, self._in_values, self._counts)
        return band

    def trace_weights(self, inverse: Band) -> Vector:
        """The weights whose product with the entries is half the trace of inverse · H."""
        check_length(cells := inverse.ravel(), self.shape[0] * self.shape[1])
        weights = np.zeros(self._length)
        _add_to(weights, self._in_values, cells, self._in_band, self._shares)
        return weights


@compiled_loop
def _add_to(
    target: Vector, to: NDArray[np.int64], source: Vector, at: NDArray[np.int64], factors: Vector
) -> None:
    for k in range(len(factors)):
        target[index(to[k])] += factors[k] * source[index(at[k])]
