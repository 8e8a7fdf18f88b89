"""The state-space estimators, on stocks in which the fishery or one fleet was closed."""

from dataclasses import replace

import numpy as np
import pytest

import simstudy
from estimators.engine.derivatives import kernels
from estimators.engine.laplace.approximation import Laplace
from estimators.engine.model.parameters import join
from estimators.engine.native.xla import float64
from estimators.parts.censored_catch import Period
from estimators.parts.likelihoods import observed_logits
from estimators.perreault.estimator import Perreault
from estimators.sam.changes import SamCensored, SamFixed, SamRandomWalk, SamUnknownWindow
from estimators.sam.estimator import Sam
from estimators.van_beveren.estimator import VanBeveren
from simstudy.protocols.estimator import Request
from simstudy.stock.closures import as_in_sam
from simstudy.stock.stock import CatchBounds
from tests.closed_stocks import CLOSURES, YEARS, closed_stock, with_rows, years_of
from tests.further_stocks import arbitrary_point, further_stock
from tests.obvious_sam import obvious_joint_nll
from tests.support import built_in, shared, simulate, slow_cases, small_stock

OF_FISHING = ("fbar", "catch", "f_at_age", "catch_at_age")


def joint_nll(laplace, point):
    cells = laplace.kernels.by_year(kernels.cells, point, laplace.data)
    return sum(nll.sum() for _, _, nll, _ in cells.values())


def test_the_joint_likelihood_is_the_obvious_one_with_an_f_of_zero():
    closed = (2000, 2005, 2006, 2011)
    stock = with_rows(small_stock(), 0, closed, 0.0)
    theta = np.array([-4.1, -3.8, -1.6, -0.6, -1.5, -1.4, -1.5, 0.4])
    rng = np.random.default_rng(1)
    log_n, log_f = rng.normal(7, 0.5, stock.shape), rng.normal(-1, 0.3, (12, 2))
    with float64():
        laplace = Laplace(Sam().problem(stock))
        found = joint_nll(laplace, laplace.point(np.hstack([log_n, log_f]), theta))
        expected = float(obvious_joint_nll(stock, log_n, log_f, theta))
    assert found == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("when", CLOSURES)
def test_a_closed_year_has_no_f_and_no_catch(when):
    stock, _ = closed_stock(CLOSURES[when])
    request = Request(peels=4, thresholds=(0.1,), forecast_errors=True)
    estimate = Sam().assess(stock, request)
    for name in OF_FISHING:
        is_zero = (estimate.quantities[name] == 0).reshape(len(YEARS), -1)
        assert years_of(stock, is_zero.all(axis=1)) == CLOSURES[when]
        assert years_of(stock, is_zero.any(axis=1)) == CLOSURES[when]
    spawners = estimate.quantities["n_at_age"] * stock.maturity * stock.stock_weight
    is_closed = stock.closed_years
    assert np.allclose(estimate.quantities["ssb"][is_closed], spawners.sum(axis=1)[is_closed])
    for errors in (estimate.log_se, *(kind.log_se for kind in estimate.intervals.values())):
        assert all(np.isfinite(se).all() for se in errors.values())
    for covariance in estimate.forecast_errors.states.values():
        assert (np.diag(covariance) > 0).all()
    for count, peel in enumerate(estimate.peels, 1):
        assert ((peel.quantities["fbar"] == 0) == is_closed[:-count]).all()


@pytest.mark.parametrize("when", CLOSURES)
def test_the_true_ssb_of_closed_years_is_recovered(when):
    errors, scores = [], []
    for seed in range(12):
        stock, ssb = closed_stock(CLOSURES[when], seed)
        estimate = Sam().fit(stock)
        error = np.log(estimate.quantities["ssb"] / ssb)
        errors.append(error[stock.closed_years].mean())
        scores += list((error / estimate.log_se["ssb"])[stock.closed_years])
    assert abs(np.mean(errors)) < 3 * np.std(errors) / np.sqrt(12) < 0.06
    assert np.mean(np.abs(scores) < 1.96) > 0.8


def test_a_closure_needs_no_other_compiled_code():
    with float64():
        stocks = (closed_stock(years)[0] for years in ((), CLOSURES["middle"]))
        usual, closed = (Laplace(Sam().problem(stock)) for stock in stocks)
    assert closed.kernels is usual.kernels


def test_a_closure_goes_on_in_a_year_that_only_the_survey_reaches():
    stock, _ = closed_stock(CLOSURES["end"])
    stock = stock.with_fleets([stock.catch.peel(1), *stock.surveys])
    estimate = Sam().fit(stock)
    assert years_of(stock, stock.closed_years) == (2021, 2022)
    assert years_of(stock, estimate.quantities["fbar"] == 0) == (2021, 2022, 2023)
    assert np.isnan(estimate.quantities["catch"][-1])


@pytest.mark.parametrize("weight", [0.0, np.nan])
def test_a_closed_year_needs_no_catch_weight(weight):
    stock, _ = closed_stock(CLOSURES["middle"])
    weights = np.where(stock.closed_years[:, None], weight, stock.catch_weight)
    found, expected = Sam().fit(replace(stock, catch_weight=weights)), Sam().fit(stock)
    assert np.allclose(found.quantities["catch"], expected.quantities["catch"])
    assert np.allclose(found.log_se["catch"], expected.log_se["catch"])


def test_the_parents_of_recruits_are_not_fished_in_a_closed_year():
    stock, _ = closed_stock(CLOSURES["middle"])
    stock = replace(stock, configuration=replace(stock.configuration, recruitment="ricker"))
    with float64():
        laplace = Laplace(problem := Sam().problem(stock))
        states = problem.state_table(next(Sam().starts(stock, problem)).states)
        theta = np.full(laplace.layout.parameter_count, -1.0)
        theta[laplace.layout.parameter_columns["rec_pars"]] = 0.5, -8
        point = laplace.point(states, theta)
        expected = laplace.kernels.by_year(kernels.cells, point, laplace.data)["log_r"][0]
    f = np.exp(states[:, [4, 5, 6, 6]]) * ~stock.closed_years[:, None]
    ssb = (np.exp(states[:, :4] - 0.25 * f) * stock.maturity * stock.stock_weight).sum(axis=1)
    assert np.allclose(expected[1:, 0], (0.5 + np.log(ssb) - np.exp(-8) * ssb)[:-1])


@pytest.mark.parametrize(
    "errors", [{"variance_link_keys": (0, 0, 0, 0)}, *slow_cases({"heavy_tail": 0.1})]
)
def test_a_closure_is_no_missing_observation_to_integrate_out(errors):
    """SAM integrates those by the Laplace approximation, which with these errors has a cost."""
    stock, ssb = closed_stock(CLOSURES["middle"])
    catch, survey = stock.configuration.fleets
    fleets = replace(catch, **errors), survey
    stock = replace(stock, configuration=replace(stock.configuration, fleets=fleets))
    assert not any(mask.any() for mask in Sam().problem(stock).masks.values())
    assert any(mask.any() for mask in Sam().problem(as_in_sam(stock)).masks.values())
    estimate = Sam().fit(stock)
    assert estimate.converged
    assert np.abs(estimate.quantities["ssb"] / ssb - 1).mean() < 0.1


def test_closed_fleets_have_the_likelihood_of_a_negligible_f(tmp_path):
    """Fleet B is closed in 2006, and all three in 2003, when A and B have only a summed catch."""
    stock = further_stock(tmp_path, "fleets")
    for fleet, year in ((1, 2006), (2, 2003), (len(stock.fleets) - 1, 2003)):
        stock = with_rows(stock, fleet, [year], 0.0)
    assert years_of(stock, stock.closed_years) == (2003,)
    assert years_of(stock, stock.closed_fleets[:, 1]) == (2003, 2006)
    with float64():
        closed, missing = (Laplace(Sam().problem(data)) for data in (stock, as_in_sam(stock)))
        problem, start = arbitrary_point(stock)
        states = problem.state_table(start.states)
        theta = join(problem.model.parameters, start.parameters)
        negligible = states.copy()
        negligible[3, 4:] -= 30
        negligible[6, 7:9] -= 30
        found, expected = (
            laplace.kernels.by_year(kernels.cells, laplace.point(table, theta), laplace.data)
            for laplace, table in ((closed, states), (missing, negligible))
        )
    # The random walk of F carries on, and SAM charges for a missing summed catch.
    for name in found.keys() - {"log_f"}:
        rows = np.arange(12) != 3 if name.startswith("fleet ") else slice(None)
        assert np.allclose(found[name][2][rows], expected[name][2][rows]), name
        assert np.isfinite(found[name][2]).all()


@pytest.mark.slow
def test_one_fleet_closes_while_the_other_fishes():
    real = simulate(built_in("two-fleet-cod")).stock
    real = with_rows(with_rows(real, 1, range(2005, 2015), 0.0), 0, [2010], 0.0)
    replicate = simulate(real, truth="fitted-history")
    assert (replicate.stock.closed_fleets == real.closed_fleets).all()
    estimate = Sam().fit(replicate.stock)
    for values in (estimate.quantities, replicate.quantities):
        for name in ("fleet_f_at_age", "fleet_catch_at_age"):
            assert ((values[name] == 0).all(axis=2) == real.closed_fleets).all()
        assert (
            years_of(real, values["fbar"] == 0) == years_of(real, values["catch"] == 0) == (2010,)
        )
    assert all(np.isfinite(se).all() for se in estimate.log_se.values())
    assert np.abs(estimate.quantities["ssb"] / replicate.quantities["ssb"] - 1)[-12:].mean() < 0.15


def test_a_catch_scale_is_recovered_from_a_window_that_overlaps_a_closure():
    stock, _ = closed_stock(CLOSURES["end"])
    halved = stock.with_catch_times(np.where(YEARS >= 2014, 0.5, 1.0)[:, None])
    for free_f_steps in (False, True):
        # The years after this window are all closed, so only the step into it can be free.
        estimator = SamFixed(first_year=2014, last_year=2021, free_f_steps=free_f_steps)
        estimate = estimator.fit(halved)
        assert estimate.converged
        assert estimate.quantities["scale"][15, 0] == pytest.approx(2, rel=0.2)
    found = SamUnknownWindow().fit(halved)
    assert found.statistics["first_year"] == 2014
    assert years_of(stock, found.quantities["catch"] == 0) == CLOSURES["end"]


def test_an_unknown_window_begins_in_an_open_year_and_holds_enough_of_them():
    stock, _ = closed_stock((2010, 2011, 2022, 2023))
    first_years = {window.start for window in SamUnknownWindow()._windows(stock)}
    assert first_years == set(range(2004, 2021)) - {2010, 2011}


@pytest.mark.parametrize("kind", [SamFixed, SamRandomWalk, SamCensored])
def test_a_window_that_is_closed_throughout_is_refused_and_not_in_force(kind):
    stock, _ = closed_stock(CLOSURES["end"])
    with pytest.raises(simstudy.InputError, match="closed throughout the window, 2021 to 2023"):
        kind(last_years=3).fit(stock)
    assert kind(last_years=3).in_force(stock) == Sam()
    assert isinstance(kind(last_years=5).in_force(stock), kind)


NEAR_REPORTED = (Period(first_year=2005, last_year=2023, upper=1.1),)


@pytest.mark.parametrize(
    "estimator",
    [
        SamCensored(periods=NEAR_REPORTED),
        *slow_cases(
            SamRandomWalk(first_year=2010),
            VanBeveren(periods=NEAR_REPORTED, fully_selected_age=3),
            Perreault(periods=NEAR_REPORTED, fbar_ages=(3, 4), fully_selected_age=3),
        ),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_other_models_of_the_catch_take_a_closure(estimator):
    stock, ssb = closed_stock(CLOSURES["middle"])
    estimate = estimator.fit(stock)
    for name in ("fbar", "catch"):
        assert years_of(stock, estimate.quantities[name] == 0) == CLOSURES["middle"]
    assert all(np.isfinite(se).all() for se in estimate.log_se.values())
    assert np.abs(estimate.quantities["ssb"] / ssb - 1).mean() < 0.1


def test_a_single_zero_gives_the_same_composition_in_any_unit():
    stock = with_rows(small_stock(), 0, [2003], [300, 200, 0])
    smallest = stock.catch.values[stock.catch.values > 0].min()
    assert observed_logits(stock)[3, 1] == pytest.approx(np.log(200 / (smallest / 2)))
    in_millions = stock.with_catch(stock.catch_at_age / 1000)
    assert np.allclose(observed_logits(in_millions), observed_logits(stock))


def test_bounds_above_zero_contradict_a_closure():
    stock, _ = closed_stock(CLOSURES["middle"])
    lower = np.where(YEARS == 2011, 50.0, np.nan)
    stock = replace(stock, catch_bounds={"": CatchBounds(lower, 2 * lower)})
    with pytest.raises(simstudy.InputError, match=r"bounds above 0 in 2011.*closure"):
        SamCensored().fit(stock)


@pytest.mark.slow
def test_the_closed_fishery_has_sams_fit_and_a_closed_one():
    stock = simstudy.read_stock(shared("faults/closed-fishery"))
    assert Sam().fit(as_in_sam(stock)).nll == pytest.approx(20.62936, abs=1e-3)
    assert years_of(stock, Sam().fit(stock).quantities["catch"] == 0) == (2021, 2022, 2023, 2024)
