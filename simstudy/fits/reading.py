"""One pass over a cube of single fits, which makes all its tables.

While the caller's thread scores a batch, the store's threads read the next ones, and another adds
the last to the table by year. A table takes its batches in order, so timing changes nothing.
"""

from collections import Counter
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from simstudy.errors import warn
from simstudy.fits.details import ByYear, Failures, Parameters, Statistics
from simstudy.fits.kept_scores import LastIntervals
from simstudy.fits.named_metrics import NamedMetric
from simstudy.fits.results import Results
from simstudy.fits.scores import ScoredBatch, metric_facts
from simstudy.fits.summary import PairedScores, Summary
from simstudy.protocols.estimate import BY_FLEET, Status
from simstudy.protocols.metric import SHARED_BIOLOGY
from simstudy.reporting.results import read_titles
from simstudy.store.cube import Cube, read_batches

# The scores that need these are stored, so a large cube's are only looked for.
_IN_NO_TABLE = {
    *("peel_estimate", "natural_mortality", "true_natural_mortality", *SHARED_BIOLOGY),
    *(side + name for side in ("", "true_") for name in BY_FLEET),
}


def read_results(cube: Cube, added: Sequence[NamedMetric] = ()) -> Results:
    """Summarize a cube. `added` metrics take the place of any stored under their names."""
    layout = cube.layout
    metrics = {
        f.name: f for f in (*metric_facts(cube.attributes), *(metric.facts for metric in added))
    }
    named, counts = list(metrics.values()), np.zeros((len(Status), *layout.cell_shape), dtype=int)
    summary, pairs = Summary(layout, cube.study, named, counts), PairedScores(layout, named)
    by_year, parameters, statistics = ByYear(layout), Parameters(layout), Statistics(layout)
    intervals = LastIntervals(layout)
    failures, years = Failures(layout), np.array(layout.labels["year"])
    misreported = np.zeros((*layout.cell_shape, len(years)), dtype=bool)
    # An added metric may read any variable.
    only = None if added or cube.is_checked_whole else layout.variables.keys() - _IN_NO_TABLE
    with np.errstate(all="ignore"), _Aside(by_year) as yearly:
        for values in read_batches(cube, only):
            batch = ScoredBatch(values, cube.attributes, added)
            for code in np.unique(batch.status):
                counts[code][batch.cells] += (batch.status == code).sum(axis=-1)
            if batch.status.any():
                failures.add(values)
                differs = np.abs(batch.fits.truth["scale"] - 1) > 1e-9
                misreported[batch.cells] |= differs.any(axis=(-3, -1))
                for table in (summary, pairs, parameters, statistics, intervals, yearly):
                    table.add(batch)
        yearly.wait()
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
            world_factors=layout.data_factors,
            responses=summary.responses(),
            last_intervals=intervals.kept,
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


class _Aside(ThreadPoolExecutor):
    """Adds batches to a table on a thread of its own, one at a time and in their order."""

    def __init__(self, table: ByYear) -> None:
        super().__init__(1)
        self.table = table
        self._adding: Future[None] | None = None

    def add(self, batch: ScoredBatch) -> None:
        self.wait()
        self._adding = self.submit(np.errstate(all="ignore")(self.table.add), batch)

    def wait(self) -> None:
        if self._adding:
            self._adding.result()
