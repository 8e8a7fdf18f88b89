"""What is known of a stock before an audit, and what weighing its explanations returns."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

from simstudy.arrays import ByYear, Floats, Integers, Mask
from simstudy.errors import Faults, InputError, unknown
from simstudy.printing import Printed
from simstudy.protocols.estimate import Estimate
from simstudy.stock.fleet import FleetNames
from simstudy.stock.ranges import span
from simstudy.stock.selection import age_mask
from simstudy.stock.stock import Stock

CATCH, NATURAL_MORTALITY, CATCHABILITY = USUAL_CAUSES = (
    "catch",
    "natural_mortality",
    "catchability",
)
OF_A_SURVEY = "catchability:"
"""With a survey's name after it, the cause that is a change in that survey alone."""
STABLE, DRIFT = "stable", "drift"
"""The explanations without a step: survey year effects at most, and those with a drift too."""
NO_CAUSE, AVERAGED = "none", "averaged"
"""The assessment as it is, and with the catch scale that is averaged over all explanations."""
WIDEST = 100.0
"""A quantity whose 95% interval spans a greater factor than this is not identifiable."""
WEAK, STRONG = 3.0, 10.0
"""A Bayes factor above the first is weak evidence, and one above the second is strong."""
ACCEPTED_NOT_FITTED = (
    "the fit with the accepted changes did not converge, or a multiplier of theirs is not "
    "identifiable and must be given, as is that of a change over all years"
)

Period = tuple[int, int]
"""A first and a last year."""


def all_causes(stock: Stock) -> list[str]:
    return [*USUAL_CAUSES, *(OF_A_SURVEY + survey.name for survey in stock.surveys)]


def distinct_causes(stock: Stock) -> list[str]:
    """A lone survey's catchability is that of all surveys, and is not tested twice."""
    return all_causes(stock) if len(stock.surveys) > 1 else list(USUAL_CAUSES)


@dataclass(frozen=True, kw_only=True)
class AcceptedChange:
    """A step that is not in question. Without a `multiplier`, its size is estimated."""

    cause: str
    first_year: int
    last_year: int
    multiplier: float | None = None

    def __post_init__(self) -> None:
        if self.multiplier is not None and not 0 < self.multiplier < math.inf:
            raise InputError(f"the multiplier must be finite and above 0, but is {self.multiplier}")

    @property
    def years(self) -> range:
        return range(self.first_year, self.last_year + 1)


@dataclass(frozen=True, kw_only=True)
class Knowledge:
    """What is known from outside the assessment's data.

    The catch was reported in full in the `trusted` periods. Any misreporting filled the `window`,
    or lay somewhere within the `suspected` years. It was of those `ages` and `fleets`, and its
    multiplier was within the `bounds`. The `accepted` changes are part of every explanation.
    """

    window: Period | None = None
    trusted: Period | tuple[Period, ...] = ()
    suspected: Period | None = None
    ages: tuple[int, ...] = ()
    fleets: FleetNames = ()
    bounds: tuple[float, float] | None = None
    accepted: tuple[AcceptedChange, ...] = ()

    def __post_init__(self) -> None:
        faults = Faults()
        for name, (first, last) in self._periods:
            if first > last:
                faults.add(f"{name}: the first year, {first}, comes after the last, {last}")
        if self.bounds and not 0 <= self.bounds[0] < self.bounds[1]:
            faults.add(
                "bounds: the lower bound must be 0 or more and below the upper, but they are "
                "{:g} and {:g}. Give them as the true over the reported catch".format(*self.bounds)
            )
        if self.window and self.suspected:
            faults.add("give window for exact years, or suspected for a search, but not both")
        for first, last in self.trusted_periods:
            if self.window and first <= self.window[1] and self.window[0] <= last:
                faults.add(f"window: it overlaps the trusted years {first} to {last}")
        faults.raise_any()

    @property
    def trusted_periods(self) -> tuple[Period, ...]:
        trusted: Any = self.trusted
        return (trusted,) if trusted and isinstance(trusted[0], int) else trusted

    @property
    def log_bounds(self) -> tuple[float, float]:
        low, high = self.bounds or (0, math.inf)
        return math.log(low) if low else -math.inf, math.log(high)

    @property
    def stated(self) -> dict[str, Any]:
        """The options that are given, by name."""
        options = {option.name: getattr(self, option.name) for option in fields(Knowledge)}
        return {name: value for name, value in options.items() if value}

    @property
    def _periods(self) -> list[tuple[str, Period]]:
        periods = [("window", self.window), ("suspected", self.suspected)]
        periods += [("trusted", period) for period in self.trusted_periods]
        periods += [("accepted", (change.first_year, change.last_year)) for change in self.accepted]
        return [(name, period) for name, period in periods if period]

    def check(self, stock: Stock, has_all_years: bool = True) -> None:
        """Refuse what does not suit the stock. A peel and a closed loop lack the later years."""
        faults = Faults()
        with faults.gathering():
            stock.fleet_mask(self.fleets)
        with faults.gathering():
            age_mask(stock, self.ages)
        for change in self.accepted:
            if change.cause not in all_causes(stock):
                faults.add(f"accepted: {unknown('cause', change.cause, all_causes(stock))}")
        for name, (first, last) in self._periods if has_all_years else ():
            years = stock.years if name == "accepted" else stock.catch_years
            if first not in years or last not in years:
                words = "the stock's years" if name == "accepted" else "the catch years"
                faults.add(f"{name}: {first} to {last} is not within {words}, {span(years)}")
        faults.raise_any()


class Background(NamedTuple):
    """Flaws of honest data.

    The surveys' year effects have a standard deviation of `year_effect_size` standard errors of
    their yearly means. The others are the yearly standard deviations of two random walks.
    """

    year_effect_size: float
    year_effect_rho: float
    q_drift_sd: float
    m_drift_sd: float

    @property
    def has_drift(self) -> bool:
        return bool(self.q_drift_sd or self.m_drift_sd)


class Multiplier(NamedTuple):
    """An estimated multiplier, with its 95% interval."""

    estimate: float = math.nan
    low: float = math.nan
    high: float = math.nan

    @property
    def is_identifiable(self) -> bool:
        return 0 < self.high <= WIDEST * self.low


def bayes_factor(statistic: float) -> float:
    """Every statistic of an audit is twice the natural log of a Bayes factor."""
    return math.exp(min(statistic / 2, 700))


@dataclass(frozen=True, kw_only=True)
class Finding:
    """The evidence for a step of one cause, against all the explanations without it.

    The years and the `multiplier` are those of the step if there is one, and `first_years` and
    `last_years` are 95% ranges. The multiplier is a ratio to the other years, and `has_direction`
    says that the inverse step in those years is ruled out. `f_step_explains` says that there would
    be evidence if F could not jump. What is not known is NaN or None, and `message` says why.
    """

    statistic: float = math.nan
    p_value: float = math.nan
    first_year: int | None = None
    last_year: int | None = None
    first_years: range | None = None
    last_years: range | None = None
    multiplier: Multiplier = field(default_factory=Multiplier)
    has_direction: bool = False
    f_step_explains: bool = False
    message: str = ""

    @property
    def bayes_factor(self) -> float:
        return bayes_factor(self.statistic)


@dataclass(frozen=True, eq=False, kw_only=True)
class WindowEvidence(Printed):
    """By window, one cause's statistic if that window had been named, and its direction."""

    first_years: Integers
    last_years: Integers
    statistics: Floats
    is_rise: Mask


@dataclass(frozen=True, kw_only=True)
class Hypothesis:
    """A kind of explanation: `STABLE`, `DRIFT`, or a step of one cause on top of any background.

    `background` is its most probable one.
    """

    prior: float
    log_probability: float
    background: Background

    @property
    def probability(self) -> float:
        return math.exp(self.log_probability)

    @property
    def log_likelihood(self) -> float:
        """The log marginal likelihood, less that of all the explanations together."""
        return self.log_probability - math.log(self.prior)


class AveragedScale(NamedTuple):
    """The catch scale by year, averaged over all the explanations, with its 95% interval."""

    estimate: ByYear
    low: ByYear
    high: ByYear


@dataclass(frozen=True, eq=False, kw_only=True)
class Evidence(Printed):
    """How the data weigh the explanations.

    `statistic` is that for any persistent change, `misfit` is that for any departure from the
    assessment, and `flaws` has those for `year_effects`, `q_drift` and `m_drift`. `causes` has only
    those that could be tested. `mean_errors` are the standard errors of the surveys' yearly means,
    and drifts move in the years `walking`.
    """

    statistic: float
    misfit: float
    flaws: Mapping[str, float]
    causes: Mapping[str, Finding]
    windows: Mapping[str, WindowEvidence]
    hypotheses: Mapping[str, Hypothesis]
    scale: AveragedScale
    mean_errors: Mapping[str, float]
    walking: range

    @property
    def bayes_factor(self) -> float:
        return bayes_factor(self.statistic)


@dataclass(frozen=True, eq=False, kw_only=True)
class Explanation(Printed):
    """One optimum of a full fit, whose `cause` may also be `NO_CAUSE`, `DRIFT` or `AVERAGED`.

    `stock` holds the data that were fitted, and `table` names the estimator in a study file.
    `optimum` counts from the model's best. If the fit is not identifiable, `message` says why, and
    only its likelihood is of use.
    """

    cause: str
    stock: Stock
    estimate: Estimate
    window: range | None = None
    multiplier: Multiplier = field(default_factory=Multiplier)
    table: Mapping[str, Any] | None = None
    optimum: int = 1
    message: str = ""

    @property
    def is_identifiable(self) -> bool:
        return not self.message

    @property
    def aic(self) -> float:
        """The averaged scale is neither a parameter nor known, and so has no AIC."""
        return math.nan if self.cause == AVERAGED else self.estimate.aic


@dataclass(frozen=True, eq=False, kw_only=True)
class Examination:
    """A stock's `evidence`, which is None if a fit that it needs has failed, and the full fits.

    `stock` is corrected for the `accepted` changes, each of which has its multiplier here.
    Full fits were tried for the `fitted_causes`.
    """

    assessment: Estimate
    stock: Stock
    accepted: tuple[AcceptedChange, ...] = ()
    evidence: Evidence | None = None
    explanations: tuple[Explanation, ...] = ()
    fitted_causes: tuple[str, ...] = ()
