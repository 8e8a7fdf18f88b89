"""How often an estimated catch scale points to misreporting."""

import numpy as np

from simstudy.metrics.coverage import Z_95
from simstudy.metrics.scoring import Scores, UsualMetric
from simstudy.protocols.metric import StoredFit


class ScaleExcludesOne(UsualMetric):
    """The percentage of fits in which a catch scale's 95% interval excludes 1, in any year."""

    label = "Fits whose interval for the catch scale excludes 1 (%)"

    def score(self, fit: StoredFit) -> Scores:
        log_se = fit.log_se["scale"]
        is_estimated = log_se > 0
        if not is_estimated.any():
            return {}
        excludes = is_estimated & (np.abs(np.log(fit.estimate["scale"])) > Z_95 * log_se)
        found, has_scale = (each.any(axis=(-2, -1)) for each in (excludes, is_estimated))
        return {"": np.where(has_scale, 100.0 * found, np.nan)}
