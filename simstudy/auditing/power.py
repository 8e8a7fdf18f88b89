"""Could we tell? Which underreporting is found, in the stock's own data and in simulated data."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from simstudy.arrays import Floats
from simstudy.auditing.simulations import Simulations, stored_statistic
from simstudy.plugins.assessment import Assessment
from simstudy.plugins.building import StudyTable
from simstudy.protocols.estimator import Request
from simstudy.protocols.evidence import WEAK, WindowEvidence, bayes_factor
from simstudy.reporting.monte_carlo import resampling_error, share_error
from simstudy.stock.selection import age_mask, year_mask
from simstudy.stock.stock import Stock

MULTIPLIERS = (1.1, 1.25, 1.5, 2.0, 3.0)
WANTED_POWER = 0.8
HEADLINE_YEARS = 10
FOUND = 2 * math.log(WEAK)
"""The catch is found if its statistic is above this."""
_LENGTHS = (3, 5, HEADLINE_YEARS, 15)


def power_windows(catch: WindowEvidence, quick: bool) -> list[range]:
    """The latest of the searched windows that are nearest to each length, or the named one."""
    last = int(catch.last_years.max())
    windows = [
        range(first, last + 1) for first in catch.first_years[catch.last_years == last].tolist()
    ]
    lengths = [HEADLINE_YEARS] if quick else _LENGTHS
    return list(dict.fromkeys(min(windows, key=lambda w: abs(len(w) - n)) for n in lengths))


def power_on_own_data(stock: Stock, scan: StudyTable, windows: Sequence[range]) -> pd.DataFrame:
    """Divide the real catch by each multiplier in each window, and audit that."""
    assessment, ages = Assessment.of(scan), age_mask(stock, scan.get("ages", ()))

    def rows() -> Iterator[dict[str, Any]]:
        for window in windows:
            cells = np.outer(year_mask(window, stock.years), ages)
            for multiplier in MULTIPLIERS:
                hidden = stock.with_catch_times(
                    multiplier ** (-1.0 * cells), scan.get("fleets", ())
                )
                estimate = assessment(hidden, Request())
                get = partial(_or_nan, estimate.statistics)
                statistic = float(_for_underreporting(get, window))
                yield {
                    **_named(window),
                    "multiplier": multiplier,
                    "bayes_factor": bayes_factor(get("catch statistic")),
                    "statistic": statistic,
                    "found": statistic > FOUND,
                    "estimate": get("catch multiplier estimate"),
                    "message": "" if estimate.converged else f"the fit failed: {estimate.message}",
                }

    return pd.DataFrame(rows())


def least_on_own_data(on_own_data: pd.DataFrame, honest: float) -> pd.DataFrame:
    """By window, the multiplier from which the real data show underreporting.

    `honest` is the statistic of the catch as it was reported.
    """
    rows = []
    for _, table in on_own_data.groupby("first_year", sort=False):
        window = range(table["first_year"].iloc[0], table["last_year"].iloc[0] + 1)
        statistics = np.nan_to_num([min(honest, FOUND), *table["statistic"]])
        least = least_found(statistics[:, None])[0]
        rows.append({**_named(window), "multiplier": least, "mcse": math.nan, "n": 0})
    return pd.DataFrame(rows).assign(approximation=lambda table: table["multiplier"])


def simulated_power(
    simulations: Simulations,
    scan: StudyTable,
    windows: Sequence[range],
    world: StudyTable,
    honest: Floats,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The power in that `world`, and the least multiplier that reaches the wanted one, by window.

    `honest` has the catch's statistics in the same replicates with no misreporting. A failed fit
    finds nothing.
    """
    pattern = {
        "pattern": "fixed",
        "low": {"factor": "multiplier"},
        "high": {"factor": "multiplier"},
    }
    pattern |= {name: scan[name] for name in ("fleets", "ages") if name in scan}
    models = {
        f"{window[0]}-{window[-1]}": {
            **world,
            "misreporting": {**pattern, "first_year": window[0], "last_year": window[-1]},
        }
        for window in windows
    }
    title = "underreported catch, for the power of the audit"
    factors = {"multiplier": MULTIPLIERS}
    fits = simulations.run("power", title, len(honest), models, {"scan": scan}, factors=factors)
    power, detectable = [], []
    for window, label in zip(windows, models, strict=True):
        get = partial(stored_statistic, fits.sel(operating_model=label))
        statistics = np.nan_to_num(_for_underreporting(get, window))
        for multiplier, found in zip(MULTIPLIERS, statistics > FOUND, strict=True):
            share, count = float(found.mean()), len(found)
            figures = {"power": share, "mcse": share_error(share, count), "n": count}
            power.append({**_named(window), "multiplier": multiplier, **figures})
        least = least_found(np.vstack([np.minimum(np.nan_to_num(honest), FOUND), statistics]))
        figures = {"mcse": resampling_error(least, _wanted_quantile), "n": len(least)}
        detectable.append({**_named(window), "multiplier": _wanted_quantile(least), **figures})
    return pd.DataFrame(power), pd.DataFrame(detectable)


def least_found(statistics: Floats) -> Floats:
    """For each replicate (column), the multiplier above which it is always found, or infinity.

    The rows are honest catch and then the `MULTIPLIERS`, with the same errors in all. Between
    them, the statistic is taken to be linear in the log multiplier.
    """
    logs, least = np.log([1, *MULTIPLIERS]), np.ones(statistics.shape[1])
    for at, of_window in enumerate(statistics.T):
        if len(missed := np.flatnonzero(of_window <= FOUND)):
            pair = slice(missed[-1], missed[-1] + 2)
            crossing = np.interp(FOUND, of_window[pair], logs[pair])
            least[at] = math.inf if missed[-1] == len(MULTIPLIERS) else math.exp(crossing)
    return least


def _for_underreporting(get: Callable[[str], Any], window: range) -> Floats:
    """The catch's statistic, but no evidence if its step lowers the window against other years."""
    middle = window[len(window) // 2]
    is_inside = (get("catch first_year") <= middle) & (middle <= get("catch last_year"))
    is_upward = (get("catch multiplier estimate") > 1) == is_inside
    return np.where(is_upward, get("catch statistic"), np.minimum(get("catch statistic"), 0))


def _or_nan(statistics: Any, name: str) -> float:
    return statistics.get(name, math.nan)


def _wanted_quantile(least: Floats) -> Floats:
    return np.quantile(least, WANTED_POWER, axis=-1, method="inverted_cdf")


def _named(window: range) -> dict[str, int]:
    return {"years": len(window), "first_year": window[0], "last_year": window[-1]}
