"""Estimates that are set by a limit of the optimizer, and so are not identifiable."""

from collections.abc import Mapping, Sequence

import numpy as np

from estimators.cohort import objective
from estimators.engine.laplace.search import Optimum
from estimators.engine.model.parameters import Block, Vector
from estimators.estimates.parameters import named_parameters
from simstudy.arrays import ByYear, Mask
from simstudy.protocols.estimator import Request
from simstudy.remarks import listed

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
    years = [each.label for each, at in limited if at and each.name == "log_catch_multiple"]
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
        likelihood(objective.description, each)["quantities"] for each in (theta, off_limits)
    )
    return {
        name: np.where(np.abs(np.log(off[name] / at[name])) < _NEGLIGIBLE, errors, np.nan)
        for name, errors in log_se.items()
    }
