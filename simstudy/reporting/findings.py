"""What a study found, in sentences computed from its tables."""

from collections.abc import Callable, Iterator

from simstudy.analysis.comparison import own_scores, scenario_rows
from simstudy.analysis.results import Results
from simstudy.analysis.selection import select
from simstudy.analysis.winners import LEAST_REPLICATES
from simstudy.reporting.cautions import cautions
from simstudy.reporting.choices import best_by_scenario, safest
from simstudy.reporting.false_alarms import false_alarm_findings
from simstudy.reporting.numbers import figure_of, with_error
from simstudy.reporting.phrases import estimator_in_scenario

Finder = Callable[[Results], Iterator[str]]


def findings_by_topic(results: Results) -> dict[str, list[str]]:
    """Return the findings under a heading for each topic that has any."""
    if results.summary.empty or own_scores(results).empty:
        return {}
    topics: dict[str, tuple[Finder, ...]] = {
        "Which estimator is best?": (best_by_scenario, safest),
        "What happens to the advice and to the confidence intervals?": (_advice, _coverage),
        "Would an analyst notice?": (false_alarm_findings, _retrospective, _aic),
        "How far can these means be trusted?": (cautions, _precision),
    }
    found = {
        heading: [sentence for find in finders for sentence in find(results)]
        for heading, finders in topics.items()
    }
    return {heading: sentences for heading, sentences in found.items() if sentences}


def _advice(results: Results) -> Iterator[str]:
    rows = scenario_rows(results, "advice_error_median")
    if len(rows) == 1:
        yield f"The median error of the catch advice is {figure_of(rows.iloc[0])}%."
    elif len(rows):
        row = rows.loc[rows["value"].abs().idxmax()]
        yield (
            f"Catch advice is furthest from the truth for {estimator_in_scenario(results, row)}, "
            f"where its median error is {figure_of(row)}%."
        )


def _retrospective(results: Results) -> Iterator[str]:
    outside = scenario_rows(results, "rho_adjusted_outside", "ssb")
    rows = scenario_rows(results, "mape", "ssb").merge(
        outside, on=list(results.factors), suffixes=("", "_rho")
    )
    if len(rows):
        row = rows.loc[rows["value"].idxmax()]
        yield (
            f"The MAPE of SSB is largest, at {figure_of(row)}%, for "
            f"{estimator_in_scenario(results, row)}. There, Mohn's rho would prompt an "
            f"adjustment in {with_error(row['value_rho'], row['mcse_rho'])}% of replicates."
        )


def _coverage(results: Results) -> Iterator[str]:
    for kind in results.labels.get("interval", ["marginal"])[:3]:
        rows = scenario_rows(results, "coverage", "ssb", interval=kind)
        if len(rows):
            row = rows.loc[rows["value"].idxmin()]
            cell = row[list(results.factors)].to_dict()
            own = select(results.by_year, metric="coverage", quantity="ssb", interval=kind, **cell)
            worst = own.loc[own["value"].idxmin()]
            yield (
                f"The {kind} 95% interval for SSB has its lowest coverage for "
                f"{estimator_in_scenario(results, row)}: {figure_of(row, 3)} on average, and "
                f"{figure_of(worst, 2)} in {worst['year']:.0f}."
            )


def _aic(results: Results) -> Iterator[str]:
    chosen = scenario_rows(results, "aic_choice")
    rows = chosen.merge(
        scenario_rows(results, "mape", "ssb"), on=["scenario", "estimator"], suffixes=("", "_mape")
    )
    if len(rows) and rows["n"].min() >= LEAST_REPLICATES:
        groups = rows.groupby("scenario")
        agree = (groups["value"].idxmax() == groups["value_mape"].idxmin()).sum()
        yield (
            f"Among estimators whose AIC can be compared, the one that it chooses most often also "
            f"has the lowest MAPE of SSB in {agree} of {len(groups)} scenarios."
        )


def _precision(results: Results) -> Iterator[str]:
    rows = scenario_rows(results, "mape", "ssb").dropna(subset="mcse")
    rows = rows[rows["value"] > 0]
    if len(rows):
        needed = (rows["n"] * (rows["mcse"] / (0.05 * rows["value"])) ** 2).max()
        yield (
            f"About {max(needed, 2):,.0f} replicates would bring the Monte Carlo standard error of "
            "every MAPE of SSB down to 5% of its value."
        )
