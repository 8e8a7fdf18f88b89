"""A closed loop's comparison and findings, which a terminal and a page both show."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from simstudy.analysis.closed_loop.results import LoopResults
from simstudy.analysis.selection import select
from simstudy.management.msy import PRECAUTIONARY_RISK
from simstudy.metrics.coverage import Z_95
from simstudy.protocols.estimate import Status
from simstudy.remarks import listed
from simstudy.reporting.numbers import with_error

# Heading, metric, quantity, and decimals. A weight has none unless it is small.
HEADLINES = (
    ("SSB", "median", "ssb", None),
    ("true catch", "median", "catch", None),
    ("reported catch", "median", "reported_catch", None),
    ("Fbar", "median", "fbar", 3),
    ("Prob1", "prob1", "", 3),
    ("Prob3", "prob3", "", 3),
    ("catch change", "median_change", "catch", 3),
    ("believed / true SSB", "believed_over_true", "ssb", 3),
    ("below Blim unseen", "unseen_below_blim", "", 3),
    ("failed fits", "failed_fits", "", 4),
)
_MOST_FINDINGS = 12


def figure(row: Any, decimals: int | None = None) -> str:
    if decimals is None and abs(row["value"]) >= 100:
        error = "" if pd.isna(row["mcse"]) else f" ± {row['mcse']:,.0f}"
        return f"{row['value']:,.0f}{error}"
    return with_error(row["value"], row["mcse"], 2 if decimals is None else decimals)


def wide_table(results: LoopResults, rows: pd.DataFrame, columns: Any = HEADLINES) -> pd.DataFrame:
    """A row for each scenario among the `rows`, and a column for each statistic that they have."""
    cells: dict[str, dict[str, str]] = {}
    wanted = {(metric, quantity): (name, decimals) for name, metric, quantity, decimals in columns}
    for row in rows.to_dict("records"):
        if (key := (row["metric"], row["quantity"])) in wanted:
            heading, decimals = wanted[key]
            cells.setdefault(results.name_of(row), {})[heading] = figure(row, decimals)
    table = pd.DataFrame.from_dict(cells, orient="index")
    table = table[[heading for heading, *_ in columns if heading in table]].fillna("")
    return table.rename_axis("scenario").reset_index()


def comparison(results: LoopResults) -> tuple[pd.DataFrame, str]:
    """The headline figures of the last period, and a sentence that says what they are."""
    period = results.last_period
    first, last = results.study["periods"][period]
    return wide_table(results, select(results.summary, period=period)), (
        f"The figures are for the period {period}, {first} to {last}: medians over years and "
        "replicates, or probabilities."
    )


def completeness(results: LoopResults) -> str:
    counts, fits = results.counts, sum(results.fit_counts.values())
    total, pending = sum(counts.values()), counts[Status.PENDING]
    words = f"{counts[Status.CONVERGED]:,} of {total - pending:,} replicates reached the horizon."
    if fits:
        converged = results.fit_counts[Status.CONVERGED]
        words += f" Of their {fits:,} yearly assessments, {converged:,} converged"
        words += "." if converged == fits else "; after each failure, the last TAC stayed in force."
    if pending:
        return f"Partial results: {pending:,} of {total:,} replicates are pending. {words}"
    return words


def control_points(results: LoopResults) -> str:
    words = {"blim": "Blim", "f_target": "the target F", "btrigger": "Btrigger"}
    found = results.control_points.dropna().groupby("metric")["value"].unique()
    parts = (
        f"{word} is {listed((f'{each:,.10g}' for each in sorted(found[name])), 6)}"
        for name, word in words.items()
        if name in found
    )
    return "; ".join(parts) + "." * bool(len(found))


def findings(results: LoopResults) -> Iterator[str]:
    if not results.counts[Status.CONVERGED]:
        return
    period = results.last_period
    yield _precaution(results, select(results.summary, metric="prob3", period=period), period)
    for side, baseline in results.baselines.items():
        # Each factor in turn, at the baseline of the management; estimators under every truth.
        held = {n: v for n, v in results.baselines.items() if n not in (side, "operating_model")}
        further = {name: results.labels[name][0] for name in results.factors[3:]}
        rows = select(results.paired, period=period, against=side, **held, **further)
        groups = list(rows.groupby(list(results.factors), sort=False))
        for _, own in groups[:_MOST_FINDINGS]:
            risk, catch = own[own["metric"] == "prob1"], own[own["metric"] == "mean"]
            levels = own.iloc[0].to_dict()
            yield (
                f"Under “{results.name_of(levels)}”, compared with "
                f"“{results.name_of(levels | {side: baseline})}”, Prob1 {_change(risk.iloc[0], 3)} "
                f"and the mean true catch {_change(catch.iloc[0], None)}."
            )
        if (more := len(groups) - _MOST_FINDINGS) > 0:
            yield f"The paired tables below have {more} more such comparisons."


def _precaution(results: LoopResults, rows: pd.DataFrame, period: str) -> str:
    is_safe = rows["value"] <= PRECAUTIONARY_RISK
    # Where no replicate falls below Blim the error is 0, so the rule of three gives the margin.
    margin = (Z_95 * rows["mcse"]).where(rows["value"] > 0, 3 / rows["n"])
    unsure = int((~((rows["value"] - PRECAUTIONARY_RISK).abs() > margin)).sum())
    worst = rows.loc[rows["value"].idxmax()]
    return (
        f"In the period {period}, {int(is_safe.sum())} of {len(rows)} scenarios are precautionary, "
        f"with a Prob3 of at most {PRECAUTIONARY_RISK}"
        + f"; for {unsure}, there are too few replicates to be sure" * bool(unsure)
        + f". The greatest Prob3 is {figure(worst, 3)}, under “{results.name_of(worst)}”."
    )


def _change(row: pd.Series, decimals: int | None) -> str:
    if not abs(row["value"]) > Z_95 * row["mcse"]:
        return f"shows no clear change ({figure(row, decimals)})"
    size = figure({"value": abs(row["value"]), "mcse": row["mcse"]}, decimals)
    return f"is {'higher' if row['value'] > 0 else 'lower'} by {size}"
