"""What a search over causes and windows of years returns."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from simstudy.arrays import ByYear, Floats
from simstudy.protocols.estimate import Estimate

CATCH = "catch"
USUAL_CAUSES = (CATCH, "natural_mortality", "catchability")
OF_A_SURVEY = "catchability:"
"""With a survey's name after it, the cause that is a change in that survey alone."""
NEARLY_AS_WELL = -2 * math.log(1 - math.sqrt(0.95))
"""A window fits nearly as well as the best if its statistic is lower by no more than this.

It is the 95% point of (1 − exp(−x/2))², the limiting distribution of a change point's statistic.
"""


class NormalSlopes(NamedTuple):
    """Slopes that chance alone would give, one draw a column, and their covariance.

    Rounding can leave the information with negative eigenvalues, which no draw can have. So a
    window with next to no information must be standardized by this covariance.
    """

    draws: Floats
    covariance: Floats


def normal_slopes(information: Floats, count: int, seed: int = 2026) -> NormalSlopes:
    """Draw from N(0, information), with any negative eigenvalue set to zero."""
    values, vectors = np.linalg.eigh(information)
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    errors = np.random.default_rng(seed).standard_normal((len(root), count))
    return NormalSlopes(root @ errors, root @ root)


@dataclass(frozen=True, eq=False, kw_only=True)
class WindowScores:
    """The log likelihood of one cause, as a quadratic in an effect for each of the `years`.

    With no effect it has the `slope` b and the `information` I. So a window with the indicator w
    has the effect wᵀb / wᵀIw and the statistic (wᵀb)² / wᵀIw. An effect is the log of the
    multiplier if `is_log`, and else the multiplier less 1.
    """

    years: range
    first_years: Floats
    last_years: Floats
    slope: ByYear
    information: Floats
    is_log: bool

    @cached_property
    def indicators(self) -> Floats:
        years = np.array(self.years)
        return 1.0 * ((self.first_years[:, None] <= years) & (years <= self.last_years[:, None]))

    @cached_property
    def precisions(self) -> Floats:
        return ((self.indicators @ self.information) * self.indicators).sum(axis=1)

    @cached_property
    def effects(self) -> Floats:
        return self.indicators @ self.slope / self.precisions

    @property
    def statistics(self) -> Floats:
        return self.effects**2 * self.precisions

    def window(self, at: int | np.integer) -> range:
        return range(int(self.first_years[at]), int(self.last_years[at]) + 1)

    def position(self, window: range) -> int | None:
        found = np.flatnonzero((self.first_years == window[0]) & (self.last_years == window[-1]))
        return int(found[0]) if len(found) else None

    def multiplier(self, effect: float) -> float:
        return float(np.exp(min(effect, 700)) if self.is_log else max(1 + effect, 0))


@dataclass(frozen=True, eq=False, kw_only=True)
class Explanation:
    """One cause, fitted in full over its best `window`.

    `table` names its estimator in a study file. `scores` are those about this fit, which are the
    accurate ones near it. `with_free_f` is the multiplier's 95% interval if F may step by any
    amount at the window's ends, or NaN.
    """

    window: range
    table: Mapping[str, Any]
    estimate: Estimate
    multiplier: float
    scores: WindowScores
    with_free_f: tuple[float, float]


@dataclass(frozen=True, eq=False, kw_only=True)
class Evidence:
    """The evidence for each cause, measured from the `assessment` as it stands.

    `scores` has the causes that the data can test, and `explanations` those of them that have a
    converged fit. `information` is that of all their yearly effects, one cause after another.
    """

    assessment: Estimate
    scores: Mapping[str, WindowScores]
    explanations: Mapping[str, Explanation]
    information: Floats
