"""One year of a stock that several fleets fish, each with its own F, weights and timing."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from estimators.engine.distributions.continuous import log_sum_exp
from estimators.engine.model.declaration import Named
from estimators.parts.indexing import pick
from estimators.parts.population import LOGS, Population
from simstudy.management import dynamics
from simstudy.protocols.estimate import fleet_series
from simstudy.stock.configuration import NO_KEY, Keys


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
        log_f = jnp.concatenate([self.log_f_of(at) + own for at, own in enumerate(log_factors)])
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
        return [each / total for each in f]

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
            "fleet_catch_at_age": jnp.concatenate([each + self.log_catch_per_f for each in log_f]),
            "fleet_scale": jnp.concatenate(log_scales),
        }
        for at in fleets:
            catch, own_fbar = fleet_series(at)
            report[catch] = log_sum_exp(weights[at])
            report[own_fbar] = jnp.log(self.f_by_fleet[at][fbar].mean(keepdims=True))
        return report

    def log_mean_catch_weight(self, log_weights: Float[Array, "fleet age"]) -> Float[Array, " age"]:
        shares = self.shares(range(len(self.f_keys)))
        return jnp.log(sum(each * jnp.exp(log_weights[at]) for at, each in enumerate(shares)))

    def by_fleet(self, table: Float[Array, "fleet age"]) -> Sequence[Float[Array, " age"]]:
        return [table[at] for at in range(len(self.f_keys))]
