"""SAM's joint likelihood for `small_stock`, written in the slow and obvious way."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm


def lognormal_density(index, log_prediction, sd):
    return norm.logpdf(np.log(index), log_prediction, sd)


def obvious_joint_nll(stock, log_n, log_f, theta, log_scale=0.0, survey_density=lognormal_density):
    """Three ages, of which the last two share F and q. A year of zero catch has an F of zero."""
    log_q, (sd_f, sd_r, sd_n, sd_catch, sd_survey) = theta[np.array([0, 1, 1])], jnp.exp(theta[2:7])
    is_open = stock.catch.values.any(axis=1)
    rho, f = jnp.tanh(theta[7]), jnp.exp(log_f)[:, [0, 1, 1]] * is_open[:, None]
    z, index = f + stock.natural_mortality, stock.surveys[0].values
    alive, steps = jnp.exp(log_n - z)[:-1], jnp.diff(log_f, axis=0)
    log_catch, seen = jnp.log(f / z * (1 - jnp.exp(-z))) + log_n - log_scale, ~np.isnan(index)
    densities = [
        norm.logpdf(log_n[1:, 0], log_n[:-1, 0], sd_r),
        norm.logpdf(log_n[1:, 1], jnp.log(alive[:, 0]), sd_n),
        norm.logpdf(log_n[1:, 2], jnp.log(alive[:, 1] + alive[:, 2]), sd_n),
        norm.logpdf(steps[:, 0], 0, sd_f),
        norm.logpdf(steps[:, 1], rho * steps[:, 0], sd_f * jnp.sqrt(1 - rho**2)),
        norm.logpdf(np.log(stock.catch.values[is_open]), log_catch[is_open], sd_catch),
        survey_density(index[seen], (log_q + log_n - 0.5 * z)[seen], sd_survey),
    ]
    return -sum(each.sum() for each in densities)
