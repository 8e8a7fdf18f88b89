"""The audit's arithmetic, on normal data whose right answers are known."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from simstudy.auditing.calibration import Calibration, normal_approximation
from simstudy.auditing.findings import finding
from simstudy.auditing.power import MULTIPLIERS, approximate_detectable, least_found
from simstudy.auditing.rivals import confusion_rows, p_value_if_true
from simstudy.auditing.uncertainty import searched_interval, year_ranges
from simstudy.protocols.estimate import Estimate
from simstudy.protocols.evidence import Evidence, Explanation, WindowScores

SD = 0.2


def explained(effects, windows=None, with_free_f=(math.nan, math.nan)):
    """Each of twelve years' effect is observed once, with a normal error."""
    first, last = np.transpose(windows) if windows else np.triu_indices(12, 2)
    scores = WindowScores(
        years=range(12),
        first_years=first,
        last_years=last,
        slope=np.asarray(effects) / SD**2,
        information=np.eye(12) / SD**2,
        is_log=True,
    )
    best = scores.statistics.argmax()
    return Explanation(
        window=scores.window(best),
        table={},
        estimate=Estimate(),
        multiplier=math.exp(scores.effects[best]),
        scores=scores,
        with_free_f=with_free_f,
    )


def evidence_of(explanation):
    return Evidence(
        assessment=Estimate(),
        scores={"catch": explanation.scores},
        explanations={"catch": explanation},
        information=explanation.scores.information,
    )


@given(st.lists(st.integers(0, 30), min_size=1, max_size=120), st.integers(0, 31))
def test_a_statistic_passes_the_critical_value_just_when_its_p_value_is_low(simulated, observed):
    calibration = Calibration(["catch"], np.array(simulated, dtype=float)[:, None])
    p_value = (1 + sum(each >= observed for each in simulated)) / (1 + len(simulated))
    assert calibration.p_value(observed) == pytest.approx(p_value)
    assert (observed > calibration.critical_value()) == (p_value <= 0.05)


def test_the_overall_test_pays_for_every_cause():
    calibration = Calibration(["a", "b"], np.array([[1.0, 9], [2, 1], [6, 3]]))
    assert [calibration.p_value(5, each) for each in ("a", "b", None)] == [0.5, 0.5, 0.75]


def test_a_named_window_has_the_usual_normal_test_and_interval():
    explanation = explained(np.full(12, 0.3), [(4, 7)])
    margin = 1.96 * SD / 2
    assert np.log(searched_interval(explanation)) == pytest.approx(
        [0.3 - margin, 0.3 + margin], 1e-3
    )
    critical = normal_approximation(evidence_of(explanation)).critical_value()
    assert critical == pytest.approx(stats.chi2.isf(0.05, 1), rel=0.1)
    effect = math.log(approximate_detectable(explanation.scores, 1.96**2)["multiplier"][0])
    assert stats.norm.sf(1.96 - effect / (SD / 2)) == pytest.approx(0.8)


def test_a_large_effect_fixes_the_years_and_leaves_the_named_windows_interval():
    explanation = explained(3.0 * np.isin(range(12), range(4, 8)))
    assert year_ranges(explanation) == (range(4, 5), range(7, 8))
    assert np.log(searched_interval(explanation)) - 3 == pytest.approx([-0.196, 0.196], abs=0.015)


@pytest.mark.parametrize("effect", [0, 0.2, 0.5])
def test_the_searched_interval_covers_where_the_best_windows_own_does_not(effect):
    rng, truth = np.random.default_rng(1), effect * np.isin(range(12), range(4, 9))
    fits = [explained(rng.normal(truth, SD)) for _ in range(100)]
    intervals = np.log([searched_interval(each) for each in fits])
    assert np.mean((intervals[:, 0] <= effect) & (effect <= intervals[:, 1])) >= 0.89
    if effect == 0:
        assert np.mean([each.scores.statistics.max() < 1.96**2 for each in fits]) < 0.7
    if effect == 0.5:
        assert np.mean([4 in year_ranges(each)[0] for each in fits]) >= 0.89


def test_the_interval_yields_to_the_simulations_and_to_a_step_in_f():
    effects = 0.5 * np.isin(range(12), range(4, 9))
    low, high = (Calibration(["catch"], np.full((19, 1), each)) for each in (1.0, 99.0))
    sure, unsure = (finding("catch", evidence_of(explained(effects)), each) for each in (low, high))
    assert (sure.p_value, sure.first_year, sure.last_year) == (0.05, 4, 8)
    assert sure.multiplier.low > 1.2
    assert "does not allow for a step in F" in sure.message
    assert (unsure.p_value, unsure.multiplier.low) == (1, 1)
    stepped = finding("catch", evidence_of(explained(effects, with_free_f=(0.9, 1.7))), low)
    assert stepped.multiplier == (sure.multiplier.estimate, 0.9, sure.multiplier.high)
    assert math.isnan(finding("other", evidence_of(explained(effects)), low).p_value)


def test_an_opposite_change_that_fits_as_well_is_named():
    low = Calibration(["catch"], np.ones((19, 1)))
    both, one = (
        finding("catch", evidence_of(explained([early] * 6 + [0.5] * 6)), low)
        for early in (-0.48, 0)
    )
    assert (both.first_year, one.first_year) == (6, 6)
    assert "the opposite change from 0 to 5" in both.message
    assert "opposite" not in one.message


def test_the_least_multiplier_found_is_where_the_statistic_passes_for_good():
    logs = np.log([1, *MULTIPLIERS])
    roots = [1 + 10 * logs, 0.1 * logs, 5 + logs, np.abs(10 * logs - 3.5)]
    least = least_found(np.transpose(roots) ** 2, 9.0)
    assert least == pytest.approx([math.exp(0.2), math.inf, 1, math.exp(0.65)])


def test_each_data_set_is_taken_for_its_leading_cause_or_for_none():
    statistics = np.array([[20, 5], [12, 30], [3, 9], [np.nan, np.nan], [11, 10.0]])
    rows = confusion_rows("a", statistics, ["a", "b"], 10.0)
    assert dict(zip(rows["taken_for"], rows["share"], strict=True)) == {
        "none": 0.4,
        "a": 0.4,
        "b": 0.2,
    }
    # Of the four that were fitted, b leads a by 7 or more in one.
    assert p_value_if_true(np.array([8.0, 15]), statistics, 0) == 2 / 5
    assert p_value_if_true(np.array([8.0, 15]), statistics, 1) == 1
