"""How much of a mean comes from the largest twentieth of the replicates."""

from simstudy.metrics.advice import AdviceMape
from simstudy.metrics.errors import RelativeRmse
from simstudy.metrics.scoring import TAIL, Scores, UsualMetric, of_usual_series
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


class MapeTailShare(UsualMetric):
    """The percentage of SSB's MAPE that comes from the worst 5% of the replicates."""

    label = "Share of the MAPE from the worst 5% of replicates (%)"
    ideal = 100 * TAIL
    statistic = "tail share"

    def score(self, fit: StoredFit) -> Scores:
        return {name: each for name, each in of_usual_series(fit, "mape").items() if name == "ssb"}


class AdviceTailShare(MapeTailShare):
    """The percentage of the advice MAPE that comes from the worst 5% of the replicates."""

    label = "Share of the advice MAPE from the worst 5% of replicates (%)"

    def score(self, fit: StoredFit) -> Scores:
        return AdviceMape().score(fit)


class RmseTailShare(MapeTailShare):
    """The percentage of the denominator of SSB's relative RMSE from the largest 5% of stocks."""

    label = "Share of the relative RMSE's denominator from the largest 5% of stocks (%)"

    def score(self, fit: StoredFit) -> Scores:
        parts = RelativeRmse().score(fit)
        return {"ssb": parts["ssb"][..., 1]} if "ssb" in parts else {}
