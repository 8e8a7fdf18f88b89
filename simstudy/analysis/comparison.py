"""Choosing among estimators: rankings over scenarios, and the replicates that a claim needs."""

import numpy as np
import pandas as pd

from simstudy.analysis.results import Results
from simstudy.errors import InputError


def own_scores(results: Results) -> pd.DataFrame:
    """The compared scores, each estimator over all the replicates on which it converged."""
    table = results.complete_cases
    return table[table["replicates"] == "own"].drop(columns="replicates")


def scenario_names(
    results: Results, table: pd.DataFrame, factors: list[str] | None = None
) -> pd.Series:
    """A row's operating model with its other factors' levels, in words."""
    factors = [f for f in results.factors if f != "estimator"] if factors is None else factors
    names = pd.Series("", index=table.index, dtype=object)
    for factor in factors:
        prefix = "" if factor == "operating_model" else f", {factor}="
        names += prefix + table[factor].astype(str)
    return names.str.removeprefix(", ")


def regrets(results: Results) -> pd.DataFrame:
    """How far each score lies above the best estimator's in the same scenario."""
    scores = own_scores(results)
    scenario = [*(factor for factor in results.factors if factor != "estimator"), "score"]
    best = scores.sort_values("value").drop_duplicates(scenario)[[*scenario, "estimator", "value"]]
    table = scores.merge(
        best.rename(columns={"estimator": "other_estimator", "value": "best"}), on=scenario
    )
    keys = [*scenario, "estimator", "other_estimator"]
    errors = results.paired[[*keys, "mcse"]].rename(columns={"mcse": "regret_mcse"})
    table = (
        table.merge(errors, on=keys, how="left")
        if len(errors)
        else table.assign(regret_mcse=np.nan)
    )
    table.loc[table["estimator"] == table["other_estimator"], "regret_mcse"] = 0.0
    return table.assign(regret=table["value"] - table["best"])


def ranking(results: Results) -> pd.DataFrame:
    """Each estimator's worst score and greatest regret over the operating models, ranked.

    An `mcse` is that of the scenario named, and takes no account of its being the extreme one.
    """
    table = regrets(results)
    table["scenario"] = scenario_names(results, table, list(results.data_factors))
    choices = [factor for factor in results.factors if factor not in results.data_factors]
    parts = []
    for metric, value, mcse in (
        ("worst_case", "value", "mcse"),
        ("max_regret", "regret", "regret_mcse"),
    ):
        worst = table.sort_values(value, ascending=False).drop_duplicates([*choices, "score"])
        part = worst[[*choices, "score", "scenario", "n"]].assign(
            metric=metric, value=worst[value], mcse=worst[mcse]
        )
        rivals = [factor for factor in (*choices, "score") if factor != "estimator"]
        parts.append(part.assign(rank=part.groupby(rivals)["value"].rank(method="min").astype(int)))
    columns = [*choices, "score", "metric", "rank", "scenario", "value", "mcse", "n"]
    return pd.concat(parts)[columns].sort_values(["score", "metric", "rank"], ignore_index=True)


def replicates_needed(table: pd.DataFrame, mcse: float) -> pd.DataFrame:
    """The table, with the converged replicates at which each Monte Carlo error falls to `mcse`."""
    if not mcse > 0:
        raise InputError("the wanted Monte Carlo error must be above zero")
    needed = np.ceil(table["n"] * (table["mcse"] / mcse) ** 2).clip(lower=2, upper=1e15)
    return table.assign(replicates_needed=needed.astype("Int64"))


def tables(results: Results) -> dict[str, pd.DataFrame]:
    """All the tables of a study, by name."""
    return {
        "summary": results.summary,
        "by_year": results.by_year,
        "parameters": results.parameters,
        "statistics": results.statistics,
        "paired": results.paired,
        "ranking": ranking(results),
        "complete_cases": results.complete_cases,
        "failures": results.failures,
    }
