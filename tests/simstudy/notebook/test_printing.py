"""What results print, as text and as HTML, and how figures and progress show."""

import io
import pickle
import subprocess
import sys
from contextlib import closing
from dataclasses import dataclass, replace
from types import SimpleNamespace
from unittest.mock import Mock
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from matplotlib.image import imread

import simstudy
from simstudy import Estimate, Parameter, Status, StoredFit
from simstudy.diagnostics import Diagnostic
from simstudy.printing import Brief, Excerpt, Facts, Printed
from simstudy.reporting.style import panels
from simstudy.runner import run
from tests.printed import printed
from tests.support import simulate, small_stock

MARKUP = '<img src=x onerror="alert(1)"> & $x$'


@given(st.text(st.characters(categories=["L", "N", "P", "S"]), min_size=1, max_size=30))
def test_any_text_stays_text_wherever_it_stands(label):
    label = f"<b>{label}"
    parts = [label, Facts({label: label}), Excerpt([label], [[label]], label)]
    page = ElementTree.fromstring(Brief(label, parts).as_html())
    assert list(page.itertext()) == [label] * 7


def test_a_large_table_is_cut_and_says_so():
    table = pd.DataFrame(np.full((1000, 40), 123456.0)).rename(columns="column {}".format)
    text, shown = printed(Diagnostic(table, {}, "A very long finding. " * 10_000))
    assert "The table shows 12 of 1,000 rows and 16 of 40 columns." in shown
    assert "The table shows 12 of 1,000 rows and 10 of 40 columns." in text
    assert max(map(len, text.splitlines())) <= 100


def test_a_dataclass_keeps_the_brief_form_of_its_base_unless_it_has_its_own():
    @dataclass(frozen=True)
    class Base(Printed):
        values: np.ndarray

    @dataclass(frozen=True)
    class Derived(Base):
        years: range

    class Custom(Base):
        def __repr__(self):
            return "custom"

    lines = repr(Derived(np.zeros((50, 9)), range(2000, 2050))).splitlines()
    assert lines == ["Derived", "values  array of shape (50, 9)", "years   2000 to 2049"]
    assert repr(Custom(np.zeros(1))) == "custom"


def test_a_stock_and_a_replicate_name_their_fleets():
    replicate = simulate()
    stock = replace(replicate.stock, name=MARKUP)
    for words in printed(stock):
        assert f"Stock {MARKUP}" in words
        assert "Q3 index at age 1992 to 2014 1 to 4 0.625 0" in " ".join(words.split())
    assert "(52, 6)" in printed(stock.catch)[0]
    for words in printed(replicate):
        assert "catch, Q1, Q3" in words and f"{replicate.quantities['fbar'][-1]:.3g}" in words


class Doubling:
    """SSB is 100 in the full fit and 200 in a peel. The third peel fails."""

    def fit(self, stock):
        if stock.peeled == 3:
            return Estimate(status=Status.NO_MODE, message=MARKUP)
        years = np.ones(len(stock.years))
        return Estimate(
            quantities={"ssb": years * (200 if stock.peeled else 100)},
            log_se={"ssb": years * 0.1},
            nll=5.0,
            parameters=(Parameter("sd", 0.0, at_boundary=True),),
        )


def test_an_estimate_shows_its_last_years_and_its_peels():
    for words in printed(simstudy.fit(small_stock(), Doubling, peels=2)):
        words = " ".join(words.split())
        assert "AIC 12.000" in words and "on a boundary sd" in words
        assert "2011 100 (82.2 to 122)" in words and "Mohn's rho: ssb 1" in words
    for words in printed(simstudy.fit(small_stock(), Doubling, peels=3)):
        assert "Mohn's rho: ssb -" in words and f"peel 3 failed: no_mode ({MARKUP})" in words


def test_a_failed_estimate_shows_its_cause_and_none_of_its_numbers():
    quantities = {"ssb": np.full(12, 777.0)}
    failed = Estimate(status=Status.NOT_CONVERGED, message=MARKUP, quantities=quantities)
    for words in printed(failed.labelled(small_stock())):
        assert "failed (not_converged)" in words and MARKUP in words
        assert "try a simpler model" in words and "777" not in words


@pytest.mark.parametrize(
    "fields", [{}, {"status": 2}, {"quantities": {"ssb": [1, 2]}, "peels": (Estimate(status=5),)}]
)
def test_an_estimate_that_no_fit_has_checked_prints_too(fields):
    assert printed(Estimate(**fields))[0].startswith("Estimate: ")


def test_a_stored_fit_says_what_it_holds():
    labels = {"year": [2000, 2001, 2002], "age": [1, 2], "quantity": ["ssb", MARKUP]}
    fits = StoredFit(
        read={"status": np.ones((2, 3))}.__getitem__,
        labels=labels,
        evaluated=slice(1, 3),
        read_catch_years=lambda: range(2000, 2003),
    )
    for words in printed(fits):
        assert "6 stored fits" in words and "2001 to 2002" in words and MARKUP in words
    assert repr(fits.one((0, 0))).startswith("Stored fit\n")
    assert "n_at_age" in printed(fits.truth)[0]


def test_an_estimate_prints_without_the_libraries_that_a_fit_does_not_need():
    script = """
import sys
from simstudy import Estimate, fit
estimate = Estimate(quantities={"ssb": [1.0]}, years=range(2000, 2001), ages=range(1, 3))
assert "2000" in repr(estimate) and "2000" in estimate._repr_html_()
print({"pandas", "xarray", "matplotlib"} & sys.modules.keys())
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout == "set()\n", done.stderr


def test_a_figure_gives_its_image_even_after_it_is_pickled():
    figure, axes = panels(1, 1)
    axes[0, 0].set_facecolor("red")
    copy = pickle.loads(pickle.dumps(figure))
    image = imread(io.BytesIO(copy._repr_png_()))
    assert isinstance(copy, Figure) and copy.get_layout_engine() is not None
    assert (image[..., :3] == [1, 0, 0]).all(axis=-1).mean() > 0.5
    # An opaque white margin keeps its labels legible in a dark theme.
    assert image[0, 0].tolist() == [1, 1, 1, 1]


@pytest.mark.parametrize(
    ("shell", "is_redrawn"), [(SimpleNamespace(kernel=object()), True), (object(), False)]
)
def test_the_bar_is_redrawn_in_a_kernel_but_not_in_a_log(shell, is_redrawn, monkeypatch, capsys):
    clock = SimpleNamespace(monotonic=lambda: 0.0)
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setattr(run, "time", clock)
    with closing(run._Progress(Mock(), total=10, shown=True)) as progress:
        clock.monotonic = lambda: 2.0
        progress.show(3)
        assert ("3/10" in capsys.readouterr().err) == is_redrawn
