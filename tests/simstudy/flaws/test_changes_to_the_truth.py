"""Changes to the true stock, against its equations written out in NumPy."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import simstudy
from simstudy.flaws.changes import Change, Changes
from simstudy.protocols.operating_model import Streams
from tests.support import built_in, replicates, shared, simulate, slow_cases

cod = cache(built_in)
QUANTITIES = ("f", "selectivity", "natural_mortality", "recruitment", "catchability")
LATE = slice(-10, None)
EVERYTHING = {
    "cut": {"of": "f", "multiplier": 0.5, "rise_years": 3},
    "mesh": {"of": "selectivity", "sd": 0.1, "by_age": True, "last_years": 15},
    "seals": {"of": "natural_mortality", "multiplier": 1.3, "add": 0.1, "last_years": 8},
    "regime": {"of": "recruitment", "multiplier": 0.6, "last_years": 12, "ended_years_ago": 2},
}


def changed(stock=None, truth="mean-reverting", **change):
    return simulate(stock or cod(), truth=truth, changes={"it": change})


def at_some_ages(of):
    return {"of": of} | ({"ages": [2, 6]} if of == "selectivity" else {})


def multipliers(of, new, old):
    """By year and age, what a change has made of the quantity."""
    if of == "catchability":
        pairs = (each.stock.surveys[0].over(each.stock.years) for each in (new, old))
        return np.divide(*pairs)
    if of == "natural_mortality":
        return new.natural_mortality / old.natural_mortality
    name, ages = {"recruitment": ("n_at_age", [0]), "selectivity": ("f_at_age", [1, 5])}.get(
        of, ("f_at_age", slice(None))
    )
    return (new.quantities[name] / old.quantities[name])[:, ages]


def m_of(replicate):
    m = replicate.natural_mortality
    return replicate.stock.natural_mortality if m is None else m


def survival_errors(replicate):
    n, f = (replicate.quantities[name] for name in ("n_at_age", "f_at_age"))
    left = (n * np.exp(-f - m_of(replicate)))[:-1]
    left[:, -2] += left[:, -1] * replicate.stock.configuration.plus_group
    return np.log(n[1:, 1:] / left[:, :-1])


def assert_same_data(first, second, **tolerance):
    tolerance = tolerance or {"rtol": 0}
    for one, other in zip(first.stock.fleets, second.stock.fleets, strict=True):
        np.testing.assert_allclose(one.values, other.values, **tolerance)
    for name, values in second.quantities.items():
        np.testing.assert_allclose(first.quantities[name], values, err_msg=name, **tolerance)


@pytest.fixture(scope="module")
def clean():
    return simulate(cod(), truth="mean-reverting")


@pytest.mark.parametrize("of", QUANTITIES)
def test_a_step_and_a_ramp_have_their_stated_size(of, clean):
    step = multipliers(of, changed(**at_some_ages(of), multiplier=1.5), clean)
    np.testing.assert_allclose(step[LATE], 1.5)
    np.testing.assert_allclose(step[20:-10], 1)
    ramp = changed(**at_some_ages(of), multiplier=1.02**6, rise_years=6, ended_years_ago=2)
    expected = np.r_[1, 1.02 ** np.arange(1, 7), [1.02**6] * 4, 1, 1]
    found = multipliers(of, ramp, clean)[-13:]
    np.testing.assert_allclose(found, expected[:, None] + 0 * found)


@pytest.mark.parametrize("of", QUANTITIES)
def test_a_random_walk_has_its_stated_steps_over_many_data_sets(of):
    table = {"truth": "mean-reverting"}
    walking = replicates(60, cod(), **table, changes={"it": {**at_some_ages(of), "sd": 0.1}})
    pairs = zip(walking, replicates(60, cod(), **table), strict=True)
    logs = np.log([multipliers(of, *pair)[-11:] for pair in pairs])
    np.testing.assert_allclose(logs, logs[..., :1] + 0 * logs, atol=1e-12)
    steps = np.diff(logs[..., 0])
    assert steps.std() == pytest.approx(0.1, abs=0.01) and abs(steps.mean()) < 0.015
    assert abs(np.corrcoef(steps[:, 1:].ravel(), steps[:, :-1].ravel())[0, 1]) < 0.15


@pytest.mark.parametrize("of", QUANTITIES)
def test_the_neutral_value_gives_the_clean_data_exactly(of, clean):
    assert_same_data(changed(**at_some_ages(of), multiplier=1, sd=0, add=0), clean)
    # This one is not skipped as neutral.
    assert_same_data(changed(**at_some_ages(of), multiplier=1 + 1e-12), clean, rtol=1e-9)


def test_ages_that_share_a_random_effect_can_be_changed_alone(clean):
    ratio = changed(of="selectivity", multiplier=0.5, ages=[5]).quantities["f_at_age"]
    np.testing.assert_allclose((ratio / clean.quantities["f_at_age"])[-1], [1, 1, 1, 1, 0.5, 1])


def test_natural_mortality_takes_an_amount_at_some_ages(clean):
    new = changed(of="natural_mortality", add=0.3, ages=[3, 4, 5, 6], rise_years=2)
    added = (new.natural_mortality - clean.natural_mortality)[-11:-7]
    np.testing.assert_allclose(added, np.outer([0, 0.15, 0.3, 0.3], [0, 0, 1, 1, 1, 1]))
    np.testing.assert_array_equal(new.stock.natural_mortality, cod().natural_mortality)


def test_catchability_changes_only_in_the_named_survey_and_ages(clean):
    new = changed(of="catchability", multiplier=2, fleets=["Q3"], ages=[1])
    ratios = [
        a.values / b.values for a, b in zip(new.stock.fleets, clean.stock.fleets, strict=True)
    ]
    assert (ratios[0] == 1).all() and (ratios[1] == 1).all()
    np.testing.assert_array_equal(ratios[2][LATE], [[2, 1, 1, 1]] * 10)
    np.testing.assert_allclose(new.quantities["q_multiplier"][-11:], [1] + [2] * 10)


@pytest.mark.parametrize(
    ("key", "parts"), [("fleets", [["Q1"], ["Q3"]]), ("ages", [[1, 2], [3, 4, 5]])]
)
def test_a_change_of_catchability_in_two_parts_is_the_whole_change(key, parts):
    doubled = {"of": "catchability", "multiplier": 2}
    changes = {label: {**doubled, key: part} for label, part in zip("ab", parts, strict=True)}
    assert_same_data(simulate(cod(), truth="mean-reverting", changes=changes), changed(**doubled))


def test_the_truths_own_multipliers_are_such_changes():
    own = {"kind": "mean-reverting", "m_multiplier": 1.4, "q_multiplier": 1.2, "last_years": 7}
    step = {"last_years": 7}
    changes = {
        "m": {"of": "natural_mortality", "multiplier": 1.4, **step},
        "q": {"of": "catchability", "multiplier": 1.2, **step},
    }
    assert_same_data(
        simulate(cod(), truth=own), simulate(cod(), truth="mean-reverting", changes=changes)
    )
    twice = simulate(cod(), truth=own, changes=changes).quantities
    assert (twice["m_multiplier"][-1], twice["q_multiplier"][-1]) == pytest.approx((1.96, 1.44))


def check_dynamics(stock, truth, is_at_mid_year=False):
    """The changed stock has the clean one's process errors and observation errors."""
    old, new = (simulate(stock, truth=truth, changes=each) for each in ({}, EVERYTHING))
    np.testing.assert_allclose(survival_errors(new), survival_errors(old), atol=1e-9)
    values, m = new.quantities, m_of(new)
    n, f = values["n_at_age"], values["f_at_age"]
    assert np.nanmax(np.abs(np.log(n / old.quantities["n_at_age"]))) > 0.3
    share = np.exp(-m / 2) * -np.expm1(-f) if is_at_mid_year else f / (f + m) * -np.expm1(-f - m)
    has_catch = ~np.isnan(values["catch_at_age"])
    np.testing.assert_allclose(values["catch_at_age"][has_catch], (n * share)[has_catch])
    if not stock.configuration.biology and not stock.catch_fleets:
        alive = n * np.exp(-stock.f_before_spawning * f - stock.m_before_spawning * m)
        ssb = (alive * stock.maturity * stock.stock_weight).sum(axis=1)
        np.testing.assert_allclose(values["ssb"], ssb)
    return old, new


@pytest.mark.parametrize(
    "truth", ["fresh-process", "conditional", *slow_cases("fitted-history", "posterior-draw")]
)
def test_every_truth_follows_its_equations_under_all_changes_at_once(truth):
    errors = []
    for each in check_dynamics(cod(), truth):
        n, f, catch = (each.quantities[n] for n in ("n_at_age", "f_at_age", "catch_at_age"))
        seen = (n * np.exp(-0.625 * (f + each.natural_mortality)))[-23:, :4]
        errors.append((each.stock.catch.values / catch, each.stock.surveys[1].values / seen))
    for before, after in zip(*errors, strict=True):
        np.testing.assert_allclose(after, before)


def test_a_cohort_truth_follows_its_equations_too():
    stock = built_in("synthetic-gulf-cod")
    old, new = check_dynamics(stock, "cohort", is_at_mid_year=True)
    errors = [
        each.stock.surveys[0].on_axes(stock.years, stock.ages) / each.quantities["n_at_age"]
        for each in (old, new)
    ]
    np.testing.assert_allclose(*errors)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("path", "model"),
    [
        ("stocks/north-sea-herring", "sam"),
        ("fits/nscodbiopro.RData", "sam"),
        ("fits/WBSS.RData", "sam"),
        ("fits/sepF.RData", "sam"),
        ("stocks/atlantic-mackerel", "van-beveren"),
        ("stocks/grand-bank-plaice", "perreault"),
    ],
)
def test_real_models_follow_their_equations(path, model):
    stock = simstudy.read_stock(shared(path))
    old, new = check_dynamics(stock, {"kind": "conditional", "model": model})
    # The reported catch, and any bounds on it, go with the true catch.
    ratios = [each.stock.counted_catch / each.quantities["catch"] for each in (old, new)]
    np.testing.assert_allclose(*ratios, rtol=0.25)
    np.testing.assert_allclose(new.quantities["scale"], old.quantities["scale"], rtol=0.01)


@pytest.mark.slow
def test_honest_catch_keeps_its_scale_in_an_unconditional_model_of_exact_totals():
    stock = simstudy.read_stock(shared("stocks/atlantic-mackerel"))
    truth = {"kind": "fresh-process", "model": "van-beveren", "options": {"bounds": "uncensored"}}
    for data in (simulate(stock, truth=truth), simulate(stock, truth=truth, misreporting="none")):
        true_over_reported = data.quantities["catch"] / data.stock.counted_catch
        np.testing.assert_allclose(data.quantities["scale"][:, 0], true_over_reported, rtol=0.06)


def test_recruits_follow_the_changed_ssb_where_the_truth_has_a_curve():
    stock = built_in("depleted-cod")
    old, new = simulate(stock), changed(stock, "fresh-process", of="f", multiplier=3, last_years=20)
    bend = stock.known["hockey_stick"][1]
    parents = [np.minimum(each.quantities["ssb"][:-1], bend) for each in (new, old)]
    found = (new.quantities["recruitment"] / old.quantities["recruitment"])[1:]
    np.testing.assert_allclose(found, np.divide(*parents), rtol=1e-3)
    assert found.min() < 0.5


@pytest.mark.slow
def test_one_fleets_f_can_be_changed_alone():
    stock = built_in("two-fleet-cod")
    old = simulate(stock, truth="mean-reverting")
    new = changed(stock, of="f", multiplier=0.5, fleets=[2], ages=[5])
    ratio = new.quantities["fleet_f_at_age"] / old.quantities["fleet_f_at_age"]
    np.testing.assert_allclose(ratio[-1], [[1] * 6, [1, 1, 1, 1, 0.5, 1]])


changes = st.builds(
    Change,
    of=st.sampled_from(["f", "natural_mortality"]),
    multiplier=st.floats(0.2, 5),
    sd=st.sampled_from([0.0, 0.1]),
    by_age=st.booleans(),
    rise_years=st.none() | st.integers(1, 30),
    last_years=st.integers(1, 40),
    ended_years_ago=st.integers(0, 10),
    ages=st.lists(st.integers(1, 6), max_size=3).map(tuple),
)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(changes, changes)
def test_changes_multiply_stay_in_their_window_and_move_no_other_draw(first, second):
    def factors(**named):
        found = Changes(named, cod()).population(Streams(1, 1))
        return np.ones((2, *cod().shape)) if found is None else [found.effort[:, 0], found.m_factor]

    both = factors(b=second, a=first)
    np.testing.assert_allclose(both, np.multiply(factors(a=first), factors(b=second)))
    is_inside = np.outer(first.mask(cod()), np.isin(cod().ages, first.ages or cod().ages))
    assert (np.array(factors(a=first))[:, ~is_inside] == 1).all()
