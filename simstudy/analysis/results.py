"""A study's results as tidy tables, each value with its Monte Carlo standard error."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from simstudy.analysis.batch import ScoredBatch
from simstudy.analysis.by_year import ByYear
from simstudy.analysis.failures import Failures
from simstudy.analysis.pairs import Pairs
from simstudy.analysis.parameters import Parameters, Statistics
from simstudy.analysis.summary import Summary
from simstudy.analysis.titles import LABELS, Titles, read_titles
from simstudy.metrics.scoring import UsualMetric
from simstudy.metrics.usual import USUAL_METRICS
from simstudy.plugins.metric import NamedMetric
from simstudy.protocols.estimate import Status
from simstudy.protocols.metric import MetricFacts
from simstudy.remarks import warn
from simstudy.store.batches import read_batches
from simstudy.store.cube import Cube
from simstudy.store.stored_fits import metric_facts


@dataclass(frozen=True, eq=False, kw_only=True)
class Results:
    """Each table has a column for each of `factors`, then its own, then `value`, `mcse` and `n`.

    `counts` are of fits, by status. `failed_peels` are counted by cause. `metrics` are those that
    the study names, and `scores` leads from each compared score to its metric and quantity.
    `misreported` holds the labels of the cells in which any true catch differs from the reported,
    and `misreported_years` the years in which it does. `percentiles` gives the spread over
    replicates of each score whose median is in the summary. Tables hold labels, and figures show
    `titles`.
    """

    study: Mapping[str, Any]
    labels: Mapping[str, list[Any]]
    factors: tuple[str, ...]
    data_factors: tuple[str, ...]
    counts: Mapping[Status, int]
    summary: pd.DataFrame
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
    titles: Titles = LABELS

    @property
    def is_partial(self) -> bool:
        return self.counts[Status.PENDING] > 0

    @property
    def has_failed_fits(self) -> bool:
        return any(count for status, count in self.counts.items() if status > Status.CONVERGED)

    def is_users_own(self, name: str) -> bool:
        """Whether the metric is a user's, which may have taken the name of a usual one."""
        return name in self.metrics and not self.metrics[name].is_usual

    def metric(self, name: str) -> MetricFacts | UsualMetric | None:
        """Return what gives a metric's `label` and its `ideal`."""
        return self.metrics.get(name) or USUAL_METRICS.get(name)


def read_results(cube: Cube, added: Sequence[NamedMetric] = ()) -> Results:
    """Summarize a cube. `added` metrics take the place of any stored under their names."""
    layout = cube.layout
    metrics = {f.name: f for f in (*metric_facts(cube.attributes), *(each.facts for each in added))}
    named, counts = list(metrics.values()), np.zeros((len(Status), *layout.cell_shape), dtype=int)
    summary, pairs = Summary(layout, cube.study, named, counts), Pairs(layout, named)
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
