"""Naming the best and the safest estimator, where the paired differences support it."""

import math
from collections import Counter
from collections.abc import Iterator

import pandas as pd

from simstudy.analysis.comparison import own_scores, ranking, scenario_names
from simstudy.analysis.results import Results
from simstudy.analysis.selection import select
from simstudy.analysis.winners import Support, least_regret, lowest_error
from simstudy.reporting.numbers import figure_of

_SCORE = "ssb mape"
_MOST_SCENARIOS_NAMED = 8


def _what_it_takes(support: Support, what: str = "it") -> str:
    if math.isinf(support.needed or 0):
        return f"No practical number of replicates would settle {what}."
    count = f"{support.needed:,.0f}"
    return f"If the differences stay as they are, about {count} replicates would settle {what}."


def _leaders(results: Results) -> Iterator[tuple[pd.Series, pd.DataFrame]]:
    """In each scenario: the lowest mean, and each rival's paired difference from it."""
    scores, pairs = (
        table.assign(scenario=scenario_names(results, table)).dropna(subset="value")
        for table in (select(each, score=_SCORE) for each in (own_scores(results), results.paired))
    )
    for scenario, rows in scores.groupby("scenario", sort=False):
        best = rows.sort_values("value", kind="stable").iloc[0]
        if len(rivals := select(pairs, scenario=scenario, other_estimator=best["estimator"])):
            yield best, rivals.sort_values("value", kind="stable")


def best_by_scenario(results: Results) -> Iterator[str]:
    leaders = [(best, rivals, lowest_error(rivals)) for best, rivals in _leaders(results)]
    if len(leaders) > _MOST_SCENARIOS_NAMED:
        wins = Counter(best["estimator"] for best, _, support in leaders if support)
        if wins:
            tally = ", ".join(f"“{name}” in {number}" for name, number in wins.most_common())
            yield f"Of {len(leaders)} scenarios, the lowest SSB error is that of {tally}."
        if needs := sorted(support.needed or 0 for *_, support in leaders if not support):
            yield (
                f"In {len(needs)} of {len(leaders)} scenarios, no estimator can be named as having "
                "the lowest SSB error. "
                + _what_it_takes(Support(needs[(len(needs) - 1) // 2]), "half of them")
            )
        return
    for best, rivals, support in leaders:
        second, opening = rivals.iloc[0], f"Under “{best['scenario']}”"
        if support:
            yield (
                f"{opening}, “{best['estimator']}” has the lowest SSB error (MAPE "
                f"{figure_of(best)}%). Next is “{second['estimator']}”, {figure_of(second)} points "
                "higher."
            )
        else:
            yield (
                f"{opening}, {rivals['n'].min()} replicates do not show which estimator's SSB "
                f"error is least: “{best['estimator']}” and “{second['estimator']}” differ by "
                f"{figure_of(second, 2)} points of MAPE. {_what_it_takes(support)}"
            )


def safest(results: Results) -> Iterator[str]:
    if len(results.labels["estimator"]) < 2 or all(
        len(results.labels[f]) < 2 for f in results.data_factors
    ):
        return
    further = [f for f in results.factors if f not in results.data_factors and f != "estimator"]

    def named(table: pd.DataFrame) -> pd.DataFrame:
        levels = " with " + scenario_names(results, table, further) if further else ""
        return table.assign(name=table["estimator"].astype(str) + levels)

    rows = named(select(ranking(results), score=_SCORE, metric="max_regret")).sort_values("value")
    pairs = named(select(results.paired, score=_SCORE).dropna(subset="value"))
    if len(rows) < 2 or pairs.empty:
        return
    best, worst = rows.iloc[0], rows.iloc[-1]
    # An estimator that ignores a further factor is the same rival at each of its levels.
    is_leader = pairs["name"] == best["name"]
    support = least_regret(pairs[is_leader], pairs[pairs["estimator"] != best["estimator"]])
    if support:
        yield (
            f"Among these scenarios, “{best['name']}” is the safest choice for SSB: its MAPE is at "
            f"most {figure_of(best)} points above the best estimator's. “{worst['name']}” can be "
            f"{figure_of(worst)} points above it, under “{worst['scenario']}”."
        )
    else:
        yield (
            f"{pairs['n'].min()} replicates do not show which estimator risks the least SSB error "
            f"over all scenarios. {_what_it_takes(support)}"
        )
