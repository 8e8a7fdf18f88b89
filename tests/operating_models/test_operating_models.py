from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import simstudy
from simstudy.plugins.building import registered
from simstudy.plugins.operating_model import OperatingModel
from simstudy.protocols.operating_model import Streams
from tests.support import built_in, replicates, shared, simulate


def scales(count=300, **table):
    pattern, stock = OperatingModel.of({"misreporting": table}).pattern, built_in()
    return np.array(
        [pattern.scale(stock, Streams(1, each)("misreporting")) for each in range(count)]
    )


def draws(stock, count, **truth):
    return replicates(count, stock, truth=truth)


@pytest.mark.parametrize(
    "name", sorted(registered("pattern").keys() - {"none", "table", "binding-tac", "fixed-tonnage"})
)
def test_a_pattern_keeps_to_its_window_and_can_over_report(name):
    window = {"pattern": name, "first_year": 1990, "last_year": 1994}
    (under,), (over,) = scales(1, **window), scales(1, over_reporting=True, **window)
    assert (np.flatnonzero((under != 1).any(axis=1)) + 1963).tolist() == [
        1990,
        1991,
        1992,
        1993,
        1994,
    ]
    assert over == pytest.approx(1 / under)


def test_patterns_have_their_distributions():
    fixed, uniform, scheme = (
        scales(pattern=name)[:, -10:] for name in ("fixed", "uniform", "scheme-a")
    )
    assert np.ptp(fixed, axis=(1, 2)).max() == np.ptp(scheme, axis=2).max() == 0
    assert stats.kstest(fixed[:, 0, 0], stats.uniform(1.5, 8.5).cdf).pvalue > 0.001
    assert stats.kstest(uniform.ravel(), stats.uniform(1.5, 8.5).cdf).pvalue > 0.001
    assert stats.kstest(scheme[..., 0].ravel(), stats.uniform(1, 1).cdf).pvalue > 0.001
    steps = np.diff(np.log(scales(pattern="random-walk")[:, -10:]), axis=1, prepend=1)
    assert stats.kstest(steps.ravel() / 0.2, "norm").pvalue > 0.001
    reverting = np.log(scales(pattern="ar1")[:, -10:]) - 1
    assert reverting.std(axis=(0, 2)) == pytest.approx(0.3, rel=0.08)
    assert (reverting[:, 1:] * reverting[:, :-1]).mean() / 0.09 == pytest.approx(0.7, abs=0.05)
    assert scales(1, pattern="ramp", low=3, high=3, last_years=4)[0, -5:, 0].tolist() == [
        1,
        1.5,
        2,
        2.5,
        3,
    ]
    assert scales(1, pattern="by-age", scales=[3, 2])[0, -1].tolist() == [3, 2, 2, 2, 2, 2]


@pytest.mark.parametrize(
    ("pattern", "option"), [("random-walk", "sd"), ("ar1", "sd"), ("ar1", "rho")]
)
def test_a_pattern_refuses_an_impossible_option_by_name(pattern, option):
    with pytest.raises(simstudy.InputError, match=f"{option} .* but is -2"):
        OperatingModel.of({"misreporting": {"pattern": pattern, option: -2}})


def test_operating_models_share_their_process_and_observation_errors():
    honest, misreported, other = simulate(), simulate(misreporting="uniform"), simulate(replicate=2)
    assert misreported.stock.catch.values * misreported.quantities["scale"] == pytest.approx(
        honest.stock.catch.values
    )
    assert (misreported.stock.surveys[0].values == honest.stock.surveys[0].values).all()
    assert (other.quantities["ssb"][1:] != honest.quantities["ssb"][1:]).all()


def test_the_fresh_process_follows_the_built_in_figures():
    stock = built_in()
    drawn = draws(stock, 60)
    n, f, catch = (
        np.array([r.quantities[name] for r in drawn])
        for name in ("n_at_age", "f_at_age", "catch_at_age")
    )
    z = f + stock.natural_mortality
    q1 = np.array([r.stock.surveys[0].values for r in drawn]) / (n * np.exp(-0.125 * z))[:, 20:, :5]
    errors = {
        0.1317: np.diff(np.log(f[..., :5]), axis=1),
        1.0617: np.diff(np.log(n[..., 0])),
        0.1915: np.log(n[:, 1:, 1:5] / n[:, :-1, :4]) + z[:, :-1, :4],
        0.2392: np.log([r.stock.catch.values for r in drawn] / catch),
        0.2777: np.log(q1 / [0.0078, 0.0355, 0.0674, 0.0794, 0.0794]),
    }
    assert catch == pytest.approx(n * f / z * (1 - np.exp(-z)))
    assert np.log(n[0, 0]) == pytest.approx(stock.known["log_n"])
    for sd, values in errors.items():
        assert stats.kstest(values.ravel() / sd, "norm").pvalue > 0.001, sd


def test_a_stock_whose_f_passes_the_limit_is_drawn_again():
    limited, free = draws(built_in(), 20, max_f=1.5), draws(built_in(), 20, max_f=1e9)
    assert max(r.quantities["f_at_age"].max() for r in limited) <= 1.5
    assert [r.redraws > 0 for r in limited] == [r.quantities["f_at_age"].max() > 1.5 for r in free]
    assert max(r.redraws for r in limited) > 1


def logs(drawn, name):
    return np.log([each.quantities[name] for each in drawn])


def test_the_fitted_history_keeps_recruitment_and_f_and_redraws_survival():
    real = simulate(truth="mean-reverting").stock
    fitted, drawn = simstudy.fit(real), draws(real, 30, kind="fitted-history")
    n, f = logs(drawn, "n_at_age"), np.exp(logs(drawn, "f_at_age"))
    assert f - fitted.quantities["f_at_age"] == pytest.approx(0, abs=1e-8)
    assert n[..., 0] - np.log(fitted.quantities["recruitment"]) == pytest.approx(0, abs=1e-8)
    errors = n[:, 1:, 1:5] - n[:, :-1, :4] + (f + real.natural_mortality)[:, :-1, :4]
    sd = np.exp([each.estimate for each in fitted.parameters if each.name == "logSdLogN"][1])
    assert stats.kstest(errors.ravel() / sd, "norm").pvalue > 0.001


def test_mean_reverting_states_are_an_ar1_with_the_steps_of_the_random_walk():
    drawn = draws(built_in(), 150, kind="mean-reverting", f_rho=0.8)
    for values, rho, step, centre in (
        (logs(drawn, "recruitment"), 0.5, 1.0617, 12.952),
        (logs(drawn, "f_at_age")[..., 1], 0.8, 0.1317, -0.664),
    ):
        settled = values[:, 15:] - centre
        assert np.diff(settled).std() == pytest.approx(step, rel=0.03)
        assert settled.mean() == pytest.approx(0, abs=0.15 * settled.std())
        lagged = (settled[:, 1:] * settled[:, :-1]).mean() / (settled**2).mean()
        assert lagged == pytest.approx(rho, abs=0.04)


def test_a_redrawn_first_year_gains_one_years_process_error():
    stock = built_in()
    drawn = draws(stock, 150, redraw_first_year=True)
    n = (logs(drawn, "n_at_age")[:, 0] - stock.known["log_n"]) / [1.0617, *[0.1915] * 5]
    f = (logs(drawn, "f_at_age")[:, 0, :5] - stock.known["log_f"]) / 0.1317
    for errors in (n[:, 0], n[:, 1:], f):
        assert stats.kstest(errors.ravel(), "norm").pvalue > 0.001


def test_a_window_may_have_ended_some_years_ago():
    (scale,) = scales(1, pattern="fixed", last_years=3, ended_years_ago=5)
    assert (np.flatnonzero(scale[:, 0] != 1) + 1963).tolist() == [2007, 2008, 2009]


def test_a_censored_self_test_keeps_the_real_bounds():
    real = simulate(misreporting="fixed", bounds={"tight": {"width": 1.5}}).stock
    (drawn,) = draws(real, 1, kind="conditional", model="sam-censored", options={"bounds": "tight"})
    for side in ("lower", "upper"):
        new, old = (getattr(each.catch_bounds["tight"], side) for each in (drawn.stock, real))
        assert new == pytest.approx(old, nan_ok=True)
    assert (drawn.stock.catch.values != real.catch.values).all()


def test_rival_causes_change_the_truth_and_not_what_estimators_are_told():
    plain, (mortal,), (catchable,) = (
        simulate(),
        draws(built_in(), 1, m_multiplier=2),
        draws(built_in(), 1, q_multiplier=2),
    )
    assert (mortal.stock.natural_mortality == plain.stock.natural_mortality).all()
    survival = (mortal.quantities["n_at_age"] / plain.quantities["n_at_age"])[:, 1]
    assert survival == pytest.approx([1] * 43 + [np.exp(-1.213)] * 9)
    assert (catchable.stock.surveys[1].values / plain.stock.surveys[1].values)[
        :, 0
    ] == pytest.approx([1] * 13 + [2] * 10)


def test_conditional_and_posterior_truths_stay_fixed_and_keep_the_missing_cells():
    real = simulate().stock
    values = real.surveys[0].values.copy()
    values[3, 1] = values[5] = np.nan
    real = replace(real, surveys=(replace(real.surveys[0], values=values), real.surveys[1]))
    fitted = simstudy.fit(real)
    for kind in ("conditional", "posterior-draw"):
        first, second = draws(real, 2, kind=kind)
        assert (first.quantities["ssb"] == second.quantities["ssb"]).all()
        assert (first.stock.catch.values != second.stock.catch.values).all()
        assert (np.isnan(first.stock.surveys[0].values) == np.isnan(values)).all()
        distance = np.log(first.quantities["ssb"] / fitted.quantities["ssb"]) / fitted.log_se["ssb"]
        assert distance.std() == (
            pytest.approx(0, abs=1e-6) if kind == "conditional" else pytest.approx(1, abs=0.4)
        )


@pytest.mark.slow
def test_a_censored_self_test_can_redraw_totals_and_bounds_about_the_truth():
    stock = simstudy.read_stock(shared("stocks/atlantic-mackerel"))
    real, places = stock.catch_bounds[""], []
    for replicate in draws(stock, 20, kind="conditional", model="van-beveren", redraw_bounds=True):
        bounds = replicate.stock.catch_bounds[""]
        assert bounds.upper / bounds.lower == pytest.approx(real.upper / real.lower)
        assert replicate.stock.reported_catch / bounds.lower == pytest.approx(
            stock.reported_catch / real.lower
        )
        places.append(
            np.log(replicate.quantities["catch"] / bounds.lower)
            / np.log(bounds.upper / bounds.lower)
        )
    assert stats.kstest(np.ravel(places), "uniform").pvalue > 0.001
