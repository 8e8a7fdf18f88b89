"""WHAM as an estimator, and as the truth of an operating model."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import numpy as np

from estimators.engine.laplace.fitting import Fit, Start
from estimators.engine.model.declaration import Problem, Tables
from estimators.engine.native.xla import float64
from estimators.parts.estimates import Source, age_columns
from estimators.parts.stock_recruit import Curve
from estimators.state_space.family import FamilyEstimator
from estimators.state_space.simulation import Simulator
from estimators.wham.parameters import CURVES
from estimators.wham.problem import model_of, problem_of
from estimators.wham.starts import rough_starts, saved_start
from estimators.wham.trajectory import WhamTrajectory, with_persistence
from simstudy.files.wham.options import WhamOptions
from simstudy.files.wham.structure import structure_of
from simstudy.management.world import Future
from simstudy.protocols.detail import ForecastErrors
from simstudy.protocols.estimate import Estimate
from simstudy.protocols.estimator import Request
from simstudy.protocols.family import FittedModel
from simstudy.stock.ranges import overlap
from simstudy.stock.stock import Stock

_restated: ContextVar[tuple["Wham | None", dict[Stock, Stock]]] = ContextVar("restated")
"""The estimator that is now fitting, and each of its stocks with its options applied."""


@dataclass(frozen=True, kw_only=True)
class Wham(WhamOptions, FamilyEstimator):
    """The Woods Hole Assessment Model, as its saved fit configures it or with WHAM's options.

    It fits each fleet's totals and age compositions, with F as a fixed effect in every year. With
    `start = "default"`, no starting value comes from a saved fit.
    """

    start: Literal["saved", "default"] = "saved"

    observes_compositions: ClassVar[bool] = True
    quantity_names: ClassVar[tuple[str, ...]] = ("full_f",)

    def applied_to(self, stock: Stock) -> Stock:
        estimator, restated = _restated.get((None, {}))
        if estimator is not self:
            return super().applied_to(stock)
        if stock not in restated:
            restated[stock] = super().applied_to(stock)
        return restated[stock]

    @contextmanager
    def _restating_once(self) -> Iterator[None]:
        """Keep the restated stocks for one fit only, since the user may then edit their arrays."""
        token = _restated.set((self, {}))
        try:
            yield
        finally:
            _restated.reset(token)

    def assess(self, stock: Stock, request: Request) -> Estimate:
        with self._restating_once():
            return super().assess(stock, request)

    def update(self, stock: Stock, last: Fit | None, years: int) -> tuple[Estimate, Fit | None]:
        with self._restating_once():
            return super().update(stock, last, years)

    def problem(self, stock: Stock) -> Problem:
        return problem_of(self.applied_to(stock))

    def starts(self, stock: Stock, problem: Problem) -> Iterator[Start]:
        own, is_saved = self.applied_to(stock), self.start == "saved"
        saved = saved_start(own, problem) if is_saved and own is stock else None
        for starts in ([saved] if saved else [], rough_starts(own, keeps_values=is_saved)):
            for start in starts:
                yield replace(start, parameters={**start.parameters, **self.change_starts(0.5)})

    def sources(self, stock: Stock) -> Sequence[Source]:
        model, structure = model_of(stock := self.applied_to(stock))
        sources = [source for observer in model.observers for source in observer.sources(stock)]
        if structure.numbers.random != "none":
            sources.append(Source("recruitment", "log_r", age_columns(stock.ages[:1])))
        if structure.numbers.random == "all":
            sources.append(Source("survival", "log_n", age_columns(stock.ages[1:])))
        for name, deviations in model.deviations.items():
            columns = tuple(f"column {at + 1}" for at in range(deviations.width))
            sources.append(Source(_in_words(name), name, columns, "deviation"))
        return sources

    def with_observations(self, stock: Stock, observed: Tables) -> Stock:
        own, fleets = self.applied_to(stock), []
        for observer, fleet in zip(model_of(own)[0].observers, own.fleets, strict=True):
            assert fleet.design
            rows = overlap(fleet.years, stock.years)
            drawn = {name: table[rows] for name, table in observed.items()}
            values = observer.numbers(fleet, stock, fleet.design, fleet.values, drawn)
            fleets.append(stock.fleets[observer.position].with_values(values))
        return stock.with_fleets(fleets)

    def estimate(self, stock: Stock, fit: Fit, request: Request) -> Estimate:
        """The likelihoods of counts and those of shares are not densities of the same thing."""
        estimate = super().estimate(stock, fit, request)
        kinds = [
            observer.is_of_counts for observer in model_of(self.applied_to(stock))[0].observers
        ]
        return replace(estimate, likelihood_of=f"{estimate.likelihood_of} {kinds}")

    def forecast_errors(self, stock: Stock, fit: Fit) -> ForecastErrors:
        errors = super().forecast_errors(stock, fit)
        return with_persistence(errors, self.applied_to(stock), fit)

    def stock_recruit_curve(self, stock: Stock) -> Curve | None:
        numbers = structure_of(self.applied_to(stock)).numbers
        return CURVES.get(numbers.recruitment) if numbers.curve else None

    def random_walks(self, stock: Stock) -> Mapping[str, str]:
        numbers = structure_of(self.applied_to(stock)).numbers
        is_walk = numbers.recruitment == "random-walk" and numbers.random != "none"
        return {"recruitment": "log_r"} if is_walk else {}

    def f_state_fleets(self, stock: Stock) -> list[int]:
        return list(range(len(stock.fishing_fleets)))

    def trajectory(self, fitted: FittedModel, future: Future) -> WhamTrajectory:
        assert isinstance(fitted, Simulator)
        with float64(), np.errstate(all="ignore"):
            return WhamTrajectory(self.unchanged, fitted, future, self.applied_to(future.stock))


def _in_words(state: str) -> str:
    kind, _, owner = state.partition(" ")
    if kind == "selectivity_deviations":
        return f"selectivity of block {int(owner) + 1}"
    return {"q_deviations": f"catchability of {owner}", "q_prior": f"prior of {owner}"}.get(
        kind, "natural mortality"
    )
