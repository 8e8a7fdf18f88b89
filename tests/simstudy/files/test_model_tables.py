"""Weights, correlations and fixed parameters in a folder's CSV files."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from simstudy import InputError, read_stock, write_stock
from simstudy.files.sam.defaults import default_configuration
from simstudy.stock.configuration import Constraint
from simstudy.stock.fleet import Fleet
from tests.support import FITS, small_stock

WEIGHTS, FIXED = "fleet,year,age,weight\n", "parameter,key,value,same_as\n"
PAIRS = "fleet,year,age,other_age,"


def read_with(folder, name, text):
    write_stock(small_stock(), folder)
    (folder / f"{name}.csv").write_text(text)
    return read_stock(folder)


@given(st.sampled_from(["sharp", "smooth"]), st.integers(0, 20))
def test_a_saved_model_and_its_peels_are_written_whole(tmp_path_factory, name, peels):
    stock, folder = read_stock(FITS, object=name).peel(peels), tmp_path_factory.mktemp("written")
    write_stock(stock, folder)
    assert read_stock(folder).digests() == stock.digests()


def test_a_weight_goes_to_its_fleet_year_and_age(tmp_path):
    stock = read_with(tmp_path, "observation-weights", WEIGHTS + "trawl,2001,3,4\n1.0,2011,1,0.5\n")
    catch, survey = (fleet.weights for fleet in stock.fleets)
    assert (catch[11, 0], survey[1, 2], np.isfinite([catch, survey]).sum()) == (0.5, 4, 2)


def test_a_covariance_is_split_into_variances_and_a_correlation(tmp_path):
    matrix = np.array([[4.0, 1, 0], [1, 1, -0.6], [0, -0.6, 9]])
    rows = (f"2,2000,{a + 1},{b + 1},{matrix[a, b]}\n" for a in range(3) for b in range(a + 1))
    stock = read_with(tmp_path, "observation-covariances", PAIRS + "covariance\n" + "".join(rows))
    survey = stock.surveys[0]
    sds = np.sqrt(survey.weights[0])
    assert survey.correlations[0] * np.outer(sds, sds) == pytest.approx(matrix)
    assert [each.weights_are_variances for each in stock.configuration.fleets] == [False, True]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("observation-weights", WEIGHTS + "trawel,2001,3,4", "line 2: .*did you mean 'trawl'"),
        ("observation-weights", WEIGHTS + "2,2001,4,4", "line 2: .*ages 1 to 3, not 4"),
        ("observation-weights", WEIGHTS + "2,2001,3,0", "line 2: .*above 0"),
        ("observation-weights", WEIGHTS + "2,2001,3,1\n2,2001,3,2", "line 3: an earlier row"),
        ("observation-weights", WEIGHTS + "2,1901,3,1", "no row gives a weight"),
        ("observation-correlations", PAIRS + "correlation\n2,2000,1,2,0.5", "2000 needs a value"),
        (
            "observation-correlations",
            PAIRS + "correlation\n2,2000,1,2,0.9\n2,2000,1,3,0.9\n2,2000,2,3,-0.9",
            "2000 is not positive definite",
        ),
        ("fixed-parameters", FIXED + "logSdLogn,0,1,", "line 2: .*did you mean 'logSdLogN'"),
        ("fixed-parameters", FIXED + "logFpar,2,1,", "line 2: logFpar has the keys 0 and 1"),
        ("fixed-parameters", FIXED + "logFpar,1,1,0", "line 2: give either"),
        ("fixed-parameters", FIXED + "logFpar,1,,0\nlogFpar,0,1,", "line 2: same_as must"),
    ],
)
def test_faults_name_the_file_and_the_place(tmp_path, name, text, message):
    with pytest.raises(InputError, match=f"{name}.csv.*{message}"):
        read_with(tmp_path, name, text)


def test_a_survey_that_a_peel_empties_leaves_with_its_keys(tmp_path):
    stock = small_stock()
    short = Fleet.survey("acoustic", stock.years[-2:], stock.ages, np.ones((2, 3)))
    stock = replace(stock, surveys=(short, *stock.surveys))
    fixed = (Constraint("logFpar", 0, -1.0), Constraint("logFpar", 3, -4.0))
    settings = default_configuration(stock.ages, stock.fleets)
    write_stock(
        replace(stock, configuration=replace(settings, constraints=fixed)).peel(2), tmp_path
    )
    peel = read_stock(tmp_path)
    assert [survey.name for survey in peel.surveys] == ["trawl"]
    assert peel.configuration.fleets[1].catchability_keys == (0, 1, 1)
    assert peel.configuration.constraints == (Constraint("logFpar", 1, -4.0),)
