"""Each rate of detection beside its rate of false alarms where catch is honest."""

from collections.abc import Iterator

import pandas as pd

from simstudy.analysis.comparison import scenario_names, scenario_rows
from simstudy.analysis.results import Results
from simstudy.analysis.selection import select
from simstudy.analysis.winners import LEAST_REPLICATES
from simstudy.reporting.numbers import figure_of

_COLUMNS = ["estimator", "sign of misreporting", "catch misreported, %", "catch honest, %"]
_MANY_MODELS = 3


def _signs(results: Results) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each sign of misreporting in words, and its percentage in each cell."""
    tables, scales = results.study["estimators"], scenario_rows(results, "scale_excludes_one")
    # A scale that is given is no finding, and nor is AIC's choice between configurations.
    scales = scales[~scales["estimator"].isin(n for n in tables if "known_scales" in tables[n])]
    yield "the 95% interval of its catch scale excludes 1", scales
    if len({str(table.get("config")) for table in tables.values()}) == 1:
        chosen = scenario_rows(results, "aic_choice")
        yield "AIC chooses it", chosen[chosen["estimator"].isin(scales["estimator"])]
    censored = select(results.statistics, statistic="any_year_censored")
    varies = censored.groupby("estimator")["value"].transform("min") < 1
    censored = censored[varies].assign(
        value=100 * censored["value"],
        mcse=100 * censored["mcse"],
        scenario=scenario_names(results, censored),
    )
    yield "its test flags some years", censored
    hits, others = (
        scenario_rows(results, f"detection_{name}_rate") for name in ("hit", "false_alarm")
    )
    alarms = others[~is_misreported(results, others)]
    yield "a year's detection statistic passes 1.645", pd.concat([hits, alarms])


def is_misreported(results: Results, rows: pd.DataFrame) -> pd.Series:
    cells = rows[list(results.factors)].itertuples(index=False, name=None)
    return pd.Series([cell in results.misreported for cell in cells], rows.index, dtype=bool)


def is_about_false_alarms(results: Results) -> bool:
    """Whether a catch scale is estimated, and most operating models, three or more, are honest."""
    rows = scenario_rows(results, "scale_excludes_one").dropna(subset="value")
    if rows.empty or rows["n"].max() < LEAST_REPLICATES:
        return False
    honest = rows.loc[~is_misreported(results, rows), "operating_model"].nunique()
    return honest >= _MANY_MODELS and honest > len(results.labels["operating_model"]) / 2


def _rates(results: Results) -> Iterator[tuple[str, str, pd.DataFrame, pd.DataFrame]]:
    """By estimator and sign: the rows with misreported and with honest catch, lowest first."""
    for words, rows in _signs(results):
        for estimator, own in rows.dropna(subset="value").groupby("estimator", sort=False):
            own = own.sort_values("value", kind="stable")
            is_hit = is_misreported(results, own)
            yield results.titles.estimator(estimator), words, own[is_hit], own[~is_hit]


def _range(rows: pd.DataFrame) -> str:
    ends = rows.iloc[sorted({0, len(rows) - 1})] if len(rows) else rows
    words = (f"{figure_of(row, 0)} ({row['scenario']})" for _, row in ends.iterrows())
    return " to ".join(words) or "no such scenario"


def false_alarm_table(results: Results) -> pd.DataFrame:
    rows = [
        (estimator, words, _range(hits), _range(honest))
        for estimator, words, hits, honest in _rates(results)
    ]
    return pd.DataFrame(rows, columns=_COLUMNS)


def false_alarm_findings(results: Results) -> Iterator[str]:
    rates = list(_rates(results))
    if not any(len(honest) for *_, honest in rates):
        # A truth may have unreported catch of its own, as a self-test of a censored model has.
        models = results.study["operating_models"].values()
        if rates and all(each.get("misreporting", "none") != "none" for each in models):
            yield (
                "No scenario has honest catch, so this study cannot say how often an estimator "
                "finds misreporting where there is none. Add an operating model without it."
            )
        return
    estimator, words, _, honest = max(
        (each for each in rates if len(each[-1])), key=lambda each: each[-1]["value"].max()
    )
    row = honest.iloc[-1]
    yield (
        f"False alarms are most frequent for “{estimator}” in the scenario “{row['scenario']}”: "
        f"the catch is honest, but {words} in {figure_of(row, 0)}% of cases."
    )
