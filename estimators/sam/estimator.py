"""SAM as an estimator: its data, its starting values, and the stock of simulated observations."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Bool

from estimators.engine.laplace.fitting import Fit, Start
from estimators.engine.model.declaration import Problem, Tables
from estimators.engine.model.parameters import join
from estimators.estimates.parameters import named_parameters
from estimators.estimates.sources import Source, age_columns
from estimators.parts.catch_scale import CatchScale
from estimators.parts.population import log_summed_weight
from estimators.parts.stock_recruit import CURVES, HockeyStick, Segmented
from estimators.sam import hockey_stick, tags
from estimators.sam.first_year import first_year_cause
from estimators.sam.likelihood_option import AS_IN_SAM, LOGNORMAL, SurveyLikelihood
from estimators.sam.model import TO_LOG_MEDIAN, SamModel
from estimators.sam.starts import rough_starts, start_from_saved
from estimators.sam.structure import Structure
from estimators.state_space.estimator import StateSpaceEstimator
from simstudy.arrays import Floats, YearMask
from simstudy.management.dynamics import landed_weight
from simstudy.protocols.estimate import Estimate, ForecastErrors
from simstudy.protocols.estimator import Request
from simstudy.stock.closures import with_closures_of
from simstudy.stock.configuration import NO_KEY
from simstudy.stock.constraints import keys_in_use
from simstudy.stock.fleet import Fleet
from simstudy.stock.inputs import NLL_TOLERANCE
from simstudy.stock.stock import Stock
from simstudy.stock.window import Window, year_mask


@dataclass(frozen=True, kw_only=True)
class Sam(StateSpaceEstimator):
    """The state-space assessment model SAM, as model.cfg configures it or with SAM's defaults.

    The model is that of Nielsen and Berg (2014), with its equations in `estimators.sam.model`.
    `survey_likelihood` chooses the surveys' likelihood, which is lognormal by default.
    """

    survey_likelihood: SurveyLikelihood = AS_IN_SAM

    shortest_window = 1
    mirrors_sam = True

    def structure(self, stock: Stock) -> Structure:
        return Structure.of(stock, self.survey_likelihood)

    def problem(self, stock: Stock) -> Problem:
        structure = self.structure(stock)
        biology, settings = structure.biology, stock.configuration
        observed = {term.name: term.observed(stock) for term in structure.terms}
        covariates = dict(biology.covariates(stock))
        covariates |= structure.recruitment.covariates(stock, covariates)
        masks = {}
        for term in structure.terms:
            covariates |= term.covariates(stock, observed[term.name])
            if structure.gaps_matter(term):
                masks[f"gaps in {term.name}"] = term.gaps(stock)
        observed |= {each.term: each.observed(stock) for each in biology.tables}
        if structure.tags:
            observed[tags.NAME] = structure.tags.observed(stock)
            covariates["log tag effort"] = structure.tags.log_effort(stock)
        if settings.scaled_years:
            covariates["scale_design"] = _scale_design(stock, structure)
        if any(each.biomass == "total landings" for each in stock.survey_settings):
            covariates["log_landed_weight"] = _log_landed_weight(stock)
        if biology.tables or settings.estimates_first_year:
            covariates["after first year"] = (np.arange(len(stock.years)) > 0)[:, None]
        return Problem(
            SamModel(structure, CatchScale()),
            covariates,
            observed,
            governed=dict.fromkeys(
                structure.states_with_first_mean, np.ones((len(stock.years), 1))
            ),
            masks=masks,
            fields=biology.tables,
            offset=structure.fishing.first_year_nll,
            spans=_spans_of_sums(stock, structure),
        )

    def starts(self, stock: Stock, problem: Problem) -> Iterator[Start]:
        assert isinstance(problem.model, SamModel)
        structure, rough = problem.model.structure, rough_starts(stock, problem.model)
        keys = [each.key for each in named_parameters(problem.model.parameters)]
        if held := [key for key in keys if key in hockey_stick.OF_THE_CORNER]:
            start = next(rough)
            values = dict(zip(keys, join(problem.model.parameters, start.parameters), strict=True))
            request = Request(hold={key: values[key] for key in held})
            if pilot := self.search(problem, [start], request, problem.all_years + stock.peeled):
                yield from hockey_stick.starts_from_pilot(structure, pilot)
            yield start
        yield from rough

    def optimize(self, stock: Stock, request: Request, years: int | None = None) -> Fit | None:
        """Fit the model. If that falls short of a saved SAM fit, restart from SAM's estimates."""
        fit = self._from_own_starts(stock, request, years)
        is_saved_model = type(self) is Sam and self.survey_likelihood.likelihood == LOGNORMAL
        if not is_saved_model or request.start or request.hold:
            return fit
        if not ((saved := stock.saved_fit) and saved.estimates):
            return fit
        if fit and not any(_shortfalls(fit)) and fit.nll < saved.nll + NLL_TOLERANCE:
            return fit
        start = start_from_saved(self.structure(stock), saved.estimates)
        fits = filter(None, [fit, self.search(self.problem(stock), [start], request, years)])
        return min(fits, key=lambda each: (_shortfalls(each), each.nll), default=None)

    def _from_own_starts(self, stock: Stock, request: Request, years: int | None) -> Fit | None:
        curve = CURVES.get(stock.configuration.recruitment)
        if not isinstance(curve, Segmented):
            return super().optimize(stock, request, years)
        problem = self.problem(stock)
        if isinstance(curve, HockeyStick):
            problem = hockey_stick.with_rounding(problem, hockey_stick.ROUNDINGS[0])
        fit = self.search(problem, self.starts(stock, problem), request, years)
        fit = fit and hockey_stick.with_loose_corner_held(fit, request.trace)
        return fit and hockey_stick.sharpened(fit, request.trace)

    def refit_problems(self, stock: Stock) -> Sequence[Problem]:
        problem = self.problem(stock)
        if "corner_rounding" not in problem.covariates:
            return [problem]
        return [hockey_stick.with_rounding(problem, w) for w in reversed(hockey_stick.ROUNDINGS)]

    def estimate(self, stock: Stock, fit: Fit, request: Request) -> Estimate:
        estimate = super().estimate(stock, fit, request)
        remarks = estimate.message, hockey_stick.rounding_remark(fit) * estimate.converged
        return replace(estimate, message="; ".join(filter(None, remarks)))

    def forecast_errors(self, stock: Stock, fit: Fit) -> ForecastErrors:
        errors, centres = super().forecast_errors(stock, fit), stock.configuration.n_centres
        shift = TO_LOG_MEDIAN[centres[1]] * np.diag(errors.survival) if centres else 0.0
        tables = self.structure(stock).biology.tables
        biology = tuple(table.continued(stock.years, fit) for table in tables)
        return replace(errors, survival_mean=shift, biology=biology)

    def update(self, stock: Stock, last: Fit | None, years: int) -> tuple[Estimate, Fit | None]:
        return StateSpaceEstimator.update(self.in_force(stock), stock, last, years)

    def in_force(self, stock: Stock) -> "Sam":
        """Return the model for the data so far, with its window cut at the last catch.

        It is standard SAM until the window has enough years of catch.
        """
        if not isinstance(self, Window):
            return self
        stop = stock.catch_years.stop
        years = self.years_before(stop)
        so_far = year_mask(range(years.start, min(years.stop, stop)), stock.years)
        if (so_far & ~self.idle_years(stock)).sum() >= (
            1 if years.stop < stop else self.shortest_window
        ):
            changes: dict[str, Any] = {
                "first_year": years.start,
                "last_year": min(years.stop, stop) - 1,
            }
            return replace(self, **changes)
        return Sam(epsilon=self.epsilon, survey_likelihood=self.survey_likelihood)

    def idle_years(self, stock: Stock) -> YearMask:
        """Mark the years in which a window would have nothing to act on."""
        return np.zeros(len(stock.years), dtype=bool)

    def known_cause(self, stock: Stock) -> str:
        return first_year_cause(stock)

    def sources(self, stock: Stock) -> Sequence[Source]:
        structure = self.structure(stock)
        of_fleets = {n: source for t in structure.terms for n, source in t.sources(stock).items()}
        return [
            *(of_fleets[number] for number in sorted(of_fleets)),
            Source("recruitment", "log_r", age_columns(stock.ages[:1])),
            Source("survival", "log_n", age_columns(stock.ages[1:])),
            *_f_sources(structure),
            *structure.biology.sources(),
            *([structure.tags.source(stock.ages)] if structure.tags else []),
        ]

    def with_observations(self, stock: Stock, observed: Tables) -> Stock:
        structure = self.structure(stock)
        fleets: dict[int, Fleet] = {}
        for term in structure.terms:
            fleets |= term.with_observations(stock, observed[term.name])
        for each in structure.biology.tables:
            stock = each.with_table(stock, each.natural(observed[each.term]))
        if structure.tags:
            stock = structure.tags.with_observations(stock, observed[tags.NAME])
        drawn = stock.with_fleets([fleets[number] for number in sorted(fleets)])
        return with_closures_of(stock, drawn)


def _spans_of_sums(stock: Stock, structure: Structure) -> dict[str, range]:
    """The rows of each summed catch before any peel, so that peels share their compiled code."""
    fleets = ((term.name, stock.fleets[term.numbers[0]]) for term in structure.terms)
    first = stock.years.start
    return {
        name: range(fleet.years.start - first, fleet.years.stop - first + stock.peeled)
        for name, fleet in fleets
        if fleet.sum_of and fleet.years
    }


def _f_sources(structure: Structure) -> Iterator[Source]:
    labels = structure.fishing.error_labels
    for name, keys in zip(structure.fleet_labels, structure.f_keys, strict=True):
        states = keys_in_use([keys])
        cells = slice(states[0], states[-1] + 1)
        yield Source("F" + f" of {name}" * bool(name), "log_f", labels[cells], cells=cells)


def _log_landed_weight(stock: Stock) -> Floats:
    landed = landed_weight(stock.by_fleet("landed_fraction"), stock.by_fleet("landed_weight"))
    return log_summed_weight(landed if stock.catch_fleets else landed[:, 0])


def _shortfalls(fit: Fit) -> tuple[bool, float]:
    return not fit.is_converged, hockey_stick.rounding_of(fit)


def _scale_design(stock: Stock, structure: Structure) -> Bool[np.ndarray, "year age key"]:
    """Which of the configuration's catch scales applies in each cell."""
    keys = np.full(stock.shape, NO_KEY)
    for year, row in zip(stock.configuration.scaled_years, structure.scale_keys, strict=True):
        if year in stock.years:
            keys[stock.years.index(year)] = row
    return keys[..., None] == np.arange(np.max(structure.scale_keys) + 1)
