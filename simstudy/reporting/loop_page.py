"""The figures and the page of a closed loop's report."""

import json
from collections.abc import Iterator
from functools import partial

import pandas as pd

from simstudy.analysis.selection import select
from simstudy.closed_loop.results import LoopResults
from simstudy.plots import closed_loop as draw
from simstudy.plots.style import in_words
from simstudy.protocols.estimate import SERIES, Status
from simstudy.reporting import loop_headlines
from simstudy.reporting.documents import render_html
from simstudy.reporting.loop_findings import answer, findings
from simstudy.reporting.loop_headlines import HEADLINES, wide_table
from simstudy.reporting.pictures import Pictures, Plan
from simstudy.reporting.provenance import provenance
from simstudy.store.cube import Cube

_FEW_SCENARIOS = 4
_FANS = (
    "The line is the median, and the bands hold 50% and 90% of the replicates. The thin lines are "
    "the same three replicates in every panel. The harvest rule begins at the upright line, and "
    "years of misreported catch are shaded."
)
_FAN_MARKS = {
    "ssb": " Dashes mark Blim, and dots the rule's Btrigger.",
    "fbar": " Dots mark the rule's target F.",
}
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


def loop_figures(results: LoopResults) -> Iterator[Plan]:
    scenarios = len(results.summary[list(results.factors)].drop_duplicates())
    lines = scenarios // len(results.labels["operating_model"])
    cut_lines = f" It shows the first {draw.MOST_LINES} of {lines} ways to assess and manage."
    for name, make, caption in (
        (
            "risk_and_catch",
            draw.risk_and_catch,
            "The mean yearly risk (Prob1) and the mean true catch in the last period, with 95% "
            "Monte Carlo intervals. A good choice is left of the dashes at 0.05 in every row, and "
            "gives up little catch for it. True catch includes what is not reported.",
        ),
        (
            "risk_by_year",
            draw.risk_by_year,
            "The risk in each year: the share of replicates whose true SSB is below Blim, with its "
            "95% Monte Carlo interval. A line that stays below the dashes at 0.05 is "
            "precautionary.",
        ),
        (
            "yield_against_risk",
            draw.yield_against_risk,
            "Catch against risk in the last period, with 95% Monte Carlo intervals. The best "
            "points are high, and left of the dashes. True catch includes what is not reported. "
            "Procedures with the same result share one point.",
        ),
        (
            "believed_against_true",
            draw.believed_against_true,
            "The SSB on which each year's advice rested, over the true SSB. The line is the "
            "median, and the band holds the middle half of the replicates. Above 1, the stock is "
            "smaller than the assessment says.",
        ),
    ):
        yield Plan(name, caption + cut_lines * (lines > draw.MOST_LINES), partial(make, results))
    yield Plan(
        "rule_grid",
        "The median true catch in the last period, by target F and Btrigger; darker is more. Each "
        "number is Prob3, and × marks a harvest rule that is not precautionary. Where rules share "
        "a cell, it shows the first.",
        partial(draw.rule_grid, results),
    )
    if scenarios <= _FEW_SCENARIOS:
        caption = f"The true stock. {_FANS}{''.join(_FAN_MARKS.values())}"
        yield Plan("fans", caption, partial(draw.fans, results))
        return
    cut = f" It shows {draw.MOST_PANELS} of {scenarios} scenarios." * (scenarios > draw.MOST_PANELS)
    for name in SERIES:
        caption = f"{in_words(name)} of the true stock. {_FANS}{_FAN_MARKS.get(name, '')}{cut}"
        yield Plan(f"fans_{name}", caption, partial(draw.fans, results, [name]))


def _sections(results: LoopResults) -> Iterator[tuple[str, pd.DataFrame]]:
    columns = (*HEADLINES, *_FURTHER)
    for period, (first, last) in results.study["periods"].items():
        rows = select(results.summary, period=period)
        yield f"All statistics: {period}, {first} to {last}", wide_table(results, rows, columns)
    period = results.last_period
    for side, baseline in results.baselines.items():
        rows = select(results.paired, against=side, period=period)
        name = f"{side.replace('_', ' ')} “{results.titles.of(side, baseline)}”"
        title = f"Paired differences from the {name}, in the period “{period}”"
        yield title, wide_table(results, rows, columns)


def _remarks(results: LoopResults) -> list[str]:
    """What replicates without a failure have to say, by estimator."""
    found = (
        f"For “{results.titles.estimator(results.labels['estimator'][cell[1]])}”, {text}."
        for cell, messages in results.paths.messages.items()
        for status, text in messages
        if status == Status.CONVERGED and "assessment failed" not in text
    )
    return list(dict.fromkeys(found))


def render_loop_page(cube: Cube, results: LoopResults, pictures: Pictures) -> str:
    table, meaning = loop_headlines.comparison(results)
    table, best_rows = loop_headlines.marked(results, table)
    failures = results.failures.drop(columns=list(results.factors))
    failures.insert(0, "scenario", list(map(results.name_of, results.failures.to_dict("records"))))
    return render_html(
        "reporting/loop.html.jinja",
        **provenance(cube),
        completeness=loop_headlines.completeness(results),
        is_partial=results.is_partial,
        remarks=_remarks(results),
        answer=list(answer(results)),
        findings=findings(results),
        comparison=table,
        best_rows=best_rows,
        meaning=meaning,
        control_points=loop_headlines.control_points(results),
        failures=failures,
        cautions=pictures.warnings,
        pictures=pictures.led_by("rule_grid", "risk_and_catch"),
        sections=[(title, each) for title, each in _sections(results) if len(each)],
        assumptions=json.loads(cube.attributes["assumptions"]),
    )
