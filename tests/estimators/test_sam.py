from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import simstudy
from estimators.engine.laplace.approximation import Laplace
from estimators.engine.native.xla import float64
from estimators.sam.changes import SamFixed, SamRandomWalk
from simstudy.files.sam.defaults import default_configuration
from simstudy.protocols.estimator import Request
from simstudy.stock.configuration import NO_KEY
from simstudy.stock.fleet import Fleet
from tests.obvious_sam import obvious_joint_nll
from tests.support import built_in, simulate, small_stock

WINDOW = 4


def with_random_walk_scale(stock, unknowns, theta):
    years = len(stock.years)
    log_n, log_f, log_s = jnp.split(unknowns, [3 * years, 5 * years])
    log_n, log_f, log_s = log_n.reshape(-1, 3), log_f.reshape(-1, 2), log_s.reshape(-1, 3)
    nll = obvious_joint_nll(
        stock, log_n, log_f, theta, jnp.pad(log_s, ((years - WINDOW, 0), (0, 0)))
    )
    return nll - norm.logpdf(jnp.diff(log_s, axis=0), 0, jnp.exp(theta[8])).sum()


def test_random_walk_scale_matches_a_dense_laplace_and_its_finite_differences():
    stock = small_stock()
    theta = np.array([-4.1, -3.8, -1.6, -0.6, -1.5, -1.4, -1.5, 0.4, -1.8])
    with float64():
        estimator = SamRandomWalk(last_years=WINDOW)
        problem = estimator.problem(stock)
        laplace = Laplace(problem)
        start = problem.state_table(next(estimator.starts(stock, problem)).states)
        nll, gradient = laplace.marginal(laplace.mode(laplace.point(start, theta), 1e-10))

        joint = lambda x, theta: with_random_walk_scale(stock, x, theta)  # noqa: E731
        parts = jax.jit(
            lambda x, theta: (*jax.value_and_grad(joint)(x, theta), jax.hessian(joint)(x, theta))
        )

        def dense(theta):
            x = np.concatenate([start[:, :3].ravel(), start[:, 3:5].ravel(), np.zeros(3 * WINDOW)])
            for step in range(40):
                value, slope, hessian = map(np.asarray, parts(x, theta))
                x = x - np.linalg.solve(hessian + 0.5**step * 20 * np.eye(len(x)), slope)
            return value + 0.5 * np.linalg.slogdet(hessian / (2 * np.pi))[1]

        assert nll == pytest.approx(dense(theta), abs=1e-8)
        differences = [
            (dense(theta + step) - dense(theta - step)) / 2e-5 for step in 1e-5 * np.eye(9)
        ]
    assert gradient == pytest.approx(differences, abs=1e-5)


def test_a_constant_scale_is_absorbed_exactly():
    honest, scaled = simulate(), simulate(misreporting={"pattern": "scheme-b", "kappa": 2.0})
    first, second = SamFixed().fit(honest.stock), SamFixed().fit(scaled.stock)
    assert second.quantities["ssb"] == pytest.approx(first.quantities["ssb"], rel=1e-4)
    assert second.quantities["scale"][-10:] == pytest.approx(
        3 * first.quantities["scale"][-10:], rel=1e-4
    )


def test_a_peel_keeps_the_windows_calendar_years():
    stock = simulate(misreporting="fixed").stock
    scale = SamFixed().assess(stock, Request(peels=3)).peels[-1].quantities["scale"][:, 0]
    assert [year for year, each in zip(stock.years, scale, strict=False) if each != 1] == list(
        range(2005, 2012)
    )


def test_residuals_of_a_correct_model_are_independent_standard_normals():
    tables = []
    for replicate in range(1, 9):
        sources = simstudy.fit(simulate(replicate=replicate).stock).detail.sources
        tables.append(np.hstack([source.one_step_ahead for source in sources]))
    residuals = np.stack(tables)
    assert stats.kstest(residuals[~np.isnan(residuals)], "norm").pvalue > 0.001
    pairs = {
        "years": residuals[:, 1:] * residuals[:, :-1],
        "ages": residuals[..., 1:] * residuals[..., :-1],
        "cohorts": residuals[:, 1:, 1:] * residuals[:, :-1, :-1],
        "fleets": residuals[..., :5] * residuals[..., 6:11],
    }
    for name, products in pairs.items():
        assert abs(np.nanmean(products)) < 4 / np.sqrt(np.isfinite(products).sum()), name


def test_a_scale_that_the_data_cannot_determine_is_named():
    stock = simulate().stock
    catch = stock.catch_at_age
    catch[-10:] = np.nan
    estimate = SamFixed().fit(stock.with_catch(catch))
    assert estimate.status == simstudy.Status.UNDETERMINED
    assert "logScale" in estimate.message


def test_bounds_hold_the_estimated_catch():
    bounds = {"tight": {"width": 1.2}, "low": {"width": 1.2, "shift": 0.5}}
    data = simulate(misreporting="fixed", bounds=bounds)
    ratios = {}
    for name in bounds:
        catch = simstudy.fit(data.stock, "sam-censored", {"bounds": name}).quantities["catch"][-10:]
        limits = data.stock.catch_bounds[name]
        assert ((catch > 0.88 * limits.lower[-10:]) & (catch < 1.14 * limits.upper[-10:])).all()
        ratios[name] = np.mean(catch / data.quantities["catch"][-10:])
    assert ratios == pytest.approx({"tight": 1, "low": 0.5}, abs=0.08)


def test_every_kind_of_interval_comes_from_one_fit():
    stock = simulate().stock
    estimate = simstudy.fit(stock, interval_thresholds=(0.1, 0.2))
    se = {kind: interval.log_se["ssb"] for kind, interval in estimate.intervals.items()}
    assert (se["conditional"] < se["marginal"]).all()
    assert (se["conditional"] < se["bias-corrected-0.2"]).all()
    assert se["bias-corrected-0.2"].mean() < se["bias-corrected"].mean()
    corrected = simstudy.fit(stock, options={"epsilon": True}).quantities["recruitment"]
    assert corrected / estimate.quantities["recruitment"] == pytest.approx(1, abs=0.08)
    assert corrected.mean() != pytest.approx(estimate.quantities["recruitment"].mean(), rel=1e-3)


def elaborate_stock():
    """Every part at once: a curve, correlated and heavy-tailed errors, a power, biomass indices."""
    stock = simulate(built_in(), replicate=3).stock
    truth = simulate(built_in(), replicate=3).quantities
    noise = np.exp(np.random.default_rng(0).normal(0, 0.2, (2, 25, 1)))
    indices = [
        Fleet.survey(name, stock.years[-25:], None, truth[name][-25:, None] * each, 0.4)
        for name, each in zip(("ssb", "catch"), noise, strict=True)
    ]
    stock = replace(
        stock,
        surveys=(*stock.surveys, *(replace(each, name=f"{each.name} index") for each in indices)),
    )
    settings = default_configuration(stock.ages, stock.fleets)
    catch, first, second, ssb, landed = settings.fleets
    fleets = (
        replace(catch, heavy_tail=0.05),
        replace(first, correlation="ar", gap_keys=(0,) * 4, power_keys=(0, *[NO_KEY] * 4)),
        replace(second, correlation="unstructured"),
        ssb,
        replace(landed, biomass="catch"),
    )
    return replace(
        stock,
        configuration=replace(
            settings, fleets=fleets, f_correlation="compound-symmetry", recruitment="constant"
        ),
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options"),
    [("sam-fixed", {"age_groups": [1, 4]}), ("sam-random-walk", {"correlated": True})],
)
def test_the_parts_simulate_what_they_fit_and_combine_with_a_scale(model, options):
    stock, errors, singular = elaborate_stock(), [], 0
    for replicate in range(1, 13):
        data = simulate(stock, replicate, misreporting=model.removeprefix("sam-"))
        estimate = simstudy.fit(data.stock, model, options)
        # A short survey's unstructured correlation matrix can have its optimum at a singular one.
        if "cannot determine sigmaObsParUS" in estimate.message:
            singular += 1
            continue
        assert estimate.converged, estimate.message
        errors += [
            (p.estimate - data.parameters[p.key]) / p.se
            for p in estimate.parameters
            if p.key in data.parameters
        ]
    assert singular <= 1
    assert np.nanmean(np.abs(errors) < 1.96) > 0.88
