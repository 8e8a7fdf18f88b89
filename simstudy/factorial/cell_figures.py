"""One metric in all the cells of a design, with the factors kept apart.

The lolly and heat plots follow the R package rsimsum, and the nested-loop plot Rücker and Schwarzer
(2014, doi:10.1186/1471-2288-14-129).
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.colors import CenteredNorm, LogNorm, Normalize
from matplotlib.figure import Figure

from simstudy.errors import InputError
from simstudy.factorial.axes import (
    cell_text,
    is_wide,
    level_axis,
    level_rows,
    log_ticks,
    number_axis,
    value_axis,
    write_in_cells,
)
from simstudy.factorial.placing import (
    HEIGHT,
    LETTER,
    MOST_COLOURS,
    WIDTH,
    Placing,
    label_figure,
    panel_grid,
)
from simstudy.factorial.results import FactorialResults, factorial
from simstudy.reporting.style import GREY, legend, looks, panels, plain

Levels = Mapping[str, Any] | None


def _styles(placing: Placing, figure: Figure, **overrides: Any) -> list[dict[str, Any]]:
    """The look of each level of `hue`, which it keeps when others are left out, and its legend."""
    if not (factor := placing.places["hue"]):
        return [looks([""])[""] | overrides]
    every = looks(placing.results.labels[factor])
    styles = [every[label] | overrides for label in placing.labels[factor]]
    legend(
        figure, dict(zip(placing.titles("hue"), styles, strict=True)), plain(placing.heading("hue"))
    )
    return styles


def _offsets(count: int) -> np.ndarray:
    return 0.8 * ((np.arange(count) + 0.5) / count - 0.5)


def facets(
    results: FactorialResults,
    metric: str | None = None,
    quantity: str | None = None,
    *,
    x: str | None = None,
    hue: str | None = None,
    col: str | None = None,
    row: str | None = None,
    at: Levels = None,
    mean_over: str | Sequence[str] = (),
    period: str | None = None,
    interval: str | None = None,
) -> Figure:
    """Draw a metric against one factor, in a grid of panels, with 95% Monte Carlo intervals.

    A factor whose levels are numbers has a numeric axis. The factors that you do not place take
    the free places, in the order of how much they matter, and any that are left are averaged over.

    Args:
        results: The results of a study or of a closed loop, from `simstudy.results`.
        metric: A name from the summary. The default is `mape`, or a closed loop's `prob1`.
        quantity: Its quantity. The default is SSB, if the metric has it.
        x: The factor along the horizontal axis.
        hue: The factor whose levels have a colour each.
        col: The factor whose levels have a column of panels each.
        row: The factor whose levels have a row of panels each.
        at: The level, or a list of levels, to draw of some factors, such as `{"high": 2}`.
        mean_over: Factors to average over.
        period: A named period. The default is the evaluation years, or a closed loop's last.
        interval: The kind of confidence interval, for a metric of coverage.
    """
    response = factorial(results).response(metric, quantity, period, interval)
    placing = Placing(
        results, response, {"x": x, "hue": hue, "col": col, "row": row}, at, mean_over
    )
    placing.fill_axis_and_colour("x", placing.numeric)
    placing.fill_panels(most_rows=5)
    means = placing.estimates(["row", "col", "hue", "x"])
    factor = placing.places["x"]
    numbers = results.numbers_of(factor, placing.labels[factor]) if factor else None
    lines = max(placing.count("row"), math.ceil(placing.count("col") / 6))
    width = 3.4 if numbers else max(3.4, 1.1 * placing.count("x"))
    height = min(3.0, max((HEIGHT - 1.3) / lines, 0.9))
    grid = panel_grid(placing, width, height)
    styles = _styles(placing, grid.figure, **({} if numbers else {"linestyle": ""}))
    places = np.array(numbers or range(placing.count("x")), float)
    order, offsets = places.argsort(), _offsets(len(styles)) * (0 if numbers else 0.6)
    for panel, ax in grid:
        for level, style in enumerate(styles):
            line = means[(*panel, level)][order]
            margins, where = np.nan_to_num(line.margin), places[order] + offsets[level]
            ax.errorbar(where, line.value, margins, markersize=3.5, linewidth=1, **style)
    axes = list(grid.axes.flat)
    if numbers:
        number_axis(axes[0], numbers, grid.panel_width)
    else:
        level_axis(axes, placing.titles("x"), grid.panel_width)
    value_axis(axes, "y", response, means.value, height)
    label_figure(grid.figure, placing.heading("x"), response.label, placing.remark)
    return grid.figure


def lolly(
    results: FactorialResults,
    metric: str | None = None,
    quantity: str | None = None,
    *,
    y: str | None = None,
    hue: str | None = None,
    col: str | None = None,
    row: str | None = None,
    at: Levels = None,
    mean_over: str | Sequence[str] = (),
    period: str | None = None,
    interval: str | None = None,
) -> Figure:
    """Draw a stem from a metric's ideal to each value, whose 95% Monte Carlo interval is a band.

    Args:
        results: The results of a study or of a closed loop, from `simstudy.results`.
        metric: A name from the summary. The default is `mape`, or a closed loop's `prob1`.
        quantity: Its quantity. The default is SSB, if the metric has it.
        y: The factor whose levels are listed down each panel.
        hue: The factor whose levels have a colour each.
        col: The factor whose levels have a column of panels each.
        row: The factor whose levels have a row of panels each.
        at: The level, or a list of levels, to draw of some factors, such as `{"high": 2}`.
        mean_over: Factors to average over.
        period: A named period. The default is the evaluation years, or a closed loop's last.
        interval: The kind of confidence interval, for a metric of coverage.
    """
    response = factorial(results).response(metric, quantity, period, interval)
    placing = Placing(
        results, response, {"y": y, "hue": hue, "col": col, "row": row}, at, mean_over
    )
    placing.fill_axis_and_colour(
        "y", [name for name in placing.free if name not in placing.numeric]
    )
    names, margin, text_height = level_rows(placing.titles("y"))
    height = len(names) * max(0.08 + 0.08 * placing.count("hue"), text_height) + 0.1
    placing.fill_panels(most_rows=(HEIGHT - 1.2) // height, most_columns=5)
    means = placing.estimates(["row", "col", "hue", "y"])
    lines = max(placing.count("row"), math.ceil(placing.count("col") / 5))
    height = max(height, min(max(1.4 * height, 1.8), (HEIGHT - 1.2) / lines))
    grid = panel_grid(placing, 4.5, height, margin, 5)
    styles = _styles(placing, grid.figure, linestyle="")
    root = response.ideal if math.isfinite(response.ideal) else 0.0
    for panel, ax in grid:
        for level, (style, offset) in enumerate(zip(styles, _offsets(len(styles)), strict=True)):
            stems, where = means[(*panel, level)], np.arange(len(names)) + offset
            low, high = stems.value - stems.margin, stems.value + stems.margin
            ax.hlines(where, root, stems.value, color=style["color"], linewidth=0.8)
            ax.hlines(where, low, high, color=style["color"], linewidth=5, alpha=0.4)
            ax.plot(stems.value, where, markersize=3.5, **style)
        ax.grid(False, axis="y")
    axes = list(grid.axes.flat)
    axes[0].set_yticks(range(len(names)), names)
    axes[0].set_ylim(len(names) - 0.5, -0.5)
    value_axis(axes, "x", response, inches=grid.panel_width)
    label_figure(grid.figure, response.label, placing.heading("y"), placing.remark)
    return grid.figure


def heat(
    results: FactorialResults,
    metric: str | None = None,
    quantity: str | None = None,
    *,
    x: str | None = None,
    y: str | None = None,
    col: str | None = None,
    row: str | None = None,
    at: Levels = None,
    mean_over: str | Sequence[str] = (),
    period: str | None = None,
    interval: str | None = None,
) -> Figure:
    """Draw a metric as coloured tiles over two factors, each with its value where there is room.

    Args:
        results: The results of a study or of a closed loop, from `simstudy.results`.
        metric: A name from the summary. The default is `mape`, or a closed loop's `prob1`.
        quantity: Its quantity. The default is SSB, if the metric has it.
        x: The factor along the horizontal axis.
        y: The factor along the vertical axis.
        col: The factor whose levels have a column of panels each.
        row: The factor whose levels have a row of panels each.
        at: The level, or a list of levels, to draw of some factors, such as `{"high": 2}`.
        mean_over: Factors to average over.
        period: A named period. The default is the evaluation years, or a closed loop's last.
        interval: The kind of confidence interval, for a metric of coverage.
    """
    response = factorial(results).response(metric, quantity, period, interval)
    placing = Placing(results, response, {"x": x, "y": y, "col": col, "row": row}, at, mean_over)
    # Names read best at the side, so they go there unless numbers can have both axes.
    if len(placing.numeric) < 2 and (x or len(placing.free) > 1):
        placing.fill("y", [name for name in placing.free if name not in placing.numeric])
    placing.fill("x", placing.numeric)
    placing.fill("y", placing.numeric)
    names, margin, text_height = level_rows(placing.titles("y"))
    placing.fill_panels(
        most_rows=(HEIGHT - 1.2) // (len(names) * text_height + 0.1), most_columns=5
    )
    values = placing.estimates(["row", "col", "y", "x"]).value
    lines = max(placing.count("row"), math.ceil(placing.count("col") / 5))
    tile = max(min((HEIGHT - 1.4) / lines / len(names), 0.45), text_height)
    width = max(1.1 * placing.count("x"), 2.0)
    grid = panel_grid(placing, width, max(tile * len(names), 1.0), margin + 0.8, 5)
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    colours: dict[str, Any] = {"cmap": "YlGnBu", "norm": Normalize(low, high)}
    if is_wide(response, values):
        colours["norm"] = LogNorm(low, high)
    elif low < response.ideal < high:
        reach = max(high - response.ideal, response.ideal - low)
        colours = {"cmap": "RdBu_r", "norm": CenteredNorm(response.ideal, reach)}
    texts = cell_text(values)
    has_room = (
        0.85 * LETTER * max(map(len, texts.flat)) < grid.panel_width / values.shape[-1] - 0.03
    )
    for panel, ax in grid:
        image = ax.imshow(values[panel], aspect="auto", interpolation="nearest", **colours)
        ax.grid(False)
        if has_room:
            write_in_cells(image, texts[panel], size=7)
    axes = list(grid.axes.flat)
    axes[0].set_yticks(range(len(names)), names)
    level_axis(axes, placing.titles("x"), grid.panel_width)
    bar = grid.figure.colorbar(image, ax=axes, aspect=30, pad=0.02)
    letters = int((grid.figure.get_figheight() - 0.8) / (1.15 * LETTER))
    bar.set_label(plain(response.label, letters), size=9)
    bar.ax.tick_params(labelsize=8)
    if is_wide(response, values):
        log_ticks(bar.ax.yaxis, low, high, grid.figure.get_figheight() - 1)
    label_figure(grid.figure, placing.heading("x"), placing.heading("y"), placing.remark)
    return grid.figure


def nested_loop(
    results: FactorialResults,
    metric: str | None = None,
    quantity: str | None = None,
    *,
    order: Sequence[str] = (),
    hue: str | None = None,
    at: Levels = None,
    mean_over: str | Sequence[str] = (),
    period: str | None = None,
    interval: str | None = None,
) -> Figure:
    """Draw a metric in every cell as one line of steps, above the levels of the factors.

    Each band is a 95% Monte Carlo interval.

    Args:
        results: The results of a study or of a closed loop, from `simstudy.results`.
        metric: A name from the summary. The default is `mape`, or a closed loop's `prob1`.
        quantity: Its quantity. The default is SSB, if the metric has it.
        order: The factors from the outermost loop inward. The rest follow, by how much they matter.
        hue: The factor whose levels have a line each. The default is the estimator or the rule.
        at: The level, or a list of levels, to draw of some factors, such as `{"high": 2}`.
        mean_over: Factors to average over.
        period: A named period. The default is the evaluation years, or a closed loop's last.
        interval: The kind of confidence interval, for a metric of coverage.
    """
    response = factorial(results).response(metric, quantity, period, interval)
    given = [order] if isinstance(order, str) else list(order)
    loops = [f"loop {depth}" for depth in range(len(results.factors) + len(given))]
    placing = Placing(
        results, response, dict(zip(loops, given, strict=False)) | {"hue": hue}, at, mean_over
    )
    rivals = [name for name in placing.free if name in results.choices]
    rivals = [name for name in rivals if len(placing.labels[name]) <= MOST_COLOURS]
    if rivals and (given or len(placing.free) > 1):
        placing.fill("hue", sorted(rivals, key=results.factors.index))
    for place in loops:
        placing.fill(place)
    if not (loops := [place for place in loops if placing.places.get(place)]):
        raise InputError("a nested-loop plot needs a factor with several levels")
    means = placing.estimates(["hue", *loops])
    shape = means.value.shape[1:]
    means = means.reshaped((placing.count("hue"), math.prod(shape)))
    keys = [_loop_key(placing, place) for place in loops]
    heights = [0.36 + 0.13 * key.count("\n") for key in keys]
    top = max(HEIGHT - 1.2 - sum(heights), 2.5)
    figure, axes = panels(
        1 + len(loops),
        1,
        WIDTH - 0.6,
        (top + sum(heights)) / (1 + len(loops)),
        sharex=True,
        height_ratios=[top, *heights],
    )
    (ax, *below), edges = axes[:, 0], np.arange(math.prod(shape) + 1)
    for level, style in enumerate(_styles(placing, figure, marker="", linestyle="-")):
        line, colour = means[level], style["color"]
        low, high = line.value - line.margin, line.value + line.margin
        values, *band = (np.append(it, it[-1]) for it in (line.value, low, high))
        ax.step(edges, values, where="post", color=colour, linewidth=1.1)
        ax.fill_between(edges, *band, step="post", color=colour, alpha=0.2, linewidth=0)
    for edge in edges[:: math.prod(shape[1:])]:
        ax.axvline(edge, color="0.85", linewidth=0.6, zorder=0)
    for key_ax, key, levels in zip(below, keys, np.indices(shape), strict=True):
        key_ax.stairs(levels.ravel(), edges, baseline=None, color=GREY, linewidth=0.8)
        key_ax.set_title(key, loc="left", fontsize=8, pad=2)
        key_ax.set_ylim(-0.1 * levels.max() - 0.01, 1.1 * levels.max() + 0.01)
        key_ax.axis("off")
    ax.set(xlim=(0, edges[-1]), xticks=[])
    value_axis([ax], "y", response, means.value, top)
    ax.set_ylabel(plain(response.label, int(top / (1.15 * LETTER))), fontsize=9)
    label_figure(figure, "", "", placing.remark)
    return figure


def _loop_key(placing: Placing, place: str) -> str:
    titles = placing.titles(place)
    shown = titles if len(titles) <= 16 else [*titles[:3], "…", titles[-1]]
    # `plain` would break a line at each semicolon.
    return plain(f"{placing.heading(place)}, step by step: {' | '.join(shown)}", 150)
