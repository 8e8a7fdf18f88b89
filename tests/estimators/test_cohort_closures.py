"""Cohort analysis, and the cohort truth, of a stock whose fishery was closed."""

import numpy as np
import pytest

from estimators.cohort.censored import CensoredFa
from estimators.cohort.estimator import Adapt
from tests.closed_stocks import CLOSURES, M, closed_stock, years_of
from tests.support import simulate


@pytest.mark.parametrize("when", CLOSURES)
def test_only_natural_mortality_acts_in_a_closed_year(when):
    stock, ssb = closed_stock(CLOSURES[when])
    estimate, is_closed = Adapt().fit(stock), stock.closed_years
    for name in ("fbar", "catch", "f_at_age", "catch_at_age"):
        assert (estimate.quantities[name][is_closed] == 0).all()
        assert (estimate.quantities[name][~is_closed] > 0).all()
    n = estimate.quantities["n_at_age"]
    assert np.allclose((n[1:, 1:3] / n[:-1, :2])[is_closed[:-1]], np.exp(-M), rtol=1e-12)
    assert all(np.isfinite(se).all() for se in estimate.log_se.values())
    assert np.abs(estimate.quantities["ssb"] / ssb - 1).mean() < 0.1
    assert "filled in" not in estimate.message


def test_a_closed_year_is_neither_censored_nor_tested():
    stock, _ = closed_stock(CLOSURES["middle"])
    estimate = CensoredFa(first_year=2008).fit(stock)
    assert estimate.statistics["censored_years"] == 16 - 3
    assert np.isnan(estimate.detection[stock.closed_years]).all()
    assert np.isfinite(estimate.detection[~stock.closed_years]).any()


def test_the_cohort_truth_keeps_a_closure():
    stock, _ = closed_stock(CLOSURES["end"])
    replicate = simulate(stock, truth="cohort", misreporting="scheme-b")
    assert years_of(stock, replicate.stock.closed_years) == CLOSURES["end"]
    for name in ("fbar", "catch"):
        assert years_of(stock, replicate.quantities[name] == 0) == CLOSURES["end"]
