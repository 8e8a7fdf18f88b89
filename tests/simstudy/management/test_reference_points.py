from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import simstudy
from estimators.parts.stock_recruit import CURVES
from simstudy.management.per_recruit import PerRecruit, catch_advice
from simstudy.management.reference_points import reference_points
from simstudy.protocols.detail import Detail
from simstudy.protocols.estimate import Estimate, Parameter
from tests.support import simulate, small_stock


@given(st.floats(0.05, 1), st.floats(1, 99))
def test_spr_has_a_closed_form_when_nothing_varies_with_age(m, percent):
    ones = np.ones(4)
    expected = (
        -np.log(1 - (1 - np.exp(-m)) * 100 / percent) - m
        if (1 - np.exp(-m)) * 100 < percent
        else np.nan
    )
    found = PerRecruit(ones, m * ones, ones, 0 * ones, ones).f_at_spr(percent)
    assert found == pytest.approx(expected, rel=1e-7, nan_ok=True)


def estimate_of(stock, selectivity, curve=None, variance=None):
    years = len(stock.years)
    f = 0.3 * np.tile(selectivity, (years, 1))
    first, last = stock.configuration.fbar_ages
    quantities = {
        "f_at_age": f,
        "fbar": f[:, first - 1 : last].mean(axis=1),
        "stock_recruit": np.tile([2.0, 1e-3], (years, 1)),
    }
    quantities |= {"ssb": np.linspace(100, 300, years), "recruitment": np.full(years, 100.0)}
    return Estimate(
        quantities=quantities,
        detail=Detail(stock_recruit_curve=CURVES.get(curve), variance=variance),
    )


def by_following_a_cohort(stock, selectivity, fbar):
    numbers, spawners, caught = np.ones_like(fbar), 0, 0
    for age in np.minimum(np.arange(200), len(selectivity) - 1):
        z = fbar * selectivity[age] + 0.2
        spawners += numbers * stock.maturity[0, age] * stock.stock_weight[0, age]
        caught += numbers * (z - 0.2) / z * (1 - np.exp(-z)) * stock.catch_weight[0, age]
        numbers = numbers * np.exp(-z)
    return spawners, caught


@pytest.mark.parametrize("curve", ["ricker", "beverton-holt"])
def test_points_match_a_brute_force_search(curve):
    stock, selectivity = small_stock(ages=6), np.array([0.3, 0.7, 1, 1, 1, 1])
    grid = np.linspace(0, 2, 40_001)
    spawners, caught = by_following_a_cohort(stock, selectivity, grid)
    ssb = np.maximum(np.log(2 * spawners) if curve == "ricker" else 2 * spawners - 1, 0) / 1e-3
    sustained, slope = ssb / spawners * caught, np.gradient(caught)
    expected = {
        "F0.1": grid[np.argmax(slope < 0.1 * slope[0])],
        "Fmax": grid[caught.argmax()],
        "F35%": grid[np.argmax(spawners < 0.35 * spawners[0])],
        "SSB35%": 100 * 0.35 * spawners[0],
        "Fmed": grid[np.argmax(spawners < np.median(np.linspace(1, 3, 12)[:-1]))],
        "Fmsy": grid[sustained.argmax()],
        "SSBmsy": ssb[sustained.argmax()],
        "MSY": sustained.max(),
    }
    points = reference_points(stock, estimate_of(stock, selectivity, curve), percent=35)
    assert {point.name: point.estimate for point in points} == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("curve", "parameters"),
    [
        ("hockey-stick", [100.0, 20.0]),
        ("hockey-stick", [100.0, 500.0]),
        ("smooth-hockey-stick", [300.0, 0.2, 200.0]),
    ],
)
def test_a_hockey_sticks_msy_is_where_its_projections_settle(curve, parameters):
    stock, selectivity = small_stock(ages=6), np.array([0.3, 0.7, 1, 1, 1, 1])
    estimate = estimate_of(stock, selectivity, curve)
    estimate.quantities["stock_recruit"] = np.tile(parameters, (len(stock.years), 1))
    grid = np.linspace(0, 0.6, 6001)
    spawners, caught = by_following_a_cohort(stock, selectivity, grid)
    ssb, (a, b, c) = np.full(len(grid), 1e4), [*parameters, 0][:3]
    for _ in range(5000):
        smooth = b * (ssb + np.hypot(a, c / 2) - np.hypot(ssb - a, c / 2))
        ssb = spawners * (smooth if c else a * np.minimum(ssb / b, 1))
    best = (ssb / spawners * caught).argmax()
    points = {point.name: point.estimate for point in reference_points(stock, estimate)}
    assert 0 < best < len(grid) - 1
    assert (points["Fmsy"], points["SSBmsy"]) == pytest.approx((grid[best], ssb[best]), rel=2e-3)


@pytest.mark.parametrize(("breakpoint", "is_placed"), [(200.0, True), (400.0, False)])
def test_an_estimated_breakpoint_beyond_the_data_gives_no_msy(breakpoint, is_placed):
    stock = small_stock(ages=6)
    estimate = estimate_of(stock, np.array([0.3, 0.7, 1, 1, 1, 1]), "hockey-stick")
    estimate.quantities["stock_recruit"] = np.tile([100.0, breakpoint], (12, 1))
    bend = Parameter("rec_pars", np.log(breakpoint), label="log breakpoint")
    points = {p.name: p for p in reference_points(stock, replace(estimate, parameters=(bend,)))}
    assert np.isfinite(points["MSY"].estimate) == is_placed
    assert ("not estimable" in points["MSY"].note) != is_placed


def test_a_missing_catch_weight_is_not_a_weight_of_zero():
    stock = small_stock(ages=6)
    weights = stock.catch_weight.copy()
    weights[-2:] = np.nan
    n, f = np.full(stock.shape, 100.0), np.full(stock.shape, 0.3)
    advice = catch_advice(replace(stock, catch_weight=weights), n, f)
    assert advice == pytest.approx(catch_advice(stock, n, f))


def test_a_point_that_does_not_exist_says_why():
    stock = small_stock(ages=6)
    stock = replace(stock, catch_weight=np.ones(stock.shape))
    points = {p.name: p for p in reference_points(stock, estimate_of(stock, np.ones(6)))}
    assert np.isnan([points["Fmax"].estimate, points["MSY"].estimate]).all()
    assert "no maximum" in points["Fmax"].note
    assert "no stock-recruit curve" in points["MSY"].note


def test_errors_follow_from_small_changes_in_the_estimates():
    stock, rng = small_stock(ages=6), np.random.default_rng(0)
    selectivity = np.array([0.3, 0.7, 1, 1, 1, 1])
    change = {
        name: rng.normal(size=v.shape)
        for name, v in estimate_of(stock, selectivity).quantities.items()
    }
    estimate = estimate_of(
        stock,
        selectivity,
        "ricker",
        lambda weights: sum((weights[n] * change[n]).sum() for n in weights) ** 2,
    )
    moved = replace(
        estimate,
        quantities={n: v * np.exp(1e-4 * change[n]) for n, v in estimate.quantities.items()},
    )
    for point, other in zip(
        reference_points(stock, estimate), reference_points(stock, moved), strict=True
    ):
        assert point.log_se == pytest.approx(
            abs(np.log(other.estimate / point.estimate)) / 1e-4, rel=0.01
        )


def test_a_fits_variance_agrees_with_its_standard_errors():
    estimate = simstudy.fit(simulate().stock)
    assert estimate.detail.variance({"fbar": np.eye(52)[40]}) == pytest.approx(
        estimate.log_se["fbar"][40] ** 2
    )


def test_advice_is_the_baranov_catch_at_f40():
    stock, selectivity = small_stock(ages=6), np.array([0.3, 0.7, 1, 1, 1, 1])
    grid = np.linspace(0, 1, 40_001)
    spawners, _ = by_following_a_cohort(stock, selectivity, grid)
    f = grid[np.argmax(spawners < 0.4 * spawners[0])] * selectivity
    n = np.random.default_rng(0).uniform(50, 150, stock.shape)
    history = np.vstack([np.ones((7, 6)), np.outer([0.1, 0.2, 0.3, 0.4, 0.5], selectivity)])
    expected = n[-1] * f / (f + 0.2) * (1 - np.exp(-f - 0.2)) @ stock.catch_weight[-1]
    assert catch_advice(stock, n, history) == pytest.approx(expected, rel=1e-3)
