"""The mean percent error."""

from simstudy.metrics.percent_error import over_ages, over_evaluated, percent_errors
from simstudy.metrics.scoring import Scores, UsualMetric
from simstudy.protocols.metric import StoredFit


class Bias(UsualMetric):
    """The mean percent error over the evaluation years, and over ages for a quantity at age."""

    label = "Bias (%)"

    def score(self, fit: StoredFit) -> Scores:
        return over_evaluated(fit, percent_errors(fit))

    def by_year(self, fit: StoredFit) -> Scores:
        return over_ages(percent_errors(fit))
