"""Could we tell? How often the overall test finds underreporting, by its size and length."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtri

from simstudy.arrays import Floats
from simstudy.auditing.calibration import resampling_error, share_error
from simstudy.auditing.simulations import HONEST, Simulations, greatest_statistics
from simstudy.plugins.building import StudyTable
from simstudy.protocols.evidence import WindowScores

MULTIPLIERS = (1.1, 1.25, 1.5, 2.0, 3.0)
WANTED_POWER = 0.8
HEADLINE_YEARS = 10
_LENGTHS = (3, 5, HEADLINE_YEARS, 15)


def power_windows(catch: WindowScores) -> list[range]:
    """The latest of the searched windows that are nearest to each length, or the named one."""
    last = int(catch.last_years.max())
    own = [catch.window(at) for at in np.flatnonzero(catch.last_years == last)]
    nearest = (min(own, key=lambda each: abs(len(each) - length)) for length in _LENGTHS)
    return list(dict.fromkeys(nearest))


def approximate_detectable(catch: WindowScores, critical_value: float) -> pd.DataFrame:
    """Approximate the detectable multiplier from each window's information, ignoring the search."""
    rows = []
    for window in power_windows(catch):
        se = catch.precisions[catch.position(window)] ** -0.5
        effect = (math.sqrt(critical_value) + ndtri(WANTED_POWER)) * se
        multiplier = catch.multiplier(effect) if math.isfinite(effect) else math.inf
        rows.append({**_named(window), "multiplier": multiplier, "mcse": math.nan, "n": 0})
    return pd.DataFrame(rows).assign(approximation=lambda table: table["multiplier"])


def simulated_power(
    simulations: Simulations,
    scan: StudyTable,
    windows: Sequence[range],
    honest: Floats,
    critical_value: float,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The power, and the smallest multiplier that reaches the wanted one in each window.

    `honest` has the statistics of the same replicates with no misreporting. A failed fit finds
    nothing.
    """
    pattern = {
        "pattern": "fixed",
        "low": {"factor": "multiplier"},
        "high": {"factor": "multiplier"},
        **({"fleets": scan["fleets"]} if "fleets" in scan else {}),
    }
    models = {
        f"{each[0]}-{each[-1]}": {
            **HONEST,
            "misreporting": {**pattern, "first_year": each[0], "last_year": each[-1]},
        }
        for each in windows
    }
    title = "underreported catch, for the power of the test"
    factors = {"multiplier": MULTIPLIERS}
    fits = simulations.run("power", title, len(honest), models, {"scan": scan}, factors=factors)
    statistics = np.nan_to_num(greatest_statistics(fits, scan["causes"]).max(axis=-1))
    power, detectable = [], []
    for window, own in zip(windows, statistics, strict=True):
        for multiplier, found in zip(MULTIPLIERS, own > critical_value, strict=True):
            share, count = float(found.mean()), len(found)
            figures = {"power": share, "mcse": share_error(share, count), "n": count}
            power.append({**_named(window), "multiplier": multiplier, **figures})
        least = least_found(np.vstack([np.nan_to_num(honest), own]), critical_value)
        figures = {"mcse": resampling_error(least, _wanted_quantile), "n": len(least)}
        detectable.append({**_named(window), "multiplier": _wanted_quantile(least), **figures})
    return pd.DataFrame(power), pd.DataFrame(detectable)


def least_found(statistics: Floats, critical_value: float) -> Floats:
    """For each replicate (column), the multiplier above which it is always found, or infinity.

    The rows are honest catch and then the `MULTIPLIERS`, with the same errors in all. Between
    them, the statistic's root is taken to be linear in the log multiplier.
    """
    logs, roots = np.log([1, *MULTIPLIERS]), np.sqrt(statistics)
    least = np.ones(statistics.shape[1])
    for at, own in enumerate(roots.T):
        if len(missed := np.flatnonzero(statistics[:, at] <= critical_value)):
            pair = slice(missed[-1], missed[-1] + 2)
            crossing = np.interp(math.sqrt(critical_value), own[pair], logs[pair])
            least[at] = math.inf if missed[-1] == len(MULTIPLIERS) else math.exp(crossing)
    return least


def _wanted_quantile(least: Floats) -> Floats:
    return np.quantile(least, WANTED_POWER, axis=-1, method="inverted_cdf")


def _named(window: range) -> dict[str, int]:
    return {"years": len(window), "first_year": window[0], "last_year": window[-1]}
