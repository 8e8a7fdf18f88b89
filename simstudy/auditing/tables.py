"""The tests' results as tidy tables."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from simstudy.auditing.findings import Finding
from simstudy.protocols.estimate import Estimate
from simstudy.protocols.evidence import CATCH, Evidence
from simstudy.stock.catch_fleets import FleetNames
from simstudy.stock.stock import Stock
from simstudy.stock.window import year_mask


def causes(findings: Mapping[str, Finding], p_values_if_true: Mapping[str, float]) -> pd.DataFrame:
    def years(name: str, best: int | None, possible: range | None) -> dict[str, int | None]:
        low, high = (possible[0], possible[-1]) if possible else (None, None)
        return {name: best, f"{name}_low": low, f"{name}_high": high}

    table = pd.DataFrame(
        {
            "cause": name,
            "statistic": each.statistic,
            "p_value": each.p_value,
            **years("first_year", each.first_year, each.first_years),
            **years("last_year", each.last_year, each.last_years),
            "multiplier": each.multiplier.estimate,
            "low": each.multiplier.low,
            "high": each.multiplier.high,
            "p_value_if_true": p_values_if_true.get(name, math.nan),
            "message": each.message,
        }
        for name, each in findings.items()
    )
    return table.astype({name: "Int64" for name in table if "year" in name})


def windows(evidence: Evidence) -> pd.DataFrame:
    """The score statistic of every window of every cause."""
    return pd.concat(
        pd.DataFrame(
            {
                "cause": name,
                "first_year": each.first_years,
                "last_year": each.last_years,
                "statistic": each.statistics,
                "is_rise": each.effects > 0,
            }
        )
        for name, each in evidence.scores.items()
    )


def corrected_catch(
    stock: Stock, fleets: FleetNames, evidence: Evidence, found: Finding
) -> pd.DataFrame:
    """Tabulate the catch weight as reported, with SAM's own catch scales, and as corrected."""
    first, stock = stock.fleet_mask(fleets).argmax(), stock.of_fleets(fleets)
    reported = np.where(stock.all_closed(fleets), 0.0, stock.counted_catch)
    reported[stock.has_unweighed_catch | ~year_mask(stock.catch_years, stock.years)] = np.nan

    def scaled(estimate: Estimate) -> np.ndarray:
        values = estimate.quantities
        scale = values["fleet_scale"][:, first] if stock.catch_fleets else values["scale"]
        total = np.nansum(stock.catch_at_age * stock.catch_weight * scale, axis=1)
        return np.where(np.isnan(reported), np.nan, total)

    table = pd.DataFrame({"year": stock.years, "reported": reported})
    table["assessed"] = scaled(evidence.assessment)
    table[["corrected", "low", "high"]] = math.nan
    if explanation := evidence.explanations.get(CATCH):
        corrected = scaled(explanation.estimate)
        in_window = year_mask(explanation.window, stock.years)
        for name, value in zip(("corrected", "low", "high"), found.multiplier, strict=True):
            table[name] = corrected * (value / found.multiplier.estimate) ** in_window
    return table.dropna(subset="reported")
