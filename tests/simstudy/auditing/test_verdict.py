"""The verdict says what the evidence supports, and no more."""

import math

import pandas as pd
import pytest

from simstudy.auditing.power import MULTIPLIERS
from simstudy.auditing.result import Audit, AuditSettings
from simstudy.auditing.verdict import SAME_AS_MORTALITY, advice, verdict
from simstudy.protocols.evidence import AcceptedChange
from tests.evidence import evidence


def audit(found=(0, 0, 0, 1, 1), settings=None, accepted=(), **options):
    statistics = [math.nan if each is None else 0.0 for each in found]
    own_power = pd.DataFrame(
        {"multiplier": MULTIPLIERS, "statistic": statistics, "found": list(map(bool, found))}
    ).assign(years=10, first_year=2005, last_year=2014)
    names = ["none", "averaged", "drift", "catch", "natural_mortality", "catchability"]
    status = pd.DataFrame({"explanation": names, "estimate": [1e3, 1.1e3, 600, 2e3, 3e3, 500]})
    weighed = evidence(**options)
    return Audit(
        stock_name="",
        settings=settings or AuditSettings(),
        evidence=weighed,
        causes=weighed.causes,
        accepted=accepted,
        tables={
            "own_power": own_power,
            "status": status.assign(quantity="advice", as_reported=900),
        },
    )


def test_the_three_questions_come_in_order():
    questions = [answer.split("?")[0] for answer in verdict(audit())]
    assert questions == ["Does the model fit", "Has something changed for good", "Is it the catch"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "it does"),
        ({"year_effects": 50}, "call for survey year effects (Bayes factor 50)"),
        ({"drift": 100}, "call for a drift in catchability"),
        ({"catch": 100}, "call for the change below"),
        ({"misfit": 20}, "do not show whether"),
    ],
)
def test_the_fit_is_judged_by_the_flaws_that_the_data_call_for(options, words):
    assert words in verdict(audit(**options))[0]


@pytest.mark.parametrize(
    ("found", "words"),
    [
        ((0, 0, 0, 1, 1), "finds 2 or more, but not 1.5."),
        ((1, 0, 0, 0, 1), "finds 3 or more, but not 2."),
        ((0, 0, 0, 0, 0), "divided by as much as 3, the audit does not find it."),
        ((0, 0, 0, 0, None), "divided by as much as 2, the audit does not find it."),
        ((None,) * 5, "is not known, because those fits failed"),
    ],
)
def test_no_evidence_comes_with_the_power(found, words):
    answer = verdict(audit(found))[2]
    assert "no evidence" in answer and words in answer and answer.endswith(SAME_AS_MORTALITY)


def test_an_honest_change_is_named_without_accusing_the_catch():
    _, change, catch = verdict(audit(natural_mortality=1000, catch=20))
    assert "strong evidence" in change and "a step in natural mortality from 2005 to 2014" in change
    assert "rule out" not in change
    assert "no evidence" in catch and "reporting from" not in catch


@pytest.mark.parametrize(
    ("multiplier", "said", "unsaid"),
    [(2, "underreporting", "over"), (0.5, "overreporting", "under")],
)
@pytest.mark.parametrize("has_direction", [False, True])
def test_the_direction_is_that_of_the_data_or_only_a_ratio(multiplier, said, unsaid, has_direction):
    answers = verdict(
        audit(catch=100, multiplier=multiplier, finding={"has_direction": has_direction})
    )
    assert "strong evidence" in answers[2] and f"{said} from 2005 to 2014" in answers[2]
    assert f"{unsaid}report" not in " ".join(answers)
    assert ("only the ratio between the two periods" in answers[2]) != has_direction
    assert SAME_AS_MORTALITY in answers[2]


def test_only_causes_that_were_compared_are_left_open():
    compared, untested = (
        " ".join(verdict(audit(catch=100, catchability=each))) for each in (40, None)
    )
    assert "weak evidence" in compared
    assert (
        "Honest catch with a step in the catchability of all surveys is not ruled out" in compared
    )
    assert "rule" not in untested


def test_what_was_taken_as_known_is_stated():
    change = AcceptedChange(cause="natural_mortality", first_year=1990, last_year=1999)
    settings = AuditSettings(trusted=(1980, 1989), bounds=(1, 2), ages=(2, 1), accepted=(change,))
    fitted = AcceptedChange(
        cause="natural_mortality", first_year=1990, last_year=1999, multiplier=1.4
    )
    _, change, catch = verdict(audit(settings=settings, accepted=(fitted,)))
    assert change.startswith("Has something else changed")
    for words in (
        "in full from 1980 to 1989",
        "between 1 and 2",
        "at ages 1 and 2",
        "estimated multiplier of 1.40",
    ):
        assert words in catch


def test_the_advice_spans_what_is_not_ruled_out_and_the_tac_takes_the_averaged_scale():
    sentence = advice(audit(catch=100, catchability=40))
    assert "1,000 in the unchanged assessment, and from 500 to 2,000" in sentence
    assert "would be 900 with the averaged catch scale" in sentence
    assert "and 3,000 with a step in natural mortality" in advice(audit(natural_mortality=100))
