"""Quantiles of the gamma and binomial distributions, from which compositions are drawn.

Each takes a standard normal variate, so that a greater variate never gives a lower value.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammainc, gammaincc, gammaln, log_ndtr, ndtr

_NEWTON_STEPS = 6
# From this shape on, Wilson and Hilferty's quantile is right to 1e-4 standard deviations.
_LARGE_SHAPE = 2000.0
# Up to this variance, a window of that many counts holds all of a binomial but for 1e-9.
_MOST_VARIANCE, _WINDOW = 100.0, 128


def log_gamma_quantile(normal: Array, shape: Array) -> Array:
    """The log of the quantile of a gamma distribution with a scale of 1."""
    normal, is_upper = normal.clip(-7, 7), normal > 0
    cube_root = 1 - 1 / (9 * shape) + normal / (3 * jnp.sqrt(shape))
    nearly_normal = jnp.log(shape) + 3 * jnp.log(jnp.maximum(cube_root, 1e-300))
    # Near zero the distribution function is a power, and this is never above the quantile.
    near_zero = (log_ndtr(normal) + gammaln(shape + 1)) / shape
    small, wanted = jnp.minimum(shape, _LARGE_SHAPE), log_ndtr(-jnp.abs(normal))

    def closer(_: Array, log_x: Array) -> Array:
        x = jnp.exp(log_x)
        log_tail = jnp.log(jnp.where(is_upper, gammaincc(small, x), gammainc(small, x)))
        slope = jnp.exp(small * log_x - x - gammaln(small) - log_tail)
        step = jnp.where(is_upper, 1, -1) * (log_tail - wanted) / slope
        return log_x + jnp.nan_to_num(step, posinf=0.0, neginf=0.0).clip(-2, 2)

    start = jnp.maximum(nearly_normal, near_zero)
    exact = lax.fori_loop(0, _NEWTON_STEPS, closer, start.clip(-20, np.log(2 * _LARGE_SHAPE)))
    return jnp.where((shape > _LARGE_SHAPE) | (start < -20), start, exact)


def binomial_quantile(normal: Array, trials: Array, share: Array) -> Array:
    """The quantile of one binomial count. Beyond a variance of 100 it is Cornish and Fisher's."""
    share = share.clip(1e-300, 1 - 1e-16)
    mean, variance = trials * share, trials * share * (1 - share)
    counts = jnp.maximum(jnp.round(mean) - _WINDOW // 2, 0) + np.arange(_WINDOW)
    ratios = jnp.maximum(trials - counts, 0) / (counts + 1) * share / (1 - share)
    log_masses = jnp.concatenate([jnp.zeros(1), jnp.cumsum(jnp.log(ratios[:-1]))])
    below = jnp.cumsum(jnp.exp(log_masses - log_masses.max()))
    counted = counts[0] + (below < ndtr(normal) * below[-1]).sum()
    large = jnp.round(mean + jnp.sqrt(variance) * normal + (1 - 2 * share) * (normal**2 - 1) / 6)
    return jnp.where(variance > _MOST_VARIANCE, large, counted).clip(0, trials)
