"""One replicate of a closed loop's operating model, which is projected one year at a time.

The world resamples each year's biology and selectivity from the last real years, and draws its
recruits about a stock-recruit curve, without which overfishing could never harm recruitment.
Survival and the observations follow the fitted model's own equations, whatever its family.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from simstudy.arrays import Floats
from simstudy.flaws.changes import Changes
from simstudy.management.draws import BiologyTables, Draws, f_by_fleet
from simstudy.management.stock_recruit import CurveName, Pairs, fit_curves
from simstudy.management.world import Future, Survival, Trajectory
from simstudy.protocols.estimate import BY_FLEET, ESTIMATED_BIOLOGY
from simstudy.protocols.operating_model import ErrorChanges, PopulationChange, Streams
from simstudy.stock.biology import measured
from simstudy.stock.configuration import FROM_THE_CATCH, Configuration
from simstudy.stock.extension import with_bounds_of, with_catch_weights_in_designs
from simstudy.stock.fleet import with_fields
from simstudy.stock.ranges import overlap
from simstudy.stock.stock import BIOLOGY, Stock
from simstudy.stock.true_catch import SCALES

_OF_FISHING = ("catch", "fbar", "f_at_age", "catch_at_age", *BY_FLEET[:2])
_INDICES_OF_FISHING = (*FROM_THE_CATCH, "catch", "fbar")


@dataclass(frozen=True, eq=False, kw_only=True)
class WorldSettings:
    """What all replicates share. `observed` and `true` run to the horizon, with mean biology.

    `fished` has the positions of the years that lend their selectivity. Estimators are given the
    configuration `assessed`, and `changes` are those of the truth's own options.
    """

    trajectory: Callable[[Future], Trajectory]
    history: Stock
    observed: Stock
    true: Stock
    assessed: Configuration
    changes: Changes
    curve: CurveName
    recruitment_years: tuple[int | None, int | None]
    recruitment_rho: float
    biology_years: range
    fished: np.ndarray
    start_from_survivors: bool
    is_settled: bool
    deterministic: bool
    draws_compositions: bool = False

    @cached_property
    def measured(self) -> tuple[Stock, Stock]:
        """The `true` stock and the `history`, without their placeholders."""
        return measured(self.true), measured(self.history)

    @property
    def first(self) -> int:
        """The position of the year after the last catch."""
        return self.history.catch_years.stop - self.history.years.start


class ProjectedWorld:
    def __init__(
        self,
        settings: WorldSettings,
        streams: Streams,
        population: PopulationChange | None,
        errors: ErrorChanges,
    ) -> None:
        self._settings, self._streams, self._at = settings, streams, settings.first
        of_truth = settings.changes.population(streams)
        self._change = of_truth.together_with(population) if of_truth else population
        self._values = [fleet.values.copy() for fleet in settings.observed.fleets]
        years, recent = settings.true.years, settings.biology_years
        # For each year, the positions of the years that lend it biology and selectivity.
        self._lenders = streams("resampled years").integers(len(recent), size=(len(years), 2))
        self._lenders[:, 0] += recent.start - years.start
        self._lenders[:, 1] = np.resize(settings.fished, len(recent))[self._lenders[:, 1]]
        self._stock = self._with_resampled_biology()
        self._m = self._stock.natural_mortality.copy()
        self._tables: BiologyTables | None = None
        future = Future(
            stock=self._stock,
            biology_rows=self._lenders[:, 0],
            streams=streams,
            deterministic=settings.deterministic,
            change=self._change,
            errors=errors,
        )
        self._trajectory = settings.trajectory(future)
        with np.errstate(all="ignore"):
            self._take_history()
            self._advance()

    @property
    def true_stock(self) -> Stock:
        return replace(self._stock, natural_mortality=self._m, inputs=self._settings.history.inputs)

    def _with_resampled_biology(self) -> Stock:
        """Resample the biology of future years. A year with real values keeps them."""
        true, first = self._settings.true, self._settings.first
        lending, real = self._settings.measured

        def resampled(mean: Floats, lent: Floats, known: Floats) -> Floats:
            drawn = mean.copy()
            for source in (lent[self._lenders[first:, 0]], known[first:]):
                rows = drawn[first : first + len(source)]
                np.copyto(rows, source, where=~np.isnan(source))
            return drawn

        stocks = true, lending, real
        tables = {name: resampled(*(getattr(s, name) for s in stocks)) for name in BIOLOGY}
        by_fleet = {n: resampled(*(s.fleet_tables[n] for s in stocks)) for n in true.fleet_tables}
        drawn = replace(true, fleet_tables=by_fleet, **tables)  # type: ignore[arg-type]
        return with_catch_weights_in_designs(drawn, true.years[first])

    def _take_history(self) -> None:
        """Keep the real years' truth, and fit the curve and draw its residuals from that."""
        settings, years, past = self._settings, len(self._stock.years), self._trajectory.past
        history, first = settings.history, settings.first
        self.quantities: dict[str, Floats] = {}
        for name, table in past.items():
            self.quantities[name] = np.full((years, *table.shape[1:]), np.nan)
            is_settled = settings.is_settled and name in SCALES
            self.quantities[name][:first] = 1.0 if is_settled else table[:first]
        series = past["ssb"], past["recruitment"]
        pairs = Pairs.of(history.years, *series, history.ages.start, *settings.recruitment_years)
        self.curve = fit_curves(pairs.ssb, pairs.recruits, [settings.curve])
        self._residuals = np.zeros(years)
        if not settings.deterministic:
            self._residuals[len(history.years) :] = _smoothed_residuals(
                self.curve.residuals(pairs)[:, 0],
                settings.recruitment_rho,
                years - len(history.years),
                self._streams("recruitment"),
            )

    def _advance(self) -> None:
        """Set the present year's biology and numbers, with last year's Fbar until `fish` runs."""
        at, settings, year = self._at, self._settings, self._stock.years[self._at]
        is_real, last_fbar = year in settings.history.years, self.quantities["fbar"][at - 1]
        survival: Survival = "expected" if settings.deterministic else "drawn"
        if is_real:
            survival = "expected" if settings.start_from_survivors else "fitted"
        pattern = self._select()
        true = self._trajectory.begin(at, last_fbar, survival)
        at_age = {name: row[None] for name, row in true.items() if name.endswith("_at_age")}
        if self._tables is None or at_age.keys() & ESTIMATED_BIOLOGY.values():
            self._tables = BiologyTables.of_year(self._stock, year, at_age)
        tables = self._tables
        n = true["n_at_age"][:, None]
        self.now = Draws(year, n, pattern[..., None], tables.in_year(year), tables.fbar_ages)
        self._m[at] = self.now.biology.m
        if not is_real:
            self._recruit(true["ssb"], last_fbar)

    def _select(self) -> Floats:
        """Choose the present year's selectivity, and return its F by fleet and age at Fbar 1."""
        lender = self._lenders[self._at, 1]
        unit_fbar, self.effort = self.quantities["fbar"][lender], None
        pattern = f_by_fleet(self.quantities)[lender] / unit_fbar
        # A fleet that was closed in the year that lends its selectivity is closed in this one.
        self._is_closed = ~pattern.any(axis=1)
        if change := self._change:
            pattern, effort = pattern * change.selectivity[self._at], change.effort[self._at]
            first, last = self._stock.configuration.fbar_ages
            fbar = pattern.sum(axis=0)[overlap(range(first, last + 1), self._stock.ages)].mean()
            pattern, unit_fbar = pattern / fbar, unit_fbar * fbar
            self.effort = None if (effort == 1).all() else effort
        self._trajectory.select(lender, unit_fbar, self._is_closed)
        return pattern

    def _recruit(self, present_ssb: Floats, fbar: float) -> None:
        """Recruits of age 0 come from the present SSB, and are part of it if any are mature."""
        at, now, age = self._at, self.now, self._stock.ages.start
        change = self._change.recruitment[at] if self._change else 1.0
        deviation = change * math.exp(self._residuals[at])
        is_recruit = (np.arange(len(now.n)) == 0)[:, None]
        ssb = self.quantities["ssb"][[max(at - age, 0)]] if age else present_ssb
        if not age and now.biology.mature_weight[0]:
            of_older = replace(now, n=now.n * ~is_recruit).ssb(fbar)
            per_recruit = replace(now, n=deviation * is_recruit).ssb(fbar)
            ssb = self.curve.with_own_recruits(of_older, per_recruit)
        recruits = deviation * self.curve.recruits(ssb)
        self._trajectory.recruit(at, recruits[0] / change)
        self.now = replace(now, n=np.where(is_recruit, recruits, now.n))

    def fish(self, fbar: float) -> None:
        with np.errstate(all="ignore"):
            true, observed = self._trajectory.fish(self._at, fbar)
            for name, table in self.quantities.items():
                is_nil = not fbar and (name in _OF_FISHING or "_fleet_" in name)
                table[self._at] = 0.0 if is_nil else true[name].reshape(table.shape[1:])
            for number, values in observed.items():
                self._observe(number, values, bool(fbar))
            self._at += 1
            if self._at < len(self._stock.years):
                self._advance()

    def _observe(self, number: int, values: Floats, is_fished: bool) -> None:
        """Record a fleet's simulated values, unless the year has real ones or none are due."""
        settings, year = self._settings, self._stock.years[self._at]
        fleet = settings.observed.fleets[number]
        if year in fleet.years and year not in settings.history.fleets[number].years:
            kind = settings.observed.configuration.fleets[number].biomass
            sees_fishing = not fleet.is_survey or kind in _INDICES_OF_FISHING
            row = self._values[number][fleet.years.index(year)]
            if fleet.design:
                # A model that draws a composition decides for itself which ages it lacks.
                row[row == 0] = settings.draws_compositions
                values = np.nan_to_num(values)
            row *= values * (is_fished or not sees_fishing)
            # A 0 at every age tells the estimator of the closure.
            members = list(fleet.sum_of or [number])
            if not fleet.is_survey and (not is_fished or self._is_closed[members].all()):
                row[:] = 0.0

    def data(self) -> Stock:
        settings, observed = self._settings, self._settings.observed
        fleets = [f.with_values(v) for f, v in zip(observed.fleets, self._values, strict=True)]
        data, _ = settings.changes.with_catchability(observed.with_fleets(fleets), self._streams)
        return with_fields(with_bounds_of(settings.history, data), configuration=settings.assessed)


def _smoothed_residuals(past: Floats, rho: float, count: int, rng: np.random.Generator) -> Floats:
    """Draw future residuals as an AR(1) that continues from the last past residual.

    The innovations are the past residuals, resampled through a Gaussian kernel with Silverman's
    bandwidth.
    """
    quartiles = np.quantile(past, [0.25, 0.75])
    spread = min(float(past.std(ddof=1)), float(quartiles[1] - quartiles[0]) / 1.34)
    bandwidth = 0.9 * spread * len(past) ** -0.2
    residuals, last = np.empty(count), past[-1]
    # Year by year, so that a longer horizon changes no earlier draw.
    for year in range(count):
        fresh = past[rng.integers(len(past))] + bandwidth * rng.standard_normal()
        residuals[year] = last = rho * last + math.sqrt(1 - rho**2) * fresh
    return residuals
