"""What a limited number of replicates can support, and how many a claim would take."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from simstudy.arrays import Floats
from simstudy.errors import InputError
from simstudy.reporting.numbers import counted

LEAST_REPLICATES = 10
"""Errors are skewed, so with fewer pairs their standard error cannot be trusted."""
_MOST_REPLICATES = 1_000_000
_RESAMPLES, _SEED = 400, 2026

PERCENTILES = {"5%": 0.05, "25%": 0.25, "50%": 0.5, "75%": 0.75, "95%": 0.95}
MEANS = "Each bar is a 95% Monte Carlo interval."


def margin(mcse: Any, replicates: Any) -> Any:
    """Half the width of a 95% Monte Carlo interval."""
    return stdtrit(replicates - 1, 0.975) * mcse


def resampled_margin(row: pd.Series) -> float:
    """The margin of a row whose `mcse` comes from resampling its `n` replicates."""
    if (n := row["n"]) < 2:
        return math.inf
    if row["metric"].startswith("prob") and row["mcse"] < 1e-12:
        return 3 / n  # All replicates agree, so the rule of three bounds those that would not.
    # Resampling understates the variance of few replicates by (n - 1) / n.
    return float(margin(math.sqrt(n / (n - 1)) * row["mcse"], n))


def share_error(share: float, count: int) -> float:
    return math.sqrt(share * (1 - share) / count) if count else math.nan


def resampling_error(values: Floats, statistic: Callable[[Floats], Floats]) -> float:
    """The Monte Carlo standard error of a `statistic` that is taken along the last axis."""
    with np.errstate(invalid="ignore"):
        draws = np.random.default_rng(_SEED).choice(values, (_RESAMPLES, len(values)))
        return float(np.std(statistic(draws))) if len(values) > 1 else math.nan


def p_value_among(simulated: Floats, observed: float) -> float:
    """The p-value among the simulations that have a statistic, or NaN if there are none."""
    simulated = simulated[~np.isnan(simulated)]
    if math.isnan(observed) or not len(simulated):
        return math.nan
    return float(1 + (simulated >= observed).sum()) / (1 + len(simulated))


def only_a_trial(replicates: int) -> str:
    return (
        f"With {counted(replicates, 'replicate')}, these figures are only a trial; "
        f"run at least {LEAST_REPLICATES} before you compare them."
    )


def replicates_needed(table: pd.DataFrame, mcse: float) -> pd.DataFrame:
    """The table, with the converged replicates at which each Monte Carlo error falls to `mcse`."""
    if not mcse > 0:
        raise InputError("the wanted Monte Carlo error must be above zero")
    needed = np.ceil(table["n"] * (table["mcse"] / mcse) ** 2).clip(lower=2, upper=1e15)
    return table.assign(replicates_needed=needed.astype("Int64"))


@dataclass(frozen=True)
class Support:
    """`needed` replicates would support the claim if the differences stayed as they are.

    It is None if the claim is supported already, and infinite if no study of a sane size would.
    """

    needed: float | None

    def __bool__(self) -> bool:
        return self.needed is None


def lowest_error(pairs: pd.DataFrame) -> Support:
    """`pairs` hold each rival's error less the leader's: `value`, `mcse` and `n`.

    The leader has to beat every rival in a two-sided test at 5%. That needs no allowance for its
    being chosen as the lowest (Hung and Fithian 2019, arXiv:1610.03944).
    """
    values, errors, counts = (pairs[name].to_numpy(float) for name in ("value", "mcse", "n"))

    def holds(growth: float) -> bool:
        return bool((values > margin(errors / math.sqrt(growth), counts * growth)).all())

    fewest, most = int(counts.min()), int(counts.max())
    if fewest < 2:
        return Support(LEAST_REPLICATES)
    if fewest >= LEAST_REPLICATES and holds(1.0):
        return Support(None)
    growth = max(LEAST_REPLICATES / fewest, 1.0)
    while most * growth <= _MOST_REPLICATES:
        if holds(growth):
            return Support(float(np.ceil(most * growth - 1e-9)))
        growth *= 1.05
    return Support(math.inf)
