"""Models of the catch scale s, the true catch over the reported (Perretti et al. 2020)."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from estimators.engine.distributions.continuous import Distribution, Normal
from estimators.engine.model.declaration import Named
from estimators.engine.model.parameters import Block, Correlation, log_sds
from estimators.parts import correlation
from estimators.parts.censored_catch import total_catch_terms
from estimators.parts.indexing import pick
from estimators.parts.population import Population
from simstudy.stock.configuration import Keys


@dataclass(frozen=True)
class CatchScale:
    """No catch scale: the catch is reported in full. The subclasses each estimate one."""

    @property
    def state_sizes(self) -> dict[str, int]:
        return {}

    @property
    def parameters(self) -> tuple[Block, ...]:
        return ()

    def starting_values(self, sd: float) -> dict[str, float]:
        """`sd` is the starting value of the model's other standard deviations."""
        return {}

    def log_scale(self, now: Named, theta: Named, year: Named) -> Float[Array, " #age"]:
        """Return log s, as one value for all ages or as one for each age."""
        return jnp.zeros(1)

    def transition(self, last: Named, theta: Named) -> dict[str, Distribution]:
        return {}

    def observation(self, population: Population, year: Named) -> dict[str, Distribution]:
        return {}


@dataclass(frozen=True)
class FixedScale(CatchScale):
    """One catch scale for each group of ages, in the years of the window."""

    keys: Keys
    labels: tuple[str, ...]
    name: str

    @property
    def parameters(self) -> tuple[Block, ...]:
        return (Block(self.name, self.labels),)

    def log_scale(self, now: Named, theta: Named, year: Named) -> Float[Array, " #age"]:
        return year["in_window"] * pick(theta[self.name], self.keys)


@dataclass(frozen=True)
class RandomWalkScale(CatchScale):
    """log s is a random walk at each age, with one variance. Its steps may be AR(1) over ages."""

    ages: int
    correlated: bool

    @property
    def state_sizes(self) -> dict[str, int]:
        return {"log_scale": self.ages}

    @property
    def parameters(self) -> tuple[Block, ...]:
        rho = Block("itrans_rho_scale", ("",) * self.correlated, Correlation((-4, 4)), True)
        return log_sds("logSdLogScale", [""]), rho

    def starting_values(self, sd: float) -> dict[str, float]:
        return {"logSdLogScale": float(np.log(0.4 * sd))}

    def log_scale(self, now: Named, theta: Named, year: Named) -> Float[Array, " #age"]:
        return now["log_scale"]

    def transition(self, last: Named, theta: Named) -> dict[str, Distribution]:
        rho = jnp.tanh(theta["itrans_rho_scale"])
        over_ages = correlation.ar1(rho, self.ages) if self.correlated else None
        return {"log_scale": Normal(last["log_scale"], theta["logSdLogScale"], over_ages)}


@dataclass(frozen=True)
class BoundedScale(CatchScale):
    """A free catch scale each year, so that reported catch gives only the age composition.

    The total is then known only to lie within its bounds.
    """

    sd: float

    @property
    def state_sizes(self) -> dict[str, int]:
        return {"log_scale": 1}

    def log_scale(self, now: Named, theta: Named, year: Named) -> Float[Array, " #age"]:
        return now["log_scale"]

    def observation(self, population: Population, year: Named) -> dict[str, Distribution]:
        return total_catch_terms(population.log_total_catch(year, "log_bounded_weight"), self.sd)
