"""SAM with a catch scale over a window of years (Perretti et al. 2020)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from estimators.engine.laplace.fitting import Fit
from estimators.engine.model.declaration import Problem, Tables, state_columns
from estimators.estimates.sources import Source, age_columns
from estimators.parts.catch_scale import CatchScale, FixedScale, RandomWalkScale
from estimators.parts.indexing import group_keys, key_labels
from estimators.sam.estimator import Sam
from estimators.sam.model import SamModel
from simstudy.arrays import Mask, YearMask
from simstudy.errors import InputError
from simstudy.protocols.estimate import Estimate
from simstudy.protocols.estimator import Request
from simstudy.stock.catch_fleets import FleetNames
from simstudy.stock.named_fleets import age_mask
from simstudy.stock.ranges import span
from simstudy.stock.stock import Stock
from simstudy.stock.window import Window, year_mask


def with_scale(problem: Problem, scale: CatchScale, **tables: Tables) -> Problem:
    """SAM's problem with a catch scale, and more `covariates`, `observed`, and so on."""
    merged: dict[str, Any] = {
        name: {**getattr(problem, name), **more} for name, more in tables.items()
    }
    assert isinstance(problem.model, SamModel)
    return replace(problem, model=replace(problem.model, catch_scale=scale), **merged)


def with_free_f_steps(problem: Problem, stock: Stock, in_window: YearMask) -> Problem:
    """Give flat priors to the scaled fleets' steps in F into the window and out of it."""
    assert isinstance(problem.model, SamModel)
    # After the last catch, only the random walk determines F.
    is_free = np.diff(in_window, prepend=False) & year_mask(stock.catch.years, stock.years)
    by_fleet = is_free[:, None] & ~_beside_closures(stock, in_window)
    counts = [each.state_count for each in stock.configuration.fishing]
    of_states = np.repeat(problem.covariates.get("scaled fleets", np.ones((1, 1)))[0], counts)
    usual = problem.governed_states()[: problem.years, state_columns(problem.model)["log_f"]]
    governed = usual & ~(np.repeat(by_fleet, counts, axis=1) & (of_states > 0))
    return replace(problem, governed={**problem.governed, "log_f": governed})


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


def scaled_fleets(stock: Stock, fleets: FleetNames) -> Tables:
    """Mark the scaled fleets in a covariate, so that every choice shares one compiled model."""
    mask = np.tile(stock.fleet_mask(fleets), (len(stock.years), 1))
    return {"scaled fleets": mask} if stock.catch_fleets else {}


@dataclass(frozen=True, kw_only=True)
class SamWithScale(Sam, Window):
    """SAM with a catch scale for the catch `fleets` that are named, or else for all."""

    fleets: FleetNames = ()

    def idle_years(self, stock: Stock) -> YearMask:
        return stock.all_closed(self.fleets)

    def refuse_closed_window(self, stock: Stock) -> None:
        """A peel may lose all the window's catch, and then has plain SAM's fit."""
        if not stock.peeled and self.idle_years(stock)[self.mask(stock)].all():
            raise InputError(
                f"the fishery was closed throughout the window, {span(self.years(stock))}, so "
                "there is no catch to scale; choose a window with catch"
            )


@dataclass(frozen=True, kw_only=True)
class SamFixed(SamWithScale):
    """SAM with one estimated catch scale (true over reported catch) in a window of years.

    In the window, the predicted catch is Baranov's catch divided by the catch scale (Perretti et
    al. 2020). It applies to the catch `fleets` that are named, or else to all. `age_groups` lists
    the first age of each group, to give each group a catch scale of its own. With `ages`, the catch
    at all other ages is taken as it is reported.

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
        problem = with_scale(
            super().problem(stock),
            FixedScale(keys, labels, name),
            covariates={"in_window": cells, **scaled_fleets(stock, self.fleets)},
        )
        return with_free_f_steps(problem, stock, mask) if self.free_f_steps else problem

    def estimate(self, stock: Stock, fit: Fit, request: Request) -> Estimate:
        estimate = super().estimate(stock, fit, request)
        if not self.free_f_steps:
            return estimate
        # Steps with flat priors leave the likelihood with an arbitrary constant.
        return replace(estimate, likelihood_of=f"{estimate.likelihood_of} {self.years(stock)}")


@dataclass(frozen=True, kw_only=True)
class SamRandomWalk(SamWithScale):
    """SAM with a catch scale at each age that follows a random walk over a window of years.

    The log of the catch scale s, the true over the reported catch, is (Perretti et al. 2020):

        log s[a,y] = log s[a,y−1] + ε        ε ~ N(0, σ²), with σ = exp(`logSdLogScale`)

    With `correlated`, the steps ε are AR(1) over ages. The catch scale applies to the catch
    `fleets` that are named, or else to all.
    """

    correlated: bool = False

    shortest_window = 2

    def problem(self, stock: Stock) -> Problem:
        if len(self.years(stock)) < self.shortest_window:
            raise InputError("a random walk in the catch scale needs a window of at least 2 years")
        self.refuse_closed_window(stock)
        in_window = (self.mask(stock) & year_mask(stock.catch.years, stock.years))[:, None]
        # The walk's first year has a flat prior, so an age with no catch would not be identifiable.
        active = in_window & ((stock.of_fleets(self.fleets).catch_at_age > 0) & in_window).any(
            axis=0
        )
        governed = active & np.roll(active, 1, axis=0) & (np.arange(len(active)) > 0)[:, None]
        return with_scale(
            super().problem(stock),
            RandomWalkScale(len(stock.ages), self.correlated),
            covariates=scaled_fleets(stock, self.fleets),
            active={"log_scale": active},
            governed={"log_scale": governed},
        )

    def sources(self, stock: Stock) -> Sequence[Source]:
        return [*super().sources(stock), Source("scale", "log_scale", age_columns(stock.ages))]
