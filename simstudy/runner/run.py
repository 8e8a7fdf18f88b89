"""Filling a cube: find the batches still to do, and keep the workers busy with them."""

import asyncio
import json
import math
import os
import sys
import time
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from queue import Empty, Queue
from typing import Any

from distributed import Client, Future, KilledWorker
from tqdm import tqdm

from simstudy.errors import InputError, InputWarning, RunError
from simstudy.processes import code_version
from simstudy.runner.task import Job, Outcome, is_wanted, run_batch, run_marker
from simstudy.runner.workbench import Workbench
from simstudy.store.creation import prepare_cube
from simstudy.store.cube import Batch, Cube
from simstudy.store.journal import journal_name
from simstudy.store.output import WORK, Output
from simstudy.study.study import Study

DEFAULT_TIME_LIMIT = 1800.0

_HEARTBEAT_SECONDS = 5


@dataclass(frozen=True)
class Workers:
    """A client, and what must be done now and then to keep its workers coming."""

    client: Client
    maintain: Callable[[], None] = lambda: None


Connect = Callable[[int], AbstractContextManager[Workers]]
"""Gives the workers for a number of tasks."""


def fill_cube(
    study: Study,
    output: Output,
    connect: Connect,
    *,
    shard: tuple[int, int] = (1, 1),
    retry_failed: bool = False,
    time_limit: float = DEFAULT_TIME_LIMIT,
    progress: bool = True,
) -> tuple[Cube, list[Outcome]]:
    if not 1 <= shard[0] <= shard[1]:
        raise InputError(f"the shard is {shard[0]}/{shard[1]}, but I/N needs I from 1 to N")
    if not 0 < time_limit < 1e8:
        raise InputError("the time limit must be above zero, and under three years")
    cube = prepare_cube(output, study, Workbench(study).check)
    todo = list(_unfinished(cube, study.settings.replicates, shard, retry_failed))
    if not todo:
        return cube, []
    job = Job(
        study=study,
        location=output.location,
        run=uuid.uuid4().hex,
        version=code_version(),
        client_pid=os.getpid(),
        time_limit=time_limit,
        retry_failed=retry_failed,
    )
    tracker = _Progress(output, job.run, sum(count for _, count in todo), progress)
    try:
        with connect(len(todo)) as workers:
            _check_workers(workers.client, job)
            return cube, _dispatch(workers, job, [batch for batch, _ in todo], tracker)
    finally:
        tracker.close()


def _unfinished(
    cube: Cube, replicates: int, shard: tuple[int, int], retry_failed: bool
) -> Iterator[tuple[Batch, int]]:
    """The shard's batches that have work left, and how many fits each has."""
    leftovers = {f"{WORK}/{name}" for name in cube.output.names(WORK)}
    for batch in cube.batches(replicates):
        if batch.number % shard[1] == shard[0] - 1:
            status = cube.read("status", cube.within(batch.region, replicates))
            count = int(is_wanted(status, retry_failed).sum())
            if count or journal_name(batch.number) in leftovers:
                yield batch, count


def _check_workers(client: Client, job: Job) -> None:
    """Those that are there now. Later ones check themselves before their first batch."""
    arguments = job.location, job.run, job.version

    # Sent by value, so that a worker with no simstudy, or another, can still answer.
    def check(dask_worker: Any) -> tuple[str, bool]:
        try:
            from simstudy.runner.task import worker_fault as fault
        except ImportError as error:
            return f"it has no simstudy, or another version ({error})", False
        return fault(*arguments), bool(dask_worker.nanny) and dask_worker.state.nthreads == 1

    answers = client.run(check)
    if faults := [
        f"the worker at {address} cannot be used: {fault}"
        for address, (fault, _) in answers.items()
        if fault
    ]:
        raise InputError(*faults)
    if not all(restartable for _, restartable in answers.values()):
        message = "the time limit only holds on workers with a nanny and one thread each"
        warnings.warn(message, InputWarning, stacklevel=1)


def _dispatch(
    workers: Workers, job: Job, batches: Sequence[Batch], tracker: "_Progress"
) -> list[Outcome]:
    client = workers.client
    waiting = [(batch, 0) for batch in reversed(batches)]
    running: dict[Future, tuple[Batch, int]] = {}
    finished: Queue[Future] = Queue()
    outcomes = []
    try:
        while waiting or running:
            # A bounded window, so that neither the scheduler nor the client grows with the study.
            window = 2 * sum(client.nthreads().values()) + 2
            while waiting and len(running) < window:
                batch, attempt = waiting.pop()
                key = f"batch-{job.run}-{batch.number}-{attempt}"
                future = client.submit(
                    run_batch, job, batch, attempt, key=key, priority=-batch.number
                )
                running[future] = batch, attempt
                future.add_done_callback(finished.put)
            workers.maintain()
            tracker.beat()
            try:
                future = finished.get(timeout=1)
            except Empty:
                continue
            batch, attempt = running.pop(future)
            try:
                outcomes.append(future.result())
                tracker.add(outcomes[-1])
            except KilledWorker:
                # Every second death convicts one fit, so honest attempts are bounded.
                if (
                    attempt
                    > math.prod(each.stop - each.start for each in batch.region.values()) + 2
                ):
                    raise RunError(f"batch {batch.number} keeps killing its workers") from None
                waiting.append((batch, attempt + 1))
            except (InputError, RunError, OSError):
                raise
            except (Exception, asyncio.CancelledError) as error:
                raise RunError(f"batch {batch.number} was lost: {error!r}") from error
    finally:
        with suppress(Exception):
            client.cancel(list(running))
    return outcomes


class _Progress:
    """The bar on standard error, and the file from which `status` tells the time left."""

    def __init__(self, output: Output, run: str, total: int, shown: bool) -> None:
        self.output, self.name = output, run_marker(run)
        self.started, self.beaten = time.time(), 0.0
        self.added = self.failed = 0
        # Workers look for this file, so it is made in a way that no scanner can refuse.
        output.touch(self.name)
        self.beat()
        interval = 0.2 if sys.stderr.isatty() else 30
        self.bar = tqdm(
            total=total, unit="fit", disable=not shown, mininterval=interval, smoothing=0.1
        )
        self.bar.set_postfix_str("0 failed", refresh=False)

    def add(self, outcome: Outcome) -> None:
        self.added += outcome.added
        self.failed += outcome.failed
        self.bar.set_postfix_str(f"{self.failed} failed", refresh=False)
        self.bar.update(min(outcome.added, self.bar.total - self.bar.n))

    def beat(self) -> None:
        if (now := time.time()) - self.beaten > _HEARTBEAT_SECONDS:
            self.beaten = now
            state = {"started": self.started, "beaten": now, "added": self.added}
            with suppress(OSError):
                self.output.write(self.name, json.dumps(state).encode())

    def close(self) -> None:
        self.bar.close()
        with suppress(OSError):
            self.output.remove(self.name)
