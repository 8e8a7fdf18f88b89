import numpy as np
import pytest
from scipy import stats

import simstudy
from estimators.changes.windows import WindowScan
from estimators.engine.inference.residuals import linearized, process_errors
from estimators.engine.laplace.approximation import Laplace
from estimators.engine.native.xla import float64
from estimators.sam.changes import SamFixed, SamUnknownWindow
from simstudy.protocols.estimator import Request
from tests.support import replicates, shared, simulate, small_stock

FIRST_YEAR_ALWAYS = {"search_last_year": False, "least_bayes_factor": 0}


def scale_of(estimate):
    return next(each for each in estimate.parameters if each.name == "logScale")


def test_the_estimated_window_is_the_best_candidate_and_pays_for_the_search():
    stock = simulate(misreporting={"pattern": "scheme-b", "kappa": 0.3, "last_years": 6}).stock
    estimate = simstudy.fit(
        stock, "sam-unknown-window", {"shortest": 3, "longest": 9, **FIRST_YEAR_ALWAYS}, peels=1
    )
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
    widening = estimate.statistics["se_factor"]
    assert scale_of(estimate).se >= 0.999 * widening * scale_of(best).se
    assert estimate.log_se["scale"][-1] == pytest.approx(scale_of(estimate).se, rel=0.01)
    assert 1.1 < widening < stats.norm.isf(0.025 / 7) / 1.96
    assert 0.5 < estimate.aic - best.aic < stats.chi2.isf(stats.chi2.sf(2, 1) / 7, 1) - 2


@pytest.mark.parametrize("replicate", [2, 3, 4])
def test_one_candidate_has_the_more_cautious_result_of_the_named_windows_two_fits(replicate):
    stock = simulate(replicate=replicate).stock
    estimate = simstudy.fit(
        stock, "sam-unknown-window", {"shortest": 10, "longest": 10, **FIRST_YEAR_ALWAYS}
    )
    named, free = (simstudy.fit(stock, "sam-fixed", {"free_f_steps": f}) for f in (False, True))
    assert named.likelihood_of != free.likelihood_of
    assert estimate.aic == pytest.approx(named.aic, abs=0.2)
    side = np.sign(scale_of(named).estimate)
    ours, *ends = (side * p.estimate - 1.96 * p.se for p in map(scale_of, (estimate, named, free)))
    assert ours == pytest.approx(min(ends), abs=0.01)
    ratio = 2 * (simstudy.fit(stock).nll - named.nll)
    z = max(side * scale_of(free).estimate / scale_of(free).se, 0)
    p_value = stats.chi2.sf(min(ratio, z**2), 1)
    assert estimate.statistics["p_value"] == pytest.approx(p_value, abs=0.03)


def test_a_free_step_has_the_likelihood_of_a_walk_without_that_step():
    stock, theta = small_stock(), np.array([-4.1, -3.8, -1.6, -0.6, -1.5, -1.4, -1.5, 0.4, 0.1])
    window = {"first_year": 2004, "last_year": 2007}
    log_f = np.zeros((12, 2))
    log_f[4:8] = -1

    def process_nll(model, log_f):
        problem = model.problem(stock)
        states = problem.state_table({**next(model.starts(stock, problem)).states, "log_f": log_f})
        laplace = Laplace(problem)
        errors = linearized(laplace, process_errors, laplace.point(states, theta))[0]
        return (errors**2).sum() / 2

    with float64():
        walk, free = (process_nll(SamFixed(**window, free_f_steps=f), log_f) for f in (False, True))
    covariance = np.exp(2 * -1.6) * (1 + np.tanh(0.4))
    assert walk - free == pytest.approx(2 / covariance)


def test_a_scan_from_one_fit_gives_the_likelihood_ratios_of_refits():
    stock = simulate(misreporting={"pattern": "scheme-b", "kappa": 0.2, "ended_years_ago": 4}).stock
    windows = [range(2001, 2011), range(1995, 2000), range(2008, 2015), range(2003, 2006)]
    with float64():
        fit = SamFixed().optimize(stock, Request())
        yearly = SamUnknownWindow()._yearly_likelihood(stock, SamFixed().years(stock), fit)
    scan = WindowScan(yearly, np.array([np.isin(stock.years, window) for window in windows]))
    honest = simstudy.fit(stock).nll
    refits = [SamFixed(first_year=each[0], last_year=each[-1]).fit(stock).nll for each in windows]
    assert scan.statistics == pytest.approx(2 * (honest - np.array(refits)), rel=0.15, abs=0.2)


def test_a_window_that_has_ended_is_found_or_pointed_out():
    stock = simulate(misreporting={"pattern": "scheme-b", "kappa": 2, "ended_years_ago": 5}).stock
    found = simstudy.fit(stock, "sam-unknown-window")
    assert [found.statistics[name] for name in ("first_year", "last_year")] == [2000, 2009]
    assert found.nll == pytest.approx(SamFixed(ended_years_ago=5).fit(stock).nll, abs=1e-5)
    assert (
        "set search_last_year"
        in simstudy.fit(stock, "sam-unknown-window", FIRST_YEAR_ALWAYS).message
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stock", "truth", "search_last_year"),
    [
        (None, "fresh-process", False),
        (None, "fitted-history", True),
        ("north-sea-cod", "fitted-history", False),
    ],
)
def test_the_interval_of_a_searched_scale_covers_one_when_catch_is_honest(
    stock, truth, search_last_year
):
    data = stock and simstudy.read_stock(shared(f"stocks/{stock}"))
    options = {"search_last_year": search_last_year, "least_bayes_factor": 0}
    fits = [
        simstudy.fit(e.stock, "sam-unknown-window", options)
        for e in replicates(400, data, truth=truth)
    ]
    covers = [each.converged and abs((s := scale_of(each)).estimate) < 1.96 * s.se for each in fits]
    assert np.mean(covers) >= 0.92


def test_a_scale_of_one_and_a_half_is_still_found():
    data = replicates(6, misreporting={"pattern": "scheme-b", "kappa": 0.5})
    scales = [
        scale_of(simstudy.fit(each.stock, "sam-unknown-window", FIRST_YEAR_ALWAYS)) for each in data
    ]
    assert sum(each.estimate > 1.96 * each.se for each in scales) >= 5


@pytest.mark.parametrize("replicate", [13, 37, 43])
def test_the_search_costs_no_more_than_independent_windows_when_no_window_fits(replicate):
    """Here the log likelihood curves the wrong way in some years' scales, about the best fit."""
    ended = {"pattern": "fixed", "last_years": 10, "ended_years_ago": 5}
    stock = simulate(replicate=replicate, seed=2020, misreporting=ended).stock
    estimate = simstudy.fit(stock, "sam-unknown-window", FIRST_YEAR_ALWAYS)
    # Bonferroni's bound for the 19 windows, and three Monte Carlo standard errors of the quantile.
    assert 1 < estimate.statistics["se_factor"] < stats.norm.isf(0.025 / 19) / 1.96 + 0.035


def test_by_default_honest_catch_is_left_as_it_is_even_after_a_cut_in_f():
    stock = simulate(truth="mean-reverting", changes={"cut": {"of": "f", "multiplier": 0.4}}).stock
    safe, plain = (simstudy.fit(stock, name, peels=1) for name in ("sam-unknown-window", "sam"))
    always = simstudy.fit(stock, "sam-unknown-window", {"least_bayes_factor": 0})
    assert always.quantities["scale"].max() > 1.2
    assert (safe.quantities["scale"] == 1).all() and "the catch is not scaled" in safe.message
    for ours, sams in ((safe, plain), (safe.peels[0], plain.peels[0])):
        assert ours.quantities["ssb"] == pytest.approx(sams.quantities["ssb"], rel=1e-3)
    assert safe.statistics == always.statistics
    found, kept = scale_of(always), scale_of(safe)
    assert kept.estimate == 0
    assert 1.96 * kept.se == pytest.approx(found.estimate + 1.96 * found.se, rel=1e-3)


def test_by_default_a_doubled_catch_is_scaled_in_full():
    stock = simulate(truth="mean-reverting", misreporting={"pattern": "scheme-b", "kappa": 1}).stock
    safe, named = (simstudy.fit(stock, name) for name in ("sam-unknown-window", "sam-fixed"))
    assert safe.quantities["scale"] == pytest.approx(named.quantities["scale"], rel=1e-3)
