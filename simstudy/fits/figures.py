"""The figures of a report, chosen by what the study measured, with their captions."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

from matplotlib.figure import Figure

from simstudy.factorial.placing import on_one_screen
from simstudy.factorial.report import cell_plan, effect_plans
from simstudy.fits import over_scenarios, over_years
from simstudy.fits.choices import is_about_false_alarms, worst_case
from simstudy.fits.headlines import what_is_best
from simstudy.fits.over_scenarios import MOST_ROWS
from simstudy.fits.results import Results, scenario_names, scenario_rows
from simstudy.fits.zipper import zipper
from simstudy.protocols.estimate import SERIES
from simstudy.reporting.monte_carlo import LEAST_REPLICATES, MEANS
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
_MOST_SCENARIOS_AT_A_GLANCE, _MOST_ROWS_AT_A_GLANCE = 12, 3


def figure_plans(cube: Cube, results: Results) -> Iterator[Plan]:
    """Plan the figures. Of a user's text, only a metric's plain name becomes part of a path."""
    return _Planner(cube, results).plans()


class _Planner:
    """A design that `is_crowded` has too many scenarios for a row each.

    Its metrics are drawn with the factors kept apart, and its other figures at the further factors'
    `levels` that the answer names.
    """

    def __init__(self, cube: Cube, results: Results) -> None:
        self.cube, self.results = cube, results
        cells = select(results.summary, metric="converged")
        self.count, errors = (
            scenario_names(results, cells).nunique(),
            scenario_rows(results, "mape", "ssb"),
        )
        further = [name for name in results.varied if name not in results.kind.sides]
        self.is_crowded = (
            bool(further) and len(errors) > 0 and self.count > _MOST_SCENARIOS_AT_A_GLANCE
        )
        self.levels: dict[str, Any] = {}
        if self.is_crowded:
            self.worst = worst_case(results, errors)
            self.levels = self.worst[further].to_dict()
            self.at_levels = list(select(errors, **self.levels)["scenario"].unique())

    def of_scenarios(self, name: str, caption: str, draw: Callable[..., Figure], most: int) -> Plan:
        """A figure with a row for each of at `most` so many scenarios."""
        if not self.is_crowded:
            cut = f" It shows {most} of the {self.count} scenarios." if self.count > most else ""
            return Plan(name, caption + cut, draw)
        most = _MOST_ROWS_AT_A_GLANCE if most == MOST_ROWS else most
        first = sorted(self.at_levels, key=lambda scenario: scenario != self.worst["scenario"])
        shown = [scenario for scenario in self.at_levels if scenario in first[:most]]
        cut = (
            f" It shows {len(shown)} of the {self.count} scenarios, with the further factors at "
            "the levels that the answer names."
        )
        return Plan(name, caption + cut, partial(on_one_screen, draw, scenarios=shown))

    def of_metric(
        self, name: str, words: str, metric: str, quantities: Sequence[str] | None = None
    ) -> Plan:
        """A metric in every cell. A crowded design has room for only its first quantity."""
        if self.is_crowded:
            return cell_plan(self.results, name, words, metric, *(quantities or ())[:1])
        draw = partial(over_scenarios.by_scenario, self.results, metric, quantities)
        return self.of_scenarios(name, f"{words} {MEANS}", draw, MOST_SCENARIOS)

    def by_year(self, name: str, caption: str, metric: str, quantities: Sequence[str]) -> Plan:
        draw = partial(over_years.by_year, self.results, metric, quantities)
        return self.of_scenarios(name, caption, draw, MOST_ROWS)

    def plans(self) -> Iterator[Plan]:
        results = self.results
        study, has_rivals = results.study, len(results.labels["estimator"]) > 1
        yield from effect_plans(results)
        for name, facts in results.metrics.items():
            yield self.of_metric(f"metric_{name}", f"{facts.label}: {what_is_best(facts)}.", name)
        is_self_test = bool(study["verdict"] or study["interval_thresholds"])
        if is_self_test:
            yield from self._of_self_test()
        if is_about_false_alarms(results):
            words = (
                "How often the 95% confidence interval of the catch scale excludes 1. A good test "
                "is near 5% wherever catch is honest, and far above that elsewhere."
            )
            yield self.of_metric("false_alarms", words, "scale_excludes_one")
        yield from self._of_distributions()
        if has_rivals or not is_self_test:
            yield from self._of_errors(with_bias=not is_self_test)
            yield from self._of_catch_scale()
            yield from self._of_advice(has_rivals)
        caption = (
            "Each replicate's 95% confidence interval for SSB in the last evaluation year, ranked "
            "by how many standard errors the estimate lies from the truth. Good intervals miss the "
            "truth only above the dashes, and as often on either side."
        )
        if len(results.labels["replicate"]) >= LEAST_REPLICATES:
            yield Plan("zipper", caption, partial(zipper, results, at=self.levels))

    def _bias_by_year(self, quantities: tuple[str, ...] = SERIES) -> Plan:
        caption = (
            "The mean percent error in each year. Below zero, the estimator understates the true "
            f"value. {_BANDS}"
        )
        return self.by_year("bias_by_year", caption, "bias", quantities)

    def _of_self_test(self) -> Iterator[Plan]:
        caption = (
            "The mean estimate in each year. The broad grey line behind it is the mean of the "
            "truth. An assessment that recovers itself stays on the grey line."
        )
        yield self.by_year("recovery", caption, "estimate", SERIES)
        yield self._bias_by_year()
        count = self.count * len(self.results.labels["estimator"])
        cut = f" It shows {MOST_ROWS} of the {count} cells." if count > MOST_ROWS else ""
        for quantity in ("ssb", "fbar"):
            caption = (
                f"The 95% confidence intervals for {in_words(quantity)}. On the left is the share "
                "of replicates whose interval holds the truth, which should be 0.95. In the middle "
                "is the bias in standard errors, which should be 0. On the right, a standard error "
                "that lies below the grey dots understates the real spread of the estimates. "
                f"{_BANDS}{cut}"
            )
            draw = partial(over_years.interval_quality, self.results, quantity)
            yield Plan(f"intervals_{quantity}", caption, draw)
        caption = (
            "The mean error of each parameter, with 1.96 standard deviations of its estimates on "
            "either side. A point far from zero, for the length of its bar, is a biased parameter."
        )
        if self.count > 1:
            caption += f" It shows 1 of the {self.count} scenarios."
        yield Plan("parameters", caption, partial(over_scenarios.parameter_recovery, self.results))

    def _of_distributions(self) -> Iterator[Plan]:
        caption = (
            "How far the estimated SSB lies from the truth, as the mean absolute percent error "
            f"(MAPE) over the evaluation years. Further left is better. {SPREADS} The cross is the "
            "mean."
        )
        draw = partial(over_scenarios.error_distribution, self.results)
        yield self.of_scenarios("error_distribution", caption, draw, MOST_SCENARIOS)
        caption = (
            "The direction of the errors. Left of zero, the estimate or the advised catch is too "
            f"low. {SPREADS}"
        )
        draw = partial(over_scenarios.bias_distribution, self.results)
        yield self.of_scenarios("bias_distribution", caption, draw, MOST_SCENARIOS)

    def _of_errors(self, with_bias: bool) -> Iterator[Plan]:
        results = self.results
        yield self.of_metric("mape", "The MAPE, as a mean over replicates. Less is better.", "mape")
        words = (
            "The median of the MAPE over replicates. Where it is far below the mean, a few "
            "replicates drive that mean."
        )
        yield self.of_metric("mape_median", words, "mape_median")
        if self.is_crowded:
            words = "The mean percent error. Below zero, the estimator understates the true value."
            yield self.of_metric("bias", words, "bias")
            words = "The share of 95% confidence intervals that hold the truth; 0.95 is right."
            yield self.of_metric("coverage", words, "coverage")
        else:
            further = [name for name in results.labels["quantity"] if name not in SERIES]
            words = "The MAPE of total biomass, and of any quantity that an estimator adds."
            if len(further) > _MOST_QUANTITIES:
                words += f" It shows the first {_MOST_QUANTITIES} of {len(further)}."
            name = "mape_of_further_quantities"
            yield self.of_metric(name, words, "mape", further[:_MOST_QUANTITIES])

        has_ages = len(select(results.summary, metric="mape", quantity="n_at_age")) > 0
        quantities = ("catch_at_age", "f_at_age", "n_at_age", "ssb") if has_ages else SERIES
        caption = (
            "The mean absolute percent error in each year, which shows when the errors arise. "
            f"Lower is better, and the panels of a column share their scale. {_BANDS}"
        )
        yield self.by_year("error_by_year", caption, "mape", quantities)
        if with_bias:
            yield self._bias_by_year(quantities)
        by_period = {
            "relative_bias": "The relative bias of the estimated catch. Below zero, the estimate "
            "falls short of the true catch.",
            "relative_rmse": "The relative root mean square error (RMSE) of the estimated catch. "
            "Less is better.",
        }
        periods = results.study["periods"]
        for metric, words in by_period.items() if periods else ():
            if self.is_crowded:
                last = max(periods, key=lambda name: periods[name][::-1])
                yield cell_plan(results, f"{metric}_catch", words, metric, "catch", last)
            else:
                yield self.of_metric(f"{metric}_catch", words, metric, ["catch"])

    def _of_catch_scale(self) -> Iterator[Plan]:
        caption = (
            "The mean of the detection statistic in each year. It should rise in the years of "
            "underreported catch, and in no others. The line at 1.645 is not a calibrated "
            "threshold."
        )
        yield self.by_year("detection", caption, "detection", [""])
        caption = (
            "The error in each year of the estimated catch scale, which is true catch over "
            f"reported catch. Lower is better. {_BANDS}"
        )
        yield self.by_year("scale_error", caption, "mape", ["scale"])
        caption = (
            "The error of the catch scale against the errors of the stock. Points that rise to the "
            "right mean that a better catch scale buys a better assessment."
        )
        draw = partial(over_scenarios.scale_against_error, self.results)
        yield self.of_scenarios("scale_against_error", caption, draw, MOST_ROWS)
        caption = (
            "The catch scale in the first replicate, as an example. An estimator has found the "
            "misreporting if its band, a 95% confidence interval, holds the black dots."
        )
        draw = partial(over_years.example_scale, self.results, self.cube)
        yield self.of_scenarios("example_scale", caption, draw, 2 if self.is_crowded else MOST_ROWS)

    def _of_advice(self, has_rivals: bool) -> Iterator[Plan]:
        words = (
            "The mean of Mohn's rho. Near zero, a retrospective analysis would show nothing amiss, "
            "however large the true error is."
        )
        yield self.of_metric("mohn_rho", words, "mohn_rho", ["ssb", "fbar", "recruitment"])
        meaning = "Below zero, less is advised than the true stock could bear."
        if self.is_crowded:
            words = f"The median percent error of the catch advice at F40%. {meaning}"
            yield self.of_metric("advice", words, "advice_error_median")
        else:
            caption = (
                "The percent error of the catch advice at F40%: its mean, its median and its mean "
                f"absolute value. {meaning} {MEANS}"
            )
            metrics = ["advice_error", "advice_error_median", "advice_mape"]
            draw = partial(over_scenarios.by_scenario, self.results, metrics)
            yield self.of_scenarios("advice", caption, draw, MOST_SCENARIOS)
        if has_rivals:
            caption = (
                "Regret: how far each estimator's MAPE lies above that of the best one in the same "
                f"scenario. A safe estimator is near zero in every row. {MEANS}"
            )
            draw = partial(over_scenarios.regret, self.results)
            yield self.of_scenarios("regret", caption, draw, MOST_SCENARIOS)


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
