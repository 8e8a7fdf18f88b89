"""Filling a cube: find the batches still to do, and keep the workers busy with them."""

import asyncio
import math
import os
import sys
import uuid
from collections.abc import Sequence
from contextlib import closing, suppress
from queue import Empty, Queue
from typing import Any

from distributed import Future, KilledWorker
from tqdm import tqdm

from simstudy.errors import InputError, RunError
from simstudy.processes import code_version
from simstudy.remarks import warn
from simstudy.runner.backfill import TRUTH_TOLERANCE
from simstudy.runner.batch_work import is_wanted
from simstudy.runner.guard import Guard
from simstudy.runner.preparation import prepare_cube
from simstudy.runner.task import Job, Outcome, run_batch, task_name
from simstudy.runner.workers import Connect, Workers
from simstudy.store.batches import read_batch, warn_of_damage
from simstudy.store.cube import Cube
from simstudy.store.heartbeat import Heartbeat
from simstudy.store.journal import finished_fits, journal_name
from simstudy.store.layout import Batch
from simstudy.store.output import WORK, Output
from simstudy.study.study import Study
from simstudy.waiting import announced

DEFAULT_TIME_LIMIT = 1800.0

_CHECK_SECONDS = 60


def fill_cube(
    study: Study,
    output: Output,
    connect: Connect,
    *,
    shard: tuple[int, int] = (1, 1),
    cores: int = 1,
    retry_failed: bool = False,
    time_limit: float | None = None,
    progress: bool = True,
) -> tuple[Cube, list[Outcome]]:
    """Run the fits that the cube still lacks, and return it with each batch's outcome.

    The batches are sized for a cluster of `cores` cores.
    """
    if not 1 <= shard[0] <= shard[1]:
        raise InputError(f"the shard is {shard[0]}/{shard[1]}, but I/N needs I from 1 to N")
    time_limit = checked_time_limit(time_limit)
    cube = prepare_cube(output, study, cores, is_shard=shard[1] > 1)
    with announced("checking the fits that the cube holds"):
        todo = _unfinished(cube, study.settings.replicates, shard, retry_failed)
    if not todo:
        return cube, []
    job = Job(
        study=study,
        location=output.location,
        layout=cube.layout.identity,
        run=uuid.uuid4().hex,
        version=code_version(),
        client_pid=os.getpid(),
        time_limit=time_limit,
        retry_failed=retry_failed,
    )
    fits, unit = sum(count for _, count in todo), "replicate" if study.loop else "fit"
    with (
        closing(_Progress(Heartbeat(output, job.run), fits, progress, unit)) as tracker,
        connect(len(todo)) as workers,
        closing(Guard(workers, job.run, time_limit)) as guard,
    ):
        _check_workers(workers, job)
        guard.forbid_pausing()
        outcomes = _dispatch(guard, job, [batch for batch, _ in todo], tracker)
    if (gap := max(outcome.truth_gap for outcome in outcomes)) > TRUTH_TOLERANCE:
        warn(
            f"{output.shown}: the simulated truth differs by up to {gap:.1%} from that of the "
            "stored fits to the same data sets, so old and new fits are not paired. A plug-in or "
            "simstudy has changed since; run the study again into a new --output"
        )
    return cube, outcomes


def checked_time_limit(seconds: float | None) -> float:
    if seconds is not None and not 0 < seconds < 1e8:
        raise InputError("the time limit must be above zero, and under three years")
    return seconds or DEFAULT_TIME_LIMIT


def _unfinished(
    cube: Cube, replicates: int, shard: tuple[int, int], retry_failed: bool
) -> list[tuple[Batch, int]]:
    """The shard's batches that have work left, and how many fits each has."""
    leftovers = {f"{WORK}/{name}" for name in cube.output.names(WORK)}
    todo, damage = [], []
    for batch in cube.layout.batches(replicates):
        if batch.number % shard[1] == shard[0] - 1:
            values = read_batch(cube, batch)
            damage += [values.damage] * bool(values.damage)
            status = values["status"][..., : replicates - batch.region["replicate"].start]
            count = int(is_wanted(status, retry_failed).sum())
            has_journal = journal_name(batch.number) in leftovers
            if count or (has_journal and finished_fits(cube.output, batch.number)):
                todo.append((batch, count))
    warn_of_damage(cube, damage, "will be run again")
    return todo


def _check_workers(workers: Workers, job: Job) -> None:
    """Check the workers that answer now. The others check themselves before their first batch."""
    arguments = job.location, job.run, job.version

    # Sent by value, so that a worker with no simstudy, or another, can still answer.
    def check(dask_worker: Any) -> tuple[str, bool]:
        try:
            from simstudy.runner.task import worker_fault as fault
        except ImportError as error:
            return f"it has no simstudy, or another version ({error})", False
        return fault(*arguments), bool(dask_worker.nanny) and dask_worker.state.nthreads == 1

    with announced("waiting for the workers to answer"):
        answers = workers.ask(check, None, _CHECK_SECONDS)
    if faults := [
        f"the worker at {address} cannot be used: {fault}"
        for address, (fault, _) in answers.items()
        if fault
    ]:
        raise InputError(*faults)
    if not all(restartable for _, restartable in answers.values()):
        warn(
            "the time limit can only end a fit on a worker with a nanny and one thread; "
            "on these workers, a fit that passes it stops the run"
        )


def _dispatch(
    guard: Guard, job: Job, batches: Sequence[Batch], tracker: "_Progress"
) -> list[Outcome]:
    client = guard.workers.client
    waiting = [(batch, 0) for batch in reversed(batches)]
    running: dict[Future, tuple[Batch, int]] = {}
    finished: Queue[Future] = Queue()
    outcomes: list[Outcome] = []
    try:
        while waiting or running:
            tracker.show(guard.fits_under_way(task_name(batch) for batch, _ in running.values()))
            guard.check(tracker.fits + len(outcomes))
            # A bounded window, so that neither the scheduler nor the client grows with the study.
            while waiting and len(running) < 2 * guard.threads + 2:
                batch, attempt = waiting.pop()
                key = f"batch-{job.run}-{batch.number}-{attempt}"
                future = client.submit(
                    run_batch, job, batch, attempt, key=key, priority=-batch.number
                )
                running[future] = batch, attempt
                future.add_done_callback(finished.put)
            try:
                future = finished.get(timeout=1)
            except Empty:
                continue
            batch, attempt = running.pop(future)
            if outcome := _outcome(future, batch, attempt):
                outcomes.append(outcome)
                tracker.add(outcome)
            else:
                waiting.append((batch, attempt + 1))
        tracker.show(0)
    finally:
        with suppress(Exception):
            client.sync(client.cancel, list(running), callback_timeout=5)
    return outcomes


def _outcome(future: Future, batch: Batch, attempt: int) -> Outcome | None:
    """Return a batch's outcome, or None if the batch is to be tried again."""
    try:
        with announced(f"waiting for the result of {task_name(batch)}"):
            return future.result()
    except KilledWorker:
        # Every second death convicts one fit, so honest attempts are bounded.
        if attempt > math.prod(each.stop - each.start for each in batch.region.values()) + 2:
            raise RunError(f"{task_name(batch)} keeps killing its workers") from None
        return None
    except (InputError, RunError, OSError):
        raise
    except (Exception, asyncio.CancelledError) as error:
        raise RunError(f"{task_name(batch)} was lost: {error!r}") from error


class _Progress:
    """The bar on standard error, and the heartbeat from which `status` tells the time left."""

    def __init__(self, heartbeat: Heartbeat, total: int, shown: bool, unit: str = "fit") -> None:
        self.heartbeat = heartbeat
        self.fits = self._stored = self._failed = 0
        interval = 0.2 if sys.stderr.isatty() else 30
        self.bar = tqdm(
            total=total, unit=unit, disable=not shown, mininterval=interval, smoothing=0.1
        )
        self.bar.set_postfix_str("0 failed", refresh=False)

    def add(self, outcome: Outcome) -> None:
        self._stored += outcome.added
        self._failed += outcome.failed
        self.bar.set_postfix_str(f"{self._failed} failed", refresh=False)

    def show(self, under_way: int) -> None:
        """Update the bar. `under_way` counts the finished fits of unfinished batches."""
        self.fits = self._stored + under_way
        if (new := min(self.fits, self.bar.total) - self.bar.n) > 0:
            self.bar.update(new)
        self.heartbeat.beat(self.fits)

    def close(self) -> None:
        self.bar.close()
        self.heartbeat.close()
