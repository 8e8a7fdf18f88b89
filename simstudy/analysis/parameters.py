"""The estimators' parameters against the true ones, and their own statistics."""

from collections import defaultdict

import numpy as np
import pandas as pd

from simstudy.analysis.batch import ScoredBatch
from simstudy.analysis.tally import Tally
from simstudy.analysis.tidy import Rows, tidy_table
from simstudy.metrics.coverage import covers
from simstudy.store.layout import Layout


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
