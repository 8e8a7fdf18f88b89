"""Parameters that belong to a year, such as an F that is a fixed effect.

Each lies in a point where a state would, so a year's terms read only their own, and the compiled
derivatives in the states serve for it too. It is no unknown of the inner optimisation.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from estimators.engine.model.parameters import Matrix, Vector
from estimators.engine.native.banded import Positions


class YearlyCells:
    """The cells of a point that parameters set. `keys` are by year and state, with -1 for none.

    `unknowns` are the positions of each year's lagged states in the inner optimisation, and
    `entries` gives the rows and columns of a year's Hessian.
    """

    def __init__(
        self, keys: Positions, years: int, unknowns: Positions, entries: Callable[[], Positions]
    ) -> None:
        self._years, self._unknowns, self._entries = years, unknowns, entries
        self.count = int(keys.max(initial=-1)) + 1
        rows, states = (keys >= 0).nonzero()
        self.in_point, self.keys = states * years + rows, keys[rows, states]
        self.firsts = self.in_point[np.unique(self.keys, return_index=True)[1]]
        """For each parameter, the first cell that it sets."""
        lag = unknowns.shape[1] // keys.shape[1] - 1
        lagged = np.maximum(np.arange(len(keys))[:, None] - np.arange(lag, -1, -1), 0)
        self.of_lags = keys[lagged].reshape(len(keys), -1)

    @cached_property
    def _incidence(self) -> Matrix:
        return np.eye(self.count)[self.keys]

    def summed(self, by_state: NDArray[np.floating]) -> NDArray[np.floating]:
        """Turn derivatives whose last axis is a point's states into those in the parameters."""
        return by_state[..., self.in_point] @ self._incidence

    def slopes(self, by_lagged: NDArray[np.floating]) -> NDArray[np.floating]:
        """The same, for derivatives by year, cell and lagged state."""
        used, years = (self.of_lags >= 0).any(axis=0), len(self.of_lags)
        slopes = np.zeros((*by_lagged.shape[:2], self.count))
        is_key = self.of_lags[:, used, None] == np.arange(self.count)
        slopes[:years] = by_lagged[:years, :, used] @ (1.0 * is_key)
        return slopes

    def border(self, values: Vector) -> Matrix:
        """From the values of the Hessian's entries, its block of unknown by parameter."""
        at, places = self._in_border
        return self._table(places, values[at], self._unknowns.max() + 1)

    def corner(self, values: Vector) -> Matrix:
        """From those values, the Hessian's block among the parameters."""
        at, places = self._in_corner
        return self._table(places, values[at], self.count)

    def _table(self, places: Positions, values: Vector, rows: int) -> Matrix:
        return np.asarray(np.bincount(places, values, rows * self.count), float).reshape(rows, -1)

    @cached_property
    def _in_border(self) -> tuple[Positions, Positions]:
        return self._places(self._unknowns)

    @cached_property
    def _in_corner(self) -> tuple[Positions, Positions]:
        return self._places(self.of_lags)

    def _places(self, of_rows: Positions) -> tuple[Positions, Positions]:
        """Where a block's cells are among the values, and within it. Entries are one triangle."""
        lower = self._entries()
        numbers = np.r_[np.arange(len(lower)), np.flatnonzero(lower[:, 0] != lower[:, 1])]
        both = np.vstack([lower, lower[numbers[len(lower) :], ::-1]])
        rows, columns = of_rows.T[both[:, 0]], self.of_lags.T[both[:, 1]]
        is_there = (rows >= 0) & (columns >= 0)
        at = numbers[:, None] * self._years + np.arange(len(of_rows))
        return at[is_there], (rows * self.count + columns)[is_there]
