"""What all figures share: colours, words, grids of panels, and files."""

import io
import re
import textwrap
import warnings
from collections.abc import Iterable, Sequence
from itertools import cycle
from typing import Any

import numpy as np
import seaborn as sns
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.ticker import EngFormatter, LogLocator, MaxNLocator, NullFormatter

from simstudy.errors import warn

PALETTE = sns.color_palette("colorblind")
GREY = "0.35"
REFERENCE_LINE: dict[str, Any] = {"color": GREY, "linewidth": 1, "linestyle": "--"}
_SHADE = "#dde1e8"
SHADE_KEY = {"Years of misreported catch": {"color": _SHADE, "linewidth": 8, "linestyle": "-"}}
_WIDE_RANGE = 30
_DPI = 110
# With no dates inside, a rerun gives the same files.
_METADATA = {"png": {"Software": None}, "pdf": {"CreationDate": None}}

UNITS = {
    "ssb": "weight",
    "catch": "weight",
    "total_biomass": "weight",
    "fbar": "per year",
    "recruitment": "numbers",
}


def plain(text: object, width: int = 40) -> str:
    """A user's label as text that Matplotlib will not read as mathematics."""
    # A long scenario reads best with a line for each of its levels.
    parts = re.split("(?<=;) ", str(text)) if len(str(text)) > width else [str(text)]
    return "\n".join(textwrap.fill(part, width) for part in parts).replace("$", r"\$")


def looks(labels: Sequence[Any]) -> dict[Any, dict[str, Any]]:
    """A colour for each label, with a marker and dashes so that colour is never the only cue."""
    styles = zip(labels, cycle(PALETTE), cycle("osD^vPX<>*h"), cycle(["-", "--", "-.", ":"]))
    return {label: {"color": c, "marker": m, "linestyle": dashes} for label, c, m, dashes in styles}


class NotebookFigure(Figure):
    """A figure that a notebook shows as an image, whether or not a backend has been chosen.

    pyplot does not hold it, so the inline backend does not show it a second time. Once that backend
    is active, its own settings for the image apply.
    """

    def _repr_png_(self) -> bytes:
        return _saved(self, "png")


def panels(
    rows: int, columns: int, width: float = 3.1, height: float = 2.1, **shared: Any
) -> tuple[Figure, np.ndarray]:
    """Make a grid of panels without pyplot, so that no backend or global state is involved."""
    size = max(columns * width + 0.6, 5.5), rows * height + 0.9
    figure = NotebookFigure(figsize=size, layout="constrained")
    with sns.axes_style("whitegrid"), sns.plotting_context("paper"):
        axes = figure.subplots(rows, columns, squeeze=False, **shared)
    for ax in axes.flat:
        ax.grid(color="0.92")
        ax.tick_params(length=0, labelsize=8)
    return figure, axes


def wrapped_panels(count: int, columns: int, **size: Any) -> tuple[Figure, list[Any]]:
    columns = min(count, columns)
    figure, axes = panels(-(-count // columns), columns, **size)
    for ax in axes.flat[count:]:
        ax.remove()
    return figure, list(axes.flat[:count])


def label_rows(axes: np.ndarray, names: Iterable[str], heading: str) -> None:
    """Name each row of panels at its right, under a heading that says what the rows are."""
    figure = axes[0, 0].figure
    figure.set_figwidth(figure.get_figwidth() + 1.4)
    place = {"xycoords": "axes fraction", "textcoords": "offset points", "fontsize": 9}
    for ax, name in zip(axes[:, -1], names, strict=True):
        ax.annotate(plain(name, 20), (1, 0.5), (8, 0), va="center", **place)
    axes[0, -1].annotate(plain(heading, 20), (1, 1), (8, 5), weight="bold", va="bottom", **place)


def year_axis(ax: Any, labelled: bool = True) -> None:
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    ax.set_xlabel("Year" if labelled else "")


def shade_years(ax: Any, years: Iterable[int]) -> bool:
    """Mark those of the years that the panel shows, and return whether there are any."""
    low, high = ax.get_xlim()
    shown = np.unique([year for year in years if low <= year <= high])
    for run in np.split(shown, np.flatnonzero(np.diff(shown) > 1) + 1) if len(shown) else ():
        ax.axvspan(run[0] - 0.5, run[-1] + 0.5, color=_SHADE, alpha=0.6, linewidth=0, zorder=0)
    ax.set_xlim(low, high, auto=None)
    return bool(len(shown))


def share_scale(axes: Sequence[Any], axis: str) -> None:
    """One scale for panels that are to be compared. Each keeps its tick labels."""
    for ax in axes[1:]:
        getattr(ax, f"share{axis}")(axes[0])
    axes[0].autoscale(axis=axis)


def widen_scale(axes: Sequence[Any], axis: str, errors: Any) -> None:
    """Make a shared axis logarithmic if its largest errors would hide all the others."""
    ax, low, high = axes[0], np.nanmin(errors, initial=np.inf), np.nanmax(errors, initial=0)
    if low > 0 and high > _WIDE_RANGE * low:
        getattr(ax, f"set_{axis}scale")("log")
        scale = getattr(ax, f"{axis}axis")
        scale.set_major_locator(LogLocator(subs=(1, 3) if high < 1e3 * low else (1,), numticks=7))
        scale.set_major_formatter("{x:g}")
        scale.set_minor_formatter(NullFormatter())
        ax.set(**{f"{axis}lim": (low / 1.4, high * 1.4)})
        for other in axes:
            other.tick_params(which="minor", length=0)


def keep_within(ax: Any, axis: str, least: float = 0.0, most: float = np.inf) -> None:
    """End an axis where its quantity ends, once all is drawn. Lines on that edge stay visible."""
    low, high = getattr(ax, f"get_{axis}lim")()
    if low < least or high > most:
        getattr(ax, f"set_{axis}lim")(max(low, least), min(high, most))
    for line in ax.lines:
        if line.get_transform() is ax.transData:
            line.set(clip_on=False, in_layout=False)
    ax.spines[:].set_zorder(1)


def draw_fan(ax: Any, years: Any, quantiles: np.ndarray, colour: Any = None) -> None:
    """Draw a median and bands, from an odd number of rows of rising quantiles."""
    middle, colour = len(quantiles) // 2, colour or PALETTE[0]
    for at in range(middle):
        ax.fill_between(years, quantiles[at], quantiles[-1 - at], color=colour, alpha=0.2, lw=0)
    ax.plot(years, quantiles[middle], color=colour)


def weight_axis(axis: Any, quantity: str) -> None:
    if quantity != "fbar":
        axis.set_major_formatter(EngFormatter(sep=""))


def legend(
    figure: Figure, styles: dict[Any, dict[str, Any]], title: str = "", **overrides: Any
) -> None:
    handles = [Line2D([], [], **(style | overrides)) for style in styles.values()]
    labels = [plain(label, 36) for label in styles]
    room = int(figure.get_figwidth() / (0.6 + 0.068 * min(max(map(len, labels)), 36)))
    columns = max(min(len(labels), room), 1)
    # A legend of several rows would otherwise take its room from the panels.
    lines = -(-len(labels) // columns) * (max(label.count("\n") for label in labels) + 1)
    figure.set_figheight(figure.get_figheight() + 0.17 * (lines - 1))
    figure.legend(
        handles,
        labels,
        title=title,
        loc="outside upper center",
        ncols=columns,
        frameon=False,
        fontsize=9,
        title_fontsize=9,
    )


def encoded(figure: Figure) -> dict[str, bytes]:
    """The figure as PNG and as PDF. Its layout is fixed from then on."""
    # Saving a figure that has a layout engine draws it twice, so the layout is settled first.
    if engine := figure.get_layout_engine():
        figure.set_dpi(_DPI)
        with warnings.catch_warnings():
            warnings.filterwarnings(
                "ignore", "constrained_layout not applied|Glyph |Matplotlib cur"
            )
            engine.execute(figure)
        figure.set_layout_engine(None)
    return {"png": _saved(figure, "png"), "pdf": _saved(figure, "pdf", warns_of_boxes=False)}


def _saved(figure: Figure, suffix: str, warns_of_boxes: bool = True) -> bytes:
    buffer, missing = io.BytesIO(), set()
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("ignore", "constrained_layout not applied")
        warnings.filterwarnings("always", "Glyph ")
        figure.savefig(buffer, format=suffix, dpi=_DPI, metadata=_METADATA[suffix])
    for warning in caught:
        if glyph := re.match(r"Glyph (\d+) ", str(warning.message)):
            missing.add(chr(int(glyph[1])))
        elif not str(warning.message).startswith("Matplotlib currently does not support"):
            warnings.warn(warning.message, stacklevel=3)
    if missing and warns_of_boxes:
        _warn_of_boxes(figure, "".join(missing))
    return buffer.getvalue()


def _warn_of_boxes(figure: Figure, missing: str) -> None:
    texts = "\n".join(text.get_text() for text in figure.findobj(Text))
    for letters in dict.fromkeys(re.findall(f"[{re.escape(missing)}]+", texts)):
        warn(
            f"the figures' font cannot draw “{letters}”, so they show boxes in its place; give "
            "that label a title in other letters, or name a font that has them in font.family "
            "of Matplotlib's matplotlibrc"
        )


def looks_of_fits(labels: Sequence[Any]) -> dict[Any, dict[str, Any]]:
    if len(labels) <= 5:
        return looks(labels)
    ramp = sns.color_palette("viridis", len(labels))
    return {label: {"color": colour} for label, colour in zip(labels, ramp, strict=True)}
