"""The percent error 100 (x̂ − x) / x of an estimate x̂: its means, its medians and its tails."""

import numpy as np

from simstudy.arrays import Floats
from simstudy.metrics.scoring import (
    TAIL,
    Scores,
    UsualMetric,
    mean_present,
    of_usual_series,
    once,
    positive,
)
from simstudy.protocols.estimate import AT_AGE
from simstudy.protocols.metric import StoredFit


def percent_error(estimate: Floats, truth: Floats) -> Floats:
    """NaN where the truth is zero, as F is at an unfished age and in a closed year."""
    return 100 * (estimate - truth) / positive(truth)


@once
def percent_errors(fit: StoredFit) -> Scores:
    """The percent errors by year, and also by age for a quantity at age."""
    errors = {name: percent_error(fit.estimate[name], fit.truth[name]) for name in fit.estimated}
    if "scale" in errors:
        # A closed year has no catch to scale.
        errors["scale"] = np.where(fit.truth["catch"][..., None] == 0, np.nan, errors["scale"])
    return errors


def over_evaluated(fit: StoredFit, errors: Scores) -> Scores:
    """The means over the evaluation years and all ages."""
    return {
        name: mean_present(values[..., fit.evaluated, :], (-2, -1))
        if name in AT_AGE
        else mean_present(values[..., fit.evaluated])
        for name, values in errors.items()
    }


def over_ages(errors: Scores) -> Scores:
    return {
        name: mean_present(values) if name in AT_AGE else values for name, values in errors.items()
    }


class Mape(UsualMetric):
    """The mean absolute percent error over the evaluation years, and over any ages."""

    label = "MAPE (%)"

    def score(self, fit: StoredFit) -> Scores:
        return over_evaluated(fit, _absolute(fit))

    def by_year(self, fit: StoredFit) -> Scores:
        return over_ages(_absolute(fit))


def _absolute(fit: StoredFit) -> Scores:
    return {name: np.abs(errors) for name, errors in percent_errors(fit).items()}


class Bias(UsualMetric):
    """The mean percent error over the evaluation years, and over ages for a quantity at age."""

    label = "Bias (%)"

    def score(self, fit: StoredFit) -> Scores:
        return over_evaluated(fit, percent_errors(fit))

    def by_year(self, fit: StoredFit) -> Scores:
        return over_ages(percent_errors(fit))


class RelativeBias(UsualMetric):
    """The mean percent error of each series over a period."""

    label = "Relative bias (%)"
    scope = "period"

    def score(self, fit: StoredFit) -> Scores:
        errors = percent_errors(fit)
        return over_evaluated(fit, {name: errors[name] for name in fit.estimated_series})


class RelativeRmse(UsualMetric):
    """100 √(mean (x̂ − x)² / mean x²), with both means over a period and the replicates."""

    label = "Relative RMSE (%)"
    scope = "period"
    summarized_by = "of means"

    def score(self, fit: StoredFit) -> Scores:
        scores = {}
        for name in fit.estimated_series:
            truth = np.where(np.isnan(percent_errors(fit)[name]), np.nan, fit.truth[name])
            squares = np.stack([(fit.estimate[name] - truth) ** 2, truth**2], axis=-2)
            scores[name] = mean_present(squares[..., fit.evaluated])
        return scores

    def of_means(self, means: Floats) -> Floats:
        return 100 * np.sqrt(means[..., 0] / means[..., 1])


class MapeMedian(UsualMetric):
    """The median over replicates of each one's mean absolute percent error."""

    label = "Median MAPE (%)"
    summarized_by = "median"

    def score(self, fit: StoredFit) -> Scores:
        return of_usual_series(fit, "mape")


class BiasMedian(UsualMetric):
    """The median over replicates of each one's mean percent error."""

    label = "Median bias (%)"
    summarized_by = "median"

    def score(self, fit: StoredFit) -> Scores:
        return of_usual_series(fit, "bias")


class MapeTailShare(UsualMetric):
    """The percentage of SSB's MAPE that comes from the worst 5% of the replicates."""

    label = "Share of the MAPE from the worst 5% of replicates (%)"
    ideal = 100 * TAIL
    summarized_by = "tail share"

    def score(self, fit: StoredFit) -> Scores:
        return {
            name: scores for name, scores in of_usual_series(fit, "mape").items() if name == "ssb"
        }


class RmseTailShare(MapeTailShare):
    """The percentage of the denominator of SSB's relative RMSE from the largest 5% of stocks."""

    label = "Share of the relative RMSE's denominator from the largest 5% of stocks (%)"

    def score(self, fit: StoredFit) -> Scores:
        parts = RelativeRmse().score(fit)
        return {"ssb": parts["ssb"][..., 1]} if "ssb" in parts else {}
