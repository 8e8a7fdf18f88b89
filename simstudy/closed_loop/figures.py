"""Figures of a closed loop, with their captions: paths, risk, yield, and the grid of rules."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from simstudy.closed_loop.results import LoopResults
from simstudy.errors import InputError
from simstudy.management.msy import PRECAUTIONARY_RISK
from simstudy.metrics.coverage import Z_95
from simstudy.protocols.estimate import SERIES
from simstudy.reporting.monte_carlo import MEANS
from simstudy.reporting.numbers import in_words
from simstudy.reporting.report import Plan
from simstudy.reporting.results import select
from simstudy.reporting.rows import MOST_SCENARIOS, PANEL, draw_means, run_panels, scenario_panels
from simstudy.reporting.style import (
    GREY,
    PALETTE,
    REFERENCE_LINE,
    SHADE_KEY,
    draw_fan,
    keep_within,
    label_rows,
    legend,
    looks,
    panels,
    plain,
    shade_years,
    weight_axis,
    wrapped_panels,
    year_axis,
)

MOST_PANELS, MOST_LINES = 60, 10
WAYS = "Estimator and harvest rule"
_SINGLE_PATHS = 3


def _cells(results: LoopResults) -> list[tuple[tuple[int, ...], dict[str, Any]]]:
    """Return the cells that have a finished replicate, with their levels."""
    has_results = ~np.isnan(results.paths.series["ssb"][..., -1]).all(axis=-1)
    if not has_results.any():
        raise InputError("no replicate has a result yet")
    labels = [results.labels[name] for name in results.factors]
    return [
        (tuple(cell), dict(zip(results.factors, map(list.__getitem__, labels, cell), strict=True)))
        for cell in np.argwhere(has_results).tolist()
    ]


def _fan(ax: Any, results: LoopResults, cell: tuple[int, ...], quantity: str) -> None:
    paths, series = results.paths, results.paths.of(cell)
    is_done = ~np.isnan(series["ssb"][:, -1])
    values, first = series[quantity][is_done], is_done.argmax()
    draw_fan(ax, paths.years, np.quantile(values, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0))
    for path, colour in zip(values[:_SINGLE_PATHS], PALETTE[1:], strict=False):
        ax.plot(paths.years, path, color=colour, linewidth=0.6)
    ax.axvline(paths.managed_years.start - 0.5, color=GREY, linewidth=0.6)
    lines = {"ssb": {"blim": "--", "rule_btrigger": ":"}, "fbar": {"rule_f_target": ":"}}
    for name, dashes in lines.get(quantity, {}).items():
        if series[name][first, 0] > 0:
            ax.axhline(series[name][first, 0], **REFERENCE_LINE | {"linestyle": dashes})
    weight_axis(ax.yaxis, quantity)
    year_axis(ax, labelled=False)
    shade_years(ax, paths.misreported_years(cell))


def fans(results: LoopResults, quantities: Sequence[str] = SERIES) -> Figure:
    """Draw fan charts, in a row for each scenario or, of one quantity, each operating model."""
    cells = _cells(results)[: MOST_PANELS // len(quantities)]
    if len(quantities) > 1:
        figure, axes = panels(len(cells), len(quantities), sharex=True, sharey="col")
        label_rows(axes, [results.name_of(levels) for _, levels in cells], "Scenario")
        for row, (cell, _) in zip(axes, cells, strict=True):
            for ax, quantity in zip(row, quantities, strict=True):
                _fan(ax, results, cell, quantity)
        for ax, quantity in zip(axes[0], quantities, strict=True):
            ax.set_title(in_words(quantity), fontsize=9)
    else:
        columns = len(cells) // len({cell[0] for cell, _ in cells})
        columns = columns if 1 < columns <= MOST_LINES else 4
        size = {
            "width": max(12 / max(columns, 4), 1.5),
            "height": 2.3 if results.titles.given else 1.9,
            "sharex": True,
            "sharey": True,
        }
        figure, flat = wrapped_panels(len(cells), columns, **size)
        for ax, (cell, levels) in zip(flat, cells, strict=True):
            _fan(ax, results, cell, quantities[0])
            ax.set_title(plain(results.name_of(levels), 22 if columns > 4 else 36), fontsize=8)
        figure.supylabel(f"True {in_words(quantities[0])}", fontsize=10)
    for ax in figure.axes:
        ax.set_ylim(bottom=0)
    return figure


def _by_operating_model(
    results: LoopResults, is_by_year: bool = True, **size: Any
) -> tuple[Figure, Iterator[tuple[Any, dict[str, Any], tuple[int, ...], dict[str, Any]]]]:
    """Make a panel for each operating model, and a style for each estimator and rule."""
    cells = _cells(results)
    models = list(dict.fromkeys(levels["operating_model"] for _, levels in cells))[:MOST_PANELS]
    names = [results.name_of(levels, without=("operating_model",)) for _, levels in cells]
    styles = looks(list(dict.fromkeys(names))[:MOST_LINES])
    figure, axes = wrapped_panels(len(models), 3, sharex=True, sharey=True, width=3.6, **size)
    for ax, model in zip(axes, models, strict=True):
        title = results.titles.of("operating_model", model)
        ax.set_title(plain(f"Operating model: {title}", 44), fontsize=9)
    key, years = dict(styles) if len(styles) > 1 else {}, results.paths.managed_years
    for ax, model in zip(axes, models, strict=True) if is_by_year else ():
        ax.set_xlim(years.start - 1.5, years.stop - 0.5)
        of_model = (cell for cell, levels in cells if levels["operating_model"] == model)
        if shade_years(ax, (y for cell in of_model for y in results.paths.misreported_years(cell))):
            key |= SHADE_KEY
    if key:
        legend(figure, key)
    return figure, (
        (axes[models.index(levels["operating_model"])], styles[name], cell, levels)
        for (cell, levels), name in zip(cells, names, strict=True)
        if name in styles and levels["operating_model"] in models
    )


def by_way(results: LoopResults, rows: pd.DataFrame) -> pd.DataFrame:
    """Put the operating model in `scenario`, and the estimator and rule in `estimator`."""
    levels = rows.to_dict("records")
    ways = [
        results.name_of(level, without=("operating_model",))
        or results.titles.estimator(level["estimator"])
        for level in levels
    ]
    models = [results.titles.of("operating_model", level["operating_model"]) for level in levels]
    rows = rows.assign(scenario=models, estimator=ways)
    return rows[rows["estimator"].isin(list(dict.fromkeys(ways))[:MOST_LINES])]


def risk_axis(ax: Any) -> None:
    """Mark the precautionary limit, and cut intervals off where probabilities end."""
    ax.axvline(PRECAUTIONARY_RISK, **REFERENCE_LINE)
    ax.set_xlim(0, max(ax.get_xlim()[1], 2 * PRECAUTIONARY_RISK))
    keep_within(ax, "x", 0, 1)


def risk_and_catch(results: LoopResults) -> Figure:
    _cells(results)
    years = "{} to {}".format(*results.study["periods"][results.last_period])
    parts = {
        f"Risk, {years}": results.of_last_period("prob1"),
        f"Catch, {years}": results.of_last_period("mean", "catch"),
    }
    rows = pd.concat(
        [by_way(results, of_panel).assign(**{PANEL: t}) for t, of_panel in parts.items()]
    )
    models = list(rows["scenario"].unique()[:MOST_SCENARIOS])
    rows = rows[rows["scenario"].isin(models)]
    ways = {way: way for way in rows["estimator"].unique()}
    figure, _ = scenario_panels(rows, models, ways, draw_means, marks_are=WAYS)
    risk, catch = figure.axes
    risk_axis(risk)
    risk.set_xlabel("Probability of true SSB below Blim")
    catch.set_xlabel("Mean true catch")
    keep_within(catch, "x")
    weight_axis(catch.xaxis, "catch")
    return figure


def risk_by_year(results: LoopResults) -> Figure:
    figure, lines = _by_operating_model(results, height=2.6)
    risks = select(results.by_year, metric="risk")
    for ax, style, _, levels in lines:
        rows = select(risks, **levels)
        margin = Z_95 * rows["mcse"].fillna(0)
        low, high = (rows["value"] - margin).clip(0), (rows["value"] + margin).clip(upper=1)
        ax.fill_between(rows["year"], low, high, color=style["color"], alpha=0.12, lw=0)
        ax.plot(rows["year"], rows["value"], **style, markersize=2.5, linewidth=1)
    for ax in figure.axes:
        ax.axhline(PRECAUTIONARY_RISK, **REFERENCE_LINE)
        keep_within(ax, "y", 0, 1)
        year_axis(ax, labelled=False)
    figure.supylabel("Probability that true SSB is below Blim", fontsize=10)
    return figure


def believed_against_true(results: LoopResults) -> Figure:
    figure, lines = _by_operating_model(results, height=2.6)
    years = results.paths.managed_years
    for ax, style, cell, _ in lines:
        series = results.paths.of(cell)
        ratios = pd.DataFrame((series["believed_ssb"] / series["ssb"])[:, -len(years) :])
        low, middle, high = ratios.quantile([0.25, 0.5, 0.75]).to_numpy()
        ax.fill_between(years, low, high, color=style["color"], alpha=0.1, lw=0)
        ax.plot(years, middle, **style, markersize=2.5, linewidth=1)
    for ax in figure.axes:
        ax.axhline(1, **REFERENCE_LINE)
        keep_within(ax, "y")
        year_axis(ax, labelled=False)
    figure.supylabel("Assessed SSB / true SSB", fontsize=10)
    return figure


def yield_against_risk(results: LoopResults) -> Figure:
    figure, lines = _by_operating_model(results, is_by_year=False, height=2.8)
    period = results.last_period
    for ax, style, _, levels in lines:
        rows = partial(select, results.summary, period=period, **levels)
        risk, catch = rows(metric="prob3").iloc[0], rows(metric="median", quantity="catch").iloc[0]
        margins = {"xerr": Z_95 * risk["mcse"], "yerr": Z_95 * catch["mcse"]}
        ax.errorbar(risk["value"], catch["value"], **margins, **style, elinewidth=0.8)
    for ax in figure.axes:
        risk_axis(ax)
        keep_within(ax, "y")
        weight_axis(ax.yaxis, "catch")
    figure.supxlabel(
        plain(f"Prob3: the greatest yearly risk in the period “{period}”", 80), fontsize=10
    )
    figure.supylabel("Median true catch", fontsize=10)
    return figure


def rule_grid(results: LoopResults) -> Figure:
    """A panel for each set of scenarios that differ only in their rules' target F and Btrigger."""
    factors = list(results.factors)
    rows = partial(select, results.summary, period=results.last_period)
    table = results.control_points.pivot(index=factors, columns="metric", values="value")
    table = table.rename(columns={"f_target": " f", "btrigger": " b"})
    table[" catch"] = rows(metric="median", quantity="catch").set_index(factors)["value"]
    table[" risk"] = rows(metric="prob3").set_index(factors)["value"]
    table = table.reset_index().reindex(columns=[*factors, " f", " b", " catch", " risk"]).dropna()
    if table[" f"].nunique() < 2 or table[" b"].nunique() < 2:
        raise InputError("the study does not vary both the target F and Btrigger")

    def moves_the_rule(factor: str) -> bool:
        others = table.groupby([name for name in factors if name != factor])
        return bool((others[[" f", " b"]].nunique() > 1).any(axis=None))

    of_rule = tuple(name for name in factors[2:] if moves_the_rule(name))
    if table.duplicated([*(name for name in factors if name not in of_rule), " f", " b"]).any():
        of_rule = tuple(name for name in of_rule if name != "management") or of_rule
    groups = list(table.groupby([n for n in factors if n not in of_rule], sort=False))[:12]
    figure, axes = wrapped_panels(len(groups), 3, width=4.2, height=3.2)
    scale = {"vmin": table[" catch"].min(), "vmax": table[" catch"].max(), "cmap": "YlGnBu"}
    for ax, (_, of_model) in zip(axes, groups, strict=True):
        catch, risk = (
            of_model.pivot_table(name, " f", " b", aggfunc="first") for name in (" catch", " risk")
        )
        image = ax.imshow(catch, origin="lower", aspect="auto", **scale)
        for (row, column), value in np.ndenumerate(risk.to_numpy()):
            if not np.isnan(value):
                is_risky = value > PRECAUTIONARY_RISK
                box = {"facecolor": "white", "alpha": 0.85, "pad": 1.5, "linewidth": 0}
                words, colour = (
                    f"{'× ' * int(is_risky)}{value:.3f}",
                    "#b00" if is_risky else "black",
                )
                ax.text(
                    column, row, words, color=colour, ha="center", va="center", size=7, bbox=box
                )
        ax.set_xticks(range(catch.shape[1]), map(EngFormatter(sep="").format_eng, catch.columns))
        ax.set_yticks(range(len(catch)), [f"{label:g}" for label in catch.index])
        ax.set(xlabel="Btrigger", ylabel="Target F")
        ax.set_title(plain(results.name_of(of_model.iloc[0], without=of_rule)), fontsize=9)
        ax.grid(False)
    figure.colorbar(image, ax=axes, label="Median true catch", format=EngFormatter(sep=""))
    return figure


def risk_by_run(runs: Mapping[str, LoopResults]) -> Figure:
    tables = {
        name: by_way(results, results.of_last_period("prob3")) for name, results in runs.items()
    }
    figure = run_panels(tables, draw_means, WAYS)
    for ax in figure.axes:
        risk_axis(ax)
        ax.set_xlabel("Prob3 in the last period")
    return figure


_FEW_SCENARIOS = 4


_FANS = (
    "The line is the median, and the bands hold 50% and 90% of the replicates. The thin lines are "
    "the same three replicates in every panel. The harvest rule begins at the upright line, and "
    "years of misreported catch are shaded."
)


_FAN_MARKS = {
    "ssb": " Dashes mark Blim, and dots the rule's Btrigger.",
    "fbar": " Dots mark the rule's target F.",
}


def figure_plans(results: LoopResults) -> Iterator[Plan]:
    scenarios = len(results.summary[list(results.factors)].drop_duplicates())
    lines = scenarios // len(results.labels["operating_model"])
    cut = ""
    if lines > MOST_LINES:
        cut = f" It shows the first {MOST_LINES} of {lines} ways to assess and manage."
    for name, make, caption in (
        (
            "risk_and_catch",
            risk_and_catch,
            "The mean yearly risk (Prob1) and the mean true catch in the last period, with 95% "
            "Monte Carlo intervals. A good choice is left of the dashes at 0.05 in every row, and "
            "gives up little catch for it. True catch includes what is not reported.",
        ),
        (
            "risk_by_year",
            risk_by_year,
            "The risk in each year: the share of replicates whose true SSB is below Blim, with its "
            "95% Monte Carlo interval. A line that stays below the dashes at 0.05 is "
            "precautionary.",
        ),
        (
            "yield_against_risk",
            yield_against_risk,
            "Catch against risk in the last period, with 95% Monte Carlo intervals. The best "
            "points are high, and left of the dashes. True catch includes what is not reported. "
            "Procedures with the same result share one point.",
        ),
        (
            "believed_against_true",
            believed_against_true,
            "The SSB on which each year's advice rested, over the true SSB. The line is the "
            "median, and the band holds the middle half of the replicates. Above 1, the stock is "
            "smaller than the assessment says.",
        ),
    ):
        yield Plan(name, caption + cut, partial(make, results))
    yield Plan(
        "rule_grid",
        "The median true catch in the last period, by target F and Btrigger; darker is more. Each "
        "number is Prob3, and × marks a harvest rule that is not precautionary. Where rules share "
        "a cell, it shows the first.",
        partial(rule_grid, results),
    )
    if scenarios <= _FEW_SCENARIOS:
        caption = f"The true stock. {_FANS}{''.join(_FAN_MARKS.values())}"
        yield Plan("fans", caption, partial(fans, results))
        return
    cut = f" It shows {MOST_PANELS} of {scenarios} scenarios." if scenarios > MOST_PANELS else ""
    for name in SERIES:
        caption = f"{in_words(name)} of the true stock. {_FANS}{_FAN_MARKS.get(name, '')}{cut}"
        yield Plan(f"fans_{name}", caption, partial(fans, results, [name]))


def plans_across(runs: Mapping[str, LoopResults]) -> Iterator[Plan]:
    yield Plan(
        "risk",
        "The greatest yearly risk that true SSB is below Blim (Prob3), in each run's last period. "
        f"A point left of the dashes at 0.05 is precautionary. {MEANS} Each panel is a run, with "
        f"up to {MOST_LINES} combinations of estimator and harvest rule.",
        partial(risk_by_run, runs),
    )
