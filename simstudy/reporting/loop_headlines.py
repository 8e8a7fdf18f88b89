"""A closed loop's comparison, which a terminal and a page both show."""

from typing import Any

import pandas as pd

from simstudy.analysis.selection import select
from simstudy.closed_loop.results import LoopResults
from simstudy.management.msy import PRECAUTIONARY_RISK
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
    ("assessed / true SSB", "believed_over_true", "ssb", 3),
    ("below Blim unseen", "unseen_below_blim", "", 3),
    ("failed fits", "failed_fits", "", 4),
)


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
        f"The figures are for the period “{period}”, {first} to {last}: medians over years and "
        "replicates, or probabilities."
    )


def marked(results: LoopResults, table: pd.DataFrame) -> tuple[pd.DataFrame, set[int]]:
    """Star each operating model's highest precautionary catch, and also return those rows."""
    keys, risks = list(results.factors), results.of_last_period("prob3")
    safe = risks.loc[risks["value"] <= PRECAUTIONARY_RISK, keys]
    catches = results.of_last_period("median", "catch").merge(safe, on=keys)
    best = catches.sort_values("value", ascending=False, kind="stable")
    names = set(map(results.name_of, best.drop_duplicates("operating_model").to_dict("records")))
    starred = {at for at, name in enumerate(table["scenario"]) if name in names}
    return table.assign(
        scenario=[each + " ★" * (each in names) for each in table["scenario"]]
    ), starred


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
