import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from estimators.engine.native.xla import float64
from estimators.parts import correlation, fishing, likelihoods
from estimators.parts.correlation import ar1_from_zero, stationary_ar1
from estimators.parts.indexing import block_indicators, pick
from tests.support import small_stock


@given(st.lists(st.integers(-1, 4), min_size=1, max_size=9))
def test_pick_is_indexing(keys):
    assert pick(jnp.arange(10.0, 15), keys, -7.0).tolist() == [
        -7 if key < 0 else 10 + key for key in keys
    ]


def test_logits_are_continuation_ratios_and_invert():
    stock = small_stock(ages=5)
    shares = stock.catch.values / stock.catch.values.sum(axis=1, keepdims=True)
    ratios = shares[:, :-1] / (1 - np.cumsum(shares, axis=1) + shares)[:, :-1]
    logits = likelihoods.observed_logits(stock)
    assert logits == pytest.approx(np.log(ratios / (1 - ratios)))
    assert likelihoods.catch_from_logits(stock, logits) == pytest.approx(shares)
    with float64():
        assert np.asarray(likelihoods.predicted_logits(jnp.log(shares[0]) + 800)) == pytest.approx(
            logits[0]
        )


def test_ar1_by_ar1_has_the_separable_covariance():
    values = np.random.default_rng(0).normal(size=(4, 3))
    with float64():
        over_ages, log_sd = correlation.ar1(jnp.array(0.5), 3), jnp.log(jnp.array([1.5]))
        years = (
            stationary_ar1(
                jnp.zeros(1),
                jnp.array(values[y - 1]),
                log_sd,
                jnp.array(0.8),
                jnp.full(1, float(y > 0)),
                over_ages,
            )
            for y in range(4)
        )
        nll = sum(float(each.nll(row, None).sum()) for each, row in zip(years, values, strict=True))
    gaps = np.abs(np.subtract.outer(range(4), range(4)))
    covariance = 1.5**2 * np.kron(0.8**gaps, 0.5 ** gaps[:3, :3])
    assert nll == pytest.approx(-stats.multivariate_normal.logpdf(values.ravel(), cov=covariance))


def test_ar1_from_zero_has_the_innovations_as_its_residuals():
    u = np.array([0.3, -0.2, 0.5, 0.1])
    with float64():
        residuals = ar1_from_zero(
            jnp.zeros(4), jnp.log(jnp.array([2.0])), jnp.array([0.6])
        ).residuals(u, None)
    assert np.asarray(residuals) == pytest.approx((u - 0.6 * np.append(0, u[:-1])) / 2)


def test_shapes_of_f():
    with float64():
        assert np.exp(
            fishing.rising(jnp.log(jnp.array([0.1])), jnp.log(jnp.array([0.2, 0.05])))
        ) == pytest.approx([0.1, 0.3, 0.35])
        assert fishing.separable(jnp.array([-2.0]), jnp.array([0.5]), 3).tolist() == [
            -1.5,
            0.5,
            0.5,
        ]


def test_a_break_year_belongs_to_the_earlier_block():
    assert block_indicators(range(2000, 2004), [2001]).argmax(axis=1).tolist() == [0, 0, 1, 1]
