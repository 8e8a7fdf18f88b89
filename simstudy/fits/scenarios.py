"""Which scenarios of a design a figure shows, and how it marks a metric."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from simstudy.errors import InputError
from simstudy.fits.results import Results, scenario_names
from simstudy.protocols.estimate import DETECTION_THRESHOLD
from simstudy.reporting.style import GREY, keep_within, plain, shade_years

MOST_ROWS = 6

# For what is no metric of the summary: the words for its axis, and the value of its guide line.
_OTHER_AXES = {
    "standardized_bias": ("Bias / standard error", 0.0),
    "detection": ("Detection statistic Z", DETECTION_THRESHOLD),
    "regret": ("Regret (percentage points)", 0.0),
}

# The greatest value of each metric that cannot be negative.
_GREATEST = {
    **dict.fromkeys(("coverage", "coverage_msd", "truth_above", "truth_below"), 1.0),
    **dict.fromkeys(("converged", "aic_choice", "redrawn", "scale_excludes_one"), 100.0),
    **dict.fromkeys(("detection_hit_rate", "detection_false_alarm_rate"), 100.0),
    **dict.fromkeys(("mape_tail_share", "advice_tail_share", "rmse_tail_share"), 100.0),
    "rho_adjusted_outside": 100.0,
    **dict.fromkeys(("mape", "mape_median", "advice_mape", "advice_mape_median"), np.inf),
    **dict.fromkeys(("relative_rmse", "regret", "failed_peels"), np.inf),
    **dict.fromkeys(("mean_log_se", "sd_log_error"), np.inf),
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
    if metric in _GREATEST and not results.is_users_own(metric):
        for ax in axes:
            keep_within(ax, axis, 0, _GREATEST[metric])


def guide(ax: Any, results: Results, metric: str, vertical: bool = False) -> str:
    """Draw a line at the metric's ideal, and return the words for its axis."""
    words, level = axis_of(results, metric)
    if np.isfinite(level):
        (ax.axvline if vertical else ax.axhline)(level, color=GREY, linewidth=0.7)
    return plain(words)
