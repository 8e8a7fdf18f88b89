"""The performance statistics of one scenario in one period (ICES 2019, WKNSMSE).

They pool years and replicates, so their errors come from resamples of whole replicates. Values are
by replicate and year, and NaN where there is none. Each result has the statistic of the data first,
then that of each resample.
"""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from simstudy.arrays import Floats
from simstudy.factorial.responses import Estimates
from simstudy.protocols.estimate import SERIES, Status
from simstudy.store.cube import BatchValues, Cube, read_batches

_RESAMPLES, _SEED = 200, 2019
# In standard errors of a share: no resample's median lies further from the middle than this.
_REACH = 6


class Resamples:
    """Bootstrap resamples that all scenarios share, so that their differences are paired."""

    def __init__(self, replicates: int) -> None:
        shares = np.full(replicates, 1 / replicates)
        drawn = np.random.default_rng(_SEED).multinomial(replicates, shares, _RESAMPLES)
        self.counts = np.vstack([np.ones(replicates), drawn])

    def yearly_mean(self, values: Floats) -> Floats:
        is_known = ~np.isnan(values)
        return self.counts @ np.where(is_known, values, 0.0) / (self.counts @ is_known)

    def mean(self, values: Floats) -> Floats:
        known = (~np.isnan(values)).sum(axis=1)
        return self.counts @ np.nansum(values, axis=1) / (self.counts @ known)

    def median(self, values: Floats) -> Floats:
        is_known = ~np.isnan(values)
        if not is_known.any():
            return np.full(len(self.counts), np.nan)
        order = values[is_known].argsort()
        ranked, owners = values[is_known][order], is_known.nonzero()[0][order]
        per_replicate = is_known.sum(axis=1)
        reach = int(_REACH * 0.5 * np.sqrt((per_replicate**2).sum())) + 1
        near = slice(max(len(ranked) // 2 - reach, 0), len(ranked) // 2 + reach)
        before = self.counts @ np.bincount(owners[: near.start], minlength=len(values))
        passed = before[:, None] + self.counts[:, owners[near]].cumsum(axis=1)
        half = (self.counts @ per_replicate)[:, None] / 2
        lower, upper = (
            ranked[near][np.minimum(is_before.sum(axis=1), passed.shape[1] - 1)]
            for is_before in (passed < half, passed <= half)
        )
        return np.where(half[:, 0] > 0, (lower + upper) / 2, np.nan)

    @staticmethod
    def estimates(statistics: Floats, n: NDArray[np.int64]) -> Estimates:
        """Those of cells with `n` replicates, from a row of one statistic for each."""
        is_known = np.isfinite(resampled := statistics[:, 1:])
        count = is_known.sum(axis=1, keepdims=True)
        centre = np.where(is_known, resampled, 0.0).sum(axis=1, keepdims=True) / count
        # Resampling understates the variance of few replicates by (n - 1) / n.
        scale = np.sqrt(n[:, None] / np.maximum(n[:, None] - 1, 1) / np.maximum(count - 1, 1))
        return Estimates(statistics[:, 0], np.where(is_known, scale * (resampled - centre), 0.0), n)


def value_and_error(statistic: Floats, replicates: int) -> tuple[float, float]:
    resampled = statistic[1:][np.isfinite(statistic[1:])]
    has_error = replicates > 1 and len(resampled) > 1
    return float(statistic[0]), float(resampled.std(ddof=1)) if has_error else np.nan


_YEARS_OF_HISTORY = 15
_BY_YEAR = ("tac", "reported_catch", "believed_scale", "assessed_ssb", "fit_status", "is_capped")
_BY_REPLICATE = ("blim", "rule_f_target", "rule_btrigger")

Series = Mapping[str, Floats]
"""One scenario's, by replicate and year. They are NaN for a replicate that is not finished."""


@dataclass(frozen=True, eq=False)
class Paths:
    """The yearly series of all replicates, from the last years of the history on.

    `messages` count the replicates that have each status and message.
    """

    years: range
    managed_years: range
    status: NDArray[np.int8]
    series: Mapping[str, Floats]
    messages: Mapping[tuple[int, ...], Counter[tuple[int, str]]]

    def of(self, cell: tuple[int, ...]) -> Series:
        return {name: values[cell] for name, values in self.series.items()}

    def misreported_years(self, cell: tuple[int, ...]) -> list[int]:
        """Return the years in which any replicate's reported catch is not its true catch."""
        true, reported = (self.series[name][cell] for name in ("catch", "reported_catch"))
        differs = (np.abs(reported - true) > 1e-6 * true).reshape(-1, len(self.years)).any(axis=0)
        return [
            year for year, is_misreported in zip(self.years, differs, strict=True) if is_misreported
        ]

    def at(self, first: int, last: int) -> slice:
        return slice(first - self.years.start, last + 1 - self.years.start)


def read_paths(cube: Cube) -> Paths:
    layout, count = cube.layout, cube.study["closed_loop"]["years"]
    every = range(layout.labels["year"][0], layout.labels["year"][-1] + 1)
    years, shape = every[-count - _YEARS_OF_HISTORY :], tuple(layout.sizes.values())
    status, series = np.zeros(shape, dtype=np.int8), {}
    messages: dict[tuple[int, ...], Counter[tuple[int, str]]] = {}
    for whole in read_batches(cube):
        values = whole.trimmed()
        region = tuple(values.batch.region[dim] for dim in layout.fit_dims)
        status[region] = values["status"]
        is_done = (values["status"] == Status.CONVERGED)[..., None]
        for name, table in _named(values).items():
            table = table[..., -len(years) :]
            if name not in series:
                series[name] = np.full((*shape, table.shape[-1]), np.nan)
            series[name][region] = np.where(is_done, table, np.nan)
        for position in map(tuple, np.argwhere(values["message"] != "")):
            cell = tuple(int(at + part.start) for at, part in zip(position, region, strict=True))
            key = int(values["status"][position]), str(values["message"][position])
            messages.setdefault(cell[:-1], Counter())[key] += 1
    return Paths(years, every[-count:], status, series, messages)


def _named(values: BatchValues) -> dict[str, Floats]:
    place = values.layout.labels["quantity"].index
    return {
        **{name: values["truth"][..., place(name), :] for name in SERIES},
        **{f"believed_{name}": values["estimate"][..., place(name), :] for name in SERIES},
        **{name: values[name] for name in _BY_YEAR},
        **{name: values[name][..., None] for name in _BY_REPLICATE},
    }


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
    now = {name: values[:, period] for name, values in series.items()}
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
