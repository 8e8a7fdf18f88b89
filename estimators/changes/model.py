"""A change in the catch, in M or in catchability, wrapped about any family's model.

A wrapper adds the change's parameters and random effects after the model's own. It works out the
year's effects, and hands them to the model among the year's covariates. So the model has no part
in how a change is estimated, and the same wrappers serve every family.

The catch scale s is the true catch over the reported (Perretti et al. 2020).
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp

from estimators.engine.distributions.continuous import Distribution, Normal
from estimators.engine.inference.simulation import WithFurtherStates
from estimators.engine.model.declaration import Named
from estimators.engine.model.parameters import Block, Correlation, Logarithm, log_sds
from estimators.parts import correlation
from estimators.parts.indexing import pick
from estimators.state_space.family import LOG_CATCH_SCALE, LOG_Q_CHANGE, log_catch_scales
from simstudy.stock.configuration import Keys

CHANGED = "changed "
"""Before the name of a covariate that is linear in M, it names the window's part of that."""
_MULTIPLIER = "logMultiplier"


@dataclass(frozen=True)
class ChangedModel(WithFurtherStates, ABC):
    @abstractmethod
    def effects(self, now: Named, theta: Named, year: Named) -> Named:
        """The covariates that the change adds or replaces."""

    def _changed(self, now: Named, theta: Named, year: Named) -> Named:
        return {**year, **self.effects(now, theta, year)}

    def transition(
        self, past: Sequence[Named], now: Named, theta: Named, year: Named
    ) -> Mapping[str, Distribution]:
        return super().transition(past, now, theta, self._changed(now, theta, year))

    def observation(self, now: Named, theta: Named, year: Named) -> Mapping[str, Distribution]:
        return super().observation(now, theta, self._changed(now, theta, year))

    def serial_observation(
        self, past: Sequence[Named], now: Named, theta: Named, year: Named
    ) -> Mapping[str, Distribution]:
        return super().serial_observation(past, now, theta, self._changed(now, theta, year))

    def report(self, now: Named, theta: Named, year: Named) -> Named:
        """A model with several catch fleets reports the scale of their total itself."""
        report = super().report(now, theta, year := self._changed(now, theta, year))
        if "scale" in report:
            return report
        return {**report, "scale": log_catch_scales(year, 1, len(report["n_at_age"]))[0]}


@dataclass(frozen=True)
class FixedScaleModel(ChangedModel):
    """One catch scale for each group of ages, in the cells that are `in_window`."""

    keys: Keys
    block: Block

    @cached_property
    def parameters(self) -> tuple[Block, ...]:
        return (*self.model.parameters, self.block)

    def effects(self, now: Named, theta: Named, year: Named) -> Named:
        return {LOG_CATCH_SCALE: year["in_window"] * pick(theta[self.block.name], self.keys)}


@dataclass(frozen=True)
class FreeScaleModel(ChangedModel):
    """log s is the random effect `log_scale`, with a flat prior."""

    def effects(self, now: Named, theta: Named, year: Named) -> Named:
        return {LOG_CATCH_SCALE: now["log_scale"]}


@dataclass(frozen=True)
class WalkingScaleModel(FreeScaleModel):
    """log s is a random walk at each age, with one variance. Its steps may be AR(1) over ages."""

    correlated: bool

    @cached_property
    def parameters(self) -> tuple[Block, ...]:
        rho = Block("itrans_rho_scale", ("",) * self.correlated, Correlation((-4, 4)), True)
        return (*self.model.parameters, log_sds("logSdLogScale", [""]), rho)

    def transition(
        self, past: Sequence[Named], now: Named, theta: Named, year: Named
    ) -> Mapping[str, Distribution]:
        last, rho = past[0]["log_scale"], jnp.tanh(theta["itrans_rho_scale"])
        over_ages = correlation.ar1(rho, len(last)) if self.correlated else None
        step = Normal(last, theta["logSdLogScale"], over_ages)
        return {**super().transition(past, now, theta, year), "log_scale": step}


@dataclass(frozen=True)
class MultiplierModel(ChangedModel):
    """One multiplier of natural mortality, of some surveys' catchability, or of the catch.

    Covariates say which, and in which years, so all windows of all three share one compiled model.
    """

    @cached_property
    def parameters(self) -> tuple[Block, ...]:
        # The likelihood stays finite as M goes to zero, so the search needs an end there.
        link = Logarithm(knee=0.1, floor=0.01, ceiling=100)
        return (*self.model.parameters, Block(_MULTIPLIER, ("",), link, relative=True))

    def effects(self, now: Named, theta: Named, year: Named) -> Named:
        effect, rise = theta[_MULTIPLIER], jnp.expm1(theta[_MULTIPLIER])
        of_m = (name.removeprefix(CHANGED) for name in year if name.startswith(CHANGED))
        return {
            LOG_CATCH_SCALE: effect * year["changes catch"],
            LOG_Q_CHANGE: effect * year["changes q by fleet"],
            **{name: year[name] + rise * year[CHANGED + name] for name in of_m},
        }

    def report(self, now: Named, theta: Named, year: Named) -> Named:
        multipliers = {f"{n}_multiplier": theta[_MULTIPLIER] * year[f"changes {n}"] for n in "mq"}
        return {**super().report(now, theta, year), **multipliers}
