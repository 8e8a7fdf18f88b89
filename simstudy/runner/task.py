"""One batch, on a worker: fit, score, and write its own region of the cube."""

import os
import threading
import time
from contextlib import ExitStack
from dataclasses import dataclass

from simstudy.cluster.watchdog import Watchdog
from simstudy.cluster.workers import published
from simstudy.errors import RunError
from simstudy.processes import WORKER_ENVIRONMENT, code_version, favour_one_core
from simstudy.runner.batch_work import BatchWork, LoopWork
from simstudy.runner.simulation import Simulation
from simstudy.runner.trial import simulation_of
from simstudy.store.batches import read_batch
from simstudy.store.cube import stored_cube
from simstudy.store.heartbeat import run_marker
from simstudy.store.journal import Journal
from simstudy.store.layout import Batch
from simstudy.store.output import Output
from simstudy.store.upkeep import confirm_layout
from simstudy.study.study import Study


@dataclass(frozen=True, kw_only=True)
class Job:
    """What a worker is told. `run` names this run, and a file that shows the output is in view.

    `edition` is that of the cube whose batches it is to fill, if it is to fill any.
    """

    study: Study
    location: str
    edition: str = ""
    run: str
    version: str
    client_pid: int
    time_limit: float
    retry_failed: bool


@dataclass(frozen=True)
class Outcome:
    """How many of a batch's fits this task added, and failed; and its time in and out of fits."""

    added: int
    failed: int
    fitting_seconds: float
    seconds: float


def task_name(batch: Batch) -> str:
    return f"batch {batch.number}"


def worker_fault(location: str, run: str, version: str) -> str:
    """Say why this worker cannot serve the run, or return an empty text if it can."""
    if code_version() != version:
        return f"it has simstudy {code_version()}, but the client has {version}"
    if Output(location).read(run_marker(run)) is None:
        return f"it cannot see {location}; use a folder on a shared disk, or a URL"
    return ""


_local = threading.local()


def run_batch(job: Job, batch: Batch, attempt: int = 0) -> Outcome:
    start = time.perf_counter()
    with published(job.run, task_name(batch)) as activity:
        simulation = joined(job)
        if _local.cube is None:
            _local.cube = stored_cube(Output(job.location))
        cube, output = _local.cube, _local.cube.output
        activity.now(f"waiting for the lock on {task_name(batch)}")
        with ExitStack() as held:
            held.enter_context(output.lock(f"batch-{batch.number}"))
            activity.now(f"reading {task_name(batch)}")
            confirm_layout(cube, job.edition)
            watchdog = Watchdog(output, batch.number, job.run, job.time_limit)
            held.callback(watchdog.close)
            journal = Journal(output, batch.number, job.run, attempt > 0 or watchdog.was_cut_short)
            held.callback(journal.close)
            values = read_batch(cube, batch)
            kind = LoopWork if cube.layout.is_closed_loop else BatchWork
            work = kind(simulation, values, journal, watchdog, activity, job.retry_failed)
            work.fit_all()
            if work.added:
                activity.now(f"scoring {task_name(batch)}")
                work.score(cube.attributes)
                activity.now(f"writing {task_name(batch)}")
                # On a URL, no lock has kept another run from rebuilding the cube.
                if not output.path:
                    confirm_layout(cube, job.edition)
                values.write(cube)
            journal.discard()
    seconds = time.perf_counter() - start
    return Outcome(work.added, work.failed, work.fitting_seconds, seconds)


def joined(job: Job) -> Simulation:
    """Return this worker's simulation of the job's study, which all its tasks share."""
    if getattr(_local, "run", None) != job.run:
        if fault := worker_fault(job.location, job.run, job.version):
            raise RunError(f"a worker cannot be used: {fault}")
        if os.getpid() != job.client_pid:
            favour_one_core(WORKER_ENVIRONMENT)
        _local.simulation, _local.cube, _local.run = simulation_of(job.study), None, job.run
    return _local.simulation
