"""Correlations over ages."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from estimators.engine.distributions.correlation import Chain, Correlated, Exchangeable, General
from simstudy.stock.configuration import FCorrelation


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
