"""Autoregressive processes over years, and over years and ages."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from estimators.engine.distributions.continuous import Normal
from estimators.engine.distributions.correlation import Chain, Correlated


def stationary_ar1(
    mean: Float[Array, " #age"],
    last_deviation: Float[Array, " #age"],
    log_sd: Float[Array, " #age"],
    rho: Float[Array, "*#one"],
    is_later: Float[Array, " #age"],
    over_ages: Correlated | None = None,
) -> Normal:
    """One year of an AR(1), given its marginal log standard deviation.

    With an AR(1) `over_ages`, it is AR(1) × AR(1). `is_later` is 0 in the first year, which has
    the stationary distribution.
    """
    rho = rho * is_later
    return Normal(mean + rho * last_deviation, log_sd + 0.5 * jnp.log1p(-(rho**2)), over_ages)


def ar1_from_zero(
    mean: Float[Array, " age"], log_sd: Float[Array, "1"], rho: Float[Array, "1"]
) -> Normal:
    """Errors u[a] = ρ u[a − 1] + ε over ages, starting from u = 0. `log_sd` is that of ε."""
    count = len(mean)
    variance = (1 - rho ** (2.0 * np.arange(1, count + 1))) / (1 - rho**2)
    links = rho * jnp.sqrt(variance[:-1] / variance[1:])
    return Normal(mean, log_sd + 0.5 * jnp.log(variance), Chain(links) if count > 1 else None)
