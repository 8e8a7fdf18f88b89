"""Figures of one stock: its fit, its residuals, and its refits."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.figure import Figure

from simstudy.arrays import ByYear
from simstudy.errors import InputError
from simstudy.metrics.retrospective import mohn_rho
from simstudy.metrics.scoring import last_present
from simstudy.protocols.detail import SourceFit, YearEffects
from simstudy.protocols.estimate import DETECTION_THRESHOLD, SERIES, Detection, Estimate
from simstudy.protocols.quantities import Z_95
from simstudy.reporting.numbers import WORDS
from simstudy.reporting.style import (
    GREY,
    PALETTE,
    UNITS,
    legend,
    looks,
    looks_of_fits,
    panels,
    plain,
    wrapped_panels,
    year_axis,
)
from simstudy.stock.stock import Stock


def jitter(outcomes: pd.DataFrame) -> Figure:
    figure, ((ax,),) = panels(1, 1, width=7, height=3)
    sns.scatterplot(outcomes, x="start", y="nll_change", color=PALETTE[0], ax=ax)
    for start in outcomes.loc[outcomes["nll"].isna(), "start"]:
        ax.axvline(start, color=PALETTE[3], alpha=0.4)
    low, high = ax.get_ylim()
    ax.set(
        xlabel="Refit (a vertical line marks a failed one)",
        ylabel="Negative log likelihood,\nchange from the original fit",
        ylim=(min(low, -0.1), max(high, 0.1)),
    )
    return figure


def profile(outcomes: pd.DataFrame, over: str) -> Figure:
    figure, ((ax,),) = panels(1, 1, width=8, height=4.2)
    sources = {name.removeprefix("nll "): name for name in outcomes if str(name).startswith("nll ")}
    styles = looks(list(sources)) | {"(total)": {"color": "black", "linewidth": 2.5}}
    best = outcomes["nll"].idxmin()
    for label, column in (sources | {"(total)": "nll"}).items():
        ax.plot(
            outcomes["value"],
            outcomes[column] - outcomes.loc[best, column],
            markersize=3,
            **styles[label],
        )
    ax.axvline(outcomes.loc[best, "value"], color=GREY, linewidth=0.7)
    ax.set(
        xlabel="Shift in natural mortality (per year)" if over == "m_shift" else plain(over, 80),
        ylabel="Negative log likelihood, change from the best fit",
    )
    legend(figure, styles)
    return figure


def sensitivity(outcomes: pd.DataFrame, option: str) -> Figure:
    """The means over years and the reference points, against the option's value."""
    shown = outcomes.filter(regex=r"^(mean_|F\d|Fm|SSB|MSY)").dropna(axis=1, how="all")
    figure, axes = wrapped_panels(max(shown.shape[1], 1), 4)
    is_numeric = pd.api.types.is_numeric_dtype(outcomes[option])
    values = outcomes[option] if is_numeric else outcomes[option].map(plain)
    for ax, name in zip(axes, map(str, shown), strict=False):
        quantity = name.removeprefix("mean_")
        unit = UNITS.get(quantity, "per year" if name.startswith("F") else "weight")
        ax.plot(values, shown[name], marker="o", markersize=3, color=PALETTE[0])
        ax.set(
            xlabel=plain(option),
            ylabel=f"{'Mean ' + WORDS[quantity] if quantity in WORDS else name} ({unit})",
        )
    return figure


def _series_panels(estimates: Sequence[Estimate]) -> tuple[Figure, dict[str, Any]]:
    names = [name for name in SERIES if any(name in label.quantities for label in estimates)]
    if not names:
        raise InputError("the estimate has no series to draw")
    figure, axes = wrapped_panels(len(names), 2, width=4.6, height=2.8)
    for ax, name in zip(axes, names, strict=True):
        ax.set_ylabel(f"{WORDS[name]} ({UNITS[name]})")
        year_axis(ax)
    return figure, dict(zip(names, axes, strict=True))


def _with_band(ax: Any, years: range, estimate: Estimate, name: str, **style: Any) -> None:
    values = estimate.quantities[name]
    ax.plot(years, values, **style)
    if name in estimate.log_se:
        margin = np.exp(Z_95 * estimate.log_se[name].clip(max=2))
        ax.fill_between(
            years, values / margin, values * margin, color=style["color"], alpha=0.2, linewidth=0
        )


def status(stock: Stock, estimate: Estimate) -> Figure:
    """Draw spawning stock biomass (SSB), Fbar, recruitment and catch, with 95% intervals.

    Crosses mark the reported catch.

    Args:
        stock: The `Stock` that was fitted, from `simstudy.read_stock`.
        estimate: Its fit, from `simstudy.fit`.

    Returns:
        A Matplotlib `Figure` with a panel for each quantity.
    """
    figure, axes = _series_panels([estimate])
    for name, ax in axes.items():
        _with_band(ax, stock.years, estimate, name, color=PALETTE[0])
        if name == "catch":
            ax.plot(stock.years, stock.reported_catch, "k+", markersize=4, label="reported")
            if bounds := stock.catch_bounds.get(""):
                ax.plot(stock.years, bounds.upper, ":", color=GREY, label="upper bound")
            ax.legend(frameon=False, fontsize=8)
        ax.set_ylim(bottom=0)
    return figure


def overlay(stock: Stock, estimates: Mapping[Any, Estimate], title: str) -> Figure:
    """Draw several fits of one stock in the same panels."""
    figure, axes = _series_panels(list(estimates.values()))
    styles = looks_of_fits(list(estimates))
    for name, ax in axes.items():
        for label, estimate in estimates.items():
            if name in estimate.quantities:
                ax.plot(stock.years, estimate.quantities[name], **styles[label] | {"marker": ""})
        ax.set_ylim(bottom=0)
    legend(figure, styles, plain(title), marker="")
    return figure


def leave_out(stock: Stock, full: Estimate, without: Mapping[str, Estimate]) -> Figure:
    """Draw the fit without each survey over the `full` fit and its 95% interval."""
    figure, axes = _series_panels([full])
    styles = looks_of_fits([f"Without {name}" for name in without])
    for name, ax in axes.items():
        _with_band(ax, stock.years, full, name, color="0.2")
        for style, estimate in zip(styles.values(), without.values(), strict=True):
            ax.plot(
                stock.years, estimate.quantities[name], **style | {"marker": "", "linewidth": 1}
            )
        ax.set_ylim(bottom=0)
    legend(figure, {"All surveys, with 95% interval": {"color": "0.2"}, **styles}, marker="")
    return figure


def year_effects(surveys: Sequence[YearEffects]) -> Figure:
    figure, axes = wrapped_panels(len(surveys), 2, width=4.6, height=2.4)
    reach = 1.1 * max(0.1, *(np.nanmax(np.abs(survey.effects)) for survey in surveys))
    for ax, survey in zip(axes, surveys, strict=True):
        colours = [PALETTE[0] if effect > 0 else PALETTE[3] for effect in survey.effects]
        ax.bar(survey.years, np.nan_to_num(survey.effects), color=colours, linewidth=0)
        ax.axhline(0, color=GREY, linewidth=0.7)
        seen = np.array(survey.years)[~np.isnan(survey.effects)]
        ax.set(
            title=f"{plain(survey.survey, 36)}: sd {survey.sd:.2f}, ρ {survey.rho:.2f}",
            ylabel="Year effect (log scale)",
            xlim=(seen[0] - 1, seen[-1] + 1),
            ylim=(-reach, reach),
        )
        year_axis(ax)
    return figure


def rho_at_lag(estimate: Estimate, name: str, lag: int) -> float:
    """Mohn's rho, from each peel's estimate of the year that lies `lag` years before its last."""
    peels = (
        replace(peel, quantities={name: values[: len(values) - lag]})
        if (values := peel.quantities.get(name)) is not None
        else peel
        for peel in estimate.peels
    )
    return mohn_rho(replace(estimate, peels=tuple(peels)), name)


def check_lag(stock: Stock, peels: int, lag: int) -> None:
    years = len(stock.years) - peels
    if lag < 0 or (lag and lag >= years):
        raise InputError(
            f"the lag must be at least 0, and less than the {max(years, 0)} years of the last "
            f"peel, but it is {lag}"
        )


def retrospective(stock: Stock, estimate: Estimate, *, lag: int = 0) -> Figure:
    """Draw each retrospective peel over the full fit and its 95% interval.

    Args:
        stock: The `Stock` that was fitted, from `simstudy.read_stock`.
        estimate: Its fit, from `simstudy.fit` with `peels` of at least 1.
        lag: How many years before its last each peel is compared with the full fit.

    Returns:
        A Matplotlib `Figure` with a panel for each quantity, whose title gives Mohn's rho.
    """
    check_lag(stock, len(estimate.peels), lag)
    figure, axes = _series_panels([estimate])
    colours = sns.color_palette("viridis", len(estimate.peels))
    for name, ax in axes.items():
        _with_band(ax, stock.years, estimate, name, color="0.2")
        for peel, colour in zip(estimate.peels, colours, strict=True):
            if peel.converged:
                values = peel.quantities[name]
                ax.plot(
                    stock.years[: len(values)],
                    values,
                    color=colour,
                    marker="o",
                    markevery=[int(last_present(values[: len(values) - lag]))],
                    markersize=4,
                    linewidth=1,
                )
        ax.set(title=f"Mohn's rho {rho_at_lag(estimate, name, lag):.3f}", ylim=(0, None))
    return figure


def fleet_fit(stock: Stock, source: SourceFit) -> Figure:
    """Draw the observed and the predicted values of one catch fleet or survey.

    Args:
        stock: The `Stock` that was fitted, from `simstudy.read_stock`.
        source: The fit to one source of data, such as `estimate.detail.sources[0]`.

    Returns:
        A Matplotlib `Figure` with a panel for each age.
    """
    columns = np.flatnonzero(~np.isnan(source.observed).all(axis=0))
    figure, axes = wrapped_panels(len(columns), 4)
    years = np.array(stock.years)
    seen = np.flatnonzero(~np.isnan(source.observed).all(axis=1))
    rows = slice(seen[0], seen[-1] + 1)
    for ax, column in zip(axes, columns, strict=True):
        ax.plot(years[rows], source.observed[rows, column], "k.", markersize=4)
        ax.plot(years[rows], source.predicted[rows, column], color=PALETTE[0])
        ax.set(title=source.columns[column], ylabel=f"{source.unit} scale")
        year_axis(ax)
    figure.suptitle(plain(f"{source.name}: observed (points) and predicted", 90), fontsize=10)
    return figure


def residuals(stock: Stock, sources: Sequence[SourceFit], one_step_ahead: bool = False) -> Figure:
    """Draw standardized residuals as bubbles, by year and age.

    Args:
        stock: The `Stock` that was fitted, from `simstudy.read_stock`.
        sources: The fits to the sources of data, `estimate.detail.sources`, or the process errors,
            `estimate.detail.process_errors`.
        one_step_ahead: Whether to draw the one-step-ahead residuals, where a source has them,
            instead of the decorrelated ones.

    Returns:
        A Matplotlib `Figure` with a panel for each source.
    """
    figure, axes = wrapped_panels(len(sources), 2, width=5.2, height=2.7)
    for ax, source in zip(axes, sources, strict=True):
        values = (
            source.one_step_ahead
            if one_step_ahead and source.one_step_ahead is not None
            else source.decorrelated
        )
        rows, columns = np.isfinite(values).nonzero()
        sizes = values[rows, columns]
        colours = [PALETTE[0] if size > 0 else PALETTE[3] for size in sizes]
        ax.scatter(
            rows + stock.years.start,
            columns,
            s=22 * np.abs(sizes),
            c=colours,
            alpha=0.65,
            linewidths=0,
        )
        step = -(-len(source.columns) // 12)
        ax.set_yticks(range(0, len(source.columns), step), source.columns[::step])
        ax.set(
            title=plain(source.name, 60),
            xlim=(stock.years[0] - 1, stock.years[-1] + 1),
            ylim=(-0.7, len(source.columns) - 0.3),
        )
        year_axis(ax)
    key = {
        f"{size:+d}": {
            "color": PALETTE[0 if size > 0 else 3],
            "markersize": (22 * abs(size)) ** 0.5,
        }
        for size in (-3, -1, 1, 3)
    }
    legend(figure, key, "Standardized residual", marker="o", linestyle="", alpha=0.65)
    return figure


def detection(stock: Stock, statistic: ByYear, found: Detection | None) -> Figure:
    figure, ((ax,),) = panels(1, 1, width=7, height=3.2)
    years = np.array(stock.years)
    ax.plot(years, statistic, marker="o", markersize=3, color=PALETTE[0])
    if found:
        band = {"color": GREY, "alpha": 0.2, "linewidth": 0, "label": "honest catch, 95% range"}
        ax.fill_between(years, found.honest_low, found.honest_high, **band)
        if (flagged := found.flagged).any():
            ax.plot(years[flagged], statistic[flagged], "o", color=PALETTE[3], label="flagged")
    ax.axhline(
        DETECTION_THRESHOLD, color=GREY, linestyle="--", label="uncalibrated threshold, 1.645"
    )
    ax.legend(frameon=False, fontsize=8)
    ax.set_ylabel("Z: estimated catch minus landings\n(standard deviations)")
    year_axis(ax)
    return figure
