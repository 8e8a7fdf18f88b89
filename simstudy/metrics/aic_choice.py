"""Which estimator Akaike's information criterion chooses."""

import numpy as np

from simstudy.metrics.scoring import Scores, UsualMetric, indicator, of_rivals
from simstudy.protocols.metric import StoredFit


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
