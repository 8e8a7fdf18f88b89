"""The table of catch options, against a plain projection and against repeated forecasts."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from simstudy import Estimate
from simstudy.diagnostics import forecast
from simstudy.diagnostics.folder import advice_in_words
from simstudy.management.catch_options import AdviceYear, OptionBases
from simstudy.management.forecast import FishedYear, ForecastConstraint, constrained_years
from simstudy.management.projection import ForecastSettings, Projection
from tests.simstudy.management.test_forecast import NOISY, F, Known, N, stock
from tests.simstudy.management.test_ordinary_stocks import giving
from tests.support import built_in

LANDED = np.array([0.2, 0.7, 1.0])
POINTS = {"fmsy": 0.3, "fmsy_lower": 0.2, "fmsy_upper": 0.35, "fpa": 0.45, "flim": 0.6}
POINTS |= {"blim": 1200, "bpa": 1400, "btrigger": 1800, "last_tac": 400, "last_advice": 300}


def discarding(before_spawning=0.0):
    data = stock(before_spawning)
    fraction = np.broadcast_to(LANDED, data.shape)
    return replace(data, landed_fraction=fraction, landed_weight=1.05 * data.catch_weight)


def options_of(made, table="catch_options"):
    return made.further[table].set_index("basis")


def without_figures(data, errors, settings, seed=0, **bases):
    """The options of 2013, after two years at the status quo F."""
    projection = Projection(
        data, Known(**errors).fit(data), settings, lambda y: np.random.default_rng([seed, y]), 2011
    )
    fished = list(constrained_years(projection, [ForecastConstraint("f_multiplier", 1)] * 3))
    rows = AdviceYear(projection, fished, np.nan, np.nan).catch_options(OptionBases(**bases), [])
    return pd.DataFrame(rows).set_index("basis")


def by_hand(data, fbar):
    """Two years at the status quo F, and then two at this Fbar."""
    share, weight = data.f_before_spawning[-1], data.catch_weight[-1]
    n, ssb, caught = N, [], []
    for f in (F, F, *[F * fbar / 0.4] * 2):
        z = f + 0.2
        ssb.append(n * np.exp(-share * z) @ (weight * data.maturity[-1]))
        caught.append(n * f / z * (1 - np.exp(-z)) * weight)
        alive = n * np.exp(-z)
        n = np.array([1000, alive[0], alive[1] + alive[2]])
    catch, landings = caught[2].sum(), 1.05 * caught[2] @ LANDED
    return {
        "catch": catch,
        "landings": landings,
        "discards": catch - landings,
        "fbar_landings": fbar * (0.3 * 0.7 + 0.5) / 0.8,
        "fbar_discards": fbar * 0.3 * 0.3 / 0.8,
        "last_ssb": ssb[1],
        "ssb": ssb[2],
        "next_ssb": ssb[3],
        "ssb_change_percent": 100 * (ssb[3] / ssb[2] - 1),
        "tac_change_percent": 100 * (catch / 400 - 1),
        "advice_change_percent": 100 * (catch / 300 - 1),
    }


@pytest.mark.parametrize("share", [0.0, 0.3])
def test_each_row_of_an_advice_sheet_is_the_plain_projection_at_its_f(share):
    data = discarding(share)
    table = options_of(forecast(data, Known, deterministic=True, **POINTS))
    for basis, row in table.iterrows():
        expected = by_hand(data, row["fbar"])
        del expected["last_ssb"]
        assert dict(row[list(expected)]) == pytest.approx(expected, abs=1e-6), basis
    named = {"Fmsy": 0.3, "Fmsy lower": 0.2, "Fmsy upper": 0.35, "Fpa": 0.45, "Flim": 0.6}
    for name, fbar in (named | {"0": 0, "status quo": 0.4}).items():
        assert table.loc[f"F = {name}", "fbar"] == pytest.approx(fbar)
    for name in ("Blim", "Bpa", "Btrigger"):
        assert table.loc[f"next SSB = {name}", "next_ssb"] == pytest.approx(POINTS[name.lower()])


@settings(max_examples=25)
@given(
    share=st.sampled_from([0.0, 0.3, 0.9]),
    fmsy=st.floats(0.05, 1.5),
    btrigger=st.floats(500, 4000),
    blim=st.floats(300, 2500),
)
def test_the_rule_gives_the_most_f_that_its_slope_and_blim_allow(share, fmsy, btrigger, blim):
    data, once = discarding(share), ForecastSettings(deterministic=True)
    table = without_figures(data, {}, once, fmsy=fmsy, btrigger=btrigger, blim=blim)
    rule = table.loc["ICES's advice rule"]
    # Fishing in 2013 lowers the SSB of 2013 if it comes before spawning.
    year, ssb = (2012, "last_ssb") if share else (2013, "ssb")
    sliding = fmsy * min(1, by_hand(data, 0)[ssb] / btrigger)
    assert rule["note"].startswith(f"SSB in {year} is")
    if by_hand(data, sliding)["next_ssb"] >= blim:
        assert rule["fbar"] == pytest.approx(sliding) and "Blim" not in rule["note"]
    elif by_hand(data, 0)["next_ssb"] > blim:
        assert by_hand(data, rule["fbar"])["next_ssb"] == pytest.approx(blim)
        assert "F is lowered" in rule["note"]
    else:
        assert rule["catch"] == 0 and "Even without fishing" in rule["note"]


def test_a_management_plan_has_the_rule_and_fmsy_has_its_own():
    once = ForecastSettings(deterministic=True)
    bases = {"f_target": 0.1, "fmsy": 0.3, "fmsy_lower": 0.2, "btrigger": 3000}
    table = without_figures(stock(), {}, once, **bases)
    rules = [f"ICES's advice rule{end}" for end in ("", " with Fmsy", " with Fmsy lower")]
    expected = np.array([0.1, 0.3, 0.2]) * table["ssb"].iloc[0] / 3000
    assert table.loc[rules, "fbar"].tolist() == pytest.approx(expected)


def test_an_option_out_of_reach_says_why_and_a_zero_advice_has_no_change():
    further = ["next_ssb=10", "next_ssb=1300", "catch=1e6"]
    bases = {"bpa": 9000, "last_advice": 0, "further_options": further}
    made = forecast(stock(0.3), Known, deterministic=True, **bases)
    table, unfished = options_of(made), by_hand(stock(0.3), 0)["next_ssb"]
    for basis, reason in {
        "next SSB = Bpa": f"Even without fishing, SSB in 2014 is only {unfished:,.0f}.",
        "catch=1000000": "the median can be 0 to",
    }.items():
        row = table.loc[f"{basis} (out of reach)"]
        assert reason in row["note"] and row.drop(["year", "note"]).isna().all()
        assert reason in advice_in_words(made)
    assert table.loc["next_ssb=1300", "next_ssb"] == pytest.approx(1300)
    assert table["advice_change_percent"].isna().all()
    bases = {"further_options": ["next_ssb=10"], "deterministic": True}
    (note,) = forecast(stock(), Known, **bases).further["catch_options"]["note"][-1:]
    assert note == "Even at an Fbar of 50, SSB in 2014 is still 100."


def test_nothing_is_discarded_if_all_is_landed_and_unknown_landings_stay_unknown():
    once = ForecastSettings(deterministic=True)
    table = without_figures(replace(stock(), landed_weight=1.1 * stock().catch_weight), {}, once)
    assert not table[["discards", "fbar_discards"]].to_numpy().any()
    unknown = replace(stock(), landed_fraction=np.full(stock().shape, np.nan))
    table = without_figures(unknown, {}, once)
    assert table[["landings", "discards", "fbar_landings", "fbar_discards"]].isna().all(axis=None)


def test_under_a_correction_each_weight_is_given_as_reported_and_as_true():
    data = discarding()
    model = giving(n_at_age=N, f_at_age=F, scale=1.5)
    table = options_of(forecast(data, model, deterministic=True, **POINTS))
    row, true, columns = table.loc["F = Fmsy"], by_hand(data, 0.3), list(table)
    for weight in ("catch", "landings", "discards"):
        assert row[f"true_{weight}"] == pytest.approx(true[weight])
        assert row[f"reported_{weight}"] == row[weight] == pytest.approx(true[weight] / 1.5)
        assert columns.index(f"true_{weight}") == columns.index(f"reported_{weight}") + 1
    assert row["advice_change_percent"] == pytest.approx(100 * (true["catch"] / 1.5 / 300 - 1))


def test_each_fleet_lands_its_own_share_of_its_f():
    data = built_in("two-fleet-cod")
    shape = data.by_fleet("catch_weight").shape
    fraction, f = (np.broadcast_to(np.c_[pair], shape) for pair in ([1, 0.25], [0.1, 0.4]))
    data = replace(data, fleet_tables={**data.fleet_tables, "landed_fraction": fraction})
    values = {"n_at_age": np.ones(data.shape), "f_at_age": f.sum(axis=1), "fleet_f_at_age": f}
    once, year = ForecastSettings(deterministic=True), data.years[-1]
    projection = Projection(data, Estimate(quantities=values), once, np.random.default_rng, year)
    advice = AdviceYear(projection, [FishedYear(projection.first(), 1.0)], np.nan, 0.3)
    table = pd.DataFrame(advice.catch_options(OptionBases(), [])).set_index("basis")
    found = table.loc["F = status quo", ["fbar", "fbar_landings", "fbar_discards"]]
    assert found.tolist() == pytest.approx([0.3, 0.12, 0.18])


def test_the_monte_carlo_errors_are_the_spread_over_seeds():
    """Each standard deviation is of 40 values, so the log of their ratio has an error of 0.16."""
    bases, data = {"fmsy": 0.3, "btrigger": 3000, "blim": 1200}, discarding()
    made = forecast(data, Known, NOISY, draws=4000, mcse_repeats=40, **bases)
    errors = options_of(made, "catch_options_mcse")
    many = ForecastSettings(draws=4000)
    seeds = pd.concat(without_figures(data, NOISY, many, seed, **bases) for seed in range(40))
    columns = ["catch", "discards", "fbar", "next_ssb", "risk_next_ssb_below_blim"]
    spread = seeds.loc["ICES's advice rule", columns].std()
    assert np.abs(np.log(errors.loc["ICES's advice rule", columns] / spread)).max() < 3 * 0.16
    assert errors.loc["F = Fmsy", "fbar"] == errors.loc["next SSB = Blim", "next_ssb"] == 0
    assert errors.loc["next SSB = Btrigger (out of reach)"].drop("year").isna().all()
