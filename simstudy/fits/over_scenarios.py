"""A study's results as points, one for each estimator in each scenario that a figure shows."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.figure import Figure

from simstudy.errors import InputError
from simstudy.fits.responses import GREATEST
from simstudy.fits.results import SCORE_TITLES, Results, regrets, scenario_names, scenario_rows
from simstudy.protocols.estimate import DETECTION_THRESHOLD, SERIES
from simstudy.protocols.quantities import Z_95
from simstudy.reporting.numbers import WORDS, in_words
from simstudy.reporting.results import select
from simstudy.reporting.rows import (
    MOST_SCENARIOS,
    PANEL,
    Marks,
    draw_means,
    draw_spreads,
    drawn_values,
    run_panels,
    scenario_panels,
)
from simstudy.reporting.style import (
    GREY,
    keep_within,
    legend,
    looks,
    panels,
    plain,
    shade_years,
    share_scale,
    widen_scale,
    wrapped_panels,
)

MOST_ROWS = 6

# For what is no metric of the summary: the words for its axis, and the value of its guide line.
_OTHER_AXES = {
    "standardized_bias": ("Bias / standard error", 0.0),
    "detection": ("Detection statistic Z", DETECTION_THRESHOLD),
    "regret": ("Regret (percentage points)", 0.0),
}


def in_scenarios(
    results: Results, rows: pd.DataFrame, scenarios: Sequence[str] | None, most: int
) -> tuple[pd.DataFrame, list[str]]:
    """The rows of the named scenarios, or of at most `most`, spread evenly through the design.

    A scenario may be named by its labels or by its titles, and is returned by its titles.
    """
    by_labels = scenario_names(results.by_labels, rows)
    rows = rows.assign(scenario=scenario_names(results, rows))
    if scenarios is None:
        names = rows["scenario"].unique()
        scenarios = names[np.linspace(0, len(names) - 1, min(most, len(names))).round().astype(int)]
    else:
        titles = dict(zip(by_labels, rows["scenario"], strict=True))
        scenarios = [titles.get(name, name) for name in scenarios]
    rows = rows[rows["scenario"].isin(scenarios)]
    if rows.empty:
        raise InputError("the study has no results for this figure")
    return rows, list(scenarios)


def estimator_titles(results: Results) -> dict[Any, str]:
    return {label: results.titles.estimator(label) for label in results.labels["estimator"]}


def scenarios_are(results: Results) -> str:
    """The words for an axis of scenarios."""
    return "Operating model and levels" if len(results.factors) > 2 else "Operating model"


def shade_misreported(ax: Any, results: Results, rows: pd.DataFrame) -> bool:
    """Mark the years in which catch is misreported in the cells of these rows."""
    cells = set(rows[list(results.factors)].itertuples(index=False, name=None))
    return shade_years(ax, (y for cell in cells for y in results.misreported_years.get(cell, ())))


def axis_of(results: Results, name: str) -> tuple[str, float]:
    """The words for a metric's axis, and its ideal."""
    metric = results.metric(name)
    return (metric.label, metric.ideal) if metric else _OTHER_AXES.get(name, (name, np.nan))


def keep_in_range(axes: Iterable[Any], results: Results, metric: str, axis: str) -> None:
    """Cut off the margins and intervals that reach values which the metric cannot take."""
    if metric in GREATEST and not results.is_users_own(metric):
        for ax in axes:
            keep_within(ax, axis, 0, GREATEST[metric])


def guide(ax: Any, results: Results, metric: str, vertical: bool = False) -> str:
    """Draw a line at the metric's ideal, and return the words for its axis."""
    words, level = axis_of(results, metric)
    if np.isfinite(level):
        (ax.axvline if vertical else ax.axhline)(level, color=GREY, linewidth=0.7)
    return plain(words)


_ABSOLUTE_ERRORS = ("mape", "mape_median", "advice_mape", "advice_mape_median")


def _by_panel(
    results: Results,
    rows: pd.DataFrame,
    scenarios: Sequence[str] | None = None,
    marks: Marks = draw_means,
) -> Figure:
    """Panels of one metric share a scale, unless it is a user's, whose units may differ."""
    rows, scenarios = in_scenarios(results, rows, scenarios, MOST_SCENARIOS)
    figure, drawn = scenario_panels(
        rows, scenarios, estimator_titles(results), marks, scenarios_are(results)
    )
    for metric in rows["metric"].unique():
        axes = [ax for ax, of_panel in drawn if of_panel["metric"].iloc[0] == metric]
        if not results.is_users_own(metric):
            share_scale(axes, "x")
            if metric in _ABSOLUTE_ERRORS:
                widen_scale(axes, "x", drawn_values(rows[rows["metric"] == metric]))
        for ax in axes:
            ax.set_xlabel(guide(ax, results, metric, vertical=True))
        keep_in_range(axes, results, metric, "x")
    return figure


def spread_rows(results: Results, metric: str, quantity: str = "") -> pd.DataFrame:
    """A usual metric's percentiles over replicates, with its mean as `value`."""
    keys, median = list(results.factors), f"{metric}_median"
    wanted = [] if results.is_users_own(median) else median
    spread = select(results.percentiles, metric=wanted, quantity=quantity).assign(metric=metric)
    rows = spread.merge(scenario_rows(results, metric, quantity)[[*keys, "value"]], on=keys)
    return rows.assign(scenario=scenario_names(results, rows))


def error_distribution(results: Results, scenarios: Sequence[str] | None = None) -> Figure:
    rows = spread_rows(results, "mape", "ssb").assign(**{PANEL: "Error of spawning stock biomass"})
    return _by_panel(results, rows, scenarios, draw_spreads)


def bias_distribution(results: Results, scenarios: Sequence[str] | None = None) -> Figure:
    parts = {in_words(name): spread_rows(results, "bias", name) for name in ("ssb", "fbar")}
    parts["F40% catch advice"] = spread_rows(results, "advice_error")
    rows = pd.concat([of_panel.assign(**{PANEL: title}) for title, of_panel in parts.items()])
    # A mean that a few replicates drive would lie far outside the percentiles.
    figure = _by_panel(results, rows.drop(columns="value"), scenarios, draw_spreads)
    for ax in figure.axes:
        ax.set_xlabel("Error (%)")
    return figure


def by_scenario(
    results: Results,
    metrics: str | Sequence[str] = "mape",
    quantities: Sequence[str] | None = None,
    scenarios: Sequence[str] | None = None,
) -> Figure:
    wanted = [metrics] if isinstance(metrics, str) else list(metrics)
    if quantities is None:
        of_scenario = (
            q
            for name in wanted
            if name in results.metrics
            for q in results.metrics[name].quantities
        )
        quantities = [*SERIES, "", *of_scenario]
    rows = select(results.summary, metric=wanted, quantity=list(quantities), period=None)
    of_metrics = rows["metric"].map(lambda name: axis_of(results, name)[0].split(" (")[0])
    titles = rows["quantity"].map(in_words).where(rows["quantity"] != "", of_metrics)
    if "period" in rows and rows["period"].nunique() > 1:
        rows, titles = rows[rows["period"] != "all"], titles + ", " + rows["period"]
    return _by_panel(results, rows.assign(**{PANEL: titles}), scenarios)


def regret(results: Results, scenarios: Sequence[str] | None = None) -> Figure:
    rows = select(regrets(results), score=list(SCORE_TITLES))
    titles = rows["score"].map(SCORE_TITLES)
    rows = rows.assign(value=rows["regret"], mcse=rows["regret_mcse"], metric="regret")
    return _by_panel(results, rows.assign(**{PANEL: titles}), scenarios)


def scale_against_error(results: Results, scenarios: Sequence[str] | None = None) -> Figure:
    """Whether a better estimate of the catch scale buys better estimates of the stock."""
    keys = list(results.factors)
    scale = select(results.summary, metric="mape", quantity="scale")[[*keys, "value"]]
    rows = select(
        results.summary, metric="mape", quantity=["catch_at_age", "f_at_age", "n_at_age", "ssb"]
    )
    rows, scenarios = in_scenarios(
        results, rows.merge(scale, on=keys, suffixes=("", "_scale")), scenarios, MOST_ROWS
    )
    colours = {label: style["color"] for label, style in looks(results.labels["estimator"]).items()}
    markers = {label: style["marker"] for label, style in looks(scenarios).items()}
    figure, axes = wrapped_panels(rows["quantity"].nunique(), 4, height=3.2, sharey=True)
    for ax, (quantity, of_quantity) in zip(axes, rows.groupby("quantity"), strict=True):
        sns.scatterplot(
            of_quantity,
            x="value_scale",
            y="value",
            hue="estimator",
            style="scenario",
            palette=colours,
            markers=markers,
            legend=False,
            s=45,
            ax=ax,
        )
        ax.set_title(WORDS[str(quantity)], fontsize=9)
        ax.set(xlabel="MAPE of the catch scale (%)", ylabel="MAPE (%)")
    for axis in "xy":
        keep_in_range(axes, results, "mape", axis)
    key = {
        f"Estimator: {results.titles.estimator(label)}": {"color": colour, "linewidth": 5}
        for label, colour in colours.items()
        if label in set(rows["estimator"])
    }
    legend(
        figure,
        key
        | {
            f"Scenario: {s}": {"color": GREY, "marker": m, "linestyle": ""}
            for s, m in markers.items()
        },
    )
    return figure


def parameter_recovery(results: Results, scenario: str | None = None) -> Figure:
    """Draw each parameter's mean error, with 1.96 standard deviations of its estimates each way.

    Args:
        results: A study's results, from `simstudy.results`.
        scenario: The scenario to draw, by label or by title. The default is the first.
    """
    keys = [*results.factors, "parameter"]
    spread = select(results.parameters, metric="sd")[[*keys, "value"]]
    rows = select(results.parameters, metric="bias").merge(spread, on=keys, suffixes=("", "_sd"))
    rows, (scenario,) = in_scenarios(results, rows, [scenario] if scenario else None, 1)
    names, styles = list(rows["parameter"].unique()), looks(results.labels["estimator"])
    estimators = list(rows["estimator"].unique())
    figure, ((ax,),) = panels(
        1, 1, width=8, height=max(0.12 * len(names) * (len(estimators) + 1), 2)
    )
    for at, estimator in enumerate(estimators):
        of_estimator = rows[rows["estimator"] == estimator]
        places = of_estimator["parameter"].map(names.index) + 0.7 * (
            (at + 0.5) / len(estimators) - 0.5
        )
        ax.errorbar(
            of_estimator["value"],
            places,
            xerr=Z_95 * of_estimator["value_sd"].fillna(0),
            markersize=4,
            elinewidth=1,
            **styles[estimator] | {"linestyle": ""},
        )
    ax.axvline(0, color=GREY, linewidth=0.7)
    ax.set_yticks(range(len(names)), [plain(name, 70) for name in names])
    ax.set(
        xlabel="Estimate − truth, on the parameter's own scale",
        title=plain(f"{scenarios_are(results)}: {scenario}", 80),
        ylim=(len(names) - 0.5, -0.5),
    )
    key = {results.titles.estimator(label): styles[label] for label in estimators}
    legend(figure, key, "Estimator", linestyle="")
    return figure


def _titled(results: Results, rows: pd.DataFrame) -> pd.DataFrame:
    return rows.assign(estimator=rows["estimator"].map(results.titles.estimator))


def error_distribution_by_run(runs: Mapping[str, Results]) -> Figure:
    tables = {
        name: _titled(results, spread_rows(results, "mape", "ssb"))
        for name, results in runs.items()
    }
    figure = run_panels(tables, draw_spreads, "Estimator")
    widen_scale(figure.axes, "x", drawn_values(pd.concat(tables)))
    for ax in figure.axes:
        ax.set_xlabel("MAPE of SSB (%)")
        keep_within(ax, "x")
    return figure


def by_run(runs: Mapping[str, Results], metric: str, quantity: str = "") -> Figure:
    tables = {
        n: _titled(results, scenario_rows(results, metric, quantity)) for n, results in runs.items()
    }
    figure = run_panels(tables, draw_means, "Estimator")
    for ax in figure.axes:
        ax.set_xlabel(guide(ax, next(iter(runs.values())), metric, vertical=True))
    keep_in_range(figure.axes, next(iter(runs.values())), metric, "x")
    return figure
