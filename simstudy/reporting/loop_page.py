"""The figures and the page of a closed loop's report."""

import json
from collections.abc import Callable, Iterator
from functools import partial

import pandas as pd
from matplotlib.figure import Figure

from simstudy.analysis.closed_loop.results import LoopResults
from simstudy.analysis.selection import select
from simstudy.plots import closed_loop as draw
from simstudy.plots.style import in_words
from simstudy.protocols.estimate import SERIES, Status
from simstudy.reporting import loop_headlines
from simstudy.reporting.documents import template
from simstudy.reporting.loop_findings import findings
from simstudy.reporting.loop_headlines import HEADLINES, wide_table
from simstudy.reporting.provenance import provenance
from simstudy.store.cube import Cube

_FEW_SCENARIOS = 4
_FANS = (
    "The line is the median, and the bands hold 50% and 90% of the replicates. The thin lines are "
    "the same three replicates in every panel. Dashes mark Blim, and dots the rule's Btrigger or "
    "target F. The rule begins at the upright line."
)
_FURTHER = (
    ("Prob2", "prob2", "", 3),
    ("mean true catch", "mean", "catch", None),
    ("unreported catch", "median", "unreported_catch", None),
    ("TAC change", "median_change", "tac", 3),
    ("realised / intended F", "realised_over_intended", "fbar", 3),
    ("believed catch scale", "median", "believed_scale", 3),
    ("believed below Btrigger", "below_trigger", "", 3),
    ("reached Btrigger", "reached_trigger", "", 3),
    ("years to Btrigger", "years_to_trigger", "", 1),
    ("F capped", "capped", "", 4),
)


def loop_figures(results: LoopResults) -> Iterator[tuple[str, Callable[[], Figure], str]]:
    """Each figure's name, what draws it, and its caption."""
    scenarios = len(results.summary[list(results.factors)].drop_duplicates())
    lines = scenarios // len(results.labels["operating_model"])
    some_lines = f" It shows the first {draw.MOST_LINES} lines." * (lines > draw.MOST_LINES)
    for name, make, caption in (
        (
            "risk_by_year",
            draw.risk_by_year,
            "The share of replicates whose true SSB is below Blim, with its 95% Monte Carlo "
            "interval. A line that stays below the dashes is precautionary.",
        ),
        (
            "yield_against_risk",
            draw.yield_against_risk,
            "Catch against risk in the last period, with 95% Monte Carlo intervals. The best "
            "places are high, and left of the dashes. True catch includes what is not reported.",
        ),
        (
            "believed_against_true",
            draw.believed_against_true,
            "The SSB on which each year's advice rested, over the true SSB: the median, and the "
            "middle half of the replicates. Above 1, the stock is smaller than is believed.",
        ),
    ):
        yield name, partial(make, results), caption + some_lines
    yield (
        "rule_grid",
        partial(draw.rule_grid, results),
        "Median true catch in the last period, by target F and Btrigger. Each number is Prob3, and "
        "× marks a rule that is not precautionary. Where rules share a cell, it shows the first.",
    )
    if scenarios <= _FEW_SCENARIOS:
        yield "fans", partial(draw.fans, results), f"The true stock. {_FANS}"
        return
    cut = f" It shows {draw.MOST_PANELS} of {scenarios} scenarios." * (scenarios > draw.MOST_PANELS)
    for name in SERIES:
        caption = f"True {in_words(name)}. {_FANS}{cut}"
        yield f"fans_{name}", partial(draw.fans, results, [name]), caption


def _sections(results: LoopResults) -> Iterator[tuple[str, pd.DataFrame]]:
    columns = (*HEADLINES, *_FURTHER)
    for period, (first, last) in results.study["periods"].items():
        rows = select(results.summary, period=period)
        yield f"All statistics: {period}, {first} to {last}", wide_table(results, rows, columns)
    period = results.last_period
    for side, baseline in results.baselines.items():
        rows = select(results.paired, against=side, period=period)
        title = f"Paired differences from the {side.replace('_', ' ')} “{baseline}”: {period}"
        yield title, wide_table(results, rows, columns)


def _remarks(results: LoopResults) -> list[str]:
    """What replicates without a failure have to say, by estimator."""
    found = (
        f"For “{results.labels['estimator'][cell[1]]}”, {text}."
        for cell, messages in results.paths.messages.items()
        for status, text in messages
        if status == Status.CONVERGED and "assessment failed" not in text
    )
    return list(dict.fromkeys(found))


def render_loop_page(cube: Cube, results: LoopResults, figures: list[dict[str, str]]) -> str:
    table, meaning = loop_headlines.comparison(results)
    failures = results.failures.drop(columns=list(results.factors))
    failures.insert(0, "scenario", list(map(results.name_of, results.failures.to_dict("records"))))
    return template("reporting/loop.html.jinja").render(
        **provenance(cube),
        completeness=loop_headlines.completeness(results),
        is_partial=results.is_partial,
        remarks=_remarks(results),
        findings=list(findings(results)),
        comparison=table,
        meaning=meaning,
        control_points=loop_headlines.control_points(results),
        failures=failures,
        figures=figures,
        sections=[(title, each) for title, each in _sections(results) if len(each)],
        assumptions=json.loads(cube.attributes["assumptions"]),
    )
