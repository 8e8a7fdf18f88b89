"""A fit's tables in the layout of ICES's Transparent Assessment Framework."""

import subprocess
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import simstudy
from simstudy import Estimate, InputError, Status
from simstudy.diagnostics.folder import StockOutput
from simstudy.reporting.taf import taf_tables
from tests.closed_stocks import CLOSURES, closed_stock
from tests.r_programs import need_r
from tests.support import built_in, shared, simulate, small_stock

pytestmark = pytest.mark.filterwarnings("ignore:the catch is 0 at all ages")


def with_limits(*names):
    return [name + end for name in names for end in ("", "_lo", "_hi")]


OF_THE_STOCK = ["Year", *with_limits("Rec", "TSB", "SSB")]


def giving(stock, **quantities):
    return Estimate(quantities=quantities).labelled(stock)


def write(folder, stock, estimate):
    output = StockOutput(str(folder), "fit", stock)
    with output.replacing():
        pass
    output.write_fit(stock, estimate, "marginal", "{}")


def test_a_folder_gets_the_tables_and_a_later_fit_leaves_none_behind(tmp_path):
    stock = simulate().stock
    estimate = simstudy.fit(stock, detail=False)
    write(tmp_path, stock, estimate)
    tables = {
        name: pd.read_csv(tmp_path / f"{name}.csv") for name in ("summary", "natage", "fatage")
    }
    for name, table in taf_tables(stock, estimate).items():
        pd.testing.assert_frame_equal(tables[name], table, check_dtype=False)
    summary = tables["summary"]
    fishery = [*with_limits("Catch"), "Landings", "Discards", *with_limits("Fbar")]
    assert list(summary) == OF_THE_STOCK + fishery
    assert list(tables["natage"]) == list(tables["fatage"]) == ["Year", *"12345", "6+"]
    series = estimate.to_pandas().set_index("quantity")
    names = {"Rec": "recruitment", "TSB": "total_biomass", "SSB": "ssb", "Catch": "catch"}
    for column, quantity in (names | {"Fbar": "fbar"}).items():
        expected = series.loc[quantity, ["estimate", "low", "high"]].to_numpy(float)
        assert summary[with_limits(column)].to_numpy() == pytest.approx(expected)
    assert tables["natage"]["1"].tolist() == pytest.approx(summary["Rec"].tolist())
    first, last = stock.configuration.fbar_ages
    fbar = tables["fatage"].iloc[:, first : last + 1].mean(axis=1)
    assert fbar.tolist() == pytest.approx(summary["Fbar"].tolist())

    for stale in ("fatage_fleet_2.csv", "natage.new.csv"):
        (tmp_path / stale).touch()
    write(tmp_path, stock, Estimate(status=Status.NOT_CONVERGED))
    assert not list(tmp_path.glob("*.csv"))


def test_a_last_year_with_only_a_survey_has_a_stock_but_no_fishery():
    whole = small_stock()
    data = whole.to_pandas()
    data.loc[data["year"] == 2011, "catch"] = np.nan
    stock = simstudy.make_stock(data, whole.to_pandas("surveys"))
    ones, table = np.ones(12), np.ones(stock.shape)
    tables = taf_tables(stock, giving(stock, ssb=ones, fbar=ones, n_at_age=table, f_at_age=table))
    assert list(tables["summary"]) == ["Year", "SSB", "Catch", "Landings", "Discards", "Fbar"]
    assert dict(tables["summary"].iloc[-1].dropna()) == {"Year": 2011, "SSB": 1}
    assert [tables[name]["Year"].iloc[-1] for name in ("natage", "fatage")] == [2011, 2010]


def test_a_scale_puts_the_true_removals_beside_the_reported_catch():
    stock = small_stock()
    fleets = tuple(replace(fleet, plus_group=False) for fleet in stock.configuration.fleets)
    stock = replace(
        stock,
        landed_fraction=np.broadcast_to([0.2, 0.7, 1], stock.shape),
        configuration=replace(stock.configuration, fleets=fleets),
    )
    scale, weights = np.ones(stock.shape), stock.catch_at_age * stock.catch_weight
    scale[-4:] = 3, 2, 1
    tables = taf_tables(stock, giving(stock, scale=scale, n_at_age=scale))
    expected = {"Catch": 1, "Removals": scale, "Landings": [0.2, 0.7, 1], "Discards": [0.8, 0.3, 0]}
    assert list(tables["summary"]) == ["Year", *expected] and list(tables) == ["summary", "natage"]
    for column, factor in expected.items():
        assert tables["summary"][column].tolist() == pytest.approx((weights * factor).sum(axis=1))
    assert list(tables["natage"]) == ["Year", "1", "2", "3"]


def test_a_year_of_zeros_has_no_catch_if_it_was_closed_and_an_unknown_one_if_not():
    stock, _ = closed_stock(CLOSURES["end"])
    for fbar, landings in ((0.0, 0.0), (0.3, np.nan)):
        summary = taf_tables(stock, giving(stock, fbar=np.full(24, fbar)))["summary"]
        assert summary["Landings"].iloc[-1] == pytest.approx(landings, nan_ok=True)


def test_faults_are_named():
    stock = small_stock()
    estimate = giving(stock, ssb=np.ones(12))
    for arguments, words in (
        ((stock, Estimate(status=Status.NOT_CONVERGED, message="no luck")), "failed.*no luck"),
        ((small_stock(years=13), estimate), "is not a fit to .* 2000 to 2012"),
        ((stock, estimate, "conditional"), "unknown kind of interval"),
    ):
        with pytest.raises(InputError, match=words):
            taf_tables(*arguments)
    in_percent = replace(stock, landed_fraction=np.full(stock.shape, 80.0))
    with pytest.warns(UserWarning, match="no landings or discards.* is 80"):
        assert list(taf_tables(in_percent, estimate)["summary"]) == ["Year", "SSB", "Catch"]


def test_each_fleet_has_its_own_f_and_catch():
    stock = simulate(built_in("two-fleet-cod"), truth="mean-reverting").stock
    fraction = np.broadcast_to([[1.0], [0.25]], stock.by_fleet("catch_weight").shape)
    weight = stock.by_fleet("catch_weight")
    changed = {"landed_fraction": fraction, "landed_weight": weight}
    stock = replace(stock, fleet_tables={**stock.fleet_tables, **changed})
    f = np.random.default_rng(0).uniform(size=weight.shape)
    fbar = {f"fbar_fleet_{at + 1}": f[:, at, 0] for at in range(2)}
    estimate = giving(stock, fleet_f_at_age=f, fleet_scale=1 / fraction, **fbar)
    tables = taf_tables(stock, estimate)
    summary = tables["summary"]
    first, second = (
        np.nansum(fleet.on_axes(stock.years, stock.ages) * weight[:, at], axis=1)
        for at, fleet in enumerate(stock.catch_fleets)
    )
    for column, expected in {
        "Catch_fleet_2": second,
        "Catch": first + second,
        "Removals": first + 4 * second,
        "Discards": 0.75 * second,
        "Fbar_fleet_2": f[:, 1, 0],
    }.items():
        assert summary[column].tolist() == pytest.approx(expected), column
    assert tables["fatage_fleet_2"].iloc[:, 1:].to_numpy() == pytest.approx(f[:, 1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("path", "estimator", "is_scaled"),
    [
        ("stocks/north-sea-cod", "sam-random-walk", True),
        ("stocks/north-sea-cod", "adapt", False),
        ("stocks/atlantic-mackerel", "van-beveren", True),
        ("stocks/grand-bank-plaice", "perreault", True),
        ("fits/WBSS.RData", "sam", False),
        ("fits/nscod-sum.RData", "sam-fixed", True),
    ],
)
def test_other_estimators_and_real_stocks_have_the_tables(path, estimator, is_scaled):
    stock = simstudy.read_stock(shared(path))
    estimate = simstudy.fit(stock, estimator, detail=False)
    tables, fished = taf_tables(stock, estimate), slice(stock.last_catch_row + 1)
    summary = tables["summary"][fished]
    assert {"Rec", "TSB", "SSB", "Fbar", "Catch"} <= set(summary)
    assert {"natage", "fatage"} <= set(tables)
    true = summary["Removals" if is_scaled else "Catch"].tolist()
    assert true == pytest.approx(estimate.quantities["catch"][fished], nan_ok=True)
    if is_scaled:
        assert summary["Catch"].tolist() == pytest.approx(stock.counted_catch[fished], nan_ok=True)


IN_R = """
tables <- lapply(c(summary = "summary", n = "natage", f = "fatage"), function(name) {
  read.csv(paste0(name, ".csv"), check.names = FALSE)
})
stopifnot(sapply(tables, function(table) all(sapply(table, is.numeric))))
stopifnot(identical(names(tables$n), c("Year", 1:5, "6+")))
load(commandArgs(TRUE))
near <- function(ours, sams) {
  stopifnot(max(abs(unlist(ours) / head(as.matrix(sams), NROW(ours))[TRUE] - 1)) < 1e-3)
}
near(tables$n[-1], stockassessment::ntable(fit))
near(tables$f[-1], stockassessment::faytable(fit))
near(tables$summary$TSB, stockassessment::tsbtable(fit)[, 1])
near(na.omit(tables$summary$Catch), stockassessment::catchtable(fit)[, 1])
"""


@pytest.mark.slow
def test_r_reads_the_files_as_the_tables_of_sam(call, tmp_path):
    need_r("stockassessment")
    fit = shared("fits/north-sea-cod.RData").resolve()
    assert call("fit", fit, "--peels", 0, "--output", tmp_path / "out")[0] == 0
    (tmp_path / "read.R").write_text(IN_R)
    subprocess.run(["Rscript", tmp_path / "read.R", fit], cwd=tmp_path / "out", check=True)
