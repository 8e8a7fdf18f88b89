"""The slopes and the information behind every score test, against slow and obvious versions."""

from functools import cache, partial

import numpy as np
import pytest

import simstudy
from estimators.engine import kernels
from estimators.engine.laplace import Laplace
from estimators.engine.residuals import all_errors
from estimators.engine.shifts import shift_response
from estimators.engine.xla import float64
from estimators.sam.changes import SamCatchChange, SamMChange, SamQChange
from estimators.sam.estimator import Sam
from estimators.sam.scan import SamScan
from simstudy.protocols.estimator import Request
from tests.support import shared, simulate, slow_cases

CAUSES = (SamCatchChange(), SamMChange(), SamQChange())


@pytest.fixture(scope="module")
def poorly_fitted():
    pattern = {"pattern": "fixed", "low": 3, "high": 3, "ended_years_ago": 5}
    return simulate(misreporting=pattern).stock


def shifted(stock, cause, effect):
    return Sam().problem(cause.shifted(stock, effect))


def response_of(stock, padded_years=None):
    fit = Sam().optimize(stock, Request(), padded_years)
    return fit, shift_response(fit, [partial(shifted, stock, each) for each in CAUSES])


def check_gradient(stock):
    def nll(cause, effect):
        laplace = Laplace(shifted(stock, cause, effect))
        return laplace.marginal(laplace.mode(fit.point, 1e-9))[0]

    with float64():
        fit, response = response_of(stock)
        moves = np.random.default_rng(1).normal(size=(3, len(stock.years)))
        for at, cause in enumerate(CAUSES):
            slopes = [(nll(cause, 1e-4 * m) - nll(cause, -1e-4 * m)) / 2e-4 for m in moves]
            assert moves @ response.gradient[:, at] == pytest.approx(slopes, rel=1e-3, abs=1e-3)


def test_the_gradient_is_that_of_the_marginal_likelihood(poorly_fitted):
    check_gradient(poorly_fitted)


@pytest.mark.parametrize(
    "path", slow_cases("stocks/arctic-haddock", "fits/nscodsw.RData", "fits/mack.RData")
)
def test_the_gradient_is_right_with_a_variance_link_modelled_biology_and_tags(path):
    check_gradient(simstudy.read_stock(shared(path)))


@pytest.mark.slow
def test_the_gradient_is_right_where_xla_compiles_the_model(poorly_fitted, monkeypatch):
    monkeypatch.setattr(kernels, "kernels_for", cache(kernels.Kernels))
    monkeypatch.setattr(kernels, "taped_derivatives", lambda *_: None)
    monkeypatch.setattr(kernels, "taped_tables", lambda *_: None)
    check_gradient(poorly_fitted)


def test_the_information_is_what_a_dense_regression_leaves(poorly_fitted):
    stock = poorly_fitted

    def errors(point, laplace):
        return laplace.kernels.by_year(all_errors, point, laplace.data).ravel()

    with float64():
        fit, response = response_of(stock)
        laplace, point = fit.laplace, fit.mode.point
        location = np.flatnonzero(fit.optimum.free & ~fit.objective.space.dispersion)
        steps = 1e-5 * np.eye(len(point))[[*laplace.unknowns, *laplace.state_size + location]]
        absorbed = [errors(point + h, laplace) - errors(point - h, laplace) for h in steps]
        changes = [
            np.subtract(*(errors(point, Laplace(shifted(stock, cause, e))) for e in (h, -h))) / 2e-5
            for h in 1e-5 * np.eye(len(stock.years))
            for cause in CAUSES
        ]
    absorbed, changes = np.transpose(absorbed), np.transpose(changes)
    left = changes - absorbed @ np.linalg.lstsq(absorbed, changes)[0]
    information = response.information.reshape(len(left.T), -1)
    assert information == pytest.approx(left.T @ left, abs=1e-4)
    assert np.linalg.eigvalsh(information)[0] > -1e-8


def check_padding(stock):
    with float64():
        fit, plain = response_of(stock)
        longer, padded = response_of(stock, fit.laplace.layout.years + 5)
    assert longer.laplace.layout.years > fit.laplace.layout.years
    assert padded.gradient == pytest.approx(plain.gradient, abs=1e-2)
    assert padded.information == pytest.approx(plain.information, rel=1e-3, abs=1e-2)


def test_the_years_that_pad_a_peel_or_a_closed_loop_change_nothing(poorly_fitted):
    check_padding(poorly_fitted)


@pytest.mark.slow
def test_padding_changes_nothing_where_modelled_biology_outlasts_the_data():
    check_padding(simstudy.read_stock(shared("fits/nscodsw.RData")))


def test_the_scores_about_a_full_fit_peak_at_its_multiplier(poorly_fitted):
    explanations = SamScan().examine(poorly_fitted).explanations
    assert len(explanations) == 3
    for each in explanations.values():
        effect = each.scores.effects[each.scores.position(each.window)]
        assert each.scores.multiplier(effect) == pytest.approx(each.multiplier, rel=1e-3)


@pytest.mark.parametrize(
    "path",
    slow_cases(
        "stocks/arctic-haddock",
        "stocks/arctic-cod",
        "stocks/bluefin-tuna",
        "fits/herringVar.RData",
        "fits/sepF.RData",
    ),
)
def test_no_score_of_a_real_assessment_promises_far_more_than_its_full_fit_gains(path):
    evidence = SamScan().examine(simstudy.read_stock(shared(path)))
    assert len(evidence.explanations) == 3
    for cause, best in evidence.explanations.items():
        ratio = 2 * (evidence.assessment.nll - best.estimate.nll)
        assert evidence.scores[cause].statistics.max() < 1.25 * ratio
