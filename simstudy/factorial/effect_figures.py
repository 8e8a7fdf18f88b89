"""Figures of which factor matters: the shares of the variation, and the main effects."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from simstudy.errors import InputError
from simstudy.factorial.axes import (
    level_axis,
    level_rows,
    number_axis,
    text_inches,
    value_axis,
    write_in_cells,
)
from simstudy.factorial.effects import HIGHER, NOISE, complete_grid, level_means
from simstudy.factorial.placing import (
    WIDTH,
    in_order_of_importance,
    label_figure,
)
from simstudy.factorial.results import FactorialResults, factorial
from simstudy.reporting.style import GREY, PALETTE, panels, plain, share_scale, wrapped_panels

MOST_TERMS, MOST_METRICS = 12, 12
_OTHERS = "the other terms"


def effects(
    results: FactorialResults,
    metrics: Sequence[str | tuple[str, str]] | str = (),
    *,
    period: str | None = None,
) -> Figure:
    """Draw the share of each metric's variation among cells that is due to each factor and pair.

    Args:
        results: The results of a study or of a closed loop, from `simstudy.results`.
        metrics: Names from the summary, or pairs of a metric and a quantity. The default is up to
            twelve main ones.
        period: A named period. The default is the evaluation years, or a closed loop's last.
    """
    first = factorial(results).response(period=period)
    wanted = [metrics] if isinstance(metrics, str) else metrics
    keys = [(it, None) if isinstance(it, str) else it for it in wanted]
    responses = [results.response(metric, quantity, period) for metric, quantity in keys] or [
        it for it in results.responses if it.is_main and it.key.period == first.key.period
    ]
    columns = {
        response.name: rows.set_index("term")["share"]
        for response in responses or [first]
        if len(rows := results.rows_of(results.effects, response))
    }
    if not columns:
        raise InputError("the cells of this study do not differ, so no factor has an effect")
    table = 100 * pd.DataFrame(columns).iloc[:, : None if wanted else MOST_METRICS]
    last = [term for term in (HIGHER, NOISE) if term in table.index]
    terms = table.drop(last)
    largest = terms.max(axis=1).nlargest(MOST_TERMS).index
    shown = sorted(largest, key=lambda term: (":" in term, -np.nan_to_num(terms.loc[term].iloc[0])))
    if len(shown) < len(terms):
        table.loc[_OTHERS] = terms.drop(shown).sum()
        shown.append(_OTHERS)
    table = table.loc[[*shown, *last]]
    names = [plain(results.in_words(term), 40) for term in table.index]
    margin = text_inches(names, 9)
    width = min(1.2 * table.shape[1], WIDTH - 0.6 - margin)
    height = len(names) * (0.27 + 0.08 * max(name.count("\n") for name in names))
    figure, ((ax,),) = panels(1, 1, width + margin, height - 0.3)
    image = ax.imshow(table, cmap="Blues", vmin=0, vmax=100, aspect="auto", interpolation="nearest")
    write_in_cells(image, table.map(_percent).to_numpy(), size=9)
    ax.set_yticks(range(len(names)), names, fontsize=9)
    level_axis([ax], list(table), width)
    ax.xaxis.tick_top()
    ax.tick_params(length=0)
    ax.grid(False)
    for edge in {sum(":" not in term for term in largest), len(table) - 1}:
        ax.axhline(edge - 0.5, color=GREY, linewidth=0.7)
    label_figure(figure, "Share of the variation among the cells of the design (%)", "", "")
    return figure


def _percent(share: float) -> str:
    return "" if math.isnan(share) else "<1" if 0 < share < 0.5 else f"{share:.0f}"


def main_effects(
    results: FactorialResults,
    metric: str | None = None,
    quantity: str | None = None,
    *,
    period: str | None = None,
    interval: str | None = None,
) -> Figure:
    """Draw each level's mean over the other factors, in a panel for each factor.

    The dashes mark the mean of all cells. Each bar is the 95% Monte Carlo interval of a level's
    paired difference from that mean.

    Args:
        results: The results of a study or of a closed loop, from `simstudy.results`.
        metric: A name from the summary. The default is `mape`, or a closed loop's `prob1`.
        quantity: Its quantity. The default is SSB, if the metric has it.
        period: A named period. The default is the evaluation years, or a closed loop's last.
        interval: The kind of confidence interval, for a metric of coverage.
    """
    response = factorial(results).response(metric, quantity, period, interval)
    grid = complete_grid(response, results.levels)
    if not (grid and grid.varied):
        raise InputError(f"no factor has several levels with a value of “{response.name}”")
    factors = [name for name in in_order_of_importance(results, response) if name in grid.varied]
    numbers = {name: results.numbers_of(name, grid.labels[name]) for name in factors}
    rows = {
        name: level_rows([results.titles.of(name, label) for label in grid.labels[name]])
        for name in factors
        if not numbers[name]
    }
    height = max([1.9, *(len(names) * line + 0.6 for names, _, line in rows.values())])
    figure, axes = wrapped_panels(len(factors), 2 if len(factors) < 5 else 3, height=height)
    figure.set_figwidth(WIDTH if len(factors) > 1 else 6.5)
    for ax, factor in zip(axes, factors, strict=True):
        means, differences = level_means(grid, factor)
        style = {"color": PALETTE[0], "marker": "o", "markersize": 4, "linewidth": 1}
        margins = np.nan_to_num(differences.margin)
        if levels := numbers[factor]:
            order = np.argsort(levels)
            ax.errorbar(means.value[order], np.sort(levels), xerr=margins[order], **style)
            number_axis(ax, levels, height - 0.5, "y")
        else:
            ax.errorbar(means.value, range(len(margins)), xerr=margins, linestyle="", **style)
            ax.set_yticks(range(len(margins)), rows[factor][0])
            ax.set_ylim(len(margins) - 0.5, -0.5)
        ax.axvline(means.value.mean(), color=GREY, linewidth=1, linestyle="--")
        ax.set_title(plain(results.heading(factor), 34), fontsize=9)
    share_scale(axes, "x")
    value_axis(axes, "x", response)
    label_figure(figure, response.label, "", "")
    return figure
