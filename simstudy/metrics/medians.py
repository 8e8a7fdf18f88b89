"""The medians of the errors over replicates, which a few wild ones cannot move."""

from simstudy.metrics.advice_mape import AdviceMape
from simstudy.metrics.scoring import Scores, UsualMetric, of_usual_series
from simstudy.protocols.metric import StoredFit


class MapeMedian(UsualMetric):
    """The median over replicates of each one's mean absolute percent error."""

    label = "Median MAPE (%)"
    statistic = "median"

    def score(self, fit: StoredFit) -> Scores:
        return of_usual_series(fit, "mape")


class BiasMedian(UsualMetric):
    """The median over replicates of each one's mean percent error."""

    label = "Median bias (%)"
    statistic = "median"

    def score(self, fit: StoredFit) -> Scores:
        return of_usual_series(fit, "bias")


class AdviceMapeMedian(AdviceMape):
    """The median absolute percent error of the F40% catch advice."""

    label = "Median absolute advice error (%)"
    statistic = "median"
