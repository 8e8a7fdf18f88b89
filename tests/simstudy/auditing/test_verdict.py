import math

import pandas as pd
import pytest

from simstudy.auditing import tables
from simstudy.auditing.findings import Finding, Multiplier
from simstudy.auditing.result import Audit, Settings
from simstudy.auditing.verdict import verdict


def sentences(
    p_value,
    catch,
    mortality,
    if_true=(1, 0.01),
    quick=False,
    detectable=1.4,
    low=1.2,
    tac=2e3,
    **more,
):
    """Each cause is its statistic and its p-value."""
    years = {"first_year": 2001, "last_year": 2010, "multiplier": Multiplier(1.5, low, 1.9)}
    causes = {
        name: Finding(statistic=each[0], p_value=each[1], **years, **more)
        for name, each in (("catch", catch), ("natural_mortality", mortality))
    }
    found = {
        "causes": tables.causes(causes, dict(zip(causes, if_true, strict=True))),
        "detectable": pd.DataFrame(
            {"years": [3, 10], "first_year": [2008, 2001], "last_year": 2010}
        ).assign(multiplier=[2.5, detectable]),
        "status": pd.DataFrame(
            {"explanation": ["none", *causes], "quantity": "advice", "estimate": [1e3, 2e3, 3e3]}
        ).assign(low=500, high=4e3, as_reported=[1e3, tac, 3e3]),
    }
    numbers = {"p_value": p_value, "normal_p_value": 0, "critical_value": 12, "replicates": 199}
    settings = Settings(quick=quick)
    return verdict(
        Audit(
            stock_name="", settings=settings, causes=causes, tables=found, simulations=(), **numbers
        )
    )


@pytest.mark.parametrize("quick", [False, True])
def test_no_evidence_comes_with_the_power(quick):
    first, second, _ = sentences(0.4, (9, 0.04), (5, 0.5), quick=quick)
    assert first.startswith("The data give no evidence")
    assert "although misreported catch would be significant at 5% if no other" in first
    assert "80% chance of detecting underreporting from 2001 to 2010 only if" in second
    assert "the true catch were about 1.40 times" in second
    assert "the same in all years" in second
    assert ("by a rough approximation" in second) == quick
    assert "less than an 80%" in sentences(0.4, (2, 0.9), (5, 0.5), detectable=math.inf)[1]


def test_a_rival_that_is_not_ruled_out_is_named_and_its_advice_counts():
    alone, both = (sentences(0.01, (30, 0.01), (9, 0.2), (1, each)) for each in (0.05, 0.06))
    assert "misreported catch from 2001 to 2010, with the true catch 1.50 times" in alone[0]
    assert alone[1].startswith("Every other cause")
    assert alone[2].endswith("and 2,000 (500 to 4,000) if the cause is misreported catch.")
    assert "more than one thing" not in alone[1]
    assert "more than one thing" in sentences(0.01, (30, 0.01), (15, 0.02))[1]
    assert both[1] == "The data cannot distinguish that from a change in natural mortality."
    assert "from 2,000 to 3,000" in both[2]
    assert sentences(0.01, (30, 0.01), (9, 0.2), (1, math.nan))[1] == both[1]


def test_advice_is_named_a_true_catch_and_given_as_a_tac_where_that_differs():
    third = sentences(0.01, (30, 0.01), (9, 0.2), tac=1333)[2]
    assert third.startswith("The advised true catch at F40% is 1,000")
    assert third.endswith("would be 1,330 under the correction for misreported catch.")


def test_evidence_for_a_rival_still_says_what_could_be_found_of_the_catch():
    first, second, _ = sentences(0.01, (4, 0.6), (30, 0.01), (0.01, 1))
    assert "a change in natural mortality from 2001" in first
    assert "alone gives no evidence of misreporting (p = 0.60), but this audit would have" in second


def test_a_quick_audit_rules_nothing_out_and_a_step_in_f_is_named():
    second = sentences(0.01, (30, 0.01), (20, 0.01), quick=True, low=0.95, f_step_explains=True)[1]
    assert second.startswith("The data also support a change in natural mortality, but a quick")
    assert second.endswith("misreporting), since fishing mortality may really have changed then.")
    assert sentences(0.01, (30, 0.01), (20, 0.01), low=0.95)[1].endswith(
        "includes 1 (no misreporting)."
    )
