"""SAM as an estimator: its data, its starts, and the way back from simulated observations."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool

from estimators.engine.fitting import Fit, Start
from estimators.engine.model import Problem, Tables
from estimators.engine.parameters import join
from estimators.estimates.parameters import named_parameters
from estimators.estimates.sources import Source, age_columns
from estimators.parts.catch_scale import CatchScale
from estimators.parts.constraints import free_values
from estimators.parts.population import biology_covariates
from estimators.parts.stock_recruit import CURVES, HockeyStick, Segmented
from estimators.sam import hockey_stick
from estimators.sam.first_year import first_year_cause
from estimators.sam.fleets import CatchAtAge
from estimators.sam.likelihood_option import AS_IN_SAM, LOGNORMAL, SurveyLikelihood
from estimators.sam.model import SamModel
from estimators.sam.structure import Structure
from estimators.state_space.estimator import StateSpaceEstimator
from estimators.state_space.starting_values import (
    mean_by_key,
    rough_log_catchability,
    rough_log_n,
    rough_log_ssb,
)
from simstudy.protocols.estimate import Estimate
from simstudy.protocols.estimator import Request
from simstudy.stock.configuration import NO_KEY
from simstudy.stock.fleet import Fleet
from simstudy.stock.inputs import NLL_TOLERANCE
from simstudy.stock.stock import Stock

# F and the sd of all errors, for the first start and each retry.
_STARTS = ((0.4, 0.35), (0.1, 0.6), (1.2, 0.6), (0.02, 1.0), (0.4, 0.15))


@dataclass(frozen=True, kw_only=True)
class Sam(StateSpaceEstimator):
    """SAM as model.cfg configures it, or with SAM's defaults."""

    survey_likelihood: SurveyLikelihood = AS_IN_SAM

    def structure(self, stock: Stock) -> Structure:
        return Structure.of(stock, self.survey_likelihood)

    def problem(self, stock: Stock) -> Problem:
        structure = self.structure(stock)
        observed = {term.name: term.observed(stock) for term in structure.terms}
        covariates = {**biology_covariates(stock), **structure.recruitment.covariates(stock)}
        masks = {}
        for term in structure.terms:
            covariates |= term.covariates(stock, observed[term.name])
            if structure.gaps_matter and term.likelihood == LOGNORMAL:
                masks[f"gaps in {term.name}"] = term.gaps(stock)
        if stock.configuration.scaled_years:
            covariates["scale_design"] = _scale_design(stock, structure)
        return Problem(SamModel(structure, CatchScale()), covariates, observed, masks=masks)

    def starts(self, stock: Stock, problem: Problem) -> Iterator[Start]:
        assert isinstance(problem.model, SamModel)
        structure, rough = problem.model.structure, _rough_starts(stock, problem.model)
        keys = [each.key for each in named_parameters(problem.model.parameters)]
        if held := [key for key in keys if key in hockey_stick.OF_THE_CORNER]:
            start = next(rough)
            values = dict(zip(keys, join(problem.model.parameters, start.parameters), strict=True))
            request = Request(hold={key: values[key] for key in held})
            if pilot := self.search(problem, [start], request, len(stock.years) + stock.peeled):
                yield from hockey_stick.starts_from_pilot(structure, pilot)
            yield start
        yield from rough

    def optimize(self, stock: Stock, request: Request, years: int | None = None) -> Fit | None:
        """If our starting values fall short of a saved fit's optimum, try SAM's estimates."""
        fit = self._from_own_starts(stock, request, years)
        is_saved_model = type(self) is Sam and self.survey_likelihood.likelihood == LOGNORMAL
        if not is_saved_model or request.start or request.hold:
            return fit
        if not ((saved := stock.saved_fit) and saved.estimates):
            return fit
        if fit and not any(_shortfalls(fit)) and fit.nll < saved.nll + NLL_TOLERANCE:
            return fit
        parameters = dict(saved.estimates)
        log_n, log_f = parameters.pop("logN"), parameters.pop("logF")
        states = {"log_r": log_n[:, :1], "log_n": log_n[:, 1:], "log_f": log_f}
        start = Start(states, free_values(parameters, self.structure(stock).maps))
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

    def known_cause(self, stock: Stock) -> str:
        return first_year_cause(stock)

    def sources(self, stock: Stock) -> Sequence[Source]:
        structure = self.structure(stock)
        places = {n: (term, at) for term in structure.terms for n, at in term.cells.items()}
        return [
            *(
                Source(fleet.name, term.name, age_columns(fleet.ages), term.likelihood.unit, cells)
                for fleet, (term, cells) in ((f, places[n]) for n, f in enumerate(stock.fleets))
            ),
            Source("recruitment", "log_r", age_columns(stock.ages[:1])),
            Source("survival", "log_n", age_columns(stock.ages[1:])),
            Source("F", "log_f", age_columns(stock.ages[age] for age in structure.f_state_ages)),
        ]

    def with_observations(self, stock: Stock, observed: Tables) -> Stock:
        fleets: dict[int, Fleet] = {}
        for term in self.structure(stock).terms:
            fleets |= term.with_observations(stock, observed[term.name])
        return stock.with_fleets([fleets[number] for number in sorted(fleets)])


def _rough_starts(stock: Stock, model: SamModel) -> Iterator[Start]:
    structure = model.structure
    settings = (each.settings for each in structure.fleets if not isinstance(each, CatchAtAge))
    keys = np.concatenate([each.catchability_keys for each in settings])
    for level, sd in _STARTS:
        f = np.broadcast_to(level * (np.array(structure.f_keys) != NO_KEY), stock.shape)
        log_n = rough_log_n(stock, f)
        ratios = [rough_log_catchability(stock, each, log_n, f) for each in stock.surveys]
        log_ssb = rough_log_ssb(stock, log_n)
        parameters = {
            "logFpar": mean_by_key(np.hstack(ratios), keys, keys.max() + 1),
            "logSdLogFsta": np.log(0.6 * sd),
            "logSdLogN": np.log(sd * (1 + (np.arange(max(structure.n_sd_keys) + 1) == 0))),
            "logSdLogObs": np.log(sd),
            "itrans_rho": 0.5,
            "rec_pars": structure.recruitment.starting_values(log_n[:, 0], log_ssb),
            **model.catch_scale.starting_values(sd),
        }
        states = {"log_r": log_n[:, :1], "log_n": log_n[:, 1:], "log_f": np.log(level)}
        yield Start(states, free_values(parameters, structure.maps))


def _shortfalls(fit: Fit) -> tuple[bool, float]:
    return not fit.is_converged, hockey_stick.rounding_of(fit)


def _scale_design(stock: Stock, structure: Structure) -> Bool[np.ndarray, "year age key"]:
    """Which of the configuration's catch scales applies in each cell."""
    keys = np.full(stock.shape, NO_KEY)
    for year, row in zip(stock.configuration.scaled_years, structure.scale_keys, strict=True):
        if year in stock.years:
            keys[stock.years.index(year)] = row
    return keys[..., None] == np.arange(np.max(structure.scale_keys) + 1)
