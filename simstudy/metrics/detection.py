"""How often each sign of misreporting appears: a detection statistic, a catch scale, or AIC."""

import numpy as np

from simstudy.metrics.scoring import Scores, UsualMetric, indicator, mean_present, of_rivals
from simstudy.protocols.estimate import DETECTION_THRESHOLD
from simstudy.protocols.metric import StoredFit
from simstudy.protocols.quantities import Z_95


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


class DetectionFalseAlarmRate(UsualMetric):
    """The percentage of years without underreporting whose detection statistic Z is above 1.645."""

    label = "Other years with Z above 1.645 (%)"

    def score(self, fit: StoredFit) -> Scores:
        return percent_flagged(fit, underreported=False)


class ScaleExcludesOne(UsualMetric):
    """The percentage of fits in which a catch scale's 95% interval excludes 1, in any year."""

    label = "Fits whose interval for the catch scale excludes 1 (%)"

    def score(self, fit: StoredFit) -> Scores:
        log_se = fit.log_se["scale"]
        is_estimated = log_se > 0
        if not is_estimated.any():
            return {}
        # Most years have no scale of their own.
        scales, excludes = fit.estimate["scale"][is_estimated], np.zeros_like(is_estimated)
        excludes[is_estimated] = np.abs(np.log(scales)) > Z_95 * log_se[is_estimated]
        found, has_scale = (mask.any(axis=(-2, -1)) for mask in (excludes, is_estimated))
        return {"": np.where(has_scale, 100.0 * found, np.nan)}


class AicChoice(UsualMetric):
    """The percentage of data sets on which the estimator has the lowest AIC. A tie is shared."""

    label = "Chosen by AIC (%)"
    ideal = 100.0

    def score(self, fit: StoredFit) -> Scores:
        aic, likelihood = fit["aic"], fit["likelihood_id"]
        # AIC compares only the fits of the same observations.
        rivals = np.where(likelihood[..., None] == of_rivals(likelihood), of_rivals(aic), np.nan)
        least = np.fmin.reduce(rivals, axis=-1)
        share = (aic <= least) / np.maximum((rivals <= least[..., None]).sum(axis=-1), 1)
        has_rival = (~np.isnan(rivals)).sum(axis=-1) > 1
        return {"": np.where(has_rival, 100 * indicator(share, aic), np.nan)}
