"""One year of an age-structured stock: mortality, survival, catch and biomass, in logs."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Shaped

from estimators.engine.distributions.continuous import log_add_exp, log_sum_exp
from estimators.engine.model.declaration import Named, Tables
from estimators.parts.indexing import pick
from simstudy.management import dynamics
from simstudy.protocols.estimate import fleet_series
from simstudy.stock.biology import refuse_gaps_in_biology
from simstudy.stock.configuration import NO_KEY, Keys
from simstudy.stock.stock import Stock

_LOG_OF_NOTHING = -1e5
# A closure adds this to log F. M + F then equals M to the last bit, while the fleets' shares, the
# logs of the catch and their derivatives stay finite. The random effects themselves carry on.
_LOG_CLOSED = -60.0


LOGS = dynamics.Arithmetic(
    arrays=jnp,
    of=jnp.log,
    times=operator.add,
    plus=log_add_exp,
    surviving=operator.sub,
    total=log_sum_exp,
)
"""The equations of `dynamics` in the logs that a model works in."""


@dataclass(frozen=True)
class Population:
    """Numbers at all ages, and F at the positions `fished`.

    `extra_m_before_spawning` is a part of M that the year's spawning weights do not allow for.
    """

    log_n: Float[Array, " age"]
    log_fished_f: Float[Array, " fished_age"]
    fished: tuple[int, ...]
    m: Float[Array, " age"]
    extra_m_before_spawning: Float[Array, " age"] | None = field(default=None, kw_only=True)

    def changed_by(self, states: Named) -> "Population":
        """Apply an operating model's changes, if the year's `states` come with any.

        The random effects of F and recruitment carry on beneath a change, as if there were none.
        """
        if "added m" not in states:
            return self
        return replace(
            self._with_f_times(states["log f change"].reshape(-1, len(self.log_n))),
            log_n=self.log_n + states["log n change"],
            m=self.m + states["added m"],
            extra_m_before_spawning=states["added m before spawning"],
        )

    def _with_f_times(self, log_factors: Float[Array, "fleet age"]) -> "Population":
        return replace(self, log_fished_f=self.log_fished_f + pick(log_factors[0], self.fished))

    def at_all_ages(
        self, values: Float[Array, " fished_age"], unfished: float
    ) -> Float[Array, " age"]:
        ages = range(len(self.log_n))
        return pick(
            values, (self.fished.index(a) if a in self.fished else NO_KEY for a in ages), unfished
        )

    @cached_property
    def f(self) -> Float[Array, " age"]:
        return self.at_all_ages(jnp.exp(self.log_fished_f), 0.0)

    @cached_property
    def z(self) -> Float[Array, " age"]:
        return self.f + self.m

    @cached_property
    def log_catch(self) -> Float[Array, " fished_age"]:
        """Baranov's catch numbers at the fished ages."""
        log_n, z = pick(self.log_n, self.fished), pick(self.z, self.fished)
        return dynamics.catch_numbers(log_n, self.log_fished_f, z, LOGS)

    def fished_by(self, fleet: int) -> tuple[int, ...]:
        return self.fished

    def log_f_of(self, fleet: int) -> Float[Array, " age"]:
        """A catch fleet's log F, with a finite placeholder at the ages that it does not fish."""
        return self.at_all_ages(self.log_fished_f, 0.0)

    def log_catch_of(self, fleet: int) -> Float[Array, " age"]:
        """A catch fleet's log catch, with a placeholder at the ages that it does not fish."""
        return self.at_all_ages(self.log_catch, 0.0)

    def by_fleet(self, table: Float[Array, "*fleet age"]) -> Sequence[Float[Array, " age"]]:
        return [table]

    def f_before_spawning(self, shares: Float[Array, "*fleet age"]) -> Float[Array, " age"]:
        return shares * self.f

    def log_alive(self, timing: float) -> Float[Array, " age"]:
        """The numbers left when the share `timing` of the year has passed."""
        return self.log_n - timing * self.z

    def log_survivors(self, plus_group: bool) -> Float[Array, " older_age"]:
        """Next year's expected numbers at all ages but the first."""
        return dynamics.survivors(self.log_n, self.z, plus_group, LOGS)

    def log_ssb(self, year: Named, prefix: str = "") -> Float[Array, "1"]:
        f_before_spawning = self.f_before_spawning(year[f"{prefix}f_before_spawning"])
        weight = year[f"{prefix}log_spawning_weight"]
        if self.extra_m_before_spawning is not None:
            weight -= self.extra_m_before_spawning
        return dynamics.ssb(self.log_n, f_before_spawning, weight, LOGS)

    def log_biomass(self, timing: float, log_weight: Float[Array, " age"]) -> Float[Array, "1"]:
        """The log biomass when the share `timing` of the year has passed."""
        return log_sum_exp(self.log_alive(timing) + log_weight)

    def log_total_catch(self, year: Named, weights: str = "log_catch_weight") -> Float[Array, "1"]:
        return log_sum_exp(jnp.concatenate(self.log_caught_weights(year[weights])))

    def log_caught_weights(self, log_weights: Float[Array, "*fleet age"]) -> Sequence[Array]:
        """The weight of each fleet's catch, at the ages that it fishes."""
        return [
            pick(self.log_catch_of(fleet) + weights, self.fished_by(fleet))
            for fleet, weights in enumerate(self.by_fleet(log_weights))
        ]

    def report(
        self, year: Named, fbar: slice, weighted: bool = False
    ) -> dict[str, Float[Array, " _one_or_age"]]:
        """The quantities that every estimator gives. Fbar may be weighted by numbers."""
        log_n = self.log_n[fbar]
        weights = jnp.exp(log_n - log_sum_exp(log_n)) if weighted else 1 / len(log_n)
        return {
            "ssb": self.log_ssb(year),
            "fbar": jnp.log((weights * self.f[fbar]).sum(keepdims=True)),
            "recruitment": self.log_n[:1],
            "catch": self.log_total_catch(year),
            "total_biomass": self.log_biomass(0.0, year["log_stock_weight"]),
            "n_at_age": self.log_n,
            "f_at_age": self.at_all_ages(self.log_fished_f, -jnp.inf),
            "catch_at_age": self.at_all_ages(self.log_catch, -jnp.inf),
        }


def biology_covariates(
    stock: Stock, by_fleet: bool = False
) -> dict[str, Float[np.ndarray, "year ..."]]:
    """The tables that `Population` reads, or those for a population that is fished `by_fleet`."""
    refuse_gaps_in_biology(stock)
    m = stock.natural_mortality
    before_spawning = stock.by_fleet("f_before_spawning") if by_fleet else stock.f_before_spawning
    opening = log_open(stock, by_fleet)
    return {
        "log_open": opening,
        "last_log_open": lagged(opening, 1),
        "m": m,
        "last_m": lagged(m, 1),
        "f_before_spawning": before_spawning,
        "log_spawning_weight": dynamics.spawning_weight(
            log_weight(stock.maturity * stock.stock_weight), stock.m_before_spawning * m, LOGS
        ),
        "log_catch_weight": log_catch_weight(stock, by_fleet=by_fleet),
        "log_stock_weight": log_weight(stock.stock_weight),
    }


def log_open(stock: Stock, by_fleet: bool = False) -> Float[np.ndarray, "year fleet"]:
    """What a model adds to log F to close the fishery: for each catch fleet, or for them all."""
    is_closed = stock.closed_fleets if by_fleet else stock.closed_fleets.all(axis=1, keepdims=True)
    return np.where(is_closed, _LOG_CLOSED, 0.0)


def parent_covariates(biology: Tables, years_back: int) -> Tables:
    """The tables that `Population.log_ssb` reads for the parents of a year's recruits."""
    names = ("f_before_spawning", "log_spawning_weight", "spawning_m", "log_open")
    return {f"parent_{n}": lagged(biology[n], years_back) for n in names if n in biology}


def log_catch_weight(
    stock: Stock, left_out: Bool[np.ndarray, "year ..."] | bool = False, by_fleet: bool = False
) -> Float[np.ndarray, "year ..."]:
    """The log catch weights, under which the `left_out` cells add nothing to a year's total."""
    return log_summed_weight(
        stock.by_fleet("catch_weight") if by_fleet else stock.catch_weight, left_out
    )


def log_summed_weight(
    given: Float[np.ndarray, "year ..."], left_out: Bool[np.ndarray, "year ..."] | bool = False
) -> Float[np.ndarray, "year ..."]:
    weight = np.where(left_out, np.nan, given)
    # A year with no total, such as one that only a survey reaches, needs a finite stand-in.
    if (has_none := np.isnan(weight).reshape(len(weight), -1).all(axis=1)).any():
        weight[has_none] = np.nan_to_num(given).max(axis=0)
    return log_weight(weight)


def log_weight(weight: Float[np.ndarray, "*cell"]) -> Float[np.ndarray, "*cell"]:
    """A finite log, under which a weight of zero or NaN adds nothing to a sum."""
    return np.log(weight, out=np.full(weight.shape, _LOG_OF_NOTHING), where=weight > 0)


def log_observed(values: Float[np.ndarray, "*cell"]) -> Float[np.ndarray, "*cell"]:
    """The log, with zero as missing."""
    return np.log(values, out=np.full(values.shape, np.nan), where=values > 0)


def lagged(
    table: Shaped[np.ndarray, " year *rest"], years: int
) -> Shaped[np.ndarray, " year *rest"]:
    """Each year's row from `years` before, or the first year's where that is earlier."""
    return table.take(np.arange(-years, len(table) - years), axis=0, mode="clip")


@dataclass(frozen=True)
class FleetPopulation(Population):
    """Z = M + ΣF, over the fleets whose `f_keys` say which of the states `log_f` each age has.

    The year's catch weights and its F before spawning have a row for each fleet.
    """

    log_f: Float[Array, " state"]
    f_keys: tuple[Keys, ...]

    @staticmethod
    def of(log_n: Array, log_f: Array, f_keys: tuple[Keys, ...], m: Array) -> "FleetPopulation":
        fished = tuple(np.flatnonzero(np.max(f_keys, axis=0) != NO_KEY).tolist())
        total = sum(pick(jnp.exp(log_f), (keys[a] for a in fished)) for keys in f_keys)
        return FleetPopulation(log_n, jnp.log(total), fished, m, log_f, f_keys)

    def _with_f_times(self, log_factors: Float[Array, "fleet age"]) -> "FleetPopulation":
        # Ages that shared an F may no longer do so.
        log_f = jnp.concatenate(
            [self.log_f_of(at) + log_factor for at, log_factor in enumerate(log_factors)]
        )
        cells = np.arange(len(log_f)).reshape(log_factors.shape)
        keys = np.where(np.array(self.f_keys) == NO_KEY, NO_KEY, cells).tolist()
        return FleetPopulation.of(self.log_n, log_f, tuple(map(tuple, keys)), self.m)

    @cached_property
    def f_by_fleet(self) -> Sequence[Float[Array, " age"]]:
        f = jnp.exp(self.log_f)
        return [pick(f, keys) for keys in self.f_keys]

    @cached_property
    def f(self) -> Float[Array, " age"]:
        return sum(self.f_by_fleet[1:], self.f_by_fleet[0])

    @cached_property
    def log_catch_per_f(self) -> Float[Array, " age"]:
        z = pick(self.z, self.fished)
        return self.log_n + self.at_all_ages(dynamics.catch_numbers(0.0, 0.0, z, LOGS), 0.0)

    def fished_by(self, fleet: int) -> tuple[int, ...]:
        return tuple(age for age, key in enumerate(self.f_keys[fleet]) if key != NO_KEY)

    def log_f_of(self, fleet: int) -> Float[Array, " age"]:
        return pick(self.log_f, self.f_keys[fleet])

    def log_catch_of(self, fleet: int) -> Float[Array, " age"]:
        return self.log_catch_per_f + self.log_f_of(fleet)

    def _f_of_some(self, fleets: Sequence[int]) -> list[Float[Array, " age"]]:
        """Those fleets' F. At an age that none of them fishes, the first has a placeholder of 1."""
        f = [self.f_by_fleet[at] for at in fleets]
        f[0] += 1.0 * (np.max([self.f_keys[at] for at in fleets], axis=0) == NO_KEY)
        return f

    def log_summed_catch(self, fleets: Sequence[int]) -> Float[Array, " age"]:
        return self.log_catch_per_f + jnp.log(sum(self._f_of_some(fleets)))

    def shares(self, fleets: Sequence[int]) -> Sequence[Float[Array, " age"]]:
        """Return each of those fleets' share of their summed catch at age."""
        total = sum(f := self._f_of_some(fleets))
        return [of_fleet / total for of_fleet in f]

    def f_before_spawning(self, shares: Float[Array, "fleet age"]) -> Float[Array, " age"]:
        parts = [shares[at] * f for at, f in enumerate(self.f_by_fleet)]
        return sum(parts[1:], parts[0])

    def log_total_scale(self, log_scales: Sequence[Array], fleets: Sequence[int]) -> Array:
        """The log catch scale of those fleets' summed catch. It is exactly 0 if each fleet's is."""
        pairs = zip(self.shares(fleets), fleets, strict=True)
        return -jnp.log1p(sum(share * jnp.expm1(-log_scales[at]) for share, at in pairs))

    def fleet_report(self, year: Named, fbar: slice, log_scales: Sequence[Array]) -> Named:
        fleets, weights = range(len(self.f_keys)), self.log_caught_weights(year["log_catch_weight"])
        log_f = [pick(self.log_f, keys, -jnp.inf) for keys in self.f_keys]
        report = {
            "scale": self.log_total_scale(log_scales, fleets),
            "fleet_f_at_age": jnp.concatenate(log_f),
            "fleet_catch_at_age": jnp.concatenate(
                [of_fleet + self.log_catch_per_f for of_fleet in log_f]
            ),
            "fleet_scale": jnp.concatenate(log_scales),
        }
        for at in fleets:
            catch, own_fbar = fleet_series(at)
            report[catch] = log_sum_exp(weights[at])
            report[own_fbar] = jnp.log(self.f_by_fleet[at][fbar].mean(keepdims=True))
        return report

    def log_mean_catch_weight(self, log_weights: Float[Array, "fleet age"]) -> Float[Array, " age"]:
        shares = self.shares(range(len(self.f_keys)))
        return jnp.log(sum(share * jnp.exp(log_weights[at]) for at, share in enumerate(shares)))

    def by_fleet(self, table: Float[Array, "fleet age"]) -> Sequence[Float[Array, " age"]]:
        return [table[at] for at in range(len(self.f_keys))]
