"""The audit's figures, drawn from its tables."""

import math

import numpy as np
import pandas as pd
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator

from simstudy.auditing.power import MULTIPLIERS, WANTED_POWER
from simstudy.auditing.result import Audit
from simstudy.auditing.words import heading, p_text
from simstudy.metrics.coverage import Z_95
from simstudy.plots.style import (
    GREY,
    PALETTE,
    keep_within,
    legend,
    looks,
    panels,
    plain,
    wrapped_panels,
    year_axis,
)


def evidence_map(audit: Audit) -> Figure:
    """Map each window's score statistic by its first and last year, negative for a decrease."""
    windows, critical = audit.tables["windows"], audit.critical_value
    causes = list(dict.fromkeys(windows["cause"]))
    figure, axes = wrapped_panels(len(causes), 3, width=3.3, height=3.0)
    most = max(windows["statistic"].max(), critical if math.isfinite(critical) else 0)
    for ax, cause in zip(axes, causes, strict=True):
        own, found = windows[windows["cause"] == cause], audit.causes[cause]
        signed = own.assign(signed=own["statistic"].where(own["is_rise"], -own["statistic"]))
        first, last = (range(own[n].min(), own[n].max() + 1) for n in ("first_year", "last_year"))
        grid = signed.pivot(index="last_year", columns="first_year", values="signed")
        grid = grid.reindex(index=last, columns=first).to_numpy()
        extent = first[0] - 0.5, first[-1] + 0.5, last[0] - 0.5, last[-1] + 0.5
        style = {"cmap": "RdBu_r", "norm": Normalize(-most, most), "interpolation": "nearest"}
        image = ax.imshow(grid, origin="lower", extent=extent, aspect="auto", **style)
        passing = own[own["statistic"] > critical]
        ax.plot(passing["first_year"], passing["last_year"], "k.", markersize=1.5)
        if found.first_year is not None:
            ax.plot(found.first_year, found.last_year, "o", color="k", fillstyle="none", ms=9)
        ax.set_title(plain(f"{heading(cause)}: p = {p_text(found.p_value)}"), fontsize=9)
        ax.set(
            xlabel="First year of the change", ylabel="Last year of the change", facecolor="0.85"
        )
        ax.grid(visible=False)
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    label = "Score statistic (red: increase, blue: decrease)"
    figure.colorbar(image, ax=axes, label=label, shrink=min(1, 4 / figure.get_figheight()))
    return figure


def corrected_catch(audit: Audit) -> Figure:
    table = audit.tables["catch"].set_index("year")
    table = table.reindex(range(table.index.min(), table.index.max() + 1))
    figure, ((ax,),) = panels(1, 1, width=8, height=2.8)
    styles = {"Reported": {"color": "k", "linestyle": "-"}}
    if not np.allclose(table["assessed"], table["reported"], equal_nan=True):
        styles["With SAM's catch scales"] = {"color": GREY, "linestyle": ":"}
        ax.plot(table["assessed"], **styles["With SAM's catch scales"])
    styles["Corrected"] = {"color": PALETTE[3], "linestyle": "--"}
    ax.fill_between(table.index, table["low"], table["high"], color=PALETTE[3], alpha=0.2, lw=0)
    ax.plot(table["corrected"], **styles["Corrected"])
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
        own = table[labels == label]
        errors = 100 * Z_95 * own["mcse"]
        ax.errorbar(own["multiplier"], 100 * own["power"], errors, markersize=4, **style)
    ax.axhline(100 * WANTED_POWER, color=GREY, linewidth=0.8)
    ax.set(xscale="log", xlabel="True catch over reported catch", ylabel="Power to detect it (%)")
    ax.set_ylim(0, 100)
    keep_within(ax, "y", 0, 100)
    ax.set_xticks(MULTIPLIERS, [f"{each:g}" for each in MULTIPLIERS])
    ax.xaxis.set_minor_locator(NullLocator())
    legend(figure, styles, "Years of underreporting")
    return figure
