"""The table that compares the estimators, which a terminal and a page both show."""

import math
from collections.abc import Iterator

import pandas as pd

from simstudy.fits.choices import leaders
from simstudy.fits.details import PEEL
from simstudy.fits.results import Results, scenario_names
from simstudy.protocols.metric import MetricFacts
from simstudy.reporting.monte_carlo import lowest_error
from simstudy.reporting.numbers import decimals_for, with_error
from simstudy.reporting.results import select


def scores_of(results: Results, facts: MetricFacts) -> list[str]:
    return [label for label, (metric, _) in results.scores.items() if metric == facts.name]


def what_is_best(facts: MetricFacts) -> str:
    if math.isinf(facts.ideal):
        return f"the {'highest' if facts.ideal > 0 else 'lowest'} {facts.summarized_by} is best"
    return f"the {facts.summarized_by} nearest to {facts.ideal:g} is best"


def _of_named_metrics(results: Results) -> Iterator[tuple[str, str, str, int]]:
    """For the comparison table: a heading, the metric, its first quantity, and the decimals."""
    for name in results.metrics:
        rows = select(results.summary, metric=name)
        if len(rows):
            quantity = rows["quantity"].iloc[0]
            decimals = decimals_for(select(rows, quantity=quantity))
            yield f"{quantity} {name}".strip(), name, quantity, decimals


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
    of_user = [name for name, facts in results.metrics.items() if not facts.is_usual]
    usual = [headline for headline in _HEADLINES if headline[1] not in of_user]
    shown = {(metric, quantity) for _, metric, quantity, _ in usual}
    further = [headline for headline in _of_named_metrics(results) if headline[1:3] not in shown]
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


def marks_of_best(results: Results, table: pd.DataFrame) -> dict[int, str]:
    """Mark the row of each scenario's best estimator, by whether it is clearly the best."""
    marks = {}
    for best, rivals in leaders(results):
        cell = best["scenario"], results.titles.estimator(best["estimator"])
        marks[cell] = "★" if lowest_error(rivals) else "☆"
    cells = enumerate(zip(table["scenario"], table["estimator"], strict=True))
    return {at: marks[cell] for at, cell in cells if cell in marks}
