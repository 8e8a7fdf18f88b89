"""The audit's figures, drawn from its tables."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator

from simstudy.auditing.power import MULTIPLIERS, WANTED_POWER
from simstudy.auditing.result import Audit
from simstudy.auditing.tables import SERIES
from simstudy.auditing.verdict import factor_text, heading
from simstudy.protocols.evidence import CATCH, WEAK
from simstudy.protocols.quantities import Z_95
from simstudy.reporting.numbers import in_words
from simstudy.reporting.report import Plan
from simstudy.reporting.style import (
    GREY,
    PALETTE,
    keep_within,
    legend,
    looks,
    panels,
    plain,
    weight_axis,
    wrapped_panels,
    year_axis,
)

# The colours saturate no sooner, so that chance does not look dark.
_LEAST_DIGITS = 3


def evidence_map(audit: Audit) -> Figure:
    """Map the evidence for each window by its first and last year, negative for a decrease."""
    windows = audit.tables["windows"]
    causes = list(dict.fromkeys(windows["cause"]))
    figure, axes = wrapped_panels(len(causes), 3, width=3.3, height=3.0)
    windows = windows.assign(digits=windows["statistic"].clip(lower=0) / (2 * math.log(10)))
    most = max(windows["digits"].max(), _LEAST_DIGITS)
    for ax, cause in zip(axes, causes, strict=True):
        of_cause, found = windows[windows["cause"] == cause], audit.causes[cause]
        signed = of_cause.assign(
            signed=of_cause["digits"].where(of_cause["is_rise"], -of_cause["digits"])
        )
        first, last = (
            range(of_cause[n].min(), of_cause[n].max() + 1) for n in ("first_year", "last_year")
        )
        grid = signed.pivot(index="last_year", columns="first_year", values="signed")
        grid = grid.reindex(index=last, columns=first).to_numpy()
        extent = first[0] - 0.5, first[-1] + 0.5, last[0] - 0.5, last[-1] + 0.5
        style = {"cmap": "RdBu_r", "norm": Normalize(-most, most), "interpolation": "nearest"}
        image = ax.imshow(grid, origin="lower", extent=extent, aspect="auto", **style)
        if found.first_year is not None:
            ax.plot(found.first_year, found.last_year, "o", color="k", fillstyle="none", ms=9)
        title = f"{plain(heading(cause))}\nBayes factor {factor_text(found.bayes_factor)}"
        ax.set_title(title, fontsize=9)
        ax.set(
            xlabel="First year of the change", ylabel="Last year of the change", facecolor="0.85"
        )
        ax.grid(visible=False)
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    label = "log₁₀ Bayes factor (red: increase, blue: decrease)"
    figure.colorbar(image, ax=axes, label=label, shrink=min(1, 4 / figure.get_figheight()))
    return figure


def full_fits(audit: Audit) -> Figure:
    """Draw SSB, Fbar and the true catch under each explanation."""
    table = audit.tables["series"]
    labels = list(map(heading, table["cause"], table["optimum"]))
    styles = {
        name: style | {"marker": ""} for name, style in looks(list(dict.fromkeys(labels))).items()
    }
    figure, (axes,) = panels(1, len(SERIES), width=3.4, height=2.8)
    for ax, quantity in zip(axes, SERIES, strict=True):
        for label, of_label in table.groupby(np.array(labels), sort=False):
            ax.plot(of_label["year"], of_label[quantity], linewidth=1.2, **styles[label])
        ax.set(ylabel=in_words(quantity), ylim=(0, None))
        weight_axis(ax.yaxis, quantity)
        year_axis(ax)
    legend(figure, styles)
    return figure


def corrected_catch(audit: Audit) -> Figure:
    table = audit.tables["catch"].set_index("year")
    table = table.reindex(range(table.index.min(), table.index.max() + 1))
    figure, ((ax,),) = panels(1, 1, width=8, height=2.8)
    styles = {"Reported": {"color": "k", "linestyle": "-"}}
    if not np.allclose(table["assessed"], table["reported"], equal_nan=True):
        styles["As assessed"] = {"color": GREY, "linestyle": ":"}
        ax.plot(table["assessed"], **styles["As assessed"])
    styles["If there is a step"] = {"color": PALETTE[3], "linestyle": "--"}
    styles["Averaged over all explanations"] = {"color": PALETTE[0], "linestyle": "-."}
    ax.fill_between(table.index, table["low"], table["high"], color=PALETTE[3], alpha=0.2, lw=0)
    ax.plot(table["corrected"], **styles["If there is a step"])
    ax.plot(table["averaged"], **styles["Averaged over all explanations"])
    ax.plot(table["reported"], **styles["Reported"])
    # A multiplier that the data hardly determine has an interval that would flatten the lines.
    top = min(ax.get_ylim()[1], 3 * table[["reported", "assessed", "corrected"]].max().max())
    ax.set(ylabel="Catch (weight)", ylim=(0, top))
    year_axis(ax)
    legend(figure, styles)
    return figure


def power_curves(audit: Audit) -> Figure:
    table: pd.DataFrame = audit.tables["power"]
    figure, ((ax,),) = panels(1, 1, width=7, height=2.8)
    labels = table["first_year"].astype(str) + " to " + table["last_year"].astype(str)
    styles = looks(list(dict.fromkeys(labels)))
    for label, style in styles.items():
        of_label = table[labels == label]
        errors = 100 * Z_95 * of_label["mcse"]
        ax.errorbar(of_label["multiplier"], 100 * of_label["power"], errors, markersize=4, **style)
    ax.axhline(100 * WANTED_POWER, color=GREY, linewidth=0.8)
    ax.set(xscale="log", xlabel="True catch over reported catch", ylabel="Power to detect it (%)")
    ax.set_ylim(0, 100)
    keep_within(ax, "y", 0, 100)
    ax.set_xticks(MULTIPLIERS, [f"{multiplier:g}" for multiplier in MULTIPLIERS])
    ax.xaxis.set_minor_locator(NullLocator())
    legend(figure, styles, "Years of underreporting")
    return figure


def figure_plans(audit: Audit) -> Iterator[Plan]:
    """The figures with their captions, in the order of the page."""
    condition = "The data do not call for that correction."
    if audit.causes[CATCH].bayes_factor > WEAK:
        condition = "It holds only if misreporting is the cause."
    caption = (
        "The reported catch (solid line). The dashed line is the true catch if there is a step in "
        f"reporting, in its most probable years, with its 95% interval shaded. {condition} The "
        "dash-dotted line is averaged over all explanations, honest ones included."
    )
    yield Plan("corrected_catch", caption, partial(corrected_catch, audit))
    if audit.settings.window is None:
        caption = (
            "The evidence for a step of each cause. Each cell is one window, or run of years: "
            "read its first year along the bottom and its last year up the side. Its colour is "
            "the Bayes factor that the cause would have if those years had been named beforehand, "
            "which overstates the evidence for years that are picked from this figure. Red means "
            "a multiplier above 1 in those years, and blue one below 1. The ring marks the most "
            "probable window, and grey windows were not tested."
        )
        yield Plan("evidence", caption, partial(evidence_map, audit))
    if len(audit.tables["series"]):
        caption = (
            "Spawning stock biomass (SSB), mean fishing mortality (Fbar) and the true catch in "
            "the full fit of each explanation."
        )
        yield Plan("explanations", caption, partial(full_fits, audit))
    if not audit.settings.quick:
        caption = (
            "The power of the audit in simulations with this stock's own year effects. Each line "
            "is one period of underreporting, and shows how often the Bayes factor for the catch "
            "is above 3. Underreporting is found reliably where a line is above the grey one at "
            "80%. Bars are 95% Monte Carlo intervals."
        )
        yield Plan("power", caption, partial(power_curves, audit))
