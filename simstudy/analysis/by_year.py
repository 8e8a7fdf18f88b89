"""Estimates, their errors and their intervals, year by year."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd

from simstudy.analysis.batch import ScoredBatch
from simstudy.analysis.tally import Tally
from simstudy.analysis.tidy import Rows, tidy_table
from simstudy.arrays import Floats
from simstudy.metrics.coverage import covered, log_errors
from simstudy.metrics.errors import Bias, Mape
from simstudy.protocols.estimate import AT_AGE
from simstudy.protocols.metric import StoredFit
from simstudy.store.layout import Layout

_OF_INTERVALS = (
    "log_bias",
    "mean_log_se",
    "standardized_bias",
    "coverage",
    "truth_above",
    "truth_below",
)
_ORDER = ("truth", "estimate", "mape", "bias", "detection", *_OF_INTERVALS, "sd_log_error")


class ByYear:
    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.tallies: dict[tuple[str, str, str], Tally] = defaultdict(lambda: Tally(layout))

    def add(self, batch: ScoredBatch) -> None:
        for metric, quantity, values in _of_estimates(batch.fits):
            self.tallies[metric, "marginal", quantity].add(values, batch.region)
        for kind, fits in batch.intervals.items():
            for metric, quantity, values in _of_intervals(fits):
                self.tallies[metric, kind, quantity].add(values, batch.region)

    def table(self) -> pd.DataFrame:
        statistics = {key: tally.mean() for key, tally in self.tallies.items()}
        for (metric, kind, quantity), tally in self.tallies.items():
            if metric == "log_bias":
                statistics["sd_log_error", kind, quantity] = tally.sd()
        labels, columns = self.layout.labels, ("metric", "interval", "quantity")
        orders = _ORDER, labels.get("interval", ["marginal"]), [*labels["quantity"], *AT_AGE, ""]
        keys = sorted(
            statistics, key=lambda k: [o.index(n) for o, n in zip(orders, k, strict=True)]
        )
        rows = (Rows(dict(zip(columns, key, strict=True)), statistics[key]) for key in keys)
        shown = ["interval", "metric", "quantity", "year"]
        return tidy_table(self.layout, rows, shown, ("year", labels["year"]))


def _of_estimates(fits: StoredFit) -> Iterator[tuple[str, str, Floats]]:
    for name in fits.labels["quantity"]:
        yield "truth", name, fits.truth[name]
    yield from (("estimate", name, fits.estimate[name]) for name in fits.estimated_series)
    yield from (("mape", *each) for each in Mape().by_year(fits).items())
    yield from (("bias", *each) for each in Bias().by_year(fits).items())
    if not np.isnan(fits["detection"]).all():
        yield "detection", "", fits["detection"]


def _of_intervals(fits: StoredFit) -> Iterator[tuple[str, str, Floats]]:
    for name, error in log_errors(fits).items():
        log_se, holds = fits.log_se[name], covered(fits)[name]
        misses = (1 - holds) * (error < 0), (1 - holds) * (error > 0)
        values = error, log_se, error / log_se, holds, *misses
        yield from (
            (metric, name, each) for metric, each in zip(_OF_INTERVALS, values, strict=True)
        )
