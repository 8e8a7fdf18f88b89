"""The rival estimators and the scan, against plain SAM on data that were changed by hand."""

from dataclasses import replace

import numpy as np
import pytest

import simstudy
from estimators.sam.changes import SamCatchChange
from estimators.sam.scan import SamScan
from simstudy.errors import InputError
from simstudy.management.advice import advice_log_se, advised_catch
from simstudy.management.per_recruit import catch_advice
from simstudy.management.reference_points import reference_points
from tests.support import replicates, shared, simulate, small_stock

WINDOW = {"first_year": 1999, "last_year": 2011}
CAUSES = {
    "catch": ("sam-fixed", {}),
    "natural_mortality": ("sam-m-change", {}),
    "catchability": ("sam-q-change", {}),
    "catchability:Q3": ("sam-q-change", {"survey": "Q3"}),
}


def corrected(stock, cause, multiplier, first_year, last_year):
    def factor(years):
        return np.array([[multiplier if first_year <= y <= last_year else 1] for y in years])

    if cause == "catch":
        return stock.with_catch(stock.catch_at_age * factor(stock.years))
    if cause == "natural_mortality":
        return replace(stock, natural_mortality=stock.natural_mortality * factor(stock.years))
    surveys = (
        replace(s, values=s.values / factor(s.years)) if cause.endswith(("ity", s.name)) else s
        for s in stock.surveys
    )
    return replace(stock, surveys=tuple(surveys))


@pytest.fixture(scope="module")
def stock():
    return replace(simulate().stock, m_before_spawning=np.full((52, 6), 0.3))


def check_profile(stock, cause):
    model, options = CAUSES[cause]
    estimate = simstudy.fit(stock, model, options | WINDOW, peels=1)
    own = estimate.parameters[-1]
    below, at, above = (
        simstudy.fit(corrected(stock, cause, np.exp(own.estimate + step), **WINDOW))
        for step in (-0.02, 0, 0.02)
    )
    assert estimate.nll == pytest.approx(at.nll, abs=1e-5)
    assert estimate.quantities["ssb"] == pytest.approx(at.quantities["ssb"], rel=1e-3)
    assert abs(above.nll - below.nll) / 0.04 < 0.1
    curvature = (above.nll + below.nll - 2 * at.nll) / 0.02**2
    assert own.se == pytest.approx(curvature**-0.5, rel=0.02)
    name = f"{model[4]}_multiplier"
    assert estimate.quantities.keys() - at.quantities.keys() == {name}
    assert estimate.log_se[name][[35, 36, 48, 49]] == pytest.approx([0, own.se, own.se, 0])
    assert estimate.peels[0].converged


@pytest.mark.parametrize("cause", list(CAUSES)[1:])
def test_a_change_is_the_optimum_of_plain_sam_over_corrected_data(stock, cause):
    check_profile(stock, cause)


@pytest.mark.slow
def test_natural_mortality_before_spawning_reaches_the_recruits(stock):
    ricker = replace(stock, configuration=replace(stock.configuration, recruitment="ricker"))
    check_profile(ricker, "natural_mortality")


def test_the_shared_models_catch_multiplier_is_the_scale_of_sam_fixed(stock):
    ours, usual = SamCatchChange(**WINDOW).fit(stock), simstudy.fit(stock, "sam-fixed", WINDOW)
    assert ours.nll == pytest.approx(usual.nll, abs=1e-6)
    for name in ("scale", "catch"):
        assert ours.quantities[name] == pytest.approx(usual.quantities[name], rel=1e-3)
        assert ours.log_se[name] == pytest.approx(usual.log_se[name], rel=0.01)


@pytest.mark.parametrize("cause", CAUSES)
def test_the_scores_of_one_fit_give_the_likelihood_ratios_of_refits(stock, cause):
    data = corrected(stock, cause, 1 / 1.25, **WINDOW)
    evidence, (model, options) = SamScan(causes=(cause,)).examine(data), CAUSES[cause]
    best = evidence.explanations[cause]
    windows = [best.window, range(1999, 2012), range(1996, 2003), range(2008, 2015)]
    fits = [
        simstudy.fit(data, model, options | {"first_year": each[0], "last_year": each[-1]})
        for each in windows
    ]
    ratios = [2 * (evidence.assessment.nll - each.nll) for each in fits]
    for scores in (evidence.scores[cause], best.scores):
        found = scores.statistics[list(map(scores.position, windows))]
        assert found == pytest.approx(ratios, rel=0.2, abs=0.5)
    assert best.estimate.nll == pytest.approx(min(each.nll for each in fits), abs=1e-5)
    assert best.multiplier == pytest.approx(np.exp(fits[0].parameters[-1].estimate), rel=1e-3)


def test_the_scan_needs_no_standard_errors(stock):
    usual, bare = (SamScan(standard_errors=each).fit(stock) for each in (True, False))
    assert usual.log_se
    assert not bare.log_se
    assert bare.statistics == pytest.approx(usual.statistics, abs=0.01)
    assert bare.quantities["ssb"] == pytest.approx(usual.quantities["ssb"], rel=1e-3)


def test_late_underreporting_is_not_named_as_overreporting_before_it():
    pattern = {"pattern": "scheme-b", "kappa": 0.5}
    is_mirror_better = []
    for each in replicates(12, truth="mean-reverting", misreporting=pattern):
        best = SamScan(causes=("catch",)).examine(each.stock).explanations["catch"]
        assert best.multiplier > 1
        mirror = SamCatchChange(first_year=1983, last_year=2004).fit(each.stock)
        is_mirror_better.append(mirror.nll < best.estimate.nll)
    assert any(is_mirror_better)


def test_overreporting_that_has_ended_is_named_as_overreporting():
    pattern = {"pattern": "fixed", "low": 2 / 3, "high": 2 / 3, "ended_years_ago": 8}
    for each in replicates(6, truth="mean-reverting", misreporting=pattern):
        assert SamScan(causes=("catch",)).examine(each.stock).explanations["catch"].multiplier < 1


def test_windows_hold_three_survey_years_and_leave_out_three(stock):
    scores = SamScan(causes=("catch", "catchability:Q3")).examine(stock).scores
    pairs = {name: set(zip(s.first_years, s.last_years, strict=True)) for name, s in scores.items()}

    def within(first, last):
        years = range(first, last + 1)
        return {(a, b) for a in years for b in years if 3 <= b - a + 1 <= len(years) - 3}

    assert pairs["catch"] == within(1983, 2014)
    # A change up to some year is the same model as its inverse after it.
    assert pairs["catchability:Q3"] == {each for each in within(1992, 2014) if each[0] > 1992}


@pytest.mark.slow
def test_of_two_windows_that_are_one_model_the_underreported_one_is_named():
    data = corrected(small_stock(years=20), "catch", 1 / 3, 2000, 2007)
    best = SamScan(causes=("catch",)).examine(data).explanations["catch"]
    assert best.window == range(2000, 2008)
    assert best.multiplier == pytest.approx(3, rel=0.3)


@pytest.mark.slow
def test_years_with_scales_of_their_own_neither_begin_nor_end_a_window():
    evidence = SamScan().examine(simstudy.read_stock(shared("stocks/north-sea-cod-scaled")))
    catch = evidence.scores["catch"]
    assert not set(range(1993, 2006)) & {*catch.first_years, *catch.last_years}
    names = [each.name for each in evidence.explanations["catch"].estimate.parameters]
    assert names.count("logScale") == 13


def test_reference_points_and_advice_rest_on_the_estimated_natural_mortality():
    data = simulate(truth={"m_multiplier": 1.6}).stock
    estimate = simstudy.fit(data, "sam-m-change")
    own = estimate.parameters[-1]

    def with_multiplier(log_multiplier):
        known = corrected(data, "natural_mortality", np.exp(log_multiplier), 2005, 2014)
        fit = simstudy.fit(known)
        values, f40 = fit.quantities, reference_points(known, fit)[2]
        advice = catch_advice(known, values["n_at_age"], values["f_at_age"])
        return np.array([[f40.estimate, advice], [f40.log_se, advice_log_se(known, fit)]])

    (values, errors), (above, _) = (
        with_multiplier(own.estimate),
        with_multiplier(own.estimate + 0.01),
    )
    f40 = reference_points(data, estimate)[2]
    assert [f40.estimate, advised_catch(data, estimate.quantities)] == pytest.approx(values, 1e-3)
    # The variance given the multiplier, and that which the multiplier adds.
    total = np.hypot(errors, np.log(above / values) / 0.01 * own.se)
    assert [f40.log_se, advice_log_se(data, estimate)] == pytest.approx(total, rel=0.03)
    assert advised_catch(data, estimate.quantities, f40.estimate) == pytest.approx(values[1], 1e-3)


@pytest.mark.slow
def test_the_standard_error_of_advice_is_that_of_its_simulated_errors():
    errors = []
    for each in replicates(300, truth="mean-reverting"):
        fit = simstudy.fit(each.stock)
        ratio = advised_catch(each.stock, fit.quantities) / advised_catch(
            each.stock, each.quantities
        )
        errors.append(np.log(ratio) / advice_log_se(each.stock, fit))
    assert np.std(errors) == pytest.approx(1, abs=0.15)


@pytest.mark.filterwarnings("ignore:the time limit")
def test_a_study_stores_the_true_and_the_estimated_natural_mortality(tmp_path, threads):
    study = {
        "stock": "north-sea-cod",
        "operating_models": {"more": {"truth": {"m_multiplier": 2}}},
        "estimators": {"m": {"model": "sam-m-change"}},
    }
    cube = simstudy.run(study, tmp_path, replicates=1, client=threads, progress=False).squeeze()
    own = cube.sel(quantity="m_multiplier", age=4, year=[2004, 2005]).load()
    assert own.truth.values == pytest.approx([1, 2])
    assert own.estimate.values == pytest.approx([1, 2], rel=0.15)
    assert own.true_natural_mortality.values == pytest.approx([0.2, 0.4])
    assert own.natural_mortality.values == pytest.approx(0.2 * own.estimate.values)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("sam-q-change", {"survey": "Q2"}, "unknown survey 'Q2'"),
        ("sam-q-change", {"survey": "Q3", "first_year": 1990}, "within the window and outside"),
        ("sam-m-change", {"last_year": 2015}, "not within the stock's years"),
        ("sam-scan", {"causes": ["cath"]}, "did you mean 'catch'"),
    ],
)
def test_bad_options_are_named(stock, model, options, message):
    with pytest.raises(InputError, match=message):
        simstudy.fit(stock, model, options)
