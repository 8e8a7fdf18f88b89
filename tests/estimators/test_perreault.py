"""The plaice model on a small stock, against the truth and against its equations written out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from jax.scipy.stats import multivariate_normal, norm
from scipy.optimize import minimize

import simstudy

YEARS, AGES = np.arange(2000, 2024), np.arange(1, 5)
M, WEIGHT, MATURITY = 0.2, 0.5 * AGES, np.array([0.0, 0.5, 1.0, 1.0])
CATCHABILITY, TIMING = 0.01 * np.array([0.3, 0.7, 1, 1]), 0.5
IS_HIDDEN = (YEARS >= 2010) & (YEARS <= 2014)
SCALE, UPPER = 2, 4
OPTIONS = {
    "periods": [{"first_year": 2010, "last_year": 2014, "upper": UPPER}],
    "fbar_ages": [3, 4],
    "fully_selected_age": 3,
    "cv_groups": [[1]],
    "composition_groups": [1],
    "composition_correlation": 0.5,
    "process_age_correlation": 0,
    "process_year_correlation": 0,
}


def ar1(rho, size):
    return rho ** np.abs(np.subtract.outer(range(size), range(size)))


def survivors(n, f):
    alive = n * jnp.exp(-f - M)
    return alive[..., :-1].at[..., -1].add(alive[..., -1])


def baranov(n, f):
    return n * f / (f + M) * (1 - np.e ** -(f + M))


def logits(catch):
    return jnp.log(catch[:, :-1] / (catch @ np.tri(len(AGES), k=-1)[:, :-1]))


@pytest.fixture(scope="module")
def world():
    """The true N and F, and the catch and the index that were reported of them."""
    rng = np.random.default_rng(1)

    def errors(sd, year_rho, age_rho, ages):
        correlation = np.kron(ar1(year_rho, len(YEARS)), ar1(age_rho, ages))
        noise = np.linalg.cholesky(correlation) @ rng.normal(size=len(correlation))
        return sd * noise.reshape(-1, ages)

    steps = [0.25, 0.2, 0.1] * np.exp(errors(0.4, 0.8, 0.5, 3))
    f = np.hstack([0.1 * np.exp(errors(0.3, 0.5, 0, 1)), steps.cumsum(axis=1)])
    n = np.exp(np.hstack([errors(0.5, 0.4, 0, 1), errors(0.1, 0, 0, 3)]))
    n[:, 0] *= 1000
    n[0, 1:] *= 750, 450, 500
    for year in range(1, len(YEARS)):
        alive = n[year - 1] * np.exp(-f[year - 1] - M)
        n[year, 1:] *= alive[0], alive[1], alive[2] + alive[3]
    catch = baranov(n, f) * np.exp(errors(0.1, 0, 0, 4))
    catch[IS_HIDDEN] /= SCALE
    index = CATCHABILITY * n * np.exp(-TIMING * (f + M)) * (1 + errors(0.1, 0, 0.3, 4))
    return n, f, catch, index


@pytest.fixture(scope="module")
def estimate(world):
    def table(values):
        return xr.DataArray(np.broadcast_to(values, catch.shape), {"year": YEARS, "age": AGES})

    *_, catch, index = world
    data = {"catch": catch, "natural_mortality": M, "maturity": MATURITY}
    data |= {"stock_weight": WEIGHT, "catch_weight": WEIGHT}
    dataset = xr.Dataset({name: table(values) for name, values in data.items()})
    stock = simstudy.make_stock(dataset, {"trawl": table(index)}, {"trawl": TIMING})
    estimate = simstudy.fit(stock, "perreault", OPTIONS)
    assert estimate.converged, estimate.message
    return estimate


def test_it_finds_the_true_stock_and_the_hidden_catch(world, estimate):
    n, f, _, _ = world
    truth = {
        "ssb": n @ (WEIGHT * MATURITY),
        "recruitment": n[:, 0],
        "fbar": np.average(f[:, 2:], axis=1, weights=n[:, 2:]),
        "catch": baranov(n, f) @ WEIGHT,
    }
    for name, true in truth.items():
        error = np.log(estimate.quantities[name] / true)
        assert np.abs(error).mean() < 0.15, name
        assert np.abs(error / estimate.log_se[name]).max() < 3.5, name
    assert estimate.quantities["scale"][IS_HIDDEN].mean() == pytest.approx(SCALE, rel=0.2)


def joint_nll(states, theta, catch, index):
    """Equations 1.1 to 1.8 of Perreault et al. (2020), for all years at once."""

    def correlated(errors, log_sd, year_rho, age_rho):
        correlation = np.kron(ar1(year_rho, len(errors)), ar1(age_rho, errors.shape[1]))
        zero = np.zeros(errors.size)
        return multivariate_normal.logpdf(errors.ravel(), zero, np.exp(2 * log_sd) * correlation)

    log_n, f_errors = jnp.split(states.reshape(len(YEARS), -1), 2, axis=1)
    steps = jnp.exp(f_errors + np.append(theta["mean_log_f"], [0, 0]))
    n, f = jnp.exp(log_n), jnp.hstack([steps[:, :1], steps[:, 1:].cumsum(axis=1)])
    first_rho, year_rho, age_rho = np.tanh(theta["atanh_f_correlation"])
    process = (
        correlated(
            log_n[:, :1] - theta["mean_log_recruitment"],
            theta["log_sd_recruitment"],
            np.tanh(theta["atanh_recruitment_correlation"]),
            0,
        )
        + correlated(log_n[1:, 1:] - jnp.log(survivors(n, f)[:-1]), theta["log_sd_process"], 0, 0)
        + correlated(f_errors[:, :1], theta["log_sd_f"][0], first_rho, 0)
        + correlated(f_errors[:, 1:], theta["log_sd_f"][1], year_rho, age_rho)
    )

    predicted, total_sd = baranov(n, f), 0.05
    log_scale = jnp.log((predicted @ WEIGHT) / (catch @ WEIGHT))
    below_upper, below_lower = (
        norm.cdf(np.log(bound), log_scale[IS_HIDDEN], total_sd) for bound in (UPPER, 1)
    )
    totals = norm.logpdf(log_scale[~IS_HIDDEN], 0, total_sd).sum()
    totals += jnp.log(below_upper - below_lower).sum()
    compositions = correlated(
        logits(catch) - logits(predicted),
        theta["log_sd_composition"],
        0,
        OPTIONS["composition_correlation"],
    )

    first_step, second_step = theta["catchability_step_0"]
    log_q = theta["log_catchability_0"] - np.array([first_step + second_step, second_step, 0, 0])
    expected = jnp.exp(log_q - TIMING * (f + M)) * n
    survey_rho = np.tanh(theta["atanh_survey_correlation"])
    survey = correlated(index / expected - 1, theta["log_cv_0"], 0, survey_rho)
    return -(process + totals + compositions + survey - jnp.log(expected).sum())


def test_its_likelihood_is_the_laplace_approximation_of_the_papers_equations(world, estimate):
    n, f, catch, index = world
    theta = {}
    for parameter in estimate.parameters:
        theta[parameter.name] = np.append(theta.get(parameter.name, []), parameter.estimate)
    steps = np.hstack([f[:, :2], np.diff(f[:, 1:])])
    true_states = np.hstack([np.log(n), np.log(steps) - np.append(theta["mean_log_f"], [0, 0])])

    def nll(states):
        return joint_nll(states, theta, catch, index)

    with jax.enable_x64():
        hessian = jax.jit(jax.hessian(nll))
        mode = minimize(
            jax.jit(jax.value_and_grad(nll)),
            true_states.ravel(),
            jac=True,
            hess=lambda states: np.array(hessian(states)),
            method="trust-exact",
            tol=1e-7,
        )
    laplace = mode.fun + np.linalg.slogdet(mode.hess / (2 * np.pi)).logabsdet / 2
    assert estimate.nll == pytest.approx(laplace, abs=1e-5)
