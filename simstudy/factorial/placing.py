"""Which factor goes where in a figure, and the grid of panels that follows.

The caller places any factors that it likes. The others take the free places in the order of how
much they matter, as far as a laptop's screen has room. Any that are left are averaged over.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from simstudy.errors import InputError, listed
from simstudy.factorial.effects import complete_grid, shares
from simstudy.factorial.levels import checked_factor, restricted
from simstudy.factorial.responses import Cells, Estimates, Response
from simstudy.factorial.results import FactorialResults
from simstudy.reporting.style import label_rows, panels, plain

WIDTH, HEIGHT = 11.0, 6.0
"""The inches of a figure that fills a laptop's screen."""
LETTER = 0.072
"""The inches that a letter of a label takes."""
MOST_COLOURS = 8
_MOST_COLUMNS, _MOST_WRAPPED, _MOST_PANELS = 6, 20, 100


def in_order_of_importance(results: FactorialResults, response: Response) -> list[str]:
    """The varied factors, by the share of the variation that they have alone and in pairs."""
    total = dict.fromkeys(results.varied, 0.0)
    grid = complete_grid(response, results.levels)
    for row in shares(grid) if grid else ():
        for factor in total.keys() & row["term"].split(":"):
            total[factor] += row["share"]
    return sorted(total, key=lambda factor: -total[factor])


class Placing:
    """The factors of one figure. `places` leads from a place, such as "x", to its factor."""

    def __init__(
        self,
        results: FactorialResults,
        response: Response,
        places: Mapping[str, str | None],
        at: Mapping[str, Any] | None,
        mean_over: str | Sequence[str] = (),
    ) -> None:
        self.results, self.response, self.places = results, response, dict(places)
        self.labels, self.cells = restricted(results.levels, response.cells, at)
        averaged = [mean_over] if isinstance(mean_over, str) else list(mean_over)
        named = [name for name in (*places.values(), *averaged) if name is not None]
        for factor in named:
            if named.count(checked_factor(self.labels, factor)) > 1:
                raise InputError(f"{factor} is given two places in the figure")
        ranked = in_order_of_importance(results, response)
        self.free = [name for name in ranked if name not in named and len(self.labels[name]) > 1]

    def count(self, place: str) -> int:
        return len(self.labels[factor]) if (factor := self.places.get(place)) else 1

    def fill(self, place: str, preferred: Sequence[str] = (), most: float = math.inf) -> None:
        """Give a free place to the first of the preferred factors that fits, or of any."""
        fitting = [name for name in (*preferred, *self.free) if name in self.free]
        fitting = [name for name in fitting if len(self.labels[name]) <= most]
        if not self.places.get(place) and fitting:
            self.places[place] = fitting[0]
            self.free.remove(fitting[0])

    def fill_axis_and_colour(self, axis: str, preferred: Sequence[str]) -> None:
        """Estimators and harvest rules get the colours, which they have in other figures too."""
        sides = [name for name in self.results.kind.sides if name in self.results.choices]
        rivals = [name for name in sides if name in self.free]
        if (
            rivals
            and len(self.labels[rivals[0]]) <= MOST_COLOURS
            and (self.places[axis] or len(self.free) > 1)
        ):
            self.fill("hue", rivals)
        self.fill(axis, preferred)
        self.fill("hue", most=MOST_COLOURS)

    def fill_panels(self, most_rows: float, most_columns: int = _MOST_COLUMNS) -> None:
        if not (self.places["row"] or self.places["col"]):
            self.fill("col", most=min(_MOST_WRAPPED, max(most_rows, 1) * most_columns))
        self.fill("col", most=most_columns)
        if self.count("col") <= most_columns:
            self.fill("row", most=most_rows)
        if (count := self.count("row") * self.count("col")) > _MOST_PANELS:
            raise InputError(f"{count:,} panels are too many; choose some levels with `at`")

    @property
    def numeric(self) -> list[str]:
        return [name for name in self.free if name in self.results.numeric]

    @property
    def unplaced(self) -> list[str]:
        return [name for name in self.labels if name not in self.places.values()]

    def titles(self, place: str) -> list[str]:
        factor = self.places.get(place)
        return [self.results.titles.of(factor, x) for x in self.labels[factor]] if factor else [""]

    def heading(self, place: str) -> str:
        return self.results.heading(self.places.get(place) or "")

    def arranged(self, places: Sequence[str]) -> Cells:
        """The cells with an axis for each place, and a last one for all the other factors."""
        factors = list(self.labels)
        placed = [factor for place in places if (factor := self.places.get(place))]
        cells = self.cells.transpose([factors.index(name) for name in (*placed, *self.unplaced)])
        return cells.reshape(*map(self.count, places), -1)

    def estimates(self, places: Sequence[str]) -> Estimates:
        """The means over the other factors. One that lacks a cell is NaN."""
        means = self.response.of_cells(self.arranged(places)).mean((len(places),))
        if np.isnan(means.value).all():
            raise InputError(f"the study has no {self.response.name} for this figure")
        return means

    @property
    def remark(self) -> str:
        """What became of the factors that have no place."""
        varied = [name for name in self.unplaced if name in self.results.varied]
        held = {name: self.labels[name][0] for name in varied if len(self.labels[name]) == 1}
        averaged = [self.results.in_words(name) for name in varied if name not in held]
        parts = [f"At {self.results.titles.of_levels(held, held)}."] if held else []
        return " ".join([*parts, *([f"Averaged over {listed(averaged)}."] if averaged else [])])


@dataclass(frozen=True, eq=False)
class Panels:
    """`axes` has a row and a column for each level, though one row may be wrapped into several."""

    figure: Figure
    axes: np.ndarray
    panel_width: float

    def __iter__(self) -> Iterator[tuple[tuple[int, ...], Any]]:
        return iter(np.ndenumerate(self.axes))


def panel_grid(
    placing: Placing, width: float, height: float, margin: float = 0.0, columns: int = _MOST_COLUMNS
) -> Panels:
    """Panels of at most that size, which share both axes. `margin` is for labels at their left."""
    rows, count = placing.count("row"), placing.count("col")
    is_wrapped = not placing.places["row"] and count > columns
    lines = math.ceil(count / columns) if is_wrapped else rows
    across = math.ceil(count / lines) if is_wrapped else count
    room = WIDTH - 0.8 - margin - (1.4 if placing.places["row"] else 0)
    width = max(min(width, room / across), 1.0)
    figure, axes = panels(lines, across, width, height, sharex=True, sharey=True)
    figure.set_figwidth(max(across * width + 0.8 + margin, 6.0))
    for ax in axes.flat:
        # Placing these by their neighbours' ticks takes a quarter of the time of drawing.
        ax.set_title("", y=1)
        ax.xaxis.set_label_coords(0.5, 0)
        ax.yaxis.set_label_coords(0, 0.5)
    if placing.places["row"]:
        label_rows(axes, placing.titles("row"), placing.heading("row"))
    for at in range(count, axes.size) if is_wrapped else ():
        axes.flat[at].remove()
        axes.flat[at - across].tick_params(labelbottom=True)
    axes = axes.reshape(rows, -1)[:, :count]
    if factor := placing.places["col"]:
        for ax, label in zip(axes[0], placing.labels[factor], strict=True):
            title = placing.results.titles.of_levels({factor: label}, [factor])
            ax.set_title(plain(title, int((width - 0.1) / LETTER)), fontsize=9, y=1)
    return Panels(figure, axes, width)


def on_one_screen(draw: Callable[..., Figure], *arguments: Any, **keywords: Any) -> Figure:
    """Lower a figure that is somewhat too tall, given that a page shrinks a wide one."""
    figure = draw(*arguments, **keywords)
    width, height = figure.get_size_inches()
    if (room := HEIGHT * max(width / WIDTH, 1)) < height < 1.4 * room:
        figure.set_figheight(room)
    return figure


def label_figure(figure: Figure, across: str, upright: str, remark: str) -> None:
    letters = int(figure.get_figwidth() / (1.15 * LETTER))
    below = "\n".join(plain(text, letters) for text in (across, remark) if text)
    figure.set_figheight(figure.get_figheight() + 0.15 * below.count("\n"))
    figure.supxlabel(below, fontsize=9)
    if upright:
        letters = int((figure.get_figheight() - 0.4) / (1.15 * LETTER))
        figure.supylabel(plain(upright, letters), fontsize=9)
