"""Observations that sum the catch, over fleets or over ages. Their errors are the catch's own."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from estimators.engine.distributions.continuous import Distribution, Normal, log_sum_exp
from estimators.engine.distributions.covarying import Covarying
from estimators.engine.model.declaration import Named
from estimators.parts.fleet_population import FleetPopulation
from estimators.parts.indexing import pick
from estimators.parts.population import Population
from estimators.sam.fleets import CATCH_WEIGHTS, FleetModel
from estimators.sam.likelihoods import FleetTerm
from simstudy.stock.configuration import NO_KEY


@dataclass(frozen=True, kw_only=True)
class _CatchSum(FleetTerm):
    """A sum of catches. `members` are its catch fleets, each with the term that it belongs to."""

    members: tuple[tuple[FleetModel, FleetTerm], ...]

    def _log_sd_of(self, fleet: FleetModel, columns: Sequence[int], theta: Named) -> Array:
        """The fleet's log standard deviations at those ages, with no variance outside its own."""
        keys = dict(zip(fleet.columns, fleet.settings.sd_keys, strict=True))
        return pick(theta["logSdLogObs"], (keys.get(at, NO_KEY) for at in columns), -300.0)


@dataclass(frozen=True, kw_only=True)
class SumOverFleets(_CatchSum):
    """Catch at age that is summed over fleets.

    The covariance of its log errors at the ages a and b is Σ p[a] p[b] S[a,b], for each fleet's
    share p of the catch and the covariance S of its own errors.
    """

    def distribution(
        self, log_prediction: Array, population: Population, theta: Named, year: Named
    ) -> Distribution:
        assert isinstance(population, FleetPopulation)
        columns, gaps = self.fleets[0].columns, year[f"gaps in {self.name}"]
        shares = population.shares([fleet.number for fleet, _ in self.members])
        sds = [
            pick(share, columns) * jnp.exp(self._log_sd_of(fleet, columns, theta))
            for share, (fleet, _) in zip(shares, self.members, strict=True)
        ]
        # An age that none of the fleets reports has no observation, but needs a finite density.
        variance = sum((each**2 for each in sds), jnp.asarray(1.0 * self._is_unreported))
        if all(fleet.settings.correlation == "independent" for fleet, _ in self.members):
            return Normal(log_prediction, 0.5 * jnp.log(variance), gaps=gaps)
        covariance = variance * np.eye(len(columns))
        for sd, (fleet, term) in zip(sds, self.members, strict=True):
            if fleet.settings.correlation != "independent" and (own := term.correlation(theta)):
                keys = [fleet.columns.index(a) if a in fleet.columns else NO_KEY for a in columns]
                matrix = own.matrix * (1 - np.eye(len(fleet.columns)))
                rows = [pick(matrix[max(key, 0)], keys) * (key != NO_KEY) for key in keys]
                covariance += sd[:, None] * sd * jnp.stack(rows)
        return Covarying(log_prediction, covariance, year[f"present {self.name}"], gaps)

    @cached_property
    def _is_unreported(self) -> np.ndarray:
        keyed = [
            at
            for fleet, _ in self.members
            for at, key in zip(fleet.columns, fleet.settings.sd_keys, strict=True)
            if key != NO_KEY
        ]
        return ~np.isin(self.fleets[0].columns, keyed)


@dataclass(frozen=True, kw_only=True)
class SumOverAges(_CatchSum):
    """The total weight of the catch, over ages and catch fleets.

    The variance of its log is Σ (σ w C)² / (Σ w C)², for the catch numbers C, their weights w and
    the standard deviations σ of their logs.
    """

    def distribution(
        self, log_prediction: Array, population: Population, theta: Named, year: Named
    ) -> Distribution:
        assert self.fleets[0].settings.biomass
        weights = population.log_caught_weights(
            year[CATCH_WEIGHTS[self.fleets[0].settings.biomass]]
        )
        log_sds = [
            log_weight + self._log_sd_of(fleet, population.fished_by(fleet.number), theta)
            for log_weight, (fleet, _) in zip(weights, self.members, strict=True)
        ]
        log_sd = 0.5 * log_sum_exp(2 * jnp.concatenate(log_sds))
        log_sd -= log_sum_exp(jnp.concatenate(weights))
        return Normal(log_prediction, log_sd, gaps=year[f"gaps in {self.name}"])
