"""What is said while code compiles, XLA's settings, and which edits outdate the cache."""

import ast
import gc
import inspect
import re
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from estimators.engine.native import cache, identity, notice, xla
from estimators.engine.tape.graph import Graph
from estimators.sam.estimator import Sam
from simstudy import Stock
from simstudy.errors import InputError
from tests.support import ROOT


@pytest.fixture
def clock(monkeypatch):
    """The time that the notice sees, which a test moves on."""
    now = [time.monotonic()]
    monkeypatch.setattr(notice, "monotonic", lambda: now[0])
    monkeypatch.setattr(notice, "_wait", notice._Wait())
    monkeypatch.setattr(notice, "PATIENCE_SECONDS", 100)
    monkeypatch.setattr(notice, "_PAUSE_SECONDS", 500)
    return now


def test_compilations_that_add_up_to_a_long_wait_are_announced_once(clock, capsys):
    def said_during(seconds):
        with notice.compiling(), notice.compiling():
            clock[0] += seconds
        return capsys.readouterr().err.count("compiling the model")

    assert [said_during(60) for _ in range(4)] == [0, 0, 1, 0]
    clock[0] += 600
    assert [said_during(60) for _ in range(3)] == [0, 0, 1]


def test_one_long_compilation_is_announced_while_it_runs(clock, capsys, monkeypatch):
    monkeypatch.setattr(notice, "PATIENCE_SECONDS", 0.01)
    monkeypatch.setattr(notice, "_REMINDER_SECONDS", 0.01)
    said, deadline = "", time.monotonic() + 60
    with notice.compiling():
        while "still compiling" not in said and time.monotonic() < deadline:
            time.sleep(0.01)
            said += capsys.readouterr().err
    assert said.startswith("compiling the model")
    assert "still compiling" in said


def test_the_garbage_collector_is_left_as_it_was(clock):
    with pytest.raises(ZeroDivisionError), notice.compiling():
        assert not gc.isenabled()
        raise ZeroDivisionError
    assert gc.isenabled()


def test_this_jax_takes_every_setting_of_xla_that_its_version_is_known_to_have():
    gone = {"xla_cpu_use_fusion_emitters"} if jax.__version_info__ >= (0, 11) else set()
    assert xla.accepted_options().keys() - gone == xla.OPTIONS.keys() - gone


def test_a_refused_setting_costs_neither_the_others_nor_the_single_call(monkeypatch, capsys):
    accepted = xla.accepted_options()
    monkeypatch.setattr(xla, "OPTIONS", {"xla_cpu_no_such_option": True} | xla.OPTIONS)
    monkeypatch.setattr(xla, "accepted_options", xla.accepted_options.__wrapped__)
    assert xla.accepted_options() == accepted

    def function(x):
        return jnp.exp(x - x.sum()) / jnp.exp(x).sum()

    x = np.ones(50_000)
    with xla.float64():
        hot, cold = (xla.compile_for_cpu(function, (x,), hot) for hot in (True, False))
        assert np.asarray(hot(x / 1e5)) == pytest.approx(np.asarray(cold(x / 1e5)))
    assert "xla_cpu_small_call" in hot.as_text()
    assert "xla_cpu_small_call" not in cold.as_text()
    assert not capsys.readouterr().err


def test_an_edit_to_any_file_that_a_model_may_run_outdates_what_was_compiled(monkeypatch):
    digest, read_bytes = identity.source_digest.__wrapped__, Path.read_bytes
    assert digest(*identity.OUR_SOURCE) == cache._SOURCE
    assert all(any(ROOT.glob(pattern)) for pattern in identity.OUR_SOURCE)
    for value in (Sam, Graph, Stock, InputError):
        edited = Path(inspect.getfile(value))

        def with_edit(path, edited=edited):
            return read_bytes(path) + (b"x = 1" if path == edited else b"")

        monkeypatch.setattr(Path, "read_bytes", with_edit)
        assert digest(*identity.OUR_SOURCE) != cache._SOURCE, edited


def test_a_jax_without_its_experimental_modules_only_costs_time(monkeypatch, tmp_path):
    monkeypatch.setenv("SIMSTUDY_CACHE", str(tmp_path))
    for name in ("xla_metadata", "serialize_executable"):
        monkeypatch.setitem(sys.modules, f"jax.experimental.{name}", None)
    with xla.float64():
        doubled = cache.compiled(lambda x: 2 * x, "twice", (np.ones(2),), hot=True)
        assert doubled(np.ones(2)).tolist() == [2, 2]


def test_no_module_needs_an_experimental_or_private_one_to_be_imported():
    for package in ("simstudy", "estimators", "operating_models"):
        for path in ROOT.glob(f"{package}/**/*.py"):
            for node in ast.parse(path.read_text("utf-8")).body:
                if isinstance(node, ast.Import | ast.ImportFrom):
                    names = [f"{getattr(node, 'module', '')}.{n.name}" for n in node.names]
                    assert not re.search(r"\.(experimental|_[a-z])", " ".join(names)), path
