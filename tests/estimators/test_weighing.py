"""The evidence, the full fits and the averaged scale of simulated stocks, against plain fits."""

from dataclasses import replace

import numpy as np
import pytest

import simstudy
from estimators.changes import explanations, weighing
from estimators.sam.changes import SamAveraged, SamScan
from simstudy.errors import InputError
from simstudy.protocols.estimate import Status
from simstudy.protocols.estimator import Request
from simstudy.protocols.evidence import AcceptedChange, Explanation, Multiplier
from simstudy.protocols.quantities import Z_95
from tests.support import built_in, replicates, shared, simulate, slow_cases

BASE = {"truth": "mean-reverting"}
CREEP = {"of": "catchability", "multiplier": 1.64, "last_years": 25, "rise_years": 25}
CUT = {"of": "f", "multiplier": 0.4}


def hidden(multiplier, **more):
    return {"pattern": "fixed", "low": multiplier, "high": multiplier, **more}


def evidence_of(stock, **knowledge):
    return SamScan(**knowledge).examine(stock).evidence


@pytest.fixture(scope="module")
def honest():
    return simulate(**BASE).stock


@pytest.fixture(scope="module")
def tripled():
    return simulate(**BASE, misreporting=hidden(3))


def test_a_cut_in_f_with_creep_fools_a_catch_scale_but_not_the_audit():
    fooled, blamed = [], []
    for each in replicates(8, **BASE, changes={"creep": CREEP, "cut": CUT}):
        scale = simstudy.fit(each.stock, "sam-fixed").parameters[-1]
        fooled.append(scale.estimate > 1.96 * scale.se)
        blamed.append(evidence_of(each.stock).causes["catch"].bayes_factor > 3)
    assert sum(fooled) >= 7 and sum(blamed) <= 1


def test_a_cut_in_f_is_named_as_the_reason_for_no_evidence():
    data = replicates(4, **BASE, changes={"cut": CUT | {"multiplier": 0.2}})
    found = [evidence_of(each.stock).causes["catch"] for each in data]
    assert all(each.bayes_factor < 3 for each in found)
    assert any(each.f_step_explains for each in found)


def test_year_effects_are_found_at_their_size_and_are_no_persistent_change(honest):
    assert evidence_of(honest).flaws["year_effects"] < 2 * np.log(3)
    evidence = evidence_of(simulate(**BASE, sampling={"s": {"year_effect_sd": 0.3}}).stock)
    size = evidence.hypotheses["stable"].background.year_effect_size
    assert evidence.flaws["year_effects"] > 2 * np.log(10) and evidence.bayes_factor < 3
    assert size * evidence.mean_errors["Q1"] == pytest.approx(0.3, rel=0.5)


def test_late_overreporting_is_not_named_as_underreporting_before_it():
    data = replicates(6, **BASE, misreporting=hidden(0.5))
    found = [evidence_of(each.stock).causes["catch"] for each in data]
    assert all(each.last_year == 2014 and each.multiplier.estimate < 1 for each in found)
    assert sum(each.bayes_factor > 3 for each in found) >= 4


def test_trusting_the_late_years_moves_the_same_ratio_to_the_early_ones():
    stock = simulate(**BASE, misreporting=hidden(0.4)).stock
    found = evidence_of(stock, trusted=(2010, 2014)).causes["catch"]
    assert (found.last_year, found.has_direction) == (2004, True)
    assert found.multiplier.low > 1.5


@pytest.mark.parametrize("multiplier", [3, 6])
def test_a_large_step_is_measured_about_its_own_fit(multiplier):
    stock = simulate(**BASE, misreporting=hidden(multiplier)).stock
    found = evidence_of(stock).causes["catch"]
    assert (found.first_year, found.last_year) == (2005, 2014)
    assert found.multiplier.low < multiplier < found.multiplier.high < 1.7 * found.multiplier.low


def test_the_units_of_the_catch_and_of_a_survey_change_nothing(tripled):
    first, second = (stock := tripled.stock).surveys
    other = replace(stock, surveys=(first, replace(second, values=second.values * 1e3)))
    one, two = (
        evidence_of(each) for each in (stock, other.with_catch_times(np.full((1, 1), 0.01)))
    )
    assert two.statistic == pytest.approx(one.statistic, rel=0.01)
    assert two.scale.estimate == pytest.approx(one.scale.estimate, rel=0.005)


def test_each_full_fit_is_that_of_its_ordinary_estimator(tripled):
    fits = SamScan().examine(tripled.stock, Request()).explanations
    steps = {each.cause: each for each in fits if each.window and each.optimum == 1}
    assert len(steps) == 5 and steps["catch"].window == range(2005, 2015)
    for each in steps.values():
        options = dict(each.table)
        again = simstudy.fit(tripled.stock, options.pop("model"), options)
        assert each.estimate.nll == pytest.approx(again.nll, abs=1e-4)
        assert each.estimate.quantities["ssb"] == pytest.approx(again.quantities["ssb"], rel=2e-3)
        assert np.log(each.multiplier.estimate) == pytest.approx(
            again.parameters[-1].estimate, abs=1e-3
        )
    none, _, drift = fits[:3]
    parameters = (drift.aic - 2 * drift.estimate.nll - none.aic + 2 * none.estimate.nll) / 2
    assert drift.estimate.nll < none.estimate.nll and 1 < parameters < 16


def test_a_second_optimum_is_shown_as_such_with_its_own_figures(tripled, monkeypatch):
    """One set of starting values is made to end at the optimum of other data."""
    other = simulate(**BASE, misreporting=hidden(3), sampling={"s": {"sd_multiplier": 1.01}}).stock
    usual = explanations._Search._try_every_start

    def with_another(search, window):
        usual(search, window)
        search._keep(window, search._model(window).optimize(other, Request()))

    monkeypatch.setattr(explanations._Search, "_try_every_start", with_another)
    fits = SamScan(window=(2005, 2014)).examine(tripled.stock, Request()).explanations
    first, second = (each for each in fits if each.cause == "catch")
    assert (first.optimum, second.optimum) == (1, 2)
    for fit, data in ((first, tripled.stock), (second, other)):
        again = simstudy.fit(data, "sam-fixed")
        assert fit.estimate.nll == pytest.approx(again.nll, abs=1e-4)
        assert fit.estimate.quantities["ssb"] == pytest.approx(again.quantities["ssb"], rel=1e-3)


def test_a_fit_that_is_not_identifiable_gives_no_multiplier(honest):
    fit = {"cause": "catch", "stock": honest, "estimate": simstudy.fit(honest), "window": range(3)}
    wide, narrow = (
        explanations._judged(Explanation(**fit, multiplier=Multiplier(0.4, low, high)))
        for low, high in ((2e-12, 3e10), (0.05, 3.2))
    )
    assert narrow.is_identifiable and narrow.multiplier.estimate == 0.4
    assert "not identifiable" in wide.message and np.isnan(wide.multiplier).all()


def test_named_ages_find_misreporting_of_those_ages():
    stock = simulate(**BASE, misreporting=hidden(3, ages=[4, 5, 6])).stock
    examination = SamScan(ages=(4, 5, 6)).examine(stock, Request())
    found = examination.evidence.causes["catch"]
    assert found.statistic > max(evidence_of(stock).causes["catch"].statistic, 2 * np.log(10))
    assert found.multiplier.low < 3 < found.multiplier.high
    fit = next(each for each in examination.explanations if each.cause == "catch")
    options = {name: value for name, value in fit.table.items() if name != "model"}
    again = simstudy.fit(stock, "sam-fixed", options)
    assert fit.estimate.nll == pytest.approx(again.nll, abs=1e-4)
    assert again.quantities["scale"][-1] == pytest.approx(
        [1] * 3 + [fit.multiplier.estimate] * 3, 1e-3
    )


def test_after_an_accepted_change_the_second_is_found():
    seals = {"of": "natural_mortality", "multiplier": 2, "first_year": 1990, "last_year": 1998}
    stock = simulate(**BASE, changes={"seals": seals}, misreporting=hidden(2.5)).stock
    change = AcceptedChange(cause="natural_mortality", first_year=1990, last_year=1998)
    examination = SamScan(accepted=(change,)).examine(stock)
    alone = simstudy.fit(stock, "sam-m-change", {"first_year": 1990, "last_year": 1998})
    size = np.log(examination.accepted[0].multiplier)
    assert size == pytest.approx(alone.parameters[-1].estimate, abs=0.01)
    given = evidence_of(stock, accepted=(replace(change, multiplier=2.0),))
    for evidence in (examination.evidence, given):
        found = evidence.causes["catch"]
        assert found.bayes_factor > 10 and found.multiplier.low < 2.5 < found.multiplier.high
        assert evidence.causes["natural_mortality"].bayes_factor < 1


def test_an_accepted_misreporting_leaves_nothing_to_find_and_stays_in_the_scale(tripled):
    accepted = [{"cause": "catch", "first_year": 2005, "last_year": 2014}]
    estimate = simstudy.fit(tripled.stock, "sam-averaged", {"accepted": accepted})
    named = simstudy.fit(tripled.stock, "sam-fixed")
    assert estimate.statistics["change statistic"] < 2 * np.log(3)
    assert estimate.quantities["scale"] == pytest.approx(named.quantities["scale"], rel=0.03)


def test_the_averaged_scale_does_no_harm_to_honest_catch(honest):
    averaged, plain = (simstudy.fit(honest, name) for name in ("sam-averaged", "sam"))
    for name in ("scale", "ssb", "catch"):
        assert averaged.quantities[name] == pytest.approx(plain.quantities[name], rel=0.02)
    assert averaged.log_se["scale"][-1, 0] > 0.05
    assert (averaged.log_se["catch"] >= 0.99 * plain.log_se["catch"]).all()


def test_the_averaged_fit_is_sam_on_the_scaled_catch_with_wider_intervals(tripled):
    estimate = simstudy.fit(tripled.stock, "sam-averaged", peels=2)
    scale, se = estimate.quantities["scale"], estimate.log_se["scale"]
    plain = simstudy.fit(tripled.stock.with_catch_times(scale))
    assert estimate.nll == pytest.approx(plain.nll, abs=1e-4)
    assert estimate.quantities["ssb"] == pytest.approx(plain.quantities["ssb"], rel=1e-3)
    assert (np.abs(np.log(scale / tripled.quantities["scale"])) <= 1.96 * se + 1e-9).all()
    assert scale[-1, 0] > 2.3
    added = estimate.log_se["catch"][-3] ** 2 - plain.log_se["catch"][-3] ** 2
    assert added**0.5 == pytest.approx(se[-3, 0], rel=0.25)
    peel = simstudy.fit(tripled.stock.peel(2), "sam-averaged")
    assert estimate.peels[1].quantities["ssb"] == pytest.approx(peel.quantities["ssb"], rel=2e-3)


@pytest.mark.parametrize("spoilt", [-1.0, np.nan])
def test_a_first_fit_whose_information_is_lost_is_a_recorded_failure(honest, monkeypatch, spoilt):
    sound = weighing.Anchor.linearized

    def linearized(anchor):
        about = sound(anchor)
        information = spoilt * about.likelihood.information
        return replace(about, likelihood=replace(about.likelihood, information=information))

    monkeypatch.setattr(weighing.Anchor, "linearized", linearized)
    averaged = SamAveraged()
    for estimate in (
        SamScan().fit(honest),
        averaged.fit(honest),
        averaged.update(honest, None, 52)[0],
    ):
        assert estimate.status == Status.UNDETERMINED and "cannot be weighed" in estimate.message
    examination = SamScan().examine(honest)
    assert examination.evidence is None and examination.assessment.converged
    assert "cannot be weighed" in examination.assessment.message


def test_a_refit_whose_information_is_lost_to_rounding_is_passed_over(tripled, monkeypatch):
    sound, spoilt = weighing.Anchor.linearized, []

    def linearized(anchor):
        found = sound(anchor)
        if not anchor.shifts.any():
            return found
        spoilt.append(anchor)
        information = -found.likelihood.information
        return replace(found, likelihood=replace(found.likelihood, information=information))

    monkeypatch.setattr(weighing.Anchor, "linearized", linearized)
    estimate = simstudy.fit(tripled.stock, "sam-averaged")
    assert spoilt and estimate.converged
    assert estimate.quantities["scale"][-1, 0] > 1.5


def test_the_scan_needs_no_standard_errors(tripled):
    usual, bare = (SamScan(standard_errors=each).fit(tripled.stock) for each in (True, False))
    assert usual.log_se and not bare.log_se
    assert list(bare.statistics) == list(SamScan().statistic_names)
    assert bare.statistics == pytest.approx(usual.statistics, rel=0.01, abs=0.02)


@pytest.mark.slow
def test_one_fleets_misreporting_is_found_and_scaled_in_that_fleet_alone():
    data = simulate(built_in("two-fleet-cod"), **BASE, misreporting=hidden(4, fleets=["B"]))
    estimate = simstudy.fit(data.stock, "sam-averaged", {"fleets": ["B"], "use_tags": False})
    scale, se = estimate.quantities["fleet_scale"], estimate.log_se["fleet_scale"]
    assert (scale[:, 0] == 1).all() and not se[:, 0].any()
    assert estimate.statistics["catch statistic"] > 2 * np.log(10)
    assert abs(np.log(scale[-1, 1, 0] / 4)) < 1.96 * se[-1, 1, 0]


@pytest.mark.slow
def test_years_with_scales_of_their_own_neither_begin_nor_end_a_window():
    stock = simstudy.read_stock(shared("stocks/north-sea-cod-scaled"))
    examination = SamScan().examine(stock, Request())
    catch = examination.evidence.windows["catch"]
    assert not set(range(1993, 2006)) & {*catch.first_years, *catch.last_years}
    fit = next(each for each in examination.explanations if each.cause == "catch")
    assert [each.name for each in fit.estimate.parameters].count("logScale") == 13


@pytest.mark.filterwarnings("ignore::simstudy.errors.InputWarning")
@pytest.mark.parametrize("path", slow_cases("stocks/white-hake", "stocks/grand-bank-plaice"))
def test_the_evidence_for_a_real_change_is_no_greater_than_a_full_fit_gains(path):
    """A linearization about the change alone would promise far more."""
    examination = SamScan().examine(simstudy.read_stock(shared(path)), Request())
    gain = examination.assessment.nll - min(each.estimate.nll for each in examination.explanations)
    assert 0.5 * gain < examination.evidence.statistic / 2 < gain


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trusted": [2000, 1990]}, "the first year, 2000, comes after the last, 1990"),
        ({"trusted": [[1990, 2000], [2010, 2020]]}, "2010 to 2020 is not within the catch years"),
        ({"window": [2000, 2010], "trusted": [2010, 2014]}, "overlaps the trusted years"),
        ({"window": [2000, 2010], "suspected": [1990, 2014]}, "but not both"),
        ({"bounds": [2, 1]}, "below the upper"),
        ({"ages": [9]}, "the stock has no age 9"),
        ({"accepted": [{"cause": "m", "first_year": 2000, "last_year": 2005}]}, "unknown cause"),
        ({"accepted": [{"cause": "catch", "first_year": 2000}]}, "'last_year' is needed"),
    ],
)
def test_knowledge_that_cannot_hold_is_named(honest, options, message):
    with pytest.raises(InputError, match=message):
        simstudy.fit(honest, "sam-averaged", options)


@pytest.mark.parametrize(
    "changes",
    [
        [("catch", 1963, 2014)],
        [("catchability:Q1", 1970, 2014)],
        [("catch", 2000, 2010), ("catch", 2000, 2010)],
    ],
)
def test_an_accepted_multiplier_that_is_not_identifiable_gets_no_number(honest, changes):
    accepted = tuple(AcceptedChange(cause=c, first_year=f, last_year=t) for c, f, t in changes)
    estimate = SamScan(accepted=accepted).fit(honest)
    assert not estimate.converged and "not identifiable" in estimate.message
    given = tuple(replace(each, multiplier=1.2) for each in accepted)
    assert SamScan(accepted=given).fit(honest).converged


def divided(stock, multiplier, years):
    is_hidden = np.array(stock.years) > stock.catch_years[-1] - years
    return stock.with_catch_times(multiplier ** -np.outer(is_hidden, np.ones(len(stock.ages))), ())


@pytest.mark.parametrize("multiplier", [3, 5])
@pytest.mark.parametrize(
    "case",
    [
        ("stocks/north-sea-cod", 5),
        *slow_cases(("stocks/north-sea-cod-2018", 10), ("fits/pok-ns-2025.RData", 10)),
    ],
)
def test_a_large_step_in_real_catch_is_found_though_the_fit_absorbs_it(case, multiplier):
    path, years = case
    stock = simstudy.read_stock(shared(path))
    found = evidence_of(divided(stock, multiplier, years)).causes["catch"]
    assert found.bayes_factor > 10 and found.first_year == stock.catch_years[-years]
    assert found.multiplier.estimate == pytest.approx(multiplier, rel=0.35)


def test_a_large_step_after_a_real_cut_in_f_is_found_and_the_cut_alone_is_not_blamed():
    for each in replicates(3, **BASE, changes={"cut": CUT | {"multiplier": 0.3}}):
        assert evidence_of(each.stock).causes["catch"].bayes_factor < 3
        assert evidence_of(divided(each.stock, 5, 10)).causes["catch"].bayes_factor > 10


def test_without_strong_evidence_every_years_interval_of_the_averaged_scale_holds_one():
    for each in replicates(6, **BASE):
        fit = simstudy.fit(each.stock, "sam-averaged")
        assert fit.statistics["catch statistic"] < 2 * np.log(10)
        assert (np.abs(np.log(fit.quantities["scale"])) <= Z_95 * fit.log_se["scale"]).all()
