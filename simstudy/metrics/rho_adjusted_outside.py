"""Whether Mohn's rho would prompt an adjustment of the terminal-year estimate."""

from statistics import NormalDist

import numpy as np

from simstudy.metrics.scoring import (
    Scores,
    UsualMetric,
    at_position,
    indicator,
    last_present,
    stored_series,
)
from simstudy.protocols.metric import StoredFit

Z_90 = NormalDist().inv_cdf(0.95)


class RhoAdjustedOutside(UsualMetric):
    """The percentage of rho-adjusted terminal-year estimates outside the 90% interval."""

    label = "Rho-adjusted estimates outside the 90% interval (%)"
    needs_peels = True

    def score(self, fit: StoredFit) -> Scores:
        scores = {}
        for name, rho in stored_series(fit, "mohn_rho").items():
            log_se = fit.log_se[name]
            last = last_present(log_se)
            excess = np.abs(np.log1p(rho)) - Z_90 * at_position(log_se, last)
            # No rho can adjust the F or the catch of a closed year.
            excess = np.where(at_position(fit.estimate[name], last) == 0, np.nan, excess)
            scores[name] = 100 * indicator(excess > 0, excess)
        return scores
