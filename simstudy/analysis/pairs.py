"""Estimators set against each other on the same replicates."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from simstudy.analysis.batch import ScoredBatch
from simstudy.analysis.tally import Tally
from simstudy.analysis.tidy import Rows, tidy_table
from simstudy.arrays import Floats
from simstudy.metrics.scoring import of_rivals
from simstudy.metrics.usual import USUALLY_COMPARED
from simstudy.protocols.estimate import AT_AGE, Status
from simstudy.protocols.metric import MetricFacts, score_label
from simstudy.store.layout import Layout


class Pairs:
    """`scores` holds the metric and the quantity of each score that is compared, in order."""

    def __init__(self, layout: Layout, named: Sequence[MetricFacts]) -> None:
        named = [each for each in named if each.summarized_by == "mean"]
        self.layout, self.named = layout, named
        any_quantity = (*layout.labels["quantity"], *AT_AGE, "")
        further = [
            (m.name, q) for m in named for q in (any_quantity if m.is_usual else m.quantities)
        ]
        self.scores = {score_label(*each): each for each in (*USUALLY_COMPARED, *further)}
        self.tallies: dict[tuple[str, str], Tally] = defaultdict(lambda: Tally(layout))

    def add(self, batch: ScoredBatch) -> None:
        all_converged = (batch.status == Status.CONVERGED).all(axis=1, keepdims=True)
        for label, values in self._scores(batch):
            mine, rivals = values[..., None], of_rivals(values)
            for kind, each in (
                ("own", values),
                ("complete", np.where(all_converged, values, np.nan)),
                ("difference", mine - rivals),
                ("sum", mine + rivals),
            ):
                self.tallies[kind, label].add(each, batch.region)

    def _scores(self, batch: ScoredBatch) -> Iterator[tuple[str, Floats]]:
        named = {facts.name: batch.named(facts) for facts in self.named}
        for label, (metric, quantity) in self.scores.items():
            scores = named[metric] if metric in named else batch.usual(metric)
            if quantity in scores:
                yield label, scores[quantity]

    def _rows(self, kind: str) -> Iterator[Rows]:
        for label in self.scores:
            if (kind, label) in self.tallies:
                yield Rows({"metric": kind, "score": label}, self.tallies[kind, label].mean())

    def paired(self, kind: str = "difference") -> pd.DataFrame:
        axis = "other_estimator", self.layout.labels["estimator"]
        table = tidy_table(self.layout, self._rows(kind), ["other_estimator", "score"], axis)
        return table[table["estimator"] != table["other_estimator"]].reset_index(drop=True)

    def complete_cases(self) -> pd.DataFrame:
        rows = [*self._rows("own"), *self._rows("complete")]
        table = tidy_table(self.layout, rows, ["metric", "score"])
        return table.rename(columns={"metric": "replicates"})
