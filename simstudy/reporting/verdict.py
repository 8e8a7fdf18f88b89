"""Whether a self-test shows that an assessment recovers itself."""

from dataclasses import dataclass

import pandas as pd

from simstudy.analysis.comparison import scenario_names
from simstudy.analysis.results import Results
from simstudy.analysis.selection import select
from simstudy.analysis.winners import LEAST_REPLICATES
from simstudy.reporting.numbers import figure_of

# What a self-test must meet.
LEAST_CONVERGED, MOST_MEAN_BIAS, MOST_LAST_YEAR_BIAS, LEAST_COVERAGE = 90.0, 10.0, 25.0, 0.8


@dataclass(frozen=True)
class Verdict:
    """Whether an assessment recovers itself, and each check behind that."""

    passed: bool
    checks: pd.DataFrame
    replicates: int

    @property
    def sentence(self) -> str:
        if self.passed and self.replicates < LEAST_REPLICATES:
            return (
                f"No check fails, but {self.replicates} replicates are too few to say whether the "
                f"assessment recovers itself; run at least {LEAST_REPLICATES}."
            )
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
            estimator = results.titles.estimator(row["estimator"])
            checks.append(
                (row["scenario"], estimator, name, figure_of(row, decimals), wanted, result)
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
    replicates = int(select(summary, metric="converged")["n"].min())
    return Verdict(bool((table["result"] == "pass").all()), table, replicates)
