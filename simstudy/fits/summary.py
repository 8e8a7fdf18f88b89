"""The summary of every metric in every cell, and estimators paired on the same replicates."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from simstudy.arrays import Floats
from simstudy.factorial.responses import Response
from simstudy.fits.kept_scores import SUMMARIES, KeptScores
from simstudy.fits.responses import response_of
from simstudy.fits.scores import ScoredBatch, year_slice
from simstudy.fits.tally import Rows, Statistic, Tally, tidy_table
from simstudy.metrics.scoring import Scores, of_rivals
from simstudy.metrics.usual import USUAL_METRICS, USUALLY_COMPARED
from simstudy.protocols.estimate import AT_AGE, Status
from simstudy.protocols.metric import MetricFacts, score_label
from simstudy.reporting.monte_carlo import PERCENTILES
from simstudy.store.layout import Layout, Region
from simstudy.study.precision import SummaryRow


class Summary:
    """Accumulates the summary. The caller keeps `counts`, by status and cell, up to date."""

    def __init__(
        self, layout: Layout, study: Mapping[str, Any], named: Sequence[MetricFacts], counts: Any
    ) -> None:
        self.layout, self.periods, self.counts = layout, study["periods"], counts
        self.named = {facts.name: facts for facts in named}
        self.own = {facts.name: facts for facts in named if not facts.is_usual}
        # A stored run's own metric may have a name that has since become a usual one.
        self.usual = {
            name: metric for name, metric in USUAL_METRICS.items() if name not in self.own
        }
        self.keys: set[SummaryRow] = set()
        self.tallies: dict[SummaryRow, Tally] = {}
        self.kept: dict[SummaryRow, KeptScores] = {}
        self.metric_failures: dict[str, str] = {}
        self._lacking_peels: dict[str, Any] = {}
        self._unscored: dict[tuple[str, str], Any] = {}

    def add(self, batch: ScoredBatch) -> None:
        for key, scores in self._scores(batch):
            for quantity, values in scores.items():
                self._add(key._replace(quantity=quantity), values, batch.region)
        if (lacks_peel := batch.fits["failed_peels"] > 0).any():
            self._count(self._lacking_peels, "", lacks_peel, batch)
            for name in batch.fits.estimated_series:
                has_estimate = ~np.isnan(batch.fits.estimate[name]).all(axis=-1)
                self._count(self._lacking_peels, name, lacks_peel & has_estimate, batch)
        for name, facts in self.own.items():
            causes = batch.own(facts)[1]
            for at, quantity in enumerate(facts.quantities):
                self._count(self._unscored, (name, quantity), causes[..., at] != "", batch)
            for cause in causes[causes != ""][:1]:
                self.metric_failures.setdefault(name, str(cause))

    def _add(self, key: SummaryRow, scores: Floats, region: Region) -> None:
        kind = self._kind(key.metric)
        self.keys.add(key)
        # A mean has both, since sums keep the digits that single precision would lose.
        if kind in ("mean", "of means"):
            if key not in self.tallies:
                self.tallies[key] = Tally(self.layout, grouped=kind == "of means")
            self.tallies[key].add(scores, region)
        if kind == "of means" or (kind == "mean" and np.isnan(scores).all()):
            return
        if key not in self.kept:
            self.kept[key] = KeptScores(self.layout)
        self.kept[key].add(scores, region)

    def _count(self, counts: dict[Any, Any], key: Any, fits: Any, batch: ScoredBatch) -> None:
        counts.setdefault(key, np.zeros(self.layout.cell_shape, int))[batch.cells] += fits.sum(-1)

    def _scores(self, batch: ScoredBatch) -> Iterator[tuple[SummaryRow, Scores]]:
        for name, metric in self.usual.items():
            key = SummaryRow(name)
            if metric.scope == "interval":
                for kind, fits in batch.intervals.items():
                    yield key._replace(interval=kind), batch.usual(name, fits)
                continue
            yield key, batch.usual(name)
            for period, years in self.periods.items() if metric.scope == "period" else ():
                fits = batch.fits.over(year_slice(self.layout, *years))
                yield key._replace(period=period), batch.usual(name, fits)
        for name, facts in self.own.items():
            yield SummaryRow(name), batch.named(facts)

    def _kind(self, name: str) -> str:
        return (self.own.get(name) or self.usual[name]).summarized_by

    def _statistic(self, key: SummaryRow) -> Statistic:
        match kind := self._kind(key.metric):
            case "mean":
                return self.tallies[key].mean()
            case "of means":
                return self.tallies[key].of_means(self.usual[key.metric].of_means)
        return self.kept[key].statistic(SUMMARIES[kind])

    def _rows(self, key: SummaryRow) -> Rows:
        rows = Rows(key._asdict(), self._statistic(key))
        # A cell in which every fit failed keeps its rows, unless no cell has that score.
        due = (self.counts[Status.CONVERGED] == 0) & rows.statistic.n.any()
        if key.metric == "mohn_rho":
            due |= self._lacking_peels.get(key.quantity, 0) > 0
        return replace(rows, due=due | (key.metric in self.own))

    def _place(self, key: SummaryRow) -> list[int]:
        quantities = [*self.layout.labels["quantity"], *AT_AGE, ""]
        orders = (
            [*self.usual, *self.own],
            ["all", *self.periods],
            self.layout.labels.get("interval", ["marginal"]),
            self.own[key.metric].quantities if key.metric in self.own else quantities,
        )
        labels = key.metric, key.period, key.interval, key.quantity
        return [order.index(label) for order, label in zip(orders, labels, strict=True)]

    def _is_worth_rows(self, key: SummaryRow) -> bool:
        """Two counts of mishaps are left out of a study that had none."""
        if key.metric == "redrawn" and key.metric in self.usual:
            return bool((self.tallies[key].mean().value > 0).any())
        return bool(self._lacking_peels) or key.metric != "failed_peels"

    def _ordered_keys(self) -> list[SummaryRow]:
        return sorted(filter(self._is_worth_rows, self.keys), key=self._place)

    def table(self) -> pd.DataFrame:
        optional = {"interval": "interval" in self.layout.labels, "period": bool(self.periods)}
        columns = [*filter(optional.get, optional), "metric", "quantity"]
        table = tidy_table(self.layout, map(self._rows, self._ordered_keys()), columns)
        return table.assign(failed=self._failed(table))

    def percentiles(self) -> pd.DataFrame:
        """The spread over replicates of each score whose median the summary holds."""
        rows = (
            Rows(key._asdict(), self.kept[key].quantiles(list(PERCENTILES.values())))
            for key in self._ordered_keys()
            if self._kind(key.metric) == "median" and key == SummaryRow(key.metric, key.quantity)
        )
        names = list(PERCENTILES)
        long = tidy_table(self.layout, rows, ["metric", "quantity"], ("%", names))
        wide = pd.DataFrame(long["value"].to_numpy(float).reshape(-1, len(names)), columns=names)
        return (
            long.iloc[:: len(names)]
            .drop(columns=["value", "mcse"])
            .reset_index(drop=True)
            .join(wide)
        )

    def responses(self) -> list[Response]:
        """The rows of the summary that have a value in some cell, the main ones first."""
        responses = []
        for key in self._ordered_keys():
            scores = self.kept.get(key) or self.tallies[key]
            if isinstance(scores, KeptScores) and np.isnan(scores.values).all():
                continue
            if isinstance(scores, Tally) and not self._statistic(key).n.any():
                continue
            failed = self._failed_by_cell(key.metric, key.quantity)
            responses.append(response_of(key, scores, self.named.get(key.metric), failed))
        return sorted(responses, key=lambda response: not response.is_main)

    def _failed_by_cell(self, metric: str, quantity: str) -> Any:
        """The fits that failed, and those that a failed peel or metric has left with no score."""
        failed = self.counts[Status.CONVERGED + 1 :].sum(axis=0)
        if metric in USUAL_METRICS and USUAL_METRICS[metric].needs_peels:
            failed += self._lacking_peels.get("", 0)
        return failed + self._unscored.get((metric, quantity), 0)

    def _failed(self, table: pd.DataFrame) -> Any:
        labels, failed = self.layout.labels, np.zeros(len(table), int)
        cells = [pd.Index(labels[dim]).get_indexer(table[dim]) for dim in self.layout.factors]
        for score, rows in table.groupby(["metric", "quantity"]).indices.items():
            failed[rows] = self._failed_by_cell(*score)[tuple(places[rows] for places in cells)]
        return failed

    def unscored_fits(self, name: str) -> int:
        return max(
            int(metric.sum()) for (counts, _), metric in self._unscored.items() if counts == name
        )


class PairedScores:
    """`scores` holds the metric and the quantity of each score that is compared, in order."""

    def __init__(self, layout: Layout, named: Sequence[MetricFacts]) -> None:
        named = [facts for facts in named if facts.summarized_by == "mean"]
        self.layout, self.named = layout, named
        any_quantity = (*layout.labels["quantity"], *AT_AGE, "")
        further = [
            (m.name, q) for m in named for q in (any_quantity if m.is_usual else m.quantities)
        ]
        self.scores = {score_label(*score): score for score in (*USUALLY_COMPARED, *further)}
        self.tallies: dict[tuple[str, str], Tally] = defaultdict(lambda: Tally(layout))

    def add(self, batch: ScoredBatch) -> None:
        all_converged = (batch.status == Status.CONVERGED).all(axis=1, keepdims=True)
        for label, values in self._scores(batch):
            mine, rivals = values[..., None], of_rivals(values)
            for kind, paired in (
                ("own", values),
                ("complete", np.where(all_converged, values, np.nan)),
                ("difference", mine - rivals),
                ("sum", mine + rivals),
            ):
                self.tallies[kind, label].add(paired, batch.region)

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
