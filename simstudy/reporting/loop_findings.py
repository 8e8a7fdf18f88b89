"""What a closed loop shows, in sentences that claim no more than its replicates support."""

import math
from collections.abc import Iterator

import pandas as pd
from scipy.special import stdtrit

from simstudy.analysis.closed_loop.results import LoopResults
from simstudy.analysis.selection import select
from simstudy.management.msy import PRECAUTIONARY_RISK
from simstudy.protocols.estimate import Status
from simstudy.reporting.loop_headlines import figure

_MOST_FINDINGS = 12


def findings(results: LoopResults) -> Iterator[str]:
    if not results.counts[Status.CONVERGED]:
        return
    yield _precaution(results)
    for side in results.baselines:
        yield from _changes(results, side)


def margin(row: pd.Series) -> float:
    """Half the width of the 95% Monte Carlo interval of a row of the summary or of a difference."""
    if (n := row["n"]) < 2:
        return math.inf
    if row["metric"].startswith("prob") and row["mcse"] < 1e-12:
        return 3 / n  # All replicates agree, so the rule of three bounds those that would not.
    # Resampling understates the variance of few replicates by (n - 1) / n.
    return float(stdtrit(n - 1, 0.975) * math.sqrt(n / (n - 1)) * row["mcse"])


def _precaution(results: LoopResults) -> str:
    rows = select(results.summary, metric="prob3", period=results.last_period)
    excess, margins = rows["value"] - PRECAUTIONARY_RISK, rows.apply(margin, axis=1)
    safe, unsafe = int((excess < -margins).sum()), int((excess > margins).sum())
    unsure, worst = len(rows) - safe - unsafe, rows.loc[rows["value"].idxmax()]
    return (
        f"A rule is precautionary if Prob3 is at most {PRECAUTIONARY_RISK}. In the period "
        f"{results.last_period}, that clearly holds in {safe} of {len(rows)} scenarios and clearly "
        f"fails in {unsafe}"
        + f"; for {unsure}, there are too few replicates to be sure" * bool(unsure)
        + f". The greatest Prob3 is {figure(worst, 3)}, under “{results.name_of(worst)}”."
    )


def _changes(results: LoopResults, side: str) -> Iterator[str]:
    """Against the baseline of one factor, with the factors that follow it at their own."""
    later = results.factors[results.factors.index(side) + 1 :]
    held = {name: results.labels[name][0] for name in later}
    rows = select(results.paired, period=results.last_period, against=side, **held)
    sentences, unchanged = [], 0
    for _, own in rows.groupby(list(results.factors), sort=False):
        risk, catch = (own[own["metric"] == metric].iloc[0] for metric in ("prob1", "mean"))
        if not (risk["value"] or catch["value"]):
            unchanged += 1
            continue
        levels = risk.to_dict()
        sentences.append(
            f"Under “{results.name_of(levels)}”, compared with "
            f"“{results.name_of(levels | {side: results.baselines[side]})}”, Prob1 "
            f"{_change(risk, 3)} and the mean true catch {_change(catch, None)}."
        )
    yield from sentences[:_MOST_FINDINGS]
    if (more := len(sentences) - _MOST_FINDINGS) > 0:
        yield f"The paired tables below have {more} more such comparisons."
    if unchanged:
        factor = side.replace("_", " ")
        yield f"In {unchanged} of the comparisons, the {factor} changes neither Prob1 nor catch."


def _change(row: pd.Series, decimals: int | None) -> str:
    if not abs(row["value"]) > margin(row):
        return f"shows no clear change ({figure(row, decimals)})"
    size = figure({"value": abs(row["value"]), "mcse": row["mcse"]}, decimals)
    return f"is {'higher' if row['value'] > 0 else 'lower'} by {size}"
