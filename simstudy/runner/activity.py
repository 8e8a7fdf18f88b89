"""What a worker's tasks are doing. It reaches the scheduler with the worker's heartbeats."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from distributed import get_worker

METRIC = "simstudy"


class Activity:
    """What one task is doing. `fits` counts the fits that it has finished."""

    def __init__(self, run: str, task: str) -> None:
        self.run, self.task, self.fits = run, task, 0
        self.now("starting")

    def now(self, doing: str, is_limited: bool = False) -> None:
        """Record what the task is doing. `is_limited` says whether the time limit applies."""
        self._state = doing, is_limited, time.monotonic()

    def report(self) -> dict[str, Any]:
        doing, is_limited, since = self._state
        facts = {"run": self.run, "task": self.task, "fits": self.fits, "doing": doing}
        return facts | {"is_limited": is_limited, "seconds": time.monotonic() - since}


class _Board:
    def __init__(self) -> None:
        self.activities: list[Activity] = []

    def __call__(self, worker: Any) -> list[dict[str, Any]]:
        return [each.report() for each in list(self.activities)]


@contextmanager
def published(run: str, task: str) -> Iterator[Activity]:
    activity, board = Activity(run, task), _Board()
    with suppress(ValueError):
        worker: Any = get_worker()
        # A new table, since the worker's event loop may be going through the old one.
        if METRIC not in worker.metrics:
            worker.metrics = {**worker.metrics, METRIC: board}
        board = worker.metrics[METRIC]
    board.activities.append(activity)
    try:
        yield activity
    finally:
        board.activities.remove(activity)
