"""The figures of a report, chosen by what the study measured, with their captions."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial

from simstudy.fits import over_scenarios, over_years
from simstudy.fits.choices import is_about_false_alarms, worst_case
from simstudy.fits.headlines import what_is_best
from simstudy.fits.over_scenarios import MOST_ROWS
from simstudy.fits.results import Results, scenario_names, scenario_rows
from simstudy.protocols.estimate import SERIES
from simstudy.reporting.monte_carlo import MEANS
from simstudy.reporting.numbers import in_words
from simstudy.reporting.report import Plan
from simstudy.reporting.results import select
from simstudy.reporting.rows import MOST_SCENARIOS
from simstudy.store.cube import Cube

SPREADS = (
    "The symbol is the median over replicates, the thick bar holds the middle half of them, and "
    "the thin line holds 90%."
)
_BANDS = "Each band is a 95% Monte Carlo interval."
_MOST_QUANTITIES = 6
_MOST_SCENARIOS_AT_A_GLANCE = 12

# Each plan comes with the number of scenarios that its figure can show.
Plans = Iterator[tuple[Plan, int]]


def figure_plans(cube: Cube, results: Results) -> Iterator[Plan]:
    """Plan the figures. Of a user's text, only a metric's plain name becomes part of a path."""
    count = scenario_names(results, results.summary).nunique()
    for plan, most in _chosen(cube, results):
        cut = f" It shows {most} of the {count} scenarios." if count > most else ""
        yield replace(plan, caption=plan.caption + cut)


def _chosen(cube: Cube, results: Results) -> Plans:
    study, has_rivals = results.study, len(results.labels["estimator"]) > 1
    for name, facts in results.metrics.items():
        caption = f"{facts.label}: {what_is_best(facts)}. {MEANS}"
        draw = partial(over_scenarios.by_scenario, results, name)
        yield Plan(f"metric_{name}", caption, draw), MOST_SCENARIOS
    is_self_test = bool(study["verdict"] or study["interval_thresholds"])
    if is_self_test:
        yield from _of_self_test(results)
    if is_about_false_alarms(results):
        caption = (
            "How often the 95% confidence interval of the catch scale excludes 1. A good test is "
            f"near 5% in every row with honest catch, and far to the right in the others. {MEANS}"
        )
        draw = partial(over_scenarios.by_scenario, results, "scale_excludes_one")
        yield Plan("false_alarms", caption, draw), MOST_SCENARIOS
    yield from _of_distributions(results)
    if has_rivals or not is_self_test:
        yield from _of_errors(results, with_bias=not is_self_test)
        yield from _of_catch_scale(cube, results)
        yield from _of_advice(results, has_rivals)


def _bias_by_year(results: Results, quantities: tuple[str, ...] = SERIES) -> Plan:
    return Plan(
        "bias_by_year",
        "The mean percent error in each year. Below zero, the estimator understates the true "
        f"value. {_BANDS}",
        partial(over_years.by_year, results, "bias", quantities),
    )


def _of_self_test(results: Results) -> Plans:
    caption = (
        "The mean estimate in each year. The broad grey line behind it is the mean of the "
        "truth. An assessment that recovers itself stays on the grey line."
    )
    yield Plan("recovery", caption, partial(over_years.by_year, results, "estimate")), MOST_ROWS
    yield _bias_by_year(results), MOST_ROWS
    for quantity in ("ssb", "fbar"):
        caption = (
            f"The 95% confidence intervals for {in_words(quantity)}. On the left is the share of "
            "replicates whose interval holds the truth, which should be 0.95. In the middle is the "
            "bias in standard errors, which should be 0. On the right, a standard error that "
            f"lies below the grey dots understates the real spread of the estimates. {_BANDS}"
        )
        draw = partial(over_years.interval_quality, results, quantity)
        yield Plan(f"intervals_{quantity}", caption, draw), MOST_ROWS
    caption = (
        "The mean error of each parameter, with 1.96 standard deviations of its estimates on "
        "either side. A point far from zero, for the length of its bar, is a biased parameter."
    )
    yield Plan("parameters", caption, partial(over_scenarios.parameter_recovery, results)), 1


def _of_distributions(results: Results) -> Plans:
    caption = (
        "How far the estimated SSB lies from the truth, as the mean absolute percent error (MAPE) "
        f"over the evaluation years. Further left is better. {SPREADS} The cross is the mean."
    )
    draw = partial(over_scenarios.error_distribution, results)
    errors = scenario_rows(results, "mape", "ssb")
    further = results.factors[2:]
    if further and errors["scenario"].nunique() > _MOST_SCENARIOS_AT_A_GLANCE:
        levels = worst_case(results, errors)[list(further)].to_dict()
        shown = list(select(errors, **levels)["scenario"].unique()[:MOST_SCENARIOS])
        words = f"{caption} The further factors are at the levels that the answer names."
        yield Plan("error_by_operating_model", words, partial(draw, shown)), len(shown)
    yield Plan("error_distribution", caption, draw), MOST_SCENARIOS
    caption = (
        "The direction of the errors. Left of zero, the estimate or the advised catch is too low. "
        f"{SPREADS}"
    )
    draw = partial(over_scenarios.bias_distribution, results)
    yield Plan("bias_distribution", caption, draw), MOST_SCENARIOS


def _of_errors(results: Results, with_bias: bool) -> Plans:
    dots = partial(over_scenarios.by_scenario, results)
    caption = (
        f"The MAPE of each quantity, as a mean over replicates. Further left is better. {MEANS}"
    )
    yield Plan("mape", caption, dots), MOST_SCENARIOS
    caption = (
        "The median of the MAPE over replicates. Where it is far below the mean, a few replicates "
        f"drive that mean. {MEANS}"
    )
    yield Plan("mape_median", caption, partial(dots, "mape_median")), MOST_SCENARIOS
    further = [name for name in results.labels["quantity"] if name not in SERIES]
    caption = (
        "The MAPE of total biomass, and of any quantity that an estimator adds. Further left is "
        f"better. {MEANS}"
    )
    if len(further) > _MOST_QUANTITIES:
        caption += f" It shows the first {_MOST_QUANTITIES} of {len(further)}."
    draw = partial(dots, "mape", further[:_MOST_QUANTITIES])
    yield Plan("mape_of_further_quantities", caption, draw), MOST_SCENARIOS

    has = set(zip(results.summary["metric"], results.summary["quantity"], strict=True))
    at_age = ("catch_at_age", "f_at_age", "n_at_age", "ssb")
    quantities = at_age if ("mape", "n_at_age") in has else SERIES
    caption = (
        "The mean absolute percent error in each year, which shows when the errors arise. Lower "
        f"is better, and the panels of a column share their scale. {_BANDS}"
    )
    draw = partial(over_years.by_year, results, "mape", quantities)
    yield Plan("error_by_year", caption, draw), MOST_ROWS
    if with_bias:
        yield _bias_by_year(results, quantities), MOST_ROWS
    by_period = {
        "relative_bias": "The relative bias of the estimated catch in each period. Left of zero, "
        "the estimate falls short of the true catch.",
        "relative_rmse": "The relative root mean square error (RMSE) of the estimated catch in "
        "each period. Further left is better.",
    }
    for metric, words in by_period.items() if results.study["periods"] else ():
        draw = partial(dots, metric, ["catch"])
        yield Plan(f"{metric}_catch", f"{words} {MEANS}", draw), MOST_SCENARIOS


def _of_catch_scale(cube: Cube, results: Results) -> Plans:
    lines = partial(over_years.by_year, results)
    caption = (
        "The mean of the detection statistic in each year. It should rise in the years of "
        "underreported catch, and in no others. The line at 1.645 is not a calibrated threshold."
    )
    yield Plan("detection", caption, partial(lines, "detection", [""])), MOST_ROWS
    caption = (
        "The error in each year of the estimated catch scale, which is true catch over reported "
        f"catch. Lower is better. {_BANDS}"
    )
    yield Plan("scale_error", caption, partial(lines, "mape", ["scale"])), MOST_ROWS
    caption = (
        "The error of the catch scale against the errors of the stock. Points that rise to the "
        "right mean that a better catch scale buys a better assessment."
    )
    draw = partial(over_scenarios.scale_against_error, results)
    yield Plan("scale_against_error", caption, draw), MOST_ROWS
    caption = (
        "The catch scale in the first replicate, as an example. An estimator has found the "
        "misreporting if its band, a 95% confidence interval, holds the black dots."
    )
    yield (
        Plan("example_scale", caption, partial(over_years.example_scale, results, cube)),
        MOST_ROWS,
    )


def _of_advice(results: Results, has_rivals: bool) -> Plans:
    dots = partial(over_scenarios.by_scenario, results)
    caption = (
        "The mean of Mohn's rho. Near zero, a retrospective analysis would show nothing amiss, "
        f"however large the true error is. {MEANS}"
    )
    draw = partial(dots, "mohn_rho", ["ssb", "fbar", "recruitment"])
    yield Plan("mohn_rho", caption, draw), MOST_SCENARIOS
    caption = (
        "The percent error of the catch advice at F40%: its mean, its median and its mean absolute "
        f"value. Left of zero, less is advised than the true stock could bear. {MEANS}"
    )
    draw = partial(dots, ["advice_error", "advice_error_median", "advice_mape"])
    yield Plan("advice", caption, draw), MOST_SCENARIOS
    if has_rivals:
        caption = (
            "Regret: how far each estimator's MAPE lies above that of the best one in the same "
            f"scenario. A safe estimator is near zero in every row. {MEANS}"
        )
        yield Plan("regret", caption, partial(over_scenarios.regret, results)), MOST_SCENARIOS


def plans_across(runs: Mapping[str, Results]) -> Iterator[Plan]:
    shared = f"Each panel is a run, with up to {MOST_SCENARIOS} scenarios, and all share one scale."
    yield Plan(
        "error_distribution",
        "How far the estimated SSB lies from the truth, as the mean absolute percent error (MAPE). "
        f"Further left is better. {SPREADS} The cross is the mean. {shared}",
        partial(over_scenarios.error_distribution_by_run, runs),
    )
    for metric, quantity, words in (
        ("bias", "ssb", "The mean percent error of SSB. Left of zero, SSB is underestimated."),
        (
            "coverage",
            "ssb",
            "The share of 95% intervals for SSB that hold the truth; 0.95 is right.",
        ),
        ("advice_error_median", "", "The median error of the F40% catch advice; zero is right."),
    ):
        draw = partial(over_scenarios.by_run, runs, metric, quantity)
        yield Plan(metric, f"{words} {MEANS} {shared}", draw)
