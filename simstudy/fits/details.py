"""The tables behind the summary: failures, parameters, statistics, and errors year by year."""

from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd

from simstudy.arrays import Floats
from simstudy.fits.scores import ScoredBatch
from simstudy.fits.tally import Rows, Tally, tidy_table
from simstudy.metrics.coverage import covers, inside_and_outside, log_error, with_intervals
from simstudy.metrics.errors import yearly_errors
from simstudy.protocols.estimate import AT_AGE, Status
from simstudy.protocols.metric import StoredFit
from simstudy.store.cube import BatchValues
from simstudy.store.layout import Layout, Region

PEEL = "peel_"
"""Begins the cause of a peel's failure."""
UNRECORDED = "failed"
"""The cause of a failed peel in a cube that was begun in format 1."""


class Failures:
    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self._counts: Counter[tuple[int, ...]] = Counter()
        self._examples: dict[tuple[int, ...], str] = {}

    def add(self, values: BatchValues) -> None:
        starts = [values.batch.region[dim].start for dim in self.layout.factors]
        for is_peel, code, position in self._found(values):
            key = (is_peel, code, *(int(at) for at in np.add(position[:-1], starts)))
            self._counts[key] += 1
            self._examples.setdefault(key, str(values["message"][position]))

    def _found(self, values: BatchValues) -> Iterator[tuple[bool, int, tuple[int, ...]]]:
        status, failed_peels = values.within("status"), values.within("failed_peels")
        for position in map(tuple, np.argwhere(status > Status.CONVERGED)):
            yield False, int(status[position]), position
        for position in map(tuple, np.argwhere((status == Status.CONVERGED) & (failed_peels > 0))):
            has_causes = "peel_status" in self.layout.variables
            codes = values["peel_status"][position].tolist() if has_causes else []
            codes = [code for code in codes if code > Status.CONVERGED]
            for code in codes + [Status.PENDING] * (int(failed_peels[position]) - len(codes)):
                yield True, code, position

    def peels_by_cause(self) -> dict[str, int]:
        counts: Counter[str] = Counter()
        for (is_peel, code, *_), count in sorted(self._counts.items()):
            if is_peel:
                counts[_cause(code)] += count
        return dict(counts)

    def table(self) -> pd.DataFrame:
        labels = [self.layout.labels[dim] for dim in self.layout.factors]
        rows = [
            (
                *(levels[at] for levels, at in zip(labels, cell, strict=True)),
                (PEEL if is_peel else "") + _cause(code),
                self._counts[is_peel, code, *cell],
                example,
            )
            for (is_peel, code, *cell), example in sorted(self._examples.items())
        ]
        return pd.DataFrame(rows, columns=[*self.layout.factors, "status", "n", "example"])


def _cause(code: int) -> str:
    return Status(code).label if code else UNRECORDED


class Parameters:
    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.tallies: dict[str, Tally] = defaultdict(lambda: Tally(layout))

    def add(self, batch: ScoredBatch) -> None:
        if "parameter" not in self.layout.labels:
            return
        estimate, se = batch.fits["parameter_estimate"], batch.fits["parameter_se"]
        truth = np.where(np.isnan(estimate), np.nan, batch.fits["true_parameter"])
        error = estimate - truth
        metrics = {"estimate": estimate, "truth": truth, "bias": error, "mean_se": se}
        metrics |= {"coverage": covers(error, se)}
        metrics |= {"at_boundary": batch.fits["parameter_at_boundary"]}
        for name, values in metrics.items():
            self.tallies[name].add(values, batch.region)

    def table(self) -> pd.DataFrame:
        rows = [Rows({"metric": name}, tally.mean()) for name, tally in self.tallies.items()]
        if rows:
            rows.append(Rows({"metric": "sd"}, self.tallies["estimate"].sd()))
        axis = "parameter", self.layout.labels.get("parameter", [])
        return tidy_table(self.layout, rows, ["parameter", "metric"], axis)


class Statistics:
    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.tally: Tally | None = None

    def add(self, batch: ScoredBatch) -> None:
        if "statistic" in self.layout.labels:
            self.tally = self.tally or Tally(self.layout)
            self.tally.add(batch.fits["statistic_value"], batch.region)

    def table(self) -> pd.DataFrame:
        rows = [Rows({}, self.tally.mean())] if self.tally else []
        axis = "statistic", self.layout.labels.get("statistic", [])
        return tidy_table(self.layout, rows, ["statistic"], axis)


_ORDER = (
    *("truth", "estimate", "mape", "bias", "detection", "log_bias", "mean_log_se"),
    *("standardized_bias", "coverage", "truth_above", "truth_below", "sd_log_error"),
)


class ByYear:
    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.tallies: dict[tuple[str, str, str], Tally] = defaultdict(lambda: Tally(layout))

    def add(self, batch: ScoredBatch) -> None:
        for metric, quantity, values in _of_estimates(batch.fits):
            self.tallies[metric, "marginal", quantity].add(values, batch.region)
        for kind, fits in batch.intervals.items():
            for quantity in with_intervals(fits):
                self._add_intervals(fits, kind, quantity, batch.region)

    def _add_intervals(self, fits: StoredFit, kind: str, quantity: str, region: Region) -> None:
        error, log_se = log_error(fits, quantity), fits.log_se[quantity]
        scores = {"log_bias": error, "mean_log_se": log_se, "standardized_bias": error / log_se}
        for metric, values in scores.items():
            self.tallies[metric, kind, quantity].add(values, region)
        holds, misses = inside_and_outside(error, log_se)
        known = holds | misses
        for metric, happened in (
            ("coverage", holds),
            ("truth_above", misses & (error < 0)),
            ("truth_below", misses & (error > 0)),
        ):
            self.tallies[metric, kind, quantity].add_events(happened, known, region)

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
    for name, errors, absolute_errors in yearly_errors(fits):
        yield "bias", name, errors
        yield "mape", name, absolute_errors
    if not np.isnan(fits["detection"]).all():
        yield "detection", "", fits["detection"]
