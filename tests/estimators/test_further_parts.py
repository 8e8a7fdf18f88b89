"""The distributions behind tags, modelled biology and separable F, against obvious ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from estimators.engine.distributions.covarying import Covarying
from estimators.engine.distributions.shares_and_counts import Beta, NegativeBinomial
from estimators.engine.distributions.special_functions import log_gamma
from estimators.engine.model.parameters import Share
from estimators.engine.native.xla import float64
from estimators.parts import random_field
from estimators.parts.fishing import SeparableF


@pytest.fixture(autouse=True)
def double_precision():
    with float64():
        yield


def test_log_gamma_and_its_derivatives_are_scipys():
    x, function = np.geomspace(1e-7, 1e8, 61), log_gamma
    for expected in (special.gammaln(x), *(special.polygamma(n, x) for n in range(3))):
        assert np.asarray(jax.jit(jax.vmap(function))(x)) == pytest.approx(expected, 1e-10, 1e-11)
        function = jax.grad(function)


def test_counts_have_the_negative_binomials_density_and_quantiles():
    mean, p = np.array([0.01, 0.7, 12, 4000.0]), np.array([0.2, 0.5, 0.999, 0.8])
    expected = stats.nbinom(mean * p / (1 - p), p)
    counts, uniform = np.array([0, 3, 9, 4100.0]), np.array([0.5, 0.9, 0.03, 0.6])

    @jax.jit
    def figures(log_mean):
        own = NegativeBinomial(log_mean, special.logit(p))
        return own.nll(counts, None), own.draw(np.stack([uniform] * 3), counts, None), own.log_sd

    nll, drawn, log_sd = map(np.asarray, figures(np.log(mean)))
    assert nll == pytest.approx(-expected.logpmf(counts), rel=1e-9)
    assert list(drawn) == list(expected.ppf(uniform))
    assert np.exp(log_sd) == pytest.approx(expected.std())


def test_counts_of_any_size_are_drawn_at_their_quantiles():
    mean, p, uniform = (
        each.ravel()
        for each in np.meshgrid([1.1e4, 3e5, 1e12], [0.05, 0.95], [1e-4, 0.3, 0.5, 0.9999])
    )
    expected = stats.nbinom(mean * p / (1 - p), p)

    @jax.jit
    def draw(log_mean):
        return NegativeBinomial(log_mean, special.logit(p)).draw(
            np.stack([uniform] * 3), mean, None
        )

    errors = np.abs(np.asarray(draw(np.log(mean))) - expected.ppf(uniform))
    assert (errors <= np.maximum(1, 1e-3 * expected.std())).all()


@pytest.mark.parametrize("logit_p", [10.0, 14.0])
def test_counts_keep_their_slope_in_the_overdispersion_as_it_vanishes(logit_p):
    """The score of a Poisson count r in 1 − p is ((r − μ)² − r) / 2μ."""
    mean, counts = np.array([0.5, 7, 7, 300]), np.array([2, 0, 11, 340.0])

    def nll(logit_p):
        return NegativeBinomial(np.log(mean), logit_p).nll(counts, None)

    value, slope = map(np.asarray, jax.jit(lambda x: jax.jvp(nll, (x,), (1.0,)))(logit_p))
    score = ((counts - mean) ** 2 - counts) / (2 * mean)
    assert slope * np.exp(logit_p) == pytest.approx(score, rel=10 * np.exp(-logit_p) + 1e-6)
    assert value == pytest.approx(-stats.poisson(mean).logpmf(counts), abs=5 * np.exp(-logit_p))


def test_proportions_have_the_betas_density_and_quantiles():
    mu, k = np.array([0.02, 0.5, 0.97]), np.array([30, 1000, 80.0])
    expected = stats.beta(k * mu, k * (1 - mu))
    values, uniform = np.array([0.001, 0.52, 0.9999]), np.array([0.4, 0.99, 0.7])

    @jax.jit
    def figures(logit_mu):
        own, logits = Beta(logit_mu, np.log(k)), special.logit(values)
        return own.nll(logits, None), own.draw(np.stack([uniform] * 3), logits, None), own.mean

    nll, drawn, mean = map(np.asarray, figures(special.logit(mu)))
    assert nll == pytest.approx(-expected.logpdf(values), rel=1e-9)
    assert special.expit(drawn) == pytest.approx(expected.ppf(uniform), rel=1e-6)
    assert mean[0] == pytest.approx(stats.beta(0.6, 29.4).expect(special.logit), rel=1e-6)


def dense_precision(phi, years, ages):
    cell, precision = np.eye(years * ages).reshape(years, ages, -1), np.eye(years * ages)
    links = cell[1:] - cell[:-1], cell[1:, 1:] - cell[:-1, :-1], (cell[1:] - cell[:-1])[:, -1]
    for weight, rows in zip(phi, links, strict=False):
        precision += weight * (rows := rows.reshape(-1, years * ages)).T @ rows
    return precision


@given(st.lists(st.floats(-6, 9), min_size=2, max_size=3), st.integers(2, 6), st.integers(2, 4))
def test_a_fields_determinant_and_its_slopes_are_the_dense_ones(log_phi, years, ages):
    def dense(logs):
        return np.linalg.slogdet(dense_precision(np.exp(logs), years, ages))[1]

    value, slopes = random_field.log_determinant(np.exp(log_phi), years, ages)
    differences = [dense(log_phi + h) - dense(log_phi - h) for h in 1e-4 * np.eye(len(log_phi))]
    assert value == pytest.approx(dense(np.array(log_phi)), abs=1e-8)
    assert slopes == pytest.approx(np.divide(differences, 2e-4), abs=1e-5)


def test_a_fields_draws_have_its_covariance():
    phi, rng = np.array([2.0, 5.0, 9.0]), np.random.default_rng(1)
    draws = [random_field.deviations(phi, 3, 2, rng).ravel() for _ in range(8000)]
    expected = np.linalg.inv(dense_precision(phi, 3, 2))
    assert np.cov(np.transpose(draws)) == pytest.approx(expected, abs=0.05 * expected.max())


def test_a_draw_of_separable_f_has_its_noise_as_its_residuals():
    theta = {"sepFalpha": [-0.3, 0.1, 0.2], "sepFlogitRho": [0.5, 1.0], "sepFlogSd": [-2.0, -1.0]}
    noise, last = np.array([[0.4, -1.1, 2.0], [1.0] * 3, [0.0] * 3]), np.array([-2.0, -1, -0.3])

    @jax.jit
    def figures(theta, last):
        own = SeparableF(("1", "2", "3")).transition(last, theta)
        return own.residuals(own.draw(noise, last, None), None), own.mean.mean()

    residuals, level = figures({name: np.array(each) for name, each in theta.items()}, last)
    assert np.asarray(residuals) == pytest.approx(noise[0])
    assert level == pytest.approx(np.tanh(1.0) * last.mean() - 0.2)


@given(st.floats(*Share().limits))
def test_the_search_for_a_share_inverts_and_has_its_slope(logit):
    value, slope = Share().value(Share().search(np.array([logit])))
    assert (value[0], slope[0]) == pytest.approx((logit, 1 + np.exp(logit)), rel=1e-9, abs=1e-9)


@jax.jit
def covarying_derivatives(root, mean, present, direction):
    """Along one direction, the first three of ours and of the same density by `jnp.linalg`."""

    def parts(t):
        moved = root + t * direction
        return mean + t * direction[0], moved @ moved.T + np.eye(len(mean))

    def ours(t):
        return Covarying(*parts(t), present, 0 * present).nll(0 * mean, present).sum()

    def obvious(t):
        errors, covariance = parts(t)
        covariance = jnp.where(jnp.outer(present, present) > 0, covariance, np.eye(len(mean)))
        density = jax.scipy.stats.multivariate_normal.logpdf(errors * present, 0 * mean, covariance)
        return -density - 0.5 * np.log(2 * np.pi) * (1 - present).sum()

    functions, values = [ours, obvious], []
    for _ in range(4):
        values.append([each(0.0) for each in functions])
        functions = list(map(jax.grad, functions))
    return jnp.array(values).T


@given(st.integers(0, 10**6), st.lists(st.booleans(), min_size=3, max_size=3))
def test_a_covariance_that_moves_with_the_states_has_exact_derivatives(seed, present):
    rng = np.random.default_rng(seed)
    root, direction = rng.normal(size=(2, 3, 3))
    ours, obvious = covarying_derivatives(
        root, rng.normal(size=3), 1.0 * np.array(present), direction
    )
    assert np.asarray(ours) == pytest.approx(np.asarray(obvious), rel=1e-8, abs=1e-8)
