"""The rival estimators, against plain SAM on data that were changed by hand."""

from dataclasses import replace

import numpy as np
import pytest

import simstudy
from estimators.changes.known_window import CatchChange
from estimators.sam.estimator import Sam
from simstudy.errors import InputError
from simstudy.management.per_recruit import advice_log_se, advised_catch, catch_advice
from simstudy.management.reference_points import reference_points
from tests.support import replicates, simulate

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
    ours, usual = (
        CatchChange.of(Sam(), **WINDOW).fit(stock),
        simstudy.fit(stock, "sam-fixed", WINDOW),
    )
    assert ours.nll == pytest.approx(usual.nll, abs=1e-6)
    for name in ("scale", "catch"):
        assert ours.quantities[name] == pytest.approx(usual.quantities[name], rel=1e-3)
        assert ours.log_se[name] == pytest.approx(usual.log_se[name], rel=0.01)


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
        ("sam-fixed", {"ages": [1], "age_groups": [3]}, "but not both"),
        ("sam-unknown-window", {"least_bayes_factor": -1}, "must be 0 or more"),
        ("sam-scan", {"causes": ["cath"]}, "did you mean 'catch'"),
    ],
)
def test_bad_options_are_named(stock, model, options, message):
    with pytest.raises(InputError, match=message):
        simstudy.fit(stock, model, options)
