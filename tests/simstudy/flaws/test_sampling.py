"""Flaws in sampling, recovered from many simulated data sets."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

import simstudy
from simstudy.flaws.sampling import Sampling, misread, normal_readings
from simstudy.plugins.assessment import Assessment
from simstudy.plugins.operating_model import Flaws
from simstudy.protocols.estimator import Request
from simstudy.stock.stock import CatchBounds
from tests.support import ROOT, built_in, replicates, shared, simulate

cod = cache(built_in)
COUNT = 100
FLEETS = {"catch": 0, "Q1": 1, "Q3": 2}
SDS = 0.2392, 0.2777, 0.2327
MIXING = 0.8 * np.eye(6) + 0.15 * np.eye(6, k=1) + 0.05 * np.eye(6, k=-1)
MIXING /= MIXING.sum(axis=1, keepdims=True)


def sampled(stock=None, **sampling):
    return simulate(stock or cod(), truth="mean-reverting", sampling={"it": sampling}).stock


def log_errors(replicate, at):
    """A fleet's log errors about the values that the built-in figures lead one to expect."""
    fleet, true = replicate.stock.fleets[at], replicate.quantities
    if not at:
        return np.log(fleet.values / true["catch_at_age"])
    q = cod().known["catchability"][list(cod().configuration.fleets[at].catchability_keys)]
    alive = true["n_at_age"] * np.exp(-fleet.timing * (true["f_at_age"] + cod().natural_mortality))
    return np.log(fleet.values / (q * fleet.own_cells(alive, cod().years, cod().ages)))


def errors_under(name, **sampling):
    table = {"it": {"fleets": [name], **sampling}} if sampling else {}
    drawn = replicates(COUNT, cod(), truth="mean-reverting", sampling=table)
    return np.array([log_errors(each, FLEETS[name]) for each in drawn])


clean_errors = cache(errors_under)


def lag_correlation(values):
    return (values[:, 1:] * values[:, :-1]).mean() / (values**2).mean()


@pytest.fixture(scope="module")
def clean():
    return simulate(cod(), truth="mean-reverting").stock


@pytest.mark.parametrize("name", ["catch", "Q1"])
class TestTheStatedSizeIsRecovered:
    def test_of_the_standard_deviation(self, name):
        errors = errors_under(name, sd_multiplier=2)
        assert errors.std() == pytest.approx(2 * SDS[FLEETS[name]], rel=0.02)
        np.testing.assert_allclose(errors, 2 * clean_errors(name), atol=1e-12)

    def test_of_year_effects(self, name):
        effects = errors_under(name, year_effect_sd=0.2, year_effect_rho=0.6) - clean_errors(name)
        np.testing.assert_allclose(effects, effects[..., :1] + 0 * effects, atol=1e-12)
        assert effects.std() == pytest.approx(0.2, abs=0.012)
        assert effects[:, 0].std() == pytest.approx(0.2, abs=0.045)
        assert lag_correlation(effects) == pytest.approx(0.6, abs=0.05)

    def test_of_errors_correlated_over_years(self, name):
        errors = errors_under(name, error_rho=0.5)
        assert lag_correlation(errors) == pytest.approx(0.5, abs=0.025)
        assert errors.std() == pytest.approx(SDS[FLEETS[name]], rel=0.025)
        assert abs((errors[..., 1:] * errors[..., :-1]).mean()) < 0.03 * errors.var()

    def test_of_heavy_tails(self, name):
        errors = errors_under(name, degrees_of_freedom=4).ravel()
        freedom, _, scale = stats.t.fit(errors, 5, floc=0)
        assert freedom == pytest.approx(4, abs=0.4)
        assert scale == pytest.approx(SDS[FLEETS[name]] * math.sqrt(2 / 4), rel=0.03)


def test_the_ageing_matrix_is_recovered_from_many_data_sets():
    table = {"it": {"fleets": ["catch"], "ageing_error": MIXING.tolist()}}
    true, read = (
        np.vstack([each.stock.catch.values for each in replicates(20, cod(), sampling=sampling)])
        for sampling in ({}, table)
    )
    totals = true.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(np.linalg.lstsq(true / totals, read / totals)[0], MIXING, atol=1e-8)


def test_normal_readings_are_those_of_rounding():
    read = np.round(np.random.default_rng(1).normal(4, 0.2 * 4, 200_000)).clip(0, 5)
    matrix = normal_readings(0.2, range(6))
    np.testing.assert_allclose(matrix[4], np.bincount(read.astype(int)) / len(read), atol=0.003)
    assert matrix[0].tolist() == [1, 0, 0, 0, 0, 0]


@settings(max_examples=50, deadline=None, derandomize=True)
@given(
    arrays(float, (3, 4), elements=st.floats(1, 1e6) | st.sampled_from([0.0, math.nan])),
    st.floats(0.01, 1),
)
def test_misreading_keeps_each_years_total_and_its_gaps(numbers, cv):
    read = misread(numbers, normal_readings(cv, range(1, 8))[1:5, 1:5])
    np.testing.assert_allclose(np.nansum(read, axis=1), np.nansum(numbers, axis=1))
    assert ((read > 0) == (numbers > 0)).all() and (np.isnan(read) == np.isnan(numbers)).all()


def test_ages_are_misread_after_the_catch_is_misreported():
    table = {"misreporting": {"pattern": "fixed", "ages": [1]}}
    sampling = {"it": {"fleets": [1], "ageing_error": MIXING.tolist()}}
    read = simulate(cod(), **table, sampling=sampling).stock.catch.values
    np.testing.assert_allclose(read, simulate(cod(), **table).stock.catch.values @ MIXING)


@pytest.mark.parametrize(
    ("gaps", "years"),
    [
        ({"missing_years": [1995, 2014]}, [y for y in range(1992, 2014) if y != 1995]),
        ({"start_year": 2005}, range(2005, 2015)),
        ({"end_year": 2001}, range(1992, 2002)),
        ({"interval": 3}, range(1992, 2015, 3)),
        ({"interval": 2, "first_year": 2008}, [*range(1992, 2008), 2009, 2011, 2013]),
    ],
)
def test_gaps_remove_just_those_years(gaps, years, clean):
    stock = sampled(fleets=["Q3"], **gaps)
    expected = clean.surveys[1].over(stock.years)
    expected[~np.isin(stock.years, years)] = np.nan
    np.testing.assert_array_equal(stock.surveys[1].over(stock.years), expected)
    np.testing.assert_array_equal(stock.surveys[0].values, clean.surveys[0].values)


@pytest.mark.parametrize(
    "neutral",
    [
        {"sd_multiplier": 1},
        {"year_effect_sd": 0, "year_effect_rho": 0.6},
        {"error_rho": 0},
        {"degrees_of_freedom": math.inf},
        {"ageing_error": np.eye(6).tolist()},
        {"ageing_cv": 0},
        {"missing_years": [], "start_year": 1963, "end_year": 2014, "interval": 1},
    ],
    ids=lambda table: next(iter(table)),
)
def test_the_neutral_value_gives_the_clean_data_exactly(neutral, clean):
    assert sampled(fleets=["catch", "Q1", "Q3"], **neutral).digests() == clean.digests()


def test_a_flaw_moves_no_other_draw(clean):
    def ratio(at, more, **base):
        pair = (simulate(cod(), sampling=each).stock for each in (base | more, base))
        return np.divide(*(stock.fleets[at].values for stock in pair))

    effects = {"a": {"year_effect_sd": 0.2, "fleets": ["Q1"]}}
    alone = ratio(1, effects)
    np.testing.assert_allclose(ratio(1, effects, b={"degrees_of_freedom": 3}), alone)
    np.testing.assert_array_equal(ratio(1, {"a": {"year_effect_sd": 0.2}}), alone)
    assert (
        abs(
            np.corrcoef(np.log([alone[9:, 0], ratio(2, {"a": {"year_effect_sd": 0.2}})[:, 0]]))[
                0, 1
            ]
        )
        < 0.6
    )
    everything = {"sd_multiplier": 2, "error_rho": 0.5, "degrees_of_freedom": 3, "ageing_cv": 0.1}
    for at in (0, 2):
        assert (ratio(at, {"a": {**effects["a"], **everything}}) == 1).all()


def test_a_window_leaves_the_other_years_clean(clean):
    flaws = {"sd_multiplier": 2, "error_rho": 0.5, "year_effect_sd": 0.3, "ageing_cv": 0.1}
    stock = sampled(**flaws, last_years=5, ended_years_ago=2)
    is_changed = (stock.surveys[0].values != clean.surveys[0].values).all(axis=1)
    assert np.array(stock.surveys[0].years)[is_changed].tolist() == list(range(2008, 2013))


@pytest.mark.slow
def test_a_catch_that_starts_later_is_fitted_as_a_shorter_assessment(tmp_path):
    stock = sampled(fleets=["catch", "Q1"], start_year=1990)
    estimate = Assessment.of({})(stock, Request(peels=1))
    simstudy.write_stock(stock.cut(range(1990, 2015)), tmp_path / "short")
    expected = simstudy.fit(tmp_path / "short", peels=1)
    for found, short in ((estimate, expected), (estimate.peels[0], expected.peels[0])):
        assert np.isnan(found.quantities["ssb"][:27]).all()
        np.testing.assert_allclose(found.quantities["ssb"][27:], short.quantities["ssb"], rtol=1e-4)


def test_a_later_start_of_all_fleets_leaves_out_the_earlier_tags():
    stock = built_in("two-fleet-cod")
    start = int(stock.tags.year.min()) + 2
    flaws = Flaws({}, {"it": Sampling(fleets=("catch", "Q1", "Q3"), start_year=start)}, stock)
    fitted = Assessment.of({}).assumptions.to_fit(flaws.recorded(stock))
    assert fitted.years.start == fitted.tags.year.min() == start


@pytest.mark.slow
def test_a_scaled_year_without_catch_loses_its_parameter():
    stock = simstudy.read_stock(shared("stocks/north-sea-cod-scaled"))
    data = sampled(stock, fleets=["catch"], missing_years=[1995])
    assert 1995 not in data.configuration.scaled_years
    assert Assessment.of({})(data, Request()).converged


def test_a_cohort_truth_has_its_errors_changed_too():
    stock = built_in("synthetic-gulf-cod")

    def logs(multiplier):
        table = {"it": {"fleets": [1, 2], "sd_multiplier": multiplier}}
        return [
            np.log(f.values) for f in simulate(stock, truth="cohort", sampling=table).stock.fleets
        ]

    for none, usual, thrice in zip(*map(logs, (0, 1, 3)), strict=True):
        assert np.nanstd(usual - none) > 0.01
        np.testing.assert_allclose(thrice - none, 3 * (usual - none), atol=1e-9)


@pytest.mark.slow
def test_a_users_likelihood_has_its_normal_scores_changed():
    likelihood = f"{ROOT}/docs/examples/own_likelihood.py:LogLogistic"
    truth = {"kind": "conditional", "options": {"survey_likelihood": likelihood}}

    def logs(**sampling):
        drawn = replicates(60, cod(), truth=truth, sampling={"it": sampling})
        return np.log([each.stock.surveys[0].values for each in drawn])

    centre = logs(sd_multiplier=0)
    assert lag_correlation(logs(error_rho=0.6) - centre) == pytest.approx(0.6, abs=0.04)
    assert (logs(sd_multiplier=0.5) - centre).std() / (logs() - centre).std() == pytest.approx(
        0.5, abs=0.05
    )


def test_the_stocks_own_bounds_move_with_the_year_effects_of_its_catch():
    stock = replace(cod(), catch_bounds={"": CatchBounds(np.ones(52), np.full(52, 2.0))})
    old, new = sampled(stock), sampled(stock, fleets=["catch"], year_effect_sd=0.3)
    moved = new.catch_bounds[""].upper / old.catch_bounds[""].upper
    np.testing.assert_allclose(moved, new.counted_catch / old.counted_catch)
    assert np.log(moved).std() > 0.2
