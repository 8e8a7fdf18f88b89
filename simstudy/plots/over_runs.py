"""Several runs side by side: a panel for each run, all on one scale."""

from collections.abc import Mapping

import pandas as pd
from matplotlib.figure import Figure

from simstudy.analysis.comparison import scenario_rows
from simstudy.analysis.results import Results
from simstudy.closed_loop.results import LoopResults
from simstudy.errors import InputError
from simstudy.plots.closed_loop import WAYS, by_way, risk_axis
from simstudy.plots.over_scenarios import spread_rows
from simstudy.plots.rows import (
    PANEL,
    Marks,
    draw_means,
    draw_spreads,
    drawn_values,
    scenario_panels,
)
from simstudy.plots.scenarios import MOST_SCENARIOS, guide, keep_in_range
from simstudy.plots.style import keep_within, share_scale, widen_scale


def _panels(tables: Mapping[str, pd.DataFrame], marks: Marks, marks_are: str) -> Figure:
    parts = [own.assign(**{PANEL: name}) for name, own in tables.items() if len(own)]
    if not parts:
        raise InputError("no run has results for this figure")
    rows = pd.concat(parts, ignore_index=True)
    scenarios = list(rows["scenario"].unique()[:MOST_SCENARIOS])
    rows = rows[rows["scenario"].isin(scenarios)]
    estimators = {each: each for each in rows["estimator"].unique()}
    figure, _ = scenario_panels(rows, scenarios, estimators, marks, marks_are=marks_are)
    share_scale(figure.axes, "x")
    return figure


def _titled(results: Results, rows: pd.DataFrame) -> pd.DataFrame:
    return rows.assign(estimator=rows["estimator"].map(results.titles.estimator))


def error_distribution(runs: Mapping[str, Results]) -> Figure:
    tables = {name: _titled(each, spread_rows(each, "mape", "ssb")) for name, each in runs.items()}
    figure = _panels(tables, draw_spreads, "Estimator")
    widen_scale(figure.axes, "x", drawn_values(pd.concat(tables)))
    for ax in figure.axes:
        ax.set_xlabel("MAPE of SSB (%)")
        keep_within(ax, "x")
    return figure


def by_run(runs: Mapping[str, Results], metric: str, quantity: str = "") -> Figure:
    tables = {n: _titled(each, scenario_rows(each, metric, quantity)) for n, each in runs.items()}
    figure = _panels(tables, draw_means, "Estimator")
    for ax in figure.axes:
        ax.set_xlabel(guide(ax, next(iter(runs.values())), metric, vertical=True))
    keep_in_range(figure.axes, next(iter(runs.values())), metric, "x")
    return figure


def risk_by_run(runs: Mapping[str, LoopResults]) -> Figure:
    tables = {name: by_way(each, each.of_last_period("prob3")) for name, each in runs.items()}
    figure = _panels(tables, draw_means, WAYS)
    for ax in figure.axes:
        risk_axis(ax)
        ax.set_xlabel("Prob3 in the last period")
    return figure
