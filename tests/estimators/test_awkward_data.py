"""Gaps, wrong units and values that the data do not determine."""

from dataclasses import replace

import numpy as np
import pytest

import simstudy
from estimators.sam.estimator import unobserved_ages
from simstudy import InputError
from simstudy.stock.fleet import Fleet
from simstudy.stock.stock import CatchBounds
from tests.references import assess
from tests.support import built_in, simulate, small_stock


def without(stock, cells):
    catch = stock.catch_at_age
    catch[cells] = np.nan
    return stock.with_catch(catch)


def test_a_year_with_a_missing_cell_has_no_reported_total():
    assert np.flatnonzero(np.isnan(without(small_stock(), (4, 1)).reported_catch)).tolist() == [4]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "options"),
    [("sam-censored", {"upper": 1.0}), ("van-beveren", {"bounds": "uncensored"})],
)
def test_a_missing_cell_is_no_catch_of_zero(estimator, options):
    stock = simulate().stock
    weights = (stock.catch_at_age * stock.catch_weight)[-4]
    assert weights.max() > 0.3 * weights.sum()
    gapped = without(stock, (-4, weights.argmax()))
    found = assess(gapped, None, estimator, **options).quantities
    fitted = (found["catch_at_age"] * stock.catch_weight)[-4]
    # The bounds meet, so the other ages' total is observed with a CV of at most 5%.
    assert fitted.sum() - fitted[weights.argmax()] == pytest.approx(
        gapped.counted_catch[-4], rel=0.1
    )
    assert found["catch"][-4] == pytest.approx(fitted.sum())


@pytest.mark.parametrize("factor", [1000, 0.001])
@pytest.mark.parametrize("estimator", ["sam-censored", "van-beveren"])
def test_bounds_in_other_units_are_refused(estimator, factor):
    stock = small_stock()
    lower = stock.reported_catch * np.where(np.array(stock.years) == 2005, factor, 1)
    with pytest.raises(InputError, match=r"in 2005 .*check their units"):
        simstudy.fit(replace(stock, catch_bounds={"": CatchBounds(lower, 2 * lower)}), estimator)


def test_cohort_analysis_needs_an_index_at_age():
    stock = small_stock()
    index = Fleet.survey("eggs", stock.years, None, np.ones((12, 1)))
    with pytest.raises(InputError, match="needs an index at age"):
        simstudy.fit(replace(stock, surveys=(index,)), "adapt")


def test_values_set_by_a_limit_of_the_search_have_no_interval():
    truth = {"kind": "cohort", "survey_cv": 0.2, "catch_cv": 0.072}
    stock = simulate(built_in("synthetic-gulf-cod"), truth=truth).stock
    assert np.isfinite(assess(stock, None, "adapt").log_se["fbar"]).all()
    index = stock.surveys[0].values.copy()
    index[-1, 0] *= 1e-9
    survey = replace(stock.surveys[0], values=index)
    estimate = assess(replace(stock, surveys=(survey,)), None, "adapt")
    assert "its limit in log_survivors[age" in estimate.message
    assert np.isfinite(estimate.log_se["recruitment"][[0, -1]]).tolist() == [True, False]


def test_a_first_year_with_unobserved_ages_is_named():
    stock = simulate().stock
    stock = without(stock, slice(1))
    assert (unobserved_ages(stock, 1963), unobserved_ages(stock, 1964)) == ([5, 6], [])
    estimate = assess(stock)
    assert not estimate.converged
    assert "age 5 and 6 in the first year, 1963" in estimate.message
    assert "later, in 1964" in estimate.message


def test_f_and_catch_at_an_unfished_age_are_0_in_every_year():
    stock = small_stock()
    stock = stock.with_catch(stock.catch_at_age * [np.nan, 1, 1])
    keys = [[-1, 0, 0], [-1, -1, -1]]
    estimate = simstudy.fit(stock, options={"config": {"keyLogFsta": keys}}, detail=False)
    for name in ("f_at_age", "catch_at_age"):
        assert estimate.quantities[name][:, 0].tolist() == [0] * len(stock.years)
