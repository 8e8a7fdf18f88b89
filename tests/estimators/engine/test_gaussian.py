"""The engine on a linear Gaussian random walk, where everything has a closed form."""

from dataclasses import dataclass

import jax
import numpy as np
import pytest
from scipy import stats

from estimators.engine.distributions.continuous import Normal
from estimators.engine.inference import simulation
from estimators.engine.inference.intervals import DeltaMethod, Pencil, epsilon_factors
from estimators.engine.inference.residuals import one_step_ahead
from estimators.engine.laplace import fitting
from estimators.engine.laplace.approximation import Laplace
from estimators.engine.model.declaration import Problem
from estimators.engine.model.parameters import Block, SearchSpace, log_sds
from estimators.engine.native.xla import float64

YEARS, STEP, NOISE = 30, 0.3, 0.5


@dataclass(frozen=True)
class Walk:
    """A walk with drift, seen directly and by an index with an unknown offset."""

    lag = 1
    state_sizes = {"x": 1}  # noqa: RUF012
    parameters = (log_sds("sd", ["step", "noise"]), Block("offset", ("",)), Block("drift", ("",)))

    def transition(self, past, now, theta, year):
        return {"x": Normal(past[0]["x"] + theta["drift"], theta["sd"][:1])}

    def observation(self, now, theta, year):
        return {
            "direct": Normal(now["x"], theta["sd"][1:]),
            "index": Normal(now["x"] + theta["offset"], theta["sd"][1:]),
        }

    def report(self, now, theta, year):
        return {"level": now["x"]}


@pytest.fixture(autouse=True)
def double_precision():
    with float64():
        yield


def walk(rng):
    return np.cumsum(rng.normal(0, STEP, YEARS))


def observations(x, rng):
    direct, index = x + rng.normal(0, NOISE, (2, YEARS))
    direct[[7, 8]] = index[:10] = np.nan
    return {"direct": direct[:, None], "index": index[:, None] + 2}


def fit(observed, held=(True, True, False, False), years=None):
    theta = np.array([np.log(STEP), np.log(NOISE), 2.0, 0.0])
    laplace, space = (
        Laplace(Problem(Walk(), {}, observed), years),
        SearchSpace(Walk.parameters, theta),
    )
    return fitting.fit(laplace, np.zeros((YEARS, 1)), space, theta, np.array(held)).confirmed()


def kalman(observed, step, noise, offset, drift):
    """The nll with a flat density on the first state, and the standardized innovations."""
    mean, variance, nll, innovations = observed["direct"][0, 0], noise**2, 0.0, {}
    for year in range(1, len(observed["direct"])):
        mean, variance = mean + drift, variance + step**2
        for name, shift in (("direct", 0), ("index", offset)):
            if not np.isnan(value := observed[name][year, 0] - shift):
                spread = np.sqrt(variance + noise**2)
                nll -= stats.norm.logpdf(value, mean, spread)
                innovations[name, year] = (value - mean) / spread
                gain = variance / spread**2
                mean, variance = mean + gain * (value - mean), (1 - gain) * variance
    return nll, innovations


def dense(observed):
    """The joint covariance of the states, offset and drift, and the process errors' Jacobian."""
    design = np.block(
        [[np.eye(YEARS), np.zeros((YEARS, 2))], [np.eye(YEARS), np.tile([1, 0], (YEARS, 1))]]
    )
    values = np.concatenate([observed["direct"], observed["index"]])[:, 0]
    design, values = design[~np.isnan(values)] / NOISE, values[~np.isnan(values)] / NOISE
    jacobian = np.hstack([np.diff(np.eye(YEARS), axis=0), np.tile([0, -1], (YEARS - 1, 1))]) / STEP
    covariance = np.linalg.inv(design.T @ design + jacobian.T @ jacobian)
    return covariance, covariance @ design.T @ values, jacobian


@pytest.fixture
def observed():
    rng = np.random.default_rng(1)
    return observations(walk(rng), rng)


def test_likelihood_and_residuals_are_the_kalman_filters(observed):
    result = fit(observed, held=[False] * 4)
    nll, innovations = kalman(observed, *np.exp(result.theta[:2]), *result.theta[2:])
    assert result.is_converged
    assert result.nll == pytest.approx(nll, abs=1e-8)
    residuals = one_step_ahead(result)
    assert [residuals[name][year, 0] for name, year in innovations] == pytest.approx(
        list(innovations.values()), abs=1e-4
    )
    assert np.isnan(residuals["direct"][[0, 7, 8]]).all()


def test_a_masked_peel_has_the_likelihood_of_the_shorter_series(observed):
    short = {name: values[:-4] for name, values in observed.items()}
    result = fit(short, years=YEARS)
    assert result.nll == pytest.approx(kalman(short, STEP, NOISE, *result.theta[2:])[0], abs=1e-8)


@pytest.mark.parametrize("threshold", [0.05, 0.1, 0.2, 0.5])
def test_three_variances_and_the_correction_match_the_eigendecomposition(observed, threshold):
    covariance, mode, jacobian = dense(observed)
    gamma, vectors = np.linalg.eigh(np.eye(YEARS - 1) - jacobian @ covariance @ jacobian.T)
    k, errors, kept = (
        covariance[:YEARS] @ jacobian.T @ vectors,
        vectors.T @ jacobian @ mode,
        gamma > threshold,
    )
    marginal = np.diag(covariance)[:YEARS]

    delta = DeltaMethod(fit(observed))
    pencil = Pencil(delta, ["level"])
    correction, mean_squared_error = pencil.bias_corrected(threshold)
    assert delta.log_se()["level"][:, 0] ** 2 == pytest.approx(marginal, rel=1e-5)
    assert pencil.conditional_variance()[:, 0] == pytest.approx(marginal - (k**2).sum(1), rel=1e-5)
    assert correction[:, 0] == pytest.approx((k * errors / gamma)[:, kept].sum(1), abs=5e-4)
    assert mean_squared_error[:, 0] == pytest.approx(
        marginal + (k**2 / gamma)[:, kept].sum(1), rel=5e-4
    )


def test_simulated_coverage_matches_theory():
    rng, count = np.random.default_rng(2), 400
    x = walk(rng)
    fits = [fit(observations(x, rng)) for _ in range(count)]
    pencils = [Pencil(DeltaMethod(each), ["level"]) for each in fits]
    estimates = np.array([each.log_quantities()["level"][:, 0] for each in fits])
    corrected = estimates + [each.bias_corrected(0.005)[0][:, 0] for each in pencils]
    se, sd = (
        DeltaMethod(fits[0]).log_se()["level"][:, 0],
        np.sqrt(pencils[0].conditional_variance()[:, 0]),
    )

    noise_free = {
        name: x[:, None] + 0 * values + 2 * (name == "index")
        for name, values in observations(x, rng).items()
    }
    bias = dense(noise_free)[1][:YEARS] - x
    theory = stats.norm.cdf((1.96 * se - bias) / sd) - stats.norm.cdf((-1.96 * se - bias) / sd)
    tolerance = 4 * np.sqrt(np.maximum(theory * (1 - theory), 0.01) / count)
    assert (np.abs((np.abs(estimates - x) < 1.96 * se).mean(0) - theory) < tolerance).all()
    covered = np.abs(corrected - x) < 1.96 * np.sqrt(pencils[0].bias_corrected(0.005)[1][:, 0])
    assert covered.mean() == pytest.approx(0.95, abs=0.012)


def test_epsilon_correction_is_the_lognormal_mean_to_second_order(observed):
    result = fit(observed, held=[True] * 4)
    variance = DeltaMethod(result).log_se()["level"] ** 2
    assert epsilon_factors(result)["level"] == pytest.approx(1 + variance / 2, rel=1e-9)
    assert (np.abs(epsilon_factors(result)["level"] - np.exp(variance / 2)) < variance**2 / 7).all()


def test_draws_have_the_declared_and_the_posterior_distributions(observed):
    result, rng = fit(observed, held=[True] * 4), np.random.default_rng(3)
    laplace = result.laplace
    fresh = np.array(
        [simulation.fresh_states(laplace, result.point, rng)[:YEARS] for _ in range(300)]
    )
    assert (fresh[:, 0] == result.point[0]).all()
    assert stats.kstest(np.diff(fresh).ravel() / STEP, "norm").pvalue > 0.001
    posterior = np.array([simulation.posterior_states(result, rng)[:YEARS] for _ in range(4000)])
    expected = np.linalg.inv(np.linalg.inv(dense(observed)[0])[:YEARS, :YEARS])
    assert np.cov(posterior.T) == pytest.approx(expected, abs=0.1 * expected.max())
    drawn, _ = simulation.observe(laplace, result.point, simulation.observation_noise(laplace, rng))
    assert (np.isnan(drawn["direct"]) == np.isnan(observed["direct"])).all()


def test_a_variance_that_goes_to_zero_is_held_and_the_fit_stands():
    rng = np.random.default_rng(0)
    observed = observations(np.zeros(YEARS), rng)
    observed["direct"] = np.where(
        np.isnan(observed["direct"]), np.nan, (-1.0) ** np.arange(YEARS)[:, None]
    )
    result = fit(observed, held=[False] * 4)
    assert result.is_converged
    assert np.isnan(DeltaMethod(result).parameter_se()).tolist() == [True, False, False, False]


def test_a_parameter_with_no_data_is_named(observed):
    result = fit(observed | {"index": np.full((YEARS, 1), np.nan)}, held=[False] * 4)
    assert result.optimum.undetermined() == [2]


def test_double_precision_does_not_leak(double_precision):
    with jax.enable_x64(False):
        with float64():
            assert jax.numpy.zeros(1).dtype == np.float64
        assert jax.numpy.zeros(1).dtype == np.float32


class Linked(Walk):
    """Its observations are more precise where the walk is higher."""

    def observation(self, now, theta, year):
        log_sd = theta["sd"][1:] - 0.4 * now["x"]
        return {
            "direct": Normal(now["x"], log_sd),
            "index": Normal(now["x"] + theta["offset"], log_sd),
        }


def test_the_correction_adds_no_bias_where_the_variance_follows_the_state():
    rng, theta = np.random.default_rng(4), np.array([np.log(STEP), np.log(NOISE), 2.0, 0.0])
    x, errors = walk(rng), []
    x -= x.mean()
    for _ in range(200):
        direct, index = x + NOISE * np.exp(-0.4 * x) * rng.standard_normal((2, YEARS))
        observed = {"direct": direct[:, None], "index": index[:, None] + 2}
        result = fitting.fit(
            Laplace(Problem(Linked(), {}, observed)),
            np.zeros((YEARS, 1)),
            SearchSpace(Walk.parameters, theta),
            theta,
            np.array([True, True, True, False]),
        ).confirmed()
        correction, variance = Pencil(DeltaMethod(result), ["level"]).bias_corrected(0.1)
        error = result.log_quantities()["level"] + correction - x[:, None]
        errors.append(error / np.sqrt(variance))
    assert np.mean(errors) == pytest.approx(0, abs=0.05)
    assert (np.abs(errors) < 1.96).mean() == pytest.approx(0.95, abs=0.025)
