"""Figures that compare estimators over the scenarios of any factorial design."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.figure import Figure

from simstudy.analysis.comparison import regrets, scenario_names
from simstudy.analysis.results import Results
from simstudy.errors import InputError
from simstudy.metrics.accuracy import NOMINAL_COVERAGE, Z_95
from simstudy.plots.style import (
    GREY,
    UNITS,
    WORDS,
    legend,
    looks,
    panels,
    plain,
    wrapped_panels,
    year_axis,
)
from simstudy.plugins.estimate import DETECTION_THRESHOLD
from simstudy.reporting.text import select
from simstudy.store.cube import Cube

MOST_ROWS, MOST_SCENARIOS = 6, 40

# Words for a metric's axis, and the value that its guide line marks.
_AXES: dict[str, tuple[str, float | None]] = {
    "mape": ("MAPE (%)", 0),
    "bias": ("Bias (%)", 0),
    "coverage": ("Coverage (share)", NOMINAL_COVERAGE),
    "standardized_bias": ("Bias / SE", 0),
    "mohn_rho": ("Mohn's rho", 0),
    "advice_error": ("Mean advice error (%)", 0),
    "advice_error_median": ("Median advice error (%)", 0),
    "advice_mape": ("Advice MAPE (%)", 0),
    "relative_bias": ("Relative bias (%)", 0),
    "relative_rmse": ("Relative RMSE (%)", 0),
    "aic_choice": ("Chosen by AIC (%)", 0),
    "detection": ("Z (sds)", DETECTION_THRESHOLD),
    "regret": ("Regret (points)", 0),
}


def _in_scenarios(
    results: Results, rows: pd.DataFrame, scenarios: Sequence[str] | None, most: int
) -> tuple[pd.DataFrame, list[str]]:
    """The rows of the named scenarios, or of at most `most`, spread evenly through the design."""
    rows = rows.assign(scenario=scenario_names(results, rows))
    if scenarios is None:
        names = rows["scenario"].unique()
        scenarios = names[np.linspace(0, len(names) - 1, min(most, len(names))).round().astype(int)]
    rows = rows[rows["scenario"].isin(scenarios)]
    if rows.empty:
        raise InputError("the study has no results for this figure")
    return rows, list(scenarios)


def _guide(ax: Any, metric: str, vertical: bool = False) -> str:
    words, level = _AXES.get(metric, (metric, None))
    if level is not None:
        (ax.axvline if vertical else ax.axhline)(level, color=GREY, linewidth=0.7)
    return words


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
    """A metric of `results.by_year`: a row a scenario, a column a quantity, a line an estimator."""
    rows, scenarios = _in_scenarios(
        results,
        select(results.by_year, metric=metric, quantity=list(quantities)),
        scenarios,
        MOST_ROWS,
    )
    quantities = [each for each in quantities if each in set(rows["quantity"])]
    styles = looks(results.labels["estimator"])
    is_one_column = len(quantities) == 1
    if is_one_column:
        figure, axes = wrapped_panels(
            len(scenarios), 2 if len(scenarios) == 4 else 3, width=3.6, height=2.4
        )
    else:
        figure, grid = panels(len(scenarios), len(quantities), sharex=True)
        axes = list(grid.flat)
    for at, ax in enumerate(axes):
        row, column = divmod(at, len(quantities))
        scenario, quantity = scenarios[row], quantities[column]
        own = select(rows, scenario=scenario, quantity=quantity)
        _lines(ax, own, "estimator", styles)
        words = _guide(ax, metric)
        if metric == "estimate":
            truth = select(results.by_year, metric="truth", quantity=quantity)
            truth = truth[scenario_names(results, truth) == scenario].drop_duplicates("year")
            ax.plot(truth["year"], truth["value"], color="black", linewidth=2.5, alpha=0.35)
            words = f"Mean ({UNITS[quantity]})"
        ax.set_title(
            plain(": ".join(filter(None, [WORDS.get(quantity), scenario])), 38), fontsize=9
        )
        ax.set_ylabel(words if column == 0 or metric == "estimate" else "")
        year_axis(ax, is_one_column or row == len(scenarios) - 1)
    shown = {label: styles[label] for label in rows["estimator"].unique()}
    if metric == "estimate":
        shown["(truth)"] = {"color": "black", "linewidth": 2.5, "alpha": 0.35}
    legend(figure, shown, "Estimator", marker="")
    return figure


def _dots(results: Results, rows: pd.DataFrame, scenarios: Sequence[str] | None) -> Figure:
    """A panel for each value of the column `panel`, with scenarios down the side."""
    rows, scenarios = _in_scenarios(results, rows, scenarios, MOST_SCENARIOS)
    estimators = [label for label in results.labels["estimator"] if label in set(rows["estimator"])]
    styles, titles = looks(results.labels["estimator"]), rows["panel"].unique()
    height = max(len(scenarios) * (0.16 + 0.05 * len(estimators)), 1.6)
    figure, axes = panels(
        1, len(titles), width=2.7 + 1.4 / len(titles), height=height + 0.5, sharey=True
    )
    for ax, title in zip(axes.flat, titles, strict=True):
        panel = select(rows, panel=title, period=None, interval=None)
        for at, estimator in enumerate(estimators):
            own = panel[panel["estimator"] == estimator]
            places = own["scenario"].map(scenarios.index) + 0.75 * (
                (at + 0.5) / len(estimators) - 0.5
            )
            ax.errorbar(
                own["value"],
                places,
                xerr=Z_95 * own["mcse"].fillna(0),
                markersize=4,
                elinewidth=1,
                **styles[estimator] | {"linestyle": ""},
            )
        for place in range(0, len(scenarios), 2):
            ax.axhspan(place - 0.5, place + 0.5, color="0.95", zorder=0)
        ax.set(
            xlabel=_guide(ax, panel["metric"].iloc[0], vertical=True),
            ylim=(len(scenarios) - 0.5, -0.5),
        )
        ax.set_title(plain(title), fontsize=9)
        ax.set_yticks(range(len(scenarios)), [plain(each, 32) for each in scenarios])
        ax.grid(False, axis="y")
    legend(figure, {label: styles[label] for label in estimators}, "Estimator", linestyle="")
    return figure


def by_scenario(
    results: Results,
    metrics: str | Sequence[str] = "mape",
    quantities: Sequence[str] = ("ssb", "fbar", "recruitment", "catch", ""),
    scenarios: Sequence[str] | None = None,
) -> Figure:
    """Metrics of `results.summary` with 95% Monte Carlo intervals; by period, where it has them."""
    wanted = [metrics] if isinstance(metrics, str) else list(metrics)
    rows = select(results.summary, metric=wanted, quantity=list(quantities), period=None)
    titles = (
        rows["quantity"]
        .map(WORDS)
        .fillna(rows["metric"].map(lambda m: _AXES.get(m, (m,))[0].split(" (")[0]))
    )
    if "period" in rows and rows["period"].nunique() > 1:
        rows, titles = rows[rows["period"] != "all"], titles + ", " + rows["period"]
    return _dots(results, rows.assign(panel=titles), scenarios)


def regret(results: Results) -> Figure:
    rows = select(regrets(results), score=["ssb mape", "fbar mape", "advice mape"])
    titles = rows["score"].map(
        {"ssb mape": "SSB MAPE", "fbar mape": "Fbar MAPE", "advice mape": "Advice MAPE"}
    )
    return _dots(
        results,
        rows.assign(value=rows["regret"], mcse=rows["regret_mcse"], metric="regret", panel=titles),
        None,
    )


def scale_against_error(results: Results) -> Figure:
    """Whether a better estimate of the catch scale buys better estimates of the stock."""
    keys = list(results.factors)
    scale = select(results.summary, metric="mape", quantity="scale")[[*keys, "value"]]
    rows = select(
        results.summary, metric="mape", quantity=["catch_at_age", "f_at_age", "n_at_age", "ssb"]
    )
    rows, scenarios = _in_scenarios(
        results, rows.merge(scale, on=keys, suffixes=("", "_scale")), None, MOST_ROWS
    )
    colours = {label: style["color"] for label, style in looks(results.labels["estimator"]).items()}
    markers = {label: style["marker"] for label, style in looks(scenarios).items()}
    figure, axes = wrapped_panels(rows["quantity"].nunique(), 4, height=3.2)
    for ax, (quantity, own) in zip(axes, rows.groupby("quantity"), strict=True):
        sns.scatterplot(
            own,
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
        ax.set(title=WORDS[str(quantity)], xlabel="MAPE of the catch scale (%)", ylabel="MAPE (%)")
    key = {f"estimator {label}": {"color": c, "linewidth": 5} for label, c in colours.items()}
    legend(
        figure,
        key
        | {f"under {s}": {"color": GREY, "marker": m, "linestyle": ""} for s, m in markers.items()},
    )
    return figure


def example_scale(results: Results, cube: Cube) -> Figure:
    """The true and the estimated catch scale in the first replicate, at a few ages."""
    cells = select(results.summary, metric="mape", quantity="scale")
    cells, scenarios = _in_scenarios(results, cells, None, MOST_ROWS)
    years, ages = np.array(results.labels["year"]), results.labels["age"]
    columns = np.unique(np.linspace(0, len(ages) - 1, 3).round().astype(int))
    shown = years >= results.study["evaluation_years"]["first_year"] - 5
    styles = looks(results.labels["estimator"])
    figure, axes = panels(len(scenarios), len(columns), sharex=True, sharey="row")
    for _, cell in cells.iterrows():
        positions = {dim: results.labels[dim].index(cell[dim]) for dim in results.factors} | {
            "replicate": 0
        }
        region = {dim: slice(at, at + 1) for dim, at in positions.items()}
        truth, scale, log_se = (
            cube.read(name, region).reshape(len(years), -1)[shown]
            for name in ("true_scale", "scale", "scale_log_se")
        )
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
            ax.set_title(plain(f"Age {ages[column]}: {cell['scenario']}", 38), fontsize=9)
            year_axis(ax, cell["scenario"] == scenarios[-1])
    for ax in axes[:, 0]:
        ax.set_ylabel("True / reported catch")
    legend(
        figure,
        {label: s | {"marker": ""} for label, s in styles.items()}
        | {"(truth)": {"color": "k", "marker": ".", "linestyle": ""}},
        "Estimator",
    )
    return figure


def interval_quality(results: Results, quantity: str = "ssb") -> Figure:
    """By kind of interval and year: coverage, standardized bias, and SE against the true sd."""
    rows = select(results.by_year, quantity=quantity, interval=None)
    rows = rows.assign(cell=scenario_names(results, rows) + ", " + rows["estimator"].astype(str))
    cells = select(rows, metric="coverage")["cell"].unique()[:MOST_ROWS]
    if not len(cells):
        raise InputError("the study has no intervals")
    kinds = list(rows["interval"].unique())
    # From the palette's far end, since its first colours mean estimators.
    colours = ["black", *sns.color_palette("colorblind")[::-1][::3], *sns.color_palette("dark")]
    styles = {
        k: s | {"color": c}
        for (k, s), c in zip(looks(kinds).items(), colours * len(kinds), strict=False)
    }
    figure, axes = panels(len(cells), 3, width=3.9, height=2.5, sharex=True)
    for (coverage, bias, spread), cell in zip(axes, cells, strict=True):
        own = select(rows, cell=cell, interval=None)
        for ax, metric in ((coverage, "coverage"), (bias, "standardized_bias")):
            _lines(ax, select(own, metric=metric, interval=None), "interval", styles)
            ax.set_ylabel(_guide(ax, metric))
        _lines(spread, select(own, metric="mean_log_se", interval=None), "interval", styles)
        sd = select(own, metric="sd_log_error")
        spread.plot(sd["year"], sd["value"], ".", color=GREY, markersize=4)
        spread.set_ylabel("Mean SE of the log")
        for ax in (coverage, bias, spread):
            ax.set_title(plain(f"{WORDS[quantity]}: {cell}", 46), fontsize=9)
            year_axis(ax, cell == cells[-1])
    key = {kind: style | {"marker": ""} for kind, style in styles.items()}
    legend(
        figure,
        key | {"(sd over replicates)": {"color": GREY, "marker": ".", "linestyle": ""}},
        "Interval",
    )
    return figure


def parameter_recovery(results: Results, scenario: str | None = None) -> Figure:
    """Each parameter's mean error, with the range that holds 95% of single estimates."""
    keys = [*results.factors, "parameter"]
    spread = select(results.parameters, metric="sd")[[*keys, "value"]]
    rows = select(results.parameters, metric="bias").merge(spread, on=keys, suffixes=("", "_sd"))
    rows, (scenario,) = _in_scenarios(results, rows, [scenario] if scenario else None, 1)
    names, styles = list(rows["parameter"].unique()), looks(results.labels["estimator"])
    estimators = list(rows["estimator"].unique())
    figure, ((ax,),) = panels(
        1, 1, width=8, height=max(0.12 * len(names) * (len(estimators) + 1), 2)
    )
    for at, estimator in enumerate(estimators):
        own = rows[rows["estimator"] == estimator]
        places = own["parameter"].map(names.index) + 0.7 * ((at + 0.5) / len(estimators) - 0.5)
        ax.errorbar(
            own["value"],
            places,
            xerr=Z_95 * own["value_sd"].fillna(0),
            markersize=4,
            elinewidth=1,
            **styles[estimator] | {"linestyle": ""},
        )
    ax.axvline(0, color=GREY, linewidth=0.7)
    ax.set_yticks(range(len(names)), [plain(name, 70) for name in names])
    ax.set(
        xlabel="Estimate − truth, on the parameter's own scale",
        title=plain(scenario, 80),
        ylim=(len(names) - 0.5, -0.5),
    )
    legend(figure, {label: styles[label] for label in estimators}, "Estimator", linestyle="")
    return figure
