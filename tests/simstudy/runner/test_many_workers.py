"""What many workers share is asked seldom, and no worker holds up the others."""

import asyncio
import math
import os
import threading
from collections import Counter
from contextlib import closing, contextmanager
from pathlib import Path

import pytest
from distributed import Client, LocalCluster

import simstudy
from simstudy.cluster import watchdog
from simstudy.cluster.tasks import Tasks
from simstudy.cluster.watchdog import Watchdog
from simstudy.runner.batching import batch_count, batch_shape
from simstudy.store.output import WORK, Output
from simstudy.study.loading import load_study
from tests.runs import wait_for
from tests.support import toy_study

pytestmark = pytest.mark.filterwarnings("ignore:the time limit")


@contextmanager
def cluster_of(count):
    pages = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    usual = {"processes": False, "threads_per_worker": 1, "host": "127.0.0.1", "protocol": "tcp://"}
    with (
        LocalCluster(
            n_workers=count, **usual, scheduler_kwargs=pages, dashboard_address=None
        ) as local,
        Client(local, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def client():
    with cluster_of(4) as client:
        yield client


def test_the_first_two_batches_of_every_worker_go_in_one_message(client, tmp_path, monkeypatch):
    handlers, messages = client.cluster.scheduler.stream_handlers, []
    update_graph = handlers["update-graph"]

    async def noted(**message):
        messages.append([int(key.split("-")[2]) for key in message["keys"]])
        await update_graph(**message)

    monkeypatch.setitem(handlers, "update-graph", noted)
    cube = simstudy.run(toy_study(tmp_path, 40), tmp_path / "out", client=client, progress=False)
    batches = len(list((tmp_path / "out/cube.zarr/status").glob("c.*")))
    assert (cube.status == 1).all()
    assert sorted(messages[0]) == list(range(2 * 4 + 2))
    assert sorted(number for message in messages for number in message) == list(range(batches))
    assert batches > len(messages[0])


def test_a_result_that_its_worker_is_slow_to_give_holds_up_no_other(client, monkeypatch):
    asked, released = threading.Event(), threading.Event()
    for worker in client.cluster.workers.values():

        async def slow(comm, keys, give=worker.handlers["get_data"], **more):
            while "slow" in keys and not released.is_set():
                asked.set()
                await asyncio.sleep(0.01)
            return await give(comm, keys=keys, **more)

        monkeypatch.setitem(worker.handlers, "get_data", slow)
    with closing(Tasks(client)) as tasks:
        try:
            tasks.submit(abs, {"slow": (-1,)}, 0)
            assert asked.wait(60)
            tasks.submit(abs, {"quick": (-2,)}, 0)
            assert [(call, it.result()) for call, it in tasks.ended(60)] == [((-2,), 2)]
            assert list(tasks) == [(-1,)]
        finally:
            released.set()
        assert [(call, it.result()) for call, it in tasks.ended(60)] == [((-1,), 1)]


def test_calls_that_are_sent_together_run_in_their_order(tmp_path):
    def note(number, log=tmp_path / "log"):
        with log.open("a") as file:
            file.write(f"{number} ")

    order = [7, 3, 9, 1, 8, 2]
    with cluster_of(1) as client, closing(Tasks(client)) as tasks:
        tasks.submit(note, {f"note-{number}": (number,) for number in order}, 0)
        while tasks:
            tasks.ended(60)
    assert (tmp_path / "log").read_text().split() == list(map(str, order))


def test_calls_that_are_left_are_withdrawn_from_the_scheduler(client, tmp_path):
    def blocked(_, sign=tmp_path / "sign"):
        wait_for(sign.exists, 60)

    def held():
        return [key for key in list(client.cluster.scheduler.tasks) if key.startswith("left")]

    try:
        with closing(Tasks(client)) as tasks:
            tasks.submit(blocked, {f"left-{number}": (number,) for number in range(12)}, 0)
            wait_for(lambda: len(held()) == 12, 60)
        wait_for(lambda: not held(), 60)
    finally:
        (tmp_path / "sign").touch()


def test_files_are_all_given_to_the_disk_before_it_is_waited_for(tmp_path, monkeypatch):
    output, drafts, made = Output(tmp_path), [], []
    files = {f"array-{number}/c.0": b"%d" % number for number in range(5)}
    output.write_all((name, b"old") for name in files)
    monkeypatch.setattr(os, "fsync", lambda _: drafts.append(len(output.names(WORK))))
    monkeypatch.setattr(Path, "mkdir", lambda path, **_: made.append(path))
    output.write_all(files.items())
    assert (drafts, made) == ([5] * 5, [])
    assert {name: (tmp_path / name).read_bytes() for name in files} == files


def test_a_fault_among_several_files_leaves_the_old_ones_and_no_draft(tmp_path):
    def files():
        yield "first", b"new"
        raise OSError("the disk is full")

    output = Output(tmp_path)
    output.write("first", b"old")
    with pytest.raises(OSError, match="full"):
        output.write_all(files())
    assert (output.read("first"), output.names(WORK)) == (b"old", [])


def test_the_watchdog_truncates_only_the_note_of_an_earlier_attempt(tmp_path, monkeypatch):
    class Counting:
        def __init__(self, file):
            self.file, self.calls = file, Counter()

        def __getattr__(self, name):
            self.calls[name] += 1
            return getattr(self.file, name)

    monkeypatch.setattr(watchdog, "can_restart", lambda: True)
    output = Output(tmp_path)
    output.write(f"{WORK}/batch-0.hang", b"4\nTimeout (0:00:02)!\nThread 0x7f:\n")
    with closing(Watchdog(output, 0, "run", 600)) as dog:
        assert dog.timed_out == 4
        dog._note = note = Counting(dog._note)
        for fit in (1000, 7, 23):
            with dog.watching(fit):
                assert int(dog.path.read_bytes()) == fit
        assert note.calls["truncate"] == 1


@pytest.mark.parametrize(
    ("replicates", "cores"), [(500, 16), (1000, 64), (10_000, 64), (10_000, 256), (20_000, 256)]
)
def test_the_last_round_of_batches_leaves_few_cores_idle(replicates, cores):
    study = load_study("misreporting", replicates=replicates)
    shape = batch_shape(study, cores)
    busiest = math.ceil(batch_count(study, shape) / cores) * math.prod(shape.values())
    assert 12 * replicates / cores >= 0.92 * busiest
