"""What a closed loop shows, in sentences that claim no more than its replicates support."""

from collections.abc import Iterator, Mapping
from functools import partial

import pandas as pd

from simstudy.closed_loop.results import LoopResults
from simstudy.errors import listed
from simstudy.management.msy import PRECAUTIONARY_RISK
from simstudy.protocols.estimate import Status
from simstudy.reporting.monte_carlo import LEAST_REPLICATES, only_a_trial, resampled_margin
from simstudy.reporting.numbers import figure_of
from simstudy.reporting.results import select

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
        f", against {figure_of(row, 3)} in “{title(row['operating_model'])}”"
        for _, row in control.drop(worst.name, errors="ignore").iterrows()
    )
    yield (
        "From {} to {}, ".format(*results.study["periods"][period])
        + "the mean yearly risk that true spawning stock biomass (SSB) is below Blim is "
        + f"{figure_of(worst, 3)} in the scenario “{results.name_of(worst)}”{contrast}."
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
        select(catches, **choice[list(results.factors)].to_dict() | {"operating_model": model})
        for choice in (worst, best)
    )
    price = "".join(
        f"; in “{results.titles.of('operating_model', model)}”, that choice takes the mean catch "
        f"from {figure_of(one, None)} to {figure_of(other, None)}"
        for one, other in zip(before.to_dict("records"), after.to_dict("records"), strict=False)
    )
    choice = results.name_of(best, without=("operating_model",))
    return (
        f"The lowest risk with that operating model is {figure_of(best, 3)}, for “{choice}”{price}."
    )


def findings(results: LoopResults) -> dict[str, list[str]]:
    """The findings, under the question that they answer."""
    if not results.counts[Status.CONVERGED]:
        return {}
    topics = {"Is the stock safe?": [_precaution(results)]} | {
        f"What does the {side.replace('_', ' ')} change?": list(_changes(results, side))
        for side in results.baselines
    }
    return {question: sentences for question, sentences in topics.items() if sentences}


def count_precautionary(rows: pd.DataFrame) -> tuple[int, int]:
    """How many of these values of Prob3 are clearly below the limit, and how many clearly above."""
    excess, margins = rows["value"] - PRECAUTIONARY_RISK, rows.apply(resampled_margin, axis=1)
    return int((excess < -margins).sum()), int((excess > margins).sum())


def _precaution(results: LoopResults, briefly: bool = False) -> str:
    rows = results.of_last_period("prob3")
    safe, unsafe = count_precautionary(rows)
    unsure, worst = len(rows) - safe - unsafe, rows.loc[rows["value"].idxmax()]
    sentence = (
        f"ICES's precautionary criterion, a risk of at most {PRECAUTIONARY_RISK} in every year of "
        f"the period “{results.last_period}”, clearly holds in {safe} of {len(rows)} scenarios and "
        f"clearly fails in {unsafe}"
    )
    if unsure:
        sentence += f"; for {unsure}, there are too few replicates to be sure"
    greatest = f"is {figure_of(worst, 3)}, in the scenario “{results.name_of(worst)}”"
    return (
        f"{sentence}." if briefly else f"{sentence}. The greatest yearly risk (Prob3) {greatest}."
    )


def _changes(results: LoopResults, side: str) -> Iterator[str]:
    """Compare each level of one factor with its baseline, with later factors at their first."""
    later = results.factors[results.factors.index(side) + 1 :]
    held = {name: results.labels[name][0] for name in later}
    rows = select(results.paired, period=results.last_period, against=side, **held)
    sentences, unchanged = [], 0
    for _, of_scenario in rows.groupby(list(results.factors), sort=False):
        risk, catch = (
            of_scenario[of_scenario["metric"] == metric].iloc[0] for metric in ("prob1", "mean")
        )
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
    if not abs(row["value"]) > resampled_margin(row):
        return f"shows no clear change ({figure_of(row, decimals)})"
    size = figure_of({"value": abs(row["value"]), "mcse": row["mcse"]}, decimals)
    return f"is {'higher' if row['value'] > 0 else 'lower'} by {size}"


def answer_across(runs: Mapping[str, LoopResults]) -> Iterator[str]:
    risks = {
        name: rows for name, results in runs.items() if len(rows := results.of_last_period("prob3"))
    }
    if not risks:
        return
    high = max(risks, key=lambda name: risks[name]["value"].max())
    worst = risks[high].loc[risks[high]["value"].idxmax()]
    yield (
        "In the last period, the greatest yearly risk that true spawning stock biomass (SSB) is "
        f"below Blim is {figure_of(worst, 3)}, in the run “{high}” and the scenario "
        f"“{runs[high].name_of(worst)}”."
    )
    counts = {name: count_precautionary(rows) for name, rows in risks.items()}
    for words, at in (("holds", 0), ("fails", 1)):
        tally = (f"{counts[n][at]} of {len(rows)} scenarios of “{n}”" for n, rows in risks.items())
        subject = "It" if at else "ICES's precautionary criterion"
        yield f"{subject} clearly {words} in {listed(tally)}."
