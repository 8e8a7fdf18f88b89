import os
import shutil
import subprocess
import sys
import time

import dask
import pytest

import simstudy
from simstudy import InputError
from simstudy.cli.parser import SYSTEMS
from simstudy.runner import job_arrays
from simstudy.runner.batch_systems import Resources, seconds_of
from simstudy.runner.jobqueue import cluster_class, cluster_settings
from tests.support import assert_same_cube, cli, toy_study

AWKWARD = "a b'c\"$(touch made)`touch made`;%j"
INDICES = {
    "slurm": "SLURM_ARRAY_TASK_ID",
    "pbs": "PBS_ARRAY_INDEX",
    "sge": "SGE_TASK_ID",
    "lsf": "LSB_JOBINDEX",
}


@pytest.mark.parametrize("system", SYSTEMS)
def test_array_scripts_pass_paths_as_text(system, tmp_path, monkeypatch):
    echo = tmp_path / "echo me"
    echo.write_text('#!/bin/bash\nprintf "%s\\n" "$@"\n')
    echo.chmod(0o755)
    monkeypatch.setattr(sys, "executable", str(echo))
    monkeypatch.chdir(tmp_path)
    script = job_arrays.scripts(
        Resources(system=system, jobs=5, cores=2), [f"--output={AWKWARD}"], AWKWARD
    )["array.sh"]
    done = subprocess.run(
        ["bash", "-c", script],
        capture_output=True,
        text=True,
        env=os.environ | {INDICES[system]: "3"},
    )
    assert done.stdout.splitlines()[-2:] == ["--shard=3/5", f"--output={AWKWARD}"]
    assert "1-5" in script
    assert not (tmp_path / "made").exists()


def test_nothing_can_add_a_directive():
    with pytest.raises(InputError, match="--queue"):
        Resources(system="slurm", queue="short\n#SBATCH --mail-user=x")
    with pytest.raises(InputError, match="line break"):
        job_arrays.scripts(Resources(system="sge"), ["a\n#$ -q other"], "out")


@pytest.mark.parametrize(
    ("text", "system", "seconds"),
    [
        ("01:30:00", "pbs", 5400),
        ("90", "slurm", 5400),
        ("1-02", "slurm", 93600),
        ("10:30", "slurm", 630),
        ("10:30", "lsf", 37800),
    ],
)
def test_wall_times(text, system, seconds):
    assert seconds_of(text, system) == seconds


@pytest.mark.parametrize("system", SYSTEMS)
def test_worker_jobs_honour_flags_over_configuration_and_retire_in_time(system, tmp_path):
    job = cluster_class(system).job_cls
    resources = Resources(system=system, cores=2, walltime="02:00:00", account="fish")
    own = {"queue": "long", "cores": 8, "job-script-prologue": ["module load python"]}
    with dask.config.set({f"jobqueue.{system}.{key}": value for key, value in own.items()}):
        settings = cluster_settings(resources)
        del settings["scheduler_options"]
        script = job(
            "tls://127.0.0.1:1",
            name="job",
            **({"use_stdin": True} if system == "lsf" else {}),
            **settings,
        ).job_script()
    for words in (
        "long",
        "fish",
        "module load python",
        "--nworkers 2",
        "--nthreads 1",
        "--lifetime 6120s",
    ):
        assert words in script


@pytest.fixture
def slurm():
    if (
        not shutil.which("sinfo")
        or subprocess.run(["timeout", "10", "sinfo"], capture_output=True).returncode
    ):
        pytest.skip("no Slurm is running here")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the time limit")
@pytest.mark.parametrize("route", ["run", "submit"])
def test_both_routes_give_the_local_cube_on_slurm(slurm, route, tmp_path, threads):
    study, output = toy_study(tmp_path, 20), tmp_path / "the user's $cube"
    flags = ["--interface", "lo", "--no-report"] if route == "run" else []
    done = cli(
        route,
        study,
        "--output",
        output,
        "--cluster",
        "slurm",
        "--jobs",
        2,
        "--memory",
        "1GB",
        "--walltime",
        "00:10:00",
        *flags,
    )
    assert done.returncode == 0, done.stderr
    assert "Traceback" not in done.stderr
    deadline = time.monotonic() + 300
    while route == "submit" and not (output / "report.html").exists():
        assert time.monotonic() < deadline
        time.sleep(1)
    simstudy.run(study, tmp_path / "local", client=threads, progress=False)
    assert_same_cube(output, tmp_path / "local")
