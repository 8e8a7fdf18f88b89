"""Figures of a forecast and of the stochastic equilibrium."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from simstudy.arrays import ByYear
from simstudy.errors import InputError
from simstudy.management.catch_options import OptionBases
from simstudy.management.forecast import FishedYear
from simstudy.management.reference_points import ReferencePoint
from simstudy.management.stock_recruit import Curves, Pairs
from simstudy.metrics.scoring import last_present
from simstudy.protocols.estimate import SERIES, Estimate
from simstudy.protocols.quantities import Z_95
from simstudy.reporting.numbers import in_words
from simstudy.reporting.style import (
    GREY,
    PALETTE,
    REFERENCE_LINE,
    draw_fan,
    keep_within,
    legend,
    looks,
    looks_of_fits,
    panels,
    plain,
    weight_axis,
    year_axis,
)
from simstudy.stock.stock import Stock


def kobe_basis(points: Sequence[ReferencePoint]) -> str:
    """The suffix of the points to plot against: `msy`, or else one such as `40%`, or else none."""
    known = [point.name for point in points if point.estimate > 0]
    spr = (name.removeprefix("F") for name in known if name.startswith("F") and name.endswith("%"))
    return "msy" if "Fmsy" in known else next(spr, "")


def kobe_path(
    estimate: Estimate, points: Sequence[ReferencePoint], basis: str
) -> tuple[ByYear, ByYear]:
    """SSB and Fbar as multiples of their reference points."""
    known, values = {point.name: point.estimate for point in points}, estimate.quantities
    return values["ssb"] / known[f"SSB{basis}"], values["fbar"] / known[f"F{basis}"]


def _kobe_panel(paths: Sequence[tuple[ByYear, ByYear]], basis: str) -> tuple[Figure, Any]:
    figure, ((ax,),) = panels(1, 1, width=6, height=4.6)
    right, top = np.maximum(2, 1.1 * np.nanmax(paths, axis=(0, 2)))
    ax.fill_between([0, 1], 1, top, color=PALETTE[3], alpha=0.2, linewidth=0)
    ax.fill_between([1, right], 0, 1, color=PALETTE[2], alpha=0.2, linewidth=0)
    ax.set(xlabel=f"SSB / SSB{basis}", ylabel=f"Fbar / F{basis}", xlim=(0, right), ylim=(0, top))
    return figure, ax


def kobe(stock: Stock, estimate: Estimate, points: Sequence[ReferencePoint]) -> Figure:
    """Draw the stock's path against Fmsy and SSBmsy, or else points such as F40% and SSB40%."""
    if not (basis := kobe_basis(points)):
        raise InputError("the Kobe plot needs Fmsy or a point such as F40%, and neither exists")
    ssb, f = kobe_path(estimate, points, basis)
    years, ssb, f = (series[np.isfinite(ssb + f)] for series in (np.array(stock.years), ssb, f))
    figure, ax = _kobe_panel([(ssb, f)], basis)
    ax.plot(ssb, f, color=GREY, linewidth=0.7)
    figure.colorbar(ax.scatter(ssb, f, c=years, cmap="viridis", s=22, zorder=3), label="Year")
    for at in (0, -1):
        ax.annotate(str(years[at]), (ssb[at], f[at]), xytext=(4, 4), textcoords="offset points")
    return figure


def kobe_overlay(paths: Mapping[str, tuple[ByYear, ByYear]], basis: str, title: str) -> Figure:
    """Several fits' paths, each against its own reference points. A dot marks the last year."""
    figure, ax = _kobe_panel(list(paths.values()), basis)
    styles = looks_of_fits(list(paths))
    for label, (ssb, f) in paths.items():
        last = [last_present(ssb + f)]
        ax.plot(ssb, f, linewidth=1, **styles[label] | {"marker": "o", "markevery": last})
    legend(figure, styles, plain(title), marker="")
    return figure


_YEARS_SHOWN = 15
_REPORTED: dict[str, Any] = {"color": PALETTE[1], "linestyle": "--"}
_RUNS = {
    "error_no_trigger": "With advice error",
    "error_with_trigger": "With advice error and Btrigger",
    "no_error_no_trigger": "With neither",
    "breakpoint_at_blim": "With neither, breakpoint at Blim",
}


def fan_chart(
    stock: Stock, estimate: Estimate, fished: Sequence[FishedYear], bases: OptionBases
) -> Figure:
    figure, axes = panels(2, 2, width=4, height=2.5, sharex=True)
    years, draws = [year.draws.year for year in fished], [year.quantities() for year in fished]
    past = slice(max(years[0] - stock.years.start - _YEARS_SHOWN, 0), years[0] - stock.years[0] + 1)
    lines = {"ssb": {"Blim": bases.blim, "Btrigger": bases.btrigger}}
    lines["fbar"] = {"Fmsy": bases.fmsy}
    if bases.f_target not in (None, bases.fmsy):
        lines["fbar"]["target"] = bases.f_target
    for ax, name in zip(axes.flat, SERIES, strict=True):
        if name in estimate.quantities:
            values = estimate.quantities[name][past]
            margin = np.exp(Z_95 * estimate.log_se.get(name, np.zeros(len(stock.years)))[past])
            band = np.array([values / margin, values, values * margin])
            draw_fan(ax, stock.years[past], band, GREY)
        shares = [0.025, 0.25, 0.5, 0.75, 0.975]
        # The assessment's catch is the true one, which the forecast's must continue.
        shown = f"true_{name}" if f"true_{name}" in draws[0] else name
        draw_fan(ax, years, np.quantile([values[shown] for values in draws], shares, axis=1))
        if shown != name:
            reported = stock.reported_catch[past], [np.median(values[name]) for values in draws]
            for own_years, line in zip((stock.years[past], years), reported, strict=True):
                ax.plot(own_years, line, **_REPORTED)
        for word, level in lines.get(name, {}).items():
            if level:
                ax.axhline(level, **REFERENCE_LINE)
                ax.annotate(
                    word, (0.01, level), xycoords=("axes fraction", "data"), size=8, va="bottom"
                )
        ax.set_title(in_words(name) if shown == name else "True catch", fontsize=9)
        ax.set_ylim(bottom=0)
        weight_axis(ax.yaxis, name)
        year_axis(ax, labelled=False)
    forecast = "Forecast" if len(draws[0]["ssb"]) == 1 else "Forecast, with 50% and 95% intervals"
    fans = {"Assessment, with 95% interval": GREY, forecast: PALETTE[0]}
    entries = {label: {"color": colour} for label, colour in fans.items()}
    legend(figure, entries | ({"Reported catch": _REPORTED} if "true_catch" in draws[0] else {}))
    return figure


def equilibrium_curves(curves: pd.DataFrame, points: Mapping[str, float], of: str) -> Figure:
    """Draw the yield `of` catch or landings, SSB and risk against F.

    The bands are for advice error without Btrigger.
    """
    fmsy = "fmsy" if of == "catch" else f"fmsy_{of}"
    figure, (axes,) = panels(1, 3, width=3.6, height=3, sharex=True)
    styles = {run: style | {"marker": ""} for run, style in looks(list(_RUNS)).items()}
    for run, of_run in curves.groupby("run", sort=False):
        for ax, name in zip(axes, (f"median_{of}", "median_ssb", "risk"), strict=True):
            ax.plot(of_run["f"], of_run[name], **styles[run])
    first = curves[curves["run"] == "error_no_trigger"]
    for ax, name in zip(axes, (of, "ssb"), strict=False):
        low, high = first[f"{name}_5_percent"], first[f"{name}_95_percent"]
        ax.fill_between(first["f"], low, high, color=PALETTE[0], alpha=0.15, lw=0)
        title = in_words(name) if name == "ssb" else f"True {name}"
        ax.set_title(f"{title}: median, and 90% of years", fontsize=9)
        weight_axis(ax.yaxis, "ssb")
    axes[0].axvspan(points[f"{fmsy}_lower"], points[f"{fmsy}_upper"], color=GREY, alpha=0.1, lw=0)
    axes[1].axhline(points["blim"], **REFERENCE_LINE)
    axes[1].annotate(
        "Blim", (0.01, points["blim"]), xycoords=("axes fraction", "data"), size=8, va="bottom"
    )
    axes[2].set_title("Probability that SSB is below Blim", fontsize=9)
    axes[2].axhline(0.05, **REFERENCE_LINE)
    for ax, name, f, height in (
        (axes[0], "Fmsy", points[fmsy], 0.95),
        (axes[2], "Fp05", points["fp05"], 0.95),
        (axes[2], "Flim", points["flim"], 0.88),
    ):
        if not np.isnan(f):
            ax.axvline(f, **REFERENCE_LINE | {"linestyle": ":"})
            ax.annotate(f" {name}", (f, height), xycoords=("data", "axes fraction"), size=8)
    for ax in axes:
        ax.set(xlabel="Target Fbar", ylim=(0, None))
    keep_within(axes[2], "y", 0, 1)
    legend(figure, {_RUNS[run]: style for run, style in styles.items()})
    return figure


def stock_recruit(pairs: Pairs, curves: Curves, blim: float) -> Figure:
    figure, ((ax,),) = panels(1, 1, width=5.5, height=3.4)
    ssb = np.linspace(0, 1.05 * max(pairs.ssb.max(), blim), 200)
    draw_fan(ax, ssb, np.quantile(curves.recruits(ssb[:, None]), [0.05, 0.5, 0.95], axis=1))
    years = np.linspace(pairs.years[0], pairs.years[-1], len(pairs.ssb))
    dots = ax.scatter(pairs.ssb, pairs.recruits, c=years, s=14)
    figure.colorbar(dots, label="Year of recruitment", format="%d")
    ax.axvline(blim, **REFERENCE_LINE)
    ax.annotate(" Blim", (blim, 0.95), xycoords=("data", "axes fraction"), size=8)
    ax.set(xlabel="SSB", ylabel="Recruitment", xlim=(0, ssb[-1]), ylim=(0, None))
    ax.set_title("Stock-recruit curve: bootstrap median and 90% interval", fontsize=9)
    weight_axis(ax.xaxis, "ssb")
    weight_axis(ax.yaxis, "recruitment")
    return figure
