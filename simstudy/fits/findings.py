"""What a study found, and how far its means can be trusted, in sentences from its tables."""

from collections.abc import Callable, Iterator

from simstudy.fits.choices import (
    best_by_scenario,
    estimator_in_scenario,
    false_alarm_findings,
    named,
    safest,
)
from simstudy.fits.kept_scores import tail_count
from simstudy.fits.results import Results, own_scores, scenario_names, scenario_rows
from simstudy.reporting.monte_carlo import LEAST_REPLICATES
from simstudy.reporting.numbers import figure_of, with_error
from simstudy.reporting.results import select

# A mean is driven by its tail if that holds this many times its share in an exponential sample.
_HEAVY = 1.5
_OFTEN_ON_A_LIMIT = 0.1
# The tail share, the quantity, what it is a share of, and the median that goes with that.
_TAILS = (
    ("mape_tail_share", "ssb", "mean SSB MAPE", "mape_median"),
    ("advice_tail_share", "", "mean advice MAPE", "advice_mape_median"),
    ("rmse_tail_share", "ssb", "denominator of SSB's relative RMSE", ""),
)


def cautions(results: Results) -> Iterator[str]:
    for part in (_tails, _redraws, _limits, _dropping):
        yield from part(results)


def exponential_share(count: int) -> float:
    """The percentage of an exponential sample's sum that its tail is expected to hold."""
    tail = tail_count(count)
    return 100 * tail / count * (1 + sum(1 / rank for rank in range(tail + 1, count + 1)))


def _tails(results: Results) -> Iterator[str]:
    for metric, quantity, words, median in _TAILS:
        rows = scenario_rows(results, metric, quantity)
        usual = {n: exponential_share(n) for n in rows["n"].unique()}
        if (heavy := rows[rows["value"] > _HEAVY * rows["n"].map(usual)]).empty:
            continue
        row = heavy.loc[heavy["value"].idxmax()]
        medians = scenario_rows(results, median, quantity, **row[list(results.factors)].to_dict())
        yield (
            f"A few replicates drive the {words} in {len(heavy)} of {len(rows)} combinations of "
            f"scenario and estimator. For {estimator_in_scenario(results, row)}, "
            f"{tail_count(row['n'])} of {row['n']} replicates hold {figure_of(row, 0)}% of it"
            + "".join(
                f", and the median is {figure_of(median_row)}%"
                for _, median_row in medians.iterrows()
            )
            + "."
        )


def _redraws(results: Results) -> Iterator[str]:
    if len(rows := scenario_rows(results, "redrawn")):
        row = rows.loc[rows["value"].idxmax()]
        yield (
            f"In the scenario “{row['scenario']}”, the operating model rejected its first true "
            f"stock in {figure_of(row)}% of replicates and drew another, so the results hold only "
            "for stocks within its limits, such as max_f."
        )


def _limits(results: Results) -> Iterator[str]:
    rows = select(results.parameters, metric="at_boundary")
    rows = rows[rows["value"] >= _OFTEN_ON_A_LIMIT].sort_values("value", ascending=False)
    rows = rows.assign(scenario=scenario_names(results, rows))
    for estimator, of_estimator in rows.groupby("estimator", sort=False):
        shares = ", ".join(
            f"{row['parameter']} in {round(row['value'] * row['n'])} of {row['n']} fits of the "
            f"scenario “{row['scenario']}”"
            for _, row in of_estimator.drop_duplicates("parameter").head(3).iterrows()
        )
        yield (
            f"Converged fits of {named(results, estimator)} end with a parameter on a limit of its "
            f"range, where it is not identifiable and the standard errors take it as known: "
            f"{shares}."
        )


def _dropping(results: Results) -> Iterator[str]:
    if results.has_failed_fits and len(results.labels["estimator"]) > 1:
        rows = select(results.complete_cases, score="ssb mape")
        values = rows.pivot(index=list(results.factors), columns="replicates", values="value")
        if "complete" in values:
            yield (
                "Dropping each replicate on which any estimator failed would move a MAPE of SSB "
                f"by at most {(values['own'] - values['complete']).abs().max():.2f} "
                "percentage points."
            )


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
            yearly = select(
                results.by_year, metric="coverage", quantity="ssb", interval=kind, **cell
            )
            worst = yearly.loc[yearly["value"].idxmin()]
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
