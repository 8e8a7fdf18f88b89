"""Dask workers, as a run sees them, wherever they come from."""

import asyncio
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from typing import Any

from distributed import Client, get_worker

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
        return [activity.report() for activity in list(self.activities)]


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


KEEP_WORKERS = {
    # Dask would close a nanny, or cancel a job, whose worker takes 15 s to restart.
    "distributed.deploy.lost-worker-timeout": "3650 days",
    # These pages have no authentication.
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
}
"""Dask's settings for every cluster that simstudy starts."""


@dataclass(frozen=True)
class Workers:
    """A client, and what keeps its workers coming.

    `maintain` is called every second or so, and raises `RunError` if no worker can come. `awaited`
    says which are still to come; if none is, a run without workers ends after a while.
    """

    client: Client
    maintain: Callable[[], None] = lambda: None
    awaited: Callable[[], str] = lambda: ""

    def ask(
        self, question: Callable[..., Any], addresses: list[str] | None, seconds: float
    ) -> dict[str, Any]:
        """Run `question` on those workers, or all, and return the answers that come in time."""
        answers: dict[str, Any] = {}

        async def ask_one(address: str) -> None:
            answers.update(await self.client.run(question, workers=[address], on_error="ignore"))

        async def ask_all() -> None:
            everyone = addresses or await self.client.nthreads()
            await asyncio.gather(*map(ask_one, everyone), return_exceptions=True)

        with suppress(OSError):
            self.client.sync(ask_all, callback_timeout=seconds)
        return dict(answers)

    def tell(self, errand: Callable[[], None]) -> None:
        """Have every worker run it, without waiting, and whether or not it succeeds."""

        async def tell_all() -> None:
            with suppress(Exception):
                await self.client.run(errand, on_error="ignore")

        if loop := self.client.loop:
            loop.add_callback(tell_all)


Connect = Callable[[int], AbstractContextManager[Workers]]
"""Gives the workers for a number of tasks."""


class SharedWorkers:
    """A way to connect whose workers start when first needed, and stay until `stack` ends."""

    def __init__(self, connect: Connect, stack: ExitStack) -> None:
        self._connect, self._stack = connect, stack
        self._workers: Workers | None = None

    def __call__(self, tasks: int) -> AbstractContextManager[Workers]:
        if self._workers is None:
            self._workers = self._stack.enter_context(self._connect(tasks))
        return nullcontext(self._workers)
