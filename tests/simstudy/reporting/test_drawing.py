"""Figures that are drawn on two cores are those that one core draws, with the same messages."""

import os
import subprocess
import sys
import time
import warnings
from contextlib import closing
from functools import partial
from pathlib import Path

import pytest

from simstudy.reporting import drawing
from simstudy.reporting.drawing import Assistant, assistant_if_useful, drawings
from simstudy.store.output import Output

FIGURES = """
import os, warnings
from simstudy.errors import InputError
from simstudy.reporting.style import panels

def line(folder, caller, fault=""):
    is_assistant = os.getpid() != caller
    (folder / ("assistant" if is_assistant else "caller")).touch()
    print("a figure's own remark")
    if fault == "death" and is_assistant:
        os._exit(1)
    if fault == "warning":
        warnings.warn("look at this")
    if fault == "error":
        raise ZeroDivisionError("a figure's own fault")
    if fault == "no results":
        raise InputError("no results")
    figure, ((ax,),) = panels(1, 1)
    ax.semilogy([1, 30, 900])
    return figure
"""


@pytest.fixture
def line(tmp_path, monkeypatch):
    (tmp_path / "toy_figures.py").write_text(FIGURES)
    monkeypatch.syspath_prepend(tmp_path)
    yield partial(__import__("toy_figures").line, tmp_path, os.getpid())
    del sys.modules["toy_figures"]


def by_the_assistant(make, folder: Path):
    """Offer one figure to an assistant, which takes it before the caller can."""

    class Awaited(Assistant):
        def begin(self, *work):
            super().begin(*work)
            deadline = time.monotonic() + 120
            while not (folder / "assistant").exists():
                assert time.monotonic() < deadline
                time.sleep(0.02)

    with closing(Awaited()) as assistant:
        (drawn,) = drawings([make], assistant)
    assert assistant.process.poll() is not None
    return drawn


def test_an_assistant_gives_the_same_files(line, tmp_path):
    drawn = by_the_assistant(line, tmp_path)
    assert not (tmp_path / "caller").exists()
    assert drawn.is_logarithmic
    assert [drawn] == drawings([line])


def test_the_caller_draws_what_a_dead_assistant_left(line, tmp_path):
    assert [by_the_assistant(partial(line, "death"), tmp_path)] == drawings([line])


def test_a_warning_reaches_the_caller(line, tmp_path):
    with pytest.warns(UserWarning, match="look at this"):
        assert by_the_assistant(partial(line, "warning"), tmp_path)


@pytest.mark.slow
def test_an_error_reaches_the_caller(line, tmp_path):
    with pytest.raises(ZeroDivisionError, match="own fault"):
        by_the_assistant(partial(line, "error"), tmp_path)


@pytest.mark.slow
def test_a_figure_without_results_is_left_out(line, tmp_path):
    assert by_the_assistant(partial(line, "no results"), tmp_path) is None


@pytest.mark.parametrize("obstacle", ["closure", "size"])
def test_figures_that_cannot_be_sent_are_drawn_by_the_caller(line, monkeypatch, obstacle):
    if obstacle == "size":
        monkeypatch.setattr(drawing, "_MOST_BYTES", 10)
    monkeypatch.setattr(Assistant, "_work", lambda *_: warnings.warn("sent", stacklevel=1))
    with closing(Assistant()) as assistant, warnings.catch_warnings(record=True) as caught:
        drawn = drawings([line if obstacle == "size" else lambda: line()], assistant)
    assert drawn == drawings([line])
    assert "sent" not in [str(warning.message) for warning in caught]


def test_no_assistant_starts_once_the_user_may_have_set_up_matplotlib(tmp_path):
    import matplotlib  # noqa: F401

    with assistant_if_useful(Output(tmp_path)) as assistant:
        assert assistant is None


def test_an_assistant_starts_only_for_a_small_run_in_a_folder_and_a_second_core(tmp_path):
    script = f"""
import dask.system
from simstudy.reporting.drawing import assistant_if_useful
from simstudy.store.output import Output
for cores, place in [(2, {str(tmp_path)!r}), (1, {str(tmp_path)!r}), (2, "memory://run")]:
    dask.system.CPU_COUNT = cores
    with assistant_if_useful(Output(place)) as assistant:
        print(assistant is not None)
with assistant_if_useful(Output({str(tmp_path)!r}), fits=10**5) as assistant:
    print(assistant is not None)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.split() == ["True", "False", "False", "False"], done.stderr
