"""Surveys that run past the biology, or begin before it: read where SAM fits them, or refused."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import simstudy
from simstudy import InputError, read_stock, write_stock
from simstudy.errors import InputWarning
from simstudy.files.rdata import RObject, read_r_file
from simstudy.files.sam import saved_fit
from tests.further_stocks import further_folder
from tests.r_programs import need_r, run_r
from tests.support import FITS, edit, shared, small_stock

TABLES = {
    "sw": "stock_weight",
    "mo": "maturity",
    "nm": "natural_mortality",
    "pf": "f_before_spawning",
    "pm": "m_before_spawning",
}
OF_SSB = ("sw", "mo", "pf", "pm")
OF_CATCH = ("cn", "cw", "lw", "dw", "lf")


def change_rows(folder, names, *, first=None, last=None, missing=()):
    """Keep each table's years from `first` to `last`, and write NA in the `missing` ones."""

    def changed(text):
        lines = text.strip().split("\n")
        start, end = map(int, lines[2].split())
        years = range(first or start, (last or end) + 1)
        rows = [lines[5 + year - start] for year in years]
        for year in missing:
            rows[years.index(year)] = " ".join(["NA"] * len(rows[0].split()))
        return "\n".join([*lines[:2], f"{years[0]} {years[-1]}", *lines[3:5], *rows, ""])

    for name in names:
        edit(folder / f"{name}.dat", changed)


def configure(folder, **entries):
    text = "".join(f"${name}\n{value}\n" for name, value in entries.items())
    (folder / "model.cfg").write_text(f"# Made up\n{text}")


def add_index(folder, kind, last=2011):
    rows = "".join(f"1 {50 + year % 7}\n" for year in range(2004, last + 1))
    index = f"acoustic\n2004 {last}\n1 1 0.3 0.3\n-1 -1\n{rows}"
    edit(folder / "survey.dat", lambda text: text.replace("101", "102", 1) + index)
    configure(folder, keyBiomassTreat=f"-1 -1 {kind}")


@pytest.fixture
def folder(tmp_path):
    """The survey and the biology run from 2000 to 2011, and the catch to 2009."""
    stock = small_stock()
    trend = np.linspace(0.8, 1, len(stock.years))[:, None]
    tables = {name: trend * np.maximum(getattr(stock, name), 0.1) for name in TABLES.values()}
    write_stock(replace(stock, **tables), tmp_path / "stock")
    change_rows(tmp_path / "stock", OF_CATCH, last=2009)
    return tmp_path / "stock"


@pytest.mark.parametrize("name", TABLES)
def test_a_table_that_ends_early_is_named_with_its_years_and_the_survey(folder, name):
    change_rows(folder, [name], last=2009)
    with pytest.raises(InputError) as refusal:
        read_stock(folder)
    assert refusal.value.faults == (
        f"{folder / name}.dat, line 3: it covers years 2000 to 2009, and lacks 2010 to 2011, which "
        "the survey 'trawl' needs; add those years to the table, or remove those years from that "
        "survey",
    )


def test_every_short_table_is_named_at_once_and_for_both_ends(folder):
    change_rows(folder, (*TABLES, *OF_CATCH), first=2001, last=2009)
    with pytest.raises(InputError) as refusal:
        read_stock(folder)
    assert len(refusal.value.faults) == len(TABLES)
    for name in TABLES:
        (fault,) = (fault for fault in refusal.value.faults if f"{name}.dat" in fault)
        assert "lacks 2000 and 2010 to 2011, which the survey 'trawl' needs" in fault


def test_a_fault_in_the_ages_does_not_hide_the_years(folder):
    change_rows(folder, ["sw"], last=2010)
    edit(folder / "survey.dat", lambda text: text.replace("\n1 3\n", "\n2 4\n"))
    with pytest.raises(InputError, match=r"(?s)has the ages 2 to 4.*sw.dat, line 3: .*lacks 2011"):
        read_stock(folder)


def test_rows_without_an_observation_are_said_to_be_of_no_use(folder):
    change_rows(folder, ["nm"], last=2010)
    edit(folder / "survey.dat", lambda text: text.strip().rpartition("\n")[0] + "\n1 -1 NA 0\n")
    with pytest.raises(InputError, match=r"nm.dat.*lacks 2011.*no observation; remove those rows"):
        read_stock(folder)


@pytest.mark.parametrize("name", OF_CATCH[1:])
def test_a_table_of_the_catch_needs_only_the_years_of_the_catch(folder, name):
    assert read_stock(folder).years[-1] == 2011
    change_rows(folder, [name], last=2008)
    with pytest.raises(InputError, match=rf"{name}.dat.*lacks 2009, which the catch needs"):
        read_stock(folder)


@pytest.mark.parametrize("name", OF_SSB)
def test_missing_values_that_the_fit_does_not_need_are_the_nearest_years(folder, name):
    change_rows(folder, OF_CATCH, first=2001)
    whole = getattr(read_stock(folder), TABLES[name])
    change_rows(folder, [name], missing=(2000, 2011))
    stock = read_stock(folder)
    np.testing.assert_array_equal(getattr(stock, TABLES[name]), whole[[1, *range(1, 11), 10]])
    (said,) = (note for note in stock.inputs.notes if f"{name}.dat" in note)
    assert "missing in 2000 and 2011" in said and "nearest year" in said
    write_stock(stock, folder.parent / "again")
    again = read_stock(folder.parent / "again")
    np.testing.assert_allclose(getattr(again, TABLES[name]), getattr(stock, TABLES[name]))


@pytest.mark.parametrize(
    ("name", "year", "change", "user"),
    [
        ("nm", 2011, None, "survival"),
        *((name, 2011, {"index": 0}, "the biomass index 'acoustic'") for name in OF_SSB),
        ("sw", 2011, {"index": 5}, "the biomass index 'acoustic'"),
        ("mo", 2011, {"index": 5}, None),
        ("sw", 2011, {"index": 6}, None),
        ("sw", 2011, {"index": 10}, None),
        ("mo", 2011, {"index": 0, "last": 2010}, None),
        ("mo", 2010, {"stockRecruitmentModelCode": 1}, "the stock-recruit curve"),
        ("mo", 2011, {"stockRecruitmentModelCode": 1}, None),
    ],
)
def test_missing_values_are_refused_where_the_likelihood_uses_them(
    folder, name, year, change, user
):
    if change and "index" in change:
        add_index(folder, change["index"], change.get("last", 2011))
    elif change:
        configure(folder, **change)
    change_rows(folder, [name], missing=[year])
    if user is None:
        assert np.isfinite(getattr(read_stock(folder), TABLES[name])).all()
        return
    with pytest.raises(InputError, match=rf"{name}.dat: .* in {year}, where {user} needs.*'trawl'"):
        read_stock(folder)


@pytest.mark.parametrize("kind", [1, 2, 3, 4])
def test_an_index_of_the_catch_cannot_run_past_it(folder, kind):
    add_index(folder, kind)
    with pytest.raises(InputError, match=r"cw.dat: .*'acoustic' needs .* in 2010 to 2011"):
        read_stock(folder)


def test_sams_shift_of_the_catch_weights_is_stated(folder):
    change_rows(folder, OF_CATCH, first=2002)
    assert any("weights of 2 years later" in note for note in read_stock(folder).inputs.notes)
    add_index(folder, 1, last=2009)
    with pytest.warns(InputWarning, match="2 years later.*the fit may differ"):
        read_stock(folder)


def test_a_modelled_table_keeps_its_gaps_but_needs_its_rows(folder):
    configure(folder, mortalityModel=1, keyMortalityMean="0 0 0", keyMortalityObsVar="0 0 0")
    change_rows(folder, ["nm"], missing=[2011])
    assert np.isnan(read_stock(folder).natural_mortality[-1]).all()
    change_rows(folder, ["nm"], last=2010)
    with pytest.raises(InputError, match=r"nm.dat.*lacks 2011"):
        read_stock(folder)


def test_each_fleet_has_its_own_f_before_spawning_filled(tmp_path):
    folder = further_folder(tmp_path, "fleet-weights")
    change_rows(folder, ["cn_1", "cn_2"], last=2010)
    edit(folder / "survey.dat", lambda text: text.strip().rpartition("\n")[0] + "\n1 -1\n")
    change_rows(folder, ["pf_2"], missing=[2011])
    stock = read_stock(folder)
    np.testing.assert_array_equal(stock.by_fleet("f_before_spawning")[-1, :, 0], [0.1, 0.2])
    assert ((stock.f_before_spawning[-1] > 0.1) & (stock.f_before_spawning[-1] < 0.2)).all()


WHOLE = small_stock()


@given(st.integers(0, 3), st.integers(0, 3), st.sampled_from(list(TABLES.values())))
def test_tables_in_python_follow_the_same_rules(before, after, name):
    data, surveys = WHOLE.to_pandas(), WHOLE.to_pandas("surveys")
    data[name] = data[name] * 0.5 + (data["year"] - 2000) / 100
    is_outside = ~data["year"].between(2000 + before, 2011 - after)
    data.loc[is_outside, ["catch", name]] = np.nan
    if is_outside.any():
        with pytest.raises(InputError, match=rf"data: {name}: .* lacks .* the survey 'trawl'"):
            simstudy.make_stock(data[~is_outside], surveys)
    if is_outside.any() and name == "natural_mortality":
        with pytest.raises(InputError, match="natural mortality is missing in"):
            simstudy.make_stock(data, surveys)
        return
    expected = data.pivot(index="year", columns="age", values=name).ffill().bfill()
    np.testing.assert_array_equal(getattr(simstudy.make_stock(data, surveys), name), expected)


@pytest.mark.parametrize(("rows", "fault"), [(slice(29), None), (slice(1, 30), "lacks 1991")])
def test_a_saved_fit_with_a_short_table_is_read_only_if_sam_had_the_right_years(
    monkeypatch, rows, fault
):
    fit = read_r_file(FITS)["sharp"]
    data, aux = fit["data"], fit["data"]["aux"].array

    def put(name, values, **attributes):
        attributes["dim"] = RObject("numbers", np.array(values.shape))
        at = data.attribute("names").value.index(name)
        data.value[at] = RObject("numbers", values.ravel(order="F"), attributes)

    is_kept = (aux[:, 1] > 1) | ((aux[:, 0] > 1991) & (aux[:, 0] < 2020))
    for name, values in {"aux": aux, **{n: data[n].numbers for n in ("logobs", "weight")}}.items():
        put(name, values[is_kept])
    years = RObject("strings", [str(year) for year in range(1991, 2021)[rows]])
    put("propM", np.full((29, 4), 0.25), dimnames=RObject("list", [years]))
    monkeypatch.setattr(saved_fit, "read_r_file", lambda path: {"": fit})
    if fault:
        with pytest.raises(InputError, match=rf"data\$propM: .*{fault}, which the survey 'trawl'"):
            read_stock(FITS)
    else:
        assert (read_stock(FITS).m_before_spawning == 0.25).all()


SAM = """
library(stockassessment)
read <- function(name) read.ices(file.path("stock", paste0(name, ".dat")))
data <- setup.sam.data(
  surveys = read("survey"), residual.fleets = read("cn"), prop.mature = read("mo"),
  stock.mean.weight = read("sw"), catch.mean.weight = read("cw"), dis.mean.weight = read("dw"),
  land.mean.weight = read("lw"), prop.f = read("pf"), prop.m = read("pm"),
  natural.mortality = read("nm"), land.frac = read("lf")
)
conf <- loadConf(data, "stock/model.cfg", patch = TRUE)
fit <- sam.fit(data, conf, defpar(data, conf), silent = TRUE)
cat("\\n", sprintf("%.6f", fit$opt$objective))
"""


@pytest.fixture
def cod(tmp_path):
    """Its catch ends in 2014, and a survey in 2015, where the tables of SSB are missing."""
    with warnings.catch_warnings(action="ignore"):
        write_stock(read_stock(shared("stocks/north-sea-cod-scaled")), tmp_path / "stock")
    change_rows(tmp_path / "stock", OF_SSB, missing=[2015])
    return tmp_path / "stock"


@pytest.mark.slow
def test_sam_has_our_likelihood_with_missing_values_and_stops_without_the_rows(cod):
    need_r("stockassessment")
    nll = float(run_r(SAM, cod.parent).stdout.split()[-1])
    assert simstudy.fit(cod).nll == pytest.approx(nll, abs=1e-3)
    change_rows(cod, ["pm"], last=2014)
    assert run_r(SAM, cod.parent).returncode
    with pytest.raises(InputError, match=r"pm.dat.*lacks 2015"):
        read_stock(cod)


@pytest.mark.slow
def test_peels_and_forecasts_work_on_such_a_stock(cod, call):
    estimate = simstudy.fit(cod, peels=2)
    assert all(peel.converged for peel in estimate.peels)
    assert (estimate.quantities["ssb"] > 0).all()
    status, out, err = call("forecast", cod, "--constraints", "fbar=0.3", "fbar=0.3", "--json")
    assert (status, "null" in out.partition('"ssb"')[2][:200]) == (0, False)
    assert "taken from the nearest year" in err
