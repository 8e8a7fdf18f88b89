"""The table, figures and page that compare several runs."""

from collections import Counter
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import pandas as pd

from simstudy.analysis.comparison import scenario_rows
from simstudy.analysis.results import Results
from simstudy.analysis.runs import Runs
from simstudy.analysis.winners import lowest_error
from simstudy.closed_loop.results import LoopResults
from simstudy.platforms import command_line
from simstudy.plots import over_runs
from simstudy.plots.closed_loop import MOST_LINES
from simstudy.plots.scenarios import MOST_SCENARIOS
from simstudy.remarks import listed
from simstudy.reporting import loop_findings, loop_headlines
from simstudy.reporting.answer import answer
from simstudy.reporting.choices import leaders
from simstudy.reporting.documents import render_html
from simstudy.reporting.figures import MEANS, SPREADS
from simstudy.reporting.headlines import MEANING_OF_MARKS, completeness, marked_comparison
from simstudy.reporting.numbers import figure_of
from simstudy.reporting.phrases import estimator_in_scenario, named
from simstudy.reporting.pictures import Plan, publish_figures
from simstudy.reporting.provenance import provenance
from simstudy.reporting.safe_csv import to_csv
from simstudy.store.output import Output


def headline_table(runs: Runs) -> pd.DataFrame:
    """The headline tables of the runs, one below another, with the best of each scenario marked."""
    parts = [
        marked_comparison(each)[0]
        if isinstance(each, Results)
        else loop_headlines.marked(each, loop_headlines.comparison(each)[0])[0]
        for each in runs.results.values()
    ]
    table = pd.concat([each.astype(str) for each in parts], keys=list(runs.results)).fillna("")
    counts = [name for name in ("n", "failed", "failed peels") if name in table]
    table = table[[*table.columns.drop(counts), *counts]]
    table.insert(0, "run", table.index.get_level_values(0), allow_duplicates=True)
    return table.reset_index(drop=True)


def write_comparison(output: Output, runs: Runs) -> str:
    """Write the table, the figures and the page, and return the name of the page."""
    results: Mapping[str, Any] = runs.results
    with output.lock("report"):
        output.publish("summary.csv", to_csv(runs.summary).encode())
        ours = {plan.name for plans in (_plans, _loop_plans) for plan in plans(results)}
        for name in output.names("figures"):
            if name.split(".")[0] in ours:
                output.withdraw(f"figures/{name}")
        pictures = publish_figures(
            output, (_loop_plans if runs.is_closed_loop else _plans)(results)
        )
        table, facts = headline_table(runs), {n: provenance(c) for n, c in runs.cubes.items()}
        folders = [cube.output.shown for cube in runs.cubes.values()]
        page = render_html(
            "reporting/runs.html.jinja",
            is_closed_loop=runs.is_closed_loop,
            answer=list((_loop_answer if runs.is_closed_loop else _answer)(results))
            or ["No run has a result to compare yet."],
            pictures=pictures.led_by(),
            cautions=[*_cautions(runs, facts), *pictures.warnings],
            differences=list(runs.differences()),
            comparison=table,
            best_rows={at for at, row in enumerate(table.to_numpy()) if "★" in "".join(row)},
            meaning_of_marks=MEANING_OF_MARKS,
            runs=facts,
            answers={
                name: answer(each)
                if isinstance(each, Results)
                else list(loop_findings.answer(each))
                for name, each in runs.results.items()
            },
            completeness={name: completeness(each) for name, each in results.items()},
            command=command_line(["simstudy", "compare-runs", *folders, "--names", *results]),
        )
        return output.publish("report.html", page.encode())


def _cautions(runs: Runs, facts: Mapping[str, Any]) -> Iterator[str]:
    for name, results in runs.results.items():
        if results.is_partial:
            yield f"the run “{name}” is not finished. {completeness(results)}"
        if (saved := facts[name]["inputs"].get("saved_fit")) and not saved["agrees"]:
            yield f"the run “{name}” does not rest on the saved assessment. {saved['sentence']}"


def _plans(runs: Mapping[str, Results]) -> Iterator[Plan]:
    shared = f"Each panel is a run, with up to {MOST_SCENARIOS} scenarios, and all share one scale."
    yield Plan(
        "error_distribution",
        "How far the estimated SSB lies from the truth, as the mean absolute percent error (MAPE). "
        f"Further left is better. {SPREADS} The cross is the mean. {shared}",
        partial(over_runs.error_distribution, runs),
    )
    for metric, quantity, words in (
        ("bias", "ssb", "The mean percent error of SSB. Left of zero, SSB is underestimated."),
        (
            "coverage",
            "ssb",
            "The share of 95% intervals for SSB that hold the truth; 0.95 is right.",
        ),
        ("advice_error_median", "", "The median error of the F40% catch advice; zero is right."),
    ):
        draw = partial(over_runs.by_run, runs, metric, quantity)
        yield Plan(metric, f"{words} {MEANS} {shared}", draw)


def _loop_plans(runs: Mapping[str, LoopResults]) -> Iterator[Plan]:
    yield Plan(
        "risk",
        "The greatest yearly risk that true SSB is below Blim (Prob3), in each run's last period. "
        f"A point left of the dashes at 0.05 is precautionary. {MEANS} Each panel is a run, with "
        f"up to {MOST_LINES} combinations of estimator and harvest rule.",
        partial(over_runs.risk_by_run, runs),
    )


def _answer(runs: Mapping[str, Results]) -> Iterator[str]:
    errors = {name: scenario_rows(each, "mape", "ssb") for name, each in runs.items()}
    worst = {name: rows.loc[rows["value"].idxmax()] for name, rows in errors.items() if len(rows)}
    if not worst:
        return
    order = sorted(worst, key=lambda name: worst[name]["value"])
    low, high = order[0], order[-1]
    yield (
        "The largest mean absolute error of spawning stock biomass (SSB) is "
        f"{figure_of(worst[high])}%, in the run “{high}”, for "
        f"{estimator_in_scenario(runs[high], worst[high])}"
        + f"; in the run “{low}”, none is above {figure_of(worst[low])}%" * (low != high)
        + "."
    )
    # For each scenario, the estimator that is clearly best in each run, if one is.
    winners: dict[str, list[str]] = {}
    for results in runs.values():
        for best, rivals in leaders(results):
            winner = named(results, best["estimator"]) if lowest_error(rivals) else ""
            winners.setdefault(best["scenario"], []).append(winner)
    if not winners:
        return
    counts = Counter(winner for each in winners.values() for winner in each)
    total, unsure = counts.total(), counts.pop("", 0)
    if not counts:
        yield "In no run and scenario do the replicates show which estimator estimates SSB best."
        return
    tally = listed(f"by {name} in {count}" for name, count in counts.most_common())
    yield (
        f"Of the {total} combinations of run and scenario, SSB is estimated best {tally}"
        + f"; in {unsure}, the replicates do not tell" * bool(unsure)
        + "."
    )
    decided = {s: set(filter(None, e)) for s, e in winners.items() if sum(map(bool, e)) > 1}
    if split := [f"“{scenario}”" for scenario, own in decided.items() if len(own) > 1]:
        yield f"The best estimator differs between runs in {listed(split, 4)}."
    elif decided:
        yield "Wherever two runs show a best estimator for one scenario, it is the same one."


def _loop_answer(runs: Mapping[str, LoopResults]) -> Iterator[str]:
    risks = {name: rows for name, each in runs.items() if len(rows := each.of_last_period("prob3"))}
    if not risks:
        return
    high = max(risks, key=lambda name: risks[name]["value"].max())
    worst = risks[high].loc[risks[high]["value"].idxmax()]
    yield (
        "In the last period, the greatest yearly risk that true spawning stock biomass (SSB) is "
        f"below Blim is {loop_headlines.figure(worst, 3)}, in the run “{high}” and the scenario "
        f"“{runs[high].name_of(worst)}”."
    )
    counts = {name: loop_findings.count_precautionary(rows) for name, rows in risks.items()}
    for words, at in (("holds", 0), ("fails", 1)):
        tally = (f"{counts[n][at]} of {len(rows)} scenarios of “{n}”" for n, rows in risks.items())
        subject = "It" if at else "ICES's precautionary criterion"
        yield f"{subject} clearly {words} in {listed(tally)}."
