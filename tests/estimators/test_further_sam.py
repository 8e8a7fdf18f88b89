"""SAM's further features, against SAM's own likelihood and against obvious calculations."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import stats

import simstudy
from estimators.engine.derivatives import kernels
from estimators.engine.derivatives.xla_derivatives import XlaDerivatives
from estimators.engine.inference import simulation
from estimators.engine.laplace.approximation import Laplace
from estimators.engine.model.parameters import join
from estimators.engine.native.xla import float64
from estimators.sam.estimator import Sam
from simstudy.errors import InputError
from tests.estimators.test_further_parts import dense_precision
from tests.further_stocks import VARIANTS, arbitrary_point, further_stock
from tests.support import built_in, replicates, simulate, slow_cases, small_stock

pytestmark = pytest.mark.filterwarnings("ignore::simstudy.errors.InputWarning")

# SAM 0.12.0 gives these at `arbitrary_point`, for the folder that `write_stock` makes: the joint
# nll with no observation missing, and the marginal nll with some missing.
IN_SAM = {
    "separable": (432.405764429, 81.558683902),
    "indices": (2446.010537420, 665.827590010),
    "fleets": (1443.429180088, 882.789873000),
    "biology": (4820.939433550, 985.038572520),
    "tags": (458.937709945, 183.569430110),
}


def at_arbitrary_point(stock):
    problem, start = arbitrary_point(stock)
    laplace, theta = Laplace(problem), join(problem.model.parameters, start.parameters)
    return laplace, laplace.point(np.hstack(list(start.states.values())), theta), start


def joint_nll(stock, terms=()):
    with float64():
        laplace, point, start = at_arbitrary_point(stock)
        layout, problem = laplace.layout, laplace.problem

        def total(point, data):
            states, theta = layout.split(point)
            return XlaDerivatives(layout).nll(theta, layout.lagged_states(states), data, terms)

        fields = (each.normalizer(start.parameters, problem.years)[0] for each in problem.fields)
        return float(jax.jit(total)(point, laplace.data)) + problem.offset + sum(fields)


@pytest.mark.parametrize("name", IN_SAM)
def test_the_joint_likelihood_is_sams(name, tmp_path):
    stock = further_stock(tmp_path, name, gaps=False)
    assert joint_nll(stock) == pytest.approx(IN_SAM[name][0], abs=1e-6)


@pytest.mark.parametrize("name", slow_cases(*IN_SAM))
def test_the_marginal_likelihood_is_sams_and_its_gradient_is_exact(name, tmp_path):
    with float64():
        laplace, point, _ = at_arbitrary_point(further_stock(tmp_path, name))
        mode = laplace.mode(point, 1e-9)
        nll, gradient = laplace.marginal(mode)
        step = np.zeros(len(point))
        step[-len(gradient) :] = np.random.default_rng(1).normal(0, 1e-5, len(gradient))
        up, down = (laplace.marginal(laplace.mode(mode.point + s, 1e-9))[0] for s in (step, -step))
    assert nll == pytest.approx(IN_SAM[name][1], abs=1e-6)
    assert gradient @ step[-len(gradient) :] == pytest.approx((up - down) / 2, rel=1e-5)


def test_each_fleets_catch_weights_are_a_field_of_their_own(tmp_path):
    stock = further_stock(tmp_path, "fleet-weights", gaps=False)
    start, expected = arbitrary_point(stock)[1], 0.0
    theta, index = start.parameters, 0.0
    n, m = np.exp(np.hstack([start.states[k] for k in ("log_r", "log_n")])), stock.natural_mortality
    f = [np.exp(start.states["log_f"][:12, keys]) for keys in ([0, 1, 2, 2], [3, 3, 4, 4])]
    for at, (name, keys) in enumerate({"A": [0, 1, 2, 3], "B": [4, 5, 6, 6]}.items()):
        field = start.states[f"logCW {name}"]
        precision = dense_precision(np.exp(theta["logPhiCW"][2 * at :][:2]), 22, 4)
        covariance = np.exp(2 * theta["logSdProcLogCW"][at]) * np.linalg.inv(precision)
        errors = (field - theta["meanLogCW"][keys]).ravel()
        expected -= stats.multivariate_normal(cov=covariance).logpdf(errors)
        observed = np.log(stock.fleet_tables["catch_weight"][:, at])
        expected -= stats.norm(field[:12], np.exp(theta["logSdLogCW"][at])).logpdf(observed).sum()
        z = sum(f) + m
        index += (f[at] / z * -np.expm1(-z) * n[:12] * np.exp(field[:12])).sum(axis=1)
    terms = [f"{kind} {name}" for kind in ("logCW", "catch weight of") for name in "AB"]
    assert joint_nll(stock, terms) == pytest.approx(expected)

    trawl, biomass = stock.surveys
    without = replace(stock, surveys=(trawl, replace(biomass, values=np.nan * biomass.values)))
    density = stats.norm(theta["logFpar"][-1] + np.log(index), np.exp(theta["logSdLogObs"][-1]))
    change = joint_nll(without, ["fleets"]) - joint_nll(stock, ["fleets"])
    assert change == pytest.approx(density.logpdf(np.log(biomass.values[:, 0])).sum())


def test_autocorrelated_recruitment_carries_last_years_error():
    stock = small_stock()
    changes = {"recruitment": "ricker", "recruitment_is_autocorrelated": True}
    growth = np.linspace(1, 2, 12)[:, None]
    stock = replace(
        stock,
        stock_weight=growth * stock.stock_weight,
        configuration=replace(stock.configuration, **changes),
    )
    start = arbitrary_point(stock)[1]
    theta, log_n = start.parameters, np.hstack([start.states["log_r"], start.states["log_n"]])
    ssb = (np.exp(log_n) * stock.maturity * stock.stock_weight).sum(axis=1)[[0, *range(11)]]
    errors = log_n[:, 0] - theta["rec_pars"][0] - np.log(ssb) + np.exp(theta["rec_pars"][1]) * ssb
    phi = 2 / (1 + np.exp(-theta["rec_transphi"])) - 1
    density = stats.norm(phi * errors[:-1], np.exp(theta["logSdLogN"][0])).logpdf(errors[1:])
    assert joint_nll(stock, ["log_r"]) == pytest.approx(-density.sum())


@pytest.mark.parametrize("name", VARIANTS)
def test_a_peel_keeps_the_model_and_observations_go_back_to_the_stock(name, tmp_path):
    stock = further_stock(tmp_path, name)
    problem, peeled = Sam().problem(stock), Sam().problem(stock.peel(2))
    with float64():
        assert Laplace(peeled, problem.all_years).layout == Laplace(problem).layout
    assert peeled.years == 10
    moved = {term: table - 0.01 for term, table in problem.observed.items()}
    for term, table in Sam().problem(Sam().with_observations(stock, moved)).observed.items():
        assert table == pytest.approx(moved[term], nan_ok=True, abs=1e-7)


@pytest.mark.parametrize("name", slow_cases(*VARIANTS))
def test_simulated_errors_are_standard_under_the_density(name, tmp_path):
    """Each term's squared residuals sum to its number of cells, if draws and density agree."""
    stock, rng, squares = further_stock(tmp_path, name), np.random.default_rng(1), []
    stock = replace(stock, configuration=replace(stock.configuration, f_heavy_tail=0.0))
    with float64():
        laplace, point, _ = at_arbitrary_point(stock)
        problem = laplace.problem
        for _ in range(300):
            drawn = simulation.fresh_states(laplace, point, rng)
            observed, _ = simulation.observe(
                laplace, drawn, simulation.observation_noise(laplace, rng)
            )
            data = Laplace(replace(problem, observed=observed)).data
            cells = laplace.kernels.by_year(kernels.cells, drawn, data)
            squares.append({term: (errors**2).sum() for term, (_, errors, *_) in cells.items()})
    counts = {term: (~np.isnan(table)).sum() for term, table in problem.observed.items()}
    sizes, governed = problem.model.state_sizes, problem.governed_states().sum(axis=0)
    counts |= dict(
        zip(sizes, np.add.reduceat(governed, np.cumsum([0, *sizes.values()])[:-1]), strict=True)
    )
    for term, count in counts.items():
        own = [each[term] for each in squares]
        assert np.mean(own) == pytest.approx(count, abs=4 * stats.sem(own)), term
        assert stats.sem(own) < 0.1 * count, term


def test_estimators_that_take_the_biology_as_known_refuse_its_gaps(tmp_path):
    stock = further_stock(tmp_path, "biology")
    with pytest.raises(InputError, match="maturity is missing in 2000 and 2001, and only the"):
        simstudy.fit(stock, "van-beveren", {"bounds": "uncensored", "fully_selected_age": 3})


@pytest.mark.slow
def test_a_scale_on_one_fleet_finds_its_misreporting_and_the_tags_survival():
    pattern = {"pattern": "scheme-b", "kappa": 1, "fleets": ["A"]}
    # Only under this truth is the variance of F's steps the one that the model estimates.
    data = replicates(20, built_in("two-fleet-cod"), truth="fresh-process", misreporting=pattern)
    fits = [simstudy.fit(each.stock, "sam-fixed", {"fleets": [1]}, peels=1) for each in data]
    # A stock can grow until no tag is found, and the tags' parameters are then undetermined.
    assert [each.converged for each in fits] == [each.stock.tags.recaptured.any() for each in data]
    assert fits[0].converged
    fits = [each for each in fits if each.converged]
    assert all(each.peels[0].converged for each in fits)
    for key, true in {**data[0].parameters, "logScale": np.log(2)}.items():
        own = [next(p.estimate for p in each.parameters if p.key == key) for each in fits]
        assert np.mean(own) == pytest.approx(true, abs=4 * stats.sem(own)), key
    values = fits[0].quantities
    assert values["catch_fleet_1"] + values["catch_fleet_2"] == pytest.approx(values["catch"])
    assert values["fleet_f_at_age"].sum(axis=1) == pytest.approx(values["f_at_age"])
    assert (values["fleet_scale"][:, 1] == 1).all()
    reported = (values["fleet_catch_at_age"] / values["fleet_scale"]).sum(axis=1)
    assert values["scale"] * reported == pytest.approx(values["catch_at_age"])
    tags = [next(s for s in each.detail.sources if s.name == "tags") for each in fits]
    assert np.nansum(tags[0].observed) == data[0].stock.tags.recaptured.sum()
    assert np.nanstd([each.one_step_ahead for each in tags]) == pytest.approx(1, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "options"),
    [
        ("sam-random-walk", {}),
        ("sam-unknown-window", {"search_last_year": True}),
        ("sam-censored", {"lower": 2.7, "upper": 3.3}),
    ],
)
def test_each_scale_leaves_the_honest_fleet_alone(estimator, options):
    pattern = {"pattern": "scheme-b", "kappa": 2, "fleets": ["B"]}
    data = simulate(built_in("two-fleet-cod"), truth="mean-reverting", misreporting=pattern)
    fit = simstudy.fit(data.stock, estimator, {"fleets": ["B"], "use_tags": False, **options})
    assert fit.converged, fit.message
    scale = fit.quantities["fleet_scale"]
    assert (scale[:, 0] == 1).all()
    assert (scale[:-10] == 1).all()
    assert np.exp(np.log(scale[-10:, 1]).mean()) == pytest.approx(3, rel=0.3)
