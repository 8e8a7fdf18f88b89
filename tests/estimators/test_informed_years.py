"""The detection statistic exists only in the years that the surveys inform."""

from dataclasses import replace

import numpy as np
import pytest

import simstudy
from estimators.cohort.censored import CensoredFa
from estimators.cohort.data import CohortData
from estimators.engine.native.xla import float64
from simstudy import diagnostics
from tests.support import built_in, replicates, small_stock


def without(stock, years, of_surveys=True):
    def cut(fleet):
        is_lost = np.isin(fleet.years, years)[:, None] & (fleet.is_survey == of_surveys)
        return replace(fleet, values=np.where(is_lost, np.nan, fleet.values))

    return stock.with_fleets(list(map(cut, stock.fleets)))


@pytest.mark.parametrize(
    ("unsurveyed", "uninformed"),
    [
        ([], []),
        ([2000, 2001, 2002], [2000, 2001, 2002]),
        ([2009, 2010, 2011], [2009, 2010, 2011]),
        ([2001, 2003, 2005], []),
        # With three ages, no cohort is seen on both sides of two years.
        ([2004, 2005], [2004, 2005]),
    ],
)
def test_a_year_is_informed_by_its_own_survey_or_by_a_cohort_that_spans_it(unsurveyed, uninformed):
    data = CohortData(without(small_stock(), unsurveyed))
    assert np.array(data.years)[~data.informed_years].tolist() == uninformed


def test_a_catch_that_is_filled_in_is_not_tested():
    data = CohortData(without(small_stock(), [2005], of_surveys=False))
    assert np.array(data.years)[~data.informed_years].tolist() == [2005]


def test_no_z_and_no_flag_is_given_before_the_first_survey():
    pattern = {"pattern": "scheme-b", "kappa": 0.75, "first_year": 1975, "last_year": 1985}
    truth = {"kind": "cohort", "survey_cv": 0.1}
    (data,) = replicates(1, built_in("synthetic-gulf-cod"), truth=truth, misreporting=pattern)
    stock = without(data.stock, range(1971, 1980))
    result = diagnostics.detection(stock, replicates=19)
    assert result.table["year"].tolist() == list(range(1980, 2006))
    assert "explains in 1980 to 1985 " in result.finding
    assert "The catch of 1971 to 1979 is not tested" in result.finding
    is_early = np.array(stock.years) < 1980
    statistic = simstudy.fit(stock, "censored-fa", {"censor": "all"}).detection
    assert np.isnan(statistic).tolist() == is_early.tolist()
    by_threshold = CensoredFa(censor="detected", threshold=-99.0).censoring
    with float64():
        assert by_threshold(stock).years.tolist() == (~is_early).tolist()
