"""Tasks under way on Dask, which are sent together and whose results come back by themselves.

A result is fetched from its worker, which answers only when its next fit lets go of the
interpreter. If the client waited for each in turn, one slow worker would leave all the others idle.
"""

import asyncio
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any, Generic, TypeVar

import distributed

Arguments = TypeVar("Arguments", bound=tuple[Any, ...])


class Tasks(Generic[Arguments]):
    """The calls whose results have not yet been taken. Each is known by its arguments."""

    def __init__(self, client: distributed.Client) -> None:
        self._client = client
        self._calls: dict[Future[Any], tuple[Arguments, distributed.Future]] = {}
        self._ended: SimpleQueue[Future[Any]] = SimpleQueue()

    def __len__(self) -> int:
        return len(self._calls)

    def __iter__(self) -> Iterator[Arguments]:
        return (arguments for arguments, _ in self._calls.values())

    def submit(
        self, function: Callable[..., Any], calls: Mapping[str, Arguments], priority: int
    ) -> None:
        """Send calls by their keys, to run in order. One message has one copy of the function."""
        columns = zip(*calls.values(), strict=True)
        tasks = self._client.map(function, *columns, key=list(calls), priority=priority, pure=False)
        loop: Any = self._client.loop
        for arguments, task in zip(calls.values(), tasks, strict=True):
            result = asyncio.run_coroutine_threadsafe(_fetched(task), loop.asyncio_loop)
            self._calls[result] = arguments, task
            result.add_done_callback(self._ended.put)

    def ended(self, seconds: float) -> list[tuple[Arguments, Future[Any]]]:
        """Take all the calls that have ended, with their results. Wait so long for a first."""
        results = []
        with suppress(Empty):
            results.append(self._ended.get(timeout=seconds))
            while True:
                results.append(self._ended.get_nowait())
        return [(self._calls.pop(result)[0], result) for result in results]

    def close(self) -> None:
        """Cancel the calls that are left."""
        tasks = [task for _, task in self._calls.values()]
        with suppress(Exception):
            self._client.sync(self._client.cancel, tasks, callback_timeout=5)
        for result in self._calls:
            with suppress(RuntimeError):  # The client's loop may have closed.
                result.cancel()


async def _fetched(task: distributed.Future) -> Any:
    return await task
