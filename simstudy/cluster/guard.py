"""A run either makes progress, or says what it waits for, or stops with the cause."""

import math
import time
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Any, TypeVar

from distributed import KilledWorker, wait

from simstudy import waiting
from simstudy.cluster.workers import METRIC, Connect, Workers, published
from simstudy.errors import RunError
from simstudy.waiting import announce, duration, pauses

_POLL_SECONDS, _ANSWER_SECONDS = 1.0, 5.0
# Longer than the watchdog and a nanny take to end a fit at its time limit.
_MARGIN_SECONDS = 30.0
# For a scheduler or its first worker. Between these two, the time limit decides.
_LEAST_WAIT_SECONDS, _LONGEST_WAIT_SECONDS = 120.0, 86_400.0
_UNHEARD_SECONDS = 15.0
_MOST_WORKERS_SHOWN = 8


@dataclass(frozen=True)
class _Worker:
    """A worker, with this run's `tasks` as of its last heartbeat, `unheard` seconds ago."""

    address: str
    status: str
    tasks: list[Mapping[str, Any]]
    has_other_work: bool
    unheard: float

    def is_stuck(self, limit: float) -> bool:
        overdue = [t["is_limited"] and t["seconds"] + self.unheard > limit for t in self.tasks]
        return self.unheard > limit or (bool(overdue) and all(overdue))

    def __str__(self) -> str:
        doings = [f"{t['doing']}, for {duration(t['seconds'] + self.unheard)}" for t in self.tasks]
        doings = doings or ["busy with other work" if self.has_other_work else "idle"]
        doings += [self.status] if self.status != "running" else []
        if self.unheard > _UNHEARD_SECONDS:
            doings.append(f"not heard from for {duration(self.unheard)}")
        return f"the worker at {self.address}: {'; '.join(doings)}"


class Guard:
    """Watches over one run's workers. `check` must be called every second or so."""

    def __init__(self, workers: Workers, run: str, time_limit: float) -> None:
        self.workers, self.run, self.time_limit = workers, run, time_limit
        self._seen: list[_Worker] = []
        self._heard: dict[str, tuple[float, float]] = {}
        self._fits: dict[str, int] = {}
        self._pause_fractions: dict[str, Any] = {}
        self._clock = self._answered = self._staffed = 0.0
        self._polled = -_POLL_SECONDS
        self.threads = 0
        self._ticked = time.monotonic()
        self._finished = -1

    def fits_under_way(self, tasks: Iterable[str]) -> int:
        """The fits that these unfinished tasks are known to have made."""
        return sum(self._fits.get(task, 0) for task in tasks)

    def check(self, finished: int) -> None:
        """Report or stop a stalled run. `finished` is any count that grows with the work done."""
        self.workers.maintain()
        self._tick()
        if finished != self._finished:
            self._finished, self._progressed = finished, self._clock
            self._pauses = pauses(waiting.PATIENCE_SECONDS)
            self._next_report = self._clock + next(self._pauses)
        if self._clock - self._polled >= _POLL_SECONDS:
            self._poll()
            self._stop_if_hopeless()
        if self._clock >= self._next_report:
            self._next_report = self._clock + next(self._pauses)
            quiet = duration(self._clock - self._progressed)
            announce("\n  ".join([f"No fit has finished for {quiet}.", *self._account()]))

    def _tick(self) -> None:
        """Advance the clock, but not over time when this process stood still, as in sleep."""
        now = time.monotonic()
        self._clock += min(now - self._ticked, 2 * _ANSWER_SECONDS)
        self._ticked = now

    def _poll(self) -> None:
        client, self._polled = self.workers.client, self._clock
        try:
            facts = client.sync(
                client.scheduler.identity, n_workers=-1, callback_timeout=_ANSWER_SECONDS
            )
        except (OSError, AttributeError):
            return  # The client has no scheduler while it reconnects.
        self._answered = self._clock
        self._seen = [self._worker(address, worker) for address, worker in facts["workers"].items()]
        self.threads = sum(worker["nthreads"] for worker in facts["workers"].values())
        if self._seen or self.workers.awaited():
            self._staffed = self._clock
        self._fits |= {t["task"]: t["fits"] for worker in self._seen for t in worker.tasks}
        if paused := [worker.address for worker in self._seen if worker.status == "paused"]:
            self.forbid_pausing(paused)

    def _worker(self, address: str, facts: Mapping[str, Any]) -> _Worker:
        # By our own clock, since the scheduler's may differ.
        if self._heard.get(address, (None,))[0] != facts["last_seen"]:
            self._heard[address] = facts["last_seen"], self._clock
        metrics = facts["metrics"]
        return _Worker(
            address,
            facts["status"],
            [task for task in metrics.get(METRIC, ()) if task["run"] == self.run],
            bool(metrics.get("task_counts", {}).get("executing")),
            self._clock - self._heard[address][1],
        )

    def _stop_if_hopeless(self) -> None:
        patience = min(max(self.time_limit, _LEAST_WAIT_SECONDS), _LONGEST_WAIT_SECONDS)
        if self._clock - self._answered > patience:
            raise RunError(f"the Dask scheduler has not answered for {duration(patience)}")
        if self._clock - self._staffed > patience:
            raise RunError(f"the Dask scheduler has had no worker for {duration(patience)}")
        limit = self.time_limit + _MARGIN_SECONDS
        stuck = [worker for worker in self._seen if worker.is_stuck(limit)]
        working = [worker for worker in self._seen if worker.tasks and worker not in stuck]
        if stuck and not working and self._clock - self._progressed > _MARGIN_SECONDS:
            raise RunError(
                f"nothing can finish: {stuck[0]}. That is past the time limit, and the worker was "
                "not restarted, which needs a Dask worker with a nanny and one thread"
            )

    def _account(self) -> list[str]:
        if self._clock - self._answered > _ANSWER_SECONDS:
            return ["The Dask scheduler does not answer."]
        workers = sorted(
            self._seen, key=lambda worker: -max([-1, *(t["seconds"] for t in worker.tasks)])
        )
        lines = [str(worker) for worker in workers[:_MOST_WORKERS_SHOWN]]
        if more := len(workers) - len(lines):
            lines.append(f"and {more} more workers")
        if awaited := self.workers.awaited():
            lines.append(f"waiting for {awaited}")
        return lines or ["waiting for a worker to join the Dask scheduler"]

    def forbid_pausing(self, addresses: list[str] | None = None) -> None:
        """Stop Dask from pausing workers until they spill data, since ours hold none to spill."""
        for address, fraction in self._set_pause_fraction(False, addresses).items():
            self._pause_fractions.setdefault(address, fraction)

    def close(self) -> None:
        """Leave the workers of a user's own cluster as they were."""
        for fraction in set(self._pause_fractions.values()) - {False}:
            addresses = [a for a, was in self._pause_fractions.items() if was == fraction]
            self._set_pause_fraction(fraction, addresses)

    def _set_pause_fraction(self, fraction: Any, addresses: list[str] | None) -> dict[str, Any]:
        # Sent by value, like any function that is defined inside another.
        def swap(dask_worker: Any) -> Any:
            manager = dask_worker.memory_manager
            if not manager.memory_limit:
                return False
            before, manager.memory_pause_fraction = manager.memory_pause_fraction, fraction
            if fraction is False and dask_worker.status.name == "paused":
                dask_worker.status = type(dask_worker.status).running
            return before

        return self.workers.ask(swap, addresses, _ANSWER_SECONDS)


Result = TypeVar("Result")


def spread(
    function: Callable[..., Result],
    calls: Sequence[Sequence[Any]],
    connect: Connect,
    time_limit: float = math.inf,
) -> list[Result | None]:
    """The result of each call, or None if it kept killing its worker."""
    run = uuid.uuid4().hex
    with connect(len(calls)) as workers, closing(Guard(workers, run, time_limit)) as guard:
        guard.forbid_pausing()
        futures = [
            workers.client.submit(
                _call, run, f"fit {n} of {len(calls)}", function, *call, pure=False
            )
            for n, call in enumerate(calls, 1)
        ]
        while unfinished := [future for future in futures if not future.done()]:
            guard.check(len(futures) - len(unfinished))
            with suppress(TimeoutError), workers.client.as_current():
                wait(unfinished, timeout=1)
        results: list[Result | None] = []
        for future in futures:
            try:
                results.append(future.result())
            except KilledWorker:
                results.append(None)
        return results


def _call(run: str, name: str, function: Callable[..., Result], *arguments: Any) -> Result:
    with published(run, name) as activity:
        activity.now(f"running {name}", is_limited=True)
        return function(*arguments)
