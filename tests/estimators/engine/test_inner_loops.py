"""The compiled inner optimisation against dense algebra, and the work arrays that it keeps."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from llvmlite import binding as llvm

from estimators.engine.derivatives.taped import TapedDerivatives
from estimators.engine.derivatives.xla_derivatives import XlaDerivatives
from estimators.engine.distributions.continuous import Normal
from estimators.engine.laplace import inner
from estimators.engine.laplace.approximation import Laplace
from estimators.engine.model.declaration import Problem
from estimators.engine.model.parameters import Block
from estimators.engine.native import banded, banded_loops, scratch
from estimators.engine.native.xla import float64
from estimators.sam.estimator import Sam
from simstudy.protocols.estimator import Request
from tests.support import ROOT, simulate, slow_cases

THETA = np.array([-1.0])


@dataclass(frozen=True)
class Bent:
    """A random walk that is seen through its exponential, so that its density is not concave."""

    is_beyond_tapes: bool = False

    lag = 1
    state_sizes = {"x": 1}  # noqa: RUF012
    parameters = (Block("log sd", ("",)),)

    def transition(self, past, now, theta, year):
        return {"x": Normal(past[0]["x"], jnp.zeros(1))}

    def observation(self, now, theta, year):
        x = jnp.sort(now["x"]) if self.is_beyond_tapes else now["x"]
        return {"y": Normal(jnp.exp(x), theta["log sd"])}

    def report(self, now, theta, year):
        return {"level": now["x"]}


def bent(seen, start, is_beyond_tapes=False):
    laplace = Laplace(Problem(Bent(is_beyond_tapes), {}, {"y": seen[:, None]}))
    return laplace, laplace.point(start[:, None], THETA)


def dense(x, seen, log_sd):
    """The marginal nll if x is the mode, and the joint nll's gradient and Hessian."""
    steps, precision = np.diff(np.eye(len(x)), axis=0), np.exp(-2 * log_sd)
    errors = np.exp(x) - seen
    gradient = steps.T @ steps @ x + precision * errors * np.exp(x)
    hessian = steps.T @ steps + np.diag(precision * np.exp(x) * (errors + np.exp(x)))
    squares = (np.diff(x) ** 2).sum() + precision * (errors**2).sum()
    constants = len(x) * log_sd + 0.5 * (len(x) - 1) * np.log(2 * np.pi)
    return 0.5 * squares + constants + 0.5 * np.linalg.slogdet(hessian)[1], gradient, hessian


def assert_mode_and_marginal(laplace, point, seen):
    def marginal(log_sd):
        mode = laplace.mode(laplace.with_theta(point, np.array([log_sd])), 1e-10)
        return dense(mode.point[:-1], seen, log_sd)[0]

    before, mode = point.copy(), laplace.mode(point, 1e-10)
    nll, gradient, hessian = dense(mode.point[:-1], seen, *THETA)
    assert (point == before).all()
    assert gradient == pytest.approx(0, abs=1e-6)
    value, (slope,) = laplace.marginal(mode)
    assert value == pytest.approx(nll, abs=1e-8)
    assert mode.covariance[:, 0] == pytest.approx(np.diag(np.linalg.inv(hessian)))
    assert slope == pytest.approx((marginal(-1 + 1e-4) - marginal(-1 - 1e-4)) / 2e-4, abs=1e-4)


@given(st.integers(2, 40), st.floats(-5, 8), st.integers(0, 2**32 - 1))
def test_the_mode_is_found_from_far_away(years, level, seed):
    rng = np.random.default_rng(seed)
    seen = rng.uniform(2, 9, years)
    with float64():
        laplace, point = bent(seen, level + rng.normal(size=years))
        assert isinstance(laplace.derivatives, TapedDerivatives)
        assert_mode_and_marginal(laplace, point, seen)


def test_the_same_search_serves_xla_and_passes_its_errors_on(monkeypatch):
    seen = np.arange(2.0, 8.0)
    with float64():
        laplace, point = bent(seen, np.full(6, -3.0), is_beyond_tapes=True)
        assert isinstance(laplace.derivatives, XlaDerivatives)
        mode = laplace.mode(point, 1e-3)
        for error in (KeyboardInterrupt, MemoryError):
            calls = []

            def fail(*_, error=error, calls=calls):
                calls.append(error)
                raise error

            with monkeypatch.context() as patch:
                patch.setattr(XlaDerivatives, "__call__", fail)
                for work in (lambda: laplace.mode(point, 1e-3), lambda: laplace.marginal(mode)):
                    with pytest.raises(error):
                        work()
            assert len(calls) == 2
        assert_mode_and_marginal(laplace, point, seen)


def test_a_search_fails_without_a_finite_density_or_without_steps(monkeypatch):
    seen = np.arange(2.0, 8.0)
    with float64():
        laplace, point = bent(seen, np.full(6, 6.0))
        assert laplace.mode(point, 1e-6, most_steps=3) is None
        assert laplace.mode(point, 1e-6) is not None
        for level in (np.nan, 800.0):
            assert laplace.mode(bent(seen, np.full(6, level))[1], 1e-6) is None
            assert laplace.variances_where_search_stops(bent(seen, np.full(6, level))[1]) is None
        monkeypatch.setattr(inner, "_STEP_BUDGET", 40)
        laplace, point = bent(seen, np.full(6, 6.0))
        found = [laplace.mode(point, 1e-6) is not None for _ in range(5)]
    assert found[0] and not found[-1]


@pytest.mark.parametrize(("log_sd", "exists"), [(9.0, True), (12.0, False), (60.0, False)])
def test_there_is_no_marginal_likelihood_where_nothing_determines_the_states(log_sd, exists):
    with float64():
        laplace, point = bent(np.ones(2), np.zeros(2))
        mode = laplace.mode(laplace.with_theta(point, np.array([log_sd])), 1e-6)
        # At a log standard deviation of 60, the Hessian itself is singular.
        assert (mode is not None and np.isfinite(laplace.marginal(mode)[0])) == exists


def test_the_arrays_of_another_problem_never_reach_the_loops():
    with float64():
        (laplace, point), (longer, other) = (bent(np.full(n, 3.0), np.ones(n)) for n in (5, 6))
        for work, cause in (
            (lambda: laplace.mode(other, 1e-3), "7 rows, where 6 are needed"),
            (lambda: laplace.mode(point, 1e-3, move=np.zeros(6)), "6 rows, where 5 are needed"),
            (lambda: laplace.marginal(longer.mode(other, 1e-3)), "that of another problem"),
        ):
            with pytest.raises(ValueError, match=cause):
                work()


def numbers(stock):
    estimate = Sam().assess(stock, Request(peels=2, thresholds=(0.1,)))
    corrected = [each.log_se["ssb"] for each in estimate.intervals.values()]
    return np.hstack([estimate.log_se["ssb"], *corrected, [each.nll for each in estimate.peels]])


def test_what_was_left_in_the_work_arrays_changes_no_result():
    stock = simulate().stock
    first, kept = numbers(stock), vars(scratch._of_thread)
    assert len(kept) > 3
    for array in kept.values():
        array[:] = np.nan
    assert (numbers(stock) == first).all()


def test_threads_that_fit_at_once_share_no_work_array():
    stocks = [simulate(replicate=n).stock.peel(n) for n in (1, 2, 3)] * 2
    alone = list(map(numbers, stocks))
    with ThreadPoolExecutor(3) as pool:
        assert all(map(np.array_equal, pool.map(numbers, stocks), alone))


@given(st.integers(1, 70), st.integers(1, 70), st.sampled_from([float, complex]))
def test_the_banded_loops_touch_nothing_beside_their_arrays(size, width, kind):
    def fenced(*shape):
        whole = np.full(np.prod(shape) + 200, np.nan, kind)
        fences.extend([whole[:100], whole[-100:]])
        return whole[100:-100].reshape(shape)

    fences = []
    band, inverse, x = fenced(size, width), fenced(size, width), fenced(size)
    room = fenced(banded_loops.room_for(width))
    band[:], band[:, 0], x[:] = 1, 3 * width, 1
    assert banded._factorize(band, room) == 0
    banded._solve(band, x)
    banded._invert(band, room, inverse)
    assert np.isnan(fences).all()
    assert all(np.isfinite(array).all() for array in (band, inverse, x))


PROCESSORS = {
    "haswell": "avx avx2 fma bmi2",
    "generic": "",
    "sandybridge": "avx",
    "znver3": "avx avx2 fma bmi2",
    "alderlake": "avx avx2 fma bmi2",
    "skylake-avx512": "avx avx2 fma bmi2 avx512f avx512dq avx512bw avx512vl",
}


def run_as(processor, cache, *arguments):
    needed, ours = PROCESSORS[processor].split(), llvm.get_host_cpu_features()
    if not all(map(ours.get, needed)):
        pytest.skip(f"this processor cannot run the code of {processor}")
    settings = {
        "NUMBA_CACHE_DIR": str(cache),
        "NUMBA_CPU_NAME": processor,
        "NUMBA_CPU_FEATURES": ",".join(f"+{feature}" for feature in needed),
    }
    subprocess.run([sys.executable, *arguments], check=True, cwd=ROOT, env=os.environ | settings)


@pytest.mark.parametrize("processor", ["haswell", *slow_cases(*list(PROCESSORS)[1:])])
def test_the_code_for_other_processors_gives_the_same_fit(processor, tmp_path):
    script = (
        "import sys; from tests.estimators.engine.test_inner_loops import np, numbers, simulate; "
        "np.save(sys.argv[1], numbers(simulate().stock))"
    )
    run_as(processor, tmp_path, "-c", script, saved := tmp_path / "numbers.npy")
    assert np.load(saved) == pytest.approx(numbers(simulate().stock), rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("processor", ["haswell", "generic"])
def test_the_code_for_other_processors_passes_the_tests_of_bands_and_tapes(processor, tmp_path):
    folder = ROOT / "tests/estimators/engine"
    bands = f"{folder / 'test_numerics.py'}::test_banded_algebra_matches_dense"
    run_as(processor, tmp_path, "-m", "pytest", "-n0", "-q", bands, folder / "test_tape.py")
