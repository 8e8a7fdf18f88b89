"""What a study found, in sentences computed from its tables."""

from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd

from simstudy.analysis.comparison import own_scores, ranking, regrets, scenario_names
from simstudy.analysis.results import Results
from simstudy.reporting.text import select, with_error

_MOST_SCENARIOS_NAMED = 8

# What a self-test must meet.
LEAST_CONVERGED, MOST_MEAN_BIAS, MOST_LAST_YEAR_BIAS, LEAST_COVERAGE = 90.0, 10.0, 25.0, 0.8


def findings(results: Results) -> list[str]:
    if results.summary.empty or own_scores(results).empty:
        return []
    parts = (_best, _safest, _advice, _retrospective, _coverage, _aic, _dropping, _precision)
    return [sentence for part in parts for sentence in part(results)]


def _rows(results: Results, metric: str, quantity: str = "", **more: object) -> pd.DataFrame:
    rows = select(results.summary, metric=metric, quantity=quantity, **more).dropna(subset="value")
    return rows.assign(scenario=scenario_names(results, rows))


def _figure(row: pd.Series, decimals: int = 1) -> str:
    return with_error(row["value"], row["mcse"], decimals)


def _best(results: Results) -> Iterator[str]:
    table = select(regrets(results), score="ssb mape").sort_values("regret", kind="stable")
    if table["estimator"].nunique() < 2:
        return
    table["scenario"] = scenario_names(results, table)
    if (count := table["scenario"].nunique()) > _MOST_SCENARIOS_NAMED:
        wins = table.drop_duplicates("scenario")["estimator"].value_counts()
        tally = ", ".join(f"“{name}” in {number}" for name, number in wins.items())
        yield f"Of {count} scenarios, the lowest SSB error is that of {tally}."
        return
    for scenario, rows in table.groupby("scenario", sort=False):
        if len(rows) > 1:
            best, second = rows.iloc[0], rows.iloc[1]
            is_clear = second["regret"] > 2 * second["regret_mcse"]
            yield (
                f"Under “{scenario}”, “{best['estimator']}” has the lowest SSB error (MAPE "
                f"{_figure(best)}%). Next is “{second['estimator']}”, "
                f"{with_error(second['regret'], second['regret_mcse'])} points higher"
                + ("." if is_clear else ", which is within Monte Carlo error.")
            )


def _safest(results: Results) -> Iterator[str]:
    if len(results.labels["estimator"]) < 2 or all(
        len(results.labels[f]) < 2 for f in results.data_factors
    ):
        return
    rows = select(ranking(results), score="ssb mape", metric="max_regret").sort_values("value")
    if len(rows) > 1:
        further = [f for f in results.factors if f not in results.data_factors and f != "estimator"]
        rows["name"] = rows["estimator"] + (
            " with " + scenario_names(results, rows, further) if further else ""
        )
        best, worst = rows.iloc[0], rows.iloc[-1]
        yield (
            f"If the truth is unknown, “{best['name']}” is the safest choice for SSB: "
            f"its MAPE is at most {_figure(best)} points above the best estimator's. "
            f"“{worst['name']}” can be "
            f"{_figure(worst)} points above it, under “{worst['scenario']}”."
        )


def _advice(results: Results) -> Iterator[str]:
    rows = _rows(results, "advice_error_median")
    if len(rows):
        row = rows.loc[rows["value"].abs().idxmax()]
        yield (
            f"Catch advice is furthest from the truth for “{row['estimator']}” under "
            f"“{row['scenario']}”: its median error is {_figure(row)}%."
        )


def _retrospective(results: Results) -> Iterator[str]:
    outside = _rows(results, "rho_adjusted_outside", "ssb")
    rows = _rows(results, "mape", "ssb").merge(
        outside, on=list(results.factors), suffixes=("", "_rho")
    )
    if len(rows):
        row = rows.loc[rows["value"].idxmax()]
        yield (
            f"Where the SSB error is largest (“{row['estimator']}” under “{row['scenario']}”, MAPE "
            f"{_figure(row)}%), Mohn's rho would prompt an adjustment in "
            f"{with_error(row['value_rho'], row['mcse_rho'])}% of replicates."
        )


def _coverage(results: Results) -> Iterator[str]:
    for kind in results.labels.get("interval", ["marginal"])[:3]:
        years = select(results.by_year, metric="coverage", quantity="ssb", interval=kind)
        rows = _rows(results, "coverage", "ssb", interval=kind)
        if len(rows):
            row = rows.loc[rows["value"].idxmin()]
            own = select(years, **row[list(results.factors)].to_dict())
            worst = own.loc[own["value"].idxmin()]
            yield (
                f"The {kind} 95% interval for SSB covers least for “{row['estimator']}” under "
                f"“{row['scenario']}”: {_figure(row, 3)} on average, and {worst['value']:.2f} in "
                f"{worst['year']:.0f}."
            )


def _aic(results: Results) -> Iterator[str]:
    chosen = _rows(results, "aic_choice")
    rows = chosen.merge(
        _rows(results, "mape", "ssb"), on=["scenario", "estimator"], suffixes=("", "_mape")
    )
    if len(rows):
        groups = rows.groupby("scenario")
        agree = (groups["value"].idxmax() == groups["value_mape"].idxmin()).sum()
        yield (
            f"Among estimators whose AIC can be compared, the one it most often chooses has the "
            f"lowest SSB error in {agree} of {len(groups)} scenarios."
        )


def _dropping(results: Results) -> Iterator[str]:
    if len(results.failures) and len(results.labels["estimator"]) > 1:
        rows = select(results.complete_cases, score="ssb mape")
        values = rows.pivot(index=list(results.factors), columns="replicates", values="value")
        if "complete" in values:
            yield (
                "Dropping each replicate on which any estimator failed would move an SSB MAPE "
                f"by at most {(values['own'] - values['complete']).abs().max():.2f} points."
            )


def _precision(results: Results) -> Iterator[str]:
    rows = _rows(results, "mape", "ssb").dropna(subset="mcse")
    rows = rows[rows["value"] > 0]
    if len(rows):
        needed = (rows["n"] * (rows["mcse"] / (0.05 * rows["value"])) ** 2).max()
        yield (
            "To know every SSB MAPE to a Monte Carlo error of 5% of its value "
            f"takes about {max(needed, 2):,.0f} replicates."
        )


@dataclass(frozen=True)
class Verdict:
    """Whether an assessment recovers itself, and each check behind that."""

    passed: bool
    checks: pd.DataFrame

    @property
    def sentence(self) -> str:
        if self.passed:
            return "Yes: the assessment recovers itself."
        failed = self.checks.loc[self.checks["result"] == "fail", "check"].unique()
        return f"No: the assessment does not recover itself. It fails on {'; '.join(failed)}."


def self_test_verdict(results: Results) -> Verdict:
    """A check fails only if it misses its limit by more than twice its Monte Carlo error."""
    checks = []

    def check(
        name: str, rows: pd.DataFrame, limit: float, *, at_least: bool, decimals: int = 1
    ) -> None:
        for _, row in rows.assign(scenario=scenario_names(results, rows)).iterrows():
            miss = limit - row["value"] if at_least else abs(row["value"]) - limit
            passed = miss <= 2 * (0.0 if pd.isna(row["mcse"]) else row["mcse"])
            wanted = f"at least {limit:g}" if at_least else f"within ±{limit:g}"
            result = "pass" if passed else "fail"
            checks.append(
                (row["scenario"], row["estimator"], name, _figure(row, decimals), wanted, result)
            )

    summary = results.summary
    check("fits converged, %", select(summary, metric="converged"), LEAST_CONVERGED, at_least=True)
    for quantity, words in (("ssb", "SSB"), ("fbar", "Fbar"), ("recruitment", "recruitment")):
        check(
            f"{words} bias over all years, %",
            select(summary, metric="bias", quantity=quantity),
            MOST_MEAN_BIAS,
            at_least=False,
        )
        check(
            f"{words} coverage",
            select(summary, metric="coverage", quantity=quantity),
            LEAST_COVERAGE,
            at_least=True,
            decimals=2,
        )
    last = select(results.by_year, metric="bias", quantity="ssb")
    check(
        "SSB bias in the last year, %",
        last[last["year"] == last["year"].max()],
        MOST_LAST_YEAR_BIAS,
        at_least=False,
    )
    table = pd.DataFrame(
        checks, columns=["scenario", "estimator", "check", "found", "wanted", "result"]
    )
    return Verdict(bool((table["result"] == "pass").all()), table)
