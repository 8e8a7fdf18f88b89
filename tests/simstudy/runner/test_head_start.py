"""The workers of a command are copies of a fork server, and must behave as new processes do."""

import json
import os
import subprocess
import sys
from signal import SIG_IGN, SIGINT, getsignal

import psutil
import pytest
import xarray as xr

import simstudy
from tests.runs import living_in_session, start, wait_for
from tests.support import assert_same_cube, cli, toy_study

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has a fork server")

WITNESS = """
import gc, json, os, signal, sys, time
from dataclasses import dataclass, replace
from pathlib import Path
import numpy as np
from toys import Scaled

@dataclass(frozen=True)
class Witness(Scaled):
    def fit(self, stock):
        folder = Path(__file__).parent
        if not (mine := folder / f"{os.getpid()}.seen").exists():
            facts = {
                "draw": np.random.random(),
                "is_copy": "simstudy.cluster.template" in sys.modules,
                "is_deaf": signal.getsignal(signal.SIGINT) == signal.SIG_IGN,
                "collects_often": gc.get_threshold()[0] <= 2000,
                "safe_path": os.environ.get("PYTHONSAFEPATH"),
            }
            mine.write_text(json.dumps(facts))
            while len(list(folder.glob("*.seen"))) < 2:
                time.sleep(0.02)
        return super().fit(stock)
"""
STUDY = """
stock = "north-sea-cod"
replicates = 8
batch_size = 1
operating_models.a.truth = "toys.py:Flat"
estimators.b.model = "witness.py:Witness"
"""


def test_workers_are_copies_with_their_own_draws_and_import_nothing_from_the_working_folder(
    tmp_path,
):
    study = toy_study(tmp_path)
    study.write_text(STUDY)
    (tmp_path / "witness.py").write_text(WITNESS)
    (working := tmp_path / "working").mkdir()
    (working / "pandas.py").write_text("open('imported', 'w').close()")
    flags = ["--workers", 2, "--no-report", "--time-limit", 120]
    done = cli("run", study, "--output", tmp_path / "out", *flags, cwd=working)
    assert done.returncode == 0, done.stderr
    first, second = (json.loads(path.read_text()) for path in tmp_path.glob("*.seen"))
    assert first.pop("draw") != second.pop("draw")
    assert first.pop("is_deaf") == second.pop("is_deaf") == (getsignal(SIGINT) == SIG_IGN)
    assert first.pop("collects_often") and second.pop("collects_often")
    assert first == second == {"is_copy": True, "safe_path": os.environ.get("PYTHONSAFEPATH")}
    assert not (working / "imported").exists()


def test_the_server_has_no_thread_that_a_fork_would_lose():
    script = """
import os, sys
import simstudy.cluster.template
print(len(os.listdir("/proc/self/task")), "jax" in sys.modules, "distributed" in sys.modules)
"""
    one_core = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, env=one_core)
    assert done.stdout.split() == [b"1", b"True", b"True"], done.stderr


def test_a_faulty_study_gives_its_message_and_leaves_no_server(tmp_path):
    process = start(tmp_path / "absent.toml", tmp_path / "out")
    messages = process.communicate(timeout=120)[1]
    assert process.returncode == 2
    assert messages.startswith("error: ")
    assert "Traceback" not in messages
    wait_for(lambda: not living_in_session(process.pid), 20)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the time limit")
def test_a_run_goes_on_without_a_server_that_dies_while_it_loads(tmp_path, threads):
    def servers():
        children = psutil.Process(process.pid).children()
        return [child for child in children if "forkserver" in " ".join(child.cmdline())]

    process = start(study := toy_study(tmp_path), tmp_path / "out", "--workers", 1)
    wait_for(servers)
    servers()[0].kill()
    messages = process.communicate(timeout=200)[1]
    assert process.returncode == 0, messages
    simstudy.run(study, tmp_path / "whole", client=threads, progress=False)
    assert_same_cube(tmp_path / "out", tmp_path / "whole")


@pytest.mark.slow
def test_a_temporary_folder_too_deep_for_the_servers_socket_costs_only_time(tmp_path):
    (deep := tmp_path / ("d" * 120)).mkdir()
    arguments = "run", toy_study(tmp_path), "--output", tmp_path / "out", "--no-report"
    done = cli(*arguments, "--workers", 1, env=os.environ | {"TMPDIR": str(deep)})
    assert done.returncode == 0, done.stderr
    assert (xr.open_zarr(tmp_path / "out" / "cube.zarr").status == 1).all()
