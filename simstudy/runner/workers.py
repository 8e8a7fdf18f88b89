"""Dask workers, as a run sees them, wherever they come from."""

import asyncio
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext, suppress
from dataclasses import dataclass
from typing import Any

from distributed import Client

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
