"""The base of the models that split the catch into a censored total and an age composition."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from estimators.engine.laplace.fitting import Fit
from estimators.engine.model.declaration import Tables
from estimators.parts import censored_catch
from estimators.parts.censored_catch import TOTAL_SOURCES, BoundsOptions, TotalBounds
from estimators.parts.estimates import Source, age_columns
from estimators.parts.likelihoods import ConstantCv, Lognormal, catch_from_logits, observed_logits
from estimators.parts.population import lagged, log_catch_weight, log_open, log_weight
from estimators.state_space.simulation import SimulatingEstimator
from simstudy.arrays import Floats
from simstudy.errors import InputError
from simstudy.stock.ranges import overlap, span
from simstudy.stock.stock import Stock


@dataclass(frozen=True, kw_only=True)
class CompositionEstimator(BoundsOptions, SimulatingEstimator):
    survey_likelihood: ClassVar[Lognormal | ConstantCv]

    @abstractmethod
    def catch_bounds(self, stock: Stock) -> TotalBounds:
        """The bounds when no `periods` are given."""

    def _bounds(self, stock: Stock) -> TotalBounds:
        periods = self.periods
        bounds = censored_catch.multiples(stock, periods) if periods else self.catch_bounds(stock)
        return censored_catch.exact_elsewhere(stock, bounds)

    def idle_options(self, stock: Stock) -> dict[str, str]:
        idle = {"config": "this model does not read SAM's configuration"}
        return idle | {"bounds": "periods give the bounds"} if self.periods else idle

    def catch_observations(self, stock: Stock) -> Tables:
        return {**self.totals(stock, self._bounds(stock)), "composition": observed_logits(stock)}

    def survey_observations(self, stock: Stock) -> Tables:
        tables = (self.survey_likelihood.transform(s.over(stock.years)) for s in stock.surveys)
        return {f"survey {number}": table for number, table in enumerate(tables)}

    def quantities(self, stock: Stock, fit: Fit) -> dict[str, Floats]:
        values = super().quantities(stock, fit)
        has_catch = (stock.counted_catch > 0)[:, None]
        return values | {"scale": np.where(has_catch, values["scale"], np.nan)}

    def shared_covariates(self, stock: Stock) -> Tables:
        return {
            **self._bounds(stock).covariates(stock),
            "earlier_log_open": lagged(log_open(stock), 2),
            "log_counted_weight": log_catch_weight(stock, stock.missing_catch),
            "log_reported": log_weight(stock.counted_catch)[:, None].clip(min=-700),
            "earlier_m": lagged(stock.natural_mortality, 2),
            "has_last_error": (np.arange(len(stock.years)) >= 2)[:, None],
        }

    def observation_sources(self, stock: Stock) -> list[Source]:
        unit, ages = self.survey_likelihood.unit, age_columns(stock.catch_ages[:-1])
        first = len(stock.fishing_fleets)
        return [
            *TOTAL_SOURCES,
            Source("catch composition", "composition", ages, "logit", fleet=0),
            *(
                Source(survey.name, f"survey {n}", age_columns(survey.ages), unit, fleet=first + n)
                for n, survey in enumerate(stock.surveys)
            ),
            Source("recruitment", "log_r", age_columns(stock.ages[:1])),
            Source("survival", "log_n", age_columns(stock.ages[1:])),
        ]

    def with_observations(self, stock: Stock, observed: Tables) -> Stock:
        surveys = tuple(
            replace(
                survey,
                values=self.survey_likelihood.inverse(
                    observed[f"survey {n}"][overlap(survey.years, stock.years)]
                ),
            )
            for n, survey in enumerate(stock.surveys)
        )
        catch = catch_from_logits(stock, observed["composition"])
        drawn = replace(stock.with_catch(catch), surveys=surveys)
        level, old = stock.counted_catch / drawn.counted_catch, self.catch_observations(stock)
        return censored_catch.with_totals(drawn, level, old, observed)


def fbar_range(stock: Stock, ages: tuple[int, int]) -> range:
    chosen = range(ages[0], ages[1] + 1)
    if not chosen or not set(chosen) <= set(stock.catch_ages):
        raise InputError(
            "fbar_ages must be a first and a last age within the ages of the catch, "
            f"{span(stock.catch_ages)}"
        )
    return chosen
