"""Figures of the diagnostics that refit a stock many times."""

import pandas as pd
import seaborn as sns
from matplotlib.figure import Figure

from simstudy.reporting.numbers import WORDS
from simstudy.reporting.style import (
    GREY,
    PALETTE,
    UNITS,
    legend,
    looks,
    panels,
    plain,
    wrapped_panels,
)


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
