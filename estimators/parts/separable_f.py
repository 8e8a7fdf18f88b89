"""Separable F, whose level and selectivity are each an AR(1) over years.

With V a year's mean of the n states f of log F, and U[j] = f[j] − V for all but the last:

    U[j,y] ~ N(ρU U[j,y−1] + α[j], σU²)        V[y] ~ N(ρV V[y−1] − α[n], σV²)

α is `sepFalpha`, ρ is tanh(`sepFlogitRho`) and σ is exp(`sepFlogSd`).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from estimators.engine.distributions.continuous import Distribution, Normal
from estimators.engine.model.declaration import Named
from estimators.engine.model.parameters import Block, Correlation, log_sds
from estimators.parts.indexing import pick

_PARTS = ("selectivity", "level")
_STARTING_RHO = 0.8


@dataclass(frozen=True)
class SeparableF:
    """The process model of separable F. `labels` name the random effects of log F."""

    labels: tuple[str, ...]

    is_random_walk = False

    @property
    def error_labels(self) -> tuple[str, ...]:
        return (*self.labels[:-1], "level")

    @property
    def parameters(self) -> tuple[Block, ...]:
        return (
            Block("sepFalpha", self.error_labels),
            Block("sepFlogitRho", _PARTS, Correlation()),
            log_sds("sepFlogSd", _PARTS),
        )

    @property
    def first_year_nll(self) -> float:
        """The log Jacobian, which SAM counts in the first year too, despite its flat prior."""
        return math.log(len(self.labels))

    def starting_values(
        self, log_f: Float[np.ndarray, "year state"], sd: float
    ) -> dict[str, ArrayLike]:
        alpha = np.zeros(len(self.labels))
        alpha[-1] = -(1 - _STARTING_RHO) * log_f.mean()
        rho = math.atanh(_STARTING_RHO)
        return {"sepFalpha": alpha, "sepFlogitRho": rho, "sepFlogSd": math.log(0.6 * sd)}

    def transition(self, last: Float[Array, " state"], theta: Named) -> Distribution:
        is_level: Sequence[int] = [0] * (len(last) - 1) + [1]
        rho, log_sd = (pick(theta[name], is_level) for name in ("sepFlogitRho", "sepFlogSd"))
        drift = theta["sepFalpha"] * (1.0 - 2 * np.array(is_level))
        return _OfParts(Normal(jnp.tanh(rho) * _parts(last) + drift, log_sd))


def _parts(log_f: Array) -> Array:
    level = log_f.mean(keepdims=True)
    return jnp.concatenate([log_f[:-1] - level, level])


def _states(parts: Array) -> Array:
    return parts[-1:] + jnp.concatenate([parts[:-1], -parts[:-1].sum(keepdims=True)])


@dataclass(frozen=True)
class _OfParts:
    """The distribution of log F that follows from that of U and V."""

    parts: Normal

    @property
    def mean(self) -> Array:
        return _states(self.parts.mean)

    def nll(self, value: Array, present: Array | None) -> Array:
        return self.parts.nll(_parts(value), None) + math.log(len(value)) / len(value)

    def residuals(self, value: Array, present: Array | None) -> Array:
        return self.parts.residuals(_parts(value), None)

    def draw(self, noise: Array, value: Array, present: Array | None) -> Array:
        return _states(self.parts.draw(noise, value, None))

    def cancelled(self) -> Array:
        return jnp.zeros(1)
