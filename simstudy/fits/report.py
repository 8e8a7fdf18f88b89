"""What a study of single fits supplies to its report."""

from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import pandas as pd

from simstudy.errors import listed
from simstudy.factorial import report as factorial
from simstudy.factorial.responses import Response
from simstudy.fits.answer import Verdict, answer, answer_across, self_test_verdict
from simstudy.fits.choices import false_alarm_table, is_about_intervals
from simstudy.fits.details import PEEL, UNRECORDED
from simstudy.fits.findings import findings_by_topic
from simstudy.fits.headlines import (
    MEANING_OF_MARKS,
    comparison_table,
    marks_of_best,
    scores_of,
)
from simstudy.fits.named_metrics import added_metrics
from simstudy.fits.reading import read_results
from simstudy.fits.results import SCORE_TITLES, Results, scenario_names
from simstudy.protocols.estimate import Status
from simstudy.protocols.metric import MetricFacts
from simstudy.reporting.numbers import counted, decimals_for, in_words, with_error
from simstudy.reporting.report import Banner, Block, Bullets, Note, Plan, Section, Table, warning
from simstudy.reporting.results import select
from simstudy.reporting.studies import TERMS, Headlines, Reporter, findings_section
from simstudy.store.cube import Cube
from simstudy.study.precision import SummaryRow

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


_TERMS = {
    "MAPE, bias": "The mean absolute percent error, and the mean percent error, of an estimate "
    "against the truth over the evaluation years.",
    "Coverage": "The share of 95% confidence intervals that hold the truth.",
    "Mohn's rho, peel": "A peel is a refit without the last years of data. Mohn's rho is the mean "
    "relative difference between the last estimate of each peel and the full fit.",
    "Advice error": "The percent error of the catch at F40%, the fishing mortality that leaves 40% "
    "of the unfished SSB per recruit.",
    "AIC": "Akaike's information criterion, which chooses among models of the same data.",
}
_MEANS = (
    "Each value is a mean over the replicates whose fit converged, unless its heading says median."
)


class FitReporter(Reporter[Results]):
    terms = TERMS | factorial.TERMS | _TERMS
    best = "the estimator that clearly has the lowest MAPE of SSB in its scenario"
    note_across = f"{_MEANS} {MEANING_OF_MARKS}"
    replaces = ("metric_*", "error_by_operating_model", "bias", "coverage", *factorial.FIGURES)

    def read(self, cube: Cube, metrics: Any) -> Results:
        return read_results(cube, added_metrics(metrics))

    def answer(self, results: Results) -> Banner:
        if verdict := _verdict(results):
            return Banner(answer(results), "verdict", "passed" if verdict.passed else "")
        return Banner([*_effects(results), *answer(results)], "answer", "answer")

    def headlines(self, results: Results) -> Headlines:
        table, verdict = comparison_table(results), _verdict(results)
        note = f"{_MEANS} {MEANING_OF_MARKS}" if len(results.labels["estimator"]) > 1 else _MEANS
        remark = verdict.sentence if verdict else " ".join(_effects(results))
        return Headlines(table, 2, marks_of_best(results, table), note, remark)

    def basis(self, results: Results) -> str:
        years = "{first_year} to {last_year}".format(**results.study["evaluation_years"])
        return f"Errors are judged over the evaluation years, {years}."

    def outcomes(self, results: Results) -> str:
        if not (peels := results.failed_peels):
            return super().outcomes(results)
        failed = f"{counted(sum(peels.values()), 'peel')} failed"
        if set(peels) != {UNRECORDED}:
            failed += f" ({listed(f'{count:,} {cause}' for cause, count in peels.items())})"
        return (
            f"{super().outcomes(results)} In them, {failed}; a fit with a failed peel has no "
            "Mohn's rho."
        )

    def cautions(self, results: Results) -> Iterable[Banner]:
        return map(warning, results.metric_failures)

    def sections(self, results: Results) -> Iterator[Section]:
        if verdict := _verdict(results):
            note = (
                "A check fails if it misses its limit by more than twice its Monte Carlo standard "
                "error."
            )
            yield Section("Checks of the self-test", [Table(verdict.checks), Note(note)])
        yield from factorial.effects_section(results)
        yield findings_section(self.headlines(results), findings_by_topic(results))
        yield from factorial.decision_section(results, _decisive(results))
        if len(false_alarms := false_alarm_table(results)):
            note = (
                "Each cell gives the lowest and the highest rate among the scenarios. Where catch "
                "is honest, every sign of misreporting is a false alarm."
            )
            yield Section("Detection beside false alarms", [Table(false_alarms), Note(note)])
        yield Section("What failed", list(_failures(results)))

    def figures(self, cube: Cube, results: Results) -> list[Plan]:
        # Matplotlib takes a second to import, which a summary has no need of.
        from simstudy.fits.figures import figure_plans

        return list(figure_plans(cube, results))

    def lead(self, results: Results) -> tuple[str, ...]:
        if results.study["verdict"]:
            return ("recovery",)
        if is_about_intervals(results):
            return ("intervals_ssb",)
        effects = ("effects",) if factorial.opens_with_effects(results) else ()
        return (*effects, "false_alarms", "error_distribution", "mape")

    def tables(self, results: Results) -> Iterable[tuple[str, pd.DataFrame]]:
        return () if results.summary.empty else _tables(results)

    def design(self, results: Results) -> tuple[str, Iterable[tuple[str, ...]]]:
        peels = results.study["peels"]
        rows = [("metric", name, it.label, it.source) for name, it in results.metrics.items()]
        return f"Each fit has {counted(peels, 'retrospective peel')}." if peels else "", rows

    def answer_across(self, runs: Mapping[str, Results]) -> Iterable[str]:
        return answer_across(runs)

    def figures_across(self, runs: Mapping[str, Results]) -> list[Plan]:
        from simstudy.fits.figures import plans_across

        return list(plans_across(runs))


def _effects(results: Results) -> list[str]:
    return factorial.opening(
        results, SummaryRow("mape", "ssb"), "the error of spawning stock biomass"
    )


def _decisive(results: Results) -> list[Response]:
    """The errors of SSB and of the advice, and the first quantity of each metric that is named."""
    first = {it.key.metric: it for it in reversed(results.responses) if it.decides}
    names = dict.fromkeys(("mape", "advice_mape", *results.metrics))
    return [first[name] for name in names if name in first]


def _verdict(results: Results) -> Verdict | None:
    is_due = results.study["verdict"] and not results.summary.empty
    return self_test_verdict(results) if is_due else None


def _failures(results: Results) -> Iterator[Block]:
    if causes := [s for s in Status if s > Status.CONVERGED and results.counts[s]]:
        yield Bullets([f"{s.label}: {s.explanation.replace('`', '')}." for s in causes])
    else:
        yield "No fit failed on the full data." if results.failed_peels else "No fit failed."
    if results.failed_peels:
        yield (
            f"Retrospective peels failed. A row whose status begins with “{PEEL}” counts peels, "
            "not fits. A fit with a failed peel has no Mohn's rho, so that mean rests on fewer "
            "replicates, which may not be typical."
        )
    if len(results.failures):
        yield Table(_readable(results, results.failures))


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


def _of_metric(results: Results, facts: MetricFacts) -> Iterator[tuple[str, pd.DataFrame]]:
    rows = select(results.summary, metric=facts.name).drop(columns="interval", errors="ignore")
    decimals, scores = decimals_for(rows), scores_of(results, facts)
    yield facts.label, _wide(results, rows, ["quantity", "metric"], decimals)
    if scores and len(results.labels["estimator"]) > 1:
        yield (
            f"{facts.label}: paired differences, the row's estimator less the column's",
            _wide(
                results,
                select(results.paired, score=scores),
                ["score", "other_estimator"],
                decimals,
            ),
        )


def _tables(results: Results) -> Iterator[tuple[str, pd.DataFrame]]:
    summary, wide = results.summary, partial(_wide, results)
    for facts in results.metrics.values():
        yield from _of_metric(results, facts)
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
            "Paired differences in SSB MAPE: the row's estimator less the column's",
            wide(select(results.paired, score="ssb mape"), ["other_estimator"]),
        )
        if results.has_failed_fits:
            yield (
                "MAPE over each estimator's own replicates, and over those on which all converged",
                wide(select(results.complete_cases, score=scores), ["score", "replicates"]),
            )
