"""The comparison and the count of fits, which a terminal and a page both show."""

import pandas as pd

from simstudy.analysis.any_study import AnyResults
from simstudy.analysis.comparison import scenario_names
from simstudy.analysis.failures import PEEL, UNRECORDED
from simstudy.analysis.results import Results
from simstudy.analysis.selection import select
from simstudy.analysis.winners import lowest_error
from simstudy.protocols.estimate import Status
from simstudy.remarks import listed
from simstudy.reporting import loop_headlines, named_metrics
from simstudy.reporting.choices import leaders
from simstudy.reporting.numbers import with_error

MEANING_OF_MARKS = (
    "★ marks the estimator whose MAPE of SSB is the lowest in its scenario, by a paired t test at "
    "5% against every other. ☆ marks a lowest mean that the replicates do not set apart."
)
_OWN_COLUMNS = ("scenario", "n", "failed")
# Heading, metric, quantity, and decimals.
_HEADLINES = (
    ("SSB MAPE %", "mape", "ssb", 1),
    ("SSB median MAPE %", "mape_median", "ssb", 1),
    ("SSB bias %", "bias", "ssb", 1),
    ("Fbar MAPE %", "mape", "fbar", 1),
    ("catch bias %", "bias", "catch", 1),
    ("SSB coverage", "coverage", "ssb", 2),
    ("SSB Mohn's rho", "mohn_rho", "ssb", 2),
    ("advice error %", "advice_error", "", 1),
    ("advice median error %", "advice_error_median", "", 1),
    ("advice MAPE %", "advice_mape", "", 1),
)


def comparison_table(results: Results) -> pd.DataFrame:
    """A row for each cell of the design, with the headline figures and their errors."""
    factors = list(results.factors)
    cells = select(results.summary, metric="converged").set_index(factors)
    table = pd.DataFrame(index=cells.index)
    own = [name for name, facts in results.metrics.items() if not facts.is_usual]
    usual = [each for each in _HEADLINES if each[1] not in own]
    shown = {(metric, quantity) for _, metric, quantity, _ in usual}
    further = [each for each in named_metrics.headlines(results) if each[1:3] not in shown]
    for heading, metric, quantity, decimals in (*usual, *further):
        rows = select(results.summary, metric=metric, quantity=quantity).set_index(factors)
        if rows["n"].any():
            texts = [
                with_error(v, e, decimals) for v, e in zip(rows["value"], rows["mcse"], strict=True)
            ]
            heading = f"mean {heading}" if heading in (*factors, *_OWN_COLUMNS) else heading
            table[heading] = pd.Series(texts, index=rows.index).reindex(table.index, fill_value="")
    table = table.assign(n=cells["n"] - cells["failed"], failed=cells["failed"])
    if results.failed_peels:
        peels = results.failures[results.failures["status"].str.startswith(PEEL)]
        counts = peels.groupby(factors)["n"].sum()
        table["failed peels"] = counts.reindex(table.index, fill_value=0)
    table = table.reset_index()
    scenarios = scenario_names(results, table)
    order = pd.factorize(scenarios)[0].argsort(kind="stable")
    table.insert(0, "scenario", scenarios)
    table["estimator"] = table["estimator"].map(results.titles.estimator)
    return table.drop(columns=[name for name in factors if name != "estimator"]).iloc[order]


def marked_comparison(results: Results) -> tuple[pd.DataFrame, set[int]]:
    """Mark each scenario's best estimator, and also return the rows where it is clearly best."""
    table = comparison_table(results).reset_index(drop=True)
    marks = {
        (best["scenario"], results.titles.estimator(best["estimator"])): (
            " ★" if lowest_error(rivals) else " ☆"
        )
        for best, rivals in leaders(results)
    }
    own = [marks.get(cell, "") for cell in zip(table["scenario"], table["estimator"], strict=True)]
    table["estimator"] = [name + mark for name, mark in zip(table["estimator"], own, strict=True)]
    return table, {at for at, mark in enumerate(own) if mark == " ★"}


def completeness(results: AnyResults) -> str:
    if not isinstance(results, Results):
        return loop_headlines.completeness(results)
    total, pending = sum(results.counts.values()), results.counts[Status.PENDING]
    converged = results.counts[Status.CONVERGED]
    words = f"{converged:,} of {total - pending:,} fits converged."
    if peels := sum(results.failed_peels.values()):
        causes = listed(f"{count:,} {cause}" for cause, count in results.failed_peels.items())
        words += (
            f" In them, {peels:,} peel{'s' * (peels > 1)} failed"
            + f" ({causes})" * (set(results.failed_peels) != {UNRECORDED})
            + "; a fit with a failed peel has no Mohn's rho."
        )
    return (
        f"Partial results: {pending:,} of {total:,} fits are pending. {words}" if pending else words
    )
