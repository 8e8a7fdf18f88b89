"""Distributions of proportions and of counts."""

from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import betainc, ndtri

from estimators.engine.distributions.continuous import Normal, log_expit
from estimators.engine.distributions.special_functions import log_gamma, log_rising_ratio

_WIDEST_LOGIT, _BISECTIONS, _GREATEST_COUNT = 16.0, 32, 1e7
# From this μp on, the Cornish-Fisher quantile is right to a count, or to 0.1% of the sd.
_NEARLY_NORMAL = 1e4


class _Standardized:
    """Independent cells, whose residuals are their errors over their standard deviations.

    The standard deviations are treated as constant in the mean, so that a residual's squared slope
    is its information.
    """

    mean: Array
    log_sd: Array

    def log_density(self, value: Array) -> Array:
        raise NotImplementedError

    def nll(self, value: Array, present: Array | None) -> Array:
        return -self.log_density(value) * (1.0 if present is None else present)

    def residuals(self, value: Array, present: Array | None) -> Array:
        return Normal(self.mean, self.log_sd).residuals(value, present)

    def cancelled(self) -> Array:
        return jnp.zeros(1)


@dataclass
class Beta(_Standardized):
    """Beta(kμ, k(1 − μ)). A value is the logit of the proportion, and the density is its own."""

    logit_mu: Array
    log_k: Array

    def __post_init__(self) -> None:
        self.a, self.b = self._shapes(self.logit_mu)
        self.mean = log_gamma(self.a, 1) - log_gamma(self.b, 1)
        a, b = self._shapes(lax.stop_gradient(self.logit_mu))
        self.log_sd = 0.5 * jnp.log(log_gamma(a, 2) + log_gamma(b, 2))

    def _shapes(self, logit_mu: Array) -> list[Array]:
        return [jnp.exp(self.log_k + log_expit(sign * logit_mu)) for sign in (1, -1)]

    def log_density(self, value: Array) -> Array:
        log_beta = log_gamma(self.a) + log_gamma(self.b) - log_gamma(jnp.exp(self.log_k))
        return (self.a - 1) * log_expit(value) + (self.b - 1) * log_expit(-value) - log_beta

    def draw(self, noise: Array, value: Array, present: Array | None) -> Array:
        def closer(step: Array, logit: Array) -> Array:
            is_low = betainc(self.a, self.b, jnp.exp(log_expit(logit))) < noise[1]
            return logit + jnp.where(is_low, 0.5, -0.5) * _WIDEST_LOGIT * 0.5**step

        return lax.fori_loop(0, _BISECTIONS, closer, jnp.zeros_like(value))


@dataclass
class NegativeBinomial(_Standardized):
    """Counts with the mean μ and the variance μ / p."""

    log_mu: Array
    logit_p: Array

    def __post_init__(self) -> None:
        self.log_p, self.log_q = log_expit(self.logit_p), log_expit(-self.logit_p)
        self.mean = jnp.exp(self.log_mu)
        self.log_sd = 0.5 * (lax.stop_gradient(self.log_mu) - self.log_p)

    @cached_property
    def size(self) -> Array:
        return jnp.exp(self.log_mu + self.logit_p)

    def log_density(self, value: Array) -> Array:
        # Counts that vary no more than Poisson's send the size to infinity.
        ways = log_rising_ratio(self.size, value) - log_gamma(value + 1)
        return ways + self.size * self.log_p + value * (self.log_mu + self.log_p)

    def draw(self, noise: Array, value: Array, present: Array | None) -> Array:
        """The quantile of the uniform variate, so that a greater mean never gives a lower count."""
        # The sum of the probabilities can fall short of 1 by its rounding.
        wanted = jnp.minimum(noise[1], 1 - 1e-9) * (1.0 if present is None else present)
        size, log_of_zero = self.size, self.size * self.log_p
        # A stock that has collapsed gives millions of recaptures, too many to count up to.
        is_large, z = self.mean * jnp.exp(self.log_p) > _NEARLY_NORMAL, ndtri(wanted.clip(1e-12))
        for_skewness = (2 * jnp.exp(-self.log_p) - 1) * (z**2 - 1) / 6
        large = jnp.round(self.mean + jnp.exp(self.log_sd) * z + for_skewness)

        def is_short(state: tuple[Array, ...]) -> Array:
            return (state[2] < wanted) & (state[0] < _GREATEST_COUNT) & ~is_large

        def one_more(state: tuple[Array, ...]) -> tuple[Array, Array, Array]:
            count, log_mass, below = state
            log_mass += jnp.log((count + size) / (count + 1)) + self.log_q
            return count + is_short(state), log_mass, below + jnp.exp(log_mass)

        start = jnp.zeros_like(value), log_of_zero, jnp.exp(log_of_zero)
        counted = lax.while_loop(lambda state: is_short(state).any(), one_more, start)[0]
        return jnp.where(is_large, large, counted)
