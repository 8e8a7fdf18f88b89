"""SAM as an estimator: its data, its starting values, and the stock of simulated observations."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from jaxtyping import Bool

from estimators.engine.laplace.fitting import Fit, Start
from estimators.engine.model.declaration import Problem, Tables
from estimators.engine.model.parameters import join
from estimators.parts.estimates import Source, age_columns, keys_of
from estimators.parts.indexing import renumbered
from estimators.parts.population import log_summed_weight
from estimators.parts.stock_recruit import CURVES, Curve, HockeyStick, Segmented
from estimators.sam import search, tags
from estimators.sam.built_in import built_in_model
from estimators.sam.handover import handover
from estimators.sam.likelihood_option import AS_IN_SAM, LOGNORMAL, SurveyLikelihood
from estimators.sam.model import TO_LOG_MEDIAN, SamModel
from estimators.sam.recruitment import WalkingRecruits
from estimators.sam.structure import Structure
from estimators.state_space.family import FamilyEstimator, Restated
from estimators.state_space.simulation import Simulator
from simstudy.arrays import Floats
from simstudy.errors import InputError, listed, warn
from simstudy.management.dynamics import landed_weight
from simstudy.protocols.detail import ForecastErrors
from simstudy.protocols.estimate import Estimate
from simstudy.protocols.estimator import Request
from simstudy.protocols.handover import Handover
from simstudy.stock.closures import with_closures_of
from simstudy.stock.configuration import Keys
from simstudy.stock.constraints import keys_in_use
from simstudy.stock.fleet import Fleet
from simstudy.stock.inputs import NLL_TOLERANCE
from simstudy.stock.ranges import overlap
from simstudy.stock.stock import Stock
from simstudy.stock.true_catch import configured_scale_keys


@dataclass(frozen=True, kw_only=True)
class Sam(FamilyEstimator):
    """The state-space assessment model SAM, as model.cfg configures it or with SAM's defaults.

    The model is that of Nielsen and Berg (2014), with its equations in `estimators.sam.model`.
    `survey_likelihood` chooses the surveys' likelihood, which is lognormal by default.
    """

    survey_likelihood: SurveyLikelihood = AS_IN_SAM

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
        observed |= {table.term: table.observed(stock) for table in biology.tables}
        if structure.tags:
            observed[tags.NAME] = structure.tags.observed(stock)
            covariates["log tag effort"] = structure.tags.log_effort(stock)
        if settings.scaled_years:
            keys = configured_scale_keys(stock)[..., None]
            covariates["scale_design"] = keys == keys_in_use(settings.scale_keys)
        if any(settings.biomass == "total landings" for settings in stock.survey_settings):
            covariates["log_landed_weight"] = _log_landed_weight(stock)
        if biology.tables or settings.estimates_first_year:
            covariates["after first year"] = (np.arange(len(stock.years)) > 0)[:, None]
        return Problem(
            _model_of(structure, id(structure)),
            covariates,
            observed,
            governed=dict.fromkeys(
                structure.states_with_first_mean, np.ones((len(stock.years), 1))
            ),
            masks=masks,
            fields=biology.tables,
            offset=structure.fishing.first_year_nll,
        )

    def starts(self, stock: Stock, problem: Problem) -> Iterator[Start]:
        structure = self.structure(stock)
        rough = search.rough_starts(stock, structure, self.change_starts)
        keys = keys_of(problem.model.parameters)
        if held := [key for key in keys if key in search.OF_THE_CORNER]:
            start = next(rough)
            values = dict(zip(keys, join(problem.model.parameters, start.parameters), strict=True))
            request = Request(hold={key: values[key] for key in held})
            if pilot := self.search(problem, [start], request, problem.all_years + stock.peeled):
                yield from search.starts_from_pilot(structure, pilot)
            yield start
        yield from rough

    def optimize(self, stock: Stock, request: Request, years: int | None = None) -> Fit | None:
        """Fit the model. If that falls short of a saved SAM fit, restart from SAM's estimates."""
        fit = self._from_own_starts(stock, request, years)
        is_saved_model = type(self) is Sam and self.survey_likelihood.likelihood == LOGNORMAL
        if not is_saved_model or request.start or request.hold:
            return fit
        if not ((saved := stock.inputs and stock.inputs.saved_fit) and saved.estimates):
            return fit
        if fit and not any(_shortfalls(fit)) and fit.nll < saved.nll + NLL_TOLERANCE:
            return fit
        # Whether the stock has changed since it was saved is asked last, because that hashes it.
        if not stock.saved_fit:
            return fit
        start = search.start_from_saved(self.structure(stock), saved.estimates)
        fits = filter(None, [fit, self.search(self.problem(stock), [start], request, years)])
        return min(
            fits, key=lambda candidate: (_shortfalls(candidate), candidate.nll), default=None
        )

    def _from_own_starts(self, stock: Stock, request: Request, years: int | None) -> Fit | None:
        if not self.needs_own_search(stock):
            return super().optimize(stock, request, years)
        problem = self.problem(stock)
        if isinstance(self.stock_recruit_curve(stock), HockeyStick):
            problem = search.with_rounding(problem, search.ROUNDINGS[0])
        fit = self.search(problem, self.starts(stock, problem), request, years)
        fit = fit and search.with_loose_corner_held(fit, request.trace)
        return fit and search.sharpened(fit, request.trace)

    def refit_problems(self, stock: Stock) -> Sequence[Problem]:
        problem = self.problem(stock)
        if "corner_rounding" not in problem.covariates:
            return [problem]
        return [search.with_rounding(problem, w) for w in reversed(search.ROUNDINGS)]

    def estimate(self, stock: Stock, fit: Fit, request: Request) -> Estimate:
        estimate = super().estimate(stock, fit, request)
        if not (estimate.converged and (remark := search.rounding_remark(fit))):
            return estimate
        return replace(estimate, message="; ".join(filter(None, [estimate.message, remark])))

    def handover(self, restated: Restated, fit: Fit) -> Handover:
        if self.survey_likelihood.likelihood != LOGNORMAL:
            raise InputError("SAM cannot repeat this fit, since it has no such survey_likelihood")
        if self.epsilon:
            warn("SAM repeats this fit without the bias correction that epsilon makes")
        return handover(Sam(), restated, fit)

    def forecast_errors(self, stock: Stock, fit: Fit) -> ForecastErrors:
        errors, centres = super().forecast_errors(stock, fit), stock.configuration.n_centres
        shift = TO_LOG_MEDIAN[centres[1]] * np.diag(errors.survival) if centres else 0.0
        tables = self.structure(stock).biology.tables
        biology = tuple(table.continued(stock.years, fit) for table in tables)
        return replace(errors, survival_mean=shift, biology=biology)

    def stock_recruit_curve(self, stock: Stock) -> Curve | None:
        return CURVES.get(stock.configuration.recruitment)

    def needs_own_search(self, stock: Stock) -> bool:
        return isinstance(self.stock_recruit_curve(stock), Segmented)

    def as_searched(self, fit: Fit, problem: Problem) -> Problem:
        return search.as_round_as(fit, problem)

    def f_keys(self, stock: Stock) -> Sequence[Keys]:
        return renumbered([fishing.keys for fishing in stock.configuration.fishing])

    def random_walks(self, stock: Stock) -> dict[str, str]:
        structure = self.structure(stock)
        walks = {"f": "log_f"} if structure.fishing.is_random_walk else {}
        if isinstance(structure.recruitment, WalkingRecruits):
            walks["recruitment"] = "log_r"
        return walks

    def given_model(self, stock: Stock) -> Simulator | None:
        is_given = "log_f" in (stock.known or {}) and self == Sam()
        return built_in_model(self, stock) if is_given else None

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
        for table in structure.biology.tables:
            stock = table.with_table(stock, table.natural(observed[table.term]))
        if structure.tags:
            stock = structure.tags.with_observations(stock, observed[tags.NAME])
        drawn = stock.with_fleets([fleets[number] for number in sorted(fleets)])
        return with_closures_of(stock, drawn)


@lru_cache(maxsize=64)
def _model_of(structure: Structure, identity: int) -> SamModel:
    """Fits share the model and all that it has worked out, but equal structures may not do so."""
    return SamModel(structure)


def _f_sources(structure: Structure) -> Iterator[Source]:
    labels = structure.fishing.error_labels
    for name, keys in zip(structure.fleet_labels, structure.f_keys, strict=True):
        states = keys_in_use([keys])
        cells = slice(states[0], states[-1] + 1)
        yield Source(f"F of {name}" if name else "F", "log_f", labels[cells], cells=cells)


def _log_landed_weight(stock: Stock) -> Floats:
    landed = landed_weight(stock.by_fleet("landed_fraction"), stock.by_fleet("landed_weight"))
    return log_summed_weight(landed if stock.catch_fleets else landed[:, 0])


def _shortfalls(fit: Fit) -> tuple[bool, float]:
    return not fit.is_converged, search.rounding_of(fit)


def _seen_alone(stock: Stock) -> Bool[np.ndarray, "year age"]:
    """The cells that some fleet observes, other than within a sum over ages."""
    seen = np.zeros(stock.shape, dtype=bool)
    for fleet, settings in zip(stock.fleets, stock.configuration.fleets, strict=True):
        if fleet.ages:
            is_sum = fleet.is_survey and settings.plus_group
            ages = fleet.ages[:-1] if is_sum and fleet.ages[-1] < stock.ages[-1] else fleet.ages
            seen[:, overlap(ages, stock.ages)] |= fleet.over(stock.years)[:, : len(ages)] > 0
    return seen


def unobserved_ages(stock: Stock, year: int) -> list[int]:
    """The ages whose cohort is never observed from `year` until it joins the plus group or ends."""
    seen, settings = _seen_alone(stock)[year - stock.years.start :], stock.configuration
    if settings.plus_group:
        seen[1:, -1] = False
    # A random walk ties the first recruitment to the second.
    first = int(settings.recruitment == "random-walk")
    return [age for at, age in enumerate(stock.ages) if at >= first and not seen.diagonal(at).any()]


def first_year_cause(stock: Stock) -> str:
    """Name the first year's unobserved cohorts and a remedy, or return "" if there are none."""
    first = stock.years[0]
    if not (ages := unobserved_ages(stock, first)):
        return ""
    later = next((y for y in stock.catch.years[:-2] if not unobserved_ages(stock, y)), None)
    end = "join the plus group" if stock.configuration.plus_group else "leave the model"
    remedy = (
        f"start the assessment later, in {later}, by dropping the earlier years from the catch "
        "and the surveys"
        if later
        else "start the assessment later, or lower its oldest age"
    )
    return (
        f"the fish of age {listed(ages)} in the first year, {first}, are never observed before "
        f"they {end}. First-year N has a flat prior, so nothing determines their numbers; {remedy}"
    )
