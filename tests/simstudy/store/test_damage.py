"""Chunks that are lost or damaged are found, never summarised, and fitted again."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import simstudy
from simstudy import InputError
from simstudy.store.layout import decode_chunk, encode_chunk
from tests.runs import fits_made, slow
from tests.support import as_format, assert_same_cube

pytestmark = pytest.mark.filterwarnings("ignore:the time limit")

HARMS = {
    "deleted": Path.unlink,
    "emptied": lambda path: path.write_bytes(b""),
    "cut short": lambda path: path.write_bytes(path.read_bytes()[:-3]),
    "flipped": lambda path: path.write_bytes(
        bytes(b ^ (at == 20) for at, b in enumerate(path.read_bytes()))
    ),
}


@pytest.fixture(scope="module")
def whole(tmp_path_factory, threads):
    """Two batches of eight fits, four of which are logged."""
    folder = tmp_path_factory.mktemp("whole")
    simstudy.run(slow(folder, 4, 0), folder / "out", client=threads, progress=False)
    return folder


@pytest.fixture
def out(whole, tmp_path):
    return Path(shutil.copytree(whole / "out", tmp_path / "out"))


def resume(whole, out, threads, older=()):
    before = fits_made(whole)
    simstudy.run(whole / "study.toml", out, client=threads, progress=False)
    assert_same_cube(out, whole / "out", [{"replicate": each} for each in older])
    return fits_made(whole) - before


def test_the_loss_of_any_chunk_makes_its_batch_pending(out, recwarn):
    chunks = [min(each.parent.glob("c.*")) for each in out.glob("cube.zarr/*/c.0.0*")]
    assert len(set(chunks)) > 25
    for chunk in set(chunks):
        chunk.rename(out / "kept")
        assert simstudy.status(out).pending == 8, chunk
        (out / "kept").rename(chunk)


@pytest.mark.parametrize("is_format_1", [False, True])
@pytest.mark.parametrize("harm", HARMS)
def test_a_harmed_batch_is_named_left_out_and_fitted_again(
    whole, out, threads, call, harm, is_format_1
):
    if is_format_1:
        as_format(1, out)
    HARMS[harm](out / "cube.zarr/mape/c.0.0.1.0")
    _, table, messages = call("summary", out, "--csv")
    assert "lost or damaged: mape/c.0.0.1.0" in messages
    assert "8 of 16 fits are pending" in messages
    assert {line.split(",")[-2] for line in table.splitlines()[1:]} == {"2"}
    with pytest.warns(UserWarning, match="will be run again"):
        # Its four fits, after the other four have been checked.
        assert resume(whole, out, threads, older=[1, 2] * is_format_1) == 4 + 4


def test_format_1_is_completed_without_a_false_alarm(whole, out, threads, recwarn):
    as_format(1, out)
    assert not list(out.glob("cube.zarr/message/c.*"))
    assert simstudy.summary(out).equals(simstudy.summary(whole / "out"))
    # Three fits of each of two cells are checked, and not stored.
    assert resume(whole, out, threads, older=[1, 2, 3, 4]) == 2 * 3
    assert not [each for each in recwarn if "damaged" in str(each.message)]
    expected = simstudy.open_cube(whole / "out").load()
    expected["parameter_at_boundary"][:] = float("nan")
    xr.testing.assert_identical(simstudy.open_cube(out), expected)


def test_lost_labels_and_metadata_are_restored_without_a_fit(whole, out, threads):
    for name in ("estimator/c.0", "year/c.0", "mape/zarr.json"):
        (out / "cube.zarr" / name).unlink()
    assert simstudy.summary(out).equals(simstudy.summary(whole / "out"))
    with pytest.warns(UserWarning, match="lost or damaged: estimator/c.0 and year/c.0"):
        simstudy.open_cube(out)
    assert resume(whole, out, threads) == 0
    assert (out / "cube.zarr/mape/zarr.json").exists()


def test_format_1_without_its_labels_is_not_read_with_others(out):
    as_format(1, out)
    (out / "cube.zarr/year/c.0").unlink()
    with pytest.raises(InputError, match=r"year/c\.0: these labels are lost"):
        simstudy.summary(out)


@pytest.mark.parametrize(
    ("new", "cause"), [('"version"', "lack 'format_version'"), ("format_version", "column")]
)
def test_a_damaged_root_is_named_with_the_cause(call, out, new, cause):
    root = out / "cube.zarr/zarr.json"
    root.write_text(root.read_text("utf-8").replace('"format_version"', new), "utf-8")
    status, _, message = call("summary", out)
    assert (status, "cube.zarr/zarr.json" in message, cause in message) == (2, True, True)


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot sync a folder")
def test_every_file_and_folder_is_synced_before_the_status(whole, out, threads, monkeypatch):
    events, replace, fsync, synced = [], Path.replace, os.fsync, set()
    folders = {each.stat().st_ino: each.name for each in (out / "cube.zarr").iterdir()}

    def noted_replace(draft, target):
        synced.remove(draft.stat().st_ino)
        replace(draft, target)
        if target.parent.parent.name == "cube.zarr":
            events.append(("write", target.parent.name))

    def noted_sync(descriptor):
        fsync(descriptor)
        synced.add(os.fstat(descriptor).st_ino)
        events.append(("sync", folders.get(os.fstat(descriptor).st_ino)))

    (out / "cube.zarr/status/c.0.0.0").unlink()
    monkeypatch.setattr(Path, "replace", noted_replace)
    monkeypatch.setattr(os, "fsync", noted_sync)
    resume(whole, out, threads)
    last = events.index(("write", "status"))
    written = [(at, name) for at, (action, name) in enumerate(events[:last]) if action == "write"]
    assert len(written) > 25
    assert all(("sync", name) in events[at:last] for at, name in written)
    assert ("sync", "status") in events[last:]


@pytest.mark.parametrize("dtype", ["float64", "str"])
@given(st.integers(0, 999), st.integers(1, 255))
def test_a_chunk_with_any_byte_changed_is_refused_or_unharmed(dtype, place, bits):
    values = np.array(["", "å", "a b"] * 2) if dtype == "str" else np.arange(6.0)
    content = bytearray(encode_chunk(values, dtype))
    assert (decode_chunk(bytes(content), dtype, [6]) == values).all()
    content[place % len(content)] ^= bits
    decoded = decode_chunk(bytes(content), dtype, [6])
    assert decoded is None or (decoded == values).all()
