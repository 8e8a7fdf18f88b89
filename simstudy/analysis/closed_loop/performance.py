"""The performance statistics of one scenario in one period (ICES 2019, WKNSMSE)."""

from collections.abc import Iterator

import numpy as np

from simstudy.analysis.closed_loop.paths import Series
from simstudy.analysis.closed_loop.resampling import Resamples
from simstudy.arrays import Floats
from simstudy.protocols.estimate import SERIES, Status

Statistics = dict[tuple[str, str], Floats]
"""By metric and quantity, on the data and on their resamples."""


def is_below(values: Floats, limit: Floats) -> Floats:
    """Return 1 where a value is below the limit, 0 where it is not, and NaN if that is unknown."""
    return np.where(np.isnan(values + limit), np.nan, values < limit)


def performance(series: Series, period: slice, first: int, resamples: Resamples) -> Statistics:
    """Compute every statistic. `first` is the position of the first managed year."""
    found = (*_risks(series, period, resamples), *_yields(series, period, resamples))
    found += (*_beliefs(series, period, resamples), *_recovery(series, period, first, resamples))
    return {(metric, quantity): values for metric, quantity, values in found}


def _risks(series: Series, period: slice, of: Resamples) -> Iterator[tuple[str, str, Floats]]:
    below = is_below(series["ssb"][:, period], series["blim"])
    yield "prob1", "", of.mean(below)
    yield "prob2", "", of.mean(below.max(axis=1, keepdims=True))
    yield "prob3", "", of.yearly_mean(below).max(axis=1)
    believed = is_below(series["believed_ssb"][:, period], series["blim"])
    # After a failed assessment nothing is believed.
    yield "unseen_below_blim", "", of.mean(below * (believed == 0))
    yield "capped", "", of.mean(series["is_capped"][:, period])


def _yields(series: Series, period: slice, of: Resamples) -> Iterator[tuple[str, str, Floats]]:
    for name in (*SERIES, "reported_catch", "tac"):
        yield "median", name, of.median(series[name][:, period])
    unreported = (series["catch"] - series["reported_catch"])[:, period]
    is_rounding = np.abs(unreported) < 1e-9 * series["catch"][:, period]
    yield "median", "unreported_catch", of.median(np.where(is_rounding, 0.0, unreported))
    yield "mean", "catch", of.mean(series["catch"][:, period])
    for name in ("catch", "tac"):
        before = series[name][:, period.start - 1 : period.stop - 1]
        yield "median_change", name, of.median(np.abs(_ratio(series[name][:, period], before) - 1))


def _beliefs(series: Series, period: slice, of: Resamples) -> Iterator[tuple[str, str, Floats]]:
    now = {name: each[:, period] for name, each in series.items()}
    yield "believed_over_true", "ssb", of.median(_ratio(now["believed_ssb"], now["ssb"]))
    yield "assessed_over_true", "ssb", of.median(_ratio(now["assessed_ssb"], now["ssb"]))
    yield "realised_over_intended", "fbar", of.median(_ratio(now["fbar"], now["believed_fbar"]))
    yield "median", "believed_scale", of.median(now["believed_scale"])
    yield "below_trigger", "", of.mean(is_below(now["believed_ssb"], series["rule_btrigger"]))
    was_fitted = np.where(now["fit_status"] > Status.PENDING, now["fit_status"], np.nan)
    yield "failed_fits", "", of.mean(1 - is_below(was_fitted, np.array(Status.CONVERGED + 1)))


def _recovery(
    series: Series, period: slice, first: int, of: Resamples
) -> Iterator[tuple[str, str, Floats]]:
    """Yield the share of replicates that reach Btrigger in time, and the years that they take."""
    above = 1 - is_below(series["ssb"][:, first : period.stop], series["rule_btrigger"])
    reached = above.max(axis=1, keepdims=True)
    yield "reached_trigger", "", of.mean(reached)
    years = np.where(reached == 1, np.nan_to_num(above).argmax(axis=1, keepdims=True) + 1, np.nan)
    yield "years_to_trigger", "", of.median(years)


def _ratio(part: Floats, whole: Floats) -> Floats:
    """Divide, with NaN where the denominator is zero or infinite."""
    return part / np.where((whole > 0) & (whole < np.inf), whole, np.nan)
