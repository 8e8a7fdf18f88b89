"""Panels with a row for each scenario, and in each row a mark for each estimator.

They draw tables with the columns `scenario`, `estimator` and `PANEL`.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from simstudy.errors import InputError
from simstudy.protocols.quantities import Z_95
from simstudy.reporting.monte_carlo import PERCENTILES
from simstudy.reporting.style import legend, looks, panels, plain, share_scale

PANEL = "panel title"
"""No factor can have this name."""
MOST_SCENARIOS = 40
_SCREEN_INCHES = 8  # A taller panel has its scale at the top as well.
_LABEL_WIDTH = 26

Marks = Callable[[Any, pd.DataFrame, pd.Series, dict[str, Any]], None]


def draw_means(ax: Any, rows: pd.DataFrame, places: pd.Series, style: dict[str, Any]) -> None:
    """Each `value` with its 95% Monte Carlo interval."""
    margins = Z_95 * rows["mcse"].fillna(0)
    ax.errorbar(rows["value"], places, xerr=margins, markersize=4, elinewidth=1, **style)


def draw_spreads(ax: Any, rows: pd.DataFrame, places: pd.Series, style: dict[str, Any]) -> None:
    """The percentiles over replicates, and a cross at the mean where there is a `value`."""
    lowest, low, median, high, highest = (rows[name] for name in PERCENTILES)
    ax.hlines(places, lowest, highest, color=style["color"], linewidth=1)
    ax.hlines(places, low, high, color=style["color"], linewidth=5, alpha=0.55)
    ax.plot(median, places, markersize=6, markeredgecolor="white", markeredgewidth=0.6, **style)
    if "value" in rows:
        ax.plot(rows["value"], places, "x", color="black", markersize=4, markeredgewidth=0.8)


def drawn_values(rows: pd.DataFrame) -> np.ndarray:
    return rows[[name for name in ("value", *PERCENTILES) if name in rows]].to_numpy(float)


def scenario_panels(
    rows: pd.DataFrame,
    scenarios: Sequence[str],
    estimators: Mapping[Any, str],
    marks: Marks,
    rows_are: str = "Operating model",
    marks_are: str = "Estimator",
) -> tuple[Figure, list[tuple[Any, pd.DataFrame]]]:
    """Return the figure, and each panel with its rows. `estimators` map labels to titles."""
    styles = {label: style | {"linestyle": ""} for label, style in looks(list(estimators)).items()}
    shown = [label for label in estimators if label in set(rows["estimator"])]
    titles, names = rows[PANEL].unique(), [plain(scenario, _LABEL_WIDTH) for scenario in scenarios]
    columns = len(titles) if len(titles) <= 4 else 3
    lines = max(name.count("\n") for name in names) + 1
    row_height = max(
        0.14 + (0.13 if marks is draw_spreads else 0.09) * len(shown), 0.08 + 0.14 * lines
    )
    figure, axes = panels(
        -(-len(titles) // columns),
        columns,
        width=2.0 + 4.6 / columns,
        height=max(len(scenarios) * row_height, 1.4) + 0.5,
        sharey=True,
    )
    for ax in axes.flat[len(titles) :]:
        ax.remove()
    drawn = [(ax, rows[rows[PANEL] == title]) for ax, title in zip(axes.flat, titles, strict=False)]
    for ax, panel in drawn:
        for at, estimator in enumerate(shown):
            of_estimator = panel[panel["estimator"] == estimator]
            offset = 0.8 * ((at + 0.5) / len(shown) - 0.5)
            marks(
                ax,
                of_estimator,
                of_estimator["scenario"].map(scenarios.index).astype(float) + offset,
                styles[estimator],
            )
        for place in range(0, len(scenarios), 2):
            ax.axhspan(place - 0.5, place + 0.5, color="0.95", zorder=0)
        ax.set_ylim(len(scenarios) - 0.5, -0.5)
        ax.set_title(plain(panel[PANEL].iloc[0]), fontsize=9)
        ax.set_yticks(np.arange(len(scenarios)), names)
        ax.grid(False, axis="y")
        ax.tick_params(labeltop=len(scenarios) * row_height > _SCREEN_INCHES)
    for ax in axes[:, 0]:
        ax.set_ylabel(rows_are)
    legend(figure, {estimators[label]: styles[label] for label in shown}, marks_are)
    return figure, drawn


def run_panels(tables: Mapping[str, pd.DataFrame], marks: Marks, marks_are: str) -> Figure:
    """A panel for each of several runs, all on one scale."""
    parts = [table.assign(**{PANEL: name}) for name, table in tables.items() if len(table)]
    if not parts:
        raise InputError("no run has results for this figure")
    rows = pd.concat(parts, ignore_index=True)
    scenarios = list(rows["scenario"].unique()[:MOST_SCENARIOS])
    rows = rows[rows["scenario"].isin(scenarios)]
    estimators = {estimator: estimator for estimator in rows["estimator"].unique()}
    figure, _ = scenario_panels(rows, scenarios, estimators, marks, marks_are=marks_are)
    share_scale(figure.axes, "x")
    return figure
