"""The decision table, against a plain version and where no choice is better."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from simstudy import InputError
from simstudy.factorial.findings import which_choice
from simstudy.factorial.report import decision_section
from tests.factorials import made_up, noise

# By world and estimator. One has the best worst case, one the least maximum regret, and one the
# least mean regret.
LOSSES = np.array([[9.0, 5, 1], [9, 4, 1], [10, 13, 16]])


def of(table, criterion, column="value"):
    return table.loc[table["criterion"] == criterion, column].tolist()


@given(st.integers(1, 4), st.integers(2, 4), st.integers(0, 99), st.sampled_from([0, 1, math.inf]))
def test_the_figures_are_those_of_a_plain_version(worlds, choices, seed, ideal):
    scores, weights = 2 * noise(seed, worlds, choices, 6), np.arange(1.0, worlds + 1)
    table = made_up(scores, ideal=ideal).decision(
        weights={f"o{at}": x for at, x in enumerate(weights)}
    )
    means = scores.mean(axis=-1)
    losses = -means if math.isinf(ideal) else abs(means - ideal)
    regrets, rows = losses - losses.min(axis=1, keepdims=True), range(choices)
    assert of(table, "result") == pytest.approx(means.ravel())
    assert of(table, "regret") == pytest.approx(regrets.ravel())
    assert of(table, "worst_case") == pytest.approx(means[losses.argmax(axis=0), rows])
    assert of(table, "worst_case", "scenario") == [f"o{at}" for at in losses.argmax(axis=0)]
    assert of(table, "max_regret") == pytest.approx(regrets.max(axis=0))
    assert of(table, "mean_regret") == pytest.approx(weights @ regrets / weights.sum())
    assert set(table["standing"]) == {"tied"}


def test_each_criterion_finds_its_own_best():
    results = made_up(LOSSES[..., None] + 0.1 * noise(1, 3, 3, 30))
    for at, criterion in enumerate(("worst_case", "max_regret", "mean_regret")):
        standings = of(results.decisions, criterion, "standing")
        assert standings == ["best" if choice == at else "worse" for choice in range(3)]
    assert list(which_choice(results, results.decide(results.response()))) == [
        "“e0” has the best worst case.",
        "“e1” has the least maximum regret.",
        "“e2” has the least mean regret.",
    ]
    only_the_last = results.decision(weights={"o0": 0, "o1": 0, "o2": 1})
    assert set(only_the_last.query("standing == 'best'")["choice"]) == {"e0"}
    assert set(only_the_last["scenario"]) == {"o2", ""}


def test_pairing_tells_apart_what_the_errors_of_the_means_would_not():
    scores = 50 + noise(2, 1, 3, 40, common=20) + np.array([0, 0, 1.5])[:, None]
    results = made_up(scores)
    rows = results.decisions.query("criterion == 'result'")
    assert rows["mcse"].min() > 2 and rows["standing"].tolist() == ["tied", "tied", "worse"]
    (sentence,) = which_choice(results, results.decide(results.response()))
    assert "the replicates cannot tell apart" in sentence and "e2" not in sentence


def test_among_equal_choices_a_best_is_seldom_named_and_each_is_seldom_called_worse():
    standings = []
    for seed in range(200):
        results = made_up(20 + noise(seed, 3, 5, 15))
        standings.append(
            [it.standings for it in results.decide(results.response()).criteria.values()]
        )
    standings = np.array(standings)
    assert ((standings == "best").any(axis=2).mean(axis=0) <= 0.05).all()
    assert 0 < (standings == "worse").mean(axis=(0, 2)).max() <= 0.04


def test_an_estimator_that_ignores_a_factor_is_one_choice_and_twins_are_tied():
    scores = 20 + noise(3, 2, 3, 2, 30) + np.array([0, 9, 9])[:, None, None]
    scores[:, 0, 1] = scores[:, 0, 0]
    results = made_up(scores, ignoring=["e0"])
    assert of(results.decisions, "max_regret", "standing")[:3] == ["best", "best", "worse"]
    (section,) = decision_section(results, results.responses)
    names = list(section.blocks[2].rows)[1:]
    assert names[0] == "e0" and len(names) == 5 and "e1, c=c0" in names
    scores[:, 1] = scores[:, 0]
    twins = made_up(scores, ignoring=["e0", "e1"]).decisions
    assert of(twins, "max_regret", "standing") == 4 * ["tied"] + 2 * ["worse"]


def test_a_choice_with_no_result_in_some_world_is_named_and_not_ranked():
    scores = LOSSES[..., None] + 0.1 * noise(1, 3, 3, 30)
    scores[2, 2] = np.nan
    results = made_up(scores)
    assert of(results.decisions, "worst_case", "standing") == ["best", "worse", "no result"]
    assert "leaves out “e2”" in list(which_choice(results, results.decide(results.response())))[-1]


def test_the_weights_of_two_factors_multiply():
    scores = 9 + noise(4, 2, 2, 3, 12)
    results = made_up(scores, worlds=["c"])
    table = results.decision(weights={"o0": 1, "o1": 3, "c": {"c0": 2, "c1": 1, "c2": 1}})
    means = scores.mean(axis=-1)
    wanted = np.einsum("o,c,oec->e", [1, 3], [2, 1, 1], means - means.min(1, keepdims=True)) / 16
    assert of(table, "mean_regret") == pytest.approx(wanted, abs=1e-5)


@pytest.mark.parametrize(
    ("weights", "words"),
    [
        ({"o0": 1}, "has none for o1; give 0"),
        ({"o0": 1, "o1": -1}, "that of o1 must be a number of at least 0"),
        ({"o0": 1, "o1": "2"}, "must be a number"),
        ({"o0": 1, "o1": math.nan}, "must be a number"),
        ({"o0": 0, "o1": 0}, "all 0"),
        ({"o0": 1, "01": 1}, "unknown level '01'"),
        ({"estimator": {"e0": 1, "e1": 1}}, "estimator is not among the scenarios' factors"),
        ([1, 2], "give a dict"),
    ],
)
def test_faulty_weights_are_refused(weights, words):
    with pytest.raises(InputError, match=words):
        made_up(noise(1, 2, 2, 3)).decision(weights=weights)


def test_failing_on_hard_replicates_does_not_earn_the_best_worst_case():
    scores = np.repeat(np.array([10, 30])[:, None, None] + noise(5, 2, 1, 400, common=5), 2, axis=1)
    scores[:, 1, scores[0, 0] > 14] = np.nan
    table = made_up(scores).decisions
    sound, fragile = of(table, "worst_case")
    assert fragile < sound - 1 and of(table, "worst_case", "standing") == ["tied", "tied"]
