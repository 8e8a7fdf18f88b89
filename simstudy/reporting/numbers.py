"""How numbers, the names of quantities and plain tables are written, wherever they are shown."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

WORDS = {
    "ssb": "SSB",
    "fbar": "Fbar",
    "full_f": "Full F",
    "recruitment": "Recruitment",
    "catch": "Catch",
    "total_biomass": "Total biomass",
    "n_at_age": "N at age",
    "f_at_age": "F at age",
    "catch_at_age": "Catch at age",
    "scale": "Catch scale",
}


def with_error(value: float, mcse: float, decimals: int = 1) -> str:
    if math.isnan(value):
        return ""
    # An error that rounds to zero would pass for an exact value.
    decimals += round(mcse, decimals) == 0 and round(mcse, decimals + 1) > 0
    style = f"z.{decimals}f" if abs(value) < 1e6 else ".2g"
    return f"{value:{style}}" + ("" if math.isnan(mcse) else f" ± {mcse:{style}}")


def decimals_for(rows: Any) -> int:
    """Choose decimals that show two digits of a typical `mcse`, or three of a `value`."""
    values = np.abs(rows["value"].to_numpy(float))
    for column, digits in (("mcse", 2), ("value", 3)):
        sizes = np.abs(rows[column].to_numpy(float))
        # An error of mere rounding says nothing of the scale.
        sizes = sizes[sizes > 1e-6 * np.nanmax(values, initial=0)]
        if len(sizes):
            return int(np.clip(digits - 1 - np.floor(np.log10(np.median(sizes))), 0, 10))
    return 1


def figure_of(row: Any, decimals: int | None = 1) -> str:
    """A row's `value` and `mcse`. With no `decimals` it is a weight, whole unless it is small."""
    if decimals is None and abs(row["value"]) >= 100:
        error = "" if math.isnan(row["mcse"]) else f" ± {row['mcse']:,.0f}"
        return f"{row['value']:,.0f}{error}"
    return with_error(row["value"], row["mcse"], 2 if decimals is None else decimals)


def amount(value: float) -> str:
    """Format a value to three significant digits, with no exponent."""
    if not math.isfinite(value):
        return "-"
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if abs(rounded) >= 100 else f"{rounded:#.3g}"


def with_interval(
    estimate: float, low: float, high: float, form: Callable[[float], str] = amount
) -> str:
    if not math.isfinite(low + high):
        return form(estimate)
    return f"{form(estimate)} ({form(low)} to {form(high)})"


def p_text(p_value: float) -> str:
    if math.isnan(p_value):
        return "-"
    if p_value < 0.001:
        return f"{p_value:.1g}"
    return f"{p_value:.2f}" if p_value >= 0.1 else f"{p_value:.3f}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def in_words(quantity: str) -> str:
    """Name a quantity. One that a user's estimator or metric adds goes by its own name."""
    return WORDS.get(quantity, quantity.replace("_", " "))
