"""The findings that say how far a study's means can be trusted."""

from collections.abc import Iterator

from simstudy.analysis.comparison import scenario_names, scenario_rows
from simstudy.analysis.results import Results
from simstudy.analysis.selection import select
from simstudy.analysis.tally import tail_count
from simstudy.reporting.numbers import figure_of
from simstudy.reporting.phrases import estimator_in_scenario, named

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
            + "".join(f", and the median is {figure_of(each)}%" for _, each in medians.iterrows())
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
    for estimator, own in rows.groupby("estimator", sort=False):
        shares = ", ".join(
            f"{row['parameter']} in {round(row['value'] * row['n'])} of {row['n']} fits of the "
            f"scenario “{row['scenario']}”"
            for _, row in own.drop_duplicates("parameter").head(3).iterrows()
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
