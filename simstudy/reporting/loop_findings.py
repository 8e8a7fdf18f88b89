"""What a closed loop shows, in sentences that claim no more than its replicates support."""

import math
from collections.abc import Iterator
from functools import partial

import pandas as pd
from scipy.special import stdtrit

from simstudy.analysis.selection import select
from simstudy.analysis.winners import LEAST_REPLICATES
from simstudy.closed_loop.results import LoopResults
from simstudy.management.msy import PRECAUTIONARY_RISK
from simstudy.protocols.estimate import Status
from simstudy.reporting.loop_headlines import figure
from simstudy.reporting.phrases import only_a_trial

_MOST_FINDINGS = 12


def answer(results: LoopResults) -> Iterator[str]:
    """What the worst operating model does under the first estimator and rule, and any remedy."""
    if not results.counts[Status.CONVERGED]:
        yield "No replicate has a result yet."
        return
    period, risks = results.last_period, results.of_last_period("prob1")
    first = select(risks, **risks.iloc[0][list(results.factors[1:])].to_dict())
    control = select(first, operating_model=results.baselines.get("operating_model", []))
    worst = first.loc[first["value"].idxmax()]
    title = partial(results.titles.of, "operating_model")
    contrast = "".join(
        f", against {figure(each, 3)} in “{title(each['operating_model'])}”"
        for _, each in control.drop(worst.name, errors="ignore").iterrows()
    )
    yield (
        "From {} to {}, ".format(*results.study["periods"][period])
        + "the mean yearly risk that true spawning stock biomass (SSB) is below Blim is "
        + f"{figure(worst, 3)} in the scenario “{results.name_of(worst)}”{contrast}."
    )
    if (replicates := int(risks["n"].max())) < LEAST_REPLICATES:
        yield only_a_trial(replicates)
        return
    rivals = select(risks, operating_model=worst["operating_model"])
    if (best := rivals.loc[rivals["value"].idxmin()]).name != worst.name:
        yield _least_risk(results, worst, best, control)
    yield _precaution(results, briefly=True)


def _least_risk(
    results: LoopResults, worst: pd.Series, best: pd.Series, control: pd.DataFrame
) -> str:
    """Name the choice with the least risk, and the catch that it costs where nothing is amiss."""
    model = (control.iloc[0] if len(control) else worst)["operating_model"]
    catches = results.of_last_period("mean", "catch")
    before, after = (
        select(catches, **each[list(results.factors)].to_dict() | {"operating_model": model})
        for each in (worst, best)
    )
    price = "".join(
        f"; in “{results.titles.of('operating_model', model)}”, that choice takes the mean catch "
        f"from {figure(one)} to {figure(other)}"
        for one, other in zip(before.to_dict("records"), after.to_dict("records"), strict=False)
    )
    choice = results.name_of(best, without=("operating_model",))
    return f"The lowest risk with that operating model is {figure(best, 3)}, for “{choice}”{price}."


def findings(results: LoopResults) -> dict[str, list[str]]:
    """The findings, under the question that they answer."""
    if not results.counts[Status.CONVERGED]:
        return {}
    topics = {"Is the stock safe?": [_precaution(results)]} | {
        f"What does the {side.replace('_', ' ')} change?": list(_changes(results, side))
        for side in results.baselines
    }
    return {question: sentences for question, sentences in topics.items() if sentences}


def margin(row: pd.Series) -> float:
    """Half the width of the 95% Monte Carlo interval of a row of the summary or of a difference."""
    if (n := row["n"]) < 2:
        return math.inf
    if row["metric"].startswith("prob") and row["mcse"] < 1e-12:
        return 3 / n  # All replicates agree, so the rule of three bounds those that would not.
    # Resampling understates the variance of few replicates by (n - 1) / n.
    return float(stdtrit(n - 1, 0.975) * math.sqrt(n / (n - 1)) * row["mcse"])


def count_precautionary(rows: pd.DataFrame) -> tuple[int, int]:
    """How many of these values of Prob3 are clearly below the limit, and how many clearly above."""
    excess, margins = rows["value"] - PRECAUTIONARY_RISK, rows.apply(margin, axis=1)
    return int((excess < -margins).sum()), int((excess > margins).sum())


def _precaution(results: LoopResults, briefly: bool = False) -> str:
    rows = results.of_last_period("prob3")
    safe, unsafe = count_precautionary(rows)
    unsure, worst = len(rows) - safe - unsafe, rows.loc[rows["value"].idxmax()]
    sentence = (
        f"ICES's precautionary criterion, a risk of at most {PRECAUTIONARY_RISK} in every year of "
        f"the period “{results.last_period}”, clearly holds in {safe} of {len(rows)} scenarios and "
        f"clearly fails in {unsafe}"
        + f"; for {unsure}, there are too few replicates to be sure"
        * bool(unsure)
    )
    greatest = f"is {figure(worst, 3)}, in the scenario “{results.name_of(worst)}”"
    return f"{sentence}." + f" The greatest yearly risk (Prob3) {greatest}." * (not briefly)


def _changes(results: LoopResults, side: str) -> Iterator[str]:
    """Compare each level of one factor with its baseline, with later factors at their first."""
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
            f"In the scenario “{results.name_of(levels)}”, compared with "
            f"“{results.titles.of(side, results.baselines[side])}”, the mean yearly risk (Prob1) "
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
