"""Banded algebra, distributions and links, each against a slow and obvious version."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from estimators.engine.distributions.continuous import Censored, Normal, log_softplus
from estimators.engine.distributions.correlation import (
    Chain,
    Exchangeable,
    General,
    cholesky,
    reach_of,
)
from estimators.engine.distributions.special_functions import log_normal_mass
from estimators.engine.model.parameters import LOG_SD, Correlation, Logarithm, LogDistance
from estimators.engine.native import banded
from estimators.engine.native.xla import float64

seeds = st.integers(0, 2**32 - 1)


@given(st.integers(1, 90), st.integers(1, 40), seeds, st.booleans())
def test_banded_algebra_matches_dense(size, width, seed, is_complex):
    rng, width = np.random.default_rng(seed), min(width, size)
    matrix = np.triu(
        np.tril(rng.normal(size=(size, size)) * (1 + 0.5j if is_complex else 1)), 1 - width
    )
    matrix = matrix + matrix.T + 8 * width * np.eye(size)

    def band_of(dense):
        return np.stack([np.pad(np.diag(dense, -d), (0, d)) for d in range(width)], axis=1)

    factor, right = band_of(matrix), rng.normal(size=(size, rng.integers(1, 70)))
    assert banded.multiply(band_of(matrix.real), right) == pytest.approx(matrix.real @ right)
    banded.factorize(factor)
    assert (factor[:, 0] / width).prod() == pytest.approx(np.linalg.det(matrix / width))
    assert banded.solve_many(factor, right) == pytest.approx(np.linalg.solve(matrix, right))
    assert banded.solve(factor, right[:, 0].copy()) == pytest.approx(
        np.linalg.solve(matrix, right[:, 0])
    )
    assert banded.selected_inverse(factor) == pytest.approx(band_of(np.linalg.inv(matrix)))


@pytest.mark.parametrize("lower", [-60.0, -41.0, -30.5, -8.0, -1.0, 0.3, 7.0, 29.9, 40.0])
@pytest.mark.parametrize("width", [0.01, 1.0, 56.0])
def test_interval_mass_and_four_derivatives_far_into_the_tails(lower, width):
    def exact(at):
        low, high = (at, at + width) if lower < 0 else (-at - width, -at)
        return mpmath.log(mpmath.ncdf(high) - mpmath.ncdf(low))

    function = lambda at: log_normal_mass(at, jnp.array(width))  # noqa: E731
    with float64(), mpmath.workdps(80):
        for order in range(5):
            expected = float(mpmath.diff(exact, mpmath.mpf(lower), order))
            assert float(function(jnp.array(lower))) == pytest.approx(expected, rel=1e-7, abs=2e-6)
            function = jax.grad(function)


@pytest.fixture(scope="module")
def cholesky_compiled_once():
    """Outside `jit`, its scan is compiled anew at every call."""
    with pytest.MonkeyPatch.context() as patch:
        for module in ("correlation", "continuous"):
            patch.setattr(f"estimators.engine.distributions.{module}.cholesky", jax.jit(cholesky))
        yield


@pytest.mark.usefixtures("cholesky_compiled_once")
@given(seeds, st.sampled_from(["chain", "exchangeable", "general"]))
def test_correlated_density_is_the_marginal_one_of_the_cells_present(seed, kind):
    rng = np.random.default_rng(seed)
    mean, value, log_sd = rng.normal(size=(3, 5))
    present, links = rng.random(5) < 0.7, rng.uniform(-0.9, 0.9, 4)
    present[rng.integers(5)] = True
    if kind == "chain":
        matrix = np.array(
            [[links[min(i, j) : max(i, j)].prod() for i in range(5)] for j in range(5)]
        )
    else:
        matrix = (
            np.corrcoef(rng.normal(size=(5, 9))) if kind == "general" else 0.6 + 0.4 * np.eye(5)
        )
    with float64():
        structure = {
            "chain": Chain(jnp.array(links), reach_of(present[None])),
            "exchangeable": Exchangeable(jnp.array(0.6), 5),
            "general": General(jnp.array(matrix)),
        }[kind]
        normal = Normal(jnp.array(mean), jnp.array(log_sd), structure)
        nll = normal.nll(jnp.array(value), jnp.array(present * 1.0)).sum()
        noise = jnp.array(rng.normal(size=(3, 5))).at[1].set(0.5)
        whitened = normal.residuals(
            normal.draw(noise, value, present * 1.0), jnp.array(present * 1.0)
        )
    covariance = (matrix * np.exp(np.add.outer(log_sd, log_sd)))[np.ix_(present, present)]
    assert nll == pytest.approx(
        -stats.multivariate_normal.logpdf(value[present], mean[present], covariance)
    )
    assert np.asarray(whitened)[present] == pytest.approx(np.asarray(noise[0])[present])


def test_heavy_tails_are_the_mixture_in_density_and_in_draws():
    rng, count = np.random.default_rng(0), 4000
    noise = np.stack([rng.standard_normal(count), rng.random(count), rng.standard_t(3, count)])
    with float64():
        normal = Normal(jnp.zeros(count), jnp.log(2.0), heavy_tail=0.4)
        drawn = np.asarray(normal.draw(noise, None, None))
        density = np.exp(-np.asarray(normal.nll(drawn, None)))
    assert density == pytest.approx(
        0.6 * stats.norm.pdf(drawn, 0, 2) + 0.4 * stats.t.pdf(drawn, 3, 0, 2)
    )
    assert (
        stats.kstest(drawn / 2, lambda x: 0.6 * stats.norm.cdf(x) + 0.4 * stats.t.cdf(x, 3)).pvalue
        > 0.001
    )


def test_redrawn_bounds_have_the_censored_likelihood_as_their_density():
    rng, count, width = np.random.default_rng(0), 20_000, 0.4
    noise = np.stack([rng.standard_normal(count), rng.random(count), np.zeros(count)])
    edges = np.linspace(0.2, 1.4, 601)
    with float64():
        lower, upper = np.asarray(
            Censored(jnp.ones(count), 0.1).draw(noise, np.array([[0], [width]]), None)
        )
        density = np.exp(
            -np.asarray(Censored(jnp.ones(1), 0.1).nll(np.stack([edges, edges + width]), None))
        )
    assert upper - lower == pytest.approx(width)
    assert (
        stats.kstest(lower, lambda x: np.interp(x, edges, density.cumsum() / density.sum())).pvalue
        > 0.001
    )


@given(
    st.sampled_from([LOG_SD, Logarithm(0.5, 1e-7), Correlation(), LogDistance()]),
    st.floats(-5, 2.5),
)
def test_links_invert_and_know_their_slope(link, value):
    point = link.search(np.array([value]))
    found, slope = link.value(point)
    step = 1e-5 / abs(slope)
    assert found == pytest.approx(value, abs=1e-9)
    assert (link.value(point + step)[0] - link.value(point - step)[0]) / (
        2 * step
    ) == pytest.approx(slope, rel=1e-4)


@given(st.floats(-800, 800) | st.floats(-12, -8))
def test_log_softplus_and_its_slope_hold_far_into_the_tails(x):
    with float64(), mpmath.workdps(40):
        value, slope = jax.value_and_grad(log_softplus)(jnp.asarray(x))
        softplus = mpmath.log1p(mpmath.exp(x))
        assert float(value) == pytest.approx(float(mpmath.log(softplus)), abs=1e-10)
        assert float(slope) == pytest.approx(float(mpmath.sigmoid(x) / softplus), rel=1e-10)
