"""Standard errors by importance resampling (Bousquet et al. 2010, Appendix A)."""

import numpy as np

from estimators.cohort.objective import CohortLikelihood, at_draws
from estimators.engine.laplace.search import Box, Optimum
from simstudy.arrays import ByYear

LEAST_EFFECTIVE_SIZE = 50


def resampled_errors(
    likelihood: CohortLikelihood, optimum: Optimum, box: Box, count: int
) -> tuple[dict[str, ByYear], float]:
    """Return the standard errors of the log series, and the effective sample size.

    They are standard deviations under the normalized likelihood. Draws come from the normal
    approximation that the Hessian gives. If too few of them carry weight, the standard errors are
    those of that approximation instead. The seed is fixed, so that a fit can be repeated.
    """
    assert optimum.hessian is not None
    rng = np.random.default_rng(2010)
    noise = rng.standard_normal((len(optimum.hessian), count))
    draws = np.repeat(optimum.at.point[:, None], count, axis=1)
    draws[optimum.free] += np.linalg.cholesky(np.linalg.inv(optimum.hessian)) @ noise
    nll, log_series = likelihood(at_draws, draws)

    inside = ((draws >= box.lower[:, None]) & (draws <= box.upper[:, None])).all(axis=0)
    log_weights = np.where(inside & np.isfinite(nll), 0.5 * (noise**2).sum(axis=0) - nll, -np.inf)
    weights = np.nan_to_num(np.exp(log_weights - log_weights.max()))
    effective_size = float(weights.sum() ** 2 / (weights**2).sum()) if weights.any() else 0.0
    chosen = np.flatnonzero(np.isfinite(nll))
    if effective_size >= LEAST_EFFECTIVE_SIZE:
        chosen = rng.choice(count, size=count, p=weights / weights.sum())
    return {name: each[chosen].std(axis=0) for name, each in log_series.items()}, effective_size
