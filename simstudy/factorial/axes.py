"""The axes of a factor's levels and of a metric's values, with labels that do not collide."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.ticker import EngFormatter, LogLocator, MaxNLocator, NullLocator

from simstudy.arrays import Floats
from simstudy.factorial.placing import LETTER
from simstudy.factorial.responses import Response
from simstudy.reporting.style import GREY, keep_within, plain

_LINE = 0.135
_WIDE_RANGE, _WIDE_ERRORS = 20, 10


def text_inches(texts: Sequence[str], size: float = 8) -> float:
    """The width of the longest line."""
    lines, font = {line for text in texts for line in text.split("\n")}, FontProperties(size=size)
    # The publisher warns once of any letters that the font lacks.
    with warnings.catch_warnings(action="ignore"):
        return (
            max(text_to_path.get_text_width_height_descent(x, font, False)[0] for x in lines) / 72
        )


def level_rows(titles: Sequence[str]) -> tuple[list[str], float, float]:
    """Titles wrapped for a vertical axis, with the inches that they take across and each down."""
    names = [plain(title, 28) for title in titles]
    lines = max(name.count("\n") for name in names) + 1
    return names, text_inches(names), _LINE * lines + 0.03


def level_axis(axes: Sequence[Any], titles: Sequence[str], inches: float) -> None:
    """Name levels along a shared horizontal axis: level if they fit, and otherwise upright."""
    room = (inches - 0.1) / len(titles)
    longest_word = max((len(word) for title in titles for word in title.split()), default=1)
    widths = range(max(int(room / LETTER), longest_word), longest_word - 1, -1)
    wrappings = ([plain(title, width) for title in titles] for width in widths)
    if level := next((names for names in wrappings if text_inches(names) < room - 0.03), None):
        names, step, depth = level, 1, _LINE * max(name.count("\n") for name in level)
    else:
        names = [plain(title, 24) for title in titles]
        if _LINE * (max(name.count("\n") for name in names) + 1) > room:
            names = [plain(title.replace(";", ","), 60) for title in titles]
        step = math.ceil(_LINE * (max(name.count("\n") for name in names) + 1) / room)
        depth = text_inches(names)
    axes[0].set_xticks(range(0, len(titles), step), names[::step])
    axes[0].set_xlim(-0.5, len(titles) - 0.5)
    for ax in axes:
        ax.tick_params(axis="x", labelrotation=0 if level else 90)
        ax.grid(False, axis="x")
    figure = axes[0].figure
    figure.set_figheight(figure.get_figheight() + depth)


def number_axis(ax: Any, numbers: Sequence[float], inches: float, axis: str = "x") -> None:
    """Mark as many of the levels as have room. Levels that span a wide range get a log scale."""
    levels, scale = np.sort(numbers), getattr(ax, f"{axis}axis")
    places = levels.astype(float)
    if len(levels) > 2 and levels[0] > 0 and levels[-1] > _WIDE_RANGE * levels[0]:
        ax.set(**{f"{axis}scale": "log"})
        scale.set_minor_locator(NullLocator())
        places = np.log(levels)
    texts = [f"{x:g}" if abs(x) < 1e4 else EngFormatter(sep="").format_eng(x) for x in levels]
    places = places * 0.8 * inches / (np.ptp(places) or 1)
    kept = [0]
    for at in range(1, len(levels)):
        across = LETTER * (len(texts[at]) + len(texts[kept[-1]])) / 2 + 0.04
        if places[at] - places[kept[-1]] > (across if axis == "x" else _LINE):
            kept.append(at)
    scale.set_ticks(levels[kept], [texts[at] for at in kept])
    ax.margins(**{axis: 0.08})


def is_wide(response: Response, values: Floats) -> bool:
    """Whether these are absolute errors, the largest of which would hide the rest."""
    is_error = (response.ideal, *response.limits) == (0, 0, math.inf)
    return is_error and bool(0 < _WIDE_ERRORS * np.nanmin(values) < np.nanmax(values))


def log_ticks(scale: Any, low: float, high: float, inches: float) -> None:
    is_roomy = inches / math.log10(high / low) > 0.4
    ticks = max(int(inches / 0.2), 3)
    scale.set_major_locator(LogLocator(subs=(1, 3) if is_roomy else (1,), numticks=ticks))
    scale.set_major_formatter("{x:g}")
    scale.set_minor_locator(NullLocator())


def value_axis(
    axes: Sequence[Any],
    axis: str,
    response: Response,
    values: Floats | None = None,
    inches: float = 2.5,
) -> None:
    """Mark the ideal on a shared axis, unless the `values` need a logarithmic one."""
    scale = getattr(axes[0], f"{axis}axis")
    if values is not None and is_wide(response, values):
        low, high = float(np.nanmin(values)) / 1.4, float(np.nanmax(values)) * 1.4
        axes[0].set(**{f"{axis}scale": "log", f"{axis}lim": (low, high)})
        log_ticks(scale, low, high, inches)
        return
    ticks = max(int(inches / (0.55 if axis == "x" else 0.3)), 2)
    scale.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 2.5, 5, 10]))
    if np.abs(getattr(axes[0], f"get_{axis}lim")()).max() >= 1e4:
        scale.set_major_formatter(EngFormatter(sep=""))
    for ax in axes if math.isfinite(response.ideal) else ():
        (ax.axvline if axis == "x" else ax.axhline)(response.ideal, color=GREY, linewidth=0.7)
    for ax in axes:
        keep_within(ax, axis, *response.limits)


def cell_text(values: Floats) -> np.ndarray:
    """Values in a few letters each, to about three digits of the largest."""
    largest = np.nanmax(np.abs(values))
    decimals = int(np.clip(2 - math.floor(math.log10(largest or 1)), 0, 2))

    def text(value: float) -> str:
        if math.isnan(value):
            return ""
        if largest >= 1e4:
            return EngFormatter(sep="").format_eng(float(f"{value:.3g}"))
        return f"{value:.2g}" if 0 < largest < 0.1 else f"{value:z.{decimals}f}"

    return np.vectorize(text, otypes=[object])(values)


def write_in_cells(image: Any, texts: np.ndarray, size: float) -> None:
    """Write each text on its tile, in white where that is dark."""
    brightness = image.to_rgba(image.get_array())[..., :3] @ [0.3, 0.59, 0.11]
    place = {"ha": "center", "va": "center", "size": size, "in_layout": False}
    for (row, column), text in np.ndenumerate(texts):
        if text:
            colour = "white" if brightness[row, column] < 0.5 else "black"
            image.axes.text(column, row, text, color=colour, **place)
