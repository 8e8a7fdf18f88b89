"""How often the detection statistic of Bousquet et al. (2010) raises a false alarm."""

from simstudy.metrics.detection_hit_rate import percent_flagged
from simstudy.metrics.scoring import Scores, UsualMetric
from simstudy.protocols.metric import StoredFit


class DetectionFalseAlarmRate(UsualMetric):
    """The percentage of years without underreporting whose detection statistic Z is above 1.645."""

    label = "Other years with Z above 1.645 (%)"

    def score(self, fit: StoredFit) -> Scores:
        return percent_flagged(fit, underreported=False)
