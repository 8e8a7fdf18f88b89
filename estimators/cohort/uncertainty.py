"""The standard errors of a cohort fit, by importance resampling (Bousquet et al. 2010, Appendix A).

An estimate that is set by a limit of the optimizer is not identifiable, and has none.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from estimators.cohort import objective
from estimators.cohort.objective import CohortLikelihood, at_draws
from estimators.engine.laplace.search import Box, Optimum
from estimators.engine.model.parameters import Block, Vector
from estimators.parts.estimates import named_parameters
from simstudy.arrays import ByYear, Mask
from simstudy.errors import listed
from simstudy.protocols.estimator import Request

_NEGLIGIBLE = 0.01


def on_our_limits(optimum: Optimum, blocks: Sequence[Block], request: Request) -> Mask:
    """Mark the parameters that ended on a limit which the user did not choose.

    The lower limit of the catch CV is the user's own option, and so is a parameter held fixed.
    """
    parameters = named_parameters(blocks)
    is_ours = [p.name != "log_sd_catch" and p.key not in request.hold for p in parameters]
    return ~optimum.free & is_ours


def unidentified_catch(optimum: Optimum, blocks: Sequence[Block], request: Request) -> str:
    """Return a failure message if some year's catch ended on the optimizer's limit, or else ""."""
    limited = zip(named_parameters(blocks), on_our_limits(optimum, blocks, request), strict=True)
    years = [
        parameter.label
        for parameter, at in limited
        if at and parameter.name == "log_catch_multiple"
    ]
    if not (years and optimum.is_stationary):
        return ""
    return (
        f"the catch is not identifiable: in {listed(years, 4)} the optimizer stopped at its own "
        "limit, which would then set the result; give a finite `upper`, or censor fewer years"
    )


def without_limited(
    log_se: Mapping[str, ByYear],
    likelihood: objective.CohortLikelihood,
    theta: Vector,
    off_limits: Vector,
) -> dict[str, ByYear]:
    """Set to NaN the standard error of each value that differs at the parameters `off_limits`."""
    if np.array_equal(theta, off_limits):
        return dict(log_se)
    at, off = (
        likelihood(objective.description, vector)["quantities"] for vector in (theta, off_limits)
    )
    return {
        name: np.where(np.abs(np.log(off[name] / at[name])) < _NEGLIGIBLE, errors, np.nan)
        for name, errors in log_se.items()
    }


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
    return {name: series[chosen].std(axis=0) for name, series in log_series.items()}, effective_size
