"""The results of single fits as tidy tables, and the estimators' ranking over the scenarios."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from simstudy.errors import warn
from simstudy.fits.details import ByYear, Failures, Parameters, Statistics
from simstudy.fits.named_metrics import NamedMetric
from simstudy.fits.scores import ScoredBatch, metric_facts
from simstudy.fits.summary import PairedScores, Summary
from simstudy.metrics.usual import USUAL_METRICS
from simstudy.protocols.estimate import Status
from simstudy.protocols.metric import Metric, MetricFacts
from simstudy.reporting.results import StudyResults, read_titles, select
from simstudy.store.cube import Cube, read_batches

SCORE_TITLES = {"ssb mape": "SSB MAPE", "fbar mape": "Fbar MAPE", "advice mape": "Advice MAPE"}


@dataclass(frozen=True, eq=False, kw_only=True)
class Results(StudyResults):
    """Each table ends with the columns `value`, `mcse` and `n`.

    `failed_peels` are counted by cause. `metrics` are those that the study names, and `scores`
    leads from each compared score to its metric and quantity. `misreported` holds the labels of the
    cells in which any true catch differs from the reported, and `misreported_years` the years in
    which it does. `percentiles` gives the spread over replicates of each score whose median is in
    the summary.
    """

    data_factors: tuple[str, ...]
    by_year: pd.DataFrame
    parameters: pd.DataFrame
    statistics: pd.DataFrame
    paired: pd.DataFrame
    paired_sums: pd.DataFrame
    complete_cases: pd.DataFrame
    failures: pd.DataFrame
    scores: Mapping[str, tuple[str, str]]
    failed_peels: Mapping[str, int] = field(default_factory=dict)
    metrics: Mapping[str, MetricFacts] = field(default_factory=dict)
    metric_failures: Sequence[str] = ()
    misreported: frozenset[tuple[Any, ...]] = frozenset()
    misreported_years: Mapping[tuple[Any, ...], Sequence[int]] = field(default_factory=dict)
    percentiles: pd.DataFrame = field(default_factory=pd.DataFrame)

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        return {
            "summary": self.summary,
            "by_year": self.by_year,
            "parameters": self.parameters,
            "statistics": self.statistics,
            "paired": self.paired,
            "ranking": ranking(self.by_labels),
            "complete_cases": self.complete_cases,
            "failures": self.failures,
        }

    @property
    def has_failed_fits(self) -> bool:
        return any(count for status, count in self.counts.items() if status > Status.CONVERGED)

    def is_users_own(self, name: str) -> bool:
        """Whether the metric is a user's, which in a stored run may have a usual one's name."""
        return name in self.metrics and not self.metrics[name].is_usual

    def metric(self, name: str) -> MetricFacts | Metric | None:
        """Return what gives a metric's `label` and its `ideal`."""
        return self.metrics.get(name) or USUAL_METRICS.get(name)


def read_results(cube: Cube, added: Sequence[NamedMetric] = ()) -> Results:
    """Summarize a cube. `added` metrics take the place of any stored under their names."""
    layout = cube.layout
    metrics = {
        f.name: f for f in (*metric_facts(cube.attributes), *(metric.facts for metric in added))
    }
    named, counts = list(metrics.values()), np.zeros((len(Status), *layout.cell_shape), dtype=int)
    summary, pairs = Summary(layout, cube.study, named, counts), PairedScores(layout, named)
    by_year, parameters, statistics = ByYear(layout), Parameters(layout), Statistics(layout)
    failures, years = Failures(layout), np.array(layout.labels["year"])
    misreported = np.zeros((*layout.cell_shape, len(years)), dtype=bool)
    with np.errstate(all="ignore"):
        for values in read_batches(cube):
            batch = ScoredBatch(values, cube.attributes, added)
            for code in np.unique(batch.status):
                counts[code][batch.cells] += (batch.status == code).sum(axis=-1)
            if batch.status.any():
                failures.add(values)
                differs = np.abs(batch.fits.truth["scale"] - 1) > 1e-9
                misreported[batch.cells] |= differs.any(axis=(-3, -1))
                for table in (summary, pairs, by_year, parameters, statistics):
                    table.add(batch)
        misreported_years = {
            tuple(layout.labels[dim][at] for dim, at in zip(layout.factors, cell, strict=True)): (
                years[misreported[tuple(cell)]].tolist()
            )
            for cell in np.argwhere(misreported.any(axis=-1))
        }
        results = Results(
            kind=cube.kind,
            study=cube.study,
            labels=layout.labels,
            factors=layout.factors,
            data_factors=layout.data_factors,
            counts=Counter({status: int(counts[status].sum()) for status in Status}),
            summary=summary.table(),
            by_year=by_year.table(),
            parameters=parameters.table(),
            statistics=statistics.table(),
            paired=pairs.paired(),
            paired_sums=pairs.paired("sum"),
            complete_cases=pairs.complete_cases(),
            failures=failures.table(),
            scores=pairs.scores,
            failed_peels=failures.peels_by_cause(),
            metrics=metrics,
            misreported=frozenset(misreported_years),
            misreported_years=misreported_years,
            percentiles=summary.percentiles(),
            titles=read_titles(cube),
            metric_failures=[
                f"the metric {name} failed on {summary.unscored_fits(name):,} of the "
                f"{counts[Status.CONVERGED].sum():,} converged fits, first with: {cause}"
                for name, cause in summary.metric_failures.items()
            ],
        )
    for sentence in results.metric_failures:
        warn(f"{sentence}. Mending it needs no refit")
    return results


def own_scores(results: Results) -> pd.DataFrame:
    """The compared scores, each estimator over all the replicates on which it converged."""
    table = results.complete_cases
    return table[table["replicates"] == "own"].drop(columns="replicates")


def scenario_names(
    results: Results, table: pd.DataFrame, factors: list[str] | None = None
) -> pd.Series:
    """A row's operating model with its other factors' levels, by their titles."""
    factors = [f for f in results.factors if f != "estimator"] if factors is None else factors
    cells = list(zip(*(table[factor].tolist() for factor in factors), strict=True))
    names = {
        cell: results.titles.of_levels(dict(zip(factors, cell, strict=True)), factors)
        for cell in set(cells)
    }
    return pd.Series([names[cell] for cell in cells], index=table.index, dtype=object)


def scenario_rows(
    results: Results, metric: str, quantity: str = "", **more: object
) -> pd.DataFrame:
    """A usual metric's values with their `scenario`; none if a study's own has taken its name."""
    wanted = [] if results.is_users_own(metric) else metric
    rows = select(results.summary, metric=wanted, quantity=quantity, **more)
    rows = rows.dropna(subset="value")
    return rows.assign(scenario=scenario_names(results, rows))


def regrets(results: Results) -> pd.DataFrame:
    """How much further each score lies from its metric's ideal than the best in its scenario."""
    scores = _with_loss(results, own_scores(results))
    scenario = [*(factor for factor in results.factors if factor != "estimator"), "score"]
    best = scores.sort_values("loss").drop_duplicates(scenario)
    of_best = {"estimator": "other_estimator", "loss": "least_loss", "side": "side_of_best"}
    table = scores.merge(best[[*scenario, *of_best]].rename(columns=of_best), on=scenario)
    keys = [*scenario, "estimator", "other_estimator"]
    # Means on either side of the ideal have a regret that varies as their sum.
    of_difference, of_sum = (
        table[keys].merge(pairs, on=keys, how="left")["mcse"] if len(pairs) else np.nan
        for pairs in (results.paired, results.paired_sums)
    )
    mcse = np.where(table["side"] == table["side_of_best"], of_difference, of_sum)
    is_best = table["estimator"] == table["other_estimator"]
    regret = table["loss"] - table["least_loss"]
    return table.assign(regret=regret, regret_mcse=np.where(is_best, 0.0, mcse))


def _with_loss(results: Results, scores: pd.DataFrame) -> pd.DataFrame:
    """The distance from the ideal. If that is infinite, it is measured from 0 instead."""
    metrics = {label: results.metric(name) for label, (name, _) in results.scores.items()}
    ideal = scores["score"].map({label: m.ideal for label, m in metrics.items() if m}).astype(float)
    side = np.where(scores["value"] >= ideal, 1.0, -1.0)
    return scores.assign(
        side=side, loss=side * (scores["value"] - ideal.where(np.isfinite(ideal), 0))
    )


def ranking(results: Results) -> pd.DataFrame:
    """Each estimator's worst score and greatest regret over the operating models, ranked.

    An `mcse` is that of the scenario named, and takes no account of its being the extreme one.
    """
    table = regrets(results)
    table["scenario"] = scenario_names(results, table, list(results.data_factors))
    choices = [factor for factor in results.factors if factor not in results.data_factors]
    parts = []
    for metric, loss, value, mcse in (
        ("worst_case", "loss", "value", "mcse"),
        ("max_regret", "regret", "regret", "regret_mcse"),
    ):
        worst = table.sort_values(loss, ascending=False).drop_duplicates([*choices, "score"])
        part = worst[[*choices, "score", "scenario", "n"]].assign(
            metric=metric, value=worst[value], mcse=worst[mcse]
        )
        rivals = [factor for factor in (*choices, "score") if factor != "estimator"]
        parts.append(part.assign(rank=worst.groupby(rivals)[loss].rank(method="min").astype(int)))
    columns = [*choices, "score", "metric", "rank", "scenario", "value", "mcse", "n"]
    return pd.concat(parts)[columns].sort_values(["score", "metric", "rank"], ignore_index=True)
