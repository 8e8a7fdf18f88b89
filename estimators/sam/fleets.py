"""What each kind of fleet predicts. The symbols are those of `estimators.sam.model`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array, Float

from estimators.engine.distributions.continuous import log_sum_exp
from estimators.engine.model.declaration import Named
from estimators.parts.indexing import pick
from estimators.parts.population import FleetPopulation, Population
from estimators.state_space.family import log_q_change
from simstudy.stock.configuration import NO_KEY, FleetConfiguration
from simstudy.stock.fleet import FleetKind

CATCH_WEIGHTS = {
    "catch": "log_catch_weight",
    "total catch": "log_catch_weight",
    "total landings": "log_landed_weight",
}
"""The covariate that weighs the catch, for each kind of index that sums it."""


@dataclass(frozen=True)
class LogScales:
    """Each catch fleet's log catch scale: the estimator's `own` part, plus the `configured` one."""

    own: Sequence[Float[Array, " age"]]
    configured: Float[Array, " age"] | None

    def of(self, fleet: int) -> Float[Array, " age"]:
        return self.own[fleet] if self.configured is None else self.own[fleet] + self.configured


@dataclass(frozen=True, kw_only=True)
class FleetModel(ABC):
    """A fleet's predictions. `columns` and `fbar` place its ages and Fbar's among the stock's."""

    number: int
    name: str
    ages: range | None
    columns: tuple[int, ...]
    timing: float
    sum_of: tuple[int, ...]
    fbar: tuple[int, ...]
    settings: FleetConfiguration

    @abstractmethod
    def log_prediction(
        self, population: Population, log_scales: LogScales, theta: Named, year: Named
    ) -> Float[Array, " fleet_age"]: ...


@dataclass(frozen=True, kw_only=True)
class CatchAtAge(FleetModel):
    """Ĉ[a] = F[a] / Z[a] (1 − exp(−Z[a])) N[a] / s[a]: Baranov's catch, as it is reported."""

    def log_prediction(
        self, population: Population, log_scales: LogScales, theta: Named, year: Named
    ) -> Float[Array, " fleet_age"]:
        return pick(population.log_catch_of(self.number) - log_scales.of(self.number), self.columns)


@dataclass(frozen=True, kw_only=True)
class SummedCatch(FleetModel):
    """ΣĈ[a] over some catch fleets. As in SAM, the configuration's catch scales do not apply."""

    def log_prediction(
        self, population: Population, log_scales: LogScales, theta: Named, year: Named
    ) -> Float[Array, " fleet_age"]:
        assert isinstance(population, FleetPopulation)
        log_scale = population.log_total_scale(log_scales.own, self.sum_of)
        return pick(population.log_summed_catch(self.sum_of) - log_scale, self.columns)


@dataclass(frozen=True, kw_only=True)
class _Index(FleetModel, ABC):
    """Î = q A^p, for the abundance A that it sees, a catchability q and a power p that may be 1."""

    @abstractmethod
    def log_abundance(self, population: Population, year: Named) -> Float[Array, " fleet_age"]: ...

    def log_prediction(
        self, population: Population, log_scales: LogScales, theta: Named, year: Named
    ) -> Float[Array, " fleet_age"]:
        log_abundance = self.log_abundance(population, year)
        if max(self.settings.power_keys) != NO_KEY:
            log_abundance *= jnp.exp(pick(theta["logQpow"], self.settings.power_keys))
        log_q = pick(theta["logFpar"], self.settings.catchability_keys)
        return log_q + log_abundance + log_q_change(year, self.number)


@dataclass(frozen=True, kw_only=True)
class IndexAtAge(_Index):
    """A[a] = N[a] exp(−Z[a] t), at the time t of the survey. Its oldest age may be a plus group."""

    def log_abundance(self, population: Population, year: Named) -> Float[Array, " fleet_age"]:
        log_alive, oldest = population.log_alive(self.timing), self.columns[-1]
        if self.settings.plus_group and oldest < len(log_alive) - 1:
            log_alive = jnp.concatenate([log_alive[:oldest], log_sum_exp(log_alive[oldest:])])
        return pick(log_alive, self.columns)


@dataclass(frozen=True, kw_only=True)
class BiomassIndex(_Index):
    """The abundance A is one total over the ages, of the kind that the configuration names."""

    def log_abundance(self, population: Population, year: Named) -> Float[Array, "1"]:
        match kind := self.settings.biomass:
            case "ssb":
                return population.log_ssb(year)
            case "total":
                return population.log_biomass(self.timing, year["log_stock_weight"])
            case "numbers":
                return log_sum_exp(population.log_alive(self.timing))
            case "fishable":
                return _log_fishable_biomass(population, year)
            case "fbar":
                return jnp.log(pick(population.f, self.fbar).mean(keepdims=True))
        return population.log_total_catch(year, CATCH_WEIGHTS[str(kind)])


def _log_fishable_biomass(population: Population, year: Named) -> Float[Array, "1"]:
    """Σ (F[a] / ΣF) N[a] exp(−Z[a]/2) · catch weight[a], over the ages and the catch fleets."""
    log_mid_year = population.log_alive(0.5)
    parts = [
        pick(log_mid_year + population.log_f_of(fleet) + weights, population.fished_by(fleet))
        for fleet, weights in enumerate(population.by_fleet(year["log_catch_weight"]))
    ]
    return log_sum_exp(jnp.concatenate(parts)) - log_sum_exp(population.log_fished_f)


FLEET_MODELS: dict[FleetKind, Callable[..., FleetModel]] = {
    FleetKind.CATCH_AT_AGE: CatchAtAge,
    FleetKind.SUMMED_CATCH: SummedCatch,
    FleetKind.INDEX_AT_AGE: IndexAtAge,
    FleetKind.BIOMASS_INDEX: BiomassIndex,
}
