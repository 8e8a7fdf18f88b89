"""The report's self-contained page."""

from collections.abc import Iterator
from functools import partial

import pandas as pd

from simstudy.analysis.comparison import ranking, scenario_names
from simstudy.analysis.results import Results
from simstudy.analysis.selection import select
from simstudy.plots.over_scenarios import SCORE_TITLES
from simstudy.plots.style import in_words
from simstudy.protocols.estimate import Status
from simstudy.protocols.metric import MetricFacts
from simstudy.reporting.answer import answer
from simstudy.reporting.documents import render_html
from simstudy.reporting.false_alarms import false_alarm_table
from simstudy.reporting.figures import opening_figures
from simstudy.reporting.findings import findings_by_topic
from simstudy.reporting.headlines import MEANING_OF_MARKS, completeness, marked_comparison
from simstudy.reporting.named_metrics import decimals_for, scores_of, what_is_best
from simstudy.reporting.numbers import with_error
from simstudy.reporting.pictures import Pictures
from simstudy.reporting.provenance import provenance
from simstudy.reporting.verdict import self_test_verdict
from simstudy.store.cube import Cube

_BESIDE_MEDIANS = [
    name + suffix
    for name in ("mape", "bias", "advice_error", "advice_mape")
    for suffix in ("", "_median")
]
# The words for the labels in those columns of the tables that have no titles of their own.
_WORDS = {
    "score": SCORE_TITLES,
    "replicates": {"own": "own replicates", "complete": "all converged"},
}
_RANKED_BY = {"worst_case": "Worst case", "max_regret": "Greatest regret"}


def _readable(results: Results, table: pd.DataFrame, decimals: int = 1) -> pd.DataFrame:
    """Show titles, one column for the scenario, and each value beside its standard error."""
    table = table.copy()
    for column in {"estimator", "other_estimator"} & set(table):
        table[column] = table[column].map(results.titles.estimator)
    table = table.replace(_WORDS)
    if "operating_model" in table:
        table.insert(0, "scenario", scenario_names(results, table))
        table = table.drop(columns=[name for name in results.factors if name != "estimator"])
    if "mcse" in table:
        table["value"] = [
            with_error(v, e, decimals)
            for v, e in zip(table["value"], table.pop("mcse"), strict=True)
        ]
    return table


def _heading(results: Results, column: str, name: str) -> str:
    if column == "metric" and name not in results.metrics and (metric := results.metric(name)):
        return metric.label
    return in_words(name) if column == "quantity" else str(name)


def _wide(
    results: Results, table: pd.DataFrame, across: list[str], decimals: int = 1
) -> pd.DataFrame:
    table = _readable(results, table, decimals)
    table["column heading"] = [
        ", ".join(filter(None, map(partial(_heading, results), across, row)))
        for row in table[across].to_numpy()
    ]
    index = [
        name
        for name in ("scenario", "estimator", "interval")
        if name in table and name not in across
    ]
    wide = table.pivot_table(
        "value", index, "column heading", aggfunc="first", sort=False, fill_value=""
    )
    return wide.reset_index()


def _of_metric(
    results: Results, facts: MetricFacts, ranks: pd.DataFrame
) -> Iterator[tuple[str, pd.DataFrame]]:
    rows = select(results.summary, metric=facts.name).drop(columns="interval", errors="ignore")
    decimals, scores = decimals_for(rows), scores_of(results, facts)
    yield facts.label, _wide(results, rows, ["quantity", "metric"], decimals)
    if scores and len(results.labels["estimator"]) > 1:
        yield (
            f"{facts.label}: ranking, where {what_is_best(facts)}",
            _readable(results, select(ranks, score=scores), decimals),
        )
        yield (
            f"{facts.label}: paired differences, the row's estimator less the column's",
            _wide(
                results,
                select(results.paired, score=scores),
                ["score", "other_estimator"],
                decimals,
            ),
        )


def _sections(results: Results) -> Iterator[tuple[str, pd.DataFrame]]:
    summary, wide = results.summary, partial(_wide, results)
    ranks = ranking(results).replace({"metric": _RANKED_BY}).rename(columns={"metric": "ranked by"})
    for facts in results.metrics.values():
        yield from _of_metric(results, facts, ranks)
    if "interval" in summary:
        for metric, words, decimals in (
            ("coverage", "Mean coverage of 95% intervals", 3),
            ("coverage_msd", "Mean squared deviation of yearly coverage from 0.95", 5),
        ):
            yield words, wide(select(summary, metric=metric, interval=None), ["quantity"], decimals)
    summary = select(summary, period=None).drop(columns="interval", errors="ignore")
    if "period" in summary:
        for metric, words in (
            ("relative_bias", "Relative bias by period, %"),
            ("relative_rmse", "Relative RMSE by period, %"),
        ):
            yield (
                words,
                wide(
                    select(summary, metric=metric, quantity=["catch", "ssb"], period=None),
                    ["quantity", "period"],
                ),
            )
    yield (
        "Rho-adjusted estimates outside the 90% interval, %",
        wide(select(summary, metric="rho_adjusted_outside"), ["quantity"]),
    )
    yield (
        "Means and medians over replicates, %",
        wide(select(summary, metric=_BESIDE_MEDIANS, quantity=["ssb", ""]), ["quantity", "metric"]),
    )
    yield (
        "Fits whose interval for the catch scale excludes 1, %",
        wide(select(summary, metric="scale_excludes_one"), ["estimator"]),
    )
    yield "Chosen by AIC, %", wide(select(summary, metric="aic_choice"), ["estimator"])
    yield (
        "Years in which Z passes the uncalibrated threshold of 1.645, %",
        wide(
            select(summary, metric=["detection_hit_rate", "detection_false_alarm_rate"]), ["metric"]
        ),
    )
    yield "Estimators' own statistics", wide(results.statistics, ["statistic"], 2)
    if len(results.labels["estimator"]) > 1:
        scores = ["ssb mape", "advice mape"]
        yield (
            "Ranking by worst case and by greatest regret, with no test of the order",
            _readable(results, select(ranks, score=scores)),
        )
        yield (
            "Paired differences in SSB MAPE: the row's estimator less the column's",
            wide(select(results.paired, score="ssb mape"), ["other_estimator"]),
        )
        if results.has_failed_fits:
            yield (
                "MAPE over each estimator's own replicates, and over those on which all converged",
                wide(select(results.complete_cases, score=scores), ["score", "replicates"]),
            )


def render_page(cube: Cube, results: Results, pictures: Pictures) -> str:
    study, facts = results.study, provenance(cube)
    for name, metric in results.metrics.items():
        facts["design"].loc[len(facts["design"])] = "metric", name, metric.label, metric.source
    has_results = not results.summary.empty
    comparison, best_rows = marked_comparison(results)
    return render_html(
        "reporting/report.html.jinja",
        **facts,
        completeness=completeness(results),
        is_partial=results.is_partial,
        verdict=self_test_verdict(results) if study["verdict"] and has_results else None,
        answer=answer(results),
        findings=findings_by_topic(results),
        false_alarms=false_alarm_table(results),
        comparison=comparison,
        best_rows=best_rows,
        meaning_of_marks=MEANING_OF_MARKS * (len(results.labels["estimator"]) > 1),
        failures=_readable(results, results.failures),
        causes=[
            status for status in Status if status > Status.CONVERGED and results.counts[status]
        ],
        failed_peels=results.failed_peels,
        cautions=[*results.metric_failures, *pictures.warnings],
        pictures=pictures.led_by(*opening_figures(results)),
        sections=[(title, table) for title, table in _sections(results) if len(table)]
        if has_results
        else [],
    )
