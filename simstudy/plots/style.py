"""What all figures share: colours, words, grids of panels, and files."""

import io
import textwrap
import warnings
from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np
import seaborn as sns
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, MaxNLocator

PALETTE = sns.color_palette("colorblind")
GREY = "0.35"
REFERENCE_LINE: dict[str, Any] = {"color": GREY, "linewidth": 1, "linestyle": "--"}

WORDS = {
    "ssb": "SSB",
    "fbar": "Fbar",
    "recruitment": "Recruitment",
    "catch": "Catch",
    "total_biomass": "Total biomass",
    "n_at_age": "N at age",
    "f_at_age": "F at age",
    "catch_at_age": "Catch at age",
    "scale": "Catch scale",
}
UNITS = {
    "ssb": "weight",
    "catch": "weight",
    "total_biomass": "weight",
    "fbar": "per year",
    "recruitment": "numbers",
}


def in_words(quantity: str) -> str:
    """That of an estimator or a metric of one's own goes by its name."""
    return WORDS.get(quantity, quantity.replace("_", " "))


def plain(text: object, width: int = 40) -> str:
    """A user's label as text that Matplotlib will not read as mathematics."""
    return textwrap.fill(str(text), width).replace("$", r"\$")


def looks(labels: Sequence[Any]) -> dict[Any, dict[str, Any]]:
    """A colour for each label, with a marker and dashes so that colour is never the only cue."""
    styles = zip(labels, cycle(PALETTE), cycle("osD^vPX<>*h"), cycle(["-", "--", "-.", ":"]))
    return {label: {"color": c, "marker": m, "linestyle": dashes} for label, c, m, dashes in styles}


def panels(
    rows: int, columns: int, width: float = 3.1, height: float = 2.1, **shared: Any
) -> tuple[Figure, np.ndarray]:
    """Made without pyplot, so that no backend or global state is involved."""
    size = max(columns * width + 0.6, 5.5), rows * height + 0.9
    figure = Figure(figsize=size, layout="constrained")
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


def year_axis(ax: Any, labelled: bool = True) -> None:
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    ax.set_xlabel("Year" if labelled else "")


def draw_fan(ax: Any, years: Any, quantiles: np.ndarray, colour: Any = None) -> None:
    """From an odd number of rows of rising quantiles."""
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
    labels = [plain(label, 30) for label in styles]
    room = int(figure.get_figwidth() / (0.7 + 0.07 * min(max(map(len, labels)), 30)))
    columns = max(min(len(labels), room), 1)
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
    """The figure as PNG and as PDF, with no dates inside, so that a rerun gives the same files."""
    files = {}
    for suffix, metadata in (("png", {"Software": None}), ("pdf", {"CreationDate": None})):
        buffer = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout not applied")
            figure.savefig(buffer, format=suffix, dpi=110, metadata=metadata)
        # The layout is settled now, and working it out again would double the time.
        figure.set_layout_engine("none")
        files[suffix] = buffer.getvalue()
    return files


def looks_of_fits(labels: Sequence[Any]) -> dict[Any, dict[str, Any]]:
    if len(labels) <= 5:
        return looks(labels)
    ramp = sns.color_palette("viridis", len(labels))
    return {label: {"color": colour} for label, colour in zip(labels, ramp, strict=True)}
