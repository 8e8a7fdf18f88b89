"""The loop itself, against what must hold exactly."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import simstudy
from simstudy import InputError, Status
from simstudy.closed_loop.loop import Fishery
from simstudy.closed_loop.procedure import Procedure
from simstudy.management.draws import Draws, YearBiology
from simstudy.management.per_recruit import PerRecruit
from simstudy.protocols.estimator import Request
from simstudy.protocols.operating_model import Streams
from tests.loops import (
    FIRST,
    RULE,
    YEARS,
    FixedTac,
    FromSurvey,
    cod,
    constant,
    finished,
    run,
    simulation,
)
from tests.support import built_in, shared, slow_cases

SAM, SHORTCUT = {"model": "sam"}, {"model": "shortcut"}
STILL = {"deterministic": True, "biology_years": 1}


def baranov(n, f, m, weight):
    return (weight * n * f / (f + m) * (1 - np.exp(-f - m))).sum(axis=-1)


@pytest.mark.parametrize(
    "misreporting",
    [
        {"pattern": "fixed", "low": 1, "high": 1},
        {"pattern": "binding-tac", "share": 0, "desired_f": 1.5},
        {"pattern": "fixed-tonnage", "tonnes": 0},
    ],
)
def test_misreporting_of_nothing_is_the_honest_run(misreporting):
    np.testing.assert_equal(run({"misreporting": misreporting}, SAM), run({}, SAM))


def test_one_scale_in_all_years_only_moves_the_reference_points():
    rule = {"f_target": 0.4, "btrigger": 400_000, "blim": 230_000, "variant": "B"}
    shrunk, raised = ({**rule, **{n: k * rule[n] for n in ("btrigger", "blim")}} for k in (0.5, 2))
    always = constant(2, first_year=1963)
    for replicate in (1, 2):
        honest, hidden = (
            run({}, SAM, rule, replicate=replicate),
            run(always, SAM, shrunk, replicate=replicate),
        )
        assert (honest["believed_fbar"] < 0.39).any()
        for name in ("ssb", "fbar", "catch", "believed_fbar"):
            assert hidden[name] == pytest.approx(honest[name], rel=2e-4), name
        for name in ("believed_ssb", "tac", "reported_catch"):
            assert 2 * hidden[name] == pytest.approx(honest[name], rel=2e-4), name
        unmoved = run(always, SAM, rule, replicate=replicate)
        assert unmoved["ssb"] == pytest.approx(
            run({}, SAM, raised, replicate=replicate)["ssb"], 2e-4
        )
        assert unmoved["ssb"][-1] > honest["ssb"][-1]


def test_with_perfect_knowledge_f_is_that_of_the_scaled_catch():
    assert run({}, None, {"rule": "constant-f", "f_target": 0.3})["fbar"] == pytest.approx(0.3)
    stock, excesses = cod(), []
    for target in (0.3, 0.003):
        found = run(constant(1.5), None, {"rule": "constant-f", "f_target": target})
        n, f, fbar = found["true_n_at_age"], found["true_f_at_age"], found["fbar"]
        biology = stock.natural_mortality[-1], stock.catch_weight[-1]
        advised = baranov(n, f / fbar[:, None] * target, *biology)
        assert baranov(n, f, *biology) == pytest.approx(1.5 * advised, rel=1e-9)
        assert found["tac"] == pytest.approx(advised, rel=1e-9)
        excesses.append(fbar / (1.5 * target) - 1)
    assert excesses[0].min() > 0.05
    assert 0 < excesses[1].min() <= excesses[1].max() < 0.002


@pytest.mark.parametrize("estimator", [SAM, SHORTCUT, {"model": FromSurvey}])
def test_a_fleet_that_ignores_a_binding_tac_fishes_as_it_likes(estimator):
    pattern = {"pattern": "binding-tac", "share": 1, "desired_f": 0.9}
    found = run({"misreporting": pattern}, estimator, {"f_target": 0.1, "btrigger": 0})
    assert found["fbar"] == pytest.approx(0.9, rel=1e-9)
    assert found["reported_catch"] == pytest.approx(found["tac"])
    assert pytest.approx(np.tile(found["catch"] / found["tac"], (6, 1))) == found["true_scale"].T


def test_without_noise_recruitment_settles_on_the_plateau_or_dies_out():
    outcomes = []
    for f in (0.3, 2.0):
        loop, found = finished(
            {"truth": STILL}, None, {"rule": "constant-f", "f_target": f}, years=80
        )
        alpha, beta = loop.world.curve.alpha[0], loop.world.curve.beta[0]
        per_recruit = PerRecruit.of(cod(), np.tile(found["true_f_at_age"][-1], (52, 1)), f)
        outcomes.append(replaces := alpha * per_recruit.spawners(f) > 1)
        expected = alpha * beta * replaces
        assert found["recruitment"][-1] == pytest.approx(expected, abs=1e-4 * alpha * beta)
        assert found["ssb"][-1] == pytest.approx(
            expected * per_recruit.spawners(f), 1e-6, 1e-4 * beta
        )
    assert outcomes == [True, False]


@pytest.mark.parametrize("curve", ["ricker", "beverton-holt", "hockey-stick"])
def test_the_models_recruits_are_those_of_the_fitted_curve(curve):
    loop, found = finished({"truth": STILL | {"recruitment": curve}})
    expected = loop.world.curve.recruits(found["ssb"][:-1, None])[:, 0]
    assert found["recruitment"][1:] == pytest.approx(expected, rel=1e-9)


def test_a_tonnage_above_the_greatest_yield_collapses_the_stock_at_no_tac():
    loop, _ = finished({"truth": STILL})
    curve, f = loop.world.curve, loop.world.quantities["f_at_age"][:52]
    per_recruit = PerRecruit.of(cod(), f, f[-1, 3:].mean(), years=1)
    most = curve.alpha[0] * curve.beta[0] * per_recruit.yields(np.linspace(0, 2, 200)).max()

    def under(tonnes):
        model = {"truth": STILL, "misreporting": {"pattern": "fixed-tonnage", "tonnes": tonnes}}
        return run(model, None, {"f_target": 0}, years=80)

    too_much, little = under(1.05 * most), under(0.3 * most)
    assert too_much["ssb"][-1] < 1e-3 * curve.beta[0] < curve.beta[0] < little["ssb"][-1]
    assert too_much["is_capped"][-1] and too_much["fbar"][-1] == pytest.approx(2)
    assert little["catch"] == pytest.approx(0.3 * most)
    assert not little["is_capped"].any() and not little["reported_catch"].any()


def test_a_rising_scale_overfishes_and_a_falling_one_underfishes():
    def mean_fbar(**misreporting):
        rule = {"rule": "constant-f", "f_target": 0.3}
        made = simulation({"misreporting": misreporting}, SAM, rule)
        return np.mean([made.loop((0, 0, 0), r).run()["truth"][1, -YEARS:] for r in range(1, 6)])

    ramp = {"pattern": "ramp", "low": 2, "high": 2, "rise_years": YEARS}
    rising, falling = mean_fbar(**ramp), mean_fbar(**ramp, over_reporting=True)
    assert rising > 1.2 * mean_fbar() > 1.2**2 * falling


@pytest.mark.parametrize("estimator", [SHORTCUT, *slow_cases(SAM)])
def test_a_longer_horizon_changes_no_earlier_year(estimator):
    model = {"misreporting": {"pattern": "random-walk", "log_start": 0.2, "sd": 0.05}}
    short, long = (run(model, estimator, years=years) for years in (YEARS, YEARS + 3))
    for name in ("ssb", "recruitment", "catch", "tac", "believed_ssb", "true_scale"):
        assert long[name][:YEARS] == pytest.approx(short[name], rel=1e-6), name


def test_a_window_that_moves_with_the_horizon_is_pointed_out():
    for pattern in ({"pattern": "ramp"}, {"pattern": "fixed", "last_years": 3}):
        with pytest.warns(UserWarning, match="counted from the horizon"):
            simulation({"misreporting": pattern})


def test_rules_and_estimators_meet_the_same_errors():
    def errors(*tables):
        loop, found = finished(*tables)
        n, z = found["true_n_at_age"], found["true_f_at_age"] + cod().natural_mortality[-1]
        index = loop.world.data().surveys[1].values[-YEARS:]
        curve = loop.world.curve.recruits(found["ssb"][:-1, None])
        survival = n[1:, 1:5] / (n * np.exp(-z))[:-1, :4]
        return np.hstack(
            [survival, n[1:, :1] / curve, (index / (n * np.exp(-0.625 * z))[:, :4])[1:]]
        )

    first = errors({}, SAM)
    assert np.log(first).std(axis=0).min() > 0.03
    assert errors(constant(2), SHORTCUT, {"f_target": 0.1}) == pytest.approx(first, rel=1e-9)


def test_the_assessor_sees_the_real_past_and_only_what_the_lag_allows():
    loop, found = finished(constant(2), SAM)
    real, first, last = loop.history, loop.data(0), loop.data(YEARS - 1)
    assert first.digests() == real.digests() | {"known": first.digests()["known"]}
    assert (last.years[-1], last.catch_years[-1]) == (FIRST + YEARS - 3,) * 2
    for fleet, earlier in zip(last.fleets, loop.data(2).fleets, strict=True):
        np.testing.assert_array_equal(fleet.values[: len(earlier.years)], earlier.values)
    ratios = last.catch.values[-3:] / loop.world.quantities["catch_at_age"][-5:-2]
    assert np.log(ratios).mean() == pytest.approx(np.log(0.5), abs=0.2)
    assert found["catch"] == pytest.approx(2 * found["tac"], rel=1e-9)


def test_the_truths_errors_have_the_replicates_own_variances():
    """Pooled over 60 years and 3 replicates, an sd has a standard error of about 3%."""
    made = simulation({"truth": {"q_multiplier": 2.0}}, years=60)
    scores = {"catch": [], "survey": [], "survival": []}
    for replicate in (1, 2, 3):
        (loop := made.loop((0, 0, 0), replicate)).run()
        world, true = loop.world, loop.world.quantities
        theta = {
            n: np.exp(each)
            for n, each in world._trajectory._layout.by_name(world._trajectory._theta).items()
        }
        n, z = true["n_at_age"][-60:], true["f_at_age"][-60:] + cod().natural_mortality[-1]
        catch, survey = (each.values[-60:] for each in world.data().fleets[:2])
        seen = 2 * theta["logFpar"][:4] * (n * np.exp(-0.125 * z))[:, :4]
        scores["catch"] += [np.log(catch / true["catch_at_age"][-60:]) / theta["logSdLogObs"][0]]
        scores["survey"] += [np.log(survey[:, :4] / seen) / theta["logSdLogObs"][1]]
        survivors = (n * np.exp(-z))[:-1, :4]
        scores["survival"] += [np.log(n[1:, 1:5] / survivors) / theta["logSdLogN"][1]]
    for name, values in scores.items():
        assert (np.mean(values), np.std(values)) == pytest.approx((0, 1), abs=0.11), name


def test_histories_vary_as_the_fits_standard_errors_say():
    scenario = simulation().scenario((0, 0, 0))
    worlds = [scenario.truth.draw(Streams(1, replicate), None, {}) for replicate in range(1, 301)]
    estimate = simstudy.fit(scenario.truth.history)
    for name in ("ssb", "fbar"):
        logs = np.log([world.quantities[name][:52] for world in worlds])
        assert logs.std(axis=0) == pytest.approx(estimate.log_se[name], rel=0.17)
        assert np.exp(logs.mean(axis=0)) == pytest.approx(estimate.quantities[name], rel=0.04)


def test_the_fleet_takes_its_tac_under_each_years_own_true_m():
    rise = {"of": "natural_mortality", "multiplier": 2, "first_year": FIRST + 2}
    found = run({"changes": {"rise": rise}}, SHORTCUT, {"rule": FixedTac, "tac": 50_000})
    assert found["catch"] == pytest.approx(50_000, rel=1e-9)


def test_a_rise_in_m_is_hidden_from_the_assessor():
    loop, found = finished({"truth": STILL | {"m_multiplier": 1.5}})
    n, m = found["true_n_at_age"], cod().natural_mortality[-1]
    assert n[1:, 1:5] == pytest.approx((n * np.exp(-found["true_f_at_age"] - 1.5 * m))[:-1, :4])
    assert loop.data(YEARS - 1).natural_mortality[-1] == pytest.approx(m)


@pytest.mark.parametrize("raises", [False, True])
def test_a_failed_fit_keeps_the_tac_and_is_counted(raises):
    found = run({}, {"model": FromSurvey, "bad": [2014, 2017, 2018], "raises": raises})
    failed = Status.RAISED if raises else Status.NOT_CONVERGED
    assert found["fit_status"].tolist() == [failed, 1, 1, failed, failed, 1]
    tac, first_catch = found["tac"], simulation().scenario((0, 0, 0)).first_catch
    assert tac[0] == pytest.approx(first_catch)
    assert tac[1] != tac[2] == tac[3] == tac[4] != tac[5]
    assert np.isnan(found["believed_ssb"]).tolist() == (found["fit_status"] > 1).tolist()
    assert found["status"] == Status.CONVERGED and np.isfinite(found["ssb"]).all()
    assert "failed in 2015, 2018 and 2019" in found["message"]
    assert ("no licence" in found["message"]) == raises


def test_no_fishing_is_assessed_as_a_closure():
    loop, found = finished({}, SAM, {"f_target": 0, "btrigger": 0})
    assert not (found["catch"].any() or found["fbar"].any() or found["true_f_at_age"].any())
    assert not loop.data(YEARS - 1).catch.values[-3:].any()
    assert loop.data(YEARS - 1).closed_years[-5:].tolist() == [False] + [True] * 4
    assert (found["fit_status"] == Status.CONVERGED).all()


def test_the_tac_can_allow_for_misreporting_and_be_assumed_for_the_intermediate_year():
    rule = {"rule": "constant-f", "f_target": 0.3, "allow_for_misreporting": True}
    found = run(constant(1.5), None, rule)
    assert found["fbar"][0] > 0.45 and found["fbar"][1:] == pytest.approx(0.3)
    # The stock is fished far below last year's F, which only the TAC tells the forecast.
    told, untold = (
        run({}, SAM, RULE | {"intermediate_year": each}, first_catch=5000)["believed_ssb"][0]
        for each in ("tac", "status-quo")
    )
    assert told > 1.2 * untold


def test_a_rule_of_ones_own_sets_the_tac():
    found = run({}, SHORTCUT, {"rule": FixedTac, "tac": 50_000})
    assert found["catch"] == pytest.approx(50_000, rel=1e-9)
    assert np.isnan(found["rule_btrigger"])
    with pytest.raises(ValueError, match="the harvest rule gave the catch -1"):
        run({}, SHORTCUT, {"rule": FixedTac, "tac": -1})


def test_a_study_builds_its_rule_once_for_all_that_it_is_asked(monkeypatch):
    study, built, usual = simulation().study.with_replicates(2), [], Procedure.of
    monkeypatch.setattr(Procedure, "of", lambda *given: built.append(given) or usual(*given))
    for ask in (study.kind.axes, study.kind.parts_needed, study.kind.assumptions):
        ask(study)
    assert len(built) == 1


positive = st.floats(0.05, 5)


@given(
    st.lists(st.tuples(positive, positive, positive), min_size=2, max_size=5), positive, positive
)
def test_the_reported_catch_is_the_tac_unless_the_cap_stops_the_fleet(by_age, tac, unreported):
    n, weight, scale = np.transpose(by_age)
    ones, scale = np.ones(len(n)), 1 + scale
    biology = YearBiology(
        m=0.2 * ones,
        mature_weight=ones,
        m_before_spawning=0 * ones,
        f_before_spawning=0 * ones[None],
        catch_weight=weight[None],
        landed_weight=weight[None],
    )
    stock = Draws(2000, n[:, None], ones[None, :, None], biology, slice(None))
    fishery = Fishery(stock, np.array([True]), 2.0)
    for taken in (fishery.reporting(tac, scale), fishery.exceeding(tac, unreported, ones > 0)):
        assert taken.catch == pytest.approx(baranov(n, taken.fbar, 0.2, weight))
        assert baranov(n, taken.fbar, 0.2, weight / taken.scale) == pytest.approx(taken.reported)
        assert taken.reported == pytest.approx(min(tac, taken.catch))
        assert taken.is_capped == (taken.fbar == 2.0)
    assert taken.is_capped or taken.catch == pytest.approx(tac + unreported)


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"model": {"truth": "conditional"}}, "needs the kind 'projected'"),
        ({"model": {"truth": {"model": "sam-m-change"}}}, "'sam-m-change' is none of these"),
        ({"blim": 200}, r"blim in \[closed_loop\] is 200, but the stock's SSB has been from 90,"),
        ({"blim": 2e8}, "give it in the stock's own unit"),
        ({"first_catch": 134}, "is 134, but the stock's catch has been from"),
        ({"rule": {"f_target": 0.3, "btrigger": 400}}, "btrigger is 400, but"),
        ({"rule": RULE | {"variant": "B", "blim": 200}}, "blim is 200, but"),
        ({"model": {"misreporting": {"pattern": "fixed-tonnage", "tonnes": 2e7}}}, "tonnes is 20,"),
        ({"survey_intervals": {"Q2": 2}}, "unknown survey 'Q2'"),
        ({"survey_intervals": {"Q1": -1}}, "must be 0 or more"),
        ({"forecast": {"biology_to": 2030}}, "biology_to is 2030, which is not within"),
        ({"model": {"truth": {"m_multiplier": 2, "first_year": 2000}}}, "give a later first_year"),
        ({"model": {"truth": {"recruitment_from": 2013}}}, "needs 5 pairs"),
        ({"model": constant(2, first_year=2030)}, "is not within"),
        (
            {"model": {"misreporting": {"pattern": "binding-tac", "first_year": 2010}}},
            "the first TAC that a rule sets",
        ),
        ({"rule": {"f_target": -1}}, "f_target must be 0 or more"),
        ({"rule": {"btrigger": "150000"}}, "or give a number, without quotes"),
        ({"rule": {"f_trget": 1}}, "did you mean 'f_target'"),
        ({"rule": {"tac_limits": [20, 25]}}, "multiples of the last TAC"),
        ({"rule": RULE | {"forecast": {"recruitment_from": 2030}}}, "not within 1963 to 2014"),
        ({"forecast": {"draw": 1}}, "forecast: unknown option 'draw'"),
        ({"years": 0}, "years must be at least 1"),
        ({"years": 1000}, "past the limit"),
    ],
)
def test_a_faulty_loop_is_refused_before_it_runs(tables, words):
    named = [tables.pop(name, None) for name in ("model", "estimator", "rule")]
    with pytest.raises(InputError, match=words):
        simulation(*named, **tables)


def last_assessment(loop, found):
    """Fitted again from scratch, which must give the SSB that the loop's warm start gave."""
    assert (found["fit_status"] == Status.CONVERGED).all(), found["message"]
    stock, assessment = loop.data(len(found["ssb"]) - 1), loop.scenario.assessment
    estimate = assessment(stock, Request())
    warm = loop.adviser.series["assessed_ssb"][len(stock.years) - 1]
    assert warm == pytest.approx(estimate.quantities["ssb"][-1], rel=2e-3)
    return estimate


@pytest.mark.slow
@pytest.mark.parametrize(
    "estimator",
    [
        *(
            {"model": f"sam-{name}"}
            for name in ("fixed", "random-walk", "unknown-window", "averaged")
        ),
        *({"model": f"sam-{name}"} for name in ("m-change", "q-change", "censored")),
        {"model": "sam-fixed", "last_years": 4},
        {"model": "sam-fixed", "first_year": 2017, "last_year": 2018},
        {"model": "sam", "m_multiplier": 1.2},
        {"model": "van-beveren", "bounds": "uncensored"},
        {"model": "fa"},
    ],
    ids=str,
)
def test_other_estimators_manage_the_stock(estimator):
    last_assessment(*finished(constant(1.5), estimator))


@pytest.mark.slow
@pytest.mark.parametrize(
    "source",
    [
        "two-fleet-cod",
        "stocks/north-sea-herring",
        "stocks/arctic-saithe",
        "fits/nscod-sum.RData",
        "fits/nscodsw.RData",
        "fits/mack.RData",
    ],
)
def test_other_stocks_are_managed(source):
    stock = simstudy.read_stock(shared(source)) if "/" in source else built_in(source)
    rule = {"rule": "constant-f", "f_target": 0.2}
    perfect, exact = finished(constant(1.2), None, rule, stock=stock, years=3)
    assert exact["catch"] == pytest.approx(1.2 * exact["tac"], rel=1e-8)
    # F stays as it was, since SAM's standard errors do not allow for a sudden cut in it.
    rule["f_target"] = perfect.last_real_fbar
    loop, found = finished({}, SAM, rule, stock=stock, years=3)
    assert abs(standardized_error(loop, last_assessment(loop, found))) < 3


def standardized_error(loop, estimate):
    ssb, true = estimate.quantities["ssb"], loop.world.quantities["ssb"]
    return np.log(ssb[-1] / true[len(ssb) - 1]) / estimate.log_se["ssb"][-1]


@pytest.mark.slow
def test_a_steep_cut_in_f_biases_the_assessment_only_for_some_years():
    rule, errors = {"rule": "constant-f", "f_target": 0.2}, []
    loops = simulation({}, SAM, rule, stock=built_in("two-fleet-cod"), years=15)
    for replicate in range(1, 41):
        (loop := loops.loop((0, 0, 0), replicate)).run()
        estimates = (loop.scenario.assessment(loop.data(on), Request()) for on in (2, 14))
        errors.append([standardized_error(loop, each) for each in estimates])
    soon, late = np.transpose(errors)
    assert soon.mean() < -1
    assert abs(late.mean()) < 3 / np.sqrt(40)
    assert late.std() == pytest.approx(1, abs=3 / np.sqrt(80))
