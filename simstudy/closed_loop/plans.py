"""The figures of a closed loop's report, chosen by its design, with their captions."""

from collections.abc import Iterator, Mapping
from functools import partial

from simstudy.closed_loop.figures import (
    MOST_LINES,
    MOST_PANELS,
    believed_against_true,
    fans,
    risk_and_catch,
    risk_by_run,
    risk_by_year,
    rule_grid,
    yield_against_risk,
)
from simstudy.closed_loop.results import LoopResults
from simstudy.factorial.placing import on_one_screen
from simstudy.factorial.report import cell_plan, effect_plans
from simstudy.protocols.estimate import SERIES
from simstudy.reporting.monte_carlo import MEANS
from simstudy.reporting.numbers import in_words
from simstudy.reporting.report import Plan
from simstudy.reporting.results import select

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


def figure_plans(results: LoopResults) -> Iterator[Plan]:
    yield from effect_plans(results)
    cells = results.summary[list(results.factors)].drop_duplicates()
    further = [name for name in results.varied if name not in results.kind.sides]
    shown, held = None, ""
    if further and len(cells) > MOST_LINES * len(results.labels["operating_model"]):
        # There are too many for a line each, so the factors are kept apart, or else held.
        words = (
            "The greatest yearly risk (Prob3) in the last period. At most 0.05 is precautionary."
        )
        yield cell_plan(results, "risk", words, "prob3")
        words = "The mean true catch in the last period, which includes what is not reported."
        yield cell_plan(results, "catch", words, "mean", "catch")
        first = results.of_last_period("prob1").head(1).to_dict("list")
        cells = select(cells, **{name: first[name] for name in further})
        shown = list(map(results.name_of, cells.to_dict("records")))
        held = " The further factors are at their first levels."
    scenarios, cut = len(cells), held
    if (lines := scenarios // len(results.labels["operating_model"])) > MOST_LINES:
        cut += f" It shows the first {MOST_LINES} of {lines} ways to assess and manage."
    for name, make, caption in (
        (
            "risk_and_catch",
            risk_and_catch,
            "The mean yearly risk (Prob1) and the mean true catch in the last period, with 95% "
            "Monte Carlo intervals. A good choice is left of the dashes at 0.05 in every row, and "
            "gives up little catch for it. True catch includes what is not reported.",
        ),
        (
            "risk_by_year",
            risk_by_year,
            "The risk in each year: the share of replicates whose true SSB is below Blim, with its "
            "95% Monte Carlo interval. A line that stays below the dashes at 0.05 is "
            "precautionary.",
        ),
        (
            "yield_against_risk",
            yield_against_risk,
            "Catch against risk in the last period, with 95% Monte Carlo intervals. The best "
            "points are high, and left of the dashes. True catch includes what is not reported. "
            "Procedures with the same result share one point.",
        ),
        (
            "believed_against_true",
            believed_against_true,
            "The SSB on which each year's advice rested, over the true SSB. The line is the "
            "median, and the band holds the middle half of the replicates. Above 1, the stock is "
            "smaller than the assessment says.",
        ),
    ):
        yield Plan(name, caption + cut, partial(make, results, shown))
    yield Plan(
        "rule_grid",
        "The median true catch in the last period, by target F and Btrigger; darker is more. Each "
        "number is Prob3, and × marks a harvest rule that is not precautionary. Where rules share "
        "a cell, it shows the first.",
        partial(rule_grid, results),
    )
    if scenarios <= _FEW_SCENARIOS:
        caption = f"The true stock. {_FANS}{''.join(_FAN_MARKS.values())}{held}"
        yield Plan("fans", caption, partial(fans, results, SERIES, shown))
        return
    cut = f" It shows {MOST_PANELS} of {scenarios} scenarios." if scenarios > MOST_PANELS else ""
    for name in SERIES:
        caption = (
            f"{in_words(name)} of the true stock. {_FANS}{_FAN_MARKS.get(name, '')}{held}{cut}"
        )
        yield Plan(f"fans_{name}", caption, partial(on_one_screen, fans, results, [name], shown))


def plans_across(runs: Mapping[str, LoopResults]) -> Iterator[Plan]:
    yield Plan(
        "risk",
        "The greatest yearly risk that true SSB is below Blim (Prob3), in each run's last period. "
        f"A point left of the dashes at 0.05 is precautionary. {MEANS} Each panel is a run, with "
        f"up to {MOST_LINES} combinations of estimator and harvest rule.",
        partial(risk_by_run, runs),
    )
