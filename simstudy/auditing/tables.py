"""The evidence and the full fits as tidy tables."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from simstudy.arrays import ByYear
from simstudy.protocols.evidence import (
    CATCH,
    Evidence,
    Explanation,
    Finding,
    Knowledge,
    bayes_factor,
)
from simstudy.stock.selection import age_mask, year_mask
from simstudy.stock.stock import Stock

SERIES = ("ssb", "fbar", "catch")


def causes(findings: Mapping[str, Finding], p_values_if_true: Mapping[str, float]) -> pd.DataFrame:
    def years(name: str, best: int | None, possible: range | None) -> dict[str, int | None]:
        low, high = (possible[0], possible[-1]) if possible else (None, None)
        return {name: best, f"{name}_low": low, f"{name}_high": high}

    return _with_whole_years(
        pd.DataFrame(
            {
                "cause": name,
                "bayes_factor": finding.bayes_factor,
                "statistic": finding.statistic,
                "p_value": finding.p_value,
                **years("first_year", finding.first_year, finding.first_years),
                **years("last_year", finding.last_year, finding.last_years),
                "multiplier": finding.multiplier.estimate,
                "low": finding.multiplier.low,
                "high": finding.multiplier.high,
                "p_value_if_true": p_values_if_true.get(name, math.nan),
                "message": finding.message,
            }
            for name, finding in findings.items()
        )
    )


def windows(evidence: Evidence) -> pd.DataFrame:
    """The statistic of every window of every cause, as if that window had been named."""
    return pd.concat(
        pd.DataFrame(
            {
                "cause": name,
                "first_year": weighed.first_years,
                "last_year": weighed.last_years,
                "statistic": weighed.statistics,
                "is_rise": weighed.is_rise,
            }
        )
        for name, weighed in evidence.windows.items()
    )


def flaws(evidence: Evidence) -> pd.DataFrame:
    statistics = {**evidence.flaws, "any": evidence.misfit}
    return pd.DataFrame({"flaw": n, "bayes_factor": bayes_factor(s)} for n, s in statistics.items())


def hypotheses(evidence: Evidence) -> pd.DataFrame:
    return pd.DataFrame(
        {"hypothesis": name, "prior": hypothesis.prior, "probability": hypothesis.probability}
        | hypothesis.background._asdict()
        for name, hypothesis in evidence.hypotheses.items()
    )


def explanations(fits: Sequence[Explanation]) -> pd.DataFrame:
    """The full fits, with their estimates for the last catch year."""

    def row(fit: Explanation) -> dict[str, object]:
        estimate, last = fit.estimate, fit.stock.last_catch_row
        return {
            "cause": fit.cause,
            "optimum": fit.optimum,
            "first_year": fit.window and fit.window[0],
            "last_year": fit.window and fit.window[-1],
            **dict(zip(("multiplier", "low", "high"), fit.multiplier, strict=True)),
            "nll": estimate.nll,
            "aic": fit.aic,
            **{
                n: estimate.quantities[n][last] if fit.is_identifiable else math.nan for n in SERIES
            },
            "message": fit.message,
        }

    return _with_whole_years(pd.DataFrame(map(row, fits)))


def series(fits: Sequence[Explanation]) -> pd.DataFrame:
    """SSB, Fbar and the true catch by year, in each full fit that is identifiable."""
    tables = [
        pd.DataFrame(
            {"cause": fit.cause, "optimum": fit.optimum, "year": fit.stock.years}
            | {name: fit.estimate.quantities[name] for name in SERIES}
        )
        for fit in fits
        if fit.is_identifiable
    ]
    return pd.concat(tables or [pd.DataFrame(columns=["cause", "optimum", "year", *SERIES])])


def corrected_catch(
    stock: Stock, knowledge: Knowledge, assessed: Explanation, evidence: Evidence
) -> pd.DataFrame:
    """The catch weight as reported, as `assessed`, and times the step or the averaged scale."""
    fleets, values = knowledge.fleets, assessed.estimate.quantities
    first, in_doubt = stock.fleet_mask(fleets).argmax(), stock.of_fleets(fleets)
    reported = np.where(stock.all_closed(fleets), 0.0, in_doubt.counted_catch)
    reported[in_doubt.has_unweighed_catch | ~year_mask(in_doubt.catch_years, in_doubt.years)] = (
        np.nan
    )
    scale = values["fleet_scale"][:, first] if stock.catch_fleets else values["scale"]
    weights, ages = (
        in_doubt.catch_at_age * in_doubt.catch_weight * scale,
        age_mask(stock, knowledge.ages),
    )

    def times(factors: ByYear) -> ByYear:
        return np.nansum(weights * factors[:, None] ** ages, axis=1)

    found = evidence.causes[CATCH]
    assert found.first_year is not None and found.last_year is not None
    in_window = year_mask(range(found.first_year, found.last_year + 1), stock.years)
    table = {"year": stock.years, "reported": reported, "assessed": times(np.ones(len(reported)))}
    for name, value in zip(("corrected", "low", "high"), found.multiplier, strict=True):
        table[name] = times(value**in_window)
    for name, by_year in zip(("", "_low", "_high"), evidence.scale, strict=True):
        table[f"averaged{name}"] = times(by_year)
    return pd.DataFrame(table).dropna(subset="reported")


def _with_whole_years(table: pd.DataFrame) -> pd.DataFrame:
    return table.astype({name: "Int64" for name in table if "year" in name})
