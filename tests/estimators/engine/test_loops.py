"""Numba's loops: their cache, and the arrays that reach them."""

import inspect
import os
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from estimators.engine.laplace.unknowns import Placement
from estimators.engine.native import banded, loops
from estimators.engine.native.loops import compiled_loop
from estimators.engine.tape.graph import Graph
from estimators.engine.tape.program import Outputs, read_row, read_scalar
from tests.support import ROOT


def largest(values):
    most = 0
    for at in range(len(values)):
        most = most if abs(values[at]) < most else abs(values[at])
    return most


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


def compilations(values=(1.0, -3.0)):
    """How often a loop is compiled by a process that has not run it yet."""
    loop = compiled_loop(largest)
    assert loop(np.array(values)) == 3
    return sum(loop.stats.cache_misses.values())


def flipped(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 4]) + content[middle + 1 :]


def test_a_damaged_loop_is_rebuilt_and_kept_again(folder):
    assert [compilations(), compilations()] == [1, 0]
    (entry,) = folder.rglob("*.nbc")
    for damage in (flipped, lambda b: b[: len(b) // 2], lambda b: bytes(len(b)), lambda b: b""):
        entry.write_bytes(damage(entry.read_bytes()))
        assert [compilations(), compilations()] == [1, 0]


def test_an_edit_to_the_codes_of_a_tapes_operations_outdates_the_loops(folder, monkeypatch):
    assert compilations() == 1
    edited, read_bytes = Path(inspect.getfile(Graph)), Path.read_bytes
    monkeypatch.setattr(loops, "source_digest", loops.source_digest.__wrapped__)
    assert compilations() == 0
    monkeypatch.setattr(Path, "read_bytes", lambda p: b"" if p == edited else read_bytes(p))
    assert compilations() == 1


def test_a_loop_that_is_filed_under_anothers_name_is_not_run(folder):
    assert [compilations(), compilations((1, -3))] == [1, 1]
    one, other = folder.rglob("*.nbc")
    one.write_bytes(other.read_bytes())
    assert compilations() + compilations((1, -3)) == 1


def test_a_folder_that_goes_missing_only_costs_time(folder):
    loop = compiled_loop(largest)
    (inner,) = folder.iterdir()
    inner.rmdir()
    inner.write_text("a file stands where the folder should be")
    assert loop(np.array([2.0])) == 2


def test_each_processor_keeps_loops_of_its_own(folder):
    assert compilations() == 1
    (ours,) = folder.rglob("*.nbc")
    content = ours.read_bytes()
    script = "from tests.estimators.engine.test_loops import compilations; compilations()"
    settings = {"NUMBA_CACHE_DIR": str(folder), "NUMBA_CPU_NAME": "generic"}
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT, env=os.environ | settings)
    assert (len(list(folder.rglob("*.nbc"))), ours.read_bytes()) == (2, content)
    assert compilations() == 0


@given(st.integers(1, 20), st.integers(0, 2), st.integers(0, 3), st.none() | st.integers(0, 3))
def test_a_program_refuses_an_array_that_is_one_value_short(years, source, row, scalar):
    graph = Graph()
    outputs = Outputs(graph, 1)
    outputs.to_row(read_row(graph, source, row), 0)
    needed = (row + 1) * years
    if scalar is not None:
        outputs.to_row(read_scalar(graph, source, row + 1, scalar), 0)
        needed += scalar + 1
    program, sources = outputs.program(), [np.empty(0)] * 3
    sources[source] = np.ones(needed)
    assert program(years, *sources).tolist() == [1 + (scalar is not None)] * years
    with pytest.raises(ValueError, match="at least one year"):
        program(0, *sources)
    sources[source] = np.ones(needed - 1)
    with pytest.raises(ValueError, match=f"array {source + 1} has {needed - 1} values.* {needed} "):
        program(years, *sources)


def test_the_banded_loops_refuse_an_array_that_is_too_short():
    band, placement = np.ones((4, 2)), Placement(np.zeros((1, 2), int), 4, np.arange(4)[:, None], 1)
    for call in (
        lambda: banded.solve(band, np.ones(3)),
        lambda: banded.solve_many(band, np.ones((3, 2))),
        lambda: banded.multiply(band, np.ones((3, 2))),
        lambda: placement.band(np.ones(3)),
    ):
        with pytest.raises(ValueError, match="3 rows, where 4 are needed"):
            call()
