"""Stock-recruit fits and the stochastic equilibrium, against closed forms and against EqSim."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import simstudy
from simstudy import InputError
from simstudy.diagnostics import equilibrium
from simstudy.management.draws import YearBiology
from simstudy.management.equilibrium import Conditions, Equilibrium, EquilibriumSettings
from simstudy.management.msy import MsyAnalysis, blim_from, pooled_quantile
from simstudy.management.per_recruit import PerRecruit
from simstudy.management.stock_recruit import CURVE_NAMES, Pairs, fit_curves
from tests.support import reference, shared, simulate

SHAPES = {
    "hockey-stick": lambda ssb, beta: np.minimum(ssb, beta),
    "ricker": lambda ssb, beta: ssb * np.exp(-beta * ssb),
    "beverton-holt": lambda ssb, beta: ssb / (1 + beta * ssb),
}
M, WEIGHT, SELECTIVITY = np.array([0.4, 0.2, 0.2]), np.array([0.5, 1, 2.0]), np.array([0.2, 1, 1])
SPAWNING = WEIGHT * [0, 0.5, 1]


@given(st.integers(0, 10**6), st.integers(5, 30), st.sampled_from(CURVE_NAMES))
def test_no_curve_on_a_fine_grid_fits_better(seed, count, name):
    rng = np.random.default_rng(seed)
    # Resampled, so that some pairs are the same.
    ssb, recruits = rng.lognormal(10, 0.7, (2, count))[:, rng.integers(count, size=count)]
    fit = fit_curves(ssb, recruits, [name])
    betas = np.geomspace(1e-3, 5, 3000) / ssb.max()
    if name == "hockey-stick":
        betas = np.geomspace(ssb.min(), ssb.max(), 3000)
    assert (
        fit.sd[0] <= np.log(recruits / SHAPES[name](ssb, betas[:, None])).std(axis=1).min() + 1e-7
    )
    residuals = np.log(recruits / (fit.alpha * SHAPES[name](ssb, fit.beta)))
    assert fit.residuals(Pairs(range(count), ssb, recruits))[:, 0] == pytest.approx(residuals)
    assert (residuals.mean(), residuals.std()) == pytest.approx((0, fit.sd[0]), abs=1e-9)


@pytest.mark.parametrize("name", CURVE_NAMES)
def test_the_true_curve_is_the_likeliest(name):
    ssb, beta = np.linspace(10, 100, 20), 42 if name == "hockey-stick" else 0.02
    fit = fit_curves(ssb, 3 * SHAPES[name](ssb, beta), CURVE_NAMES)
    assert CURVE_NAMES[fit.kind[0]] == name
    assert (*fit.alpha, *fit.beta) == pytest.approx((3, beta), rel=1e-4)


def test_pairs_are_offset_by_the_age_of_recruitment_and_blim_follows_its_basis():
    ssb, recruits = np.array([5.0, 3, 9, 4, 8, 6, 7, 1, 1]), np.array([1, 1, 2, 2, 2, 2, 2, 9.0, 2])
    pairs = Pairs.of(range(2000, 2009), ssb, recruits, 2, first_year=2003)
    assert (pairs.years, pairs.ssb.tolist()) == (range(2003, 2009), [3, 9, 4, 8, 6, 7])
    assert (blim_from(pairs, "lowest")[0], blim_from(pairs, "spasmodic")[0]) == (3, 6)
    blim, basis = blim_from(replace(pairs, recruits=1 / pairs.ssb))
    assert blim == pytest.approx(3) and "shows no decline" in basis
    for last in (2007, -1):
        shorter = Pairs.of(range(2000, 2009), ssb, recruits, 2, 2003, last)
        assert (shorter.years, shorter.ssb.tolist()) == (range(2003, 2008), [3, 9, 4, 8, 6])


def without_noise(age=1, before_spawning=0.0, alpha=1.5):
    """The equilibrium of a hockey stick with its breakpoint at 40, and the analysis per recruit."""
    ssb, shares = np.linspace(10, 100, 40), np.full(3, before_spawning)
    biology = YearBiology(
        m=M,
        mature_weight=SPAWNING,
        m_before_spawning=0 * M,
        f_before_spawning=shares[None],
        catch_weight=WEIGHT[None],
        landed_weight=WEIGHT[None],
    )
    conditions = Conditions(
        pairs=Pairs(range(40), ssb, alpha * np.minimum(ssb, 40)),
        recruitment_age=age,
        biology=[biology],
        selectivity=SELECTIVITY[None, None],
        landed_share=np.full((1, 1, 3), 0.75),
        numbers=np.full(3, 50.0),
        plus_group=True,
    )
    made = Equilibrium(conditions, EquilibriumSettings(replicates=20, advice_sd=0))
    return made, PerRecruit(SELECTIVITY, M, SPAWNING, shares, WEIGHT)


@pytest.mark.parametrize(("age", "before_spawning"), [(1, 0.0), (0, 0.4), (3, 0.4)])
def test_without_noise_it_is_the_plateau_times_the_analysis_per_recruit(age, before_spawning):
    made, per_recruit = without_noise(age, before_spawning)
    f = np.array([0, 0.2, 0.4, 3.0])
    recruits = 60 * (1.5 * per_recruit.spawners(f) > 1)
    assert recruits.tolist() == [60, 60, 60, 0]
    found = made.simulate(f, with_error=True)
    for name, each in (("ssb", per_recruit.spawners(f)), ("catch", per_recruit.yields(f))):
        assert pooled_quantile(found, name) == pytest.approx(recruits * each, abs=1e-5)
    assert found.landings == pytest.approx(0.75 * found.catch)


def test_without_noise_the_reference_points_have_closed_forms():
    made, per_recruit = without_noise(alpha=50)
    analysis, f = MsyAnalysis(made, blim=2500, btrigger=4000), np.linspace(0, 3, 30_001)
    yields = per_recruit.yields(f)
    assert analysis.fmsy().value == pytest.approx(f[yields.argmax()], abs=0.002)
    assert analysis.fmsy_range()[0].value == pytest.approx(
        f[yields >= 0.95 * yields.max()][0], abs=0.002
    )
    at_blim = per_recruit.f_at_spawners(2500 / 2000)
    # Without noise the risk is a step, so it is placed only to within the grid's step.
    assert analysis.fp05().value == pytest.approx(at_blim * 4000 / 2500, abs=0.05)
    assert analysis.f_advice() == min(analysis.fmsy().value, analysis.fp05().value)


@pytest.mark.parametrize("blim", [25, 40, 70])
def test_flim_is_where_a_hockey_stick_that_bends_at_blim_stops_replacing_itself(blim):
    made, per_recruit = without_noise()
    pairs = made.conditions.pairs
    slope = np.exp(np.log(pairs.recruits / np.minimum(pairs.ssb, blim)).mean())
    # Near that F, the stock is still on its way after 150 years.
    flim = MsyAnalysis(made, blim, 0, np.linspace(0, 2, 201)).flim().value
    assert flim == pytest.approx(per_recruit.f_at_spawners(1 / slope), rel=0.07)


def test_the_grid_follows_a_point_that_lies_near_or_past_its_ends():
    made, per_recruit = without_noise(alpha=50)
    for f, step in ((0.073, 0.01), (2.33, 0.1)):
        analysis = MsyAnalysis(made, 2000 * per_recruit.spawners(f), 0)
        assert analysis.fp05().value == pytest.approx(f, abs=step / 2)
    hopeless = MsyAnalysis(made, 1e9, 0)
    assert np.isnan(hopeless.fp05().value) and hopeless.f_advice() == 0


def test_cods_reference_points_are_eqsims():
    expected = reference("equilibria/north-sea-cod.json")
    found, runs = equilibrium(shared("stocks/north-sea-cod")).document, expected["seed_1"]
    of_msy = runs["error_no_trigger"]
    for name, value in {
        "fmsy": of_msy["fmsy_catch"],
        "fmsy_lower": of_msy["fmsy_catch_lower"],
        "fmsy_upper": of_msy["fmsy_catch_upper"],
        "fmsy_landings": of_msy["fmsy_landings"],
        "fmsy_landings_lower": of_msy["fmsy_landings_lower"],
        "fmsy_landings_upper": of_msy["fmsy_landings_upper"],
        "f_advice": of_msy["fmsy_landings"],
        "fp05": runs["error_with_trigger"]["f_at_5_percent_risk"],
        "flim": runs["no_error_no_trigger"]["f_at_50_percent_risk"],
    }.items():
        assert found[name] == pytest.approx(value, abs=0.03), name
    breakpoint = expected["segmented_regression"]["global_by_grid"]["breakpoint"]
    assert (found["blim"], found["btrigger"]) == pytest.approx((breakpoint, 1.4 * breakpoint), 1e-4)
    for run, ours in found["curves"].items():
        at_risks = [
            np.interp([0.1, 0.3, 0.6], c["risk"], c["f"]) for c in (ours, runs[run]["curve"])
        ]
        assert at_risks[0] == pytest.approx(at_risks[1], abs=0.03)
        for name in ("median_catch", "median_landings", "median_ssb"):
            assert ours[name][:14] == pytest.approx(runs[run]["curve"][name][:14], rel=0.04)


def test_saithes_reference_points_are_eqsims():
    expected = reference("equilibria/north-sea-saithe.json")
    pairs, by_year = expected["inputs"]["pairs"], expected["inputs"]["by_year_then_age"]
    tables = {name: np.array(list(table.values()), float) for name, table in by_year.items()}
    years = [{name: table[at] for name, table in tables.items()} for at in range(10)]
    conditions = Conditions(
        pairs=Pairs(
            range(44), np.array(pairs["ssb"]), np.array(pairs["recruits_three_years_later"])
        ),
        recruitment_age=3,
        biology=[
            YearBiology(
                m=each["m"],
                mature_weight=each["maturity"] * each["stock_weight"],
                m_before_spawning=each["m_before_spawning"],
                f_before_spawning=each["f_before_spawning"][None],
                catch_weight=each["catch_weight"][None],
                landed_weight=each["landings_weight"][None],
            )
            for each in years
        ],
        selectivity=(tables["f"] / tables["f"][:, :4].mean(axis=1, keepdims=True))[:, None],
        landed_share=np.ones((10, 1, 8)),
        numbers=1e5 * 0.6 ** np.arange(8),
        plus_group=True,
    )
    settings = EquilibriumSettings(
        curves=("ricker", "hockey-stick"), advice_sd=0.24, advice_rho=0.42
    )
    analysis = MsyAnalysis(made := Equilibrium(conditions, settings), 106_000, 0)
    found = [analysis.fmsy(), *analysis.fmsy_range(), analysis.fp05()]
    names = "fmsy_catch", "fmsy_catch_lower", "fmsy_catch_upper", "f_at_5_percent_risk"
    published = expected["published"]
    assert [each.value for each in found] == pytest.approx([published[n] for n in names], abs=0.03)
    half = np.interp(0.5, analysis.risk(analysis.with_error), analysis.with_error.f)
    assert half == pytest.approx(published["f_at_50_percent_risk"], abs=0.03)
    is_ricker = made.curves.kind == CURVE_NAMES.index("ricker")
    assert is_ricker.mean() == pytest.approx(
        expected["best_fits"][0]["share_of_resamples"], abs=0.05
    )


def test_the_command_prints_json_and_writes_its_curves(call, tmp_path):
    simstudy.write_stock(stock := simulate(truth="mean-reverting").stock, tmp_path / "cod")
    words = "equilibrium", tmp_path / "cod", "--replicates", 40, "--blim"
    status, out, err = call(*words, 9e4, "--bpa-from-error", "--json", "--output", tmp_path / "out")
    found, error = json.loads(out), simstudy.fit(stock).log_se["ssb"][-1]
    assert (status, found["blim"]) == (0, 9e4)
    assert found["btrigger"] == found["bpa"] == pytest.approx(9e4 * np.exp(1.645 * error), 1e-4)
    assert 0 < found["fmsy_lower"] < found["fmsy"] < found["fmsy_upper"] < found["flim"]
    assert "resampled from 2010 to 2014" in err and "would advise" not in err
    assert pd.read_csv(tmp_path / "out/equilibrium_curves.csv")["run"].nunique() == 4
    assert {"equilibrium.png", "stock_recruit.png"} < {p.name for p in tmp_path.glob("out/*/*")}
    highest = simstudy.fit(stock).quantities["ssb"].max()
    assert "Even with no fishing" in call(*words, 15 * highest)[1]
    status, _, err = call(*words, 90)
    assert status == 2 and "blim is 90, but the stock's SSB has been from" in err


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"blim": -1.0}, "blim must be 0 or more"),
        ({"blim": "bloss"}, "unknown choice 'bloss'"),
        ({"curves": ["segreg"]}, "unknown choice 'segreg'"),
        ({"advice_rho": 1}, "between -1 and 1"),
        ({"advice_sd": 1000}, "advice_sd is 1000"),
        ({"advice_rho": 0.9999}, "a standard deviation of 15 on the log scale"),
        ({"advice_on": "discards"}, "unknown choice 'discards'"),
        ({"replicates": 3}, "replicates must be at least 20"),
    ],
)
def test_a_fault_is_named_before_any_fit(arguments, words):
    with pytest.raises(InputError, match=words):
        equilibrium("nowhere", **arguments)
