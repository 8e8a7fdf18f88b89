"""ICES's reference points, read from the curves of the stochastic equilibrium."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from scipy.interpolate import CubicSpline

from simstudy.arrays import Floats
from simstudy.errors import InputError
from simstudy.management.biology import BiologyTables, f_by_fleet
from simstudy.management.equilibrium import Conditions, Equilibrium, EquilibriumSettings, Outcomes
from simstudy.management.projection import last_complete_year
from simstudy.management.stock_recruit import Pairs, fit_curves
from simstudy.protocols.estimate import Estimate
from simstudy.stock.ranges import overlap
from simstudy.stock.stock import Stock

BlimBasis = Literal["breakpoint", "lowest", "spasmodic"]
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
    tables = BiologyTables.of(stock, values)
    years = range(stock.catch_years.start, min(stock.catch_years.stop, last + 1))
    years = years[-settings.biology_years :]
    biology = [tables.in_year(year, tables.means(years[-1], len(years))) for year in years]
    f = np.nan_to_num(f_by_fleet(values)[overlap(years, stock.years)])
    fbar = f.sum(axis=1)[:, tables.fbar_ages].mean(axis=1)
    caught = np.array([each.catch_weight for each in biology])
    landed = np.array([each.landed_weight for each in biology])
    series = values["ssb"], values["n_at_age"][:, 0]
    return Conditions(
        pairs=Pairs.of(stock.years, *series, stock.ages.start, settings.recruitment_from),
        recruitment_age=stock.ages.start,
        biology=biology,
        selectivity=f / fbar[:, None, None],
        landed_share=np.divide(landed, caught, out=np.zeros_like(landed), where=caught > 0),
        numbers=values["n_at_age"][stock.years.index(last)],
        plus_group=tables.plus_group,
    )


def blim_from(pairs: Pairs, basis: BlimBasis = "breakpoint") -> float:
    """Where recruitment shows no decline, the breakpoint is the lowest SSB."""
    if basis == "breakpoint":
        return float(fit_curves(pairs.ssb, pairs.recruits, ["hockey-stick"]).beta[0])
    is_large = pairs.recruits >= np.quantile(pairs.recruits, _LARGE_YEAR_CLASS)
    return float(pairs.ssb[is_large | (basis == "lowest")].min())


class MsyAnalysis:
    """Each of its three simulations is made when it is first needed.

    The grid of F is made finer or wider where a point lies near or past its ends.
    """

    def __init__(
        self, equilibrium: Equilibrium, blim: float, btrigger: float, grid: Floats = USUAL_GRID
    ) -> None:
        self.equilibrium, self.blim, self.btrigger, self._grid = equilibrium, blim, btrigger, grid

    @cached_property
    def with_error(self) -> Outcomes:
        return self._simulated(self._peak_of("catch"), with_error=True)

    @cached_property
    def with_trigger(self) -> Outcomes:
        return self._simulated(self._crossing(PRECAUTIONARY_RISK), True, self.btrigger)

    @cached_property
    def without_error(self) -> Outcomes:
        return self._simulated(self._crossing(0.5), with_error=False)

    def _simulated(
        self, point: Callable[[Outcomes], float], with_error: bool, btrigger: float = 0.0
    ) -> Outcomes:
        def simulate(f: Floats) -> Outcomes:
            return self.equilibrium.simulate(f, with_error=with_error, btrigger=btrigger)

        first = simulate(self._grid)
        if (found := point(first)) >= _FINER_GRID[-1]:
            return first
        more = _FINER_GRID if found >= 0 or self.risk(first)[0] > 0.5 else _WIDER_GRID
        parts = vars(first).values(), vars(simulate(np.setdiff1d(more, self._grid))).values()
        f, *tables = map(np.concatenate, zip(*parts, strict=True))
        return Outcomes(*(each[f.argsort()] for each in (f, *tables)))

    def risk(self, outcomes: Outcomes) -> Floats:
        return (outcomes.ssb < self.blim).mean(axis=(1, 2))

    def fmsy(self, of: str = "catch") -> Point:
        return _with_error(self._peak_of(of), self.with_error)

    def fmsy_range(self) -> tuple[Point, Point]:
        """Where the median catch is at least 95% of its greatest."""

        def end(outcomes: Outcomes, which: int) -> float:
            f, yields = _smooth_median(outcomes, "catch")
            at = np.flatnonzero(yields >= _NEAR_MSY * yields.max())[which]
            return float(f[at]) if 0 < at < len(f) - 1 else math.nan

        lower = _with_error(lambda each: end(each, 0), self.with_error)
        return lower, _with_error(lambda each: end(each, -1), self.with_error)

    def at_fmsy(self, quantity: str) -> Point:
        def value(outcomes: Outcomes) -> float:
            fmsy = self._peak_of("catch")(outcomes)
            return float(np.interp(fmsy, *_smooth_median(outcomes, quantity)))

        return _with_error(value, self.with_error)

    def fp05(self) -> Point:
        return _with_error(self._crossing(PRECAUTIONARY_RISK), self.with_trigger)

    def flim(self) -> Point:
        return _with_error(self._crossing(0.5), self.without_error)

    def f_advice(self) -> float:
        """The lesser of Fmsy and Fp05. It is 0 if even no fishing is not precautionary."""
        if self.risk(self.with_trigger)[0] > PRECAUTIONARY_RISK:
            return 0.0
        fmsy = self._peak_of("catch")(self.with_error)
        return float(np.fmin(fmsy, self._crossing(PRECAUTIONARY_RISK)(self.with_trigger)))

    @staticmethod
    def _peak_of(quantity: str) -> Callable[[Outcomes], float]:
        def peak(outcomes: Outcomes) -> float:
            f, yields = _smooth_median(outcomes, quantity)
            return float(f[at]) if 0 < (at := yields.argmax()) < len(f) - 1 else math.nan

        return peak

    def _crossing(self, risk: float) -> Callable[[Outcomes], float]:
        def crossing(outcomes: Outcomes) -> float:
            risks = self.risk(outcomes)
            if not (at := int((risks > risk).argmax())):
                return math.nan
            return float(np.interp(risk, risks[at - 1 : at + 1], outcomes.f[at - 1 : at + 1]))

        return crossing


def pooled_quantile(outcomes: Outcomes, quantity: str, share: float | list[float] = 0.5) -> Floats:
    """A quantile at each F, over the replicates and the kept years."""
    return np.quantile(getattr(outcomes, quantity).reshape(len(outcomes.f), -1), share, axis=1)


def _smooth_median(outcomes: Outcomes, quantity: str) -> tuple[Floats, Floats]:
    f = np.linspace(0, outcomes.f[-1], round(1000 * outcomes.f[-1]) + 1)
    return f, CubicSpline(outcomes.f, pooled_quantile(outcomes, quantity))(f)


def _with_error(point: Callable[[Outcomes], float], outcomes: Outcomes) -> Point:
    """The Monte Carlo error comes from the spread of the point over groups of replicates."""
    f, *tables = vars(outcomes).values()
    groups = [Outcomes(f, *(each[:, at::_GROUPS] for each in tables)) for at in range(_GROUPS)]
    spread = np.std([point(each) for each in groups], ddof=1)
    return Point(point(outcomes), float(spread / math.sqrt(_GROUPS)))
