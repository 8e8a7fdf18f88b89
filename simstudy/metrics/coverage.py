"""How often the interval exp(log x̂ ± 1.96 se) holds the truth x."""

import math

import numpy as np

from simstudy.arrays import Floats, Mask
from simstudy.metrics.scoring import Scores, UsualMetric, mean_present, once, positive
from simstudy.protocols.evidence import WIDEST
from simstudy.protocols.metric import StoredFit
from simstudy.protocols.quantities import Z_95

NOMINAL_COVERAGE = 0.95
WIDEST_LOG_SE = math.log(WIDEST) / (2 * Z_95)
"""A quantity whose logarithm has a greater standard error than this is not identifiable."""


class Coverage(UsualMetric):
    """The share of the evaluation years whose 95% confidence interval contains the truth."""

    label = "Coverage (share)"
    ideal = NOMINAL_COVERAGE
    scope = "interval"

    def score(self, fit: StoredFit) -> Scores:
        return {name: mean_present(hits) for name, hits in covered(fit).items()}


def inside_and_outside(error: Floats, se: Floats) -> tuple[Mask, Mask]:
    """Where the truth is inside the interval, and where outside. With no interval it is neither."""
    excess = np.abs(error) - Z_95 * se
    return excess <= 0, excess > 0


def covers(error: Floats, se: Floats) -> Floats:
    """1 or 0, and NaN where there is no interval."""
    inside, outside = inside_and_outside(error, se)
    return np.where(inside | outside, inside, np.nan)


@once
def with_intervals(fit: StoredFit) -> list[str]:
    """The series that have any standard error."""
    return [name for name in fit.estimated_series if not np.isnan(fit.log_se[name]).all()]


def log_error(fit: StoredFit, name: str, years: slice = slice(None)) -> Floats:
    """log(x̂ / x) by year, where there is a standard error and the truth is above zero."""
    ratio = fit.estimate[name][..., years] / positive(fit.truth[name][..., years])
    np.copyto(ratio, np.nan, where=np.isnan(fit.log_se[name][..., years]))
    return np.log(ratio, out=ratio)


def covered(fit: StoredFit) -> Scores:
    """Whether each interval of the evaluation years holds the truth."""
    return {
        name: covers(log_error(fit, name, fit.evaluated), fit.log_se[name][..., fit.evaluated])
        for name in with_intervals(fit)
    }


class CoverageMsd(UsualMetric):
    """The mean over the evaluation years of (coverage − 0.95)²."""

    label = "Mean squared deviation of coverage"
    scope = "interval"
    summarized_by = "of means"

    def score(self, fit: StoredFit) -> Scores:
        return covered(fit)

    def of_means(self, means: Floats) -> Floats:
        return mean_present((means - NOMINAL_COVERAGE) ** 2)
