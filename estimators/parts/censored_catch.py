"""Total catch that is known only within bounds (Van Beveren et al. 2017, equation 6)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from estimators.engine.distributions.continuous import OPEN_WIDTH, Censored, Distribution, Normal
from estimators.engine.model.declaration import Problem, Tables
from estimators.parts.estimates import Source
from estimators.parts.population import log_catch_weight
from simstudy.arrays import ByYear, Mask
from simstudy.errors import InputError, listed, unknown
from simstudy.stock.fleet import FleetNames
from simstudy.stock.selection import year_mask
from simstudy.stock.stock import CatchBounds, Stock
from simstudy.stock.true_catch import refuse_other_units

TOTAL_SOURCES = (
    Source("total catch", "exact total", fleet=0),
    Source("total catch", "bounded total", fleet=0),
)
_NARROWEST = 1e-6


@dataclass(frozen=True, kw_only=True)
class Period:
    """Bounds as multiples of reported catch, over some years."""

    first_year: int
    last_year: int
    lower: float = 1.0
    upper: float


@dataclass(frozen=True, eq=False)
class TotalBounds(CatchBounds):
    """Bounds on total catch. Those made `from_reported` catch leave out its missing ages."""

    from_reported: Bool[np.ndarray, " year"]

    def covariates(self, stock: Stock, fleets: Mask | None = None) -> Tables:
        """The catch weights of the bounded total. `fleets` marks the catch fleets that it sums."""
        left_out = stock.missing_catch & self.from_reported[:, None]
        if fleets is not None:
            left_out = left_out[:, None] | ~fleets[:, None]
        return {"log_bounded_weight": log_catch_weight(stock, left_out, fleets is not None)}


def total_catch_terms(log_total: Float[Array, "1"], sd: float) -> dict[str, Distribution]:
    """The distributions of total catch: censored, or lognormal where the bounds are equal."""
    return {
        "exact total": Normal(log_total, jnp.full(1, math.log(sd))),
        "bounded total": Censored(log_total, sd),
    }


def total_catch_observations(bounds: CatchBounds) -> Tables:
    lower = np.log(bounds.lower)
    width = np.minimum(np.log(bounds.upper) - lower, OPEN_WIDTH)
    interval = np.stack([lower, lower + width], axis=1)
    return {
        "exact total": np.where(width < _NARROWEST, lower, np.nan)[:, None],
        "bounded total": np.where(width[:, None] >= _NARROWEST, interval, np.nan)[..., None],
    }


def observed_bounds(observed: Tables) -> CatchBounds:
    """The inverse of `total_catch_observations`."""
    exact = observed["exact total"]
    lower, upper = np.where(np.isnan(exact), observed["bounded total"][..., 0], exact).T
    return CatchBounds(
        np.exp(lower), np.where(upper - lower > OPEN_WIDTH / 2, np.inf, np.exp(upper))
    )


def file_bounds(stock: Stock, name: str = "") -> TotalBounds:
    if name not in stock.catch_bounds:
        if name:
            raise InputError(unknown("set of catch bounds", name, filter(None, stock.catch_bounds)))
        raise InputError(
            "the stock has no bounds on its catch; add catch-bounds.csv, or give the bounds as "
            "`periods`"
        )
    bounds = stock.catch_bounds[name]
    refuse_other_units(stock, name)
    is_bounded = ~np.isnan(bounds.lower) & year_mask(stock.catch.years, stock.years)
    if years := [stock.years[at] for at in np.flatnonzero(is_bounded & stock.lacks_catch_weight)]:
        raise InputError(f"the catch has bounds in {listed(years)}, but a catch weight is missing")
    return TotalBounds(bounds.lower, bounds.upper, np.zeros(len(stock.years), dtype=bool))


def period_multiples(stock: Stock, periods: Sequence[Period]) -> tuple[ByYear, ByYear]:
    """The lower and the upper multiple in the periods, and NaN outside them."""
    lower, upper = np.full((2, len(stock.years)), np.nan)
    for period in periods:
        if not 0 < period.lower <= period.upper or period.last_year < period.first_year:
            raise InputError(
                f"the period from {period.first_year} must have 0 < lower <= upper, and a "
                "last_year that is not before its first_year"
            )
        within = year_mask(range(period.first_year, period.last_year + 1), stock.years)
        if not (within.any() or stock.peeled):
            raise InputError(f"the period from {period.first_year} holds none of the stock's years")
        lower[within], upper[within] = period.lower, period.upper
    return lower, upper


def multiples(stock: Stock, periods: Sequence[Period]) -> TotalBounds:
    lower, upper = period_multiples(stock, periods)
    return TotalBounds(lower * stock.counted_catch, upper * stock.counted_catch, ~np.isnan(lower))


def exact_elsewhere(stock: Stock, bounds: TotalBounds) -> TotalBounds:
    """The bounds, with the reported catch as exact in years that have none."""
    unbounded, reported = np.isnan(bounds.lower), stock.counted_catch
    lower, upper = (np.where(unbounded, reported, bound) for bound in (bounds.lower, bounds.upper))
    return TotalBounds(lower, upper, bounds.from_reported | unbounded)


def with_totals(
    drawn: Stock, level: ByYear, old: Tables, new: Tables, fleets: FleetNames = ()
) -> Stock:
    """Move the reported catch and its bounds by the change from the `old` totals to the `new`.

    `level` is the factor that takes the `drawn` catch to the total that was reported before.
    """
    shift = observed_bounds(new).lower / observed_bounds(old).lower
    shift, level = (np.where(np.isnan(term), 1.0, term) for term in (shift, shift * level))
    moved = {
        name: CatchBounds(bounds.lower * shift, bounds.upper * shift)
        for name, bounds in drawn.catch_bounds.items()
    }
    return replace(drawn.with_catch_times(level[:, None], fleets), catch_bounds=moved)


@dataclass(frozen=True, kw_only=True)
class BoundsOptions:
    """The options of every estimator with a censored total catch.

    `periods` give the bounds as multiples of reported catch. `upper_factor` multiplies the upper
    bound, and `range_factor` the distance between the bounds. `total_sd` is the standard deviation
    of the log total. Starting values come from fits with the totals fixed at each of `start_shares`
    of the way from the lower bound to the upper.
    """

    periods: tuple[Period, ...] = ()
    upper_factor: float = 1.0
    range_factor: float = 1.0
    total_sd: float = 0.05
    start_shares: tuple[float, ...] = (0.5,)

    censors_catch: ClassVar[bool] = True

    def rehearsals(self, problem: Problem) -> Sequence[Problem]:
        """Return easier problems, with the totals fixed at each of `start_shares`."""
        bounds = observed_bounds(problem.observed)
        width = np.where(np.isinf(bounds.upper), bounds.lower, bounds.upper - bounds.lower)
        if not (width > 0).any():
            return ()
        if not all(0 <= share <= 1 for share in self.start_shares):
            raise InputError("start_shares must lie between 0 and 1")
        totals = (bounds.lower + share * width for share in self.start_shares)
        exact = (total_catch_observations(CatchBounds(total, total)) for total in totals)
        return [replace(problem, observed={**problem.observed, **part}) for part in exact]

    def totals(self, stock: Stock, bounds: CatchBounds, fleets: FleetNames = ()) -> Tables:
        """The observations of the `fleets`' total, within the catch years and outside closures."""
        if min(self.upper_factor, self.range_factor, self.total_sd) <= 0:
            raise InputError("upper_factor, range_factor and total_sd must be above zero")
        lower = np.where(year_mask(stock.catch.years, stock.years), bounds.lower, np.nan)
        is_closed = stock.all_closed(fleets)
        if len(years := np.array(stock.years)[is_closed & (lower > 0)]):
            raise InputError(
                f"the catch has bounds above 0 in {listed(years, 4)}, but it is 0 at all ages, "
                "which is a closure. Remove those bounds or, if fish were caught, write NA for the "
                "catch at age or leave those years out of --closed-years"
            )
        lower = np.where(is_closed, np.nan, lower)
        upper = self.upper_factor * (lower + self.range_factor * (bounds.upper - lower))
        upper = np.where(bounds.upper == lower, lower, np.maximum(upper, lower))
        return total_catch_observations(CatchBounds(lower, upper))
