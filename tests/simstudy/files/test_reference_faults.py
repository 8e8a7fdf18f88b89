"""North Sea cod with one ordinary thing wrong, against SAM's result for the same files."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest

import simstudy
from simstudy import read_stock, write_stock
from tests.references import assess, check
from tests.support import SERIES, reference, shared, writable_copy

pytestmark = pytest.mark.filterwarnings("ignore::simstudy.errors.InputWarning")


def read(name):
    return read_stock(shared(f"faults/{name}"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["spawning-files-as-txt", "plus-group-zeros", "catch-starts-older"]
)
def test_those_with_a_reference_fit(name):
    check(assess(read(name)), reference(f"faults/{name}/expected.json"))


def test_years_with_no_catch_weight_have_no_total_catch():
    """SAM gives no standard errors at all here."""
    estimate = assess(read("weight-missing-with-catch"))
    expected = reference("faults/weight-missing-with-catch/expected.json")
    assert estimate.nll == pytest.approx(expected["nll"], abs=1e-3)
    for name in SERIES:
        values = [np.nan if each == "NA" else each for each in expected[name]["estimate"]]
        assert estimate.quantities[name] == pytest.approx(values, rel=1e-3, nan_ok=True)


@pytest.mark.parametrize(
    ("name", "nll"),
    [
        ("newer-defaults", 297.53074),
        ("ar-without-keys", 297.53074),
        pytest.param("first-age-all-zero", 157.98828, marks=pytest.mark.slow),
        pytest.param("heavy-tails-on-biomass", 295.82631, marks=pytest.mark.slow),
    ],
)
def test_those_with_a_known_likelihood(name, nll):
    assert assess(read(name)).nll == pytest.approx(nll, abs=1e-3)


def test_no_rounding_lets_a_fit_converge_whose_first_year_is_not_determined():
    stock = read("first-year-unobserved")
    for nudge in range(12):
        nudged = replace(stock, natural_mortality=stock.natural_mortality * (1 + 1e-9 * nudge))
        assert "start the assessment later" in simstudy.fit(nudged).message


@pytest.mark.parametrize(
    ("name", "estimator", "status", "message"),
    [
        ("empty-tab-cell", "sam", 2, "survey.dat, line 38: column 2 is empty"),
        ("season-backwards", "sam", 2, "survey.dat, line 5: the season"),
        ("no-effort-column", "sam", 2, "first column is the effort"),
        ("biomass-index-with-ages", "sam", 2, "a biomass index has the ages -1 -1"),
        ("survey-year-typo", "sam", 2, "survey.dat, line 40: 'IBTS_Q3_gam'"),
        ("bounds-in-kg", "sam-censored", 2, "check their units"),
        ("biomass-index-only", "adapt", 2, "needs an index at age"),
        ("first-year-unobserved", "sam", 1, "start the assessment later, in 1964"),
        ("weights-in-comment", "sam", 0, "SAM's fit differs; give the saved fit"),
    ],
)
def test_one_message_for_one_cause(call, name, estimator, status, message):
    found, _, err = call("fit", shared(f"faults/{name}"), "--estimator", estimator)
    assert (found, err.count(message), err.count("error: ")) == (status, 1, int(status > 0))


@pytest.mark.slow
def test_a_missing_cell_does_not_lower_its_years_bounds(call):
    folder = shared("faults/missing-cell-with-bounds")
    found = json.loads(call("fit", folder, "--estimator", "sam-censored", "--json")[1])
    in_2011 = found["catch"]["estimate"][found["years"].index(2011)]
    assert in_2011 == pytest.approx(74_102, rel=0.03)


def test_written_copies_are_as_sam_needs_them(tmp_path):
    write_stock(read("catch-starts-older"), tmp_path / "older")
    for name in ("cw", "lw", "dw", "lf"):
        assert (tmp_path / f"older/{name}.dat").read_text().split("\n")[3] == "1 6"
    stock = read("short-survey")
    write_stock(stock.peel(4), tmp_path / "peel")
    assert len(read_stock(tmp_path / "peel").surveys) == len(stock.surveys) - 1


def test_bounds_with_spaces(tmp_path):
    folder = writable_copy(shared("stocks/north-sea-cod"), tmp_path / "cod")
    shutil.copyfile(shared("faults/bounds-with-spaces.csv"), folder / "catch-bounds.csv")
    bounds = read_stock(folder).catch_bounds[""]
    assert [*bounds.lower[-2:], *bounds.upper[-2:]] == [43_000, 46_000, 75_000, 80_000.5]


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("window-given-twice", "first_year or last_years, not both"),
        ("reserved-factor-name", "is reserved"),
    ],
)
def test_study_files(call, name, message):
    status, _, err = call("run", shared(f"faults/{name}.toml"), "--dry-run")
    assert status == 2
    assert message in err
