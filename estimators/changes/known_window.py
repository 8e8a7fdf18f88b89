"""Estimators with a change over a given window of years: in the catch, in M or in catchability.

Each class here is mixed into a family's assessment, whose options and search it keeps:

    @dataclass(frozen=True, kw_only=True)
    class SamFixed(FixedCatchScale, Sam): ...
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, make_dataclass, replace
from functools import cache, cached_property
from itertools import pairwise
from typing import Any, ClassVar, Self

import numpy as np

from estimators.changes.model import CHANGED, FixedScaleModel, MultiplierModel, WalkingScaleModel
from estimators.engine.laplace.fitting import Fit
from estimators.engine.model.declaration import Problem, Tables, state_columns
from estimators.engine.model.parameters import Block
from estimators.parts.estimates import Source, age_columns
from estimators.parts.indexing import group_keys, key_labels
from estimators.state_space.family import SCALED_FLEETS, FamilyEstimator, Restated
from simstudy.arrays import Floats, Integers, Mask, YearMask
from simstudy.errors import InputError, unknown
from simstudy.protocols.estimate import Estimate, Interval
from simstudy.protocols.estimator import Request
from simstudy.protocols.family import Role
from simstudy.stock.configuration import NO_KEY
from simstudy.stock.fleet import Fleet, FleetNames
from simstudy.stock.ranges import overlap, span
from simstudy.stock.selection import Window, age_mask, year_mask
from simstudy.stock.stock import Stock


@dataclass(frozen=True, kw_only=True)
class WithChange(Window, FamilyEstimator):
    """A family's assessment with some change over a window of years."""

    shortest_window: ClassVar[int] = 1

    @classmethod
    def of(cls, assessment: FamilyEstimator, **options: Any) -> Self:
        """Return that assessment with this change, for which its family need have no class."""
        return _mixed(cls, type(assessment))(**_options(assessment, type(assessment)), **options)

    @cached_property
    def unchanged(self) -> FamilyEstimator:
        bases = (base for base in type(self).__mro__ if not issubclass(base, WithChange))
        assessment = next(base for base in bases if issubclass(base, FamilyEstimator))
        return assessment(**_options(self, assessment))

    def idle_years(self, stock: Stock) -> YearMask:
        """Mark the years in which the window would have nothing to act on."""
        return np.zeros(len(stock.years), dtype=bool)

    def in_force(self, stock: Stock) -> FamilyEstimator:
        """Return the model for the data so far, with its window cut at the last catch.

        It is the unchanged assessment until the window has enough years of catch.
        """
        stop = stock.catch_years.stop
        years = self.years_before(stop)
        so_far = range(years.start, min(years.stop, stop))
        count = (year_mask(so_far, stock.years) & ~self.idle_years(stock)).sum()
        if count < (1 if years.stop < stop else self.shortest_window):
            return self.unchanged
        return replace(self, first_year=so_far.start, last_year=so_far.stop - 1)

    def update(self, stock: Stock, last: Fit | None, years: int) -> tuple[Estimate, Fit | None]:
        if isinstance(model := self.in_force(stock), WithChange):
            return super(WithChange, model).update(stock, last, years)
        return model.update(stock, last, years)


@cache
def _mixed(change: type, assessment: type) -> type:
    name = assessment.__name__ + change.__name__
    return make_dataclass(name, [], bases=(change, assessment), frozen=True, kw_only=True)


def _options(estimator: FamilyEstimator, of: type) -> dict[str, Any]:
    return {option.name: vars(estimator)[option.name] for option in fields(of)}


def scaled_fleets(stock: Stock, fleets: FleetNames) -> Tables:
    """Mark the scaled fleets in a covariate, so that every choice shares one compiled model."""
    mask = np.tile(stock.fleet_mask(fleets), (len(stock.years), 1))
    return {SCALED_FLEETS: mask} if stock.catch_fleets else {}


@dataclass(frozen=True, kw_only=True)
class WithCatchScale(WithChange):
    """A catch scale for the catch `fleets` that are named, or else for all."""

    fleets: FleetNames = ()

    def idle_years(self, stock: Stock) -> YearMask:
        return stock.all_closed(self.fleets)

    def refuse_closed_window(self, stock: Stock) -> None:
        """A peel may lose all the window's catch, and then has the unchanged fit."""
        if not stock.peeled and self.idle_years(stock)[self.mask(stock)].all():
            raise InputError(
                f"the fishery was closed throughout the window, {span(self.years(stock))}, so "
                "there is no catch to scale; choose a window with catch"
            )

    def restated(self, stock: Stock, fit: Fit) -> Restated:
        """Unless a subclass has parameters for it, the scale is the random effect `log_scale`."""
        columns = fit.laplace.layout.state_columns["log_scale"]
        scale = np.exp(fit.states_through(len(stock.years))[:, columns])
        return Restated(stock, stock.factors_by_fleet(scale, self.fleets), has_random_scale=True)


def _with_estimated_scale(
    stock: Stock, fleets: FleetNames, keys: Integers, logs: Floats
) -> Restated:
    by_cell = np.exp(np.where(keys == NO_KEY, 0.0, logs[keys]))
    is_of_all = stock.fleet_mask(fleets).all()
    return Restated(stock, stock.factors_by_fleet(by_cell, fleets), keys if is_of_all else None)


@dataclass(frozen=True, kw_only=True)
class FixedCatchScale(WithCatchScale):
    """One estimated catch scale (true over reported catch) in a window of years.

    In the window, the predicted catch is Baranov's catch divided by the catch scale (Perretti et
    al. 2020). `age_groups` lists the first age of each group, to give each group a catch scale of
    its own. With `ages`, the catch at all other ages is taken as it is reported.

    With `free_f_steps`, F may step by any amount at the ends of the window, so that a real change
    in fishing there is not mistaken for misreporting. AIC then cannot compare it with other models.
    """

    age_groups: tuple[int, ...] = ()
    ages: tuple[int, ...] = ()
    free_f_steps: bool = False

    def scale_keys(self, stock: Stock) -> tuple[int, ...]:
        if not set(self.age_groups) <= set(stock.catch_ages):
            raise InputError(
                f"age_groups must lie within the ages of the catch, {span(stock.catch_ages)}"
            )
        if self.ages and self.age_groups:
            raise InputError("give ages for one catch scale, or age_groups, but not both")
        return group_keys(stock.ages, sorted({stock.catch_ages.start, *self.age_groups}))

    def problem(self, stock: Stock) -> Problem:
        keys, mask = self.scale_keys(stock), self.mask(stock)
        self.refuse_closed_window(stock)
        labels = key_labels([("", stock.ages, keys)]) if max(keys) else ("",)
        name = "logScaleWindow" if stock.configuration.scaled_years else "logScale"
        cells = np.outer(mask, age_mask(stock, self.ages) if self.ages else [True])
        usual = self.unchanged.problem(stock)
        return replace(
            usual,
            model=FixedScaleModel(usual.model, (), keys, Block(name, labels)),
            covariates={
                **usual.covariates,
                "in_window": cells,
                **scaled_fleets(stock, self.fleets),
            },
            governed=self._with_free_steps(usual, stock) if self.free_f_steps else usual.governed,
        )

    def restated(self, stock: Stock, fit: Fit) -> Restated:
        if self.free_f_steps:
            raise InputError("a fit with free_f_steps cannot be repeated by the plain assessment")
        by_age = self.scale_keys(stock)
        keys = np.where(np.outer(self.mask(stock), age_mask(stock, self.ages)), by_age, NO_KEY)
        return _with_estimated_scale(stock, self.fleets, keys, fit.theta[-1 - max(by_age) :])

    def _with_free_steps(self, problem: Problem, stock: Stock) -> Tables:
        """Give flat priors to the scaled fleets' steps in F into the window and out of it."""
        if not (fleet_of_state := self.f_state_fleets(stock)):
            return problem.governed
        in_window = self.mask(stock)
        # After the last catch, only the random walk determines F.
        is_end = np.diff(in_window, prepend=False) & year_mask(stock.catch.years, stock.years)
        is_free = np.outer(is_end, stock.fleet_mask(self.fleets))
        is_free &= ~_beside_closures(stock, in_window)
        usual = problem.governed_states()[: problem.years, state_columns(problem.model)["log_f"]]
        return {**problem.governed, "log_f": usual & ~is_free[:, fleet_of_state]}

    def estimate(self, stock: Stock, fit: Fit, request: Request) -> Estimate:
        estimate = super().estimate(stock, fit, request)
        if not self.free_f_steps:
            return estimate
        # Steps with flat priors leave the likelihood with an arbitrary constant.
        return replace(estimate, likelihood_of=f"{estimate.likelihood_of} {self.years(stock)}")


def _beside_closures(stock: Stock, in_window: YearMask) -> Mask:
    """By year and fleet, whether the fleet is closed in all the years on one side of a step.

    Only the random walk determines its F there, so that step cannot be free.
    """
    is_closed = stock.closed_fleets
    is_beside = np.zeros_like(is_closed)
    edges = [0, *(np.flatnonzero(np.diff(in_window)) + 1), len(in_window)]
    for start, stop in pairwise(edges):
        is_beside[start : stop + 1] |= is_closed[start:stop].all(axis=0)
    return is_beside


@dataclass(frozen=True, kw_only=True)
class WalkingCatchScale(WithCatchScale):
    """A catch scale at each age that follows a random walk over a window of years.

    The log of the catch scale s, the true over the reported catch, is (Perretti et al. 2020):

        log s[a,y] = log s[a,y−1] + ε        ε ~ N(0, σ²), with σ = exp(`logSdLogScale`)

    With `correlated`, the steps ε are AR(1) over ages.
    """

    correlated: bool = False

    shortest_window = 2

    def problem(self, stock: Stock) -> Problem:
        if len(self.years(stock)) < self.shortest_window:
            raise InputError("a random walk in the catch scale needs a window of at least 2 years")
        self.refuse_closed_window(stock)
        in_window = (self.mask(stock) & year_mask(stock.catch.years, stock.years))[:, None]
        # The walk's first year has a flat prior, so an age with no catch would not be identifiable.
        is_caught = (stock.of_fleets(self.fleets).catch_at_age > 0) & in_window
        active = in_window & is_caught.any(axis=0)
        governed = active & np.roll(active, 1, axis=0) & (np.arange(len(active)) > 0)[:, None]
        usual = self.unchanged.problem(stock)
        return replace(
            usual,
            model=WalkingScaleModel(
                usual.model, (("log_scale", len(stock.ages)),), self.correlated
            ),
            covariates={**usual.covariates, **scaled_fleets(stock, self.fleets)},
            active={**usual.active, "log_scale": active},
            governed={**usual.governed, "log_scale": governed},
        )

    def change_starts(self, sd: float) -> dict[str, float]:
        return {"logSdLogScale": math.log(0.4 * sd)}

    def sources(self, stock: Stock) -> Sequence[Source]:
        return [
            *self.unchanged.sources(stock),
            Source("scale", "log_scale", age_columns(stock.ages)),
        ]


@dataclass(frozen=True, kw_only=True)
class WithMultiplier(WithChange):
    """One multiplier, exp(`logMultiplier`), of what it `changes` over a window of years.

    In its family, the estimator of that `role` has the same model.
    """

    changes: ClassVar[str]
    role: ClassVar[Role]
    quantity_names: ClassVar[tuple[str, ...]] = ()
    is_projectable = False

    @property
    def stated(self) -> dict[str, Any]:
        """The options that the estimator of its `role` needs, but for the window."""
        return {}

    def catch_covariates(self, stock: Stock, in_window: Floats) -> Tables:
        return {"changes catch": np.zeros(stock.shape), **scaled_fleets(stock, ())}

    def witnesses(self, stock: Stock) -> tuple[Fleet, ...]:
        """The surveys without which the change cannot be seen."""
        return stock.surveys

    def _allowed_years(self, stock: Stock) -> tuple[str, range]:
        return "the stock's years", stock.years

    def problem(self, stock: Stock) -> Problem:
        doubled = usual = self.unchanged.problem(stock)
        mask = 1.0 * self.mask(stock)[:, None]
        covariates = {**usual.covariates, **self.catch_covariates(stock, mask)}
        covariates |= {f"changes {name}": mask * (name == self.changes) for name in "mq"}
        if self.changes == "m":
            doubled = self.unchanged.problem(stock.with_m_times(1 + mask[:, 0]))
        for name in self.linear_in_m(usual.covariates):
            covariates[CHANGED + name] = doubled.covariates[name] - usual.covariates[name]
        witnesses = self.witnesses(stock)
        is_witness = [fleet in witnesses for fleet in stock.fleets]
        covariates["changes q by fleet"] = covariates["changes q"] * is_witness
        return replace(usual, model=MultiplierModel(usual.model, ()), covariates=covariates)

    def quantities(self, stock: Stock, fit: Fit) -> dict[str, Floats]:
        return self._without_others(super().quantities(stock, fit))

    def estimate(self, stock: Stock, fit: Fit, request: Request) -> Estimate:
        estimate, kept = super().estimate(stock, fit, request), self._without_others
        intervals = {
            kind: Interval(kept(interval.quantities), kept(interval.log_se))
            for kind, interval in estimate.intervals.items()
        }
        return replace(estimate, log_se=kept(estimate.log_se), intervals=intervals)

    def _without_others(self, tables: Mapping[str, Floats]) -> dict[str, Floats]:
        """Drop the multipliers that belong to the other estimators of the shared model."""
        others = {"m_multiplier", "q_multiplier"} - set(self.quantity_names)
        return {name: table for name, table in tables.items() if name not in others}


@dataclass(frozen=True, kw_only=True)
class MChange(WithMultiplier):
    """In the window, M is a multiple of the assumed M. SSB and advice use the estimated M."""

    changes = "m"
    role = "m_change"
    quantity_names: ClassVar[tuple[str, ...]] = ("m_multiplier",)

    def restated(self, stock: Stock, fit: Fit) -> Restated:
        return Restated(stock.with_m_times(np.exp(fit.theta[-1] * self.mask(stock))))


@dataclass(frozen=True, kw_only=True)
class QChange(WithMultiplier):
    """In the window, the catchability of the `survey`, or of all, is a multiple of the usual."""

    survey: str | None = None

    changes = "q"
    role = "q_change"
    quantity_names: ClassVar[tuple[str, ...]] = ("q_multiplier",)

    @property
    def stated(self) -> dict[str, Any]:
        return {} if self.survey is None else {"survey": self.survey}

    def witnesses(self, stock: Stock) -> tuple[Fleet, ...]:
        if self.survey is None:
            return stock.surveys
        if self.survey in stock.left_out.values():
            raise InputError(f"the survey {self.survey!r} is left out, so it has no catchability")
        by_name = {survey.name: survey for survey in stock.surveys}
        if self.survey not in by_name:
            raise InputError(unknown("survey", self.survey, by_name))
        return (by_name[self.survey],)

    def problem(self, stock: Stock) -> Problem:
        observed = [(survey.over(stock.years) > 0).any(axis=1) for survey in self.witnesses(stock)]
        seen, mask = np.logical_or.reduce(observed), self.mask(stock)
        # A peel may lose the whole window, and then has the unchanged fit.
        if not (stock.peeled or ((seen & mask).any() and (seen & ~mask).any())):
            raise InputError(
                "a change in catchability needs survey observations both within the window and "
                "outside it"
            )
        return super().problem(stock)

    def restated(self, stock: Stock, fit: Fit) -> Restated:
        factors, changed = np.exp(fit.theta[-1] * self.mask(stock)), self.witnesses(stock)
        fleets = [
            fleet.with_values(fleet.values / factors[overlap(fleet.years, stock.years), None])
            if fleet in changed
            else fleet
            for fleet in stock.fleets
        ]
        return Restated(stock.with_fleets(fleets))


@dataclass(frozen=True, kw_only=True)
class CatchChange(WithMultiplier):
    """The model of `FixedCatchScale`, in the form that shares compiled code with its rivals."""

    fleets: FleetNames = ()
    ages: tuple[int, ...] = ()

    changes = "catch"
    role = "catch_scale"

    @property
    def stated(self) -> dict[str, Any]:
        options = {"fleets": list(self.fleets), "ages": list(self.ages)}
        return {name: value for name, value in options.items() if value}

    def catch_covariates(self, stock: Stock, in_window: Floats) -> Tables:
        cells = in_window * age_mask(stock, self.ages)
        return {"changes catch": cells, **scaled_fleets(stock, self.fleets)}

    def restated(self, stock: Stock, fit: Fit) -> Restated:
        keys = np.where(np.outer(self.mask(stock), age_mask(stock, self.ages)), 0, NO_KEY)
        return _with_estimated_scale(stock, self.fleets, keys, fit.theta[-1:])
