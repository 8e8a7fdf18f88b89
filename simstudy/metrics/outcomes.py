"""How often an estimator converges."""

import numpy as np

from simstudy.metrics.scoring import Scores, UsualMetric, indicator
from simstudy.protocols.estimate import Status
from simstudy.protocols.metric import StoredFit


class Redrawn(UsualMetric):
    """The percentage of the data sets whose first true stock was rejected and drawn again."""

    label = "True stocks that were drawn again (%)"

    def score(self, fit: StoredFit) -> Scores:
        redraws = np.broadcast_to(fit["redraws"], fit["status"].shape)
        return {"": 100 * indicator(redraws > 0, np.where(fit["status"], redraws, np.nan))}


class Converged(UsualMetric):
    """The percentage of the finished fits that converged."""

    label = "Converged (%)"
    ideal = 100.0

    def score(self, fit: StoredFit) -> Scores:
        status = fit["status"]
        return {"": np.where(status == Status.PENDING, np.nan, 100 * (status == Status.CONVERGED))}
