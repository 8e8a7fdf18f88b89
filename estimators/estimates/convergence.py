"""How an optimization ended, as a status and a message."""

from collections.abc import Sequence

import numpy as np

from estimators.engine.laplace.fitting import Fit
from estimators.engine.laplace.search import Optimum
from estimators.engine.model.parameters import Block
from estimators.estimates.parameters import named_parameters
from simstudy.protocols.estimate import Status
from simstudy.remarks import listed


def verdict(optimum: Optimum, blocks: Sequence[Block]) -> tuple[Status, str]:
    """The status of a confirmed optimum, and what to try if it is a failure."""
    undetermined = optimum.undetermined()
    if optimum.is_stationary and not undetermined:
        return Status.CONVERGED, ""
    keys = [parameter.key for parameter in named_parameters(blocks)]
    if optimum.is_stationary:
        return Status.UNDETERMINED, (
            "the model is not identifiable, because the data cannot determine "
            f"{', '.join(keys[at] for at in undetermined[:4])}; couple the parameter with another "
            "(for SAM, in model.cfg), drop it from the model, or shorten the window"
        )
    steepest = keys[np.abs(optimum.at.gradient * optimum.free).argmax()]
    return Status.NOT_CONVERGED, (
        f"the optimizer did not converge: the gradient for {steepest} is still "
        f"{optimum.max_gradient:.2g}; try a simpler model"
    )


def limit_remark(fit: Fit) -> str:
    """Return a note that names the estimates which are only a limit of the optimizer.

    A variance of zero, or a correlation or a step at the end of its range, is a real estimate and
    is not named.
    """
    blocks, box = fit.laplace.problem.model.parameters, fit.box
    is_ours = [block.relative for block in blocks for _ in block.labels]
    limited = ~fit.optimum.free & (box.lower < box.upper) & is_ours
    keys = [each.key for each, at in zip(named_parameters(blocks), limited, strict=True) if at]
    if not keys:
        return ""
    return (
        f"the estimate of {listed(keys)} ended on a limit of the optimizer, and is not "
        "identifiable from the data"
    )
