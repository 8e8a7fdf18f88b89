import re
import shutil
import subprocess
import sys

import pandas as pd
import pytest
import xarray as xr

import simstudy
from tests.r_programs import need_r
from tests.support import ROOT, toy_study

pytestmark = pytest.mark.filterwarnings("ignore:the time limit")

LABEL = "torsk på =1, 鱈"


@pytest.fixture(scope="module")
def out(tmp_path_factory, threads):
    folder = tmp_path_factory.mktemp("export")
    table = f'[estimators."{LABEL}"]\nmodel = "toys.py:Troubled"\nfactor = [1, 1.5]'
    study = toy_study(folder, 3, table)
    study.write_text("peels = 1\n" + study.read_text(), "utf-8")
    simstudy.run(study, folder / "out", client=threads, progress=False)
    return folder / "out"


def test_the_file_holds_the_cube_with_its_labels(call, out, tmp_path):
    for _ in range(2):
        assert call("export", out, "--netcdf", tmp_path / "cube.nc")[:2] == (0, "")
    cube = simstudy.open_cube(out)
    with xr.open_dataset(tmp_path / "cube.nc") as file:
        xr.testing.assert_equal(file, cube)
        assert file.estimator.values.tolist() == ["a", LABEL]
        assert "on purpose" in file.message.sel(estimator=LABEL, replicate=2).values[0, 0]
        assert file.attrs == cube.attrs
        assert (file.status.dtype, file.status.flag_meanings) == ("int8", cube.status.flag_meanings)
    assert [path.name for path in tmp_path.iterdir()] == ["cube.nc"]


def test_a_damaged_batch_is_exported_as_pending(call, out, tmp_path):
    shutil.copytree(out, tmp_path / "out")
    min(tmp_path.glob("out/cube.zarr/estimate/c.*")).write_bytes(b"x")
    assert (
        "8 fits are pending" in call("export", tmp_path / "out", "--netcdf", tmp_path / "c.nc")[2]
    )
    with xr.open_dataset(tmp_path / "c.nc") as file:
        assert (file.status == 0).sum() == 8


@pytest.mark.parametrize("name", ["study.toml", "folder", "absent/cube.nc"])
def test_a_bad_target_is_named_and_left_alone(call, out, tmp_path, name):
    (tmp_path / "study.toml").write_text("mine")
    (tmp_path / "folder").mkdir()
    status, _, message = call("export", out, "--netcdf", tmp_path / name)
    assert (status, name in message) == (2, True)
    assert (tmp_path / "study.toml").read_text() == "mine"


def test_a_full_disk_is_named_and_the_earlier_export_stays(call, out, tmp_path):
    pytest.importorskip("resource")
    target = tmp_path / "cube.nc"
    call("export", out, "--netcdf", target)
    before = target.read_bytes()
    program = (
        "import resource, sys; from simstudy.cli.main import main;"
        f"resource.setrlimit(resource.RLIMIT_FSIZE, ({len(before) // 2},) * 2); sys.exit(main())"
    )
    command = [sys.executable, "-c", program, "export", out, "--netcdf", target]
    ended = subprocess.run(command, capture_output=True, text=True)
    assert (ended.returncode, "cube.nc: cannot be written" in ended.stderr) == (1, True)
    assert "Traceback" not in ended.stderr
    assert (list(tmp_path.iterdir()), target.read_bytes()) == ([target], before)


def test_a_message_that_hdf5_cannot_hold_is_still_exported(call, tmp_path, threads):
    study = toy_study(tmp_path, 2, '[estimators.b]\nmodel = "toys.py:Troubled"\ntrouble = "garble"')
    simstudy.run(study, tmp_path / "out", client=threads, progress=False)
    assert call("export", tmp_path / "out", "--netcdf", tmp_path / "cube.nc")[0] == 0
    with xr.open_dataset(tmp_path / "cube.nc") as file:
        assert re.search(r"a\?b .+ å", file.message.sel(estimator="b", replicate=2).values[0])


@pytest.mark.slow
def test_the_manuals_lines_of_r_read_it(call, out, tmp_path):
    need_r("ncdf4")
    lines = re.search(r"```r\n(.*?)```", (ROOT / "docs/cube.md").read_text("utf-8"), re.S)[1]
    call("export", out, "--netcdf", tmp_path / "cube.nc")
    (tmp_path / "read.R").write_text(lines + 'write.csv(fits, "fits.csv", row.names = FALSE)\n')
    subprocess.run(["Rscript", "read.R"], cwd=tmp_path, check=True)
    read = pd.read_csv(tmp_path / "fits.csv")
    mape = simstudy.open_cube(out).mape
    expected = mape.to_dataframe().reset_index()
    assert len(read) == len(expected)
    both = expected.merge(read, on=list(mape.dims), validate="1:1")
    assert both["mape_y"].tolist() == pytest.approx(expected["mape"].tolist(), nan_ok=True)
