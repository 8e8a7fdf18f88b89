"""Autoregressive processes over years, and correlations over ages."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from estimators.engine.distributions.continuous import Normal
from estimators.engine.distributions.correlation import Chain, Correlated, Exchangeable, General
from simstudy.stock.configuration import FCorrelation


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


def ar1(rho: Float[Array, "*#one"], size: int, reach: int = 1) -> Correlated | None:
    """The AR(1) correlation ρ^|i − j| between ages i and j."""
    return Chain(jnp.broadcast_to(rho, size - 1), reach) if size > 1 else None


def of_kind(
    kind: FCorrelation, atanh_rho: Float[Array, " own_and_later"], size: int
) -> Correlated | None:
    if kind == "independent" or size == 1:
        return None
    rho = jnp.asarray(0.99) if kind == "fixed at 0.99" else jnp.tanh(atanh_rho[0])
    return ar1(rho, size) if kind == "ar1" else Exchangeable(rho, size)


def by_distance(log_gaps: Float[Array, " gap"], reach: int) -> Correlated:
    """0.5^distance, given the log distance between each age and the next."""
    return Chain(jnp.exp(np.log(0.5) * jnp.exp(log_gaps)), reach)


def unstructured(entries: Float[Array, " pair"], size: int) -> Correlated:
    """L Lᵀ scaled to a unit diagonal, where `entries` fill the unit lower L by rows."""
    lower = jnp.eye(size).at[np.tril_indices(size, -1)].set(entries)
    lower /= jnp.sqrt((lower**2).sum(axis=1, keepdims=True))
    return General(lower @ lower.T)
