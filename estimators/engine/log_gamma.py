"""The log of the gamma function and its derivatives, in arithmetic that fuses into one loop."""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from estimators.engine.normal_mass import LOG_ROOT_TWO_PI

# From 6 on, Stirling's series with these Bernoulli numbers is right to about 1e-12.
_SHIFT = 6
_BERNOULLI = {2: 1 / 6, 4: -1 / 30, 6: 1 / 42, 8: -1 / 30, 10: 5 / 66, 12: -691 / 2730}


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def log_gamma(x: Array, order: int = 0) -> Array:
    """log Γ(x) for x above zero, or its derivative of that `order`."""
    z, steps = x + _SHIFT, [x + step for step in range(_SHIFT)]
    w, series = 1 / z, _stirling_series(z, order)
    if order == 0:
        rising = math.prod(steps[1:], start=x)
        return (z - 0.5) * jnp.log(z) - z + LOG_ROOT_TWO_PI + series - jnp.log(rising)
    series += math.factorial(order - 1) * sum(((1 / each) ** order for each in steps), w**order / 2)
    leading = -jnp.log(z) if order == 1 else math.factorial(order - 2) * w ** (order - 1)
    return (-1) ** order * (leading + series)


@log_gamma.defjvp
def _next_order(order: int, values: tuple[Array], changes: tuple[Array]) -> tuple[Array, Array]:
    return log_gamma(values[0], order), log_gamma(values[0], order + 1) * changes[0]


def log_rising_ratio(x: Array, count: Array) -> Array:
    """log(Γ(x + count) / Γ(x) / x^count), which keeps its digits however great x is."""
    z = x + _SHIFT
    steps = math.prod((1 + count / (x + step) for step in range(1, _SHIFT)), start=1 + count / x)
    leading = (z + count - 0.5) * jnp.log1p(count / z) + count * (jnp.log(1 + _SHIFT / x) - 1)
    return leading + _stirling_series(z + count, 0) - _stirling_series(z, 0) - jnp.log(steps)


def _stirling_series(z: Array, order: int) -> Array:
    w, series = 1 / z, jnp.zeros(())
    for n in sorted(_BERNOULLI, reverse=True):
        series = series * w**2 + _BERNOULLI[n] * math.factorial(n + order - 2) / math.factorial(n)
    return series * w ** (order + 1)
