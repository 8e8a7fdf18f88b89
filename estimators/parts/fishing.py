"""Models of fishing mortality: its process over years, and its shape over ages."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from estimators.engine.distributions.continuous import Distribution, Normal
from estimators.engine.distributions.correlation import Blocks
from estimators.engine.model.declaration import Named
from estimators.engine.model.parameters import Block, Correlation, log_sds
from estimators.parts import correlation
from estimators.parts.indexing import key_labels, pick, renumbered
from simstudy.stock.configuration import NO_KEY, Fishing, Keys
from simstudy.stock.constraints import f_sd_keys, f_state_positions, keys_in_use

_PARTS = ("selectivity", "level")
_STARTING_RHO = 0.8


@dataclass(frozen=True)
class SeparableF:
    """F whose level and selectivity are each an AR(1) over years.

    With V a year's mean of the n states f of log F, and U[j] = f[j] − V for all but the last:

        U[j,y] ~ N(ρU U[j,y−1] + α[j], σU²)        V[y] ~ N(ρV V[y−1] − α[n], σV²)

    α is `sepFalpha`, ρ is tanh(`sepFlogitRho`) and σ is exp(`sepFlogSd`). `labels` name the states.
    """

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


@dataclass(frozen=True)
class FWalks:
    """Random walks of log F: correlated over a fleet's ages, and independent between `fleets`.

    `names` label the fleets' parameters.
    """

    ages: range
    fleets: tuple[Fishing, ...]
    names: tuple[str, ...]
    heavy_tail: float

    is_random_walk = True
    first_year_nll = 0.0

    @cached_property
    def _sd_keys(self) -> tuple[Keys, ...]:
        return renumbered(list(map(f_sd_keys, self.fleets)))

    @property
    def error_labels(self) -> tuple[str, ...]:
        return tuple(f"age {self.ages[a]}" for f in self.fleets for a in f_state_positions(f.keys))

    @property
    def parameters(self) -> tuple[Block, ...]:
        owners, rhos = [], []
        for name, fleet, sd_keys in zip(self.names, self.fleets, self._sd_keys, strict=True):
            of_state = dict(zip(keys_in_use([fleet.keys]), sd_keys, strict=True))
            owners.append((name, self.ages, tuple(of_state.get(k, NO_KEY) for k in fleet.keys)))
            least = -1 / max(fleet.state_count - 1, 1) if fleet.correlation != "ar1" else -1
            link = Correlation((float(np.arctanh(least + 2e-6)), 7.0))
            rhos.append(Block("itrans_rho", (name,) * fleet.has_rho, link, dispersion=True))
        return (log_sds("logSdLogFsta", key_labels(owners)), *rhos)

    def starting_values(
        self, log_f: Float[np.ndarray, "year state"], sd: float
    ) -> dict[str, ArrayLike]:
        return {"logSdLogFsta": math.log(0.6 * sd), "itrans_rho": 0.5}

    def transition(self, last: Float[Array, " state"], theta: Named) -> Normal:
        log_sd = pick(theta["logSdLogFsta"], (key for keys in self._sd_keys for key in keys))
        firsts = np.cumsum([0, *(fleet.has_rho for fleet in self.fleets)])
        blocks = [
            (
                correlation.of_kind(f.correlation, theta["itrans_rho"][at:], f.state_count),
                f.state_count,
            )
            for f, at in zip(self.fleets, firsts.tolist(), strict=False)
        ]
        return Normal(last, log_sd, Blocks.of(blocks), self.heavy_tail)


def separable(
    log_selectivity: Float[Array, " partly_selected"], log_level: Float[Array, "1"], ages: int
) -> Float[Array, " {ages}"]:
    """log F = log selectivity + the year's log level. Ages past those given are fully selected."""
    return jnp.concatenate([log_selectivity, jnp.zeros(ages - len(log_selectivity))]) + log_level


def rising(
    log_first: Float[Array, "1"], log_steps: Float[Array, " step"]
) -> Float[Array, " step+1"]:
    """log F at an age, and at each older one, where F is that of the age below plus a step."""
    steps = jnp.exp(jnp.concatenate([log_first, log_steps]))
    return jnp.log((np.tri(len(steps)) * steps).sum(axis=1))
