"""Stocks, fits and replicates as pandas and xarray, against the arrays that they come from."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import lognorm, norm

import simstudy
from simstudy import Estimate, InputError, Status, make_stock
from simstudy.metrics.retrospective import _rho, mohn_rho
from simstudy.stock.fleet import Fleet
from simstudy.stock.stock import BIOLOGY, CatchBounds
from tests.further_stocks import further_stock
from tests.printed import printed
from tests.support import built_in, simulate, small_stock


def by_year_and_age(table, column):
    return table.pivot(index="year", columns="age", values=column)


@pytest.fixture(scope="module")
def awkward():
    """A survey runs a year past the catch, another is of biomass, and the catch has bounds."""
    rng = np.random.default_rng(1)
    cells = pd.MultiIndex.from_product([range(2000, 2008), range(1, 4)], names=["year", "age"])
    data = pd.DataFrame({name: rng.integers(1, 64, 24) / 64 for name in ("catch", *BIOLOGY)}, cells)
    data = data.reset_index().eval("environment = year / 8").eval("catch_lower = year / 512")
    data = data.assign(catch_upper=9.0, catch=data["catch"].mask(data["year"] == 2007))
    trawl = pd.DataFrame({"index": rng.integers(1, 64, 24) / 8}, cells).query(
        "year > 2001 and age > 1"
    )
    trawl.iloc[3] = np.nan
    acoustic = pd.DataFrame({"year": range(2001, 2006), "index": rng.integers(1, 64, 5) / 8})
    surveys = {"trawl": trawl, "acoustic": acoustic}
    return make_stock(data, surveys, {"trawl": 0.25, "acoustic": 0.75})


def test_a_stock_is_made_again_from_its_tables(awkward, tmp_path):
    assert make_stock(awkward.to_pandas(), awkward.to_pandas("surveys")).digests() == (
        awkward.digests()
    )
    # As an R user would edit them.
    for name in ("data", "surveys"):
        awkward.to_pandas(name).to_csv(tmp_path / name, index=False)
    tables = (pd.read_csv(tmp_path / name) for name in ("data", "surveys"))
    assert make_stock(*tables).digests() == awkward.digests()


def test_a_stock_is_made_again_from_its_arrays(awkward):
    arrays = awkward.to_xarray()
    surveys = {
        "trawl": arrays["index"].sel(survey="trawl", drop=True),
        "acoustic": arrays["biomass_index"].sel(survey="acoustic", drop=True),
    }
    again = make_stock(arrays.drop_dims("survey"), surveys, arrays["timing"].to_series().to_dict())
    assert again.digests() == awkward.digests()
    arrays["maturity"] *= 0
    assert awkward.maturity.all()


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (lambda table: table.drop(columns="survey"), "a column `survey`"),
        (lambda table: table.assign(survey=table["survey"].shift()), "a name in each row"),
        (lambda table: table.drop(columns="timing"), "'trawl': it needs a timing"),
        (lambda table: table.assign(timing="spring"), "'trawl': it needs a timing"),
        (lambda table: table.assign(timing=table.index / 100), "the same in all its rows"),
        (lambda table: table.assign(age=table["age"].shift()), "'trawl': it: each age must be"),
        (lambda table: table.assign(cv=0.2), "one column beside year and age"),
        (lambda table: table.iloc[:0], "at least one is needed"),
    ],
)
def test_a_faulty_table_of_surveys_is_refused(awkward, change, fault):
    with pytest.raises(InputError, match=fault):
        make_stock(awkward.to_pandas(), change(awkward.to_pandas("surveys")))


def test_the_timing_is_given_once(awkward):
    with pytest.raises(InputError, match="not both"):
        make_stock(awkward.to_pandas(), awkward.to_pandas("surveys"), {"trawl": 0.5})


def test_each_fleet_keeps_its_own_years_and_tables(tmp_path):
    stock = further_stock(tmp_path, "fleets")
    bounds = {"wide": CatchBounds(np.arange(1.0, 13), np.arange(21.0, 33))}
    stock = replace(stock, catch_bounds=bounds)
    arrays, first = stock.to_xarray(), stock.catch_fleets[0]
    of_first = arrays.sel(catch_fleet="A")
    assert_array_equal(of_first["fleet_catch"].sel(year=slice(2004, None)), first.values)
    assert of_first["fleet_catch"].sel(year=2003).isnull().all()
    summed = arrays["summed_catch"].sel(catch_sum="AB", year=slice(2003))
    assert_array_equal(summed, stock.catch_sums[0].values)
    assert_array_equal(by_year_and_age(stock.to_pandas("catch_sums"), "catch")[:4], summed)
    weights = by_year_and_age(
        stock.to_pandas("by_fleet").query("catch_fleet == 'C'"), "catch_weight"
    )
    assert_array_equal(weights, stock.fleet_tables["catch_weight"][:, 2])
    assert_array_equal(arrays["fleet_catch_weight"].sel(catch_fleet="C"), weights)
    assert arrays["catch_upper"].sel(bounds="wide", year=2001) == 22
    assert stock.to_pandas("catch_bounds").iloc[1].tolist() == ["wide", 2001, 2, 22]
    assert "summed catch" in printed(stock)[0]


def test_tags_are_a_table_if_there_are_any(tmp_path):
    stock = further_stock(tmp_path, "tags")
    assert_array_equal(stock.to_pandas("tags")["recaptured"], stock.tags.recaptured)
    with pytest.raises(InputError, match="unknown table 'tags'; choose from data, surveys"):
        small_stock().to_pandas("tags")


@pytest.fixture(scope="module")
def estimate():
    return simstudy.fit(simulate().stock, peels=2, interval_thresholds=(0.1,))


def test_a_fit_has_its_years_ages_and_intervals(estimate):
    assert (estimate.years, estimate.ages) == (range(1963, 2015), range(1, 7))
    arrays, series = estimate.to_xarray(), estimate.to_pandas().set_index(["quantity", "year"])
    for name in ("ssb", "fbar", "recruitment", "catch"):
        values, log_se = estimate.quantities[name], estimate.log_se[name]
        expected = np.transpose([values, log_se, *lognorm(log_se, scale=values).interval(0.95)])
        assert_allclose(series.loc[name], expected)
        assert series.loc[name].index.tolist() == list(range(1963, 2015))
        assert_allclose(arrays[list(series)].sel(quantity=name).to_dataarray().T, expected)
    at_age = estimate.to_pandas("at_age").query("quantity == 'f_at_age'")
    assert_array_equal(by_year_and_age(at_age, "estimate"), estimate.quantities["f_at_age"])
    assert arrays["n_at_age"].sel(year=1965, age=2) == estimate.quantities["n_at_age"][2, 1]
    corrected = estimate.intervals["bias-corrected"].log_se["ssb"]
    rows = estimate.to_pandas("intervals").query("interval == 'bias-corrected' & quantity == 'ssb'")
    assert_array_equal(rows["log_se"], corrected)
    assert_array_equal(
        arrays["interval_log_se"].sel(interval="bias-corrected", quantity="ssb"), corrected
    )
    for result in (
        estimate,
        estimate.detail,
        *estimate.detail.sources,
        *estimate.intervals.values(),
    ):
        printed(result)


def test_a_fit_has_its_parameters_peels_and_residuals(estimate, tmp_path):
    arrays, parameter = estimate.to_xarray(), estimate.parameters[3]
    row = estimate.to_pandas("parameters").set_index("parameter").loc[parameter.key]
    limits = norm(parameter.estimate, parameter.se).interval(0.95)
    assert row.tolist() == pytest.approx([parameter.estimate, parameter.se, *limits, False])
    assert arrays["parameter_se"].sel(parameter=parameter.key) == parameter.se

    second = estimate.peels[1]
    rows = estimate.to_pandas("peels").query("peel == 2 and quantity == 'ssb'")
    assert rows["year"].tolist() == list(second.years) == list(range(1963, 2013))
    assert_array_equal(rows["estimate"], second.quantities["ssb"])
    assert_array_equal(
        arrays["peel_estimate"].sel(peel=2, quantity="ssb"), [*rows["estimate"], np.nan, np.nan]
    )

    source = estimate.detail.sources[1]
    rows = estimate.to_pandas("residuals").set_index(["source", "year", "column"])
    assert rows.loc[(source.name, 1990, source.columns[2]), "predicted"] == source.predicted[27, 2]
    arrays.to_netcdf(tmp_path / "fit.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "fit.nc"), arrays)


class Counting:
    """Each estimate is its own year, and the second peel fails with numbers in hand."""

    def fit(self, stock):
        years = np.array(stock.years, float)
        quantities = {"ssb": years, "stock_recruit": np.ones((len(years), 3))}
        if stock.catch_fleets:
            quantities["fleet_scale"] = years[:, None, None] + np.ones(stock.shape[1]) * [
                [0],
                [0.5],
            ]
        status = Status.NOT_CONVERGED if stock.peeled == 2 else Status.CONVERGED
        return Estimate(quantities=quantities, status=status, statistics={"q": 2.0})


def test_the_labels_are_the_stocks_even_if_fewer_years_were_fitted():
    stock = small_stock()
    short = Fleet.survey("short", stock.years[2:], stock.ages, stock.surveys[0].values[2:], 0.5)
    stock = replace(stock, catch=stock.catch.from_year(2002), surveys=(short,))
    estimate = simstudy.fit(stock, Counting, peels=2)
    for table in ("series", "peels"):
        rows = estimate.to_pandas(table).dropna(subset="estimate")
        assert rows["year"].min() == 2002 and (rows["estimate"] == rows["year"]).all()
        assert rows[["log_se", "low", "high"]].isna().all(axis=None)
    failed = estimate.to_pandas("peels").query("peel == 2")
    assert failed["estimate"].isna().all() and set(failed["status"]) == {"not_converged"}
    assert estimate.to_xarray()["stock_recruit"].dims == ("year", "curve_parameter")
    assert estimate.to_pandas("statistics").to_numpy().tolist() == [["q", 2.0]]


def test_the_quantities_of_a_fleet_go_by_its_name():
    stock = built_in("two-fleet-cod")
    estimate, name = simstudy.fit(stock, Counting), stock.catch_fleets[1].name
    rows = estimate.to_pandas("by_fleet").query("catch_fleet == @name")
    assert len(rows) == np.prod(stock.shape) and (rows["estimate"] == rows["year"] + 0.5).all()
    assert (estimate.to_xarray()["fleet_scale"].sel(catch_fleet=name, year=2000) == 2000.5).all()


def test_a_failed_fit_has_empty_tables_that_say_why():
    failed = Estimate(status=Status.RAISED, message="no licence")
    for name in ("series", "at_age", "by_fleet", "peels", "intervals", "parameters", "residuals"):
        table = failed.to_pandas(name)
        assert table.empty and len(table.columns) and table.attrs["status"] == "raised"
    assert failed.to_xarray().attrs["message"] == "no licence"


def test_positions_never_pass_for_years():
    with pytest.raises(InputError, match="does not know its years"):
        Counting().fit(small_stock()).to_pandas()


@given(arrays(float, (4, 6), elements=st.sampled_from([0.0, 1.0, 2.5, 7.0, np.nan])))
def test_mohns_rho_is_that_of_the_metric(series):
    peels = tuple(Estimate(quantities={"fbar": series[k, :-k]}) for k in (1, 2, 3))
    estimate = Estimate(quantities={"fbar": series[0]}, peels=peels, years=range(2000, 2006))
    with np.errstate(all="ignore"):
        # The cube's metric has its own arithmetic, for many fits at once.
        expected = _rho(series[0], np.where(np.arange(6) < np.c_[[5, 4, 3]], series[1:], np.nan))
    assert_allclose(mohn_rho(estimate, "fbar"), expected)
    assert_allclose(estimate.to_xarray()["mohn_rho"].sel(quantity="fbar"), expected)


def test_a_replicate_has_its_truth_by_label():
    replicate = simulate(misreporting="fixed")
    arrays, true = replicate.to_xarray(), replicate.quantities
    assert_array_equal(replicate.to_pandas().query("quantity == 'ssb'")["truth"], true["ssb"])
    assert arrays["truth"].sel(quantity="fbar", year=2014) == true["fbar"][-1]
    scale = replicate.to_pandas("at_age").query("quantity == 'scale'")
    assert_array_equal(by_year_and_age(scale, "truth"), true["scale"])
    assert_array_equal(arrays["true_scale"], true["scale"])
    assert arrays["true_parameter"].to_series().to_dict() == replicate.parameters
    assert dict(replicate.to_pandas("parameters").to_numpy()) == replicate.parameters
