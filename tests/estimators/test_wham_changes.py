"""Each of WHAM's extensions recovers a large true effect, and finds none in honest data."""

from functools import cache

import numpy as np
import pytest

import simstudy
from tests.loops import constant
from tests.wham_stocks import RECRUITS, drawn, wham_stock

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("model", ["recruits", "all"])]

MODELS = {"recruits": RECRUITS, "all": 'NAA_re.sigma = "rec+1"'}
# A drift in M or catchability could mimic a step that lasts to the end, and so weaken its evidence.
WINDOW, ROWS, EFFECT = {"first_year": 2015, "last_year": 2022}, slice(14, 22), 4
TRUTHS = {
    "honest": {},
    "scale": constant(EFFECT, **WINDOW),
    "m_multiplier": {"truth": {"m_multiplier": EFFECT, **WINDOW}},
    "q_multiplier": {"truth": {"q_multiplier": EFFECT, **WINDOW}},
}


@cache
def data(model, truth):
    return drawn(wham_stock(MODELS[model], years=30), **TRUTHS[truth])[0]


def fitted(model, truth, estimator, options=None):
    estimate = simstudy.fit(data(model, truth).stock, estimator, options)
    assert estimate.converged, estimate.message
    return estimate


def ssb_error(model, truth, estimate):
    return np.abs(np.log(estimate.quantities["ssb"] / data(model, truth).quantities["ssb"]))[
        ROWS
    ].mean()


@pytest.mark.parametrize(
    ("estimator", "quantity"),
    [("wham-fixed", "scale"), ("wham-m-change", "m_multiplier"), ("wham-q-change", "q_multiplier")],
)
def test_a_multiplier_in_a_known_window(model, estimator, quantity):
    for truth, expected in (quantity, EFFECT), ("honest", 1):
        estimate = fitted(model, truth, estimator, WINDOW)
        own, gain = estimate.parameters[-1], fitted(model, truth, "wham").nll - estimate.nll
        assert abs(own.estimate - np.log(expected)) < 2.6 * own.se
        assert gain > 6 if expected > 1 else 0 <= gain < 3.3
        assert estimate.quantities[quantity][ROWS] == pytest.approx(np.exp(own.estimate))
        assert (estimate.quantities[quantity][:14] == 1).all()
    changed, plain = (fitted(model, quantity, *own) for own in ((estimator, WINDOW), ("wham",)))
    assert ssb_error(model, quantity, changed) < ssb_error(model, quantity, plain) / 2


def test_a_random_walk(model):
    for truth, expected in ("scale", EFFECT), ("honest", 1):
        scale = fitted(model, truth, "wham-random-walk", WINDOW).quantities["scale"]
        assert np.log(scale[ROWS]).mean() == pytest.approx(np.log(expected), abs=0.35)


def test_an_unknown_window(model):
    estimate = fitted(model, "scale", "wham-unknown-window")
    assert [estimate.statistics[name] for name in WINDOW] == pytest.approx([2015, 2022], abs=1)
    assert np.log(estimate.quantities["scale"][18]) == pytest.approx(np.log(EFFECT), abs=0.35)
    assert (fitted(model, "honest", "wham-unknown-window").quantities["scale"] == 1).all()


def test_an_averaged_scale(model):
    estimate = fitted(model, "scale", "wham-averaged")
    assert np.log(estimate.quantities["scale"][18]) == pytest.approx(np.log(EFFECT), abs=0.35)
    honest = fitted(model, "honest", "wham-averaged")
    assert honest.quantities["scale"] == pytest.approx(1, abs=0.1)


def test_a_scan_names_the_cause(model):
    causes = {"scale": "catch", "m_multiplier": "natural_mortality", "q_multiplier": "catchability"}
    for truth, cause in causes.items():
        found = fitted(model, truth, "wham-scan").statistics
        assert found["change statistic"] > 6
        assert max(causes.values(), key=lambda name: found[f"{name} statistic"]) == cause
        assert found[f"{cause} first_year"] == pytest.approx(2015, abs=1)
    assert fitted(model, "honest", "wham-scan").statistics["change statistic"] < 2
