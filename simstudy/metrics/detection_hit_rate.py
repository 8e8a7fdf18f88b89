"""How often the detection statistic of Bousquet et al. (2010) finds underreporting."""

import numpy as np

from simstudy.metrics.scoring import Scores, UsualMetric, indicator, mean_present
from simstudy.protocols.estimate import DETECTION_THRESHOLD
from simstudy.protocols.metric import StoredFit


class DetectionHitRate(UsualMetric):
    """The percentage of underreported years whose detection statistic Z is above 1.645."""

    label = "Underreported years with Z above 1.645 (%)"
    ideal = 100.0

    def score(self, fit: StoredFit) -> Scores:
        return percent_flagged(fit, underreported=True)


def percent_flagged(fit: StoredFit, underreported: bool) -> Scores:
    """The percentage flagged among the years that were underreported, or among the others."""
    statistic = fit["detection"]
    if np.isnan(statistic).all():
        return {}
    flagged = 100 * indicator(statistic > DETECTION_THRESHOLD, statistic)
    counts = (mean_present(fit.truth["scale"]) > 1 + 1e-9) == underreported
    return {"": mean_present(np.where(counts, flagged, np.nan))}
