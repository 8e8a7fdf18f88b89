"""The zipper plot of confidence intervals, after that of the R package rsimsum."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator

from simstudy.errors import InputError, unknown
from simstudy.factorial.placing import HEIGHT, Placing, label_figure, panel_grid
from simstudy.fits.results import Results
from simstudy.metrics.coverage import NOMINAL_COVERAGE
from simstudy.protocols.quantities import Z_95
from simstudy.reporting.numbers import in_words
from simstudy.reporting.style import GREY, PALETTE, REFERENCE_LINE, legend

_HOLDS, _MISSES = "0.65", PALETTE[3]
# Percentiles of the intervals' ends, so that one wild interval does not hide the rest.
_SHOWN = 0.5, 99.5


def zipper(
    results: Results,
    quantity: str = "ssb",
    *,
    col: str | None = None,
    row: str | None = None,
    at: Mapping[str, Any] | None = None,
    interval: str = "marginal",
) -> Figure:
    """Draw each replicate's 95% confidence interval in the last evaluation year.

    The intervals are ranked by how many standard errors the estimate lies from the truth, so those
    that miss it are at the top. A factor that has no place is held at its first level.

    Args:
        results: A study's results, from `simstudy.results`. A closed loop stores no intervals.
        quantity: `ssb`, `fbar`, `recruitment` or `catch`.
        col: The factor whose levels have a column of panels each.
        row: The factor whose levels have a row of panels each.
        at: The level, or a list of levels, to draw of some factors, such as `{"high": 2}`.
        interval: The kind of confidence interval.
    """
    if not isinstance(results, Results):
        raise InputError("a zipper plot needs confidence intervals, which only single fits store")
    if (interval, quantity) not in (kept := results.last_intervals):
        of_kind = [name for kind, name in kept if kind == interval]
        if not kept:
            raise InputError("the study has no intervals")
        if of_kind:
            raise InputError(f"intervals: {unknown('quantity', quantity, of_kind)}")
        raise InputError(unknown("interval", interval, {kind for kind, _ in kept}))
    response = results.response("coverage", quantity, interval=interval)
    placing = Placing(results, response, {"col": col, "row": row}, at)
    if len(placing.free) > 1 and "estimator" in placing.free:
        placing.fill("row", ["estimator"], most=4)
    placing.fill_panels(most_rows=4)
    held = {name: placing.labels[name][0] for name in placing.unplaced}
    placing = Placing(results, response, placing.places, {**(at or {}), **held})
    cells = placing.arranged(["row", "col"])[..., 0]
    errors, log_se = (scores.of_cells(cells) for scores in kept[interval, quantity])
    lows, highs = errors - Z_95 * log_se, errors + Z_95 * log_se
    if not np.isfinite(lows).any():
        raise InputError("no fit at these levels has an interval")
    lines = max(placing.count("row"), math.ceil(placing.count("col") / 6))
    grid = panel_grid(placing, 3.0, min(3.0, max((HEIGHT - 1.4) / lines, 1.1)))
    for panel, ax in grid:
        _draw_intervals(ax, errors[panel], log_se[panel])
    ends = np.percentile([lows[np.isfinite(lows)], highs[np.isfinite(lows)]], _SHOWN)
    _ratio_axis(grid.axes[0, 0], min(ends[0], -0.01), max(ends[1], 0.01), grid.panel_width)
    key = {"Holds the truth": {"color": _HOLDS}, "Misses it": {"color": _MISSES}}
    legend(grid.figure, key, "95% confidence interval", linewidth=3)
    across = f"Estimated over true {in_words(quantity)} in the last evaluation year"
    label_figure(grid.figure, across, "Percentile of the standardized error", placing.remark)
    return grid.figure


def _draw_intervals(ax: Any, errors: np.ndarray, log_se: np.ndarray) -> None:
    is_known = np.isfinite(errors + log_se)
    errors, margins = errors[is_known], Z_95 * log_se[is_known]
    with np.errstate(divide="ignore", invalid="ignore"):
        order = np.nan_to_num(np.abs(errors) / margins).argsort(kind="stable")
    errors, margins, count = errors[order], margins[order], len(order)
    holds = np.abs(errors) <= margins
    ax.hlines(
        100 * (np.arange(count) + 0.5) / count,
        errors - margins,
        errors + margins,
        colors=[_HOLDS if is_held else _MISSES for is_held in holds],
        linewidth=float(np.clip(80 / max(count, 1), 0.4, 2)),
        rasterized=True,
    )
    ax.axvline(0, color=GREY, linewidth=0.7)
    ax.axhline(100 * NOMINAL_COVERAGE, **REFERENCE_LINE)
    ax.set(ylim=(0, 100), yticks=[0, 50, 95])
    ax.grid(False)
    words = f"{holds.sum():,} of {count:,} hold" if count else "No intervals"
    box = {"facecolor": "white", "alpha": 0.8, "pad": 1, "linewidth": 0}
    ax.text(0.03, 0.04, words, size=7, transform=ax.transAxes, bbox=box, in_layout=False)


def _ratio_axis(ax: Any, low: float, high: float, inches: float) -> None:
    """Label an axis of logarithms with round ratios."""
    most = max(int(inches / 0.5), 3)
    if high - low < math.log(4):
        ratios = MaxNLocator(most - 1, steps=[1, 2, 5, 10]).tick_values(np.exp(low), np.exp(high))
        ticks = np.log([ratio for ratio in ratios if ratio > 0])
    else:
        step = math.ceil((high - low) / math.log(2) / most) * math.log(2)
        ticks = step * np.arange(math.ceil(low / step), math.floor(high / step) + 1)
    ax.set_xticks(ticks, [f"{ratio:.3g}" for ratio in np.exp(ticks.clip(max=700))])
    ax.xaxis.set_minor_locator(NullLocator())
    ax.set_xlim(low, high)
