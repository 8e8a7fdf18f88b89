"""One batch, on a worker: simulate, fit, score, and write its own region of the cube."""

import os
import threading
import time
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from simstudy.errors import RunError
from simstudy.plugins.assess import failure
from simstudy.plugins.estimate import Estimate, Status
from simstudy.processes import code_version, favour_one_core
from simstudy.runner.record import Recorder, failure_record
from simstudy.runner.watchdog import Watchdog
from simstudy.runner.workbench import Workbench
from simstudy.stock.window import year_mask
from simstudy.store.cube import Batch, Cube
from simstudy.store.journal import Journal, Record, journal_name
from simstudy.store.output import WORK, Output
from simstudy.store.schema import VARIABLES
from simstudy.study.design import Cell
from simstudy.study.study import Study

_DEATHS_THAT_CONVICT = 2


@dataclass(frozen=True, kw_only=True)
class Job:
    """What a worker is told. `run` names this run, and a file that shows the output is in view."""

    study: Study
    location: str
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


def run_marker(run: str) -> str:
    return f"{WORK}/run-{run}.json"


def is_wanted(status: NDArray[np.int8], retry_failed: bool) -> NDArray[np.bool_]:
    return status != Status.CONVERGED if retry_failed else status == Status.PENDING


def worker_fault(location: str, run: str, version: str) -> str:
    """Why this worker cannot serve the run, or nothing."""
    if code_version() != version:
        return f"it has simstudy {code_version()}, but the client has {version}"
    if Output(location).read(run_marker(run)) is None:
        return f"it cannot see {location}; use a folder on a shared disk, or a URL"
    return ""


_local = threading.local()


def run_batch(job: Job, batch: Batch, attempt: int = 0) -> Outcome:
    start = time.perf_counter()
    if getattr(_local, "run", None) != job.run:
        if fault := worker_fault(job.location, job.run, job.version):
            raise RunError(f"a worker cannot be used: {fault}")
        if os.getpid() != job.client_pid:
            favour_one_core()
        _local.bench, _local.cube = Workbench(job.study), Cube(Output(job.location))
        _local.run = job.run
    output = _local.cube.output
    with output.lock(f"batch-{batch.number}"):
        with closing(Journal(output, batch.number, job.run, careful=attempt > 0)) as journal:
            work = _BatchWork(job, batch, _local.bench, _local.cube, journal)
            work.fit_all()
            work.commit()
        with suppress(OSError):
            output.remove(journal_name(batch.number))
    return Outcome(work.added, work.failed, work.fitting_seconds, time.perf_counter() - start)


class _BatchWork:
    def __init__(
        self, job: Job, batch: Batch, bench: Workbench, cube: Cube, journal: Journal
    ) -> None:
        self.job, self.batch, self.bench, self.cube, self.journal = job, batch, bench, cube, journal
        self.status = cube.read("status", batch.region)
        self.arrays: dict[str, NDArray[Any]] = {}
        self.added = self.failed = 0
        self.fitting_seconds = 0.0
        self.evaluated = year_mask(job.study.evaluation_years, job.study.stock.years)
        self._data_seen: set[tuple[int, ...]] = set()
        self._data_axes = [
            at for at, dim in enumerate(cube.fit_dims) if dim in (*cube.data_factors, "replicate")
        ]

    def fit_all(self) -> None:
        with closing(
            Watchdog(self.cube.output, self.batch.number, self.job.time_limit)
        ) as watchdog:
            for fit, record in self.journal.finished.items():
                self._keep(fit, record)
            data_key, recorder = None, None
            results: dict[str, Record] = {}
            for fit, cell, replicate in self._wanted():
                if verdict := self._verdict(fit, watchdog):
                    record = failure_record(verdict)
                else:
                    self.journal.begin(fit)
                    with watchdog.watching():
                        if data_key != (
                            key := (self.bench.key("operating_model", cell), replicate)
                        ):
                            data_key, recorder, results = key, self._generate(cell, replicate), {}
                        # Cells that differ only in a factor that neither side uses share a fit.
                        estimator = self.bench.key("estimator", cell)
                        if estimator not in results:
                            results[estimator] = self._analyse(cell, recorder)
                        record = results[estimator]
                    if isinstance(recorder, Recorder) and self._is_first_of_its_data(fit):
                        record = {**record, **recorder.of_data()}
                self.journal.finish(fit, record)
                self._keep(fit, record)

    def _wanted(self) -> Iterator[tuple[int, Cell, int]]:
        """The fits still to do, one data set after another."""
        region = self.batch.region
        wanted = is_wanted(self.status, self.job.retry_failed)
        # A URL has no locks, so there every run fills whole chunks, and so writes them alike.
        if self.cube.output.path:
            wanted[
                ..., max(self.job.study.settings.replicates - region["replicate"].start, 0) :
            ] = False
        starts = np.array([region[dim].start for dim in self.cube.fit_dims])
        positions = np.argwhere(wanted)
        # Batches begin with different estimators, so that workers compile different ones at first.
        turn = (positions[:, 1] + self.batch.number) % wanted.shape[1]
        for position in positions[np.lexsort([turn, *positions.T[self._data_axes]])]:
            fit = int(np.ravel_multi_index(position, wanted.shape))
            if fit not in self.journal.finished:
                *cell, replicate = (position + starts).tolist()
                yield fit, tuple(cell), replicate + 1

    def _verdict(self, fit: int, watchdog: Watchdog) -> Estimate | None:
        """The result of a fit that ended its worker."""
        if fit == self.journal.last_begun and watchdog.had_struck:
            return Estimate(status=Status.TIMED_OUT)
        if self.journal.attempts[fit] >= _DEATHS_THAT_CONVICT:
            return Estimate(status=Status.WORKER_DIED)
        return None

    def _generate(self, cell: Cell, replicate: int) -> Recorder | Estimate:
        try:
            return Recorder(self.bench.generate(cell, replicate), self.cube.labels, self.evaluated)
        except (Exception, SystemExit) as error:
            return failure(Status.SIMULATION_FAILED, error)

    def _analyse(self, cell: Cell, recorder: Recorder | Estimate | None) -> Record:
        if not isinstance(recorder, Recorder):
            assert recorder is not None
            return failure_record(recorder)
        start = time.perf_counter()
        try:
            estimate = self.bench.analyse(cell, recorder.replicate)
            seconds = time.perf_counter() - start
            record = recorder.of_fit(estimate, self.bench.assumed(cell, recorder.replicate))
        except (Exception, SystemExit) as error:
            seconds = time.perf_counter() - start
            record = recorder.of_fit(failure(Status.RAISED, error), recorder.replicate.stock)
        self.fitting_seconds += seconds
        return {**record, "seconds": seconds}

    def _is_first_of_its_data(self, fit: int) -> bool:
        position = np.unravel_index(fit, self.status.shape)
        key = tuple(int(position[axis]) for axis in self._data_axes)
        is_first = key not in self._data_seen
        self._data_seen.add(key)
        return is_first

    def _keep(self, fit: int, record: Record) -> None:
        position = np.unravel_index(fit, self.status.shape)
        of_data = tuple(position[axis] for axis in self._data_axes)
        for name, value in record.items():
            if name not in self.arrays:
                self.arrays[name] = self.cube.read(name, self.batch.region)
            self.arrays[name][of_data if VARIABLES[name].of_data else position] = value
        self.added += 1
        self.failed += record["status"] != Status.CONVERGED

    def commit(self) -> None:
        changed = (name for name in VARIABLES if name in self.arrays)
        self.cube.write(self.batch.region, ((name, self.arrays[name]) for name in changed))
