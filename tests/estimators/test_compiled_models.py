"""A model's tape against its XLA version, and the exact Hessian against differences."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
import pytest

import simstudy
from estimators.engine.derivatives import kernels, taped
from estimators.engine.derivatives.taped import TapedDerivatives, YearTape
from estimators.engine.laplace.approximation import Laplace
from estimators.engine.laplace.fitting import MarginalLikelihood
from estimators.engine.model.parameters import SearchSpace, join
from estimators.engine.native.xla import float64
from estimators.sam.estimator import Sam
from simstudy.fits.simulation import FitSimulation
from simstudy.plugins.assessment import Assessment
from simstudy.protocols.estimator import Request
from simstudy.study.loading import load_study
from tests.further_stocks import VARIANTS, arbitrary_point, further_stock
from tests.support import SERIES, shared, simulate, slow_cases, small_stock

pytestmark = pytest.mark.filterwarnings("ignore::simstudy.errors.InputWarning")

# The first derivative, with an error of the fourth order in the step.
_STENCIL = {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}

GAMMA_ERRORS = """
import jax.numpy as jnp
from jax.scipy.special import gammaln

from estimators.engine.distributions.special_functions import log_gamma

class Gamma:
    log_gamma = staticmethod(gammaln)

    def transform(self, values):
        return values

    def inverse(self, observed):
        return observed

    def distribution(self, log_prediction, errors):
        shape, mean = jnp.exp(-2 * errors.log_sd), jnp.exp(log_prediction)

        def log_density(x):
            scaled = shape * x / mean
            return shape * jnp.log(scaled) - scaled - jnp.log(x) - self.log_gamma(shape)

        return errors.independent(mean, errors.log_sd + log_prediction, log_density, lambda p: mean)

class OnTape(Gamma):
    log_gamma = staticmethod(log_gamma)
"""


@pytest.fixture
def forget(monkeypatch):
    """What this process has compiled, from the call until the test's end."""

    def forget():
        for module, name in ((kernels, "kernels_for"), (taped, "_programs"), (taped, "_tables")):
            function = getattr(module, name)
            monkeypatch.setattr(module, name, lru_cache(function.__wrapped__))

    return forget


def assert_same_fit(one, other):
    """Standard errors differ by what differences of the gradient lose."""
    assert one.converged and other.converged
    assert one.nll == pytest.approx(other.nll, abs=1e-8)
    for name in SERIES:
        assert one.quantities[name] == pytest.approx(other.quantities[name], rel=1e-6, nan_ok=True)
        assert one.log_se[name] == pytest.approx(other.log_se[name], rel=1e-5, nan_ok=True)


@pytest.mark.slow
def test_a_likelihood_that_no_tape_holds_is_compiled_by_xla_and_says_so(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.setenv("SIMSTUDY_CACHE", str(tmp_path))
    (path := tmp_path / "gamma_errors.py").write_text(GAMMA_ERRORS)

    def fit(name):
        assessment = Assessment.of({"model": "sam", "survey_likelihood": f"{path}:{name}"})
        return assessment(small_stock(20), Request()), capsys.readouterr().err

    (on_tape, silence), (by_xla, said) = fit("OnTape"), fit("Gamma")
    assert not silence
    assert "XLA will compile part of this model, which takes longer, because it uses lgamma" in said
    assert_same_fit(on_tape, by_xla)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stock", "model"),
    [
        ("stocks/north-sea-cod", "sam-random-walk"),
        ("stocks/arctic-haddock", "sam"),
        ("stocks/atlantic-mackerel", "van-beveren"),
        ("fits/nscod-sum.RData", "sam"),
    ],
)
def test_a_fit_does_not_depend_on_how_it_was_compiled(stock, model, forget, monkeypatch):
    on_tape = simstudy.fit(shared(stock), model, peels=2)
    forget()
    monkeypatch.setattr(kernels, "taped_derivatives", lambda *_: None)
    monkeypatch.setattr(kernels, "taped_tables", lambda *_: None)
    by_xla = simstudy.fit(shared(stock), model, peels=2)
    assert_same_fit(on_tape, by_xla)
    assert [p.nll for p in on_tape.peels] == pytest.approx([p.nll for p in by_xla.peels], abs=1e-6)
    for ours, theirs in zip(on_tape.detail.sources, by_xla.detail.sources, strict=True):
        assert ours.one_step_ahead == pytest.approx(theirs.one_step_ahead, abs=1e-5, nan_ok=True)


def test_a_new_year_of_data_and_a_new_process_make_no_new_tape(tmp_path, forget, monkeypatch):
    stock = simulate().stock
    monkeypatch.setenv("SIMSTUDY_CACHE", str(tmp_path))
    forget()
    simstudy.fit(stock.peel(1))
    entries, first = set(tmp_path.iterdir()), simstudy.fit(stock)
    forget()
    monkeypatch.setattr(YearTape, "record", None)
    again = simstudy.fit(stock)
    assert set(tmp_path.iterdir()) == entries
    assert {path.suffix for path in entries} - {".lock"} == {".tape"}
    assert again.nll == first.nll
    assert (again.log_se["ssb"] == first.log_se["ssb"]).all()


def assert_exact_hessian(problem, start, years=None):
    """Away from the optimum, so that the links' own curvature counts."""
    blocks, step = problem.model.parameters, 1e-4
    theta = join(blocks, start.parameters)
    space = SearchSpace(blocks, theta)
    with float64():
        objective = MarginalLikelihood(Laplace(problem, years), space)
        assert objective.laplace.derivatives.second_order
        at = objective.start(np.hstack(list(start.states.values())), space.search(theta))
        hessian = objective.hessian(at, np.ones(len(theta), dtype=bool), None)
        for direction in np.random.default_rng(1).normal(size=(3, len(theta))):
            moved = [objective._from(at.point + k * step * direction, at, 1e-10) for k in _STENCIL]
            expected = np.dot(list(_STENCIL.values()), [each.gradient for each in moved]) / step
            assert hessian @ direction == pytest.approx(expected, abs=1e-7 * np.abs(expected).max())


def started(stock, model):
    estimator = Assessment.of({"model": model}).estimator
    problem = estimator.problem(stock)
    start = next(estimator.starts(stock, problem))
    return problem, replace(start, states={"all": problem.state_table(start.states)})


@pytest.mark.parametrize("model", ["sam", "sam-random-walk", "sam-censored"])
def test_the_hessian_is_exact_in_a_peel(model):
    stock = simulate().stock
    assert_exact_hessian(*started(stock.peel(3), model), len(stock.years))


@pytest.mark.parametrize("name", ["biology", *slow_cases("separable", "indices", "tags")])
def test_the_hessian_is_exact_with_sams_further_features(name, tmp_path):
    assert_exact_hessian(*arbitrary_point(further_stock(tmp_path, name)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stock", "model"), [("atlantic-mackerel", "van-beveren"), ("arctic-haddock", "sam")]
)
def test_the_hessian_is_exact_with_long_lags_and_linked_variances(stock, model):
    assert_exact_hessian(*started(simstudy.read_stock(shared(f"stocks/{stock}")), model))


def assert_taped(problem):
    with float64():
        assert isinstance(Laplace(problem).derivatives, TapedDerivatives)


@pytest.mark.parametrize("name", VARIANTS)
def test_sams_further_features_fit_on_a_tape(name, tmp_path):
    """A new version of JAX may trace them with an operation that tapes lack."""
    assert_taped(Sam().problem(further_stock(tmp_path, name)))


def test_the_censored_models_fit_on_a_tape():
    for stock, model in (("atlantic-mackerel", "van-beveren"), ("grand-bank-plaice", "perreault")):
        assert_taped(started(simstudy.read_stock(shared(f"stocks/{stock}")), model)[0])


def test_a_peel_that_runs_into_a_singular_hessian_fails_after_few_steps(monkeypatch):
    stock = FitSimulation(load_study("misreporting")).generate((2, 0), 30).stock
    calls, curvature = [], Laplace.curvature
    monkeypatch.setattr(Laplace, "curvature", lambda *each: calls.append(1) or curvature(*each))
    peels = Sam().assess(stock, Request(peels=7)).peels
    assert [each.converged for each in peels] == [True] * 5 + [False, True]
    # Each of its six searches could take 4,000.
    assert len(calls) < 3000
