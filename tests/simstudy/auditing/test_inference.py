"""The arithmetic of an audit's simulations, on statistics whose right answers are known."""

import math

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from simstudy.auditing.findings import confusion_rows, findings, overall_p_value, p_value_if_true
from simstudy.auditing.power import FOUND, MULTIPLIERS, least_found
from simstudy.auditing.simulations import honest_worlds
from simstudy.plugins.operating_model import OperatingModel
from simstudy.protocols.evidence import Background, Examination, Knowledge
from simstudy.reporting.monte_carlo import p_value_among
from tests.evidence import CLEAN, evidence
from tests.support import built_in, small_stock


@given(st.lists(st.integers(0, 30), min_size=1, max_size=120), st.integers(0, 31))
def test_a_p_value_counts_the_data_among_the_simulations_that_were_fitted(simulated, observed):
    p_value = (1 + sum(each >= observed for each in simulated)) / (1 + len(simulated))
    assert p_value_among(np.array([*simulated, np.nan]), observed) == pytest.approx(p_value)


def test_the_catch_must_stand_out_in_every_honest_world():
    names = [
        f"{each} statistic" for each in ("change", "catch", "natural_mortality", "catchability")
    ]
    values = np.array([[-50.0] * 3, [50, 50, -50]])[:, None, :, None] * np.ones(4)
    axes = "operating_model", "estimator", "replicate", "statistic"
    fits = xr.Dataset(
        {"statistic_value": (axes, values), "status": (axes[:3], np.ones((2, 1, 3)))},
        {"operating_model": ["stable", "rival"], "statistic": names},
    )
    examination = Examination(assessment=None, stock=small_stock(), evidence=evidence(catch=100))
    found = findings(examination, Knowledge(), fits)
    assert (found["catch"].p_value, found["natural_mortality"].p_value) == (0.75, 0.25)
    assert overall_p_value(fits, 3.0) == 0.25


def test_the_honest_worlds_have_the_flaws_and_the_rival_that_the_data_show():
    stock, flawed = built_in(), Background(1.4, 0.5, 0.05, 0.0)
    assert honest_worlds(stock, evidence(catch=100)) == {"stable": {"truth": "fitted-history"}}
    backgrounds = {"stable": CLEAN._replace(year_effect_size=2.8), "natural_mortality": flawed}
    worlds = honest_worlds(
        stock, evidence(catch=1000, natural_mortality=100, backgrounds=backgrounds)
    )
    stable, rival = (OperatingModel.of(worlds[name]) for name in ("stable", "rival"))
    rival.check(stock)
    assert not stable.changes
    assert [each.year_effect_sd for each in stable.sampling.values()] == [0.28, 0.56]
    assert [(s.year_effect_sd, s.year_effect_rho) for s in rival.sampling.values()] == [
        (0.14, 0.5),
        (0.28, 0.5),
    ]
    assert [(c.of, c.sd, c.multiplier, c.first_year) for c in rival.changes.values()] == [
        ("catchability", 0.05, 1, 1984),
        ("natural_mortality", 0, 1.5, 2005),
    ]


def test_the_least_multiplier_found_is_where_the_statistic_passes_for_good():
    logs = np.log([1, *MULTIPLIERS])
    excesses = [10 * logs - 2, 0.1 * logs - 1, 5 + logs, np.abs(10 * logs - 3.5) - 3]
    least = least_found(FOUND + np.transpose(excesses))
    assert least == pytest.approx([math.exp(0.2), math.inf, 1, math.exp(0.65)])


def test_each_data_set_is_taken_for_its_leading_cause_or_for_none():
    statistics = np.array([[20, 5], [12, 30], [-3, 2], [np.nan, np.nan], [11, 10.0]])
    rows = confusion_rows("a", statistics, ["a", "b"])
    shares = dict(zip(rows["taken_for"], rows["share"], strict=True))
    assert shares == {"none": 0.4, "a": 0.4, "b": 0.2}
    # Of the four that were fitted, b leads a by 7 or more in one.
    assert p_value_if_true(np.array([8.0, 15]), statistics, 0) == 2 / 5
    assert p_value_if_true(np.array([8.0, 15]), statistics, 1) == 1
