"""Each cell of a composition given the cells before it, and its quantile residual.

The residual is the standard normal quantile of the cell's distribution function at its value. At
a count that function jumps, and a uniform variate picks a place in the jump. Under the model, the
residuals are then independent and standard normal however few fish are expected (Trijoulet et al.
2023, Fisheries Research 257: 106487).

A distribution fills one of these tuples for a year. Their methods take the tables of all years,
in NumPy, and give NaN for a cell that the cells before it determine.
"""

from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from jax import Array
from numpy.typing import NDArray
from scipy.special import betainc, ndtri

Floats = NDArray[np.floating]

LEAST_SHARE = 1e-15
"""A share that is no greater counts as zero."""
# Beyond this many trials, a beta distribution with the same mean and variance stands in.
_MOST_TRIALS = 100_000


class Conditionals(Protocol):
    def quantile_residuals(self, uniform: Floats) -> Floats:
        """From a uniform variate for each year and cell."""


@runtime_checkable
class WithConditionals(Protocol):
    """A distribution whose reported residuals are not its standardized errors as they are."""

    def conditionals(self, value: Array) -> Conditionals: ...


class Normals(NamedTuple):
    is_free: Any
    errors: Any

    def quantile_residuals(self, uniform: Floats) -> Floats:
        return np.where(self.is_free > 0, self.errors, np.nan)


class Betas(NamedTuple):
    """The shares of a Dirichlet distribution with those `shapes`.

    A drawn share is raised to twice the least, so of one that small only its bound is known.
    """

    is_free: Any
    shares: Any
    shapes: Any

    def quantile_residuals(self, uniform: Floats) -> Floats:
        shares, rest, is_seen = self.shares, _later(self.shares), self.shares > 3 * LEAST_SHARE
        is_rest_seen = _later(is_seen) > 0
        with np.errstate(all="ignore"):
            below = betainc(self.shapes, _later(self.shapes), shares / (shares + rest))
            above = betainc(_later(self.shapes), self.shapes, rest / (shares + rest))
        at = below * ~is_seen + above * ~is_rest_seen
        residuals = _normal_quantile(below * is_seen, at, above * is_rest_seen, uniform)
        return np.where((self.is_free > 0) & (is_seen | is_rest_seen), residuals, np.nan)


class BetaBinomials(NamedTuple):
    """The `shares` of a sample of that `size`. With a `dispersion` of 0 they are binomials.

    The size is cut to a whole number, as in a draw. Counts that are not whole are rounded up or
    down at random, so that each keeps its expected value and together they keep their sum.
    """

    is_free: Any
    shares: Any
    expected: Any
    size: Any
    dispersion: Any
    """The reciprocal of the Dirichlet-multinomial's concentration."""

    def quantile_residuals(self, uniform: Floats) -> Floats:
        size = np.maximum(np.floor(self.size), 1)
        # The last cell has no residual, so its variate is free for the rounding.
        left = np.floor(size * (self.shares + _later(self.shares)) + uniform[:, -1:])
        counts, rest = -np.diff(left, append=0), _later(self.expected)
        masses = np.full((3, *counts.shape), np.nan)
        for year, cell in np.argwhere((self.is_free > 0) & (left > 0)):
            at, dispersion = (year, cell), self.dispersion[year, 0]
            masses[:, *at] = _masses(counts[at], left[at], self.expected[at], rest[at], dispersion)
        return _normal_quantile(masses[0], masses[1], masses[2], uniform)


def _masses(
    count: float, trials: float, own: float, rest: float, dispersion: float
) -> tuple[float, float, float]:
    """The probabilities of a lower count, of this one and of a higher."""
    if trials > _MOST_TRIALS:
        scale = (trials - 1) / (own + rest + trials * dispersion)
        below = betainc(scale * own, scale * rest, count / (trials + 1))
        above = betainc(scale * rest, scale * own, (trials - count) / (trials + 1))
        return below, max(1 - below - above, 0.0), above
    # Ratios of neighbouring masses keep their digits where the dispersion is near 0.
    k, at = np.arange(trials), int(count)
    odds = (own + k * dispersion + 1e-300) / (rest + k[::-1] * dispersion + 1e-300)
    logs = np.append(0.0, (np.log((trials - k) / (k + 1)) + np.log(odds)).cumsum())
    masses = np.exp(logs - logs.max())
    masses /= masses.sum()
    return masses[:at].sum(), masses[at], masses[at + 1 :].sum()


def _normal_quantile(below: Floats, at: Floats, above: Floats, uniform: Floats) -> Floats:
    """Work from the nearer tail, which has all its digits."""
    lower, upper = below + uniform * at, above + (1 - uniform) * at
    return np.sign(upper - lower) * ndtri(np.minimum(lower, upper).clip(1e-300))


def _later(table: Floats) -> Floats:
    """For each cell, the sum of those after it."""
    return np.pad(table[:, :0:-1].cumsum(axis=1)[:, ::-1], ((0, 0), (0, 1)))
