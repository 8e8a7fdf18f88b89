"""SAM with a change in natural mortality or catchability, the rival causes to misreporting."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from estimators.engine.laplace.fitting import Fit
from estimators.engine.model.declaration import Problem
from estimators.parts.catch_scale import CatchScale
from estimators.sam.change_model import ChangeModel, linear_in_m
from estimators.sam.estimator import Sam
from estimators.sam.scaled import scaled_fleets
from simstudy.arrays import Floats, Mask
from simstudy.errors import InputError, unknown
from simstudy.protocols.estimate import Estimate, Interval
from simstudy.protocols.estimator import Request
from simstudy.stock.catch_fleets import FleetNames
from simstudy.stock.fleet import Fleet
from simstudy.stock.named_fleets import age_mask
from simstudy.stock.stock import Stock
from simstudy.stock.window import Window


@dataclass(frozen=True, kw_only=True)
class SamChange(Sam, Window, ABC):
    """SAM with one multiplier over a window of years."""

    quantity_names: ClassVar[tuple[str, ...]] = ()
    changes: ClassVar[str]

    @abstractmethod
    def table(self) -> dict[str, Any]:
        """Return this estimator's table in a study file, without its window."""

    @property
    def changed_fleets(self) -> FleetNames:
        return ()

    def changed_ages(self, stock: Stock) -> Mask:
        return age_mask(stock, ())

    def witnesses(self, stock: Stock) -> tuple[Fleet, ...]:
        """The surveys without which the change cannot be seen."""
        return stock.surveys

    def _allowed_years(self, stock: Stock) -> tuple[str, range]:
        return "the stock's years", stock.years

    def problem(self, stock: Stock) -> Problem:
        usual, structure = super().problem(stock), self.structure(stock)
        mask = 1.0 * self.mask(stock)[:, None]
        covariates = {f"changes {n}": mask * (n == self.changes) for n in ("catch", "m", "q")}
        covariates["changes catch"] = covariates["changes catch"] * self.changed_ages(stock)
        covariates |= scaled_fleets(stock, self.changed_fleets)
        doubled = usual
        if self.changes == "m":
            doubled = super().problem(stock.with_m_times(1 + mask[:, 0]))
        for name in linear_in_m(usual.covariates):
            covariates[f"changed {name}"] = doubled.covariates[name] - usual.covariates[name]
        names = [each.name for each in self.witnesses(stock)]
        for term in structure.terms:
            cells = [fleet.name in names for fleet in term.fleets for _ in fleet.columns]
            covariates[f"changes q in {term.name}"] = covariates["changes q"] * cells
        model = ChangeModel(structure, CatchScale())
        return replace(usual, model=model, covariates={**usual.covariates, **covariates})

    def quantities(self, stock: Stock, fit: Fit) -> dict[str, Floats]:
        return self._own(super().quantities(stock, fit))

    def estimate(self, stock: Stock, fit: Fit, request: Request) -> Estimate:
        estimate = super().estimate(stock, fit, request)
        intervals = {
            kind: Interval(self._own(each.quantities), self._own(each.log_se))
            for kind, each in estimate.intervals.items()
        }
        return replace(estimate, log_se=self._own(estimate.log_se), intervals=intervals)

    def _own(self, tables: Mapping[str, Floats]) -> dict[str, Floats]:
        """Drop the multipliers that belong to the other estimators of the shared model."""
        others = {"m_multiplier", "q_multiplier"} - set(self.quantity_names)
        return {name: table for name, table in tables.items() if name not in others}


@dataclass(frozen=True, kw_only=True)
class SamMChange(SamChange):
    """SAM with an estimated multiplier on natural mortality over a window of years.

    In the window, M is exp(`logMultiplier`) times the assumed M. SSB, reference points and advice
    all use the estimated M.
    """

    quantity_names = ("m_multiplier",)
    changes = "m"

    def table(self) -> dict[str, Any]:
        return {"model": "sam-m-change"}


@dataclass(frozen=True, kw_only=True)
class SamQChange(SamChange):
    """SAM with an estimated multiplier on survey catchability over a window of years.

    In the window, catchability is exp(`logMultiplier`) times that of the other years. It applies to
    the survey that `survey` names, or else to all surveys.
    """

    survey: str | None = None

    quantity_names = ("q_multiplier",)
    changes = "q"

    def table(self) -> dict[str, Any]:
        return {"model": "sam-q-change"} | ({} if self.survey is None else {"survey": self.survey})

    def witnesses(self, stock: Stock) -> tuple[Fleet, ...]:
        if self.survey is None:
            return stock.surveys
        if self.survey in stock.left_out.values():
            raise InputError(f"the survey {self.survey!r} is left out, so it has no catchability")
        if not (named := tuple(each for each in stock.surveys if each.name == self.survey)):
            raise InputError(unknown("survey", self.survey, [each.name for each in stock.surveys]))
        return named

    def problem(self, stock: Stock) -> Problem:
        observed = [(each.over(stock.years) > 0).any(axis=1) for each in self.witnesses(stock)]
        seen, mask = np.logical_or.reduce(observed), self.mask(stock)
        # A peel may lose the whole window, and then has plain SAM's fit.
        if not (stock.peeled or ((seen & mask).any() and (seen & ~mask).any())):
            raise InputError(
                "a change in catchability needs survey observations both within the window and "
                "outside it"
            )
        return super().problem(stock)


@dataclass(frozen=True, kw_only=True)
class SamCatchChange(SamChange):
    """The model of `sam-fixed`, in the form that shares compiled code with the rival causes."""

    fleets: FleetNames = ()
    ages: tuple[int, ...] = ()

    changes = "catch"

    @property
    def changed_fleets(self) -> FleetNames:
        return self.fleets

    def changed_ages(self, stock: Stock) -> Mask:
        return age_mask(stock, self.ages)

    def table(self) -> dict[str, Any]:
        options = {"fleets": list(self.fleets), "ages": list(self.ages)}
        return {"model": "sam-fixed"} | {name: value for name, value in options.items() if value}
