import os
import subprocess
import sys
from pathlib import Path

import dask
import pytest

from simstudy import InputError
from simstudy.cli.parser import SYSTEMS
from simstudy.cluster import batch_systems
from simstudy.cluster.batch_systems import Resources, seconds_of
from simstudy.cluster.jobqueue import cluster_settings, job_class
from tests.support import only_on_unix

AWKWARD = "a b'c\"$(touch made)`touch made`;%j"
INDICES = {
    "slurm": "SLURM_ARRAY_TASK_ID",
    "pbs": "PBS_ARRAY_INDEX",
    "sge": "SGE_TASK_ID",
    "lsf": "LSB_JOBINDEX",
}


@only_on_unix
@pytest.mark.parametrize("system", SYSTEMS)
def test_array_scripts_pass_paths_as_text(system, tmp_path, monkeypatch):
    echo = tmp_path / "echo me"
    echo.write_text('#!/bin/bash\nprintf "%s\\n" "$@"\n')
    echo.chmod(0o755)
    monkeypatch.setattr(sys, "executable", str(echo))
    monkeypatch.chdir(tmp_path)
    script = batch_systems.scripts(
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
        batch_systems.scripts(Resources(system="sge"), ["a\n#$ -q other"], "out")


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


def worker_script(resources, configured):
    system = resources.system
    job = job_class(system, Path("logs"), Path("shared"))
    with dask.config.set({f"jobqueue.{system}.{key}": value for key, value in configured.items()}):
        settings = cluster_settings(resources) | ({"use_stdin": True} if system == "lsf" else {})
        del settings["scheduler_options"]
        return job("tls://127.0.0.1:1", name="job", **settings).job_script()


@pytest.mark.parametrize("system", SYSTEMS)
def test_worker_jobs_honour_flags_over_configuration_and_retire_in_time(system):
    resources = Resources(system=system, cores=2, walltime="02:00:00", account="fish")
    own = {"queue": "long", "cores": 8, "job-script-prologue": ["module load python"]}
    script = worker_script(resources, own)
    for words in (
        "long",
        "fish",
        "module load python",
        "--nworkers 2",
        "--nthreads 1",
        "--lifetime 6120s",
        "export PJRT_NPROC=1",
        *{"sge": ["#$ -pe smp 2", "#$ -S /bin/bash", "#$ -V"], "pbs": ["#PBS -V"]}.get(system, []),
    ):
        assert words in script
    # The last of two wins.
    assert script.rpartition("--memory-limit ")[2].split()[0] == "0"


@pytest.mark.filterwarnings("ignore:.*has been renamed")
@pytest.mark.parametrize("system", SYSTEMS)
def test_the_older_names_in_a_configuration_are_honoured(system):
    own = {"env-extra": ["module load R"], "job-extra": ["-pe mpi 2"], "extra": ["--preload x"]}
    script = worker_script(Resources(system=system, cores=2), own)
    assert all(words in script for (words,) in own.values())
    assert "-pe smp" not in script


@pytest.mark.parametrize(("system", "line"), [("pbs", "#PBS -V"), ("sge", "#$ -V")])
def test_array_jobs_keep_the_users_environment(system, line):
    scripts = batch_systems.scripts(Resources(system=system, jobs=2), [], "out")
    assert all(line in script.splitlines() for script in scripts.values())
