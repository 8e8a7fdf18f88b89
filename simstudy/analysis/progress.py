"""How far a run has come, which can be asked while it goes on."""

import json
import time
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from simstudy.plugins.estimate import Status
from simstudy.store.cube import Cube
from simstudy.store.output import WORK, Output

_SILENT_SECONDS = 30


@dataclass(frozen=True)
class Progress:
    """`counts` are by status. A time that cannot be told yet is NaN."""

    counts: Mapping[str, int]
    active_runs: int
    seconds_left: float
    core_seconds_left: float

    @property
    def total(self) -> int:
        return sum(self.counts.values())

    @property
    def pending(self) -> int:
        return self.counts[Status.PENDING.label]

    @property
    def failed(self) -> int:
        return self.total - self.pending - self.counts[Status.CONVERGED.label]


def read_progress(cube: Cube) -> Progress:
    counts: Counter[int] = Counter()
    seconds = timed = 0.0
    for batch in cube.batches():
        region = cube.within(batch.region)
        status = cube.read("status", region)
        counts.update(dict(enumerate(np.bincount(status.ravel()).tolist())))
        if status.any():
            times = cube.read("seconds", region)
            seconds, timed = seconds + np.nansum(times), timed + np.isfinite(times).sum()
    pending, rates = counts[Status.PENDING], _rates(cube.output)
    core_seconds = pending * seconds / timed if timed else np.nan
    return Progress(
        counts={status.label: counts[status] for status in Status},
        active_runs=len(rates),
        seconds_left=pending / sum(rates) if sum(rates) else np.nan,
        core_seconds_left=float(core_seconds),
    )


def _rates(output: Output) -> list[float]:
    """The fits a second of each run that has been heard from lately."""
    rates = []
    for name in output.names(WORK):
        if name.startswith("run-"):
            with suppress(ValueError, KeyError):
                state = json.loads(output.read(f"{WORK}/{name}") or b"")
                if time.time() - state["beaten"] < _SILENT_SECONDS:
                    rates.append(state["added"] / max(state["beaten"] - state["started"], 1e-9))
    return rates
