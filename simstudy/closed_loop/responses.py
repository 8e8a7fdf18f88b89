"""What the comparison of cells must know of each statistic of a closed loop."""

import math
from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np

from simstudy.arrays import Mask
from simstudy.closed_loop.performance import Paths, Resamples, Statistics, performance
from simstudy.factorial.responses import Cells, Estimates, Key, Response
from simstudy.protocols.estimate import Status

_NONE, _MOST = math.nan, math.inf
# By metric and quantity: the label, the ideal, and the greatest value.
_MAIN = {
    ("prob1", ""): ("Mean yearly risk of SSB below Blim", 0.0, 1.0),
    ("prob3", ""): ("Greatest yearly risk of SSB below Blim", 0.0, 1.0),
    ("mean", "catch"): ("Mean true catch", _MOST, _MOST),
    ("median", "catch"): ("Median true catch", _MOST, _MOST),
    ("median", "ssb"): ("Median true SSB", _MOST, _MOST),
    ("median", "fbar"): ("Median true Fbar", _NONE, _MOST),
    ("median_change", "catch"): ("Median yearly change in catch (share)", 0.0, _MOST),
    ("believed_over_true", "ssb"): ("Assessed over true SSB", 1.0, _MOST),
}
_FURTHER = {
    ("prob2", ""): ("Risk of SSB ever below Blim", 0.0, 1.0),
    ("unseen_below_blim", ""): ("Years below Blim unseen (share)", 0.0, 1.0),
    ("capped", ""): ("Years with F at its cap (share)", 0.0, 1.0),
    ("median", "recruitment"): ("Median true recruitment", _MOST, _MOST),
    ("median", "reported_catch"): ("Median reported catch", _MOST, _MOST),
    ("median", "tac"): ("Median TAC", _MOST, _MOST),
    ("median", "unreported_catch"): ("Median unreported catch", 0.0, _NONE),
    ("median_change", "tac"): ("Median yearly change in TAC (share)", 0.0, _MOST),
    ("assessed_over_true", "ssb"): ("Terminal-year assessed over true SSB", 1.0, _MOST),
    ("realised_over_intended", "fbar"): ("Realised over intended Fbar", 1.0, _MOST),
    ("median", "believed_scale"): ("Median estimated catch scale", _NONE, _MOST),
    ("below_trigger", ""): ("Years assessed below Btrigger (share)", 0.0, 1.0),
    ("failed_fits", ""): ("Failed assessments (share)", 0.0, 1.0),
    ("reached_trigger", ""): ("Replicates that reach Btrigger (share)", 1.0, 1.0),
    ("years_to_trigger", ""): ("Median years to Btrigger", 0.0, _MOST),
}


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

    def estimate(self, key: Key, cells: Cells, among: Mask | None) -> Estimates:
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
            for statistic, (label, ideal, greatest) in (_MAIN | _FURTHER).items():
                if all(np.isnan(self.of(cell, period)[statistic][0]) for cell in cells):
                    continue
                name, bracket, unit = label.partition(" (")
                yield Response(
                    key=(key := Key(*statistic, period)),
                    label="{}, {} to {}".format(name, *self.periods[period]) + bracket + unit,
                    ideal=ideal,
                    limits=(-_MOST, _MOST) if math.isnan(greatest) else (0.0, greatest),
                    estimate=partial(self.estimate, key),
                    has_score=self.is_done.__getitem__,
                    failed=failed,
                    is_main=statistic in _MAIN,
                    decides=statistic in _MAIN and not math.isnan(ideal),
                )
