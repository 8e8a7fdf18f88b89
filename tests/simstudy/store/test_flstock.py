"""A fit and an exported closed loop as an FLStock: the tables for it, and FLCore's own sums."""

import re
import shutil
import tarfile
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import simstudy
from simstudy import Estimate
from simstudy.closed_loop import biology
from simstudy.diagnostics.at_age import tables_at_age
from simstudy.errors import InputWarning
from simstudy.files.r_reader import R_READER, r_reader
from simstudy.reporting.documents import to_csv
from simstudy.store.netcdf import export_netcdf
from simstudy.store.output import Output
from simstudy.store.ownership import stored_cube
from tests.further_stocks import further_stock
from tests.loops import RULE, document
from tests.r_programs import need_r, run_r
from tests.support import ROOT, edit, shared, small_stock

pytestmark = pytest.mark.filterwarnings("ignore:the time limit")

SERIES = ("ssb", "fbar", "recruitment", "catch", "total_biomass")
HALF = {"pattern": "fixed", "low": 2, "high": 2}
MORE_M = {"up": {"of": "natural_mortality", "multiplier": 1.5}}


@pytest.fixture(scope="module")
def fleets(tmp_path_factory):
    return further_stock(tmp_path_factory.mktemp("fleets"), "fleets")


@given(st.integers(0, 1000))
def test_the_tables_of_several_fleets_keep_every_total(fleets, seed):
    rng, shape = np.random.default_rng(seed), fleets.by_fleet("catch_weight").shape
    tables = {name: rng.uniform(0.1, 1, shape) for name in fleets.fleet_tables}
    tables["landed_fraction"] = tables["landed_fraction"].round()
    f = rng.uniform(0, 1, shape) * (rng.uniform(size=shape) > 0.4)
    caught, scale = 100 * f, rng.uniform(1, 3, shape)
    by_fleet = {"fleet_f_at_age": f, "fleet_catch_at_age": caught, "fleet_scale": scale}
    estimate = Estimate(quantities={"catch_at_age": caught.sum(axis=1), **by_fleet})
    is_idle = (f == 0) & f.any(axis=1, keepdims=True)
    with_gaps = {name: np.where(is_idle, np.nan, table) for name, table in tables.items()}
    rows = tables_at_age(replace(fleets, fleet_tables=with_gaps), estimate)["at_age"]
    np.testing.assert_allclose(
        rows["f_before_spawning"] * f.sum(axis=1).ravel(),
        (f * tables["f_before_spawning"]).sum(axis=1).ravel(),
    )
    for kind, numbers in (("", caught), ("reported_", caught / scale)):
        total = rows["catch_at_age"] * (rows["reported_share"] if kind else 1)
        landed, of_fleets = rows[f"{kind}landed_fraction"], tables["landed_fraction"]
        for weight, share, shares in (
            ("catch_weight", 1, 1),
            ("landed_weight", landed, of_fleets),
            ("discard_weight", 1 - landed, 1 - of_fleets),
        ):
            expected = (numbers * shares * tables[weight]).sum(axis=1).ravel()
            np.testing.assert_allclose(total * share * rows[kind + weight], expected, atol=1e-9)


def test_impossible_landings_are_left_unknown():
    stock = small_stock()
    rows = tables_at_age(replace(stock, landed_fraction=stock.catch_at_age), Estimate())["at_age"]
    assert rows["landed_fraction"].isna().all() and rows["catch_weight"].notna().all()


def run_loop(folder, client, study, stock="north-sea-cod"):
    study = {"stock": str(stock), "replicates": 3, **study}
    return simstudy.run(study, folder / "run", client=client, progress=False)


@pytest.fixture(scope="module")
def loop(tmp_path_factory, threads):
    """Two operating models that share their biology, one that does not, and two rules."""
    folder, study = tmp_path_factory.mktemp("loop"), document(rule=RULE | {"f_target": [0, 0.4]})
    study["operating_models"] = {
        "honest": {},
        "halvt så mye": {"misreporting": HALF},
        "dying": {"changes": MORE_M},
    }
    run_loop(folder, threads, study)
    return folder / "run"


def test_an_export_has_the_biology_that_gives_the_stored_truth(loop, call, tmp_path, monkeypatch):
    projected, project = [], biology._Projection
    monkeypatch.setattr(biology, "_Projection", lambda loop: projected.append(1) or project(loop))
    assert call("export", loop, "--netcdf", tmp_path / "loop.nc")[:2] == (0, "")
    assert (tmp_path / R_READER).read_bytes() == r_reader()
    assert len(projected) == 2 * 3
    file = xr.load_dataset(tmp_path / "loop.nc")
    assert file.maturity.dims == ("operating_model", "replicate", "year", "age")
    n, f, m = file.true_n_at_age, file.true_f_at_age, file.natural_mortality
    spawners = n * np.exp(-f * file.f_before_spawning - m * file.m_before_spawning) * file.maturity
    caught = n * f / (f + m) * (1 - np.exp(-f - m)) * file.catch_weight
    for name, at_age in (("ssb", spawners * file.stock_weight), ("catch", caught)):
        np.testing.assert_allclose(at_age.sum("age"), file.truth.sel(quantity=name), rtol=1e-9)
    last = m.isel(year=-1)
    np.testing.assert_allclose(last.sel(operating_model="dying"), 1.5 * last[0])


def test_a_truth_that_is_not_given_again_is_said_so(loop, tmp_path):
    shutil.copytree(loop, tmp_path / "run")
    edit(tmp_path / "run/cube.zarr/zarr.json", lambda text: text.replace('\\": 1.5', '\\": 1.7'))
    (tmp_path / R_READER).write_text("# mine")
    with pytest.warns(InputWarning) as caught:
        simstudy.export(tmp_path / "run", tmp_path / "loop.nc")
    assert "no longer gives the stored truth" in str(caught[0].message)
    assert "left as it is" in str(caught[1].message)
    assert (tmp_path / R_READER).read_text() == "# mine"
    file = xr.load_dataset(tmp_path / "loop.nc")
    assert "no longer gives" in file.not_derived and (file.status == 1).all()


@pytest.fixture
def released(tmp_path):
    with tarfile.open(ROOT / "tests/released/release-d19a7c0.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return stored_cube(Output(tmp_path / "loop"))


def test_a_stock_that_has_moved_or_changed_is_named(released, tmp_path):
    with pytest.warns(InputWarning, match="my-stock is not there; give its place with --stock"):
        export_netcdf(released, tmp_path / "loop.nc")
    with pytest.warns(InputWarning, match="no longer those of the run, and differ in"):
        stock = simstudy.read_stock(tmp_path / "my-stock")
        export_netcdf(released, tmp_path / "loop.nc", stock=stock.with_m_times(np.full(20, 2.0)))
    assert "maturity" not in xr.load_dataset(tmp_path / "loop.nc")


SUMS = """
source("read_flstock.R")
library(FLCore)
sums <- function(stock) {
  stopifnot(is(stock, "FLStock"), validObject(stock), units(harvest(stock)) == "f")
  series <- list(
    ssb = ssb(stock), fbar = fbar(stock), recruitment = rec(stock), catch = computeCatch(stock),
    total_biomass = computeStock(stock), catch_slot = catch(stock), landings = landings(stock),
    landed = computeLandings(stock), discards = discards(stock), discarded = computeDiscards(stock),
    plus_group = rec(stock) %=% unname(range(stock)["plusgroup"])
  )
  replicate <- rep(dimnames(stock.n(stock))$iter, each = ncol(stock.n(stock)))
  data.frame(lapply(series, c), replicate)
}
"""


def in_flcore(folder, *calls):
    """FLCore's series for each call's arguments, by replicate and year in one column each."""
    (folder / R_READER).write_bytes(r_reader())
    lines = (f'write.csv(sums(read_flstock({a})), "{at}.csv")\n' for at, a in enumerate(calls))
    ended = run_r(SUMS + "".join(lines), folder)
    assert not ended.returncode, ended.stderr
    return [pd.read_csv(folder / f"{at}.csv") for at in range(len(calls))], ended.stderr


def assert_same(found, expected):
    np.testing.assert_allclose(found, np.ravel(expected), rtol=1e-7)


def known_scales(folder):
    (folder / "scales.csv").write_text("year,scale\n2013,1.5\n2014,2\n")
    return "sam", {"known_scales": str(folder / "scales.csv"), "m_multiplier": 1.2}


FITS = {
    "a last year with only a survey": ("stocks/north-sea-cod-2018", "sam", {}),
    "configured catch scales": ("stocks/north-sea-cod-scaled", "sam", {}),
    "an estimated catch scale": ("stocks/north-sea-cod", "sam-fixed", {}),
    "a known correction": ("stocks/north-sea-cod", known_scales, None),
    "fishing before spawning": ("stocks/north-sea-herring", "sam", {}),
    "several fleets": ("fits/WBSS.RData", "sam-fixed", {"fleets": [2]}),
    "modelled biology": ("fits/nscodbiopro.RData", "sam", {}),
    "a cohort model": ("stocks/white-hake", "adapt", {}),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", FITS)
def test_flcore_gives_a_fits_own_numbers(case, tmp_path):
    need_r("FLCore")
    path, model, options = FITS[case]
    model, options = model(tmp_path) if callable(model) else (model, options)
    with warnings.catch_warnings(action="ignore"):
        stock = simstudy.read_stock(shared(path))
        estimate = simstudy.fit(stock, model, options)
    assert estimate.converged
    assumed = replace(
        stock, natural_mortality=stock.natural_mortality * options.get("m_multiplier", 1)
    )
    (tmp_path / "at_age.csv").write_text(to_csv(tables_at_age(assumed, estimate)["at_age"]))
    calls = (f'".", catch = "{kind}"' for kind in ("true", "reported", "observed"))
    (true, reported, observed), _ = in_flcore(tmp_path, *calls)
    values = estimate.quantities
    for name in values.keys() & set(SERIES):
        assert_same(true[name], values[name])
    assert_same(true["catch_slot"], values["catch"])
    assert_same(reported["ssb"], values["ssb"])
    assert_same(true["plus_group"][0], stock.ages[-1] if stock.configuration.plus_group else np.nan)
    caught = values.get("fleet_catch_at_age", values["catch_at_age"][:, None])
    scale = values.get("fleet_scale", values.get("scale", np.ones(stock.shape))[:, None])
    weight = values["catch_weight_at_age"][:, None] if "catch_weight_at_age" in values else None
    weight = stock.by_fleet("catch_weight") if weight is None else weight
    landed = stock.by_fleet("landed_fraction") * stock.by_fleet("landed_weight")
    years = np.isfinite(values["catch"])
    assert_same(reported["catch"][years], np.nansum(caught / scale * weight, axis=(1, 2))[years])
    assert_same(observed["catch"][years], stock.counted_catch[years])
    assert_same(true["landed"][years], np.nansum(caught * landed, axis=(1, 2))[years])
    assert_same(true["landings"], true["landed"])
    assert_same(true["discards"], true["discarded"])


def assert_is_the_truth(folder, cube, *cells):
    """FLCore's series of each cell are the stored ones, in every replicate."""
    labels = (", ".join(f"{factor} = {label!r}" for factor, label in c.items()) for c in cells)
    calls = [
        f'"loop.nc", list({chosen}), "{kind}"' for chosen in labels for kind in ("true", "reported")
    ]
    found, messages = in_flcore(folder, *calls)
    for cell, true, reported in zip(cells, found[::2], found[1::2], strict=True):
        stored = cube.sel(cell).squeeze()
        stored = stored.isel(replicate=stored.status.values == 1)
        assert true["replicate"].unique().tolist() == stored.replicate.values.tolist()
        for name in SERIES:
            assert_same(true[name], stored.truth.sel(quantity=name))
        expected = stored.reported_catch.values.ravel()
        assert np.isfinite(expected).any()
        assert_same(reported["catch"][np.isfinite(expected)], expected[np.isfinite(expected)])
    return messages


@pytest.mark.slow
def test_flcore_gives_a_loops_own_numbers(loop, tmp_path):
    need_r("FLCore", "ncdf4")
    simstudy.export(loop, tmp_path / "loop.nc")
    cube = simstudy.open_cube(loop)
    models = cube.operating_model.values.tolist()
    cells = [{"operating_model": model, "f_target": f} for model in models for f in (0.0, 0.4)]
    assert_is_the_truth(tmp_path, cube, *cells)


FRAGILE = """
class Fragile:
    def advise(self, situation):
        if situation.year == 2017 and int(situation.forecast.ssb(0.0)) % 2:
            raise ValueError("on purpose")
        return 50_000.0
"""


@pytest.mark.slow
def test_failed_and_pending_replicates_are_left_out_and_a_rules_file_is_not_needed(
    tmp_path, threads
):
    need_r("FLCore", "ncdf4")
    (tmp_path / "rules.py").write_text(FRAGILE)
    pattern = {"pattern": "fixed-tonnage", "tonnes": 20_000}
    study = document({"misreporting": pattern}, rule={"rule": f"{tmp_path}/rules.py:Fragile"})
    run_loop(tmp_path, threads, study | {"replicates": 8, "batch_size": 2})
    (tmp_path / "rules.py").unlink()
    max(tmp_path.glob("run/cube.zarr/status/c.*")).unlink()
    assert simstudy.export(tmp_path / "run", tmp_path / "loop.nc") == 2
    cube = xr.load_dataset(tmp_path / "loop.nc")
    assert set(cube.status.values.ravel()) == {0, 1, 8}
    assert "replicates failed or are pending" in assert_is_the_truth(tmp_path, cube, {})


@pytest.mark.slow
@pytest.mark.parametrize("stock", ["two-fleet-cod", "fits/nscodbiopro.RData"])
def test_flcore_gives_the_numbers_of_a_loop_with_fleets_or_modelled_biology(
    stock, tmp_path, threads
):
    need_r("FLCore", "ncdf4")
    rows = "".join(f"{year},1,2\n{year},2,1.25\n" for year in (2017, 2018))
    (tmp_path / "scales.csv").write_text(f"year,fleet,scale\n{rows}")
    models = {"all": {"misreporting": HALF, "changes": MORE_M}}
    if stock == "two-fleet-cod":
        models["one"] = {"misreporting": HALF | {"fleets": [2]}}
        models["own"] = {"misreporting": {"pattern": "table", "file": f"{tmp_path}/scales.csv"}}
        models["fitted"] = {"truth": {"model": "sam-fixed", "options": {"fleets": [2]}}}
    study = document(years=3, blim=100_000) | {"operating_models": models}
    study["management"]["rule"] = RULE | {"btrigger": 150_000}
    cube = run_loop(tmp_path, threads, study, shared(stock) if "/" in stock else stock)
    export_netcdf(stored_cube(Output(tmp_path / "run")), tmp_path / "loop.nc", study={**study})
    assert_is_the_truth(tmp_path, cube, *({"operating_model": model} for model in models))


@pytest.mark.slow
@pytest.mark.parametrize("has_study", [False, True])
def test_the_loop_of_an_earlier_release_becomes_an_flstock(released, tmp_path, has_study):
    need_r("FLCore", "ncdf4")
    study = tmp_path / "loop.toml" if has_study else None
    export_netcdf(released, tmp_path / "loop.nc", study, tmp_path / "my-stock")
    cube = simstudy.open_cube(tmp_path / "loop")
    cell = {factor: cube[factor].values.tolist()[-1] for factor in cube.status.dims[:-1]}
    assert_is_the_truth(tmp_path, cube, cell)


@pytest.mark.slow
def test_bad_arguments_are_explained_and_the_manuals_lines_run(loop, tmp_path, call):
    need_r("FLCore", "ncdf4")
    simstudy.export(loop, tmp_path / "loop.nc")
    (tmp_path / "old").mkdir()
    (tmp_path / "old/at_age.csv").write_text("year,age,n_at_age\n2000,1,5\n")
    cell = 'list(operating_model = "honest", f_target = 0.4)'
    refusals = {
        '"loop.nc"': 'give operating_model one of the labels "honest"',
        '"loop.nc", list(operating_model = "honest", f_target = 9)': "give f_target one of",
        '"loop.nc", list(rule = "a")': "must name each factor at most once",
        '"loop.nc", list("honest")': "must name each factor at most once",
        f'"loop.nc", {cell}, "observed"': "does not keep its observed catch",
        f'"loop.nc", {cell}, units = "t"': "may name only numbers",
        f'"{loop.as_posix()}"': "first run `simstudy export",
        '"old"': "at_age.csv has no biology; run the fit again",
        '"."': "there is no at_age.csv",
        '"absent"': "there is no such folder or file",
    }
    tries = "".join(f"try(read_flstock({arguments}))\n" for arguments in refusals)
    messages = run_r(f'source("{R_READER}")\n{tries}', tmp_path).stderr.split("Error")[1:]
    for words, message in zip(refusals.values(), messages, strict=True):
        assert words in " ".join(message.split())

    fit = shared("stocks/north-sea-cod"), "--peels", 0, "--output", tmp_path / "my-fit"
    assert call("fit", *fit)[0] == 0
    pages = "".join(page.read_text("utf-8") for page in sorted(ROOT.glob("docs/*.md")))
    blocks = [b for b in re.findall(r"```r\n(.*?)```", pages, re.S) if '"my-fit' in b]
    assert blocks
    ended = run_r("".join(blocks), tmp_path)
    assert not ended.returncode, ended.stderr
