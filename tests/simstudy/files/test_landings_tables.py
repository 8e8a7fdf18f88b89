"""Tables of landings that cannot be right are refused wherever landings are used."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

from simstudy import InputError, read_stock
from simstudy.errors import InputWarning
from simstudy.files.rdata import RObject, read_r_file
from simstudy.files.sam import saved_fit
from simstudy.stock.biology import refuse_impossible_landings
from tests.further_stocks import SHAPE, further_folder, table
from tests.references import assess
from tests.support import FITS, shared, small_stock


def with_table(folder, file_name, values, variant="tags"):
    (further_folder(folder, variant) / file_name).write_text(table(values), "utf-8")
    return folder


def one_cell(value, others):
    values = np.full(SHAPE, others)
    values[3, 1] = value
    return values


@pytest.mark.parametrize(
    ("file_name", "values", "message"),
    [
        ("lf.dat", one_cell(5120.0, 0.7), "fraction in 2003 at age 2 is 5120, .* landed numbers"),
        ("lf.dat", np.full(SHAPE, 70.0), "fraction in 2000 at age 1 is 70, .* percentages"),
        ("lf.dat", one_cell(-1.0, 0.7), "fraction in 2003 at age 2 is -1, .* write NA"),
        ("lw.dat", one_cell(-9.0, 1.0), "weight in 2003 at age 2 is -9, which is negative"),
        ("lw.dat", np.full(SHAPE, 1500.0), "weight in 2000 at age 1 is 1500, .* same unit"),
        ("lw.dat", np.full(SHAPE, 0.001), "weight in 2000 at age 1 is 0.001, .* same unit"),
    ],
)
def test_impossible_landings_are_read_but_never_used(tmp_path, file_name, values, message):
    stock = read_stock(with_table(tmp_path, file_name, values))
    with pytest.raises(InputError, match=f"{file_name}: .*{message}"):
        refuse_impossible_landings(stock)


@pytest.mark.parametrize("value", [1.004, 0.0, np.nan])
def test_a_rounded_or_unknown_fraction_is_kept_as_it_is(tmp_path, value):
    stock = read_stock(with_table(tmp_path, "lf.dat", one_cell(value, 0.7)))
    refuse_impossible_landings(stock)
    np.testing.assert_array_equal(stock.landed_fraction, one_cell(value, 0.7))


def test_the_reference_folder_with_landed_numbers():
    stock = read_stock(shared("faults/landed-numbers-as-fraction"))
    with pytest.raises(InputError, match=r"lf\.dat: .* in 1995 at age 1 is 539\.154"):
        refuse_impossible_landings(stock)


def test_an_index_of_landings_refuses_landed_numbers_and_gaps(tmp_path):
    for value, message in ((5120.0, "is 5120"), (np.nan, "one is missing in 2004")):
        values = np.roll(one_cell(value, 0.7), 1, axis=0)
        with pytest.raises(InputError, match=rf"lf\.dat: .*{message}"):
            read_stock(with_table(tmp_path, "lf.dat", values, "indices"))


def test_a_fit_without_landings_is_not_changed_by_them():
    stock = small_stock()
    numbers = replace(stock, landed_fraction=stock.catch_at_age)
    assert assess(numbers).nll == assess(stock).nll


def test_landings_wait_for_a_choice_among_several_files(tmp_path):
    folder = further_folder(tmp_path, "tags")
    shutil.copy((folder / "lf.dat").rename(folder / "lf_2023.dat"), folder / "lf_2024.dat")
    with pytest.warns(InputWarning, match="not used"):
        undecided, chosen = read_stock(folder), read_stock(folder, file={"lf": "lf_2024.dat"})
    with pytest.raises(InputError, match=r"lf_2023\.dat and lf_2024\.dat could each be lf\.dat"):
        refuse_impossible_landings(undecided)
    refuse_impossible_landings(chosen)


def test_a_saved_table_with_flaws_is_not_taken_for_all_landed(monkeypatch):
    """Landings over a catch of 0 are infinite, and such a table may end a year early."""
    fit, fractions = read_r_file(FITS)["sharp"], np.full((29, 4), 0.6)
    fractions[2, 0] = np.inf
    saved = fit["data"]["landFrac"]
    saved.value = fractions.ravel(order="F")
    saved.attributes = {"dim": RObject("numbers", np.array(fractions.shape))}
    monkeypatch.setattr(saved_fit, "read_r_file", lambda path: {"": fit})
    expected = np.full((30, 4), 0.6)
    expected[2, 0] = expected[-1] = np.nan
    np.testing.assert_array_equal(read_stock(FITS).landed_fraction, expected)


@pytest.mark.parametrize("file_name", ["mo.dat", "pf.dat", "pm.dat"])
def test_a_proportion_in_percent_is_refused_at_once(tmp_path, file_name):
    with pytest.raises(InputError, match=rf"{file_name}, line 9: .* 2003 at age 2 .*percentage"):
        read_stock(with_table(tmp_path, file_name, one_cell(40.0, 0.4)))
