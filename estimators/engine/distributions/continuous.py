"""What a distribution must give, the continuous ones, and smooth functions for their arguments.

`present` is 1 for a cell that counts and 0 for one that does not; None means that all count.
`noise` stacks a standard normal, a uniform and a t(3) variate for each cell.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from estimators.engine.distributions.correlation import Correlated, cholesky
from estimators.engine.distributions.special_functions import LOG_ROOT_TWO_PI, log_normal_mass

_LOG_T3_PEAK = math.log(2 / (math.pi * math.sqrt(3)))


class Distribution(Protocol):
    @property
    def mean(self) -> Array: ...

    def nll(self, value: Array, present: Array | None) -> Array:
        """The negative log density, split over the cells."""

    def residuals(self, value: Array, present: Array | None) -> Array:
        """Standardized errors, which are independent with unit scale, and zero where absent."""

    def draw(self, noise: Array, value: Array, present: Array | None) -> Array:
        """Draw a new value, shaped like `value`."""

    def cancelled(self) -> Array:
        """The part of `nll` that moves the states' mode, but is no part of the marginal nll."""


@runtime_checkable
class WithSpread(Protocol):
    """A distribution whose spread may depend on the states, and so holds information on them."""

    @property
    def log_sd(self) -> Array: ...


@dataclass(frozen=True)
class Normal:
    """Normal errors, correlated or not. With probability `heavy_tail`, a whitened error is t(3).

    `gaps` marks missing cells to treat as SAM does: as random effects under the Laplace
    approximation. That differs from leaving them out only where the standard deviation depends on
    the states, or the tails are heavy.
    """

    mean: Array
    log_sd: Array
    correlation: Correlated | None = None
    heavy_tail: tuple[float, ...] | float = 0.0
    gaps: Array | None = None

    def nll(self, value: Array, present: Array | None) -> Array:
        errors, log_scale = self._whiten(value, present)
        cells = log_scale + 0.5 * errors**2 + LOG_ROOT_TWO_PI
        if np.any(self.heavy_tail):
            with np.errstate(divide="ignore"):
                log_heavy, log_light = np.log(self.heavy_tail), np.log1p(-np.array(self.heavy_tail))
            log_t = -2 * jnp.log1p(errors**2 / 3) - log_scale + _LOG_T3_PEAK + log_heavy
            cells = -log_add_exp(log_light - cells, log_t)
        if present is not None:
            cells *= present
        if self.gaps is not None:
            cells += self.cancelled() + self.gaps * _laplace_error(np.array(self.heavy_tail))
        return cells

    def cancelled(self) -> Array:
        return jnp.zeros(1) if self.gaps is None else self.gaps * self.log_sd

    def residuals(self, value: Array, present: Array | None) -> Array:
        errors, _ = self._whiten(value, present)
        return errors if present is None else errors * present

    def draw(self, noise: Array, value: Array, present: Array | None) -> Array:
        normal, uniform, student = noise
        errors = jnp.where(uniform < jnp.asarray(self.heavy_tail), student, normal)
        if self.correlation is not None:
            errors = cholesky(self.correlation.matrix, present)[0] @ errors
        return self.mean + jnp.exp(self.log_sd) * errors

    def _whiten(self, value: Array, present: Array | None) -> tuple[Array, Array]:
        errors = (value - self.mean) * jnp.exp(-self.log_sd)
        if self.correlation is None:
            return errors, self.log_sd
        errors, log_sd_left = self.correlation.whiten(errors, present)
        return errors, self.log_sd + log_sd_left


def _laplace_error(heavy_tail: np.ndarray) -> np.ndarray:
    """Minus the log of what the Laplace approximation makes of the mixture's unit mass."""
    light, heavy = 1 - heavy_tail, heavy_tail * math.exp(_LOG_T3_PEAK + LOG_ROOT_TWO_PI)
    return 0.5 * np.log(light + heavy * 4 / 3) - 1.5 * np.log(light + heavy)


@dataclass(frozen=True)
class Independent:
    """Independent cells of any distribution. `mean` and `log_sd` only standardize residuals."""

    mean: Array
    log_sd: Array
    log_density: Callable[[Array], Array]
    quantile: Callable[[Array], Array]

    def nll(self, value: Array, present: Array | None) -> Array:
        if present is None:
            return -self.log_density(value)
        # An absent cell's stand-in may lie where the density has no finite log.
        return -present * self.log_density(
            jnp.where(present > 0, value, lax.stop_gradient(self.mean))
        )

    def residuals(self, value: Array, present: Array | None) -> Array:
        return Normal(self.mean, self.log_sd).residuals(value, present)

    def draw(self, noise: Array, value: Array, present: Array | None) -> Array:
        return self.quantile(noise[1])

    def cancelled(self) -> Array:
        return jnp.zeros(1)


@dataclass(frozen=True)
class Censored:
    """A normal variable known only to lie in an interval. A value stacks lower and upper."""

    mean: Array
    sd: float

    def nll(self, value: Array, present: Array | None) -> Array:
        cells = -log_normal_mass(*self._standardized(value, self.mean))
        return cells if present is None else cells * present

    def residuals(self, value: Array, present: Array | None) -> Array:
        """Return the residuals of the normal with the same slope and curvature at the mean."""
        fixed = lax.stop_gradient(self.mean)
        interval = self._standardized(value, fixed)
        root = jnp.sqrt(jnp.maximum(-log_normal_mass(*interval, 2), 1e-12))
        errors = root * (fixed - self.mean) / self.sd - log_normal_mass(*interval, 1) / root
        return errors if present is None else errors * present

    def _standardized(self, value: Array, mean: Array) -> tuple[Array, Array]:
        return (value[0] - mean) / self.sd, (value[1] - value[0]) / self.sd

    def draw(self, noise: Array, value: Array, present: Array | None) -> Array:
        """Draw an interval as wide as `value`, with a new total at a uniform place in it.

        That makes the likelihood of the new interval exactly the censored one.
        """
        normal, uniform, _ = noise
        width = value[1] - value[0]
        is_open = width > OPEN_WIDTH / 2
        lower = self.mean + self.sd * normal - uniform * jnp.where(is_open, math.log(2), width)
        return jnp.stack([lower, lower + width])

    def cancelled(self) -> Array:
        return jnp.zeros(1)


OPEN_WIDTH = 100.0
"""The width of an interval with no upper bound. Infinity would poison the derivatives."""


def log_add_exp(first: Array, second: Array) -> Array:
    """Like `jnp.logaddexp`, whose higher derivatives cost several times as much."""
    shift = lax.stop_gradient(jnp.maximum(first, second))
    return shift + jnp.log(jnp.exp(first - shift) + jnp.exp(second - shift))


def log_expit(x: Array) -> Array:
    """The log of the logistic function, with all its digits where that is near 1."""
    is_negative = x < 0
    return jnp.where(is_negative, x, 0) - jnp.log1p(jnp.exp(jnp.where(is_negative, x, -x)))


# Below this, log(1 + exp(x)) rounds to exp(x), which may in turn round to zero.
_FAR_TAIL = -37.0


def _softplus(x: Array) -> tuple[Array, Array]:
    """log(1 + exp(x)) and its slope. They share one exponential, which cannot overflow."""
    small = jnp.exp(jnp.minimum(x, -x))
    return jnp.maximum(x, 0) + jnp.log1p(small), jnp.where(x < 0, small, 1) / (1 + small)


@jax.custom_jvp
def log_softplus(x: Array) -> Array:
    """log log(1 + exp(x)), also where 1 + exp(x) rounds to 1."""
    return jnp.where(x < _FAR_TAIL, x, jnp.log(_softplus(x)[0]))


@jax.custom_jvp
def _log_softplus_slope(x: Array) -> Array:
    value, slope = _softplus(x)
    return jnp.where(x < _FAR_TAIL, 1, slope / value)


def _log_softplus_curvature(x: Array) -> Array:
    slope = _log_softplus_slope(x)
    return slope * (lax.logistic(-x) - slope)


# In closed form, the higher derivatives take a fraction of the operations.
log_softplus.defjvps(lambda change, _, x: _log_softplus_slope(x) * change)
_log_softplus_slope.defjvps(lambda change, _, x: _log_softplus_curvature(x) * change)


def log_sum_exp(values: Array) -> Array:
    """The log of the sum of exponentials, as a vector of one."""
    shift = lax.stop_gradient(values.max(keepdims=True))
    return shift + jnp.log(jnp.exp(values - shift).sum(keepdims=True))
