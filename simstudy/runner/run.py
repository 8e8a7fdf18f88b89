"""Filling a cube: check what it holds, find the batches still to do, and keep the workers busy."""

import asyncio
import math
import os
import time
import uuid
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from typing import Any

from distributed import KilledWorker
from tqdm import tqdm

from simstudy.cluster.guard import Guard, spread
from simstudy.cluster.tasks import Tasks
from simstudy.cluster.workers import Connect, SharedWorkers, Workers
from simstudy.errors import InputError, RunError, warn
from simstudy.processes import code_version
from simstudy.runner.batching import batch_count, batch_shape, scheduled
from simstudy.runner.changed_code import CodeCheck, may_have_changed
from simstudy.runner.preparation import Checked, cells_in, grow_cube, has_other_cells, prepare_cube
from simstudy.runner.repeating import Sample, repeat_fit, repeat_samples
from simstudy.runner.stages import Stages, at_present_stage
from simstudy.runner.task import Job, Outcome, is_wanted, run_batch, task_name
from simstudy.store.cube import Cube, read_batch, warn_of_damage
from simstudy.store.journal import Heartbeat, Record, finished_fits, journal_name
from simstudy.store.layout import Batch
from simstudy.store.output import WORK, Output
from simstudy.store.ownership import find_cube, stored_cube
from simstudy.store.schema import FORMAT_VERSION
from simstudy.store.shares import is_asked
from simstudy.study.design import Cell
from simstudy.study.study import Study
from simstudy.waiting import announce, announced, is_watched

DEFAULT_TIME_LIMIT = 1800.0

_CHECK_SECONDS = 60
_REPEATS_AT_ONCE = 512


def fill_cube(
    study: Study,
    output: Output,
    connect: Connect,
    *,
    shard: tuple[int, int] = (1, 1),
    cores: int = 1,
    retry_failed: bool = False,
    redo_changed: bool = False,
    always_check: bool = False,
    time_limit: float | None = None,
    progress: bool = True,
) -> tuple[Cube, list[Outcome]]:
    """Run the fits that the cube still lacks, and return it with each batch's outcome.

    The batches are sized for a cluster of `cores` cores. Before any fit is added, or in any case if
    `always_check`, the present code must give the results that are stored. Cells in which it does
    not are refused, or with `redo_changed` run again. A study that grows goes on until it has its
    precision, unless this is one of several shards.
    """
    check_shard(shard)
    job = _job(study, output, retry_failed, time_limit)
    with ExitStack() as stack:
        workers = SharedWorkers(_for_all_stages(connect, study, cores, shard), stack)
        run = _Run(job, output, workers, shard, cores, progress)
        cube = run.prepared(redo_changed, always_check)
        if not study.precision:
            return cube, run.fill(cube)
        return run.fill_stages(cube, Stages(study, study.precision, progress))


def prepare_for_shards(
    study: Study,
    output: Output,
    connect: Connect,
    *,
    cores: int,
    retry_failed: bool = False,
    redo_changed: bool = False,
    time_limit: float | None = None,
) -> Cube:
    """Make the cube ready for a job array. This checks each plug-in, and the shards each cell.

    If a study that grows has finished a stage, the cube is made ready for the next.
    """
    job = _job(study, output, retry_failed, time_limit)
    with ExitStack() as stack:
        run = _Run(job, output, SharedWorkers(connect, stack), (1, 1), cores, progress=True)
        cube = run.prepared(redo_changed, leaves_fits=True)
        if study.precision and study.grows and not run.unfinished(cube)[0]:
            if following := Stages(study, study.precision, is_aloud=True).following(cube):
                cube = run.at_stage(following).prepared(redo_changed=False, leaves_fits=True)
        elif study.precision:
            Stages(study, study.precision, is_aloud=False).begin(cube)
        return cube


def _for_all_stages(connect: Connect, study: Study, cores: int, shard: tuple[int, int]) -> Connect:
    """The workers start once, so there must be enough for the last stage."""
    if not study.grows or shard[1] > 1:
        return connect
    last = study.with_replicates(study.most_replicates)
    return lambda tasks: connect(max(tasks, batch_count(last, batch_shape(last, cores))))


def _job(study: Study, output: Output, retry_failed: bool, time_limit: float | None) -> Job:
    return Job(
        study=at_present_stage(study, find_cube(output)) if study.grows else study,
        location=output.location,
        run=(name := uuid.uuid4().hex),
        first_run=name,
        version=code_version(),
        client_pid=os.getpid(),
        time_limit=checked_time_limit(time_limit),
        retry_failed=retry_failed,
    )


@dataclass(frozen=True)
class _Run:
    """`sound` has the edition and the number of each batch that has been checked for damage."""

    job: Job
    output: Output
    connect: Connect
    shard: tuple[int, int]
    cores: int
    progress: bool
    sound: set[tuple[str, int]] = field(default_factory=set)

    def prepared(
        self, redo_changed: bool, always_check: bool = False, leaves_fits: bool = False
    ) -> Cube:
        """Check the stored fits, and only then make or change the cube."""
        checked = None
        if cube := find_cube(self.output):
            checked = self._checked(cube, redo_changed, always_check, leaves_fits)
        return prepare_cube(self.output, self.job.study, self.cores, self.shard[1] > 1, checked)

    def at_stage(self, study: Study) -> "_Run":
        # Failed fits are tried again once, and not at every stage.
        job = replace(self.job, study=study, run=uuid.uuid4().hex, retry_failed=False)
        return replace(self, job=job)

    def fill_stages(self, cube: Cube, stages: Stages) -> tuple[Cube, list[Outcome]]:
        is_shard = self.shard[1] > 1
        stages.begin(cube, is_shard)
        outcomes = self.fill(cube)
        if is_shard:
            stages.conclude_shard(cube)
            return cube, outcomes
        while study := stages.following(cube):
            run = self.at_stage(study)
            # The stored fits are repeated before the first fit is added, in whichever stage.
            cube = grow_cube(cube, study, self.cores) if outcomes else run.prepared(False)
            # Another run may have gone further.
            outcomes += self.at_stage(at_present_stage(study, cube)).fill(cube)
        return cube, outcomes

    def fill(self, cube: Cube) -> list[Outcome]:
        todo, damage = self.unfinished(cube)
        warn_of_damage(cube, damage, "will be run again")
        if not todo:
            return []
        job = replace(self.job, edition=cube.edition)
        fits, unit = sum(count for _, count in todo), job.study.kind.unit
        heartbeat = Heartbeat(self.output, job.run)
        with (
            closing(_Progress(heartbeat, fits, self.progress, unit)) as tracker,
            self.connect(len(todo)) as workers,
            closing(Guard(workers, job.run, job.time_limit)) as guard,
        ):
            if not _check_workers(workers, job):
                warn(
                    "the time limit can only end a fit on a worker with a nanny and one thread; "
                    "on these workers, a fit that passes it stops the run"
                )
            guard.forbid_pausing()
            outcomes = _dispatch(guard, job, [batch for batch, _ in todo], tracker)
        # A replicate that has failed is its own explanation.
        if setbacks := [it.setback for it in outcomes if it.setback and not it.failed]:
            warn(
                f"some {unit}s were made one by one, which is slower, because the call that makes "
                f"many at once failed: {setbacks[0]}"
            )
        return outcomes

    def unfinished(self, cube: Cube) -> tuple[list[tuple[Batch, int]], list[str]]:
        """The shard's batches that have work left, with how many fits each has; and any damage."""
        study, asked = self.job.study, self.job.study.asked
        leftovers = {f"{WORK}/{name}" for name in cube.output.names(WORK)}
        todo, damage = [], []
        with announced("looking for the fits that the cube lacks"):
            for batch in scheduled(study, cube.layout, self.shard):
                # Only decoding finds all damage, but once in a run is enough.
                is_sound = (cube.edition, batch.number) in self.sound
                values = read_batch(cube, batch, () if is_sound else cube.layout.variables)
                if values.damage:
                    damage.append(values.damage)
                else:
                    self.sound.add((cube.edition, batch.number))
                wanted = is_wanted(values["status"], self.job.retry_failed)
                count = int((wanted & is_asked(asked, batch.region)).sum())
                has_journal = journal_name(batch.number) in leftovers
                if count or (has_journal and finished_fits(cube.output, batch.number)):
                    todo.append((batch, count))
        return todo, damage

    def _checked(
        self, cube: Cube, redo_changed: bool, always_check: bool, leaves_fits: bool
    ) -> Checked | None:
        """Repeat some stored fits, unless the run will add nothing to them."""
        study, sources = self.job.study, cells_in(cube, self.job.study)
        self.output.claim(holds_our_cube=True)
        is_rebuilt = cube.format_version < FORMAT_VERSION or has_other_cells(
            cube.layout, study, sources
        )
        todo = [] if is_rebuilt else [batch for batch, _ in self.unfinished(cube)[0]]
        is_demanded = redo_changed or always_check
        if not (todo or is_rebuilt or is_demanded or may_have_changed(cube, study)):
            return None
        only: set[Cell] | None = None
        if leaves_fits and not redo_changed:
            only = set()
        elif self.shard[1] > 1 and not (is_rebuilt or redo_changed):
            # Or each of many shards would repeat more fits than it adds.
            only = {cell for batch in todo for cell in _cells_of(batch)}
        with announced("reading some of the stored fits"):
            check = CodeCheck(cube, study, sources, self.job.retry_failed, only)
        # Another shard may have rebuilt the cube while it was read.
        with self.output.lock("cube"):
            now = stored_cube(self.output)
        if (now.folder, now.edition) != (cube.folder, cube.edition):
            return self._checked(now, redo_changed, always_check, leaves_fits)
        if check.samples:
            # The same workers go on to fill the cube, whose batches may yet be divided.
            is_all_known = todo and not redo_changed and self.cores == 1
            batches = (
                len(todo) if is_all_known else batch_count(study, batch_shape(study, self.cores))
            )
            self._repeat(check, batches)
        return Checked(check.cells_to_redo(redo_changed), cube.attributes.get("times_redone", 0))

    def _repeat(self, check: CodeCheck, batches: int) -> None:
        job, count = self.job, sum(map(len, check.samples.values()))
        # The replicates' labels are not needed, and may be a million.
        labels = {**check.cube.layout.labels, "replicate": ()}
        if self.progress:
            unit = job.study.kind.unit
            announce(f"Repeating {count:,} stored {unit}s, to check that the code gives the same.")

        def repeat(samples: Sequence[Sample]) -> Iterator[Record | None]:
            calls = [(job, labels, s.cell, s.replicate, uuid.uuid4().hex) for s in samples]
            for first in range(0, len(calls), _REPEATS_AT_ONCE):
                some = calls[first : first + _REPEATS_AT_ONCE]
                yield from spread(repeat_fit, some, self.connect, job.time_limit)

        with (
            closing(Heartbeat(self.output, job.run)),
            self.connect(max(count, batches)) as workers,
            announced("repeating stored fits"),
        ):
            _check_workers(workers, job)
            repeat_samples(check.samples, repeat)


def _cells_of(batch: Batch) -> Iterator[Cell]:
    *factors, _ = batch.region.values()
    return product(*(range(part.start, part.stop) for part in factors))


def check_shard(shard: tuple[int, int]) -> None:
    if not 1 <= shard[0] <= shard[1]:
        raise InputError(f"the shard is {shard[0]}/{shard[1]}, but I/N needs I from 1 to N")


def checked_time_limit(seconds: float | None) -> float:
    if seconds is not None and not 0 < seconds < 1e8:
        raise InputError("the time limit must be above zero, and under three years")
    return seconds or DEFAULT_TIME_LIMIT


def _check_workers(workers: Workers, job: Job) -> bool:
    """Check the workers that answer now, and return whether all of them can be restarted.

    The others check themselves before their first task.
    """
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
    return all(restartable for _, restartable in answers.values())


def _dispatch(
    guard: Guard, job: Job, batches: Sequence[Batch], tracker: "_Progress"
) -> list[Outcome]:
    waiting = deque((batch, 0) for batch in batches)
    ranks = {batch.number: rank for rank, batch in enumerate(batches)}
    outcomes: list[Outcome] = []
    with closing(Tasks[tuple[Batch, int]](guard.workers.client)) as running:
        while waiting or running:
            tracker.show(guard.fits_under_way(task_name(batch) for batch, _ in running))
            guard.check(tracker.fits + len(outcomes))
            # A bounded window, so that neither the scheduler nor the client grows with the study.
            room = min(2 * guard.threads + 2 - len(running), len(waiting))
            if attempts := [waiting.popleft() for _ in range(room)]:
                calls = {f"batch-{job.run}-{it[0].number}-{it[1]}": it for it in attempts}
                running.submit(partial(run_batch, job), calls, -ranks[attempts[0][0].number])
            for (batch, attempt), result in running.ended(seconds=1):
                if outcome := _outcome(result, batch, attempt):
                    outcomes.append(outcome)
                    tracker.add(outcome)
                else:
                    waiting.appendleft((batch, attempt + 1))
        tracker.show(0)
    return outcomes


def _outcome(result: Future[Outcome], batch: Batch, attempt: int) -> Outcome | None:
    """Return a batch's outcome, or None if the batch is to be tried again."""
    try:
        return result.result()
    except KilledWorker:
        # Every second death convicts one fit, and a cell is tried at once only until its first.
        if attempt > 2 * math.prod(part.stop - part.start for part in batch.region.values()) + 2:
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
        self._is_watched, self._drawn = is_watched(), time.monotonic()
        interval = 0.2 if self._is_watched else 30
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
        new = min(self.fits, self.bar.total) - self.bar.n
        if new > 0 and self.bar.update(new):
            self._drawn = time.monotonic()
        elif self._is_watched and time.monotonic() - self._drawn >= 1:
            # Its clock goes on during a long fit, which shows that the run is alive.
            self.bar.refresh()
            self._drawn = time.monotonic()
        self.heartbeat.beat(self.fits)

    def close(self) -> None:
        self.bar.close()
        self.heartbeat.close()
