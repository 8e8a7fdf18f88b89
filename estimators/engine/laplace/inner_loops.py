"""The inner optimisation, and the marginal likelihood at its end, each as one compiled call.

Newton's method finds the mode of the states. A year's density involves only that year and a few
before it, so their Hessian is banded, and every step costs time in proportion to the years.

The `unknowns` are the places in a point of the states that are searched, `is_state` tells them from
any Lagrange multipliers, and the `cells` are those of a `Placement`. The `room` is a work
array, which the routines and the banded loops use in turn.
"""

import math

import numpy as np
from numba import uint64 as index
from numpy.typing import NDArray

from estimators.engine.laplace.unknowns import Cells, assemble, weigh
from estimators.engine.model.parameters import Vector
from estimators.engine.native.banded import Band
from estimators.engine.native.banded_loops import factorize, invert, solve
from estimators.engine.native.loops import compiled_loop
from estimators.engine.native.routines import Routine, call

_LONGEST_STEP = 2.0
_USUAL_CURVATURE = 1e3
# Beyond this, nothing determines a state, and the log determinant is made of rounding errors.
_GREATEST_VARIANCE = 1e8


@compiled_loop
def find_mode(
    curvature: Routine,
    data: Vector,
    unknowns: NDArray[np.uint64],
    is_state: NDArray[np.bool_],
    cells: Cells,
    room: Vector,
    point: Vector,
    entries: Vector,
    gradient: Vector,
    factor: Band,
    step: Vector,
    first_slope: int,
    tolerance: float,
    most_steps: int,
) -> tuple[bool, int]:
    """Search from the `point` plus the `step`. Return whether it finds the mode, and its steps.

    The arrays from the `point` to the `step` are overwritten with those where the search ends. The
    `entries` are the output of `curvature`, in which the gradient begins at `first_slope`.
    """
    size, taken, was_near = len(unknowns), 0, False
    nll = slope = damping = moved = 0.0
    share = 1.0
    while True:
        for j in range(size):
            point[unknowns[j]] += (share - moved) * step[j]
        call(curvature, room, point, data, data, entries)
        ceiling = nll + 1e-4 * share * slope + 1e-11 * (1 + abs(nll))
        if taken and share and not entries[-1] <= ceiling:
            # A line search that fails goes back to where it began.
            moved, share = share, 0.35 * share if share > 3e-9 else 0.0
            continue
        nll, steepest = entries[-1], 0.0
        if taken == most_steps or not (share and math.isfinite(nll)):
            return False, taken
        taken += 1
        for j in range(size):
            gradient[j] = entries[index(first_slope) + unknowns[j]]
            steepest = max(steepest, abs(gradient[j]))
        longest, damping = newton_step(
            is_state, cells, room, entries, gradient, factor, step, damping
        )
        if not math.isfinite(longest):
            return False, taken
        is_near = damping == 0 and longest < tolerance
        # Under a tiny variance, a step too short to notice still changes the Hessian.
        if is_near and (was_near or steepest < _USUAL_CURVATURE * tolerance):
            return True, taken
        was_near, slope, moved = is_near, 0.0, 0.0
        share = _LONGEST_STEP / max(longest, _LONGEST_STEP)
        for j in range(size):
            if is_state[j]:
                slope += gradient[j] * step[j]
            else:
                # The multipliers take their part of the step in full, so that the rest is downhill.
                nll += gradient[j] * step[j]
                point[unknowns[j]] += step[j]
                step[j] = 0.0


@compiled_loop
def newton_step(
    is_state: NDArray[np.bool_],
    cells: Cells,
    room: Vector,
    entries: Vector,
    gradient: Vector,
    factor: Band,
    step: Vector,
    last_damping: float,
) -> tuple[float, float]:
    """Write the Hessian's factor and the step. Return the step's longest element, and the damping.

    The damping is the least that makes the Hessian positive definite and the step short. Under
    constraints, it has one negative pivot for each, and no damping can shorten their step.
    """
    damping = 0.0
    while damping < 1e14:
        assemble(cells, entries, factor)
        constraints = 0
        for j in range(len(step)):
            factor[j, 0] += damping * is_state[j]
            constraints += not is_state[j]
            step[j] = -gradient[j]
        if factorize(factor, room, constraints) == constraints:
            solve(factor, step)
            longest = total = 0.0
            for j in range(len(step)):
                longest, total = max(longest, abs(step[j]) * is_state[j]), total + step[j]
            if math.isfinite(total) and (constraints or longest < _LONGEST_STEP):
                return longest, damping
        damping = 3 * damping if damping else max(last_damping / 5, 1e-3)
    return math.inf, damping


@compiled_loop
def integrate(
    trace_gradient: Routine,
    mixed_derivative: Routine,
    data: Vector,
    unknowns: NDArray[np.uint64],
    cells: Cells,
    room: Vector,
    point: Vector,
    gradient: Vector,
    factor: Band,
    remainder: Vector,
    covariance: Band,
    weights: Vector,
    partial: Vector,
    adjoint: Vector,
    total: Vector,
) -> float:
    """Write the arrays of an `Integral`, from the `covariance` on, and return what it adds.

    That is NaN if a state is not determined. The `adjoint` must be zero at first, and the `room`
    must have space for the unknowns.
    """
    invert(factor, room, covariance)
    weigh(cells, covariance, weights)
    call(trace_gradient, room, point, data, weights, partial)
    added, product, by_state = -partial[-1], 1.0, room
    for j in range(len(unknowns)):
        by_state[j] = partial[unknowns[j]]
        added += (by_state[j] - 0.5 * gradient[j]) * remainder[j]
        if covariance[j, 0] > _GREATEST_VARIANCE:
            added = math.nan
        # A logarithm for each pivot would take as long as the solve.
        product *= abs(factor[j, 0])
        if not 1e-100 < product < 1e100:
            added, product = added + 0.5 * math.log(product), 1.0
    solve(factor, by_state)
    for j in range(len(unknowns)):
        adjoint[unknowns[j]] = by_state[j]
    call(mixed_derivative, room, point, data, adjoint, total)
    for k in range(len(total)):
        total[k] = partial[index(len(adjoint) + k)] - total[k]
    return added + 0.5 * math.log(product)
