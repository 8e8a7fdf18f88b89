import numpy as np
import pytest
from scipy import stats

import simstudy
from estimators.engine.xla import float64
from estimators.sam.scaled import SamFixed
from estimators.sam.window_scan import WindowScan
from simstudy.protocols.estimator import Request
from tests.support import replicates, simulate


def scale_of(estimate):
    return next(each for each in estimate.parameters if each.name == "logScale")


def test_the_estimated_window_is_the_best_candidate_and_pays_for_the_search():
    stock = simulate(misreporting={"pattern": "scheme-b", "kappa": 0.3, "last_years": 6}).stock
    estimate = simstudy.fit(stock, "sam-unknown-window", {"shortest": 3, "longest": 9}, peels=1)
    fits = {year: SamFixed(first_year=year).fit(stock) for year in range(2006, 2013)}
    year, best = min(fits.items(), key=lambda pair: pair[1].nll)
    assert estimate.statistics["first_year"] == year
    weights = np.exp([best.nll - each.nll for each in fits.values()])
    shifts = [np.log(each.quantities["catch"] / best.quantities["catch"]) for each in fits.values()]
    squares = np.square(shifts) + np.square([each.log_se["catch"] for each in fits.values()])
    assert estimate.log_se["catch"] == pytest.approx(
        np.sqrt(np.average(squares, 0, weights)), rel=0.005
    )
    assert estimate.peels[0].converged
    # Seven windows cost more than one, and less than seven that are independent.
    widening = scale_of(estimate).se / scale_of(best).se
    assert 1.1 < widening < stats.norm.isf(0.025 / 7) / 1.96
    assert 0.5 < estimate.aic - best.aic < stats.chi2.isf(stats.chi2.sf(2, 1) / 7, 1) - 2


def test_one_candidate_is_the_named_window_with_its_likelihood_ratio_test():
    stock = simulate(replicate=2).stock
    estimate = simstudy.fit(stock, "sam-unknown-window", {"shortest": 10, "longest": 10})
    named, honest = simstudy.fit(stock, "sam-fixed"), simstudy.fit(stock)
    assert scale_of(estimate).se == pytest.approx(scale_of(named).se, rel=0.04)
    assert estimate.aic == pytest.approx(named.aic, abs=0.2)
    p_value = stats.chi2.sf(2 * (honest.nll - named.nll), 1)
    assert estimate.statistics["p_value"] == pytest.approx(p_value, abs=0.03)


def test_a_scan_from_one_fit_gives_the_likelihood_ratios_of_refits():
    stock = simulate(misreporting={"pattern": "scheme-b", "kappa": 0.2, "ended_years_ago": 4}).stock
    windows = [range(2001, 2011), range(1995, 2000), range(2008, 2015), range(2003, 2006)]
    with float64():
        scan = WindowScan(SamFixed().optimize(stock, Request()), stock.years, windows)
    honest = simstudy.fit(stock).nll
    refits = [SamFixed(first_year=each[0], last_year=each[-1]).fit(stock).nll for each in windows]
    assert scan.statistics() == pytest.approx(2 * (honest - np.array(refits)), rel=0.15, abs=0.2)


def test_a_window_that_has_ended_is_found_or_pointed_out():
    stock = simulate(misreporting={"pattern": "scheme-b", "kappa": 2, "ended_years_ago": 5}).stock
    found = simstudy.fit(stock, "sam-unknown-window", {"search_last_year": True})
    assert [found.statistics[name] for name in ("first_year", "last_year")] == [2000, 2009]
    assert found.nll == pytest.approx(SamFixed(ended_years_ago=5).fit(stock).nll, abs=1e-5)
    assert "set search_last_year" in simstudy.fit(stock, "sam-unknown-window").message


@pytest.mark.slow
@pytest.mark.parametrize(
    ("truth", "search_last_year"), [("fresh-process", False), ("fitted-history", True)]
)
def test_the_interval_of_a_searched_scale_covers_one_when_catch_is_honest(truth, search_last_year):
    options = {"search_last_year": search_last_year}
    fits = [
        simstudy.fit(e.stock, "sam-unknown-window", options) for e in replicates(400, truth=truth)
    ]
    covers = [each.converged and abs((s := scale_of(each)).estimate) < 1.96 * s.se for each in fits]
    assert 0.92 <= np.mean(covers) < 0.995
