"""The slopes and the information behind the audit and the scans, against slow versions."""

from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import pytest

import simstudy
from estimators.changes.linearization import corrected, linearized, shifts_of
from estimators.engine.derivatives import kernels
from estimators.engine.inference.residuals import all_errors
from estimators.engine.inference.shifts import DataShift, ProcessShift, shift_response
from estimators.engine.laplace.approximation import Laplace
from estimators.engine.native.xla import float64
from estimators.sam.estimator import Sam
from estimators.sam.model import SamModel
from simstudy.protocols.estimator import Request
from simstudy.protocols.evidence import Knowledge, all_causes
from tests.support import shared, simulate, slow_cases

CAUSES = range(3)


@pytest.fixture(scope="module")
def poorly_fitted():
    pattern = {"pattern": "fixed", "low": 3, "high": 3, "ended_years_ago": 5}
    return simulate(misreporting=pattern).stock


def shifted(stock, kind, effect):
    """The catch, M or both surveys, changed by hand."""
    if kind == 0:
        return Sam().problem(stock.with_catch_times(np.exp(effect[:, None])))
    if kind == 1:
        return Sam().problem(stock.with_m_times(1 + effect))
    surveys = (
        replace(each, values=each.values / np.exp(effect[np.isin(stock.years, each.years), None]))
        for each in stock.surveys
    )
    return Sam().problem(replace(stock, surveys=tuple(surveys)))


def response_of(stock, padded_years=None):
    fit = Sam().optimize(stock, Request(), padded_years)
    shifts = [DataShift(partial(shifted, stock, each), is_lagged=each == 1) for each in CAUSES]
    return fit, shift_response(fit, shifts)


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


def test_each_of_many_shifts_has_the_response_that_it_has_among_few(poorly_fitted):
    kinds = [0, 2, 2, 0, 2, 0, 0, 2, 2, 0, 2]
    with float64():
        fit, few = response_of(poorly_fitted)
        many = shift_response(fit, [DataShift(partial(shifted, poorly_fitted, k)) for k in kinds])
    assert many.gradient == pytest.approx(few.gradient[:, kinds])
    assert many.information == pytest.approx(few.information[:, kinds][..., kinds], abs=1e-8)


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


@dataclass(frozen=True)
class WithSteps(SamModel):
    def transition(self, past, now, theta, year):
        usual = super().transition(past, now, theta, year)
        return {**usual, "log_f": replace(usual["log_f"], mean=usual["log_f"].mean + year["step"])}


def test_a_step_in_f_is_that_of_a_model_whose_walk_is_given_the_step(poorly_fitted):
    problem, years = Sam().problem(poorly_fitted), len(poorly_fitted.years)
    model = WithSteps(problem.model.structure)

    def stepped(steps):
        return replace(
            problem, model=model, covariates={**problem.covariates, "step": steps[:, None]}
        )

    with float64():
        start = next(Sam().starts(poorly_fitted, problem))
        fit = Sam().search_from(stepped(np.zeros(years)), start, Request())
        states = np.zeros(fit.laplace.layout.state_count, bool)
        states[fit.laplace.layout.state_columns["log_f"]] = True
        response = shift_response(fit, [DataShift(stepped), ProcessShift(states)])
    assert np.abs(response.gradient[:, 0]).max() > 10
    assert response.gradient[:, 1] == pytest.approx(response.gradient[:, 0], abs=1e-4)
    assert response.information[:, 1, :, 1] == pytest.approx(response.information[:, 0, :, 0])


def test_the_linearization_gives_the_likelihood_of_refits_to_corrected_data():
    stock, knowledge = simulate(truth="mean-reverting").stock, Knowledge(ages=(2, 3, 4))
    in_window = np.isin(stock.years, range(1999, 2012))
    with float64():
        fit = Sam().optimize(stock, Request())
        linearization = linearized(Sam(), stock, fit, knowledge)
    for cause in all_causes(stock):
        shifts = shifts_of(stock, cause, 0.15 * in_window)
        exact = fit.nll - simstudy.fit(corrected(stock, shifts, knowledge)).nll
        assert linearization.height_at(shifts) + fit.nll == pytest.approx(exact, rel=0.2, abs=0.2)
