"""Catch weights that are missing or 0 where there is catch."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

from simstudy import InputError, make_stock, read_stock, write_stock
from simstudy.errors import InputWarning
from tests.references import assess
from tests.support import edit, shared, small_stock, writable_copy

pytestmark = pytest.mark.filterwarnings("error::simstudy.errors.InputWarning")

STOCK = small_stock()


def with_weight(cells, value, stock=STOCK):
    weights = stock.catch_weight.copy()
    weights[cells] = value
    return replace(stock, catch_weight=weights)


def from_folder(stock, folder):
    write_stock(stock, folder)
    return read_stock(folder)


def from_arrays(stock, _):
    coords = {"year": list(stock.years), "age": list(stock.ages)}
    names = ("natural_mortality", "maturity", "stock_weight", "catch_weight")
    tables = {"catch": stock.catch.values, **{name: getattr(stock, name) for name in names}}
    data = xr.Dataset({name: xr.DataArray(values, coords) for name, values in tables.items()})
    return make_stock(
        data, {"trawl": xr.DataArray(stock.surveys[0].values, coords)}, {"trawl": 0.5}
    )


@pytest.mark.parametrize("read", [from_folder, from_arrays])
def test_a_missing_weight_leaves_its_year_without_a_total_and_the_fit_as_it_is(tmp_path, read):
    with pytest.warns(InputWarning, match="no catch weight in 2004 at age 2, .* no total catch"):
        stock = read(with_weight((4, 1), np.nan), tmp_path)
    estimate, whole = assess(stock), assess(STOCK)
    expected = np.where(np.array(stock.years) == 2004, np.nan, whole.quantities["catch"])
    assert estimate.nll == pytest.approx(whole.nll, abs=1e-8)
    assert estimate.quantities["catch"] == pytest.approx(expected, nan_ok=True)
    assert np.flatnonzero(np.isnan(stock.reported_catch)).tolist() == [4]


def test_a_year_whose_weights_are_all_zero_has_no_total_catch(tmp_path):
    with pytest.warns(InputWarning, match="no catch weight in 2004 at age 1, .* no total catch"):
        stock = from_folder(with_weight(4, 0), tmp_path)
    assert np.flatnonzero(np.isnan(assess(stock).quantities["catch"])).tolist() == [4]


def test_cod_with_a_missing_weight_has_sams_likelihood(tmp_path):
    folder = writable_copy(shared("stocks/north-sea-cod"), tmp_path / "cod")
    first_weight = (folder / "cw.dat").read_text("utf-8").split("\n")[5].split()[0]
    edit(folder / "cw.dat", lambda text: text.replace(first_weight, "NA", 1))
    with pytest.warns(InputWarning, match=r"cw\.dat: .* 1963 at age 1"):
        estimate = assess(read_stock(folder))
    assert estimate.nll == pytest.approx(297.53074, abs=1e-3)
    assert np.flatnonzero(np.isnan(estimate.quantities["catch"])).tolist() == [0]


@pytest.mark.parametrize("read", [from_folder, from_arrays])
@pytest.mark.parametrize(
    ("cells", "value", "message"),
    [((4, 1), -1, "2004 at age 2 is negative"), (..., np.nan, "no catch weight above 0")],
)
def test_weights_that_cannot_be_meant_are_refused(tmp_path, read, cells, value, message):
    with pytest.raises(InputError, match=message):
        read(with_weight(cells, value), tmp_path)


def test_a_weight_of_zero_is_kept_and_named_where_there_is_catch(tmp_path):
    catch = STOCK.catch_at_age
    catch[4, 2] = 0
    unfished = with_weight((4, 2), 0, STOCK.with_catch(catch))
    stock = from_folder(unfished, tmp_path / "none")
    assert stock.digests() == unfished.digests()
    assert "weight is 0" not in " ".join(stock.inputs.notes)

    # At the usual weight of 1.5, these fish are 1% of the year's catch.
    catch[4, 2] = catch[4, :2] @ [0.5, 1.0] / 99 / 1.5
    stock = from_folder(unfished.with_catch(catch), tmp_path / "few")
    assert "is 0 in 2004 at age 3" in stock.inputs.notes[-1]
    assert "at most 1.0%" in stock.inputs.notes[-1]

    with pytest.warns(InputWarning, match=r"cw\.dat: the catch weight is 0 in 2004 at age 3"):
        assert from_folder(with_weight((4, 2), 0), tmp_path / "many").catch_weight[4, 2] == 0
