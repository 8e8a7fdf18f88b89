"""The quantile residuals of compositions: against SciPy's distributions, and on simulated data."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import simstudy
from estimators.engine.distributions.conditionals import LEAST_SHARE, BetaBinomials, Betas
from tests.support import shared, slow_cases
from tests.wham_stocks import RECRUITS, drawn, wham_stock

EXPECTED, ROWS = np.array([0.01, 0.5, 0.3, 0.15, 0.03, 0.01]), 4000
IS_FREE = np.arange(6) < 5


def of_counts(shares, size, dispersion=0.0):
    ones = np.ones((len(shares), 1))
    return BetaBinomials(ones * IS_FREE, shares, ones * EXPECTED, ones * size, ones * dispersion)


def of_shares(shares, concentration):
    return Betas(np.tile(IS_FREE, (len(shares), 1)), shares, concentration * EXPECTED + 0 * shares)


@given(st.lists(st.integers(0, 9), min_size=6, max_size=6), st.sampled_from([0, 1e-9, 0.02, 3]))
def test_a_count_has_the_quantile_of_scipys_distribution_given_the_younger_ages(counts, dispersion):
    counts = np.add(counts, np.arange(6) == 5)
    uniform, left = np.linspace(0.1, 0.9, 6), counts[::-1].cumsum()[::-1]
    own, rest = EXPECTED[:5], 1 - EXPECTED.cumsum()[:5]
    given = stats.binom(left[:5], own / (own + rest))
    if dispersion > 1e-6:
        given = stats.betabinom(left[:5], own / dispersion, rest / dispersion)
    expected = given.cdf(counts[:5] - 1) + uniform[:5] * given.pmf(counts[:5])
    found = of_counts(counts[None] / left[0], left[0], dispersion).quantile_residuals(uniform[None])
    assert stats.norm.cdf(found[0, :5]) == pytest.approx(expected, abs=1e-6)
    assert np.isnan(found[0, 5])


def test_a_share_has_the_quantile_of_scipys_beta_distribution_even_far_in_its_tail():
    shares = np.array([0.7, 0.01, 0.1, 0.1, 0.05, 0.04])
    given = stats.beta(50 * EXPECTED[:5], 50 * (1 - EXPECTED.cumsum()[:5]))
    of_left = (shares / shares[::-1].cumsum()[::-1])[:5]
    lower, upper = stats.norm.ppf(given.cdf(of_left)), stats.norm.isf(given.sf(of_left))
    found = of_shares(shares[None], 50).quantile_residuals(np.full((1, 6), 0.5))[0]
    assert found[0] > 9 and found[1] < -9
    assert found[:5] == pytest.approx(np.where(lower < 0, lower, upper))


def test_counts_that_are_not_whole_are_rounded_without_bias():
    """At the first age, 0.3 of a fish is 0 or 1, and the residual tells which."""
    shares = np.tile([0.3, 4.2, 3.1, 1.4, 0.6, 0.4], (ROWS, 1)) / 10
    found = of_counts(shares, 10.7).quantile_residuals(np.random.default_rng(1).random((ROWS, 6)))
    counts = stats.binom.ppf(stats.norm.cdf(found[:, 0]), 10, EXPECTED[0])
    assert set(counts) == {0, 1}
    assert counts.mean() == pytest.approx(0.3, abs=0.025)


SAMPLES = {
    "a few fish": lambda rng: of_counts(rng.multinomial(8, EXPECTED, ROWS) / 8, 8),
    "very many fish": lambda rng: of_counts(rng.multinomial(1e9, EXPECTED, ROWS) / 1e9, 1e9),
    "clustered fish": lambda rng: of_counts(
        rng.multinomial(40, rng.dirichlet(5 * EXPECTED, ROWS)) / 40, 40, 1 / 5
    ),
    "very many clustered fish": lambda rng: of_counts(
        rng.multinomial(1e9, rng.dirichlet(200 * EXPECTED, ROWS)) / 1e9, 1e9, 1 / 200
    ),
    "shares that underflow": lambda rng: of_shares(
        (lambda g: g / g.sum(axis=1)[:, None])(rng.gamma(5 * EXPECTED, size=(ROWS, 6))).clip(
            2 * LEAST_SHARE
        ),
        5,
    ),
}


@pytest.mark.parametrize("sample", SAMPLES)
def test_true_compositions_have_independent_standard_normal_residuals(sample):
    rng = np.random.default_rng(1)
    found = SAMPLES[sample](rng).quantile_residuals(rng.random((ROWS, 6)))[:, :5]
    for at, column in enumerate(found.T):
        is_there = ~np.isnan(column)
        assert stats.kstest(column[is_there], "norm").pvalue > 0.001
        for earlier in found[is_there, :at].T:
            both = np.ma.masked_invalid([earlier, column[is_there]])
            assert abs(np.ma.corrcoef(both)[0, 1]) < 4 / np.sqrt(is_there.sum())


def check_normal(stock, count):
    fits = [simstudy.fit(replicate.stock) for replicate in drawn(stock, count)]
    sources = [source for fit in fits for source in fit.detail.sources if source.unit == "share"]
    found = np.concatenate([source.one_step_ahead.ravel() for source in sources])
    found = found[~np.isnan(found)]
    assert abs(found.mean()) < 0.06
    assert found.std() == pytest.approx(1, abs=0.06)
    assert abs(stats.skew(found)) < 0.15 and abs(stats.kurtosis(found)) < 0.3
    totals = [s.one_step_ahead for fit in fits for s in fit.detail.sources if s.unit != "share"]
    assert abs(np.nanmean(totals)) < 0.12


def test_small_samples_from_the_true_model_have_normal_one_step_ahead_residuals():
    check_normal(
        wham_stock(RECRUITS + "catch_info.catch_Neff = 12\nindex_info.index_Neff = 12"), 12
    )


@pytest.mark.filterwarnings("ignore::simstudy.errors.InputWarning")
@pytest.mark.parametrize(
    "case",
    slow_cases(
        "02-snemayt-rec", "03-gomcod-mramp-rec-ar1", "04-snemayt-naa-iid", "05-gomcod-2dar1"
    ),
)
def test_data_from_a_real_assessment_have_normal_one_step_ahead_residuals(case):
    check_normal(simstudy.read_stock(shared(f"wham/{case}.rds")), 6)


def test_every_observation_has_a_residual_but_the_last_age_and_a_refit_has_the_same():
    stock = wham_stock(RECRUITS)
    first, again = (simstudy.fit(stock).detail.sources for _ in range(2))
    for source, other in zip(first, again, strict=True):
        has_one = ~np.isnan(source.observed)
        if source.unit == "share":
            has_one &= source.observed[:, ::-1].cumsum(axis=1)[:, ::-1] > 0
            has_one[:, -1] = False
        for name in ("decorrelated", "one_step_ahead"):
            np.testing.assert_array_equal(~np.isnan(source.arrays[name]), has_one)
            np.testing.assert_array_equal(source.arrays[name], other.arrays[name])


@pytest.mark.slow
def test_without_random_effects_the_past_tells_nothing_more():
    for source in simstudy.fit(wham_stock()).detail.sources:
        assert source.one_step_ahead == pytest.approx(source.decorrelated, abs=0.01, nan_ok=True)
