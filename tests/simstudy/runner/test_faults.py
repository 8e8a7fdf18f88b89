"""Runs that meet trouble: fits that misbehave, kills, a full disk, and unfit workers."""

import errno
import os
import random
import signal
import subprocess
import sys
import time

import psutil
import pytest
import xarray as xr

import simstudy
from simstudy import InputError, Status
from simstudy.runner import task
from simstudy.store.output import Output
from tests.runs import (
    fits_made,
    is_worker,
    living_in_session,
    one_model,
    slow,
    start,
    troubled,
    wait_for,
)
from tests.support import assert_same_cube, cli, only_on_unix, slow_cases, toy_study

pytestmark = pytest.mark.filterwarnings("ignore:the time limit")


def test_a_failed_fit_is_recorded_with_its_cause_and_can_be_retried(tmp_path, threads):
    study = troubled(tmp_path, "raise", "exit", "shape", "scribble", "give up")
    cube = simstudy.run(study, tmp_path / "out", client=threads, progress=False)
    assert cube.where(cube.status != 1).message.count() == (cube.status != 1).sum()
    second = cube.sel(operating_model="honest", replicate=2).load()
    assert second.status.values.tolist() == [
        Status.CONVERGED,
        *[Status.RAISED] * 4,
        Status.NOT_CONVERGED,
    ]
    causes = ["", "on purpose", "SystemExit", "shape (3,)", "read-only", "too steep"]
    assert all(
        cause in message for cause, message in zip(causes, second.message.values, strict=True)
    )
    assert simstudy.status(tmp_path / "out").failed == 10

    (tmp_path / "cure").touch()
    assert (
        simstudy.run(study, tmp_path / "out", client=threads, progress=False).status != 1
    ).sum() == 10
    assert (
        simstudy.run(
            study, tmp_path / "out", client=threads, retry_failed=True, progress=False
        ).status
        == 1
    ).all()


def test_a_fit_that_hangs_or_kills_its_worker_is_recorded_and_the_study_goes_on(tmp_path):
    study = one_model(troubled(tmp_path, "hang", "die"))
    # Any restart is slower than this, and Dask would then close the nanny.
    impatient = os.environ | {"DASK_DISTRIBUTED__DEPLOY__LOST_WORKER_TIMEOUT": "1ms"}
    flags = ["--time-limit", 5, "--workers", 1, "--no-report"]
    done = cli("run", study, "--output", tmp_path / "out", *flags, env=impatient)
    assert done.returncode == 0, done.stderr
    assert "Traceback" not in done.stderr
    status = xr.open_zarr(tmp_path / "out/cube.zarr").status.values[0]
    assert status.tolist() == [[1, 1, 1], [1, Status.TIMED_OUT, 1], [1, Status.WORKER_DIED, 1]]


@only_on_unix
@pytest.mark.parametrize("number", [signal.SIGINT, *slow_cases(signal.SIGTERM)])
def test_an_interrupted_run_says_how_to_resume_leaves_no_process_and_loses_no_fit(
    tmp_path, threads, number
):
    study = slow(tmp_path, 20, 0.3)
    process = start(study, tmp_path / "out", "--workers", 2)
    wait_for(lambda: fits_made(tmp_path) >= 10)
    listening = [
        c
        for p in living_in_session(process.pid)
        for c in p.net_connections()
        if c.status == "LISTEN"
    ]
    assert {each.laddr.ip for each in listening} == {"127.0.0.1"}
    assert simstudy.status(tmp_path / "out").active_runs == 1
    (os.killpg if number == signal.SIGINT else os.kill)(process.pid, number)
    messages = process.communicate(timeout=60)[1]
    assert process.returncode == 128 + number
    assert "the same command resumes" in messages
    assert "Traceback" not in messages
    wait_for(lambda: not living_in_session(process.pid), 20)
    assert simstudy.summary(tmp_path / "out").attrs["partial"]
    assert (simstudy.run(study, tmp_path / "out", client=threads, progress=False).status == 1).all()
    # Only a fit that ended in the instant of the signal may have run twice, but for the three of
    # each cell that are checked.
    assert 40 + 3 <= fits_made(tmp_path) <= 42 + 2 * 3


def test_a_full_disk_at_any_write_leaves_a_cube_that_resumes(tmp_path, threads, monkeypatch):
    study, write = toy_study(tmp_path, 4), Output.write_all
    simstudy.run(study, tmp_path / "whole", client=threads, progress=False)
    for room in (3, 56, 62, 80, 100):
        writes = iter(range(999))

        def filling(files, room=room, writes=writes):
            for file in files:
                if next(writes) >= room:
                    raise OSError(errno.ENOSPC, "No space left on device")
                yield file

        with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
            patch.setattr(Output, "write_all", lambda self, files: write(self, filling(files)))
            simstudy.run(study, tmp_path / f"full{room}", client=threads, progress=False)
        simstudy.run(study, tmp_path / f"full{room}", client=threads, progress=False)
        assert_same_cube(tmp_path / f"full{room}", tmp_path / "whole")


def test_workers_of_another_version_or_with_no_view_are_caught(tmp_path, threads, monkeypatch):
    assert "cannot see" in task.worker_fault(str(tmp_path), "run", task.code_version())
    monkeypatch.setattr(task, "code_version", lambda: "0.0.1")
    with pytest.raises(InputError, match=r"it has simstudy 0\.0\.1"):
        simstudy.run(toy_study(tmp_path), tmp_path / "out", client=threads, progress=False)


@pytest.mark.slow
def test_three_shards_started_at_once_give_the_cube_of_one_run(tmp_path, threads):
    study = toy_study(tmp_path, 13)
    shards = [
        start(study, tmp_path / "out", "--workers", 1, "--shard", f"{number}/3")
        for number in (3, 1, 2)
    ]
    assert [(shard.communicate(timeout=200), shard.returncode)[1] for shard in shards] == [0, 0, 0]
    simstudy.run(study, tmp_path / "whole", client=threads, progress=False)
    assert_same_cube(tmp_path / "out", tmp_path / "whole")


@only_on_unix
@pytest.mark.slow
def test_runs_killed_at_random_moments_resume_to_the_same_cube(tmp_path, threads):
    study, rng = slow(tmp_path, 24, 0.01), random.Random(5)
    whole = simstudy.run(study, tmp_path / "whole", client=threads, progress=False).load()
    for trial in range(21):
        output, before = tmp_path / f"killed{trial}", fits_made(tmp_path)
        process, victim = (
            start(study, output, "--workers", 1),
            ("job", "client", "worker")[trial % 3],
        )
        fits = 0 if trial % 9 == 0 else rng.randrange(1, 40)
        wait_for(lambda: output.exists() and fits_made(tmp_path) - before >= fits)  # noqa: B023
        time.sleep(rng.uniform(0, 0.1))
        members = living_in_session(process.pid)
        workers = [each for each in members if is_worker(each, process.pid)]
        for each in {"job": members, "client": [psutil.Process(process.pid)], "worker": workers}[
            victim
        ]:
            each.kill()
        process.communicate(timeout=200)
        wait_for(lambda: not living_in_session(process.pid))  # noqa: B023
        if (output / "cube.zarr").exists():
            cube = xr.open_zarr(output / "cube.zarr").load()
            done = cube.status == 1
            xr.testing.assert_equal(cube.estimate.where(done), whole.estimate.where(done))
            assert victim != "worker" or done.all()
        simstudy.run(study, output, client=threads, progress=False)
        assert_same_cube(output, tmp_path / "whole")
        assert fits_made(tmp_path) - before <= 49 + 2 * 3


SCRIPT = """
from dataclasses import dataclass, replace
from pathlib import Path
import simstudy
from toys import Scaled

@dataclass(frozen=True)
class BesideTheScript(Scaled):
    def fit(self, stock):
        return replace(super().fit(stock), message=Path(__file__).name)

print("the script runs")
study = {"stock": "north-sea-cod", "operating_models": {"a": {"truth": "toys.py:Flat"}}}
study["estimators"] = {"b": {"model": BesideTheScript}}
print(simstudy.run(study, "out", replicates=1, workers=1).message.values.item())
"""


@pytest.mark.parametrize(
    "start_by", [["script.py"], pytest.param(["-m", "script"], marks=pytest.mark.slow)]
)
def test_a_script_without_a_main_guard_runs_once_and_keeps_its_file(tmp_path, start_by):
    toy_study(tmp_path)
    (tmp_path / "script.py").write_text(SCRIPT)
    done = subprocess.run([sys.executable, *start_by], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout.splitlines() == ["the script runs", "script.py"], done.stderr
