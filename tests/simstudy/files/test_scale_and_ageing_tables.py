"""Tables of known catch scales and of ageing errors, as users save them."""

import numpy as np
import pytest

from simstudy import InputError
from simstudy.files.catch_scales import CatchScales
from simstudy.flaws.sampling import AgeingMatrix
from tests.support import built_in

MATRIX = [[0.9, 0.1, 0], [0.05, 0.8, 0.15], [0, 0.25, 0.75]]


def scales(folder, text, stock="north-sea-cod", **more):
    (folder / "scales.csv").write_text(text, "utf-8")
    table = CatchScales.from_option({"file": folder / "scales.csv", **more})
    table.check(stock := built_in(stock))
    return table.on(stock)


@pytest.mark.parametrize(
    "text",
    [
        "year,age,scale\n2013,1,1.5\n2013,2,2\n2014,1,2.5\n2014,2,3\n",
        "Scale;Age;Year;Source\r\n3;2;2014;observers\r\n2,5;1;2014;\r\n1,5;1;2013;\r\n2;2;2013;\r\n",
        '"","year","age","fleet","scale"\n"1",2013,1,NA,1.5\n"2",2013,2,NA,2\n'
        '"3",2014,1,NA,2.5\n"4",2014,2,NA,3\n',
        "\ufeffyear,1,2\n2013,1.5,2\n2014,2.5,3\n2015,9,9\n",
        "year\tX1\tX2\n2013\t1.5\t2\n2014\t2.5\t3\n",
        "year,age 1,age 2,6+\n2013,1.5,2,1\n2014,2.5,3,1\n",
    ],
)
def test_every_form_of_one_table_gives_the_same_scales(tmp_path, text):
    expected = np.ones((52, 1, 6))
    expected[-2:, 0, :2] = [[1.5, 2], [2.5, 3]]
    np.testing.assert_array_equal(scales(tmp_path, text), expected)


def test_a_table_may_end_early_if_that_is_stated(tmp_path):
    found = scales(
        tmp_path,
        "year,scale\n1950,5\n" + "".join(f"{year},2\n" for year in range(1963, 1966)),
        last_year=1964,
    )
    assert found[:, 0, 0].tolist() == [2, 2] + [1] * 50


def test_fleets_are_named_or_numbered(tmp_path):
    name = built_in("two-fleet-cod").catch_fleets[0].name
    found = scales(tmp_path, f"year,fleet,age,scale\n2014,{name},,2\n2014,2,3,4", "two-fleet-cod")
    assert found[-1].tolist() == [[2] * 6, [1, 1, 4, 1, 1, 1]]


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("year,age,scale\n2013,1,2\n2014,1,2\n2014,2,2", "line 4: the scale at age 2 is missing"),
        ("year,scale\n2014,2\n2014,3", "line 3: the scale of 2014 is given twice"),
        ("year,age,scale\n2014,,2\n2014,1,3", "line 3: an earlier row gives a scale"),
        ("year,scale\n2014,0", "line 2: a catch scale must be a number above zero"),
        ("year,scale\n2013,2\n2014,NA", "line 3: a catch scale must be a number above zero"),
        ("year,scale\n2014.5,2", "line 2: '2014.5' is not a whole number"),
        ("year,age,scale\n2014,9,2", "line 2: ages: the stock has no age 9"),
        ("year,age,scale\n2014,1-2,2", "line 2: '1-2' is not an age"),
        ("year,fleet,scale\n2014,Q1,2", "line 2: unknown catch fleet 'Q1'"),
        ("year,ages,scale\n2014,1,2", "unknown column 'ages'; did you mean 'age'"),
        ("year,fleet name,scale\n2014,1,2", "unknown column 'fleet_name'"),
        ("year,1,2-3\n2014,2,2", "unknown column '2_3'"),
        ("year,age\n2014,2", "needs either a column `scale` or a column for each age"),
        ("year,scale\n", "the table has no rows"),
        ("year,scale\n2020,2", "no scale applies in the years of the catch"),
    ],
)
def test_a_faulty_table_of_scales_is_refused_with_its_line(tmp_path, text, fault):
    with pytest.raises(InputError, match=f"scales.csv.*{fault}"):
        scales(tmp_path, text)


def ageing(folder, text):
    (folder / "ageing.csv").write_text(text, "utf-8")
    return AgeingMatrix.from_option(str(folder / "ageing.csv")).on(range(1, 4))


@pytest.mark.parametrize(
    "text",
    [
        "age,1,2,3\n1,0.9,0.1,0\n2,0.05,0.8,0.15\n3,0,0.25,0.75\n",
        '"","1","2","3+"\n"1",0.9,0.1,0\n"2",0.05,0.8,0.15\n"3+",0,0.25,0.75\n',
        "True age;X1;X2;X3\r\n1;0,9;0,1;0\r\n2;0,05;0,8;0,15\r\n3;0;0,25;0,75\r\n",
    ],
)
def test_every_form_of_one_ageing_matrix_is_the_same(tmp_path, text):
    np.testing.assert_allclose(ageing(tmp_path, text), MATRIX)


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("age,1,2,3\n1,0.9,0.05,0\n2,0.1,0.8,0.25\n3,0,0.15,0.75", "line 2: it adds up to 0.95"),
        ("age,1,2,3\n1,90,10,0\n2,0,1,0\n3,0,0,1", "line 2: each value is a probability"),
        ("age,1,2,3\n2,0,1,0\n1,1,0,0\n3,0,0,1", "line 2: expected the true age 1"),
        ("age,1,2,3\n1,1,0,0\n2,0,1,0", "it has 2 rows, but 3 ages"),
        ("age,0,1,2\n0,1,0,0\n1,0,1,0\n2,0,0,1", "a column for each of the stock's ages, 1 to 3"),
        ("1,0,0\n0,1,0\n0,0,1", "expected a header with `age` and the ages"),
    ],
)
def test_a_faulty_ageing_matrix_is_refused(tmp_path, text, fault):
    with pytest.raises(InputError, match=fault):
        ageing(tmp_path, text)
