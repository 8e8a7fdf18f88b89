"""What was released keeps working: its stored runs, its Python names and its flags."""

import inspect
import pkgutil
import re
import tarfile

import pandas as pd
import pytest
import xarray as xr

import simstudy
from simstudy.cli.parser import build_parser
from tests.support import built_in, reference, shared


@pytest.fixture
def released(tmp_path):
    with tarfile.open(shared("released/format-1.tar.gz")) as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path


def test_a_stored_run_opens_and_gives_the_same_summary_and_a_report(call, released):
    run = released / "run"
    before = pd.read_csv(run / "summary.csv")
    assert simstudy.open_cube(run).load().attrs["format_version"] == 1
    assert (simstudy.status(run).pending, call("summary", run)[0]) == (0, 0)
    assert call("report", run)[0] == 0
    assert "Findings" in (run / "report.html").read_text("utf-8")
    after = pd.read_csv(run / "summary.csv")
    keys = [name for name in before if name not in ("value", "mcse", "n", "failed")]
    kept = before[keys].merge(after, how="left")[before.columns]
    pd.testing.assert_frame_equal(kept, before, rtol=1e-9)


@pytest.mark.filterwarnings("ignore:the time limit")
def test_a_stored_run_grows_and_keeps_its_numbers(released, threads):
    study, run = released / "study.toml", released / "run"
    old = xr.open_zarr(run / "cube.zarr").load()
    grown = simstudy.run(study, run, replicates=3, client=threads, progress=False)
    assert (grown.status == 1).all()
    stored = xr.open_zarr(run / "cube.zarr")
    xr.testing.assert_equal(stored.sel(replicate=[1, 2])[list(old.data_vars)], old)
    fresh = simstudy.run(study, released / "new", replicates=3, client=threads, progress=False)
    for name in ("truth", "estimate", "nll"):
        xr.testing.assert_allclose(fresh.sel(quantity=old.quantity)[name], grown[name], rtol=1e-4)


@pytest.mark.filterwarnings("ignore:the time limit")
def test_a_stored_run_gains_an_estimator_and_a_level(released, threads):
    study, run = released / "study.toml", released / "run"
    old = xr.open_zarr(run / "cube.zarr").load()
    wider = study.read_text().replace("high = [2, 4]", "high = [2.0, 3, 4]")
    study.write_text(wider + '\n[estimators.wrong-m]\nmodel = "sam"\nm_shift = 0.1\n')
    grown = simstudy.run(study, run, client=threads, progress=False)
    assert dict(grown.status.sizes) == dict(old.status.sizes) | {"estimator": 3, "high": 3}
    assert (grown.status == 1).all()
    assert (grown.peel_status == 1).all()
    kept = xr.open_zarr(run / "cube.zarr").sel(estimator=["none", "fixed"], high=[2, 4])
    xr.testing.assert_equal(kept[list(old.data_vars)].sel(quantity=old.quantity), old)
    has_biomass = grown.mape.sel(quantity="total_biomass").notnull()
    assert has_biomass.sel(estimator="wrong-m").all()
    assert not has_biomass.sel(estimator=["none", "fixed"], high=[2, 4]).any()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the time limit", "ignore::simstudy.errors.InputWarning")
def test_the_runs_of_format_4_open_and_grow_where_the_code_gives_the_same(
    tmp_path, threads, monkeypatch
):
    with tarfile.open(shared("released/format-4.tar.gz")) as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    quietly = {"client": threads, "progress": False}
    old = simstudy.open_cube("run").load()
    grown = simstudy.run("run.toml", "run", replicates=3, **quietly)
    kept = ["estimate", "mape", "seconds"]
    xr.testing.assert_equal(grown[kept].sel(replicate=old.replicate), old[kept])
    assert (grown.status == 1).all()

    stored = {
        path: path.read_bytes()
        for path in [*tmp_path.glob("audit/tables/*"), tmp_path / "audit/audit.json"]
    }
    old_summary = simstudy.summary("audit/simulations/honest-cb6a0cf1")
    with pytest.warns(UserWarning, match="an audit by an earlier method"):
        audit = simstudy.audit("my-stock", "audit", quick=True, replicates=21, **quietly)
    assert audit.replicates == 21
    for path, content in stored.items():
        aside = tmp_path / "audit/earlier-method" / path.relative_to(tmp_path / "audit")
        assert aside.read_bytes() == content != path.read_bytes()
    pd.testing.assert_frame_equal(
        simstudy.summary("audit/simulations/honest-cb6a0cf1"), old_summary
    )

    assert not simstudy.summary("loop").empty
    redone = simstudy.run("loop.toml", "loop", replicates=3, redo_changed=True, **quietly)
    fresh = simstudy.run("loop.toml", "fresh", replicates=3, **quietly)
    xr.testing.assert_allclose(redone.truth, fresh.truth, rtol=1e-6)


def test_a_stored_run_that_has_lost_a_chunk_says_so(released):
    summary = simstudy.summary(released / "run")
    for name in ("estimate", "truth", "mape", "bias", "coverage", "mohn_rho", "n_at_age", "aic"):
        chunk = min((released / "run/cube.zarr" / name).glob("c.*"))
        chunk.rename(released / "chunk")
        with pytest.warns(UserWarning, match=f"lost or damaged: {name}/{chunk.name}"):
            assert simstudy.status(released / "run").pending > 0
        (released / "chunk").rename(chunk)
    pd.testing.assert_frame_equal(simstudy.summary(released / "run"), summary)


def test_the_hash_of_an_unchanged_stock_is_the_released_one():
    """A cube is only extended if its stock's hashes hold. These are commit 3296256's."""
    digests = built_in().digests()
    assert [digests[name][:12] for name in ("catch", "surveys", "configuration")] == [
        "e3c53d5642eb",
        "efcd3418efd8",
        "e78448799639",
    ]


def test_released_names_keep_their_arguments_in_order():
    for name, arguments in reference("released/interface.json")["python"].items():
        found = pkgutil.resolve_name(name)
        if arguments:
            parameters = list(inspect.signature(found).parameters.values())
            assert [each.name for each in parameters[: len(arguments)]] == arguments, name
            assert all(each.default is not each.empty for each in parameters[len(arguments) :]), (
                name
            )


def test_released_commands_keep_their_flags(capsys):
    for command, flags in reference("released/interface.json")["commands"].items():
        with pytest.raises(SystemExit, match="0"):
            build_parser().parse_args([command, "--help"])
        assert set(flags) <= set(re.findall(r"--[\w-]+", capsys.readouterr().out)), command
