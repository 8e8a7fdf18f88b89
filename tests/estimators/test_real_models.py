"""Weights, given correlations, fixed parameters and hockey sticks, beyond a plain fit."""

from dataclasses import replace

import numpy as np
import pytest

import simstudy
from estimators.sam.estimator import Sam
from simstudy import read_stock
from simstudy.plugins.operating_model import OperatingModel
from simstudy.protocols.operating_model import Streams
from tests.references import assess
from tests.support import FITS, shared, simulate

SLOW = pytest.mark.slow


@pytest.fixture(scope="module")
def sharp():
    return read_stock(FITS, object="sharp")


def standardized_errors(stock, count=1000):
    """Replicate by year by age: each fleet's simulated log errors about their mean."""
    draw = OperatingModel.of({"truth": "conditional"}).truth.prepare(stock, 1)
    stocks = [draw(Streams(1, number)).stock for number in range(1, count + 1)]
    logs = np.log([[fleet.values for fleet in each.fleets] for each in stocks])
    return np.swapaxes(logs - logs.mean(axis=0), 0, 1)


def test_simulated_errors_follow_relative_weights_and_given_correlations(sharp):
    catch, survey = standardized_errors(sharp)
    sd = np.exp(next(p.estimate for p in assess(sharp).parameters if p.name == "logSdLogObs"))
    scaled = (catch.std(axis=0) * np.sqrt(np.nan_to_num(sharp.catch.weights, nan=1)) / sd).ravel()
    # The sd of an sd from 1,000 draws is 2.2%.
    assert np.nanmax(np.abs(scaled - 1)) < 0.09
    assert np.isnan(scaled).sum() == 1
    for years in (slice(6), slice(-6, None)):
        found = np.corrcoef(survey[:, years].reshape(-1, 4).T)
        assert found == pytest.approx(sharp.surveys[0].correlations[years].mean(axis=0), abs=0.07)


def test_simulated_errors_have_the_given_variances():
    stock = read_stock(FITS, object="smooth")
    ratios = standardized_errors(stock)[1].var(axis=0) / stock.surveys[0].weights
    assert [np.nanmean(ratios[:10]), np.nanmean(ratios[-10:])] == pytest.approx([1, 1], abs=0.05)


def test_simulated_recruits_follow_the_hockey_stick(sharp):
    plateau, breakpoint = assess(sharp).quantities["stock_recruit"][0]
    truths = [simulate(sharp, replicate).quantities for replicate in range(1, 41)]
    ssb, recruits = (np.array([each[name] for each in truths]) for name in ("ssb", "recruitment"))
    errors = np.log(recruits[:, 1:] / (plateau * np.minimum(ssb[:, :-1] / breakpoint, 1)))
    for side in (ssb[:, :-1] < breakpoint, ssb[:, :-1] > breakpoint):
        assert side.sum() > 30
        assert abs(errors[side].mean()) < 3.5 * errors.std() / np.sqrt(side.sum())


@pytest.mark.parametrize(
    ("name", "estimator"),
    [
        ("sharp", "sam"),
        ("smooth", "sam"),
        *(
            pytest.param(name, f"sam-{each}", marks=SLOW)
            for name in ("sharp", "smooth")
            for each in ("fixed", "random-walk", "censored", "unknown-window")
        ),
    ],
)
def test_every_sam_estimator_fits_and_peels_them(name, estimator):
    stock = read_stock(FITS, object=name)
    scale = 1 + 0.6 * (np.array(stock.years) > 2010)[:, None] * (estimator != "sam")
    hidden, options = stock.with_catch(stock.catch_at_age / scale), {}
    if estimator == "sam-unknown-window":
        # These data give too little evidence for a scale, so the search needs the other setting.
        assert "the catch is not scaled" in simstudy.fit(hidden, estimator).message
        options["least_bayes_factor"] = 0
    estimate = simstudy.fit(hidden, estimator, options, peels=2)
    assert [each.converged for each in (estimate, *estimate.peels)] == [True] * 3
    own = assess(stock)
    assert {p.key for p in own.parameters} <= {p.key for p in estimate.parameters}
    error = np.log(estimate.quantities["catch"] / own.quantities["catch"])[-10:].mean()
    assert abs(error) < 0.5 * np.log(1.6)


@SLOW
def test_a_peel_is_the_fit_to_the_shorter_stock(sharp):
    peel = simstudy.fit(sharp, peels=2).peels[-1]
    assert peel.nll == pytest.approx(assess(sharp.peel(2)).nll, abs=1e-5)


def test_hockey_sticks_converge_wherever_the_optimum_lies(sharp):
    fits = [
        Sam().fit(simulate(sharp, number, truth="conditional").stock) for number in range(1, 21)
    ]
    assert all(each.converged for each in fits)
    assert {"corner was rounded" in each.message for each in fits} == {False, True}


def test_a_breakpoint_that_the_data_cannot_place_is_flagged(sharp):
    heavy = sharp.stock_weight * np.where(assess(sharp).quantities["ssb"] < 1500, 9, 1)[:, None]
    estimate = simstudy.fit(replace(sharp, stock_weight=heavy))
    assert estimate.converged
    assert [p.key for p in estimate.parameters if p.at_boundary] == ["rec_pars[log breakpoint]"]


def test_a_held_breakpoint_does_not_hide_a_scale_that_is_not_identifiable(sharp):
    estimate = assess(sharp, None, "sam-fixed", last_years=len(sharp.years))
    assert estimate.status == simstudy.Status.UNDETERMINED


# Each nll is SAM 0.12.0's, on the files that `write_stock` makes of that stock.
@SLOW
@pytest.mark.parametrize(
    ("name", "nll"), [("north-sea-cod-scaled", 131.45438), ("north-sea-herring", 562.74969)]
)
def test_a_free_breakpoint_on_real_stocks(name, nll):
    stock = read_stock(shared(f"stocks/{name}"))
    settings = replace(stock.configuration, recruitment="hockey-stick")
    assert assess(replace(stock, configuration=settings)).nll == pytest.approx(nll, abs=1e-3)
