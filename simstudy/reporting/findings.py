"""What a study found, in sentences computed from its tables."""

from collections.abc import Iterator

from simstudy.analysis.comparison import own_scores, scenario_rows
from simstudy.analysis.results import Results
from simstudy.analysis.selection import select
from simstudy.analysis.winners import LEAST_REPLICATES
from simstudy.reporting.cautions import cautions
from simstudy.reporting.choices import best_by_scenario, safest
from simstudy.reporting.false_alarms import false_alarm_findings
from simstudy.reporting.numbers import figure_of, with_error


def findings(results: Results) -> list[str]:
    if results.summary.empty or own_scores(results).empty:
        return []
    parts = (
        *(best_by_scenario, safest, false_alarm_findings),
        *(_advice, _retrospective, _coverage, _aic, cautions, _precision),
    )
    return [sentence for part in parts for sentence in part(results)]


def _advice(results: Results) -> Iterator[str]:
    rows = scenario_rows(results, "advice_error_median")
    if len(rows):
        row = rows.loc[rows["value"].abs().idxmax()]
        yield (
            f"Catch advice is furthest from the truth for “{row['estimator']}” under "
            f"“{row['scenario']}”: its median error is {figure_of(row)}%."
        )


def _retrospective(results: Results) -> Iterator[str]:
    outside = scenario_rows(results, "rho_adjusted_outside", "ssb")
    rows = scenario_rows(results, "mape", "ssb").merge(
        outside, on=list(results.factors), suffixes=("", "_rho")
    )
    if len(rows):
        row = rows.loc[rows["value"].idxmax()]
        yield (
            f"Where the SSB error is largest (“{row['estimator']}” under “{row['scenario']}”, MAPE "
            f"{figure_of(row)}%), Mohn's rho would prompt an adjustment in "
            f"{with_error(row['value_rho'], row['mcse_rho'])}% of replicates."
        )


def _coverage(results: Results) -> Iterator[str]:
    for kind in results.labels.get("interval", ["marginal"])[:3]:
        rows = scenario_rows(results, "coverage", "ssb", interval=kind)
        if len(rows):
            row = rows.loc[rows["value"].idxmin()]
            cell = row[list(results.factors)].to_dict()
            own = select(results.by_year, metric="coverage", quantity="ssb", interval=kind, **cell)
            worst = own.loc[own["value"].idxmin()]
            yield (
                f"The {kind} 95% interval for SSB covers least for “{row['estimator']}” under "
                f"“{row['scenario']}”: {figure_of(row, 3)} on average, and {worst['value']:.2f} in "
                f"{worst['year']:.0f}."
            )


def _aic(results: Results) -> Iterator[str]:
    chosen = scenario_rows(results, "aic_choice")
    rows = chosen.merge(
        scenario_rows(results, "mape", "ssb"), on=["scenario", "estimator"], suffixes=("", "_mape")
    )
    if len(rows) and rows["n"].min() >= LEAST_REPLICATES:
        groups = rows.groupby("scenario")
        agree = (groups["value"].idxmax() == groups["value_mape"].idxmin()).sum()
        yield (
            f"Among estimators whose AIC can be compared, the one it most often chooses has the "
            f"least mean SSB error in {agree} of {len(groups)} scenarios."
        )


def _precision(results: Results) -> Iterator[str]:
    rows = scenario_rows(results, "mape", "ssb").dropna(subset="mcse")
    rows = rows[rows["value"] > 0]
    if len(rows):
        needed = (rows["n"] * (rows["mcse"] / (0.05 * rows["value"])) ** 2).max()
        yield (
            "To know every SSB MAPE to a Monte Carlo error of 5% of its value "
            f"takes about {max(needed, 2):,.0f} replicates."
        )
