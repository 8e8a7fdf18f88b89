"""One year of an age-structured stock: mortality, survival, catch and biomass, in logs."""

from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from estimators.engine.distributions import log_add_exp, log_sum_exp
from estimators.engine.model import Named
from estimators.parts.indexing import pick
from simstudy.arrays import Floats, Mask
from simstudy.stock.configuration import NO_KEY
from simstudy.stock.stock import Stock

_LOG_OF_NOTHING = -1e5


@dataclass(frozen=True)
class Population:
    """Numbers at all ages, and F at the positions `fished`."""

    log_n: Array
    log_fished_f: Array
    fished: tuple[int, ...]
    m: Array

    def at_all_ages(self, values: Array, unfished: float) -> Array:
        ages = range(len(self.log_n))
        return pick(
            values, (self.fished.index(a) if a in self.fished else NO_KEY for a in ages), unfished
        )

    @cached_property
    def f(self) -> Array:
        return self.at_all_ages(jnp.exp(self.log_fished_f), 0.0)

    @cached_property
    def z(self) -> Array:
        return self.f + self.m

    @cached_property
    def log_catch(self) -> Array:
        """Baranov's catch numbers at the fished ages."""
        z = pick(self.z, self.fished)
        return pick(self.log_n, self.fished) + self.log_fished_f + jnp.log(-jnp.expm1(-z) / z)

    def log_alive(self, timing: float) -> Array:
        """The numbers left when the share `timing` of the year has passed."""
        return self.log_n - timing * self.z

    def log_survivors(self, plus_group: bool) -> Array:
        """Next year's expected numbers at all ages but the first."""
        alive = self.log_alive(1.0)
        if not plus_group:
            return alive[:-1]
        return jnp.concatenate([alive[:-2], log_add_exp(alive[-2:-1], alive[-1:])])

    def log_ssb(self, year: Named, prefix: str = "") -> Array:
        spawners = self.log_n - year[f"{prefix}f_before_spawning"] * self.f
        return log_sum_exp(spawners + year[f"{prefix}log_spawning_weight"])

    def log_total_catch(self, year: Named, weights: str = "log_catch_weight") -> Array:
        return log_sum_exp(self.log_catch + pick(year[weights], self.fished))

    def report(self, year: Named, fbar: slice, weighted: bool = False) -> dict[str, Array]:
        """The quantities that every estimator gives. Fbar may be weighted by numbers."""
        log_n = self.log_n[fbar]
        weights = jnp.exp(log_n - log_sum_exp(log_n)) if weighted else 1 / len(log_n)
        return {
            "ssb": self.log_ssb(year),
            "fbar": jnp.log((weights * self.f[fbar]).sum(keepdims=True)),
            "recruitment": self.log_n[:1],
            "catch": self.log_total_catch(year),
            "n_at_age": self.log_n,
            "f_at_age": self.at_all_ages(self.log_fished_f, -jnp.inf),
            "catch_at_age": self.at_all_ages(self.log_catch, -jnp.inf),
        }


def biology_covariates(stock: Stock) -> dict[str, Floats]:
    """The tables that `Population` reads."""
    m = stock.natural_mortality
    return {
        "m": m,
        "last_m": lagged(m, 1),
        "f_before_spawning": stock.f_before_spawning,
        "log_spawning_weight": log_weight(stock.maturity * stock.stock_weight)
        - stock.m_before_spawning * m,
        "log_catch_weight": log_catch_weight(stock),
    }


def log_catch_weight(stock: Stock, left_out: Mask | bool = False) -> Floats:
    """The cells that are `left_out` add nothing to a year's total."""
    weight = np.where(left_out, np.nan, stock.catch_weight)
    # A year with no total, such as one that only a survey reaches, needs a finite stand-in.
    weight[np.isnan(weight).all(axis=1)] = np.nan_to_num(stock.catch_weight).max(axis=0)
    return log_weight(weight)


def log_weight(weight: Floats) -> Floats:
    """A finite log, under which a weight of zero or NaN adds nothing to a sum."""
    return np.log(weight, out=np.full(weight.shape, _LOG_OF_NOTHING), where=weight > 0)


def log_observed(values: Floats) -> Floats:
    """The log, with zero as missing."""
    return np.log(values, out=np.full(values.shape, np.nan), where=values > 0)


def lagged(table: NDArray, years: int) -> NDArray:
    """Each year's row from `years` before, or the first year's where that is earlier."""
    return table[np.maximum(np.arange(len(table)) - years, 0)]
