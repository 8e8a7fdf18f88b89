"""Naming the best and the safest estimator, where the paired differences support it."""

import math
from collections import Counter
from collections.abc import Iterator

import pandas as pd

from simstudy.analysis.comparison import own_scores, ranking, scenario_names
from simstudy.analysis.results import Results
from simstudy.analysis.selection import select
from simstudy.analysis.winners import Support, least_regret, lowest_error
from simstudy.remarks import listed
from simstudy.reporting.false_alarms import is_misreported
from simstudy.reporting.numbers import figure_of
from simstudy.reporting.phrases import named

_SCORE = "ssb mape"
_MOST_SCENARIOS_NAMED = 8


def _what_it_takes(support: Support, what: str = "it") -> str:
    if math.isinf(support.needed or 0):
        return f"No practical number of replicates would settle {what}."
    count = f"{support.needed:,.0f}"
    return f"If the differences stay as they are, about {count} replicates would settle {what}."


def worst_case(results: Results, errors: pd.DataFrame) -> pd.Series:
    """The first estimator's greatest error, in a scenario of misreporting if there is one."""
    first = next(e for e in results.labels["estimator"] if e in set(errors["estimator"]))
    own = select(errors, estimator=first)
    misreported = own[is_misreported(results, own)]
    return own.loc[(misreported if len(misreported) else own)["value"].idxmax()]


def leaders(results: Results) -> Iterator[tuple[pd.Series, pd.DataFrame]]:
    """In each scenario: the lowest mean MAPE of SSB, and each rival's paired difference from it."""
    scores, pairs = (
        table.assign(scenario=scenario_names(results, table)).dropna(subset="value")
        for table in (select(each, score=_SCORE) for each in (own_scores(results), results.paired))
    )
    for scenario, rows in scores.groupby("scenario", sort=False):
        best = rows.sort_values("value", kind="stable").iloc[0]
        if len(rivals := select(pairs, scenario=scenario, other_estimator=best["estimator"])):
            yield best, rivals.sort_values("value", kind="stable")


def best_by_scenario(results: Results) -> Iterator[str]:
    found = [(best, rivals, lowest_error(rivals)) for best, rivals in leaders(results)]
    if len(found) > _MOST_SCENARIOS_NAMED:
        wins = Counter(best["estimator"] for best, _, support in found if support)
        if wins:
            tally = listed(f"by {named(results, e)} in {count}" for e, count in wins.most_common())
            yield f"Of the {len(found)} scenarios, SSB is estimated best {tally}."
        if needs := sorted(support.needed or 0 for *_, support in found if not support):
            yield (
                f"In {len(needs)} of the {len(found)} scenarios, the replicates do not show which "
                "estimator estimates SSB best. "
                + _what_it_takes(Support(needs[(len(needs) - 1) // 2]), "half of them")
            )
        return
    for best, rivals, support in found:
        # The rival that leaves the order in doubt need not have the next lowest mean.
        clearness = (rivals["value"] / rivals["mcse"]).fillna(0)
        second = rivals.iloc[0 if support else int(clearness.argmin())]
        opening = f"In the scenario “{best['scenario']}”"
        leader, next_best = (named(results, each["estimator"]) for each in (best, second))
        if support:
            yield (
                f"{opening}, {leader} estimates SSB best, with a MAPE of {figure_of(best)}%. The "
                f"next best, {next_best}, is {figure_of(second)} percentage points worse."
            )
        else:
            yield (
                f"{opening}, {rivals['n'].min()} replicates do not show which estimator estimates "
                f"SSB best: the MAPEs of {leader} and {next_best} differ by "
                f"{figure_of(second, 2)} percentage points. {_what_it_takes(support)}"
            )


def safest(results: Results, briefly: bool = False) -> Iterator[str]:
    if len(results.labels["estimator"]) < 2 or all(
        len(results.labels[f]) < 2 for f in results.data_factors
    ):
        return
    further = [f for f in results.factors if f not in results.data_factors and f != "estimator"]

    def with_choice(table: pd.DataFrame) -> pd.DataFrame:
        levels = " with " + scenario_names(results, table, further) if further else ""
        return table.assign(
            name=table["estimator"].map(results.titles.estimator).astype(str) + levels
        )

    rows = select(ranking(results), score=_SCORE, metric="max_regret")
    rows = with_choice(rows).sort_values("value")
    pairs = with_choice(select(results.paired, score=_SCORE).dropna(subset="value"))
    if len(rows) < 2 or pairs.empty:
        return
    best, worst = rows.iloc[0], rows.iloc[-1]
    # An estimator that ignores a further factor is the same rival at each of its levels.
    is_leader = pairs["name"] == best["name"]
    support = least_regret(pairs[is_leader], pairs[pairs["estimator"] != best["estimator"]])
    if support:
        yield (
            f"Among the scenarios of this study, “{best['name']}” is the safest choice for SSB: "
            f"its error is at most {figure_of(best)} percentage points above the best estimator's, "
            f"whereas that of “{worst['name']}” is {figure_of(worst)} points above it in "
            f"“{worst['scenario']}”."
        )
    else:
        yield (
            f"The {pairs['n'].max()} replicates do not show which estimator is the safest choice "
            "for SSB over all the scenarios."
        ) + f" {_what_it_takes(support)}" * (not briefly)
