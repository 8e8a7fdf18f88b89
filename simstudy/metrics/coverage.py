"""How often the interval exp(log x̂ ± 1.96 se) holds the truth x."""

import math
from statistics import NormalDist

import numpy as np

from simstudy.arrays import Floats
from simstudy.metrics.scoring import Scores, UsualMetric, indicator, mean_present, once, positive
from simstudy.protocols.evidence import WIDEST
from simstudy.protocols.metric import StoredFit

NOMINAL_COVERAGE = 0.95
Z_95 = NormalDist().inv_cdf(0.975)
WIDEST_LOG_SE = math.log(WIDEST) / (2 * Z_95)
"""A quantity whose logarithm has a greater standard error than this is not identifiable."""


class Coverage(UsualMetric):
    """The share of the evaluation years whose 95% confidence interval contains the truth."""

    label = "Coverage (share)"
    ideal = NOMINAL_COVERAGE
    scope = "interval"

    def score(self, fit: StoredFit) -> Scores:
        return {name: mean_present(hits[..., fit.evaluated]) for name, hits in covered(fit).items()}


def covers(error: Floats, se: Floats) -> Floats:
    """1 or 0, and NaN where there is no interval."""
    excess = np.abs(error) - Z_95 * se
    return indicator(excess <= 0, excess)


@once
def log_errors(fit: StoredFit) -> Scores:
    """log(x̂ / x) by year, where there is a standard error and the truth is above zero."""
    return {
        name: np.log(fit.estimate[name] / np.where(np.isnan(se), np.nan, positive(fit.truth[name])))
        for name in fit.estimated_series
        if not np.isnan(se := fit.log_se[name]).all()
    }


@once
def covered(fit: StoredFit) -> Scores:
    return {name: covers(errors, fit.log_se[name]) for name, errors in log_errors(fit).items()}


class CoverageMsd(UsualMetric):
    """The mean over the evaluation years of (coverage − 0.95)²."""

    label = "Mean squared deviation of coverage"
    scope = "interval"
    summarized_by = "of means"

    def score(self, fit: StoredFit) -> Scores:
        return {name: hits[..., fit.evaluated] for name, hits in covered(fit).items()}

    def of_means(self, means: Floats) -> Floats:
        return mean_present((means - NOMINAL_COVERAGE) ** 2)
