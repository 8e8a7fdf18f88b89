"""How often an operating model rejected the true stock that it first drew."""

import numpy as np

from simstudy.metrics.scoring import Scores, UsualMetric, indicator
from simstudy.protocols.metric import StoredFit


class Redrawn(UsualMetric):
    """The percentage of the data sets whose first true stock was rejected and drawn again."""

    label = "True stocks that were drawn again (%)"

    def score(self, fit: StoredFit) -> Scores:
        redraws = np.broadcast_to(fit["redraws"], fit["status"].shape)
        return {"": 100 * indicator(redraws > 0, np.where(fit["status"], redraws, np.nan))}
