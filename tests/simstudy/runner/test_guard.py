"""A run makes progress, says what it waits for, or stops with the cause."""

import json
import os
import signal
import socket
import ssl
import subprocess
import sys
from contextlib import contextmanager

import pytest
import xarray as xr
from distributed import Client, LocalCluster

import simstudy
from simstudy import RunError, Status, waiting
from simstudy.cluster import guard, local
from simstudy.cluster.guard import spread
from simstudy.cluster.local import connection
from tests.runs import fits_made, one_model, troubled, wait_for
from tests.support import command, toy_study

pytestmark = pytest.mark.filterwarnings("ignore:the time limit")


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(waiting, "PATIENCE_SECONDS", 1.0)
    for name in ("_MARGIN_SECONDS", "_LEAST_WAIT_SECONDS"):
        monkeypatch.setattr(guard, name, 2.0)


@contextmanager
def own_cluster(**options):
    pages = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    usual = {"processes": False, "threads_per_worker": 1, "host": "127.0.0.1", "protocol": "tcp://"}
    with (
        LocalCluster(**usual, **options, dashboard_address=None, scheduler_kwargs=pages) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_a_fit_that_nothing_can_end_is_named_and_stops_the_run(
    tmp_path, threads, impatient, capsys
):
    study = one_model(troubled(tmp_path, "hang"))
    doing = "fitting operating_model halved, estimator hang, replicate 2"
    try:
        with pytest.raises(RunError, match=f"nothing can finish.*{doing}"):
            simstudy.run(study, tmp_path / "out", client=threads, time_limit=2, progress=False)
    finally:
        (tmp_path / "cure").touch()
    said = capsys.readouterr().err
    assert "No fit has finished for" in said
    assert doing in said


def test_a_scheduler_without_workers_is_waited_for_aloud_but_not_for_ever(
    call, tmp_path, impatient
):
    with own_cluster(n_workers=0) as client:
        flags = ["--scheduler", client.scheduler.address, "--time-limit", 3]
        status, _, said = call("run", toy_study(tmp_path), "--output", tmp_path / "out", *flags)
    assert status == 1
    assert "waiting for a worker to join" in said
    assert "has had no worker for 3 seconds" in said
    assert "does not use TLS" in said


def test_a_diagnostic_without_workers_stops_too(impatient, monkeypatch):
    monkeypatch.setattr(guard, "_LONGEST_WAIT_SECONDS", 1.0)
    with own_cluster(n_workers=0) as client, pytest.raises(RunError, match="no worker"):
        spread(abs, [(-1,)], connection(client=client))


def test_a_users_worker_is_not_left_paused_and_gets_its_setting_back(tmp_path):
    with own_cluster(n_workers=1, memory_limit="20MB") as client:
        (worker,) = client.cluster.workers.values()
        while worker.status.name != "paused":
            client.nthreads()
        cube = simstudy.run(toy_study(tmp_path, 2), tmp_path / "out", client=client, progress=False)
        assert (cube.status == 1).all()
        assert worker.memory_manager.memory_pause_fraction == 0.8


@pytest.mark.parametrize(("gigabytes", "workers"), [(0.5, 1), (5.5, 5), (64, 16)])
def test_the_default_workers_fit_the_memory_and_the_cores(monkeypatch, gigabytes, workers):
    monkeypatch.setattr(local, "CPU_COUNT", 16)
    monkeypatch.setattr(local, "free_memory", lambda: int(gigabytes * 2**30))
    assert local.default_workers() == workers


@pytest.mark.skipif(sys.platform != "linux", reason="it sets a limit that only Linux has")
def test_local_workers_finish_under_a_memory_limit_on_one_thread_behind_tls(tmp_path):
    study = toy_study(tmp_path, 4, '[estimators.b]\nmodel = "toys.py:Surroundings"\nseconds = 0.2')
    run = command("run", study, "--output", tmp_path / "out", "--no-report")
    limited = ["bash", "-c", 'ulimit -m 65536 && exec "$@"', "bash", *run]
    done = subprocess.run(limited, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    messages = xr.open_zarr(tmp_path / "out/cube.zarr").message.sel(estimator="b").values
    (facts,) = map(json.loads, set(messages.ravel()))
    assert facts["address"].startswith("tls://127.0.0.1:")
    assert (facts["memory_limit"], facts["threads"], facts["scratch_mode"]) == (None, "1", 0o700)


def test_local_workers_admit_no_client_without_their_key_and_stop_when_none_restarts(monkeypatch):
    monkeypatch.setattr(local, "_NO_PROCESS_SECONDS", 0.5)
    keyless = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    keyless.check_hostname, keyless.verify_mode = False, ssl.CERT_NONE
    with connection(1)(1) as workers:
        cluster = workers.client.cluster
        (nanny,) = cluster.workers.values()
        for address in (cluster.scheduler_address, nanny.address, nanny.worker_address):
            port = int(address.rpartition(":")[2])
            with (
                socket.create_connection(("127.0.0.1", port), 30) as plain,
                pytest.raises((ssl.SSLError, ConnectionError)),
                keyless.wrap_socket(plain, suppress_ragged_eofs=False) as secured,
            ):
                secured.recv(1)

        async def out_of_memory():
            raise MemoryError

        nanny.instantiate = out_of_memory
        os.kill(nanny.pid, signal.SIGTERM)
        watch = guard.Guard(workers, "run", 1000)
        with pytest.raises(RunError, match="every worker has ended"):
            wait_for(lambda: watch.check(0), 60)


def test_on_a_url_each_hung_fit_costs_one_time_limit(tmp_path):
    study = one_model(troubled(tmp_path, "hang"))
    study.write_text(study.read_text().replace("batch_size = 8", "batch_size = 6"))
    # fsspec's other name for the local disk, which is treated as any URL.
    url = f"local://{tmp_path}/out"
    cube = simstudy.run(study, url, workers=1, time_limit=4, progress=False)
    assert cube.status.values[0].tolist() == [[1, 1, 1], [1, Status.TIMED_OUT, 1]]
    # The first replicate twice, since no journal held it, then the hang and the third once each.
    assert fits_made(tmp_path) == 4
