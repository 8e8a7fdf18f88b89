"""How far a run has come, which can be asked while it goes on."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from simstudy.protocols.estimate import Status
from simstudy.store.batches import read_batches
from simstudy.store.cube import Cube
from simstudy.store.heartbeat import active_runs

# Past this many fits, the larger variables are only looked for, so that the answer comes at once.
_MOST_FITS_READ_WHOLE = 20_000


@dataclass(frozen=True)
class Progress:
    """`counts` are of fits, or of a closed loop's replicates, by status.

    `failed_assessments` are the yearly ones of a closed loop. A time not yet known is NaN.
    """

    counts: Mapping[str, int]
    active_runs: int
    seconds_left: float
    core_seconds_left: float
    failed_peels: int = 0
    failed_assessments: int = 0

    @property
    def total(self) -> int:
        return sum(self.counts.values())

    @property
    def pending(self) -> int:
        return self.counts[Status.PENDING.label]

    @property
    def failed(self) -> int:
        return self.total - self.pending - self.counts[Status.CONVERGED.label]


def read_progress(cube: Cube, quick: bool = False) -> Progress:
    """Count the fits by status. If `quick`, lost chunks are found, but not all damaged ones."""
    counts: Counter[int] = Counter()
    seconds = timed = failed_peels = failed_assessments = 0.0
    is_small = math.prod(cube.layout.sizes.values()) <= _MOST_FITS_READ_WHOLE
    for values in read_batches(
        cube, None if is_small and not quick else ("seconds", "failed_peels", "fit_status")
    ):
        status, times = values.within("status"), values.within("seconds")
        counts.update(dict(enumerate(np.bincount(status.ravel()).tolist())))
        seconds, timed = seconds + np.nansum(times), timed + np.isfinite(times).sum()
        is_done = status == Status.CONVERGED
        if cube.layout.is_closed_loop:
            failed_assessments += (values.within("fit_status")[is_done] > Status.CONVERGED).sum()
        else:
            failed_peels += values.within("failed_peels")[is_done].sum()
    pending, rates = counts[Status.PENDING], active_runs(cube.output)
    core_seconds = pending * seconds / timed if timed else np.nan
    return Progress(
        counts={status.label: counts[status] for status in Status},
        active_runs=len(rates),
        seconds_left=pending / sum(rates) if sum(rates) else np.nan,
        core_seconds_left=float(core_seconds),
        failed_peels=int(failed_peels),
        failed_assessments=int(failed_assessments),
    )
