"""The figures of a report, chosen by what the study measured."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from matplotlib.figure import Figure

from simstudy.analysis.results import Results
from simstudy.plots import over_scenarios, over_years
from simstudy.plots.scenarios import MOST_ROWS, MOST_SCENARIOS
from simstudy.protocols.estimate import SERIES
from simstudy.reporting.named_metrics import what_is_best
from simstudy.store.cube import Cube

OF_A_METRIC = "metric_"
"""Begins the name of the figure of each metric that a study names."""
_MOST_PANELS = 6


@dataclass(frozen=True)
class Plan:
    """`most` is how many scenarios the figure can show."""

    name: str
    caption: str
    make: Callable[[], Figure]
    most: int = MOST_SCENARIOS


def figure_plans(cube: Cube, results: Results) -> Iterator[Plan]:
    """No label of a user's becomes a path, but a metric's name, which has only plain letters."""
    dots, lines = partial(over_scenarios.by_scenario, results), partial(over_years.by_year, results)
    has = set(zip(results.summary["metric"], results.summary["quantity"], strict=True))
    study, rows = results.study, MOST_ROWS
    for name, facts in results.metrics.items():
        yield Plan(
            f"{OF_A_METRIC}{name}", f"{facts.label}: {what_is_best(facts)}.", partial(dots, name)
        )
    is_about_intervals = study["verdict"] or study["interval_thresholds"]
    if is_about_intervals:
        yield Plan(
            "recovery", "The mean estimate against the truth.", partial(lines, "estimate"), rows
        )
        yield Plan("bias_by_year", "Bias by year.", partial(lines, "bias"), rows)
        for quantity, words in (("ssb", "SSB"), ("fbar", "Fbar")):
            caption = (
                f"The 95% intervals for {words}: how often they hold the truth, "
                "their bias in standard errors, and their mean standard error."
            )
            yield Plan(
                f"intervals_{quantity}",
                caption,
                partial(over_years.interval_quality, results, quantity),
                rows,
            )
        yield Plan(
            "parameters",
            "Recovery of the parameters. Bars span 95% of single estimates.",
            partial(over_scenarios.parameter_recovery, results),
            1,
        )
    if is_about_intervals and len(results.labels["estimator"]) == 1:
        return
    at_age = ("catch_at_age", "f_at_age", "n_at_age", "ssb")
    quantities = at_age if ("mape", "n_at_age") in has else ("ssb", "fbar", "recruitment", "catch")
    yield Plan("mape", "Mean absolute error over the evaluation years.", dots)
    yield Plan(
        "mape_median", "The median of that error over replicates.", partial(dots, "mape_median")
    )
    further = [name for name in results.labels["quantity"] if name not in SERIES]
    cut = f" It shows the first {_MOST_PANELS} of {len(further)}." * (len(further) > _MOST_PANELS)
    yield Plan(
        "mape_of_further_quantities",
        f"Mean absolute error of total biomass, and of any quantity that an estimator adds.{cut}",
        partial(dots, "mape", further[:_MOST_PANELS]),
    )
    yield Plan(
        "error_by_year", "Mean absolute error by year.", partial(lines, "mape", quantities), rows
    )
    if not is_about_intervals:
        yield Plan("bias_by_year", "Bias by year.", partial(lines, "bias", quantities), rows)
    if study["periods"]:
        for metric, words in (("relative_bias", "bias"), ("relative_rmse", "RMSE")):
            yield Plan(
                f"{metric}_catch",
                f"Relative {words} of catch, by period.",
                partial(dots, metric, ["catch"]),
            )
    yield Plan(
        "detection",
        "The mean detection statistic by year. The line at 1.645 is not a calibrated threshold.",
        partial(lines, "detection", [""]),
        rows,
    )
    yield Plan(
        "scale_error", "Error of the catch scale by year.", partial(lines, "mape", ["scale"]), rows
    )
    yield Plan(
        "scale_against_error",
        "Error of the catch scale against the errors that matter.",
        partial(over_scenarios.scale_against_error, results),
        rows,
    )
    yield Plan(
        "example_scale",
        "The catch scale in the first replicate, with 95% intervals.",
        partial(over_years.example_scale, results, cube),
        rows,
    )
    yield Plan(
        "mohn_rho",
        "Mean retrospective error.",
        partial(dots, "mohn_rho", ["ssb", "fbar", "recruitment"]),
    )
    yield Plan(
        "advice",
        "Error of the F40% catch advice.",
        partial(dots, ["advice_error", "advice_error_median", "advice_mape"]),
    )
    if len(results.labels["estimator"]) > 1:
        yield Plan(
            "regret",
            "How far each estimator's MAPE lies above the best one's in the same scenario.",
            partial(over_scenarios.regret, results),
        )
