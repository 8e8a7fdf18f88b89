"""The fits of one batch: generate a data set, analyse it, and record the result."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from simstudy.closed_loop.simulation import LoopSimulation
from simstudy.cluster.watchdog import Watchdog
from simstudy.cluster.workers import Activity
from simstudy.plugins.assess import failure
from simstudy.protocols.estimate import Estimate, Status
from simstudy.runner.backfill import backfill
from simstudy.runner.record import Recorder, failure_record
from simstudy.runner.scoring import score_batch
from simstudy.runner.simulation import Simulation
from simstudy.store.batches import BatchValues
from simstudy.store.journal import Journal, Record
from simstudy.study.design import Cell

_DEATHS_THAT_CONVICT = 2


def is_wanted(status: NDArray[np.int8], retry_failed: bool) -> NDArray[np.bool_]:
    return status != Status.CONVERGED if retry_failed else status == Status.PENDING


def fit_record(simulation: Simulation, cell: Cell, recorder: Recorder) -> Record:
    start = time.perf_counter()
    try:
        estimate = simulation.analyse(cell, recorder.replicate)
        seconds = time.perf_counter() - start
        record = recorder.of_fit(estimate, simulation.assumed_m(cell, recorder.replicate))
    except (Exception, SystemExit) as error:
        seconds = time.perf_counter() - start
        record = recorder.of_failure(failure(Status.RAISED, error))
    return {**record, "seconds": seconds}


def loop_record(simulation: LoopSimulation, cell: Cell, replicate: int) -> Record:
    start = time.perf_counter()
    try:
        record = simulation.loop(cell, replicate).run()
    except (Exception, SystemExit) as error:
        record = failure_record(failure(Status.SIMULATION_FAILED, error))
    return {**record, "seconds": time.perf_counter() - start}


@dataclass(frozen=True)
class _Fit:
    """One fit to make. `number` is its place in the batch."""

    number: int
    cell: Cell
    replicate: int


@dataclass(frozen=True)
class _DataSet:
    """One simulated data set, with its `results` by estimator.

    `source` is its recorder, or the failure to simulate it.
    """

    key: tuple[str, int]
    source: Recorder | Estimate
    results: dict[str, Record] = field(default_factory=dict)


@dataclass(eq=False)
class BatchWork:
    simulation: Simulation
    values: BatchValues
    journal: Journal
    watchdog: Watchdog
    activity: Activity
    retry_failed: bool
    added: int = 0
    failed: int = 0
    fitting_seconds: float = 0.0
    _last: _DataSet | None = None

    def fit_all(self) -> None:
        for fit in self._resume():
            with self._watched(fit):
                data = self._generate(fit)
                result = self._analyse(fit, data)
            self._record(fit, data, result)

    def score(self, attributes: Mapping[str, Any]) -> None:
        backfill(self.values, self.simulation)
        score_batch(self.values, self.simulation.metrics, attributes)

    def _generate(self, fit: _Fit) -> _DataSet:
        key = self.simulation.key("operating_model", fit.cell), fit.replicate
        if self._last is None or self._last.key != key:
            try:
                replicate = self.simulation.generate(fit.cell, fit.replicate)
                self._last = _DataSet(key, Recorder(replicate, self.values.layout.labels))
            except (Exception, SystemExit) as error:
                self._last = _DataSet(key, failure(Status.SIMULATION_FAILED, error))
        return self._last

    def _analyse(self, fit: _Fit, data: _DataSet) -> Record:
        if isinstance(data.source, Estimate):
            return failure_record(data.source)
        # Cells that differ only in a factor that neither side uses share a fit.
        estimator = self.simulation.key("estimator", fit.cell)
        if estimator not in data.results:
            data.results[estimator] = fit_record(self.simulation, fit.cell, data.source)
            self.fitting_seconds += data.results[estimator]["seconds"]
        return data.results[estimator]

    def _record(self, fit: _Fit, data: _DataSet, result: Record) -> None:
        of_data = self._of_data(fit, data.source) if isinstance(data.source, Recorder) else {}
        self._finish(fit, {**result, **of_data})

    def _resume(self) -> list[_Fit]:
        """Take up what an earlier attempt left, and return the fits that are still to do."""
        wanted, remaining = list(self._wanted()), []
        self.values.recover(self.journal.finished)
        for record in self.journal.finished.values():
            self._count(record)
        for fit in wanted:
            if fit.number == self.watchdog.timed_out:
                self._finish(fit, failure_record(Estimate(status=Status.TIMED_OUT)))
            elif self.journal.attempts[fit.number] >= _DEATHS_THAT_CONVICT:
                self._finish(fit, failure_record(Estimate(status=Status.WORKER_DIED)))
            else:
                remaining.append(fit)
        return remaining

    def _wanted(self) -> Iterator[_Fit]:
        """Yield the fits that are still to do, with those of each data set together."""
        batch, dims = self.values.batch, self.values.layout.fit_dims
        wanted = is_wanted(self.values["status"], self.retry_failed)
        # A URL has no locks, so there every run fills whole chunks, and so writes them alike.
        if self.journal.output.path:
            asked = self.simulation.study.settings.replicates - batch.region["replicate"].start
            wanted[..., max(asked, 0) :] = False
        starts = np.array([batch.region[dim].start for dim in dims])
        positions = np.argwhere(wanted)
        # Batches begin with different estimators, so that workers compile different ones at first.
        turn = (positions[:, 1] + batch.number) % wanted.shape[1]
        for position in positions[np.lexsort([turn, *positions.T[self.values.data_axes]])]:
            number = int(np.ravel_multi_index(position, wanted.shape))
            if number not in self.journal.finished:
                *cell, replicate = (position + starts).tolist()
                yield _Fit(number, tuple(cell), replicate + 1)

    @contextmanager
    def _watched(self, fit: _Fit) -> Iterator[None]:
        layout = self.values.layout
        places = zip(layout.factors, fit.cell, strict=True)
        labels = ", ".join(f"{dim} {layout.labels[dim][at]}" for dim, at in places)
        self.journal.begin(fit.number)
        self.activity.now(f"fitting {labels}, replicate {fit.replicate}", is_limited=True)
        with self.watchdog.watching(fit.number):
            yield

    def _of_data(self, fit: _Fit, recorder: Recorder) -> Record:
        """Return the values that are stored once for each data set, unless they already are."""
        values = self.values
        position = np.unravel_index(fit.number, values["status"].shape)
        same_data = tuple(
            at if axis in values.data_axes else slice(None) for axis, at in enumerate(position)
        )
        is_known = (values["status"][same_data] == Status.CONVERGED).any()
        if is_known and not np.isnan(values["maturity"][values.index("maturity", position)]).all():
            return {}
        return recorder.of_data()

    def _finish(self, fit: _Fit, record: Record) -> None:
        self.journal.finish(fit.number, record)
        self.values.keep(fit.number, record)
        self._count(record)

    def _count(self, record: Record) -> None:
        self.added += 1
        self.failed += record["status"] != Status.CONVERGED
        self.activity.fits = self.added


class LoopWork(BatchWork):
    """In a closed loop, a replicate of a scenario takes the place of a fit."""

    simulation: LoopSimulation

    def fit_all(self) -> None:
        # Cells that differ only in a factor that none of their tables uses share a replicate.
        done: dict[tuple[Any, ...], Record] = {}
        for fit in self._resume():
            with self._watched(fit):
                if (key := (fit.replicate, *self.simulation.keys(fit.cell))) not in done:
                    done[key] = loop_record(self.simulation, fit.cell, fit.replicate)
                    self.fitting_seconds += done[key]["seconds"]
            self._finish(fit, done[key])

    def score(self, attributes: Mapping[str, Any]) -> None:
        """Store no scores, because a closed loop's statistics pool the replicates."""
