"""The mackerel model as an estimator. The defaults are the paper's settings."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from jaxtyping import Float

from estimators.engine.laplace.fitting import Start
from estimators.engine.model.declaration import Problem
from estimators.parts.censored_catch import TotalBounds, file_bounds
from estimators.parts.estimates import Source
from estimators.parts.indexing import renumbered
from estimators.parts.population import biology_covariates, lagged, log_weight, parent_covariates
from estimators.parts.stock_recruit import Curve
from estimators.state_space.composition_estimator import CompositionEstimator, fbar_range
from estimators.state_space.starting_values import (
    rough_log_catchability,
    rough_log_n,
    rough_log_ssb,
)
from estimators.van_beveren.model import CURVE, SURVEY_LIKELIHOOD, SurveyShape, VanBeverenModel
from simstudy.errors import InputError
from simstudy.stock.ranges import overlap
from simstudy.stock.stock import Stock

# Starting values of F at full selection and of the standard deviations, in the order tried.
_STARTS = ((0.5, 0.4), (0.2, 0.6), (1.0, 0.3), (0.1, 0.3))


@dataclass(frozen=True, kw_only=True)
class VanBeveren(CompositionEstimator):
    """The Atlantic mackerel model of Van Beveren et al. (2017), with censored total catch.

    F is separable, and the survey is an index of SSB. The equations are in
    `estimators.van_beveren.model`.

    The `informed` bounds are those of catch-bounds.csv. The `intuitive` ones run from the lower
    bound to `intuitive_multiple` times it. With `uncensored`, the catch is lognormal about the
    lower bound. Each of `composition_groups` lists ages that share a standard deviation in the age
    composition, and all other ages share one more.
    """

    bounds: Literal["informed", "intuitive", "uncensored"] = "informed"
    intuitive_multiple: float = 1.75
    total_sd: float = 0.01
    # Bounds this sharp give several optima.
    start_shares: tuple[float, ...] = (0.5, 0.0)
    fully_selected_age: int = 8
    composition_groups: tuple[tuple[int, ...], ...] = ((1,), (2, 8, 9))
    fbar_ages: tuple[int, int] | None = None

    survey_likelihood = SURVEY_LIKELIHOOD

    def problem(self, stock: Stock) -> Problem:
        ages, groups = stock.catch_ages, self.composition_groups
        keys = (
            next((k for k, group in enumerate(groups) if a in group), len(groups)) for a in ages
        )
        model = VanBeverenModel(
            ages=stock.ages,
            catch_ages=ages,
            fbar_ages=fbar_range(stock, self.fbar_ages) if self.fbar_ages else ages,
            partly_selected=range(ages.start, min(self.fully_selected_age, ages[-1])),
            composition_keys=renumbered([tuple(keys)[:-1]])[0],
            surveys=tuple(
                SurveyShape(survey.name, survey.ages, survey.timing) for survey in stock.surveys
            ),
            has_environment=stock.environment is not None,
            total_sd=self.total_sd,
        )
        surveys = self.survey_observations(stock)
        covariates = {**_covariates(stock), **self.shared_covariates(stock)}
        return Problem(model, covariates, {**self.catch_observations(stock), **surveys})

    def catch_bounds(self, stock: Stock) -> TotalBounds:
        if self.bounds == "informed":
            return file_bounds(stock)
        if self.intuitive_multiple < 1:
            raise InputError("intuitive_multiple must be at least 1")
        given = (
            file_bounds(stock).lower if "" in stock.catch_bounds else np.nan * stock.counted_catch
        )
        lower = np.where(np.isnan(given), stock.counted_catch, given)
        multiple = self.intuitive_multiple if self.bounds == "intuitive" else 1
        return TotalBounds(lower, lower * multiple, np.isnan(given))

    def idle_options(self, stock: Stock) -> dict[str, str]:
        idle = super().idle_options(stock)
        if self.periods or self.bounds != "intuitive":
            idle["intuitive_multiple"] = "the bounds are not the intuitive ones"
        if self.bounds == "uncensored" and not self.periods:
            of_bounds = ("upper_factor", "range_factor", "start_shares")
            idle |= dict.fromkeys(of_bounds, "the catch is uncensored")
        return idle

    def stock_recruit_curve(self, stock: Stock) -> Curve:
        return CURVE

    def random_walks(self, stock: Stock) -> dict[str, str]:
        return {"f": "log_level"}

    def sources(self, stock: Stock) -> Sequence[Source]:
        return [*self.observation_sources(stock), Source("F", "log_level", ("level",))]

    def starts(self, stock: Stock, problem: Problem) -> Iterator[Start]:
        model = problem.model
        assert isinstance(model, VanBeverenModel)
        partly = len(model.partly_selected)
        log_selectivity = -2.0 * np.linspace(1, 0, partly, endpoint=False) ** 2
        for level, sd in _STARTS:
            f = np.zeros(stock.shape)
            f[:, overlap(stock.catch_ages, stock.ages)] = level
            f[:, overlap(model.partly_selected, stock.ages)] *= np.exp(log_selectivity)
            log_n = rough_log_n(stock, f)
            parameters = {
                **{block.name: np.log(sd) for block in model.parameters if block.dispersion},
                **{
                    f"log_catchability_{n}": np.nan_to_num(
                        np.nanmean(rough_log_catchability(stock, survey, log_n, f), axis=0)
                    )
                    for n, survey in enumerate(stock.surveys)
                },
                "log_selectivity": log_selectivity,
                "stock_recruit": CURVE.starting_values(log_n[:, 0], rough_log_ssb(stock, log_n), 1),
                "log_sd_recruitment": np.log(2 * sd),
                "log_sd_composition": np.log(1.5 * sd),
                "process_age_correlation": 0.3,
                "process_year_correlation": 0.1,
            }
            states = {"log_r": log_n[:, :1], "log_n": log_n[:, 1:], "log_level": np.log(level)}
            yield Start(states, parameters)


def _covariates(stock: Stock) -> dict[str, Float[np.ndarray, "year _column"]]:
    covariates = biology_covariates(stock)
    environment = np.zeros(len(stock.years)) if stock.environment is None else stock.environment
    for row in np.flatnonzero(np.isnan(environment[:-1])):
        raise InputError(f"environment.csv: the value for {stock.years[row]} is missing")
    environment = np.nan_to_num(environment)[:, None]
    weight = stock.stock_weight
    if stock.survey_weight is not None:
        weight = np.where(np.isnan(stock.survey_weight), weight, stock.survey_weight)
    return covariates | {
        **parent_covariates(covariates, 1),
        "log_mature_survey_weight": log_weight(weight * stock.maturity),
        "environment": environment,
        "last_environment": lagged(environment, 1),
    }
