import json
import uuid
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr

import simstudy
from simstudy import InputError
from simstudy.store.journal import Journal, journal_name
from simstudy.store.output import Output
from tests.support import assert_same_cube, small_stock, toy_study

pytestmark = pytest.mark.filterwarnings("ignore:the time limit")


@pytest.fixture
def run(tmp_path, threads):
    study = toy_study(tmp_path)
    return lambda output="out", **options: simstudy.run(
        study,
        output if "://" in output else tmp_path / output,
        client=threads,
        progress=False,
        **options,
    )


def test_the_cube_describes_itself(run):
    cube = run()
    assert cube.status.dims == ("operating_model", "estimator", "replicate")
    assert cube.status.flag_meanings.split()[:2] == ["pending", "converged"]
    assert cube.estimator.values.tolist() == ["a", "b"]
    assert all({"long_name", "units"} <= cube[name].attrs.keys() for name in cube.variables)
    assert {"format_version", "study", "seed", "data_hash", "package_versions"} <= cube.attrs.keys()


@pytest.mark.parametrize("place", ["folder", "memory"])
def test_more_replicates_extend_the_cube_and_keep_what_is_there(run, tmp_path, place):
    output = "grown" if place == "folder" else f"memory://{uuid.uuid4().hex}"
    before = run(output, replicates=3).seconds.values
    assert (run(output).seconds.values[..., :3] == before).all()
    with pytest.warns(UserWarning, match="holds 8 replicates, and keeps them all"):
        assert run(output, replicates=2).sizes["replicate"] == 8
    run("whole")
    assert_same_cube(output if "://" in output else tmp_path / output, tmp_path / "whole")


def test_one_more_level_changes_no_number(run, tmp_path):
    before = run().estimate.load()
    toy_study(
        tmp_path,
        estimators='[estimators.c]\nmodel = "toys.py:Scaled"\n'
        '[estimators.b]\nmodel = "toys.py:Scaled"\nfactor = 1.1',
    )
    xr.testing.assert_equal(run("wider").estimate.sel(estimator=["a", "b"]), before)


@pytest.mark.filterwarnings("ignore:.*keeps them all")
def test_two_runs_at_once_do_not_corrupt_a_region(run, tmp_path):
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda count: run(replicates=count), [7, 3, 8]))
    run("alone")
    assert_same_cube(tmp_path / "out", tmp_path / "alone")


def test_a_changed_study_is_refused_with_the_difference(run, tmp_path):
    run()
    with pytest.raises(InputError, match="seed was 1, and is now 2"):
        run(seed=2)
    with pytest.raises(InputError, match=r"data differ in .*catch"):
        run(stock=small_stock())
    toy_study(tmp_path, estimators='[estimators.b]\nmodel = "toys.py:Scaled"\nfactor = 1.2')
    with pytest.raises(InputError, match=r"estimators\.b\.factor was 1\.1, and is now 1\.2"):
        run()


@pytest.mark.parametrize("name", ["summary.csv", "cube.zarr/zarr.json"])
def test_a_folder_that_is_not_ours_is_left_alone(run, tmp_path, name):
    (tmp_path / "out" / name).parent.mkdir(parents=True)
    (tmp_path / "out" / name).write_text("{}")
    before = sorted(tmp_path.rglob("out/**/*"))
    with pytest.raises(InputError, match="simstudy"):
        run()
    assert sorted(tmp_path.rglob("out/**/*")) == before


def test_a_newer_format_is_refused(run, tmp_path):
    run()
    root = tmp_path / "out/cube.zarr/zarr.json"
    metadata = json.loads(root.read_text())
    metadata["attributes"]["format_version"] += 1
    root.write_text(json.dumps(metadata))
    for action in (run, lambda: simstudy.summary(tmp_path / "out")):
        with pytest.raises(InputError, match="upgrade simstudy"):
            action()


def test_a_journal_torn_at_any_byte_keeps_its_whole_entries(tmp_path):
    output = Output(tmp_path)
    output.claim()
    journal, path = Journal(output, 0, "run", careful=False), tmp_path / journal_name(0)
    journal.finish(0, {"status": 1, "nll": np.nan, "estimate": np.eye(2)})
    first = path.stat().st_size
    journal.finish(1, {"status": 1, "estimate": np.ones(3)})
    journal.close()
    whole = path.read_bytes()
    for length in range(first, len(whole)):
        path.write_bytes(whole[:length] + b"\0" * 20)
        reopened = Journal(output, 0, "run", careful=False)
        reopened.close()
        assert list(reopened.finished) == [0]
        assert (reopened.finished[0]["estimate"] == np.eye(2)).all()
        assert path.stat().st_size == first
