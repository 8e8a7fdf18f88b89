"""Tables of landings that cannot be right are refused wherever landings are used."""

import numpy as np
import pytest

from simstudy import InputError, read_stock
from simstudy.stock.assembly import refuse_impossible_landings
from tests.further_stocks import SHAPE, further_folder, table
from tests.support import shared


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
