"""The report's self-contained page."""

from collections.abc import Iterator
from functools import partial

import pandas as pd

from simstudy.analysis.comparison import scenario_names
from simstudy.analysis.results import Results
from simstudy.analysis.selection import select
from simstudy.protocols.estimate import Status
from simstudy.protocols.metric import MetricFacts
from simstudy.reporting.documents import template
from simstudy.reporting.false_alarms import false_alarm_table
from simstudy.reporting.findings import findings
from simstudy.reporting.headlines import comparison_table, completeness
from simstudy.reporting.named_metrics import decimals_for, scores_of, what_is_best
from simstudy.reporting.numbers import with_error
from simstudy.reporting.provenance import provenance
from simstudy.reporting.verdict import self_test_verdict
from simstudy.store.cube import Cube

_BESIDE_MEDIANS = [
    name + suffix
    for name in ("mape", "bias", "advice_error", "advice_mape")
    for suffix in ("", "_median")
]


def _readable(results: Results, table: pd.DataFrame, decimals: int = 1) -> pd.DataFrame:
    """With one column for the scenario, and each value beside its error."""
    table = table.copy()
    if "operating_model" in table:
        table.insert(0, "scenario", scenario_names(results, table))
        table = table.drop(columns=[name for name in results.factors if name != "estimator"])
    if "mcse" in table:
        table["value"] = [
            with_error(v, e, decimals)
            for v, e in zip(table["value"], table.pop("mcse"), strict=True)
        ]
    return table


def _wide(
    results: Results, table: pd.DataFrame, across: list[str], decimals: int = 1
) -> pd.DataFrame:
    table = _readable(results, table, decimals)
    table["column"] = [" ".join(map(str, row)).strip() for row in table[across].to_numpy()]
    index = [
        name
        for name in ("scenario", "estimator", "interval")
        if name in table and name not in across
    ]
    wide = table.pivot_table("value", index, "column", aggfunc="first", sort=False, fill_value="")
    return wide.reset_index()


def _of_metric(
    results: Results, facts: MetricFacts, ranking: pd.DataFrame
) -> Iterator[tuple[str, pd.DataFrame]]:
    rows = select(results.summary, metric=facts.name).drop(columns="interval", errors="ignore")
    decimals, scores = decimals_for(rows), scores_of(results, facts)
    yield facts.label, _wide(results, rows, ["quantity", "metric"], decimals)
    if scores and len(results.labels["estimator"]) > 1:
        yield (
            f"{facts.label}: ranking, where {what_is_best(facts)}",
            _readable(results, select(ranking, score=scores), decimals),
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


def _sections(
    results: Results, all_tables: dict[str, pd.DataFrame]
) -> Iterator[tuple[str, pd.DataFrame]]:
    summary, wide = results.summary, partial(_wide, results)
    for facts in results.metrics.values():
        yield from _of_metric(results, facts, all_tables["ranking"])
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
            _readable(results, select(all_tables["ranking"], score=scores)),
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


def render_page(
    cube: Cube, results: Results, all_tables: dict[str, pd.DataFrame], figures: list[dict[str, str]]
) -> str:
    study, facts = results.study, provenance(cube)
    for name, metric in results.metrics.items():
        facts["design"].loc[len(facts["design"])] = "metric", name, metric.source
    has_results = not results.summary.empty
    return template("reporting/report.html.jinja").render(
        **facts,
        completeness=completeness(results),
        is_partial=results.is_partial,
        verdict=self_test_verdict(results) if study["verdict"] and has_results else None,
        findings=findings(results),
        false_alarms=false_alarm_table(results),
        comparison=comparison_table(results),
        failures=_readable(results, results.failures),
        causes=[
            status for status in Status if status > Status.CONVERGED and results.counts[status]
        ],
        failed_peels=results.failed_peels,
        metric_failures=results.metric_failures,
        figures=figures,
        sections=[(title, table) for title, table in _sections(results, all_tables) if len(table)]
        if has_results
        else [],
    )
