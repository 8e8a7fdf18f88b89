"""What users stored with a release opens and grows, and what they wrote for it still runs.

`tests/released/README.md` says how each stored run was made.
"""

import subprocess
import sys
import tarfile
from io import StringIO

import pandas as pd
import pytest
import xarray as xr

import simstudy
from tests.support import ROOT, cli, edit, shared, slow_cases, toy_study

pytestmark = pytest.mark.filterwarnings("ignore:the time limit")

FORMATS = {"format-1": 1, "format-2": 2, "format-3": 3, "format-4": 4, "release-d19a7c0": 4}
FIRST, *LATER = FORMATS
LAST = LATER[-1]
RUNS = [*((name, "run") for name in FORMATS), (LAST, "loop")]


@pytest.fixture
def unpack(tmp_path, monkeypatch):
    """Unpack an archive into the working folder: one of `FORMATS`, or a path."""
    monkeypatch.chdir(tmp_path)

    def unpack(name):
        path = ROOT / f"tests/released/{name}.tar.xz" if name in FORMATS else name
        with tarfile.open(path) as archive:
            archive.extractall(tmp_path, filter="data")
        return tmp_path

    return unpack


@pytest.fixture
def run(threads):
    def run(study, output, **options):
        return simstudy.run(study, output, client=threads, progress=False, **options)

    return run


def stored_cube(folder):
    return xr.open_zarr(folder / "cube.zarr").load()


def assert_keeps(cube, old):
    """The cube has every variable of the old one, with the same values under the same labels."""
    xr.testing.assert_equal(cube[list(old.data_vars)].sel(old.indexes), old)


def assert_keeps_rows(summary, old):
    """A later release may add rows and columns to a summary, but changes none."""
    keys = [name for name in old if name not in ("value", "mcse", "n", "failed")]
    kept = old[keys].merge(summary, how="left")[old.columns]
    pd.testing.assert_frame_equal(kept, old, rtol=1e-9)


def assert_reports_the_same(folder, call):
    old = pd.read_csv(folder / "summary.csv")
    (folder / "summary.csv").unlink()
    assert call("report", folder)[0] == 0
    assert "Findings" in (folder / "report.html").read_text("utf-8")
    assert_keeps_rows(pd.read_csv(folder / "summary.csv"), old)


def test_the_current_format_has_a_stored_run(tmp_path, run):
    cube = run(toy_study(tmp_path, 1), tmp_path / "out")
    assert cube.format_version == max(FORMATS.values())
    # A cube grows only if its stock's hash holds. This is the built-in cod's, at commit 3296256.
    assert cube.data_hash == "be9ba94910d6ed0cd84547c59ee82e0994f5c24e55ffb95b3fab21dd0b918874"


@pytest.mark.parametrize(("name", "output"), RUNS)
def test_a_stored_run_opens_whole_and_gives_the_same_summary(name, output, unpack, call):
    folder = unpack(name) / output
    old = stored_cube(folder)
    assert old.format_version == FORMATS[name]
    assert (old.status == 1).all()
    assert_keeps(simstudy.open_cube(folder), old)
    assert simstudy.status(folder).pending == 0
    status, table, _ = call("summary", folder, "--csv")
    assert status == 0
    assert_keeps_rows(pd.read_csv(StringIO(table)), pd.read_csv(folder / "summary.csv"))


@pytest.mark.parametrize(("name", "output"), RUNS)
def test_a_stored_run_gives_its_effects_and_their_figures(name, output, unpack):
    results = simstudy.results(unpack(name) / output)
    cells = results.rows_of(pd.read_csv(f"{output}/summary.csv").fillna(""), results.response())
    row = results.main_effects.iloc[0]
    of_level = cells[cells[row["factor"]] == row["level"]]
    assert row["mean"] == pytest.approx(of_level["value"].mean(), rel=1e-6)
    assert simstudy.plots.facets(results).axes[0].containers


@pytest.mark.parametrize(("name", "output"), RUNS)
def test_a_stored_run_is_exported_whole(name, output, unpack, call):
    folder = unpack(name) / output
    assert call("export", folder, "--netcdf", "cube.nc")[0] == 0
    assert_keeps(xr.load_dataset("cube.nc"), stored_cube(folder))


@pytest.mark.parametrize("stored", [RUNS[0], *slow_cases(*RUNS[1:])], ids="-".join)
def test_a_stored_run_gives_a_report(stored, unpack, call):
    name, output = stored
    assert_reports_the_same(unpack(name) / output, call)


def assert_grows(folder, study, run):
    """One more replicate changes no stored number, and gives what a new run of the study gives."""
    old = stored_cube(folder / "run")
    grown = run(study, "run", replicates=3)
    assert (grown.status.sizes["replicate"], bool((grown.status == 1).all())) == (3, True)
    assert_keeps(stored_cube(folder / "run"), old)
    fresh = run(study, "fresh", replicates=3)
    assert grown.format_version == fresh.format_version
    for name in ("truth", "estimate", "nll"):
        xr.testing.assert_allclose(fresh.sel(quantity=grown.quantity)[name], grown[name], rtol=1e-4)


@pytest.mark.parametrize("name", [FIRST, *slow_cases(*LATER)])
def test_a_stored_run_grows_and_keeps_its_numbers(name, unpack, run):
    assert_grows(unpack(name), "study.toml", run)


@pytest.mark.parametrize("name", [FIRST, *slow_cases(*LATER)])
def test_a_stored_run_gains_an_estimator_and_a_level(name, unpack, run):
    folder = unpack(name)
    old = stored_cube(folder / "run")
    further = '\n[estimators.wrong-m]\nmodel = "sam"\nm_shift = 0.1\n'
    edit(folder / "study.toml", lambda text: text.replace("[2, 4]", "[2.0, 3, 4]") + further)
    grown = run("study.toml", "run")
    assert dict(grown.status.sizes) == dict(old.status.sizes) | {"estimator": 3, "high": 3}
    assert (grown.status == 1).all()
    assert (grown.peel_status == 1).all()
    assert_keeps(stored_cube(folder / "run"), old)
    has_biomass = grown.mape.sel(quantity="total_biomass").notnull()
    assert has_biomass.sel(estimator="wrong-m").all()
    assert (has_biomass.sel(estimator=old.estimator, high=old.high) == (FORMATS[name] >= 3)).all()


def test_a_stored_run_that_has_lost_a_chunk_says_so(unpack):
    folder = unpack(FIRST) / "run"
    summary = simstudy.summary(folder)
    for name in ("estimate", "truth", "mape", "bias", "coverage", "mohn_rho", "n_at_age", "aic"):
        chunk = min((folder / "cube.zarr" / name).glob("c.*"))
        chunk.rename("chunk")
        with pytest.warns(UserWarning, match=f"lost or damaged: {name}/{chunk.name}"):
            assert simstudy.status(folder).pending > 0
        (folder.parent / "chunk").rename(chunk)
    pd.testing.assert_frame_equal(simstudy.summary(folder), summary)


@pytest.mark.slow
def test_a_stored_loop_grows_and_keeps_its_numbers(unpack, run):
    folder = unpack(LAST)
    old = stored_cube(folder / "loop")
    assert (run("loop.toml", "loop", replicates=3).status == 1).all()
    assert_keeps(stored_cube(folder / "loop"), old)


@pytest.mark.slow
def test_the_simulations_of_a_stored_audit_open_whole(unpack):
    (folder,) = unpack(LAST).glob("audit/simulations/*")
    assert_keeps(simstudy.open_cube(folder), stored_cube(folder))
    assert (simstudy.status(folder).pending, simstudy.summary(folder).empty) == (0, False)


def assert_audit_is_set_aside(folder, threads):
    """An audit by an earlier method is made again, and all that it stored is kept."""
    stored = {
        path: path.read_bytes()
        for path in [*folder.glob("audit/tables/*"), folder / "audit/audit.json"]
    }
    (simulation,) = folder.glob("audit/simulations/*")
    old_summary = simstudy.summary(simulation)
    with pytest.warns(UserWarning, match="an audit by an earlier method"):
        audit = simstudy.audit(
            "my-stock", "audit", quick=True, replicates=21, client=threads, progress=False
        )
    assert audit.replicates == 21
    for path, content in stored.items():
        aside = folder / "audit/earlier-method" / path.relative_to(folder / "audit")
        assert aside.read_bytes() == content != path.read_bytes()
    pd.testing.assert_frame_equal(simstudy.summary(simulation), old_summary)


@pytest.mark.slow
def test_a_stored_audit_is_made_again_and_kept(unpack, threads):
    assert_audit_is_set_aside(unpack(LAST), threads)


@pytest.mark.slow
@pytest.mark.parametrize(("version", "study"), [(1, "study.toml"), (4, "run.toml")])
def test_the_larger_stored_runs_give_a_report_and_grow(version, study, unpack, call, run):
    folder = unpack(shared(f"released/format-{version}.tar.gz"))
    assert_reports_the_same(folder / "run", call)
    assert_grows(folder, study, run)


@pytest.mark.slow
def test_the_larger_stored_audit_and_loop_grow_where_the_code_gives_the_same(unpack, run, threads):
    folder = unpack(shared("released/format-4.tar.gz"))
    assert_audit_is_set_aside(folder, threads)
    assert not simstudy.summary("loop").empty
    redone = run("loop.toml", "loop", replicates=3, redo_changed=True)
    fresh = run("loop.toml", "fresh", replicates=3)
    xr.testing.assert_allclose(redone.truth, fresh.truth, rtol=1e-6)


@pytest.mark.slow
def test_the_programs_of_the_released_manual_run_unchanged(unpack):
    folder = unpack(shared("released/format-4.tar.gz"))
    studies, programs = (sorted(folder.glob(f"programs/*.{kind}")) for kind in ("toml", "py"))
    assert studies and programs
    for study in studies:
        done = cli("run", study, "--replicates", 1)
        assert done.returncode == 0, f"{study.name}\n{done.stderr}"
        assert (simstudy.open_cube(f"runs/{study.stem}").status == 1).all(), study.name
    for program in programs:
        done = subprocess.run([sys.executable, program], capture_output=True, text=True)
        assert done.returncode == 0, f"{program.name}\n{done.stderr}"
