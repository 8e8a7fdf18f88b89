"""BLAS has one thread during our calls, and the user's setting at all other times."""

import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import cache
from types import SimpleNamespace

import cloudpickle
import numpy as np
import pytest
import scipy.linalg  # noqa: F401 (it loads a second library)
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import OpenBLASController, ThreadpoolController, threadpool_limits

import simstudy
from estimators.cohort.estimator import Adapt
from estimators.sam.estimator import Sam
from simstudy import blas, diagnostics
from simstudy.blas import one_blas_thread
from tests import loops
from tests.support import built_in, simulate

USERS = 3
LIBRARIES = ThreadpoolController().select(user_api="blas")


def settings():
    return {found["num_threads"] for found in LIBRARIES.info()}


@pytest.fixture(autouse=True, scope="module")
def users_setting():
    if not settings():
        pytest.skip("NumPy and SciPy use a BLAS whose threads cannot be set, such as Apple's")
    limits = threadpool_limits(USERS, "blas")
    # As if a variable had set it, so that threadpoolctl heeds any thread.
    OpenBLASController.clear_controlling_thread()
    yield
    limits.restore_original_limits()
    OpenBLASController.clear_controlling_thread()


def test_the_setting_returns_after_the_outermost_call_even_if_it_raises():
    with pytest.raises(ZeroDivisionError), one_blas_thread:
        assert one_blas_thread(settings)() == {1}
        assert settings() == {1}
        one_blas_thread(divmod)(1, 0)
    assert settings() == {USERS}


def test_a_setting_that_the_user_changes_between_calls_is_kept():
    with one_blas_thread:
        pass
    with threadpool_limits(2, "blas"):
        assert one_blas_thread(settings)() == {1}
        assert settings() == {2}
    assert settings() == {USERS}


@given(st.lists(st.tuples(st.integers(0, 2), st.booleans()), max_size=10))
def test_threads_may_enter_and_leave_in_any_order(steps):
    def leave(number):
        pools[number].submit(one_blas_thread.__exit__).result()
        depths[number] -= 1

    with ExitStack() as stack:
        pools, depths = [stack.enter_context(ThreadPoolExecutor(1)) for _ in range(3)], [0, 0, 0]
        try:
            for number, enters in steps:
                if enters or not depths[number]:
                    pools[number].submit(one_blas_thread.__enter__).result()
                    depths[number] += 1
                else:
                    leave(number)
                for pool, depth in zip(pools, depths, strict=True):
                    assert not depth or pool.submit(settings).result() == {1}
                assert any(depths) or settings() == {USERS}
        finally:
            for number in range(3):
                while depths[number]:
                    leave(number)
        assert settings() == {USERS}


def test_a_library_that_is_set_by_thread_is_limited_and_restored_in_each(monkeypatch):
    class Mkl(threading.local):
        filepath, internal_api, num_threads = "mkl_rt", "mkl", 8

        def set_num_threads(self, count):
            self.num_threads = count

    def in_second_thread():
        return limit(lambda: mkl.num_threads)(), mkl.num_threads

    mkl, limit = Mkl(), type(one_blas_thread)()
    found = SimpleNamespace(select=lambda user_api: SimpleNamespace(lib_controllers=[mkl]))
    monkeypatch.setattr(blas, "ThreadpoolController", lambda: found)
    with limit, ThreadPoolExecutor(1) as pool:
        assert pool.submit(in_second_thread).result() == (1, 8)
        assert mkl.num_threads == 1
    assert mkl.num_threads == 8


@pytest.mark.parametrize("indent", ["", "    "], ids=["between calls", "within a call"])
def test_a_library_that_is_loaded_after_the_first_call_is_limited_too(indent):
    program = f"""
import numpy
from threadpoolctl import threadpool_info, threadpool_limits, ThreadpoolController
from simstudy.blas import one_blas_thread

def settings():
    return {{found["filepath"]: found["num_threads"] for found in threadpool_info()}}

threadpool_limits(3)
with one_blas_thread:
    known = settings()
{indent}import scipy.linalg
{indent}new = list(settings().keys() - known.keys())
{indent}ThreadpoolController().select(filepath=new).limit(limits=2)
{indent}assert set(one_blas_thread(settings)().values()) == {{1}}
assert settings() == dict.fromkeys(known, 3) | dict.fromkeys(new, 2)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert not done.returncode, done.stderr


def test_a_limited_closure_can_travel_to_a_worker():
    assert cloudpickle.loads(cloudpickle.dumps(one_blas_thread(lambda: 7)))() == 7


@cache
def cod():
    return simulate().stock


ROUTES = {
    "fit": lambda: simstudy.fit(cod(), peels=1),
    "an estimator": lambda: Sam().fit(cod()),
    "a cohort model": lambda: Adapt().fit(
        simulate(built_in("synthetic-gulf-cod"), truth="cohort").stock
    ),
    "a forecast": lambda: diagnostics.forecast(cod(), draws=50),
    "a closed loop": lambda: loops.run(None, {"model": "sam"}, years=2),
}


@pytest.mark.parametrize("route", ROUTES)
def test_linear_algebra_has_one_thread_on_each_route(route, monkeypatch):
    def watched(function):
        def call(*arguments, **keywords):
            seen.update(settings())
            return function(*arguments, **keywords)

        return call

    seen = set()
    for name in ("eigh", "inv", "cholesky", "pinv"):
        monkeypatch.setattr(np.linalg, name, watched(getattr(np.linalg, name)))
    ROUTES[route]()
    assert (seen, settings()) == ({1}, {USERS})


def test_a_variance_that_is_asked_for_after_the_fit_has_one_thread(monkeypatch):
    detail, einsum, seen = simstudy.fit(cod(), detail=True).detail, np.einsum, set()
    monkeypatch.setattr(np, "einsum", lambda *terms: seen.update(settings()) or einsum(*terms))
    assert detail.variance({"ssb": np.ones(len(cod().years))}) > 0
    assert (seen, settings()) == ({1}, {USERS})


def test_an_estimator_of_the_users_own_has_one_thread():
    class Own:
        def fit(self, stock):
            seen.update(settings())
            return simstudy.Estimate(quantities={"ssb": np.ones(len(stock.years))})

    seen = set()
    assert simstudy.fit(cod(), Own).converged
    assert (seen, settings()) == ({1}, {USERS})
