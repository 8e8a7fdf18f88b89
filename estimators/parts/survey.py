"""Survey observations."""

import jax.numpy as jnp
from jax import Array

from estimators.engine.distributions import Normal, log_sum_exp
from estimators.parts import correlation
from estimators.parts.population import Population


def log_ssb_index(stock: Population, timing: float, log_mature_weight: Array) -> Array:
    """The spawning biomass at the time of a survey."""
    return log_sum_exp(stock.log_alive(timing) + log_mature_weight)


def constant_cv(log_mean: Array, log_cv: Array, rho: Array, reach: int) -> Normal:
    """Normal errors whose sd is a share of the mean, AR(1) over ages. A zero is an observation."""
    return Normal(jnp.exp(log_mean), log_cv + log_mean, correlation.ar1(rho, len(log_mean), reach))
