"""Worker jobs that end, are cancelled or never start, on a mock of Slurm and on a real one."""

import json
import os
import shutil
import signal
import subprocess

import pytest
import xarray as xr

import simstudy
from simstudy import waiting
from simstudy.cluster import jobqueue
from tests.runs import start, wait_for
from tests.support import assert_same_cube, cli, only_on_unix, toy_study

pytestmark = [
    pytest.mark.filterwarnings("ignore:the time limit"),
    only_on_unix,
]

# The first line of `fates` says what becomes of the next job, and the last of all later ones.
MOCKS = {
    "sbatch": """
        id=1; until mkdir id$id 2>/dev/null; do id=$((id + 1)); done; cp "$1" job$id
        fate=$(sed -n "${id}p" fates); fate=${fate:-$(tail -n 1 fates)}
        [ $fate = lost ] || touch queued$id
        if [ $fate = run ] || [ $fate = die ]; then
            FATE=$fate bash job$id >/dev/null 2>&1 </dev/null & echo $! > pid$id
        fi
        [ $fate != slow ] || sleep 2
        echo "Submitted batch job $id"
    """,
    "scancel": "rm -f queued$1; [ ! -e pid$1 ] || pkill -P $(cat pid$1) || true",
    "squeue": "ls | sed -n 's/^queued\\(.*\\)/\\1 PENDING Priority/p'",
}
PROLOGUE = ['[ "$FATE" != die ] || { echo no such module; exit 1; }', "export LOADED=yes"]


class MockSlurm:
    def __init__(self, folder):
        self.folder, self.home = folder / "slurm", folder / "home"
        for each in (self.folder, self.home):
            each.mkdir()
        for name, body in MOCKS.items():
            (self.folder / name).write_text(f"#!/bin/bash\ncd '{self.folder}'\n{body}")
            (self.folder / name).chmod(0o755)
        self.environment = {
            "PATH": f"{self.folder}{os.pathsep}{os.environ['PATH']}",
            "HOME": str(self.home),
            "DASK_JOBQUEUE__SLURM__ENV_EXTRA": repr(PROLOGUE),
            "DASK_JOBQUEUE__SLURM__SCHEDULER_OPTIONS": repr({"host": "127.0.0.1"}),
        }

    def will(self, *fates):
        (self.folder / "fates").write_text("\n".join(fates) + "\n")

    @property
    def submitted(self):
        return len(list(self.folder.glob("id*")))

    @property
    def left_behind(self):
        return [*self.folder.glob("queued*"), *(set(self.home.iterdir()) - {self.home / ".config"})]


@pytest.fixture
def mock(tmp_path, monkeypatch):
    slurm = MockSlurm(tmp_path)
    for name, value in slurm.environment.items():
        monkeypatch.setenv(name, value)
    return slurm


def on_jobs(tmp_path, jobs=1):
    study = toy_study(tmp_path, 4, '[estimators.b]\nmodel = "toys.py:Surroundings"')
    return study, tmp_path / "out", "--cluster", "slurm", "--jobs", jobs


def test_a_job_that_dies_before_it_joins_is_replaced_and_no_key_is_left(mock, tmp_path):
    mock.will("die", "run")
    process = start(*on_jobs(tmp_path))
    said = process.communicate(timeout=300)[1]
    assert (process.returncode, mock.submitted) == (0, 2), said
    assert "job 1 ended before its workers joined" in said
    facts = json.loads(xr.open_zarr(tmp_path / "out/cube.zarr").message.values[0, 1, 0])
    assert facts["address"].startswith("tls://")
    expected = {"memory_limit": None, "threads": "1", "loaded": "yes", "scratch_mode": 0o700}
    assert facts.items() > expected.items()
    assert mock.left_behind == []


def test_jobs_that_all_die_stop_the_run_with_their_last_words(mock, tmp_path):
    mock.will("die")
    process = start(*on_jobs(tmp_path))
    said = process.communicate(timeout=300)[1]
    assert (process.returncode, mock.submitted, mock.left_behind) == (1, 3, [])
    assert "3 jobs in a row ended before their workers joined" in said
    assert "no such module" in said
    assert "Traceback" not in said


@pytest.mark.slow
def test_a_slow_cancellation_of_dead_jobs_is_waited_for_aloud(mock, tmp_path, call, monkeypatch):
    mock.will("lost")
    monkeypatch.setattr(jobqueue, "_LISTING_SECONDS", 0)
    with (mock.folder / "scancel").open("a") as script:
        script.write("\nsleep 1")
    monkeypatch.setattr(waiting, "PATIENCE_SECONDS", 0.2)
    study, out, *flags = on_jobs(tmp_path)
    status, _, said = call("run", study, "--output", out, *flags, "--interface", "lo")
    assert status == 1
    assert "waiting for the batch system to cancel the jobs that ended" in said


def test_jobs_that_vanish_from_the_queue_are_noticed(mock, tmp_path, call, monkeypatch):
    mock.will("lost")
    monkeypatch.setattr(jobqueue, "_LISTING_SECONDS", 0)
    monkeypatch.setattr(waiting, "PATIENCE_SECONDS", 0.2)
    study, out, *flags = on_jobs(tmp_path)
    status, _, said = call("run", study, "--output", out, *flags, "--interface", "lo")
    assert (status, mock.submitted) == (1, 3)
    assert "3 jobs in a row" in said
    assert "waiting for 1 of 1 jobs to start their workers" in said


@pytest.mark.parametrize("fate", ["queue", "slow"])
def test_a_hang_up_cancels_the_queued_jobs_and_those_being_submitted(mock, tmp_path, fate):
    mock.will(fate)
    process = start(*on_jobs(tmp_path, 2))
    wait_for(lambda: len(list(mock.folder.glob("queued*"))) == 2)
    for _ in range(2):
        process.send_signal(signal.SIGHUP)
    said = process.communicate(timeout=120)[1]
    assert (process.returncode, mock.left_behind) == (128 + signal.SIGHUP, []), said


@pytest.mark.parametrize(
    ("system", "program", "text"),
    [
        ("pbs", "qstat", "server:\nJob ID   Username\n------ ---\n12.server fish  Q"),
        ("sge", "qstat", "job-ID prior name\n-------\n     12 0.5 dask Eqw"),
        ("lsf", "bjobs", "JOBID USER STAT\n12    fish PEND"),
    ],
)
def test_each_queue_is_read_and_one_that_fails_proves_nothing(mock, system, program, text):
    (mock.folder / program).touch(0o755)
    (mock.folder / program).write_text(f"#!/bin/bash\necho '{text}'")
    assert list(jobqueue.queue_listing(system)) == ["12"]
    (mock.folder / program).write_text("#!/bin/bash\nexit 1")
    assert jobqueue.queue_listing(system) is None


@pytest.fixture
def slurm():
    if (
        not shutil.which("sinfo")
        or subprocess.run(["timeout", "10", "sinfo"], capture_output=True).returncode
    ):
        pytest.skip("no Slurm is running here")


@pytest.mark.slow
@pytest.mark.parametrize("route", ["run", "submit"])
def test_both_routes_give_the_local_cube_on_slurm(slurm, route, tmp_path, threads):
    study, output = toy_study(tmp_path, 20), tmp_path / "the user's $cube"
    study.write_text(study.read_text().replace("batch_size = 8", ""))
    flags = ["--cluster", "slurm", "--jobs", 2, "--cores", 2, "--walltime", "00:10:00"]
    flags += ["--interface", "lo", "--no-report"] if route == "run" else []
    done = cli(route, study, "--output", output, "--memory", "1GB", *flags)
    assert done.returncode == 0, done.stderr
    assert "Traceback" not in done.stderr
    wait_for(lambda: route == "run" or (output / "report.html").exists(), 300)
    simstudy.run(study, tmp_path / "local", client=threads, progress=False)
    assert_same_cube(output, tmp_path / "local")


@pytest.mark.slow
def test_a_run_on_slurm_grows_to_its_precision_as_a_local_one_does(slurm, tmp_path, threads):
    study, output = toy_study(tmp_path, 10), tmp_path / "out"
    target = '[precision]\nmetric = "mape"\nquantity = "ssb"\nmcse = 0.13\nmax_replicates = 400\n'
    study.write_text(study.read_text().replace("batch_size = 8", "") + target)
    flags = ["--cluster", "slurm", "--jobs", 2, "--walltime", "00:10:00", "--interface", "lo"]
    done = cli("run", study, "--output", output, "--memory", "1GB", "--no-report", *flags)
    assert done.returncode == 0 and "was met in each" in done.stderr, done.stderr
    cube = simstudy.run(study, tmp_path / "local", client=threads, progress=False)
    assert 50 < cube.sizes["replicate"] < 400
    assert_same_cube(output, tmp_path / "local")


@pytest.mark.slow
def test_a_job_cancelled_in_slurms_queue_is_replaced(slurm, tmp_path):
    name = f"held-{os.getpid()}"

    def queued():
        listing = ["squeue", "--noheader", "--format=%i", "--name", name]
        return subprocess.run(listing, capture_output=True, text=True).stdout.split()

    held = {"NAME": name, "JOB_EXTRA_DIRECTIVES": '["--hold"]', "INTERFACE": "lo"}
    held = {f"DASK_JOBQUEUE__SLURM__{key}": value for key, value in held.items()}
    process = start(*on_jobs(tmp_path), env=os.environ | held)
    wait_for(queued)
    subprocess.run(["scancel", first := queued()[0]], check=True)
    wait_for(lambda: set(queued()) - {first})
    subprocess.run(["scontrol", "release", *queued()], check=True)
    said = process.communicate(timeout=300)[1]
    assert process.returncode == 0, said
    assert "ended before its workers joined" in said
