"""The log of a normal's mass in an interval and the log gamma function, in operations of a tape.

Both keep their digits far into the tails, and give their derivatives in closed form.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erfc

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def log_normal_mass(lower: Array, width: Array, order: int = 0) -> Array:
    """log(Φ(lower + width) − Φ(lower)), or its derivative of that `order` in `lower`.

    The width counts as a constant. Four derivatives exist, as many as the engine takes.
    """
    # Work on the nearer tail, where a difference of two CDFs cannot underflow.
    flip = 2 * lower + width > 0
    near = jnp.where(flip, -lower, lower + width)
    far = near - width
    (log_near, near_hazard), (log_far, far_hazard) = _log_cdf(near), _log_cdf(far)
    kept = -jnp.expm1(log_far - log_near)
    if order == 0:
        return log_near + jnp.log(kept)
    at_near, at_far = near_hazard / kept, far_hazard * jnp.exp(log_far - log_near) / kept
    first = at_near - at_far
    second = far * at_far - near * at_near
    third = (near**2 - 1) * at_near - (far**2 - 1) * at_far
    fourth = far * (far**2 - 3) * at_far - near * (near**2 - 3) * at_near
    cumulants = (
        first,
        second - first**2,
        third - 3 * first * second + 2 * first**3,
        fourth - 4 * first * third - 3 * second**2 + 12 * first**2 * second - 6 * first**4,
    )
    return cumulants[order - 1] * jnp.where(flip, (-1) ** order, 1)


@log_normal_mass.defjvp
def _next_mass_order(
    order: int, values: tuple[Array, Array], changes: tuple[Array, Array]
) -> tuple:
    return log_normal_mass(*values, order), log_normal_mass(*values, order + 1) * changes[0]


def _log_cdf(z: Array) -> tuple[Array, Array]:
    """log Φ(z), and φ(z) / Φ(z)."""
    log_density = -0.5 * z**2 - LOG_ROOT_TWO_PI
    # Beyond this the asymptotic series is exact to rounding.
    in_tail = z < -30
    w = 1 / jnp.minimum(z, -30) ** 2
    series = 1 - w * (
        1 - 3 * w * (1 - 5 * w * (1 - 7 * w * (1 - 9 * w * (1 - 11 * w * (1 - 13 * w)))))
    )
    cdf = 0.5 * erfc(-jnp.maximum(z, -30) / math.sqrt(2))
    hazard = jnp.where(in_tail, -z / series, jnp.exp(log_density) / cdf)
    return jnp.log(jnp.where(in_tail, 1 / hazard, cdf)) + in_tail * log_density, hazard


# From 6 on, Stirling's series with these Bernoulli numbers is right to about 1e-12.
_SHIFT = 6
_BERNOULLI = {2: 1 / 6, 4: -1 / 30, 6: 1 / 42, 8: -1 / 30, 10: 5 / 66, 12: -691 / 2730}


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def log_gamma(x: Array, order: int = 0) -> Array:
    """log Γ(x) for x above zero, or its derivative of that `order`."""
    z = x + _SHIFT
    if order == 0:
        series = _stirling_series(z, 0)
        rising = math.prod((x + step for step in range(1, _SHIFT)), start=x)
        return (z - 0.5) * jnp.log(z) - z + LOG_ROOT_TWO_PI + series - jnp.log(rising)
    leading = -jnp.log(z) if order == 1 else math.factorial(order - 2) * (1 / z) ** (order - 1)
    return (-1) ** order * (leading + _beyond_leading(x, order))


def _beyond_leading(x: Array, order: int) -> Array:
    z, powers = x + _SHIFT, ((1 / (x + step)) ** order for step in range(_SHIFT))
    steps = math.factorial(order - 1) * sum(powers, (1 / z) ** order / 2)
    return _stirling_series(z, order) + steps


@log_gamma.defjvp
def _next_gamma_order(
    order: int, values: tuple[Array], changes: tuple[Array]
) -> tuple[Array, Array]:
    return log_gamma(values[0], order), log_gamma(values[0], order + 1) * changes[0]


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def log_rising_ratio(x: Array, count: Array, order: int = 0) -> Array:
    """log(Γ(x + count) / Γ(x) / x^count), or its derivative of that `order` in x.

    It keeps its digits however great x is. The count is taken as a constant.
    """
    z = x + _SHIFT
    if order == 1:
        rest = _beyond_leading(x, 1) - _beyond_leading(x + count, 1)
        return jnp.log1p(count / z) + rest - count / x
    if order:
        of_power = count * math.factorial(order - 1) * (-1 / x) ** order
        return log_gamma(x + count, order) - log_gamma(x, order) + of_power
    steps = math.prod((1 + count / (x + step) for step in range(1, _SHIFT)), start=1 + count / x)
    leading = (z + count - 0.5) * jnp.log1p(count / z) + count * (jnp.log(1 + _SHIFT / x) - 1)
    return leading + _stirling_series(z + count, 0) - _stirling_series(z, 0) - jnp.log(steps)


@log_rising_ratio.defjvp
def _next_rising_order(
    order: int, values: tuple[Array, Array], changes: tuple[Array, Array]
) -> tuple[Array, Array]:
    return log_rising_ratio(*values, order), log_rising_ratio(*values, order + 1) * changes[0]


def _stirling_series(z: Array, order: int) -> Array:
    w, series = 1 / z, jnp.zeros(())
    for n in sorted(_BERNOULLI, reverse=True):
        series = series * w**2 + _BERNOULLI[n] * math.factorial(n + order - 2) / math.factorial(n)
    return series * w ** (order + 1)
