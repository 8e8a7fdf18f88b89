import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import dual_annealing

import simstudy
from estimators.cohort.censored import CensoredFa
from estimators.cohort.data import CohortData
from estimators.cohort.model import cohort_analysis
from estimators.engine.native.xla import float64
from tests.support import built_in, reference, shared, simulate

YEARS = {"first_year": 1985, "last_year": 1992}


def gulf(survey_cv, catch_cv, replicate=1, **table):
    truth = {"kind": "cohort", "survey_cv": survey_cv, "catch_cv": catch_cv}
    return simulate(built_in("synthetic-gulf-cod"), replicate, truth=truth, **table)


@pytest.mark.parametrize("plus_group", [False, True])
def test_the_recursion_undoes_a_forward_projection_with_catch_at_mid_year(plus_group):
    f, m = np.array([[0.1, 0.3, 0.5, 0.4], [0.2, 0.2, 0.6, 0.4], [0.1, 0.5, 0.3, 0.4]]), 0.3
    if plus_group:
        f[:, -1] = f[:, -2]
    n, catch = [np.array([1000.0, 600, 300, 200])], []
    for year in range(3):
        mid_year = n[-1] * np.exp(-m / 2)
        catch.append(mid_year * (1 - np.exp(-f[year])))
        left = (mid_year - catch[-1]) * np.exp(-m / 2)
        n.append(np.array([900, left[0], left[1], left[2] + plus_group * left[3]]))
    with float64():
        found_n, found_f = cohort_analysis(
            jnp.array(n[-1][1:]), jnp.array(catch), jnp.full((3, 4), m), plus_group
        )
    assert np.asarray(found_n) == pytest.approx(np.array(n[:-1]))
    assert np.asarray(found_f) == pytest.approx(f)


@pytest.mark.parametrize(
    ("model", "options"), [("adapt", {}), ("fa", {}), ("censored-fa", {"catch_cv": 0.001, **YEARS})]
)
def test_noise_free_data_give_the_truth(model, options):
    data = gulf(0, 0)
    estimate = simstudy.fit(data.stock, model, options)
    assert estimate.converged
    # Censoring lifts the catch by about a quarter of its sd.
    for name in ("n_at_age", "f_at_age", "ssb", "catch"):
        assert estimate.quantities[name] == pytest.approx(
            data.quantities[name], rel=1e-4 if model == "adapt" else 1e-3
        )


def test_the_synthetic_stock_ends_with_the_papers_numbers():
    assert gulf(0, 0).quantities["n_at_age"][-1, [0, 1, 12]] == pytest.approx([9023, 17266, 325])


def test_censoring_finds_and_corrects_underreported_years():
    data = gulf(0.05, 0.02, misreporting={"pattern": "scheme-b", "kappa": 0.6, **YEARS})
    window = slice(14, 22)

    def bias(model, **options):
        return (
            np.mean(
                (
                    simstudy.fit(data.stock, model, options).quantities["catch"]
                    / data.quantities["catch"]
                )[window]
            )
            - 1
        )

    assert bias("adapt") == pytest.approx(1 / 1.6 - 1, abs=0.02)
    assert abs(bias("censored-fa", **YEARS)) < 0.05
    detected = CensoredFa(censor="detected").censoring(data.stock).years
    assert np.flatnonzero(detected).tolist() == list(range(14, 22))


def test_several_periods_are_censored_each_within_its_own_bounds():
    data = gulf(0.05, 0)
    scale = np.ones((35, 1))
    scale[3:7], scale[14:22] = 1.4, 6.5
    stock = data.stock.with_catch(data.stock.catch_at_age / scale)
    periods = [
        {"first_year": 1974, "last_year": 1977, "upper": 2},
        {**YEARS, "lower": 5, "upper": 8},
    ]
    estimate = simstudy.fit(stock, "censored-fa", {"periods": periods, "catch_cv": 0.01})
    assert estimate.quantities["scale"][:, :1] == pytest.approx(scale, rel=0.1)
    assert estimate.statistics["censored_years"] == 12


def test_a_result_that_one_of_our_limits_sets_is_not_identified():
    stock = gulf(0.4, 0.2).stock
    unbounded = simstudy.fit(stock, "censored-fa", {"censor": "all", "upper": np.inf})
    assert unbounded.status == simstudy.Status.UNDETERMINED
    assert "the catch is not identifiable" in unbounded.message
    assert "catch CV is not identifiable" in simstudy.fit(stock, "censored-fa", YEARS).message
    assert "CV" not in simstudy.fit(stock, "censored-fa", {**YEARS, "catch_cv": 0.2}).message


def test_a_catch_has_no_interval_that_the_limit_of_its_cv_would_set():
    stock = gulf(0.4, 0.2).stock
    floored, censored, given = (
        simstudy.fit(stock, *each).log_se
        for each in (("fa",), ("censored-fa", YEARS), ("fa", {"catch_cv": 0.2}))
    )
    assert np.isnan(floored["catch"]).all() and np.isfinite(floored["ssb"]).all()
    assert np.flatnonzero(np.isfinite(censored["catch"])).tolist() == list(range(14, 22))
    assert np.median(given["catch"]) == pytest.approx(0.2, rel=0.25)


def test_the_f_history_of_the_synthetic_stock_can_be_scaled():
    truth = {"kind": "cohort", "f_multiplier": 0.5}
    halved = simulate(built_in("synthetic-gulf-cod"), truth=truth).quantities["fbar"]
    assert halved == pytest.approx(gulf(0, 0).quantities["fbar"] / 2, rel=0.05)


def test_resampled_errors_agree_with_the_delta_method_where_the_likelihood_is_normal():
    stock = gulf(0.2, 0).stock
    estimate = simstudy.fit(stock, "adapt")
    weights = np.eye(len(stock.years))[-1]
    assert estimate.statistics["effective_sample_size"] > 800
    assert estimate.log_se["ssb"][-1] == pytest.approx(
        estimate.detail.variance({"ssb": weights}) ** 0.5, rel=0.12
    )


def test_a_low_effective_sample_size_is_warned_of():
    estimate = simstudy.fit(gulf(0.8, 0.2).stock, "censored-fa", {"censor": "all"})
    assert estimate.converged
    assert "effective sample size" in estimate.message


@pytest.mark.parametrize("model", ["adapt", "fa", "censored-fa"])
@pytest.mark.slow
def test_real_cod_is_plausible_beside_sam(model):
    estimate = simstudy.fit(shared("stocks/north-sea-cod"), model)
    ratio = (
        estimate.quantities["ssb"]
        / reference("stocks/north-sea-cod/expected.json")["ssb"]["estimate"]
    )
    assert estimate.converged
    assert 0.8 < np.median(ratio) < 1.25
    assert ((ratio > 0.5) & (ratio < 2)).all()


@pytest.mark.slow
@pytest.mark.parametrize("censor", ["window", "all"])
@pytest.mark.parametrize("replicate", [1, 2])
def test_one_gradient_search_is_at_least_as_good_as_simulated_annealing(censor, replicate):
    stock = gulf(0.4, 0.072, replicate, misreporting={"pattern": "scheme-a", **YEARS}).stock
    estimator, data = CensoredFa(censor=censor, starts=1, **YEARS), CohortData(stock)
    with float64():
        censored = estimator.censoring(stock)
        likelihood, (start, box) = (
            estimator.likelihood(data, censored),
            next(estimator._starts(data, censored)),
        )

        def objective(theta):
            at = likelihood.evaluate(theta)
            return (at.value, at.gradient) if at else (1e9, np.zeros(len(theta)))

        bounds = list(zip(box.lower, box.upper, strict=True))
        polish = {"method": "L-BFGS-B", "bounds": bounds, "jac": lambda theta: objective(theta)[1]}
        annealed = dual_annealing(
            lambda theta: objective(theta)[0],
            bounds,
            x0=start,
            maxiter=150,
            rng=1,
            minimizer_kwargs=polish,
        )
    assert estimator.fit(stock).nll <= annealed.fun + 1e-4
