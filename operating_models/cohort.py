"""A fixed stock under cohort dynamics, observed as in Bousquet et al. (2010)."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from estimators.cohort import objective
from estimators.cohort.data import CohortData
from estimators.cohort.estimator import Adapt
from estimators.engine.xla import float64
from simstudy.arrays import ByYearAge, Floats
from simstudy.errors import InputError, RunError
from simstudy.plugins.assessment import estimator_of_truth
from simstudy.plugins.idle import idle_options
from simstudy.protocols.truth import Replicate, Streams
from simstudy.stock.ranges import overlap
from simstudy.stock.stock import Stock


@dataclass(frozen=True, kw_only=True)
class Cohort:
    """A cohort model's fitted stock, with new lognormal errors in the surveys and total catch.

    The design is that of Bousquet et al. (2010). `model` and `options` name the cohort model. If
    `survey_cv` or `catch_cv` is not given, the fitted CV is used. The proportions at age in the
    catch are exact. `f_multiplier` scales the whole F history of a built-in stock.
    """

    model: str = "fa"
    options: Mapping[str, Any] = field(default_factory=dict)
    survey_cv: float | None = None
    catch_cv: float | None = None
    f_multiplier: float = 1.0

    def __post_init__(self) -> None:
        if not isinstance(self.estimator, Adapt):
            raise InputError(f"{self.model!r} is not a cohort model; try the truth 'conditional'")
        if not all(0 <= (cv or 0) < math.inf for cv in (self.survey_cv, self.catch_cv)):
            raise InputError("survey_cv and catch_cv must be 0 or more")
        if not 0 < self.f_multiplier < math.inf:
            raise InputError("f_multiplier must be above zero")

    @cached_property
    def estimator(self) -> Any:
        return estimator_of_truth(self.model, self.options)

    def idle_options(self, stock: Stock) -> dict[str, str]:
        idle = {} if stock.known else {"f_multiplier": "F is estimated from the stock's data"}
        return idle | idle_options(self.estimator, self.options, stock, "options.")

    def prepare(self, stock: Stock, seed: int) -> Callable[[Streams], Replicate]:
        if stock.known and "survivors" not in stock.known:
            raise InputError(
                f"{stock.name} has no data for a cohort model to fit; give a folder of stock data"
            )
        stock, survivors = (
            _given(stock, stock.known, self.f_multiplier) if stock.known else self._fitted(stock)
        )
        data = CohortData(stock)
        # ADAPT on the true catch and survivors is the true stock.
        exact = Adapt(plus_group=self.estimator.plus_group)
        with float64():
            likelihood = exact.likelihood(data, exact.censoring(stock))
            true = likelihood(objective.description, np.log(survivors))
        quantities = data.quantities(true["quantities"])
        known = stock.known or {}
        catch_sd = _log_sd(self.catch_cv, known.get("catch_cv", self._fitted_catch_cv))
        expected = {}
        for (survey, _), fit in zip(data.surveys, true["surveys"], strict=True):
            log_q = np.log(known["catchability"]) if known else fit["log_q"]
            sd = _log_sd(self.survey_cv, known.get("survey_cv", np.sqrt(np.expm1(fit["variance"]))))
            expected[survey.name] = survey, fit["predicted"] - fit["log_q"] + log_q, sd

        def draw(streams: Streams) -> Replicate:
            rng = streams("observation")
            errors = catch_sd * rng.standard_normal((len(stock.years), 1)) - catch_sd**2 / 2
            surveys = []
            for survey in stock.surveys:
                values = np.full(survey.values.shape, np.nan)
                if survey.name in expected:
                    cut, mean, sd = expected[survey.name]
                    drawn = np.exp(mean + sd * rng.standard_normal(mean.shape))
                    columns = (
                        overlap(cut.ages, survey.ages) if cut.ages and survey.ages else slice(1)
                    )
                    rows = overlap(survey.years, data.years)
                    values[overlap(data.years, survey.years), columns] = drawn[rows]
                surveys.append(replace(survey, values=np.where(survey.values > 0, values, np.nan)))
            observed = stock.with_catch(quantities["catch_at_age"] * np.exp(errors))
            observed = replace(observed, surveys=tuple(surveys), known=None)
            return Replicate(stock=observed, quantities=quantities)

        return draw

    @property
    def _fitted_catch_cv(self) -> float:
        estimator = self.estimator
        return getattr(estimator, "catch_cv", 0.0) or getattr(estimator, "least_catch_cv", 0.0)

    def _fitted(self, stock: Stock) -> tuple[Stock, Floats]:
        """The stock with its estimated catch, and the survivors."""
        estimate = self.estimator.fit(stock)
        if not estimate.converged:
            raise RunError(
                f"the operating model's fit of {self.model} to {stock.name} failed: "
                f"{estimate.message}"
            )
        survivors = [each.estimate for each in estimate.parameters if each.name == "log_survivors"]
        return stock.with_catch(estimate.quantities["catch_at_age"]), np.exp(survivors)


def _log_sd(cv: float | None, otherwise: Any) -> float:
    return math.sqrt(math.log1p(float(otherwise if cv is None else cv) ** 2))


def _given(stock: Stock, known: Mapping[str, Floats], f_multiplier: float) -> tuple[Stock, Floats]:
    """A built-in stock with the catch that its F, recruits and last numbers imply."""
    f = f_multiplier * np.outer(known["f_level"], known["selectivity"])
    z = f + stock.natural_mortality
    years, ages = stock.shape
    n: ByYearAge = np.empty(stock.shape)
    n[0] = known["recruits"][0] * np.exp(-np.concatenate([[0], z[0, :-1].cumsum()]))
    n[:, 0] = np.pad(known["recruits"], (0, years - len(known["recruits"])), mode="edge")
    for year in range(1, years):
        n[year, 1:] = n[year - 1, :-1] * np.exp(-z[year - 1, :-1])
    # The cohorts that are alive at the end are scaled to their given numbers.
    for age, number in enumerate(known["survivors"]):
        cohort = np.arange(years - 1 - age, years), np.arange(age + 1)
        n[cohort] *= number / n[-1, age]
    catch = n * np.exp(-stock.natural_mortality / 2) * -np.expm1(-f)
    return stock.with_catch(catch), (n * np.exp(-z))[-1, : ages - 1]
