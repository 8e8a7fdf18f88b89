"""SAM with a change in its catch, its natural mortality or its catchability.

`estimators.changes` has the models, the searches and their options. Only the censored catch is
SAM's own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from estimators.changes.averaged import AveragedCatchScale
from estimators.changes.known_window import (
    FixedCatchScale,
    MChange,
    QChange,
    WalkingCatchScale,
    WithCatchScale,
    scaled_fleets,
)
from estimators.changes.model import FreeScaleModel
from estimators.changes.scan import Scan
from estimators.changes.unknown_window import UnknownWindow
from estimators.engine.distributions.continuous import Distribution
from estimators.engine.model.declaration import Named, Problem, Tables
from estimators.parts import censored_catch
from estimators.parts.censored_catch import TOTAL_SOURCES, BoundsOptions, Period, TotalBounds
from estimators.parts.estimates import Source
from estimators.sam.estimator import Sam
from estimators.sam.family import SamFamily
from estimators.sam.likelihood_option import AS_IN_SAM, SurveyLikelihood
from estimators.sam.model import SamModel
from simstudy.arrays import YearMask
from simstudy.stock.selection import WINDOW_OPTIONS
from simstudy.stock.stock import Stock

_DEFAULT_UPPER = 2.0


@dataclass(frozen=True, kw_only=True)
class SamFixed(FixedCatchScale, Sam):
    """SAM with one estimated catch scale (true over reported catch) in a window of years."""


@dataclass(frozen=True, kw_only=True)
class SamRandomWalk(WalkingCatchScale, Sam):
    """SAM with a catch scale at each age that follows a random walk over a window of years."""


@dataclass(frozen=True, kw_only=True)
class SamMChange(MChange, Sam):
    """SAM with an estimated multiplier on natural mortality over a window of years."""


@dataclass(frozen=True, kw_only=True)
class SamQChange(QChange, Sam):
    """SAM with an estimated multiplier on survey catchability over a window of years."""


@dataclass(frozen=True, kw_only=True)
class SamUnknownWindow(UnknownWindow):
    """SAM with one catch scale, for which the window of misreported years is estimated too."""

    survey_likelihood: SurveyLikelihood = AS_IN_SAM

    assessment = Sam()
    mirrors_sam = True

    @property
    def unscaled(self) -> Sam:
        return Sam(survey_likelihood=self.survey_likelihood)


class SamAveraged(AveragedCatchScale):
    """SAM with a catch scale that is averaged over misreporting and its honest rivals."""

    assessment = Sam()
    mirrors_sam = True


class SamScan(Scan):
    """SAM with the audit's evidence for a change in reporting, natural mortality or catchability.

    The estimates are those of `sam`.
    """

    assessment = Sam()
    family = SamFamily()
    mirrors_sam = True


@dataclass(frozen=True)
class _WithTotalCatch(SamModel):
    """SAM that also observes its total catch, whose log has the standard deviation `sd`."""

    sd: float

    def observation(self, now: Named, theta: Named, year: Named) -> dict[str, Distribution]:
        tables = self.structure.biology.in_year(now, year)
        population = self._population(now, tables["m"], tables["log_open"])
        log_total = population.log_total_catch(tables, "log_bounded_weight")
        totals = censored_catch.total_catch_terms(log_total, self.sd)
        return super().observation(now, theta, year) | totals


@dataclass(frozen=True, kw_only=True)
class SamCensored(BoundsOptions, WithCatchScale, Sam):
    """SAM with censored catch: the total catch is known only to lie between bounds.

    The censored likelihood is that of Van Beveren et al. (2017). The bounds come from the first of
    these that is given:

        1. `periods`
        2. `lower` and `upper` times the reported catch, over the window
        3. the stock's set of bounds that `bounds` names
        4. catch-bounds.csv
        5. 1 and 2 times the reported catch, over the window

    Years without bounds are fitted as in SAM. With `fleets`, the bounds are on the total of those
    catch fleets, and the others are fitted as they are reported.
    """

    bounds: str = ""
    lower: float | None = None
    upper: float | None = None

    is_projectable = False

    def problem(self, stock: Stock) -> Problem:
        part = self._bounded_part(stock)
        bounds = self._bounds(part)
        scaled = (~np.isnan(bounds.lower) & (part.catch_at_age > 0).any(axis=1))[:, None]
        weights = bounds.covariates(
            part, stock.fleet_mask(self.fleets) if stock.catch_fleets else None
        )
        # With a free catch scale each year, the reported catch gives only the age composition.
        usual, model = super().problem(stock), _WithTotalCatch(self.structure(stock), self.total_sd)
        return replace(
            usual,
            model=FreeScaleModel(model, (("log_scale", 1),)),
            covariates={**usual.covariates, **weights, **scaled_fleets(stock, self.fleets)},
            observed={**usual.observed, **self.totals(stock, bounds, self.fleets)},
            active={"log_scale": scaled},
        )

    def _bounded_part(self, stock: Stock) -> Stock:
        """The stock of the bounded fleets, with the given catch weights even if SAM models them."""
        return self.structure(stock).biology.with_gaps_filled(stock).of_fleets(self.fleets)

    def _takes_given_bounds(self, stock: Stock) -> bool:
        has_multiples = self.lower is not None or self.upper is not None
        return not has_multiples and bool(self.bounds or "" in stock.catch_bounds)

    def idle_years(self, stock: Stock) -> YearMask:
        has_window = not (self.periods or self._takes_given_bounds(stock))
        return super().idle_years(stock) & has_window

    def idle_options(self, stock: Stock) -> dict[str, str]:
        if self.periods:
            others = (*WINDOW_OPTIONS, "bounds", "lower", "upper")
            return dict.fromkeys(others, "periods give the bounds")
        if self._takes_given_bounds(stock):
            why = "the stock's catch bounds set the years, unless lower or upper is given"
            return dict.fromkeys(WINDOW_OPTIONS, why)
        return super().idle_options(stock) | {"bounds": "lower and upper give the bounds"}

    def _bounds(self, stock: Stock) -> TotalBounds:
        if self.periods:
            return censored_catch.multiples(stock, self.periods)
        if self._takes_given_bounds(stock):
            return censored_catch.file_bounds(stock, self.bounds)
        self.refuse_closed_window(stock)
        years = self.years(stock)
        lower = 1.0 if self.lower is None else self.lower
        upper = _DEFAULT_UPPER if self.upper is None else self.upper
        period = Period(first_year=years[0], last_year=years[-1], lower=lower, upper=upper)
        return censored_catch.multiples(stock, [period])

    def sources(self, stock: Stock) -> Sequence[Source]:
        return [*super().sources(stock), *TOTAL_SOURCES]

    def with_observations(self, stock: Stock, observed: Tables) -> Stock:
        drawn = super().with_observations(stock, observed)
        part = self._bounded_part(stock)
        old, counted = (
            self.totals(stock, self._bounds(part), self.fleets),
            self._bounded_part(drawn).counted_catch,
        )
        level = part.counted_catch / counted
        return censored_catch.with_totals(drawn, level, old, observed, self.fleets)
