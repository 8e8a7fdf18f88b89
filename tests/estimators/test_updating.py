"""A closed loop's warm refits, against fits of the same data from scratch."""

import numpy as np
import pytest

from estimators.sam.changes import SamAveraged, SamFixed, SamUnknownWindow
from estimators.sam.estimator import Sam
from simstudy.protocols.estimator import Request
from tests.loops import YEARS, constant, finished
from tests.support import slow_cases


@pytest.mark.parametrize(
    "estimator",
    [
        Sam(),
        *slow_cases(
            SamFixed(last_years=5),
            SamUnknownWindow(),
            SamUnknownWindow(least_bayes_factor=0),
            SamAveraged(),
        ),
    ],
)
def test_an_update_is_the_fit_from_scratch(estimator):
    loop, _ = finished(constant(2))
    memory, longest = None, len(loop.data(YEARS - 1).years)
    for years_on in range(YEARS):
        estimate, memory = estimator.update(stock := loop.data(years_on), memory, longest)
    cold = estimator.assess(stock, Request(forecast_errors=True))
    assert estimate.nll == pytest.approx(cold.nll, abs=1e-5)
    assert estimate.quantities["ssb"] == pytest.approx(cold.quantities["ssb"], rel=1e-3)
    # The average information stands in for the Hessian.
    ours, exact = (np.diag(each.forecast_errors.states[2019]) for each in (estimate, cold))
    assert np.sqrt(ours) == pytest.approx(np.sqrt(exact), rel=0.05)


def test_a_window_is_cut_to_the_data_and_is_no_part_of_the_model_until_it_begins():
    loop, _ = finished()
    model = SamFixed(first_year=2016, last_year=2018)
    windows = [model.in_force(stock := loop.data(n)) for n in range(YEARS)]
    assert windows[:2] == [Sam(), Sam()]
    assert [each.years(stock)[-1] for each in windows[2:]] == [2016, 2017, 2018, 2018]
    assert SamFixed(last_years=3).in_force(stock).years(stock) == range(2017, 2020)
