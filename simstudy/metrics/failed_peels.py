"""How many of a fit's peels failed."""

import numpy as np

from simstudy.metrics.scoring import Scores, UsualMetric
from simstudy.protocols.estimate import Status
from simstudy.protocols.metric import StoredFit


class FailedPeels(UsualMetric):
    """The number of a fit's retrospective peels that did not converge."""

    label = "Failed peels"

    def score(self, fit: StoredFit) -> Scores:
        return {"": np.where(fit["status"] == Status.CONVERGED, fit["failed_peels"], np.nan)}
