"""Choosing among estimators: rankings over scenarios, and the replicates that a claim needs."""

from dataclasses import replace

import numpy as np
import pandas as pd

from simstudy.analysis.results import Results
from simstudy.analysis.selection import select
from simstudy.analysis.titles import LABELS
from simstudy.errors import InputError


def own_scores(results: Results) -> pd.DataFrame:
    """The compared scores, each estimator over all the replicates on which it converged."""
    table = results.complete_cases
    return table[table["replicates"] == "own"].drop(columns="replicates")


def scenario_names(
    results: Results, table: pd.DataFrame, factors: list[str] | None = None
) -> pd.Series:
    """A row's operating model with its other factors' levels, by their titles."""
    factors = [f for f in results.factors if f != "estimator"] if factors is None else factors
    cells = list(zip(*(table[factor].tolist() for factor in factors), strict=True))
    names = {
        cell: results.titles.of_levels(dict(zip(factors, cell, strict=True)), factors)
        for cell in set(cells)
    }
    return pd.Series([names[cell] for cell in cells], index=table.index, dtype=object)


def scenario_rows(
    results: Results, metric: str, quantity: str = "", **more: object
) -> pd.DataFrame:
    """A usual metric's values with their `scenario`; none if a study's own has taken its name."""
    wanted = [] if results.is_users_own(metric) else metric
    rows = select(results.summary, metric=wanted, quantity=quantity, **more)
    rows = rows.dropna(subset="value")
    return rows.assign(scenario=scenario_names(results, rows))


def regrets(results: Results) -> pd.DataFrame:
    """How much further each score lies from its metric's ideal than the best in its scenario."""
    scores = _with_loss(results, own_scores(results))
    scenario = [*(factor for factor in results.factors if factor != "estimator"), "score"]
    best = scores.sort_values("loss").drop_duplicates(scenario)
    of_best = {"estimator": "other_estimator", "loss": "least_loss", "side": "side_of_best"}
    table = scores.merge(best[[*scenario, *of_best]].rename(columns=of_best), on=scenario)
    keys = [*scenario, "estimator", "other_estimator"]
    # Means on either side of the ideal have a regret that varies as their sum.
    of_difference, of_sum = (
        table[keys].merge(each, on=keys, how="left")["mcse"] if len(each) else np.nan
        for each in (results.paired, results.paired_sums)
    )
    mcse = np.where(table["side"] == table["side_of_best"], of_difference, of_sum)
    is_best = table["estimator"] == table["other_estimator"]
    regret = table["loss"] - table["least_loss"]
    return table.assign(regret=regret, regret_mcse=np.where(is_best, 0.0, mcse))


def _with_loss(results: Results, scores: pd.DataFrame) -> pd.DataFrame:
    """The distance from the ideal. If that is infinite, it is measured from 0 instead."""
    metrics = {label: results.metric(name) for label, (name, _) in results.scores.items()}
    ideal = scores["score"].map({label: m.ideal for label, m in metrics.items() if m}).astype(float)
    side = np.where(scores["value"] >= ideal, 1.0, -1.0)
    return scores.assign(
        side=side, loss=side * (scores["value"] - ideal.where(np.isfinite(ideal), 0))
    )


def ranking(results: Results) -> pd.DataFrame:
    """Each estimator's worst score and greatest regret over the operating models, ranked.

    An `mcse` is that of the scenario named, and takes no account of its being the extreme one.
    """
    table = regrets(results)
    table["scenario"] = scenario_names(results, table, list(results.data_factors))
    choices = [factor for factor in results.factors if factor not in results.data_factors]
    parts = []
    for metric, loss, value, mcse in (
        ("worst_case", "loss", "value", "mcse"),
        ("max_regret", "regret", "regret", "regret_mcse"),
    ):
        worst = table.sort_values(loss, ascending=False).drop_duplicates([*choices, "score"])
        part = worst[[*choices, "score", "scenario", "n"]].assign(
            metric=metric, value=worst[value], mcse=worst[mcse]
        )
        rivals = [factor for factor in (*choices, "score") if factor != "estimator"]
        parts.append(part.assign(rank=worst.groupby(rivals)[loss].rank(method="min").astype(int)))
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
        "ranking": ranking(replace(results, titles=LABELS)),
        "complete_cases": results.complete_cases,
        "failures": results.failures,
    }
