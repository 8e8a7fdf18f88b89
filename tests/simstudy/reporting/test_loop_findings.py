"""A closed loop's findings claim no more than its replicates support."""

import re

import numpy as np
import pandas as pd
import pytest

import simstudy
from simstudy.closed_loop.findings import answer, findings
from simstudy.closed_loop.performance import Resamples, value_and_error
from simstudy.reporting.monte_carlo import resampled_margin
from tests.loops import cod, constant

pytestmark = pytest.mark.filterwarnings("ignore:the time limit")


@pytest.mark.parametrize("replicates", [2, 4, 30])
def test_no_change_is_called_clear_in_more_than_about_5_percent_of_studies(replicates):
    rng, resamples, alarms = np.random.default_rng(1), Resamples(replicates), []
    for _ in range(1000):
        value, mcse = value_and_error(resamples.mean(rng.normal(size=(replicates, 3))), replicates)
        row = pd.Series({"metric": "mean", "mcse": mcse, "n": replicates})
        alarms.append(abs(value) > resampled_margin(row))
    assert np.mean(alarms) == pytest.approx(0.05, abs=0.02)


def test_replicates_that_all_agree_leave_a_risk_uncertain():
    assert resampled_margin(pd.Series({"metric": "prob3", "mcse": 0.0, "n": 20})) == 0.15
    assert resampled_margin(pd.Series({"metric": "prob3", "mcse": np.nan, "n": 1})) == np.inf


def test_a_rule_is_compared_under_every_estimator_and_few_replicates_prove_no_safety(
    tmp_path, threads
):
    study = {
        "replicates": 6,
        "closed_loop": {"years": 3, "blim": 5000},
        "operating_models": {"honest": {}, "hidden": constant(1.5)},
        "estimators": {"shortcut": {"model": "shortcut"}, "perfect": {"model": "perfect"}},
        "management": {
            name: {"rule": "constant-f", "f_target": 0.2, "allow_for_misreporting": allows}
            for name, allows in (("advice", False), ("allowance", True))
        },
    }
    simstudy.run(study, tmp_path, stock=cod(), client=threads, progress=False)
    found = findings(simstudy.results(tmp_path))
    (first,), changes = found["Is the stock safe?"], found["What does the management change?"]
    assert "clearly holds in 0 of 8 scenarios and clearly fails in 0; for 8, there" in first
    (own,) = (each for each in changes if "scenario “hidden, perfect, allowance”" in each)
    assert "compared with “advice”" in own and "the mean true catch is lower by" in own
    assert changes[-1] == "In 2 of the comparisons, the management changes neither Prob1 nor catch."


def test_the_answer_gives_the_worst_risk_its_remedy_and_what_an_honest_fleet_pays(
    tmp_path, threads
):
    study = {
        "replicates": 10,
        "closed_loop": {"years": 6, "blim": 300_000},
        "periods": {"all years": [2016, 2021]},
        "operating_models": {"hidden": constant(2), "honest": {"title": "Honest"}},
        "estimators": {"perfect": {"model": "perfect"}},
        "management": {
            "high": {"rule": "constant-f", "f_target": 0.5},
            "low": {"rule": "constant-f", "f_target": 0.05, "title": "Low F"},
        },
    }
    cube = simstudy.run(study, tmp_path, stock=cod(), client=threads, progress=False)
    truth = cube.truth.sel(year=slice(2016, 2021)).squeeze("estimator")
    risk = (truth.sel(quantity="ssb") < 300_000).mean(("year", "replicate")).values
    catch = truth.sel(quantity="catch").mean(("year", "replicate")).values
    assert risk[0, 0] > max(risk[0, 1], risk[1, 0])
    harm, remedy, _ = answer(simstudy.results(tmp_path))
    assert re.search(rf"is {risk[0, 0]:.3f} ± \S+ in the scenario “hidden, high”", harm)
    assert re.search(rf"against {risk[1, 0]:.3f} ± \S+ in “Honest”", harm)
    assert re.search(rf"is {risk[0, 1]:.3f} ± \S+, for “Low F”; in “Honest”", remedy)
    assert re.search(rf"from {catch[1, 0]:,.0f} ± \S+ to {catch[1, 1]:,.0f} ±", remedy)
