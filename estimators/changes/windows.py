"""The windows of years in which a cause may have acted, and the scan that scores them all.

With b and I the slope and the information of the log likelihood in each year's shift, a window with
the indicator w has the likelihood-ratio statistic (wᵀb)² / (wᵀIw), to second order. With honest
catch b is N(0, I), so draws of it give the distribution of the greatest statistic.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import chdtr

from estimators.changes.linearization import Quadratic
from simstudy.arrays import Floats, Integers, Mask, YearMask
from simstudy.metrics.coverage import NOMINAL_COVERAGE
from simstudy.protocols.evidence import CATCH, NATURAL_MORTALITY, Knowledge
from simstudy.protocols.quantities import Z_95

LEAST_YEARS = 3
"""A searched window holds at least this many informed years, and leaves as many outside it."""
STEP_SD = 0.5
"""The prior standard deviation of the log multiplier."""
_DRAWS, _SEED = 4000, 2020


@dataclass(frozen=True, eq=False, kw_only=True)
class Windows:
    """One cause's windows, among the `years` of which some are `informed` about it.

    `bounds` limit the log multiplier.
    """

    years: range
    informed: YearMask
    first_years: Int[np.ndarray, " window"]
    last_years: Int[np.ndarray, " window"]
    prior: Float[np.ndarray, " window"]
    bounds: tuple[float, float] = (-math.inf, math.inf)

    @cached_property
    def indicators(self) -> Bool[np.ndarray, "window year"]:
        years = np.array(self.years)
        return (self.first_years[:, None] <= years) & (years <= self.last_years[:, None])

    def window(self, at: int | np.integer) -> range:
        return range(int(self.first_years[at]), int(self.last_years[at]) + 1)

    def likeness(self, at: int | np.integer) -> Floats:
        """Each window's correlation with that one, over the informed years.

        It is −1 for the window of all the other years, in which the inverse step fits alike.
        """
        marks = self.indicators[:, self.informed]
        centred = marks - marks.mean(axis=1, keepdims=True)
        centred /= np.linalg.norm(centred, axis=1, keepdims=True)
        return centred @ centred[at]


def windows_of(
    cause: str, years: range, informed: YearMask, end: int, knowledge: Knowledge
) -> Windows | None:
    """Return the cause's windows, or None if it has none. One that goes on lasts to the `end`."""
    seen = np.array(years)[informed]
    first, last = (seen[ends] for ends in np.triu_indices(len(seen), LEAST_YEARS - 1))
    inside = np.searchsorted(seen, last, "right") - np.searchsorted(seen, first)
    is_kept = inside <= len(seen) - LEAST_YEARS
    goes_on = last == seen[-1:]
    if cause in (CATCH, NATURAL_MORTALITY):
        last = np.where(goes_on, end, last)
    else:
        # A step in catchability up to some year is the same model as its inverse after it.
        is_kept &= first > seen[:1]
    if cause == CATCH:
        is_kept &= _is_allowed(first, last, knowledge)
    first, last, prior = first[is_kept], last[is_kept], _halved(goes_on[is_kept])
    if named := knowledge.window:
        # A rival is searched for too, or a step near the named years would be put on the catch.
        is_testable = 0 < ((named[0] <= seen) & (seen <= named[1])).sum() < len(seen)
        is_other = ((first != named[0]) | (last != named[1])) & (cause != CATCH)
        first, last, prior = first[is_other], last[is_other], prior[is_other]
        if is_testable:
            first, last = np.append(first, named[0]), np.append(last, named[1])
            prior = np.append(prior, prior.sum() or 1)
    if not len(prior):
        return None
    return Windows(
        years=years,
        informed=informed,
        first_years=first,
        last_years=last,
        prior=prior / prior.sum(),
        bounds=knowledge.log_bounds if cause == CATCH else (-math.inf, math.inf),
    )


def _is_allowed(first: Integers, last: Integers, knowledge: Knowledge) -> Mask:
    is_allowed = np.ones(len(first), dtype=bool)
    for start, end in knowledge.trusted_periods:
        is_allowed &= (last < start) | (end < first)
    if suspected := knowledge.suspected:
        is_allowed &= (suspected[0] <= first) & (last <= suspected[1])
    return is_allowed


def _halved(goes_on: Mask) -> Floats:
    """The windows that reach the last year have as much weight as all the others."""
    return 1 / np.where(goes_on, goes_on.sum(), (~goes_on).sum())


@dataclass(frozen=True, eq=False)
class Chance:
    """The best result of the search over windows, in each of many data sets with honest catch.

    `statistics` holds the greatest likelihood-ratio statistic, and `z` the greatest log catch scale
    in standard errors. Each window has `scales` catch scales.
    """

    statistics: Float[np.ndarray, " draw"]
    z: Float[np.ndarray, " draw"]
    scales: int

    @property
    def se_factor(self) -> float:
        """Standard errors this much larger give intervals that hold for all windows at once."""
        return max(float(np.quantile(self.z, NOMINAL_COVERAGE)) / Z_95, 1.0)

    @property
    def aic_penalty(self) -> float:
        """The penalty for the search, on the scale of the negative log likelihood.

        With it, AIC chooses a catch scale as seldom as it does for a window that is given.
        """
        usual = 2 * self.scales
        return max(float(np.quantile(self.statistics, chdtr(self.scales, usual))) - usual, 0) / 2

    def p_value(self, statistic: float) -> float:
        return float(1 + (self.statistics >= statistic).sum()) / (1 + len(self.statistics))

    def p_value_of_z(self, z: float) -> float:
        return float(1 + (self.z >= z).sum()) / (1 + len(self.z))


class WindowScan:
    """Scores a step in each window that has a row of `marks`.

    The `likelihood` is in the yearly shifts of one kind after another, such as the catch of each
    group of ages. A step has a size of its own in each kind. With one kind, each window may be
    given a `least_information`, so that one with next to none cannot lead by a huge step.
    """

    def __init__(
        self,
        likelihood: Quadratic,
        marks: Bool[np.ndarray, "window year"],
        least_information: float = 0.0,
    ) -> None:
        self._marks, years = 1.0 * marks, marks.shape[1]
        self._kinds = kinds = len(likelihood.slope) // years
        by_kind = likelihood.information.reshape(kinds, years, kinds, years)
        self._information = by_kind.transpose(1, 0, 3, 2)
        slopes = self._marks @ likelihood.slope.reshape(kinds, years).T
        covariances = _covariances(self._marks, self._information, least_information)
        self.effects: Float[np.ndarray, "window kind"] = (covariances @ slopes[..., None])[..., 0]
        self.statistics: Float[np.ndarray, " window"] = (slopes * self.effects).sum(axis=1)

    def chance(self) -> Chance:
        """Simulate the search under honest catch, with a fixed seed so that a fit is repeatable."""
        used, count = self._marks.any(axis=0), self._kinds
        information = self._information[used][:, :, used].reshape(used.sum() * count, -1)
        marks, (draws, of_draws) = self._marks[:, used], _normal_slopes(information)
        covariances = _covariances(marks, of_draws.reshape(used.sum(), count, -1, count))
        slopes = np.tensordot(marks, draws.reshape(-1, count, _DRAWS), 1)
        estimates = covariances @ slopes
        variances = np.maximum(np.diagonal(covariances, axis1=1, axis2=2), 1e-300)
        z = np.abs(estimates) / np.sqrt(variances)[..., None]
        return Chance((slopes * estimates).sum(axis=1).max(axis=0), z.max(axis=(0, 1)), count)


def _normal_slopes(information: Floats) -> tuple[Floats, Floats]:
    """Draws from N(0, information), one a column, and their covariance.

    Rounding can leave the information with negative eigenvalues, which no draw can have. So a
    window with next to no information must be standardized by this covariance.
    """
    values, vectors = np.linalg.eigh(information)
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    errors = np.random.default_rng(_SEED).standard_normal((len(root), _DRAWS))
    return root @ errors, root @ root


def _covariances(
    marks: Floats, information: Floats, least: float = 0.0
) -> Float[np.ndarray, "window kind kind"]:
    """The covariance of the sizes of each window's step."""
    of_windows = np.einsum("wjzk,wz->wjk", np.tensordot(marks, information, 1), marks)
    if least:
        return 1 / np.maximum(of_windows, least)
    return np.linalg.pinv(of_windows, hermitian=True)
