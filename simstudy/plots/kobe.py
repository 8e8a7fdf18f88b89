"""The Kobe plot: a stock's path against its reference points."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from simstudy.arrays import ByYear
from simstudy.errors import InputError
from simstudy.management.reference_points import ReferencePoint
from simstudy.metrics.scoring import last_present
from simstudy.plots.style import (
    GREY,
    PALETTE,
    legend,
    looks_of_fits,
    panels,
    plain,
)
from simstudy.protocols.estimate import Estimate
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
    years, ssb, f = (each[np.isfinite(ssb + f)] for each in (np.array(stock.years), ssb, f))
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
