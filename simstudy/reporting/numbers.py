"""A value beside its Monte Carlo standard error."""

import math

import pandas as pd


def with_error(value: float, mcse: float, decimals: int = 1) -> str:
    if math.isnan(value):
        return ""
    # An error that rounds to zero would pass for an exact value.
    decimals += round(mcse, decimals) == 0 and round(mcse, decimals + 1) > 0
    style = f"z.{decimals}f" if abs(value) < 1e6 else ".2g"
    return f"{value:{style}}" + ("" if math.isnan(mcse) else f" ± {mcse:{style}}")


def figure_of(row: pd.Series, decimals: int = 1) -> str:
    return with_error(row["value"], row["mcse"], decimals)
