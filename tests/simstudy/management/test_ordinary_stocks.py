"""Advice for stocks that are ordinary, but unlike North Sea cod. Each kind is made here, and read
from the reference material too."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import simstudy
from estimators.parts import random_field
from simstudy import Estimate, InputError
from simstudy.diagnostics import equilibrium, forecast, reference_points
from simstudy.management import dynamics
from simstudy.management.equilibrium import Equilibrium
from simstudy.management.msy import MsyAnalysis, pooled_quantile
from simstudy.management.per_recruit import PerRecruit, catch_advice
from simstudy.management.stock_recruit import CURVE_NAMES, Curves, Pairs, levels_off
from simstudy.plugins.assessment import Assessment
from simstudy.protocols.detail import ModelledBiology
from simstudy.protocols.estimator import Request
from simstudy.stock.configuration import BiologyProcess
from tests.closed_stocks import CLOSURES, closed_stock
from tests.simstudy.management.test_equilibrium import without_noise
from tests.simstudy.management.test_forecast import NOISY, F, Known, N, medians, stock
from tests.support import shared, slow_cases, small_stock


def giving(**quantities):
    """An estimator that returns these tables, each repeated over the years if it has none."""

    class Given:
        def fit(self, stock):
            shapes = {n: stock.shape if "_at_age" in n or n == "scale" else -1 for n in quantities}
            return Estimate(
                quantities={
                    name: np.broadcast_to(table, shapes[name]) if shapes[name] != -1 else table
                    for name, table in quantities.items()
                }
            )

    return Given


def points(*arguments, **options):
    return reference_points(*arguments, **options).table.set_index("name")


def with_history(data, ssb, recruits, f=(0.1, 0.3, 0.5)):
    """An estimator with that SSB, and those recruits a year later."""
    n = np.tile(N, (len(data.years), 1))
    n[1:, 0] = recruits[:-1]
    fbar = np.full(len(ssb), np.mean(f[1:]))
    return giving(n_at_age=n, f_at_age=f, ssb=ssb, recruitment=n[:, 0], fbar=fbar)


pytestmark = pytest.mark.filterwarnings("ignore:this estimator gives no covariances")


@given(st.lists(st.floats(0.05, 2), min_size=2, max_size=8), st.booleans())
def test_the_numbers_per_recruit_are_what_survival_leaves_unchanged(z, plus_group):
    numbers = dynamics.numbers_per_recruit(z := np.array(z), plus_group)
    assert numbers == pytest.approx(np.r_[1, dynamics.survivors(numbers, z, plus_group)])


def test_without_a_plus_group_a_cohort_ends_at_the_oldest_age():
    data = stock()
    fleets = tuple(replace(fleet, plus_group=False) for fleet in data.configuration.fleets)
    data = replace(data, configuration=replace(data.configuration, fleets=fleets))
    grid = np.linspace(0, 5, 200_001)
    f = np.outer(grid, F / 0.4)
    alive = np.exp(-np.c_[0 * grid, (f + 0.2).cumsum(axis=1)[:, :-1]])
    spawners = alive @ (data.maturity[0] * data.stock_weight[0])
    f40 = f[at := np.argmax(spawners < 0.4 * spawners[0])]
    model = with_history(data, np.linspace(900, 2000, 12), np.full(12, 1000.0))
    assert points(data, model)["estimate"]["F40%"] == pytest.approx(grid[at], abs=1e-4)
    expected = N * f40 / (f40 + 0.2) * -np.expm1(-f40 - 0.2) @ data.catch_weight[0]
    tables = (np.broadcast_to(row, data.shape) for row in (N, F))
    assert catch_advice(data, *tables) == pytest.approx(expected, rel=1e-4)


def test_fmax_is_the_first_peak_although_yield_rises_again_at_an_absurd_f():
    data = small_stock(ages=4)
    weights, selectivity = np.array([1.3, 1.0, 3.0, 6.0]), np.array([0.05, 1, 1, 1])
    m = np.array([1.2, 0.2, 0.2, 0.2])
    tables = {"catch_weight": weights, "natural_mortality": m, "landed_weight": weights}
    tables["landed_fraction"] = np.array([0, 0.5, 1, 1])
    data = replace(data, **{n: np.tile(row, (12, 1)) for n, row in tables.items()})
    series = dict.fromkeys(("ssb", "recruitment", "fbar"), np.ones(12))
    found = points(data, giving(f_at_age=selectivity, **series))["estimate"]
    grid = np.linspace(0, 1, 10_001)
    analysis = PerRecruit(selectivity, m, weights, 0 * m, weights)
    assert analysis.yields(50.0) > analysis.yields(grid).max()
    assert found["Fmax"] == pytest.approx(grid[analysis.yields(grid).argmax()], abs=1e-4)
    landed = replace(analysis, catch_weight=weights * tables["landed_fraction"]).yields(grid)
    assert found["Fmax (landings)"] == pytest.approx(grid[landed.argmax()], abs=1e-4)


@pytest.mark.parametrize("table", ["catch_weight", "stock_weight", "landed_weight"])
def test_a_weight_of_zero_is_not_averaged(table):
    weights = getattr(stock(), table).copy()
    weights[-3:, -1] = 0
    data, constraints = replace(stock(), **{table: weights}), ["fbar=0.3"] * 3
    np.testing.assert_allclose(
        *(list(medians(*constraints, on=each).values()) for each in (data, stock()))
    )
    model = with_history(data, np.linspace(900, 2000, 12), np.full(12, 1000.0))
    np.testing.assert_allclose(*(points(each, model)["estimate"] for each in (data, stock())))


def test_landings_are_refused_if_impossible_and_absent_if_unknown():
    model = with_history(stock(), np.linspace(900, 2000, 12), np.tile([900.0, 1100], 6))
    numbers = replace(stock(), landed_fraction=stock().catch_at_age)
    for command in (forecast, equilibrium):
        with pytest.raises(InputError, match="holds landed numbers"):
            command(numbers, model)
    assert "holds landed numbers" in points(numbers, model)["note"]["Fmax (landings)"]

    unknown = replace(stock(), landed_fraction=np.full(stock().shape, np.nan))
    made = forecast(unknown, model)
    assert np.isnan(made.document["landings"]["median"]).all()
    assert made.document["catch"] == forecast(stock(), model).document["catch"]
    with pytest.raises(InputError, match="the landings are unknown"):
        forecast(unknown, model, constraints=["landings=100"])
    found = equilibrium(unknown, model, replicates=20).document
    assert np.isnan(found["fmsy_landings"]) and found["advice_on"] == "catch"
    assert found["f_advice"] == min(found["fmsy"], found["fp05"])


def test_the_advised_f_rests_on_landings_unless_the_catch_is_asked_for():
    data = replace(stock(), landed_fraction=np.tile([0, 0.3, 1], (12, 1)))
    model = with_history(data, np.linspace(100, 2000, 12), np.tile([900.0, 1100], 6))
    landed, caught = (
        equilibrium(data, model, replicates=20, **more) for more in ({}, {"advice_on": "catch"})
    )
    found = landed.document
    assert found["f_advice"] == found["fmsy_landings"] < 0.8 * found["fmsy"]
    assert caught.document["f_advice"] == found["fmsy"]
    assert f"Fmsy on landings and Fp05 is Fmsy, {found['f_advice']:.3f}" in landed.finding


def test_recruitment_that_rises_throughout_gives_neither_blim_nor_fmsy():
    ssb = np.linspace(500, 2000, 12)
    model = with_history(stock(), ssb, ssb * np.exp(np.tile([-0.1, 0.1], 6)) * (ssb / 900) ** 0.1)
    with pytest.raises(InputError, match="neither Blim nor Fmsy; give blim"):
        equilibrium(stock(), model, replicates=20)
    found = equilibrium(stock(), model, replicates=20, blim=800).document
    assert np.isnan([found[n] for n in ("fmsy", "fmsy_landings", "msy", "f_advice")]).all()
    assert found["flim"] > 0


@pytest.mark.parametrize(("plateau", "least", "most"), [(np.inf, 0.2, 0.45), (3.0, 0.99, 1)])
def test_how_often_a_breakpoint_is_placed(plateau, least, most):
    rng = np.random.default_rng(0)
    placed = []
    for ssb in np.exp(rng.uniform(0, 2.5, (400, 30))):
        recruits = np.minimum(ssb, plateau) * rng.lognormal(0, 0.5, 30)
        placed.append(levels_off(Pairs(range(30), ssb, recruits), ["hockey-stick"]))
    assert least <= np.mean(placed) <= most


@given(st.sampled_from(range(3)), st.floats(0.01, 300), st.floats(0.01, 2))
def test_mature_recruits_of_age_0_are_part_of_the_ssb_that_they_come_from(kind, older, weight):
    beta = 40.0 if CURVE_NAMES[kind] == "hockey-stick" else 0.02
    curve = Curves(np.array([kind]), np.array([1.5]), np.array([beta]), np.zeros(1))
    ssb = curve.with_own_recruits(np.array([older]), np.array([weight]))
    assert ssb == pytest.approx(older + weight * curve.recruits(ssb), rel=1e-6)


def test_the_equilibrium_counts_mature_fish_of_age_0_as_the_fit_does():
    made, per_recruit = without_noise(age=0)
    weight = per_recruit.spawning_weight + np.array([0.3, 0, 0])
    biology = replace(made.conditions.biology[0], mature_weight=weight)
    made = Equilibrium(replace(made.conditions, biology=[biology]), made.settings)
    # At the last F the stock lasts only because age 0 spawns too.
    f = np.array([0, 0.4, 1.3])
    spawners = replace(per_recruit, spawning_weight=weight).spawners(f)
    assert 1.5 * spawners[-1] > 1 > 1.5 * per_recruit.spawners(f)[-1]
    found = pooled_quantile(made.simulate(f, with_error=False), "ssb")
    assert found == pytest.approx(60 * spawners, rel=1e-6)


def test_with_fishing_before_spawning_the_equilibriums_ssb_has_last_years_f():
    made, per_recruit = without_noise(before_spawning=0.6)
    made = Equilibrium(made.conditions, replace(made.settings, advice_sd=0.3))
    z, weight = per_recruit.m, per_recruit.spawning_weight
    n, last_f, expected = made.conditions.numbers, 0 * z, []
    for error in made._advice[:, 0]:
        expected.append(ssb := n * np.exp(-0.6 * last_f) @ weight)
        last_f = 0.5 * min(1, ssb / 90) * error * per_recruit.selectivity
        alive = n * np.exp(-last_f - z)
        n = np.array([1.5 * min(ssb, 40), alive[0], alive[1] + alive[2]])
    found = made.simulate(np.array([0.5]), with_error=True, btrigger=90).ssb[0, 0]
    assert found == pytest.approx(expected[-50:], rel=1e-6)
    assert MsyAnalysis(made, 40, 90).has_plateau


@pytest.mark.parametrize("share", [0.0, 0.5])
def test_ices_rule_goes_by_the_last_ssb_that_it_cannot_affect_and_keeps_blim(share):
    def rule(**bases):
        made = forecast(
            stock(share), Known, NOISY, f_target=0.6, btrigger=3000, mcse_repeats=0, **bases
        )
        row = made.further["catch_options"].set_index("basis").loc["ICES's advice rule"]
        return row, made.document["ssb"]["median"]

    plain, ssb = rule()
    assert plain["fbar"] == pytest.approx(0.6 * ssb[1 if share else 2] / 3000)
    blim = 1.1 * plain["next_ssb"]
    kept, _ = rule(blim=blim)
    assert 0 < kept["fbar"] < plain["fbar"] and kept["next_ssb"] == pytest.approx(blim)
    assert rule(blim=0.9 * plain["next_ssb"])[0]["fbar"] == plain["fbar"]
    assert rule(blim=1e5)[0]["catch"] == 0


def test_a_year_that_is_already_fished_has_no_catch_options():
    made = forecast(stock(), Known, constraints=["fbar=0.3"])
    assert made.further["catch_options"].empty and made.document["catch_options"] == []
    for more in ({"f_target": 0.3, "constraints": ["fbar=0.3"]}, {"advice_year": 2011}):
        with pytest.raises(InputError, match="already fished"):
            forecast(stock(), Known, **more)


def test_the_windows_can_end_early_and_the_base_year_does_not_move_them():
    n = np.tile(N, (12, 1))
    n[:, 0] = 100 * np.arange(1, 13)
    data = replace(stock(), catch_weight=stock().catch_weight * np.arange(1, 13)[:, None])

    def last_year(**more):
        constraints = ["fbar=0.3"] * (3 if "base_year" in more else 2)
        model = giving(n_at_age=n * [1, 0, 0], f_at_age=F)
        made = forecast(data, model, constraints=constraints, recruitment_years=3, **more)
        recruits = made.document["recruitment"]
        return recruits["low"][-1], recruits["high"][-1]

    assert last_year() == last_year(base_year=2010) == (1000, 1200)
    assert last_year(recruitment_to=2009) == last_year(recruitment_to=-2) == (800, 1000)
    plain = medians("fbar=0.4", "fbar=0.4", "fbar=0.4")["catch"][-1]
    for more, weight in (({}, 10), ({"base_year": 2010}, 10), ({"biology_to": 2008}, 7)):
        found = medians("fbar=0.4", "fbar=0.4", "fbar=0.4", on=data, **more)["catch"][-1]
        assert found == pytest.approx(weight * plain)


def test_a_tac_is_a_reported_catch_and_both_catches_are_named():
    scale = np.ones(stock().shape)
    scale[-4:] = 2.37
    model, constraints = giving(n_at_age=N, f_at_age=F, scale=scale), ["fbar=0.4", "catch=100"]
    made = forecast(stock(), model, constraints=[*constraints, "true_catch=237"], last_tac=120)
    found, options = made.document, made.further["catch_options"].set_index("basis")
    assert found["catch"] == found["reported_catch"]
    assert found["reported_catch"]["median"][1:] == pytest.approx([100, 100])
    assert found["true_catch"]["median"][1:] == pytest.approx([237, 237])
    honest = giving(n_at_age=N, f_at_age=F)
    same = forecast(stock(), honest, constraints=["fbar=0.4", "catch=237", "catch=237"]).document
    assert found["fbar"]["median"] == pytest.approx(same["fbar"]["median"])
    row = options.loc["last TAC +0%", ["reported_catch", "true_catch", "tac_change_percent"]]
    assert row.tolist() == pytest.approx([120, 120 * 2.37, 0])
    assert "true catch is 2.37 times reported" in made.assumed
    assert "reported catch in 2013 is 100, and the true catch 237" in made.finding


def test_a_fitted_scale_makes_the_true_catch_less_sure_than_the_reported(call, tmp_path):
    honest, _ = closed_stock(())
    factor = np.where(np.array(honest.years) >= 2016, 0.5, 1.0)[:, None]
    simstudy.write_stock(data := honest.with_catch_times(factor), tmp_path)
    options = "--estimator", "sam-fixed", "--set", "first_year=2016", "--draws", 20_000
    found = json.loads(call("forecast", tmp_path, *options, "--json")[1])
    estimate = simstudy.fit(data, "sam-fixed", {"first_year": 2016})
    last = np.eye(24)[-1]
    weights = {"true_catch": {"catch": last}}
    weights["reported_catch"] = {"catch": last, "scale": -np.outer(last, [1, 0, 0, 0])}
    for name, own in weights.items():
        log_sd = np.log(found[name]["high"][0] / found[name]["low"][0]) / (2 * 1.96)
        assert log_sd == pytest.approx(np.sqrt(estimate.detail.variance(own)), rel=0.05)
    header = call("forecast", tmp_path, *options)[1].splitlines()[1].split()
    assert {"true_catch", "reported_catch"} <= set(header) and "catch" not in header


def test_a_closed_fishery_stays_closed_and_reopens_with_its_last_selectivity():
    data, _ = closed_stock(CLOSURES["end"])
    status_quo = forecast(data).document
    assert status_quo["catch"]["high"] == status_quo["fbar"]["high"] == [0] * 4
    options = {row["basis"]: row["fbar"] for row in status_quo["catch_options"]}
    fitted = simstudy.fit(simstudy.with_closed_years(data, CLOSURES["end"])).quantities["fbar"]
    assert options["F = 1 times that before the closure"] == pytest.approx(fitted[20], rel=0.05)
    reopened = forecast(data, constraints=["f_multiplier=1", "fbar=0.3"], draws=20_000).document
    assert reopened["fbar"]["median"] == pytest.approx([0, 0.3]) and reopened["catch"]["low"][1] > 0
    # The closure changes neither the selectivity nor the biology of the fished years.
    before = data.peel(3)
    assert points(data)["estimate"]["F40%"] == pytest.approx(
        points(before)["estimate"]["F40%"], rel=0.03
    )
    assert equilibrium(data, replicates=20, blim="lowest").document["fp05"] > 0


def test_a_weight_in_another_unit_and_too_many_draws_are_refused():
    model = with_history(stock(), np.linspace(900, 2000, 12), np.full(12, 1000.0))
    for name in ("blim", "bpa", "btrigger", "last_tac", "last_advice"):
        for value in (1.2, 1.2e6):
            with pytest.raises(InputError, match=f"{name} is .* own unit of weight"):
                forecast(stock(), model, **{name: value})
    with pytest.raises(InputError, match="too much memory; the limit is"):
        forecast(small_stock(ages=15), draws=1_000_000)


@pytest.mark.parametrize("links_plus_group", [False, True])
def test_a_modelled_table_continues_as_its_field_does_given_the_last_year(links_plus_group):
    phi, (years, ages) = np.array([3.0, 8.0, 2.0])[: 2 + links_plus_group], (6, 3)
    rng = np.random.default_rng(0)
    fields = np.array([random_field.deviations(phi, years, ages, rng) for _ in range(40_000)])
    persistence, steps = random_field.next_year(phi, ages, later_years=2)
    errors = fields[:, 3] - fields[:, 2] @ persistence.T
    assert np.cov(errors.T) == pytest.approx(steps, abs=0.003)
    assert errors.T @ fields[:, 2] / len(fields) == pytest.approx(np.zeros((3, 3)), abs=0.002)


def test_a_forecast_draws_modelled_biology_from_its_process_and_centres_survival_as_fitted():
    weight, zero = stock().stock_weight[-1], np.zeros((3, 3))
    process = ModelledBiology(
        table="stock_weight",
        mean=np.log(weight),
        estimates={2011: (np.full(3, 0.4), zero)},
        persistence=0.5 * np.eye(3),
        steps=np.full((3, 3), 0.2**2),
    )

    def ssb(**changes):
        class Modelled:
            def fit(self, stock):
                known = Known().fit(stock)
                return replace(known, forecast_errors=replace(known.forecast_errors, **changes))

        found = forecast(stock(), Modelled, draws=40_000).document["ssb"]
        return np.array(found["median"]), np.log(np.divide(found["high"], found["low"])) / 3.92

    (plain, _), (median, log_sd) = ssb(), ssb(biology=(process,))
    assert median / plain == pytest.approx(np.exp(0.4 * 0.5 ** np.arange(4)), rel=1e-3)
    assert log_sd == pytest.approx(0.2 * np.sqrt([0, 1, 1.25, 1.3125]), rel=0.02, abs=1e-9)
    of_recruits = N[0] * weight[0] * stock().maturity[-1, 0]
    shifted = ssb(survival_mean=np.full(2, -0.1))[0][1]
    assert shifted - of_recruits == pytest.approx((plain[1] - of_recruits) * np.exp(-0.1))


def test_sam_passes_on_its_modelled_weights_and_the_centre_of_its_survival():
    data, _ = closed_stock(())
    noise = np.random.default_rng(0).normal(0, 0.05, (2, *data.shape))
    weights = data.stock_weight * np.exp(noise[0].cumsum(axis=0) + noise[1])
    keys = tuple(range(4))
    process = BiologyProcess(
        table="stock_weight",
        mean_keys=keys,
        sd_keys=(0,) * 4,
        links_plus_group=False,
        later_years=10,
    )
    configuration = replace(data.configuration, biology=(process,), n_centres=("median", "mean"))
    data = replace(data, stock_weight=weights, configuration=configuration)
    estimate = Assessment.of({})(data, Request(forecast_errors=True))
    errors = estimate.forecast_errors
    (modelled,) = errors.biology
    fitted = estimate.quantities["stock_weight_at_age"][-1]
    assert np.exp(modelled.mean + modelled.estimates[2023][0]) == pytest.approx(fitted)
    assert errors.survival_mean == pytest.approx(-np.diag(errors.survival) / 2)
    assert errors.survival_mean.max() < 0


def fault(name):
    return shared(f"faults/{name}")


def test_the_reference_stock_without_a_plus_group_has_sams_points():
    found = points(fault("no-plus-group"))["estimate"]
    expected = {"F0.1": 0.3869, "Fmax": 0.5997, "F40%": 0.4713, "SSB40%": 59_996}
    assert found[list(expected)].to_dict() == pytest.approx(expected, rel=2e-4)


@pytest.mark.parametrize("name", ["zero-catch-weight", *slow_cases("zero-catch-weight-as-na")])
def test_the_reference_stock_with_weights_of_zero(name):
    assert points(fault(name))["estimate"]["Fmax"] == pytest.approx(0.403, abs=5e-4)
    assert forecast(fault(name)).document["catch"]["median"][2] == pytest.approx(10_910, abs=1)


def test_the_reference_stocks_that_are_refused_or_closed(call):
    for command in ("forecast", "equilibrium"):
        status, _, err = call(command, fault("landed-numbers-as-fraction"))
        assert status == 2 and "lf.dat: landings cannot be computed" in err
    status, _, err = call("equilibrium", fault("loop-blim-at-highest-ssb"))
    assert status == 2 and "neither Blim nor Fmsy" in err
    assert forecast(fault("closed-fishery")).document["catch"]["high"] == [0] * 4


def test_cods_fmax_is_sams_under_sams_own_averages():
    """SAM's `ypr` leaves the last year out of the mean catch weight and landed fraction, weighs
    landings by the catch weight, and has a grid of 0.01."""
    cod = simstudy.read_stock(shared("stocks/north-sea-cod"))
    assert points(cod)["estimate"]["Fmax"] == pytest.approx(0.29, abs=0.01)
    weight, fraction = (
        np.vstack([table[:-1], np.full(6, np.nan)])
        for table in (cod.catch_weight, cod.landed_fraction)
    )
    as_in_sam = replace(cod, catch_weight=weight, landed_weight=weight, landed_fraction=fraction)
    found = points(as_in_sam)["estimate"]
    assert [found["Fmax"], found["Fmax (landings)"]] == pytest.approx([0.29, 0.23], abs=0.005)


@pytest.mark.slow
def test_cods_hockey_stick_has_its_fmsy_at_the_peak_of_its_yield():
    cod = simstudy.read_stock(shared("stocks/north-sea-cod"), config=fault("cod-hockey-stick.cfg"))
    found = points(cod)["estimate"][["Fmsy", "SSBmsy", "MSY"]]
    assert found.tolist() == pytest.approx([0.30, 805_000, 246_000], rel=0.005)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("faults/mature-at-age-0", {}, {"fmsy": 0.57, "fp05": 0.30, "flim": 0.60}),
        ("stocks/north-sea-herring", {"blim": 8e5, "btrigger": 112e4}, {"fp05": 0.526}),
        ("stocks/north-sea-cod", {"blim": 1e5}, {"flim": 1.08}),
    ],
)
def test_the_reference_equilibria(name, options, expected):
    found = equilibrium(shared(name), **options).document
    assert {point: found[point] for point in expected} == pytest.approx(expected, abs=0.03)


@pytest.mark.slow
def test_western_baltic_herrings_advice_keeps_blim():
    def rule(**blim):
        made = forecast(shared("fits/her-wbss-2026.RData"), f_target=0.31, btrigger=15e4, **blim)
        return made.further["catch_options"].set_index("basis").loc["ICES's advice rule"]

    assert rule()[["fbar", "catch"]].tolist() == pytest.approx([0.227, 47_900], rel=0.02)
    assert rule(blim=120_000)["catch"] == pytest.approx(27_000, rel=0.02)


@pytest.mark.slow
def test_haddocks_modelled_weights_are_projected_as_sam_projects_them():
    """SAM's table is from 1,000 draws, whose median has a Monte Carlo error of 1 to 2%."""
    sams = pd.read_csv(shared("forecasts/haddock-modelled-weights.csv"))
    found = forecast(shared("forecasts/haddock-modelled-weights.RData"), draws=20_000).document
    for quantity in ("ssb", "catch", "fbar"):
        assert found[quantity]["median"] == pytest.approx(sams[f"{quantity}:median"], rel=0.03)
    for part in ("low", "high"):
        assert found["ssb"][part] == pytest.approx(sams[f"ssb:{part}"], rel=0.12)
