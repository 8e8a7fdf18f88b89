"""Figures by scenario and by year, of a study of single fits or of a closed loop."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from simstudy.closed_loop import figures as of_loops
from simstudy.closed_loop.results import LoopResults
from simstudy.fits import over_scenarios, over_years
from simstudy.fits.results import Results


def by_scenario(
    results: Results | LoopResults,
    metrics: str | Sequence[str] | None = None,
    quantities: Sequence[str] | None = None,
    scenarios: Sequence[str] | None = None,
) -> Figure:
    """Draw metrics of the summary with their 95% Monte Carlo intervals, a row for each scenario.

    There is a panel for each quantity, and for each period if a study of single fits has periods.
    A closed loop is drawn in its last period.

    Args:
        results: The results of a study or of a closed loop, from `simstudy.results`.
        metrics: One or more names from the column `metric` of the summary. The default is `mape`,
            or a closed loop's `prob1`.
        quantities: The quantities to draw, such as `ssb`. The default is SSB, Fbar, recruitment
            and catch, or the metric's own quantities.
        scenarios: The scenarios to draw, by label or by title. The default is up to 40 of them.
    """
    if isinstance(results, LoopResults):
        return of_loops.by_scenario(results, metrics or "prob1", quantities, scenarios)
    return over_scenarios.by_scenario(results, metrics or "mape", quantities, scenarios)


def by_year(
    results: Results | LoopResults,
    metric: str | None = None,
    quantities: Sequence[str] = ("ssb", "fbar", "recruitment", "catch"),
    scenarios: Sequence[str] | None = None,
) -> Figure:
    """Draw a metric by year, with a row for each scenario and a line for each estimator.

    The panels of one quantity share a scale, and the years of misreported catch are shaded.

    Args:
        results: The results of a study or of a closed loop, from `simstudy.results`.
        metric: A name from the column `metric` of `results.by_year`, such as `bias`. The default is
            `mape`. A closed loop has `median`, which is its default and draws fan charts of the
            true stock, and `risk`.
        quantities: The quantities to draw, each in a column of panels.
        scenarios: The scenarios to draw, by label or by title. The default is up to six of them,
            and more for a closed loop.
    """
    if isinstance(results, LoopResults):
        return of_loops.by_year(results, metric or "median", quantities, scenarios)
    return over_years.by_year(results, metric or "mape", quantities, scenarios)
