"""A study's results as lines over the years."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.figure import Figure

from simstudy.errors import InputError
from simstudy.fits.over_scenarios import (
    MOST_ROWS,
    guide,
    in_scenarios,
    keep_in_range,
    scenarios_are,
    shade_misreported,
)
from simstudy.fits.results import Results, scenario_names
from simstudy.protocols.quantities import Z_95
from simstudy.reporting.numbers import in_words
from simstudy.reporting.results import select
from simstudy.reporting.style import (
    GREY,
    SHADE_KEY,
    UNITS,
    label_rows,
    legend,
    looks,
    panels,
    plain,
    widen_scale,
    wrapped_panels,
    year_axis,
)
from simstudy.store.cube import Cube, read_fit


def _lines(ax: Any, rows: pd.DataFrame, hue: str, styles: dict[Any, dict[str, Any]]) -> None:
    """Means by year, each with its 95% Monte Carlo band."""
    for label, line in rows.groupby(hue, sort=False):
        style, margin = styles[label], Z_95 * line["mcse"]
        sns.lineplot(
            line,
            x="year",
            y="value",
            ax=ax,
            estimator=None,
            color=style["color"],
            linestyle=style["linestyle"],
            linewidth=1.2,
        )
        ax.fill_between(
            line["year"],
            line["value"] - margin,
            line["value"] + margin,
            color=style["color"],
            alpha=0.18,
            linewidth=0,
        )


def by_year(
    results: Results,
    metric: str = "mape",
    quantities: Sequence[str] = ("ssb", "fbar", "recruitment", "catch"),
    scenarios: Sequence[str] | None = None,
) -> Figure:
    rows, scenarios = in_scenarios(
        results,
        select(results.by_year, metric=metric, quantity=list(quantities)),
        scenarios,
        MOST_ROWS,
    )
    quantities = [quantity for quantity in quantities if quantity in set(rows["quantity"])]
    styles = looks(results.labels["estimator"])
    is_one_column = len(quantities) == 1
    if is_one_column:
        figure, axes = wrapped_panels(
            len(scenarios), 2 if len(scenarios) == 4 else 3, width=3.6, height=2.6, sharey=True
        )
    else:
        figure, grid = panels(len(scenarios), len(quantities), sharex=True, sharey="col")
        axes = list(grid.flat)
        label_rows(grid, scenarios, scenarios_are(results))
    is_shaded = False
    for at, ax in enumerate(axes):
        row, column = divmod(at, len(quantities))
        scenario, quantity = scenarios[row], quantities[column]
        of_panel = select(rows, scenario=scenario, quantity=quantity)
        _lines(ax, of_panel, "estimator", styles)
        words = guide(ax, results, metric)
        if metric == "estimate":
            truth = select(results.by_year, metric="truth", quantity=quantity)
            truth = truth[scenario_names(results, truth) == scenario].drop_duplicates("year")
            ax.plot(truth["year"], truth["value"], color="black", linewidth=2.5, alpha=0.35)
            words = f"Mean ({UNITS.get(quantity, 'its own units')})"
        if is_one_column:
            ax.set_title(plain(scenario, 44), fontsize=9)
            words = ": ".join(filter(None, [plain(in_words(quantity)), words]))
        elif row == 0:
            ax.set_title(plain(in_words(quantity)), fontsize=9)
        is_shaded |= shade_misreported(ax, results, of_panel)
        ax.set_ylabel(words if column == 0 or metric == "estimate" else "")
        year_axis(ax, is_one_column or row == len(scenarios) - 1)
    for at, quantity in enumerate(quantities if metric == "mape" else ()):
        errors = select(rows, quantity=quantity)["value"].to_numpy(float)
        widen_scale(axes[at :: len(quantities)], "y", errors)
    keep_in_range(axes, results, metric, "y")
    shown = {
        results.titles.estimator(estimator): styles[estimator]
        for estimator in rows["estimator"].unique()
    }
    if metric == "estimate":
        shown["The truth"] = {"color": "black", "linewidth": 2.5, "alpha": 0.35}
    legend(figure, shown | (SHADE_KEY if is_shaded else {}), "Estimator", marker="")
    return figure


def example_scale(results: Results, cube: Cube, scenarios: Sequence[str] | None = None) -> Figure:
    """The true and the estimated catch scale in the first replicate, at a few ages."""
    cells = select(results.summary, metric="mape", quantity="scale")
    cells, scenarios = in_scenarios(results, cells, scenarios, MOST_ROWS)
    years, ages = np.array(results.labels["year"]), results.labels["age"]
    columns = np.unique(np.linspace(0, len(ages) - 1, 3).round().astype(int))
    shown = years >= results.study["evaluation_years"]["first_year"] - 5
    styles = looks(results.labels["estimator"])
    figure, axes = panels(len(scenarios), len(columns), sharex=True, sharey=True)
    label_rows(axes, scenarios, scenarios_are(results))
    for _, cell in cells.iterrows():
        position = [results.labels[dim].index(cell[dim]) for dim in results.factors]
        fit = read_fit(cube, [*position, 0])
        truth, scale, log_se = (fit[n][shown] for n in ("true_scale", "scale", "scale_log_se"))
        style = styles[cell["estimator"]]
        for ax, column in zip(axes[scenarios.index(cell["scenario"])], columns, strict=True):
            margin = np.exp(Z_95 * log_se[:, column].clip(max=1))
            ax.plot(years[shown], scale[:, column], **style | {"marker": ""})
            ax.fill_between(
                years[shown],
                scale[:, column] / margin,
                scale[:, column] * margin,
                color=style["color"],
                alpha=0.18,
                linewidth=0,
            )
            ax.plot(years[shown], truth[:, column], "k.", markersize=5)
            if cell["scenario"] == scenarios[0]:
                ax.set_title(f"Age {ages[column]}", fontsize=9)
            year_axis(ax, cell["scenario"] == scenarios[-1])
    is_shaded = False
    for row, scenario in zip(axes, scenarios, strict=True):
        row[0].set_ylabel("True / reported catch")
        for ax in row:
            is_shaded |= shade_misreported(ax, results, select(cells, scenario=scenario))
    key = {
        results.titles.estimator(label): styles[label] | {"marker": ""}
        for label in cells["estimator"].unique()
    }
    key["The truth"] = {"color": "k", "marker": ".", "linestyle": ""}
    legend(figure, key | (SHADE_KEY if is_shaded else {}), "Estimator")
    return figure


def interval_quality(results: Results, quantity: str = "ssb") -> Figure:
    """Draw how well each kind of 95% interval works in each year.

    The columns show its coverage, the bias in units of its standard error, and its mean standard
    error beside the standard deviation of the errors over replicates.

    Args:
        results: A study's results, from `simstudy.results`.
        quantity: The quantity whose intervals are drawn, such as `ssb` or `fbar`.
    """
    rows = select(results.by_year, quantity=quantity, interval=None)
    has_rivals = len(results.labels["estimator"]) > 1
    factors = list(results.factors) if has_rivals else None
    rows = rows.assign(scenario=scenario_names(results, rows, factors))
    cells = select(rows, metric="coverage")["scenario"].unique()[:MOST_ROWS]
    if not len(cells):
        raise InputError("the study has no intervals")
    kinds = list(rows["interval"].unique())
    # The palette's first colours mean estimators. The strongest left is for the usual correction.
    palette = sns.color_palette("colorblind")
    colours = ["black", *(palette[at] for at in (9, 3, 6, 7)), *sns.color_palette("dark")]
    styles = {
        k: s | {"color": c}
        for (k, s), c in zip(looks(kinds).items(), colours * len(kinds), strict=False)
    }
    figure, axes = panels(len(cells), 3, width=3.6, height=2.5, sharex=True, sharey="col")
    label_rows(axes, cells, scenarios_are(results) + (", estimator" if has_rivals else ""))
    is_shaded = False
    for (coverage, bias, spread), cell in zip(axes, cells, strict=True):
        of_cell = select(rows, scenario=cell, interval=None)
        for ax, metric in ((coverage, "coverage"), (bias, "standardized_bias")):
            _lines(ax, select(of_cell, metric=metric, interval=None), "interval", styles)
            ax.set_ylabel(guide(ax, results, metric))
        _lines(spread, select(of_cell, metric="mean_log_se", interval=None), "interval", styles)
        sd = select(of_cell, metric="sd_log_error")
        spread.plot(sd["year"], sd["value"], ".", color=GREY, markersize=4)
        spread.set_ylabel("Standard error of the logarithm")
        for ax in (coverage, bias, spread):
            ax.set_title(plain(in_words(quantity)) * (cell == cells[0]), fontsize=9)
            is_shaded |= shade_misreported(ax, results, of_cell)
            year_axis(ax, cell == cells[-1])
    keep_in_range(axes[:, 0], results, "coverage", "y")
    keep_in_range(axes[:, 2], results, "mean_log_se", "y")
    key = {kind: style | {"marker": ""} for kind, style in styles.items()}
    key["Standard deviation over replicates"] = {"color": GREY, "marker": ".", "linestyle": ""}
    legend(figure, key | (SHADE_KEY if is_shaded else {}), "Kind of interval")
    return figure
