"""P-values from simulations with honest catch, and the Monte Carlo errors of an audit."""

import math
from collections.abc import Callable

import numpy as np

from simstudy.arrays import Floats

_RESAMPLES, _SEED = 400, 2026


def p_value_among(simulated: Floats, observed: float) -> float:
    """The p-value among the simulations that have a statistic, or NaN if there are none."""
    simulated = simulated[~np.isnan(simulated)]
    if math.isnan(observed) or not len(simulated):
        return math.nan
    return float(1 + (simulated >= observed).sum()) / (1 + len(simulated))


def share_error(share: float, count: int) -> float:
    return math.sqrt(share * (1 - share) / count) if count else math.nan


def resampling_error(values: Floats, statistic: Callable[[Floats], Floats]) -> float:
    """The Monte Carlo standard error of a `statistic` that is taken along the last axis."""
    with np.errstate(invalid="ignore"):
        draws = np.random.default_rng(_SEED).choice(values, (_RESAMPLES, len(values)))
        return float(np.std(statistic(draws))) if len(values) > 1 else math.nan
