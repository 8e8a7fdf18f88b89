"""Single fits spread over Dask workers, whose results come back and are not stored."""

import math
import uuid
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from typing import Any, TypeVar

from distributed import KilledWorker, wait

from simstudy.runner.activity import published
from simstudy.runner.guard import Guard
from simstudy.runner.workers import Connect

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
                _call, run, f"fit {n} of {len(calls)}", function, *each, pure=False
            )
            for n, each in enumerate(calls, 1)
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
