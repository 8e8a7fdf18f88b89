"""SAM with one unknown multiplier exp(δ) over a window of years.

It multiplies natural mortality, the catchability of some surveys, or the reported catch. Covariates
say which, and in which years, so that all windows of all three share one compiled model.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
from jaxtyping import Array, Float

from estimators.engine.distributions.continuous import Distribution
from estimators.engine.model.declaration import Named
from estimators.engine.model.parameters import Block, Logarithm
from estimators.parts.population import Population
from estimators.sam.fleets import LogScales
from estimators.sam.likelihoods import FleetTerm
from estimators.sam.model import SamModel

PARAMETER = "logMultiplier"


def linear_in_m(covariates: Iterable[str]) -> list[str]:
    """Name the covariates that are linear in M. `changed NAME` is the window's part of each."""
    return [
        name
        for name in covariates
        if not name.startswith("changed ")
        and (name in ("m", "last_m") or name.endswith(("log_spawning_weight", "spawning_m")))
    ]


@dataclass(frozen=True)
class ChangeModel(SamModel):
    @cached_property
    def parameters(self) -> tuple[Block, ...]:
        # The likelihood stays finite as M goes to zero, so the search needs an end there.
        link = Logarithm(knee=0.1, floor=0.01, ceiling=100)
        return (*self.structure.parameters, Block(PARAMETER, ("",), link, relative=True))

    def transition(
        self, past: Sequence[Named], now: Named, theta: Named, year: Named
    ) -> dict[str, Distribution]:
        return super().transition(past, now, theta, _with_changed_m(theta, year))

    def observation(self, now: Named, theta: Named, year: Named) -> dict[str, Distribution]:
        return super().observation(now, theta, _with_changed_m(theta, year))

    def report(self, now: Named, theta: Named, year: Named) -> Named:
        multipliers = {f"{n}_multiplier": theta[PARAMETER] * year[f"changes {n}"] for n in "mq"}
        return {**super().report(now, theta, _with_changed_m(theta, year)), **multipliers}

    def _log_prediction(
        self,
        term: FleetTerm,
        population: Population,
        log_scales: LogScales,
        theta: Named,
        year: Named,
    ) -> Float[Array, " cell"]:
        usual = super()._log_prediction(term, population, log_scales, theta, year)
        return usual + theta[PARAMETER] * year[f"changes q in {term.name}"]

    def _own_log_scale(self, now: Named, theta: Named, year: Named) -> Float[Array, " #age"]:
        return theta[PARAMETER] * year["changes catch"]


def _with_changed_m(theta: Named, year: Named) -> Named:
    rise = jnp.expm1(theta[PARAMETER])
    return {**year, **{n: year[n] + rise * year[f"changed {n}"] for n in linear_in_m(year)}}
