"""The retrospective pattern, as measured by Mohn (1999)."""

from statistics import NormalDist

import numpy as np

from simstudy.arrays import Floats
from simstudy.metrics.scoring import (
    Scores,
    UsualMetric,
    at_position,
    indicator,
    last_present,
    mean_present,
    positive,
    stored_series,
)
from simstudy.protocols.estimate import Estimate, Status
from simstudy.protocols.metric import StoredFit
from simstudy.protocols.quantities import mean_relative_change

Z_90 = NormalDist().inv_cdf(0.95)


class RhoAdjustedOutside(UsualMetric):
    """The percentage of rho-adjusted terminal-year estimates outside the 90% interval."""

    label = "Rho-adjusted estimates outside the 90% interval (%)"
    needs_peels = True

    def score(self, fit: StoredFit) -> Scores:
        scores = {}
        for name, rho in stored_series(fit, "mohn_rho").items():
            if np.isnan(rho).all():
                scores[name] = rho
                continue
            log_se = fit.log_se[name]
            last = last_present(log_se)
            excess = np.abs(np.log1p(rho)) - Z_90 * at_position(log_se, last)
            # No rho can adjust the F or the catch of a closed year.
            excess = np.where(at_position(fit.estimate[name], last) == 0, np.nan, excess)
            scores[name] = 100 * indicator(excess > 0, excess)
        return scores


class FailedPeels(UsualMetric):
    """The number of a fit's retrospective peels that did not converge."""

    label = "Failed peels"

    def score(self, fit: StoredFit) -> Scores:
        return {"": np.where(fit["status"] == Status.CONVERGED, fit["failed_peels"], np.nan)}


class MohnRho(UsualMetric):
    """The mean over retrospective peels of (peel − full fit) / full fit in the peel's last year."""

    label = "Mohn's rho"
    needs_peels = True

    def score(self, fit: StoredFit) -> Scores:
        if "peel" not in fit.labels:
            return {}
        return {name: _rho(fit.estimate[name], fit.peels[name]) for name in fit.estimated_series}


def mohn_rho(estimate: Estimate, name: str) -> float:
    """Mohn's rho of one quantity of one estimate, or NaN if a peel failed."""
    if not estimate.peels or not all(p.converged and name in p.quantities for p in estimate.peels):
        return np.nan
    return mean_relative_change(
        estimate.quantities[name], (p.quantities[name] for p in estimate.peels)
    )


def _rho(full: Floats, peels: Floats) -> Floats:
    """A failed peel is all NaN, and so leaves no rho. One that ends in a closure is left out."""
    last = last_present(peels)
    of_peels, of_full = at_position(peels, last), at_position(full[..., None, :], last)
    rho = mean_present(of_peels / positive(of_full) - 1)
    return np.where(np.isnan(of_peels + of_full).any(axis=-1), np.nan, rho)
