"""The mean absolute percent error."""

import numpy as np

from simstudy.metrics.percent_error import over_ages, over_evaluated, percent_errors
from simstudy.metrics.scoring import Scores, UsualMetric
from simstudy.protocols.metric import StoredFit


class Mape(UsualMetric):
    """The mean absolute percent error over the evaluation years, and over any ages."""

    label = "MAPE (%)"

    def score(self, fit: StoredFit) -> Scores:
        return over_evaluated(fit, _absolute(fit))

    def by_year(self, fit: StoredFit) -> Scores:
        return over_ages(_absolute(fit))


def _absolute(fit: StoredFit) -> Scores:
    return {name: np.abs(errors) for name, errors in percent_errors(fit).items()}
