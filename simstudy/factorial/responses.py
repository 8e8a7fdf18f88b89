"""A response is one row of the summary in every cell, with how its errors go together.

Cells share their random numbers, so their Monte Carlo errors are correlated, and often cancel in a
difference. Each estimate therefore comes with its `deviations`: the part in its error of each
replicate, or of each resample of them. The sum of their squares is its variance, and any sum or
difference of estimates has the same sum or difference of deviations.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtr

from simstudy.arrays import Floats, Mask
from simstudy.reporting.monte_carlo import margin
from simstudy.study.precision import SummaryRow

Cells = NDArray[np.intp]
"""Positions among all the cells of a design, in C order."""
ROUNDING = 1e-6
"""Scores are kept in single precision, so a difference below this share of them is none."""


@dataclass(frozen=True, eq=False)
class Estimates:
    """`value` is NaN where `n` is 0. `deviations` has a further last axis, and is never NaN."""

    value: Floats
    deviations: Floats
    n: NDArray[Any]

    def __getitem__(self, index: Any) -> "Estimates":
        return Estimates(self.value[index], self.deviations[index], self.n[index])

    def __sub__(self, other: "Estimates") -> "Estimates":
        value = self.value - other.value
        is_rounding = np.abs(value) <= ROUNDING * np.abs(other.value)
        deviations = self.deviations - other.deviations
        return Estimates(np.where(is_rounding, 0.0, value), deviations, np.minimum(self.n, other.n))

    def reshaped(self, shape: tuple[int, ...]) -> "Estimates":
        deviations = self.deviations.reshape(*shape, self.deviations.shape[-1])
        return Estimates(self.value.reshape(shape), deviations, self.n.reshape(shape))

    def mean(self, axes: tuple[int, ...], weights: Any = 1.0) -> "Estimates":
        """Average over cells. Its `n` leans toward that of the cells with the largest errors."""
        weights = np.broadcast_to(weights, self.value.shape)
        shares = weights / weights.sum(axes, keepdims=True)
        variances = shares**2 * self.variance + np.finfo(float).tiny
        freedom = variances.sum(axes) / (variances / np.maximum(self.n - 1, 1)).sum(axes)
        every = range(self.deviations.ndim)
        kept = [axis for axis in every if axis not in axes]
        return Estimates(
            (shares * self.value).sum(axes),
            np.einsum(shares, every[:-1], self.deviations, every, kept),
            np.where(self.n.min(axes) > 1, np.round(freedom + 1), self.n.min(axes)),
        )

    @property
    def variance(self) -> Floats:
        return np.einsum("...k,...k->...", self.deviations, self.deviations)

    @property
    def mcse(self) -> Floats:
        return np.where((self.n > 1) & ~np.isnan(self.value), np.sqrt(self.variance), np.nan)

    @property
    def freedom(self) -> Floats:
        """The degrees of freedom of the Monte Carlo standard error."""
        return np.minimum(self.n, self.deviations.shape[-1]) - 1.0

    @property
    def margin(self) -> Floats:
        """Half the width of the 95% Monte Carlo interval."""
        return margin(self.mcse, self.freedom + 1)

    @property
    def p_value(self) -> Floats:
        """That of a two-sided t test of zero."""
        with np.errstate(divide="ignore", invalid="ignore"):
            t = np.where(self.value == 0, 0 * self.mcse, np.abs(self.value) / self.mcse)
        return 2 * stdtr(self.freedom, -t)

    @property
    def is_usable(self) -> Mask:
        """Where there is a value and, unless there is only one replicate anywhere, its error."""
        return np.isfinite(self.value) & (self.n >= np.clip(self.n.max(initial=0), 1, 2))


@dataclass(frozen=True, eq=False, kw_only=True)
class Response:
    """What a kind of study must say of one row of its summary, for it to be analysed.

    Attributes:
        label: Its name in words, with any unit in brackets at the end.
        ideal: The best value. It may be infinite, and is NaN if there is none.
        limits: The least and the greatest value that it can take.
        estimate: Gives the estimates of those cells from the replicates in a mask, or from all.
        has_score: Gives the mask of the replicates that have a score in those cells. It is None if
            the estimates cannot be made again from fewer replicates.
        failed: For each cell, the replicates that have no score because something failed.
        is_main: Whether the report shows it, and the table of contrasts holds it.
        decides: Whether the table of decisions holds it.
    """

    key: SummaryRow
    label: str
    ideal: float = math.nan
    limits: tuple[float, float] = (-math.inf, math.inf)
    estimate: Callable[[Cells, Mask | None], Estimates]
    has_score: Callable[[Cells], Mask] | None
    failed: NDArray[np.int64]
    is_main: bool = False
    decides: bool = False

    @property
    def cells(self) -> Cells:
        """The position of each cell, in the shape of the design."""
        return np.arange(self.failed.size).reshape(self.failed.shape)

    @property
    def name(self) -> str:
        """The label without its unit."""
        return self.label.rpartition(" (")[0] if self.label.endswith(")") else self.label

    def of_cells(self, cells: Cells) -> Estimates:
        with np.errstate(all="ignore"):
            return self.estimate(cells.ravel(), None).reshaped(cells.shape)

    def paired(self, first: Cells, second: Cells) -> tuple[Estimates, Estimates]:
        """The estimates of two sets of cells, each pair on the replicates that both have.

        An estimator that fails on the hardest data sets would otherwise gain by it.
        """
        one, other = first.ravel(), second.ravel()
        common = self.has_score(one) & self.has_score(other) if self.has_score else None
        with np.errstate(all="ignore"):
            of_one, of_other = self.estimate(one, common), self.estimate(other, common)
        return of_one.reshaped(first.shape), of_other.reshaped(first.shape)
