"""The distributions of compositions, against SciPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from estimators.engine.distributions.compositions import Counts, Dirichlet, LogisticNormal
from estimators.engine.distributions.quantiles import binomial_quantile, log_gamma_quantile
from estimators.engine.distributions.special_functions import log_rising_ratio
from estimators.engine.inference.simulation import unit_noise
from estimators.engine.native.xla import float64

EXPECTED = np.array([0.1, 0.05, 0.3, 0.25, 0.2, 0.1])
SEEN = np.array([1.0, 0, 1, 1, 1, 0])
SHARES = np.array([0.2, 0, 0.4, 0.1, 0.3, 0])
MISSED, POOLED = np.array([0.1, 0.3, 0.25, 0.2]) / 0.85, np.array([0.1, 0.35, 0.25, 0.3])
ALL, RHO = np.ones(6), 0.6


@pytest.fixture(autouse=True)
def double_precision():
    with float64():
        yield


def of(kind, cells, pools, *parameters):
    arrays = (None if p is None else jnp.asarray(p, float) for p in parameters)
    return kind(jnp.log(7 * EXPECTED), jnp.asarray(cells), jnp.zeros(()), pools, *arrays)


def density(distribution):
    return -float(distribution.nll(jnp.asarray(SHARES), None).sum())


def test_counts_have_the_multinomial_and_the_dirichlet_multinomial_densities():
    counts = np.round(50 * SHARES)
    ways = special.gammaln(51) - special.gammaln(counts + 1).sum()
    multinomial = stats.multinomial.logpmf(counts, 50, EXPECTED)
    assert density(of(Counts, ALL, False, 50)) + ways == pytest.approx(multinomial)
    mixed = stats.dirichlet_multinomial.logpmf(counts, 12 * EXPECTED, 50)
    assert density(of(Counts, ALL, False, 50, np.log(12))) + ways == pytest.approx(mixed)
    assert density(of(Counts, ALL, False, 50, 30.0)) + ways == pytest.approx(multinomial, abs=1e-9)


@pytest.mark.parametrize(("pools", "expected"), [(False, MISSED), (True, POOLED)])
def test_shares_have_their_densities_over_the_cells_that_are_present(pools, expected):
    shares = SHARES[SEEN > 0]
    dirichlet = stats.dirichlet.logpdf(shares, 20 * expected)
    assert density(of(Dirichlet, SEEN, pools, np.log(20))) == pytest.approx(dirichlet)
    ratios = np.log(shares / expected)[:-1] - np.log(shares / expected)[-1]
    distances = np.abs(np.subtract.outer([0, 2, 3], [0, 2, 3]))
    for links, correlation in ((None, np.eye(3)), (np.full(5, RHO), RHO**distances)):
        normal = stats.multivariate_normal.logpdf(ratios, cov=0.16 * correlation)
        found = density(of(LogisticNormal, SEEN, pools, np.log(0.4), links))
        assert found == pytest.approx(normal - np.log(shares).sum())


CASES = {
    "multinomial": (Counts, ALL, False, 200),
    "large multinomial": (Counts, ALL, False, 5000),
    "dirichlet-multinomial": (Counts, ALL, False, 200, np.log(60)),
    "dirichlet": (Dirichlet, SEEN, True, np.log(30)),
    "logistic normal": (LogisticNormal, SEEN, False, np.log(0.4), np.full(5, RHO)),
}


@pytest.mark.parametrize("case", CASES)
def test_draws_have_independent_standard_residuals(case):
    distribution = of(*CASES[case])

    def residuals(noise):
        drawn = of(*CASES[case]).draw(noise, None, None) * distribution.cells
        return drawn.sum(), of(*CASES[case]).residuals(drawn, None)

    sums, errors = jax.jit(jax.vmap(residuals))(unit_noise(np.random.default_rng(1), 4000, 6))
    errors = np.asarray(errors)[:, np.asarray(distribution.has_later) > 0]
    np.testing.assert_allclose(sums, 1)
    np.testing.assert_allclose(errors.mean(axis=0), 0, atol=0.06)
    np.testing.assert_allclose(np.cov(errors.T), np.eye(errors.shape[1]), atol=0.08)


def test_a_year_without_a_composition_adds_nothing_and_has_finite_derivatives():
    for kind, _, pools, *parameters in CASES.values():

        def nll(logs, kind=kind, pools=pools, parameters=parameters):
            own = map(jnp.asarray, parameters)
            return kind(logs, jnp.zeros(6), jnp.zeros(()), pools, *own).nll(0 * logs, None).sum()

        value, slopes = jax.jit(jax.value_and_grad(nll))(jnp.log(EXPECTED))
        assert value == 0
        assert not np.any(slopes)


def test_gamma_quantiles_are_scipys():
    normal, shape = np.meshgrid(np.linspace(-5, 5, 21), np.geomspace(0.02, 1e6, 40))
    found = np.asarray(jax.jit(log_gamma_quantile)(normal, shape))
    expected = np.log(stats.gamma.ppf(stats.norm.cdf(normal), shape).clip(1e-300))
    in_sds = (found - expected) / np.sqrt(special.polygamma(1, shape))
    assert np.abs(in_sds[expected > -600]).max() < 1e-3


_binomial = jax.jit(binomial_quantile)


@settings(deadline=None, derandomize=True, max_examples=200)
@given(st.floats(-4, 4), st.integers(0, 5000), st.floats(1e-6, 1 - 1e-6))
def test_binomial_quantiles_are_scipys(normal, trials, share):
    with float64():
        found = float(_binomial(normal, float(trials), share))
    low, high = stats.binom.ppf(stats.norm.cdf(normal + np.array([-1e-6, 1e-6])), trials, share)
    margin = trials * share * (1 - share) > 100
    assert low - margin <= found <= high + margin


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_the_derivatives_of_a_rising_ratio_are_those_of_its_product(order):
    x, count = np.geomspace(0.01, 1e4, 13), 7
    powers = (x[:, None] + np.arange(count)) ** -float(order) - x[:, None] ** -float(order)
    expected = (-1) ** (order - 1) * special.factorial(order - 1) * powers.sum(axis=1)
    found = log_rising_ratio(jnp.asarray(x), jnp.asarray(7.0), order)
    np.testing.assert_allclose(found, expected, rtol=1e-7)
