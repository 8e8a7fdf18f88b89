"""What a closed loop supplies to its report: its tables of statistics, and its findings."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from simstudy.closed_loop.findings import answer, answer_across, findings
from simstudy.closed_loop.results import LoopResults, read_loop_results
from simstudy.errors import InputError, listed
from simstudy.factorial import report as factorial
from simstudy.management.msy import PRECAUTIONARY_RISK
from simstudy.protocols.estimate import Status
from simstudy.reporting.numbers import figure_of
from simstudy.reporting.report import Banner, Plan, Section, Table
from simstudy.reporting.results import select
from simstudy.reporting.studies import TERMS, Headlines, Reporter, findings_section
from simstudy.store.cube import Cube
from simstudy.study.precision import SummaryRow

# Heading, metric, quantity, and decimals. A weight has none unless it is small.
HEADLINES = (
    ("SSB", "median", "ssb", None),
    ("true catch", "median", "catch", None),
    ("reported catch", "median", "reported_catch", None),
    ("Fbar", "median", "fbar", 3),
    ("Prob1", "prob1", "", 3),
    ("Prob3", "prob3", "", 3),
    ("catch change", "median_change", "catch", 3),
    ("assessed / true SSB", "believed_over_true", "ssb", 3),
    ("below Blim unseen", "unseen_below_blim", "", 3),
    ("failed fits", "failed_fits", "", 4),
)
_FURTHER = (
    ("Prob2", "prob2", "", 3),
    ("mean true catch", "mean", "catch", None),
    ("unreported catch", "median", "unreported_catch", None),
    ("TAC change", "median_change", "tac", 3),
    ("realised / intended F", "realised_over_intended", "fbar", 3),
    ("estimated catch scale", "median", "believed_scale", 3),
    ("assessed below Btrigger", "below_trigger", "", 3),
    ("reached Btrigger", "reached_trigger", "", 3),
    ("years to Btrigger", "years_to_trigger", "", 1),
    ("F capped", "capped", "", 4),
)


_STARS = (
    "★ marks, for each operating model, the highest true catch among the scenarios whose Prob3 is "
    "at most 0.05; that order has not been tested."
)
_TERMS = {
    "Operating model, scenario": "An operating model simulates a true stock, its surveys and its "
    "reported catch. A scenario is one operating model at one level of each further factor, with "
    "one estimator and one harvest rule.",
    "Replicate": "One simulated future. All estimators meet the same replicates.",
    "TAC": "The total allowable catch, which the harvest rule sets each year.",
    "Blim, Btrigger": "Below an SSB of Blim, recruitment is taken to be impaired. Below Btrigger, "
    "the harvest rule lowers the fishing mortality.",
    "Prob1, Prob2, Prob3": "The probability that true SSB is below Blim: its mean over the years, "
    "the probability that this happens at least once, and its greatest yearly value. Few "
    "replicates overstate Prob3.",
}


class LoopReporter(Reporter[LoopResults]):
    terms = TERMS | factorial.TERMS | _TERMS
    best = "the highest catch for an operating model among the rows whose Prob3 is at most 0.05"
    note_across = (
        "Each value is a median or a probability over the last period of its run, and weights are "
        f"in each stock's own units. {_STARS}"
    )
    replaces = ("fans*", "risk", "catch", *factorial.FIGURES)

    def read(self, cube: Cube, metrics: Any) -> LoopResults:
        if metrics:
            raise InputError(
                f"{cube.shown}: a metric scores single fits, and this is a closed loop"
            )
        return read_loop_results(cube)

    def answer(self, results: LoopResults) -> Banner:
        key = SummaryRow("prob1", "", results.last_period)
        effects = factorial.opening(results, key, "the risk of being below Blim")
        return Banner([*effects, *answer(results)], "answer", "answer")

    def headlines(self, results: LoopResults) -> Headlines:
        first, last = results.study["periods"][period := results.last_period]
        table = wide_table(results, select(results.summary, period=period))
        remark = (
            f"The figures are for the period “{period}”, {first} to {last}: medians over years and "
            f"replicates, or probabilities. {control_points(results)}"
        )
        note = (
            f"{remark} {_STARS} “Below Blim unseen” is the share of years in which SSB was truly "
            "below Blim, but the assessment put it above."
        )
        return Headlines(table, 1, marks_of_best(results, table), note, remark)

    def basis(self, results: LoopResults) -> str:
        return "The errors of its statistics come from resampling whole replicates."

    def outcomes(self, results: LoopResults) -> str:
        counts, fits = results.counts, sum(results.fit_counts.values())
        finished = sum(counts.values()) - counts[Status.PENDING]
        words = f"{counts[Status.CONVERGED]:,} of {finished:,} replicates reached the horizon."
        if fits:
            converged = results.fit_counts[Status.CONVERGED]
            words += f" Of their {fits:,} yearly assessments, {converged:,} converged"
            words += (
                "." if converged == fits else "; after each failure, the last TAC stayed in force."
            )
        return words

    def cautions(self, results: LoopResults) -> Iterable[Banner]:
        """What replicates without a failure have to say, by estimator."""
        remarks = (
            f"For “{results.titles.estimator(results.labels['estimator'][cell[1]])}”, {text}."
            for cell, messages in results.paths.messages.items()
            for status, text in messages
            if status == Status.CONVERGED and "assessment failed" not in text
        )
        return [Banner([remark]) for remark in dict.fromkeys(remarks)]

    def sections(self, results: LoopResults) -> Iterator[Section]:
        yield from factorial.effects_section(results)
        yield findings_section(self.headlines(results), findings(results))
        keys = (SummaryRow(*it, results.last_period) for it in (("prob3", ""), ("mean", "catch")))
        decisive = [it for key in keys for it in results.responses if it.key == key]
        yield from factorial.decision_section(results, decisive)
        if results.failures.empty:
            yield Section("What failed", ["No assessment failed."])
            return
        table = results.failures.drop(columns=list(results.factors))
        table.insert(0, "scenario", list(map(results.name_of, results.failures.to_dict("records"))))
        meaning = (
            "A row counts yearly assessments. Their replicates went on under the last TAC, and are "
            "in every statistic. A row whose status begins with “replicate_” counts replicates "
            "that did not reach the horizon. Those are in no statistic, and may not be typical; "
            "“simstudy replay” shows why."
        )
        yield Section("What failed", [meaning, Table(table)])

    def figures(self, cube: Cube, results: LoopResults) -> list[Plan]:
        # Matplotlib takes a second to import, which a summary has no need of.
        from simstudy.closed_loop.plans import figure_plans

        return list(figure_plans(results))

    def lead(self, results: LoopResults) -> Sequence[str]:
        effects = ("effects",) if factorial.opens_with_effects(results) else ()
        return *effects, "rule_grid", "risk_and_catch"

    def tables(self, results: LoopResults) -> Iterable[tuple[str, pd.DataFrame]]:
        return _tables(results)

    def design(self, results: LoopResults) -> tuple[str, Iterable[tuple[str, ...]]]:
        return "All scenarios meet the same random numbers.", ()

    def answer_across(self, runs: Mapping[str, LoopResults]) -> Iterable[str]:
        return answer_across(runs)

    def figures_across(self, runs: Mapping[str, LoopResults]) -> list[Plan]:
        from simstudy.closed_loop.plans import plans_across

        return list(plans_across(runs))


def wide_table(results: LoopResults, rows: pd.DataFrame, columns: Any = HEADLINES) -> pd.DataFrame:
    """A row for each scenario among the `rows`, and a column for each statistic that they have."""
    cells: dict[str, dict[str, str]] = {}
    wanted = {(metric, quantity): (name, decimals) for name, metric, quantity, decimals in columns}
    for row in rows.to_dict("records"):
        if (key := (row["metric"], row["quantity"])) in wanted:
            heading, decimals = wanted[key]
            cells.setdefault(results.name_of(row), {})[heading] = figure_of(row, decimals)
    table = pd.DataFrame.from_dict(cells, orient="index")
    table = table[[heading for heading, *_ in columns if heading in table]].fillna("")
    return table.rename_axis("scenario").reset_index()


def marks_of_best(results: LoopResults, table: pd.DataFrame) -> dict[int, str]:
    """Star the row of each operating model's highest precautionary catch."""
    keys, risks = list(results.factors), results.of_last_period("prob3")
    safe = risks.loc[risks["value"] <= PRECAUTIONARY_RISK, keys]
    catches = results.of_last_period("median", "catch").merge(safe, on=keys)
    best = catches.sort_values("value", ascending=False, kind="stable")
    names = set(map(results.name_of, best.drop_duplicates("operating_model").to_dict("records")))
    return {at: "★" for at, name in enumerate(table["scenario"]) if name in names}


def control_points(results: LoopResults) -> str:
    words = {"blim": "Blim", "f_target": "the target F", "btrigger": "Btrigger"}
    found = results.control_points.dropna().groupby("metric")["value"].unique()
    parts = (
        f"{word} is {listed((f'{value:,.10g}' for value in sorted(found[name])), 6)}"
        for name, word in words.items()
        if name in found
    )
    return "; ".join(parts) + ("." if len(found) else "")


def _tables(results: LoopResults) -> Iterator[tuple[str, pd.DataFrame]]:
    for period, (first, last) in results.study["periods"].items():
        rows = select(results.summary, period=period)
        for words, some in (("Main", HEADLINES), ("Further", _FURTHER)):
            yield (
                f"{words} statistics: {period}, {first} to {last}",
                wide_table(results, rows, some),
            )
    period = results.last_period
    for side, baseline in results.baselines.items():
        rows = select(results.paired, against=side, period=period)
        name = f"{side.replace('_', ' ')} “{results.titles.of(side, baseline)}”"
        title = f"Paired differences from the {name}, in the period “{period}”"
        yield title, wide_table(results, rows, (*HEADLINES, *_FURTHER))
