"""The percent error 100 (x̂ − x) / x of an estimate x̂: its means, its medians and its tails."""

from collections.abc import Callable, Iterator

import numpy as np

from simstudy.arrays import Floats
from simstudy.metrics.scoring import (
    TAIL,
    Scores,
    UsualMetric,
    mean_present,
    of_usual_series,
    positive,
    sum_over_first,
)
from simstudy.protocols.estimate import AT_AGE
from simstudy.protocols.metric import StoredFit


def percent_error(estimate: Floats, truth: Floats) -> Floats:
    """NaN where the truth is zero, as F is at an unfished age and in a closed year."""
    return 100 * (estimate - truth) / positive(truth)


def percent_errors(fit: StoredFit, years: slice) -> Scores:
    """The percent errors of each series in those years."""
    return {
        name: percent_error(fit.estimate[name][..., years], fit.truth[name][..., years])
        for name in fit.estimated_series
    }


def _truth_at_age(fit: StoredFit, name: str) -> Floats:
    """NaN where nothing is relative to it. A closed year has no catch to scale."""
    truth = positive(fit.truth[name])
    if name == "scale" and (is_closed := fit.truth["catch"] == 0).any():
        return np.where(is_closed[..., None], np.nan, truth)
    return truth


def _mean_errors(fit: StoredFit, size: Callable[[Floats], Floats]) -> Scores:
    """The mean `size` of the percent errors over the evaluation years and all ages."""
    errors = percent_errors(fit, fit.evaluated)
    means = {name: mean_present(size(values)) for name, values in errors.items()}
    for name in filter(AT_AGE.__contains__, fit.estimated):
        years = ..., fit.evaluated, slice(None)
        at_age = percent_error(fit.estimate[name][years], _truth_at_age(fit, name)[years])
        means[name] = mean_present(size(at_age), (-2, -1))
    return means


def yearly_errors(fit: StoredFit) -> Iterator[tuple[str, Floats, Floats]]:
    """Each quantity with its percent error and its absolute one by year, as means over any ages."""
    for name in fit.estimated:
        if name in AT_AGE:
            yield name, *_over_ages(fit.estimate[name], _truth_at_age(fit, name))
        else:
            errors = percent_error(fit.estimate[name], fit.truth[name])
            yield name, errors, np.abs(errors)


def _over_ages(estimate: Floats, truth: Floats) -> tuple[Floats, Floats]:
    """These are a summary's largest arrays, so the work is done in place in one copy.

    Its first axis is the age, since NumPy is slow to sum along a short last axis.
    """
    errors, truth = (np.moveaxis(values, -1, 0).copy() for values in (estimate, truth))
    errors -= truth
    errors *= 100
    errors /= truth
    absent = np.isnan(errors)
    np.copyto(errors, 0.0, where=absent)
    ages = sum_over_first(~absent)
    return errors.sum(axis=0) / ages, np.abs(errors, out=errors).sum(axis=0) / ages


class Mape(UsualMetric):
    """The mean absolute percent error over the evaluation years, and over any ages."""

    label = "MAPE (%)"

    def score(self, fit: StoredFit) -> Scores:
        return _mean_errors(fit, np.abs)


class Bias(UsualMetric):
    """The mean percent error over the evaluation years, and over ages for a quantity at age."""

    label = "Bias (%)"

    def score(self, fit: StoredFit) -> Scores:
        return _mean_errors(fit, np.positive)


class RelativeBias(UsualMetric):
    """The mean percent error of each series over a period."""

    label = "Relative bias (%)"
    scope = "period"

    def score(self, fit: StoredFit) -> Scores:
        errors = percent_errors(fit, fit.evaluated)
        return {name: mean_present(values) for name, values in errors.items()}


class RelativeRmse(UsualMetric):
    """100 √(mean (x̂ − x)² / mean x²), with both means over a period and the replicates."""

    label = "Relative RMSE (%)"
    scope = "period"
    summarized_by = "of means"

    def score(self, fit: StoredFit) -> Scores:
        return {name: _mean_squares(fit, name) for name in fit.estimated_series}

    def of_means(self, means: Floats) -> Floats:
        return 100 * np.sqrt(means[..., 0] / means[..., 1])


def _mean_squares(fit: StoredFit, name: str) -> Floats:
    """Of a series' error and of its truth, along a last axis, in the years that have an error."""
    estimate, truth = (values[name][..., fit.evaluated] for values in (fit.estimate, fit.truth))
    truth = np.where(np.isnan(percent_error(estimate, truth)), np.nan, truth)
    return mean_present(np.stack([(estimate - truth) ** 2, truth**2], axis=-2))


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
        return {"ssb": _mean_squares(fit, "ssb")[..., 1]} if "ssb" in fit.estimated else {}
