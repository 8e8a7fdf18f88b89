"""ICES's reference points, read from the curves of the stochastic equilibrium."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Literal

import numpy as np
from scipy.interpolate import CubicSpline

from simstudy.arrays import Floats
from simstudy.errors import InputError
from simstudy.management.draws import BiologyTables, f_by_fleet, last_fished, years_up_to
from simstudy.management.equilibrium import Conditions, Equilibrium, EquilibriumSettings, Outcomes
from simstudy.management.projection import last_complete_year
from simstudy.management.stock_recruit import Pairs, fit_curves, levels_off
from simstudy.protocols.estimate import Estimate
from simstudy.stock.biology import refuse_impossible_landings
from simstudy.stock.ranges import overlap, span
from simstudy.stock.stock import Stock

BlimBasis = Literal["breakpoint", "lowest", "spasmodic"]
Yield = Literal["landings", "catch"]
BPA_OVER_BLIM, PRECAUTIONARY_RISK = 1.4, 0.05
USUAL_GRID = np.linspace(0, 1.5, 31)
_FINER_GRID = np.array([at / 100 for at in range(1, 20) if at % 5])
_WIDER_GRID = np.linspace(1.6, 3.5, 20)
_NEAR_MSY, _LARGE_YEAR_CLASS, _GROUPS = 0.95, 0.9, 10


@dataclass(frozen=True)
class Point:
    """A reference point, whose value is NaN if the simulated range of F does not reach it."""

    value: float
    mcse: float = math.nan


def conditions_of(stock: Stock, estimate: Estimate, settings: EquilibriumSettings) -> Conditions:
    values, last = estimate.quantities, last_complete_year(stock, estimate)
    if last is None or "ssb" not in values:
        raise InputError("an equilibrium needs an estimator that gives SSB, and N and F at age")
    refuse_impossible_landings(stock)
    tables = BiologyTables.of(stock, values)
    years = range(stock.catch_years.start, min(stock.catch_years.stop, last + 1))
    years, fished = resampled_years(stock, estimate, settings, years)
    means = tables.means(years)
    f = np.nan_to_num(f_by_fleet(values)[fished])
    fbar = f.sum(axis=1)[:, tables.fbar_ages].mean(axis=1)
    fisheries = [tables.in_year(stock.years[at], means) for at in fished]
    caught = np.array([biology.catch_weight for biology in fisheries])
    landed = np.array([biology.landed_weight for biology in fisheries])
    return Conditions(
        pairs=pairs_of(stock, estimate, settings),
        recruitment_age=stock.ages.start,
        biology=[tables.in_year(year, means) for year in years],
        selectivity=f / fbar[:, None, None],
        landed_share=np.divide(landed, caught, out=np.zeros_like(landed), where=caught > 0),
        numbers=values["n_at_age"][stock.years.index(last)],
        plus_group=tables.plus_group,
    )


def resampled_years(
    stock: Stock, estimate: Estimate, settings: EquilibriumSettings, years: range
) -> tuple[range, np.ndarray]:
    """Among `years`, those that lend biology, and the positions of those that lend selectivity."""
    years, count = years_up_to(years, settings.biology_to, "biology_to"), settings.biology_years
    fished = last_fished(estimate.quantities["f_at_age"], overlap(years, stock.years), count)
    if not len(fished):
        raise InputError(f"there is no fishing up to {years[-1]}, and so no selectivity")
    return years[-count:], fished


def pairs_of(stock: Stock, estimate: Estimate, settings: EquilibriumSettings) -> Pairs:
    series = estimate.quantities["ssb"], estimate.quantities["n_at_age"][:, 0]
    window = settings.recruitment_from, settings.recruitment_to
    return Pairs.of(stock.years, *series, stock.ages.start, *window)


def blim_from(pairs: Pairs, basis: BlimBasis = "breakpoint") -> tuple[float, str]:
    """Return Blim by ICES's rule for that kind of stock, and the words for its basis."""
    if basis == "lowest":
        return float(pairs.ssb.min()), "the lowest SSB"
    if basis == "spasmodic":
        is_large = pairs.recruits >= np.quantile(pairs.recruits, _LARGE_YEAR_CLASS)
        words = "the lowest SSB that gave a year class in the top tenth"
        return float(pairs.ssb[is_large].min()), words
    if not levels_off(pairs, ["hockey-stick"]):
        raise InputError(
            f"from {span(pairs.years)}, recruitment rises with SSB up to the highest SSB, "
            f"{pairs.ssb.max():,.0f}, so the data place no breakpoint, and neither Blim nor Fmsy; "
            "give blim as a weight"
        )
    blim = float(fit_curves(pairs.ssb, pairs.recruits, ["hockey-stick"]).beta[0])
    if math.isclose(blim, pairs.ssb.min()):
        return blim, "the lowest SSB, since recruitment shows no decline"
    return blim, "the breakpoint of a hockey stick"


class MsyAnalysis:
    """Each of its simulations is made when it is first needed.

    The grid of F is made finer or wider where a point lies near or past its ends. The greatest
    yield rests on the plateau of recruitment, so it is NaN unless the pairs show one.
    """

    def __init__(
        self, equilibrium: Equilibrium, blim: float, btrigger: float, grid: Floats = USUAL_GRID
    ) -> None:
        self.equilibrium, self.blim, self.btrigger, self._grid = equilibrium, blim, btrigger, grid
        conditions = equilibrium.conditions
        self.has_plateau = levels_off(conditions.pairs, equilibrium.settings.curves)
        self.has_landings = bool(np.isfinite(conditions.landed_share).all()) and bool(
            conditions.landed_share.any()
        )

    @cached_property
    def with_error(self) -> Outcomes:
        yields: list[Yield] = ["catch", "landings"] if self.has_landings else ["catch"]
        return self._simulated(self.equilibrium, list(map(_peak_of, yields)), with_error=True)

    @cached_property
    def with_trigger(self) -> Outcomes:
        crossing = self._crossing(PRECAUTIONARY_RISK)
        return self._simulated(self.equilibrium, [crossing], True, self.btrigger)

    @cached_property
    def without_error(self) -> Outcomes:
        return self._simulated(self.equilibrium, [], with_error=False)

    @cached_property
    def bent_at_blim(self) -> Outcomes:
        """For Flim, ICES puts the breakpoint of the stock-recruit curve at Blim."""
        at_blim = Equilibrium(self.equilibrium.conditions, self.equilibrium.settings, self.blim)
        return self._simulated(at_blim, [self._crossing(0.5)], with_error=False)

    def _simulated(
        self,
        equilibrium: Equilibrium,
        points: Sequence[Callable[[Outcomes], float]],
        with_error: bool,
        btrigger: float = 0.0,
    ) -> Outcomes:
        def simulate(f: Floats) -> Outcomes:
            return equilibrium.simulate(f, with_error=with_error, btrigger=btrigger)

        first = simulate(self._grid)
        further = [
            _FINER_GRID if found >= 0 or self.risk(first)[0] > 0.5 else _WIDER_GRID
            for point in points
            if not (found := point(first)) >= _FINER_GRID[-1]
        ]
        if not further:
            return first
        more = np.setdiff1d(np.concatenate(further), self._grid)
        parts = vars(first).values(), vars(simulate(more)).values()
        f, *tables = map(np.concatenate, zip(*parts, strict=True))
        return Outcomes(*(table[f.argsort()] for table in (f, *tables)))

    def risk(self, outcomes: Outcomes) -> Floats:
        return (outcomes.ssb < self.blim).mean(axis=(1, 2))

    def _of_yield(self, point: Callable[[Outcomes], float], of: Yield) -> Point:
        is_known = self.has_plateau and (of == "catch" or self.has_landings)
        return _with_error(point, self.with_error) if is_known else Point(math.nan)

    def fmsy(self, of: Yield = "catch") -> Point:
        return self._of_yield(_peak_of(of), of)

    def fmsy_range(self, of: Yield = "catch") -> tuple[Point, Point]:
        """Where the median yield is at least 95% of its greatest."""

        def end(which: int, outcomes: Outcomes) -> float:
            f, yields = _smooth_median(outcomes, of)
            at = np.flatnonzero(yields >= _NEAR_MSY * yields.max())[which]
            return float(f[at]) if 0 < at < len(f) - 1 else math.nan

        return self._of_yield(partial(end, 0), of), self._of_yield(partial(end, -1), of)

    def at_fmsy(self, quantity: str, of: Yield = "catch") -> Point:
        def value(outcomes: Outcomes) -> float:
            return float(np.interp(_peak_of(of)(outcomes), *_smooth_median(outcomes, quantity)))

        return self._of_yield(value, of)

    def fp05(self) -> Point:
        return _with_error(self._crossing(PRECAUTIONARY_RISK), self.with_trigger)

    def flim(self) -> Point:
        return _with_error(self._crossing(0.5), self.bent_at_blim)

    def f_advice(self, of: Yield = "landings") -> float:
        """The lesser of Fmsy and Fp05. It is 0 if even no fishing is not precautionary.

        Without landings, Fmsy is that of the catch.
        """
        if not self.has_plateau:
            return math.nan
        if self.risk(self.with_trigger)[0] > PRECAUTIONARY_RISK:
            return 0.0
        fmsy = _peak_of(of if self.has_landings else "catch")(self.with_error)
        return float(np.fmin(fmsy, self._crossing(PRECAUTIONARY_RISK)(self.with_trigger)))

    def _crossing(self, risk: float) -> Callable[[Outcomes], float]:
        def crossing(outcomes: Outcomes) -> float:
            risks = self.risk(outcomes)
            if not (at := int((risks > risk).argmax())):
                return math.nan
            return float(np.interp(risk, risks[at - 1 : at + 1], outcomes.f[at - 1 : at + 1]))

        return crossing


def _peak_of(quantity: Yield) -> Callable[[Outcomes], float]:
    def peak(outcomes: Outcomes) -> float:
        f, yields = _smooth_median(outcomes, quantity)
        return float(f[at]) if 0 < (at := yields.argmax()) < len(f) - 1 else math.nan

    return peak


def pooled_quantile(outcomes: Outcomes, quantity: str, share: float | list[float] = 0.5) -> Floats:
    """A quantile at each F, over the replicates and the kept years."""
    return np.quantile(getattr(outcomes, quantity).reshape(len(outcomes.f), -1), share, axis=1)


def _smooth_median(outcomes: Outcomes, quantity: str) -> tuple[Floats, Floats]:
    f = np.linspace(0, outcomes.f[-1], round(1000 * outcomes.f[-1]) + 1)
    return f, CubicSpline(outcomes.f, pooled_quantile(outcomes, quantity))(f)


def _with_error(point: Callable[[Outcomes], float], outcomes: Outcomes) -> Point:
    """The Monte Carlo error comes from the spread of the point over groups of replicates."""
    f, *tables = vars(outcomes).values()
    groups = [Outcomes(f, *(table[:, at::_GROUPS] for table in tables)) for at in range(_GROUPS)]
    spread = np.std([point(group) for group in groups], ddof=1)
    return Point(point(outcomes), float(spread / math.sqrt(_GROUPS)))
