"""What the comparison of cells must know of each statistic of a closed loop."""

import math
from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np

from simstudy.arrays import Mask
from simstudy.closed_loop.performance import Paths, Resamples, Statistics, performance
from simstudy.closed_loop.statistics import MAIN, STATISTICS
from simstudy.factorial.responses import Cells, Estimates, Response
from simstudy.protocols.estimate import Status
from simstudy.study.precision import SummaryRow


class Performance:
    """The statistics of every cell and period, on all its replicates or on some."""

    def __init__(self, paths: Paths, periods: Mapping[str, tuple[int, int]]) -> None:
        self.paths, self.periods = paths, periods
        self.shape, replicates = paths.status.shape[:-1], paths.status.shape[-1]
        self.resamples = Resamples(replicates)
        self.is_done = paths.status.reshape(-1, replicates) == Status.CONVERGED
        self._known: dict[tuple[int, str, bytes], Statistics] = {}

    def of(self, cell: int, period: str, among: Mask | None = None) -> Statistics:
        among = self.is_done[cell] if among is None else among
        if (key := (cell, period, np.packbits(among).tobytes())) not in self._known:
            paths = self.paths
            series = paths.of(tuple(map(int, np.unravel_index(cell, self.shape))))
            if (among != self.is_done[cell]).any():
                series = {name: np.where(among[:, None], x, np.nan) for name, x in series.items()}
            first, years = paths.years.index(paths.managed_years.start), self.periods[period]
            with np.errstate(all="ignore"):
                self._known[key] = performance(series, paths.at(*years), first, self.resamples)
        return self._known[key]

    def estimate(self, key: SummaryRow, cells: Cells, among: Mask | None) -> Estimates:
        among = self.is_done[cells] if among is None else among
        found, n = np.full((len(cells), len(self.resamples.counts)), np.nan), among.sum(axis=1)
        for at in np.flatnonzero(n):
            found[at] = self.of(int(cells[at]), key.period, among[at])[key.metric, key.quantity]
        return Resamples.estimates(found, n)

    def responses(self) -> Iterator[Response]:
        """Those that some cell has, with the last period's first."""
        failed = (self.paths.status > Status.CONVERGED).sum(axis=-1)
        cells = np.flatnonzero(self.is_done.any(axis=1)).tolist()
        for period in sorted(self.periods, key=lambda name: self.periods[name][::-1], reverse=True):
            for statistic, (label, ideal, greatest) in STATISTICS.items():
                if all(np.isnan(self.of(cell, period)[statistic][0]) for cell in cells):
                    continue
                name, bracket, unit = label.partition(" (")
                yield Response(
                    key=(key := SummaryRow(*statistic, period)),
                    label="{}, {} to {}".format(name, *self.periods[period]) + bracket + unit,
                    ideal=ideal,
                    limits=(-math.inf, math.inf) if math.isnan(greatest) else (0.0, greatest),
                    estimate=partial(self.estimate, key),
                    has_score=self.is_done.__getitem__,
                    failed=failed,
                    is_main=statistic in MAIN,
                    decides=statistic in MAIN and not math.isnan(ideal),
                )
