"""Minimizing within a box, by Newton steps on an approximate Hessian and then by BFGS."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.blas import dger
from scipy.linalg.lapack import dposv, dpotrf

from estimators.engine.model.parameters import Matrix, Vector

Trace = Callable[[str], None]

GRADIENT_TOLERANCE = 1e-3
"""A fit has converged only if no free parameter's gradient is larger."""
LEAST_CURVATURE = 1e-4
"""A direction with less curvature has a standard error above 100, and is not identifiable."""
_MOST_STEPS = 250
_LEAST_REACH = 1e-10
# A curvature this far below the greatest would be lost to rounding, and leave a matrix singular.
_ROUNDING = 1e-13
# Where the Hessian of the random effects turns singular, the Laplace approximation falls without
# bound. A search that is drawn there finds its gradient growing, at ever greater cost.
_RUNAWAY_GRADIENT, _RUNAWAY_GROWTH = 1e6, 1e4


@dataclass(frozen=True, eq=False)
class Evaluation:
    point: Vector
    value: float
    gradient: Vector
    workings: Any = None


class Objective(Protocol):
    far_trials_are_dear: bool
    """If true, a step that had to be cut short also limits the next."""

    def evaluate(self, point: Vector, near: Evaluation | None) -> Evaluation | None:
        """The value and the gradient, or None where they do not exist."""

    def approximate_hessian(self, at: Evaluation) -> Matrix: ...

    def hessian(self, at: Evaluation, free: NDArray[np.bool_], box: "Box") -> Matrix:
        """The Hessian among the `free` coordinates."""


@dataclass(frozen=True, eq=False)
class Box:
    """Bounds on the point, and on one step. Equal bounds hold a coordinate fixed."""

    lower: Vector
    upper: Vector
    longest_step: Vector

    def clip(self, point: Vector) -> Vector:
        return np.minimum(np.maximum(point, self.lower), self.upper)

    def free(self, at: Evaluation) -> NDArray[np.bool_]:
        """The coordinates that no bound stops from going downhill."""
        can_rise, can_fall = at.point < self.upper, at.point > self.lower
        return (can_fall | (at.gradient < 0)) & (can_rise | (at.gradient > 0))

    def max_gradient(self, at: Evaluation) -> float:
        slopes = zip(at.gradient.tolist(), at.point.tolist(), self._bounds, strict=True)
        downhill = [abs(g) for g, x, (low, high, _) in slopes if (x > low if g > 0 else x < high)]
        return max(downhill, default=0.0)

    def allows(self, point: Vector, step: Vector) -> bool:
        moves = zip(step.tolist(), point.tolist(), self._bounds, strict=True)
        return all(
            low - x <= s <= high - x and -most <= s <= most for s, x, (low, high, most) in moves
        )

    @cached_property
    def _bounds(self) -> list[list[float]]:
        # For so few values, Python is faster than NumPy.
        return np.column_stack([self.lower, self.upper, self.longest_step]).tolist()


@dataclass(frozen=True, eq=False)
class Optimum:
    """Where the optimizer ended. `confirm` adds the `hessian`, among the free coordinates."""

    at: Evaluation
    max_gradient: float
    free: NDArray[np.bool_]
    approximation: Matrix
    hessian: Matrix | None = None
    has_run_away: bool = False

    @property
    def is_stationary(self) -> bool:
        return self.max_gradient < GRADIENT_TOLERANCE

    @property
    def is_converged(self) -> bool:
        return self.is_stationary and not self.undetermined()

    def undetermined(self) -> list[int]:
        """The coordinates that weigh most in directions with no positive curvature."""
        assert self.hessian is not None
        if not np.isfinite(self.hessian).all():
            return np.flatnonzero(self.free)[~np.isfinite(np.diag(self.hessian))].tolist() or [0]
        if _curves_more_than(self.hessian, LEAST_CURVATURE):
            return []
        curvatures, directions = np.linalg.eigh(self.hessian)
        weight = (directions[:, curvatures < LEAST_CURVATURE] ** 2).sum(axis=1)
        chosen = [at for at in np.argsort(-weight) if weight[at] > 0.2 * weight.max()]
        return np.flatnonzero(self.free)[chosen].tolist()

    def covariance(self) -> Matrix:
        """The covariance of the search coordinates, treating those on a boundary as fixed."""
        assert self.hessian is not None
        covariance = np.zeros((len(self.free), len(self.free)))
        covariance[np.ix_(self.free, self.free)] = np.linalg.inv(self.hessian)
        return covariance


def minimize(
    objective: Objective,
    at: Evaluation,
    box: Box,
    hessian: Matrix | None = None,
    trace: Trace | None = None,
    rough: bool = False,
) -> Optimum:
    """Optimize from `at` until the gradient is small or no step helps.

    If `rough`, stop as soon as the optimum is near.
    """
    is_fresh = hessian is None
    hessian = positive_definite(objective.approximate_hessian(at)) if hessian is None else hessian
    reach = least_gradient = np.inf
    for count in range(_MOST_STEPS):
        max_gradient = box.max_gradient(at)
        if trace:
            trace(
                f"step {count:3d}  negative log likelihood {at.value:.8f}  max gradient "
                f"{max_gradient:.2e}"
            )
        least_gradient = min(least_gradient, max_gradient)
        if max_gradient > max(_RUNAWAY_GRADIENT, _RUNAWAY_GROWTH * least_gradient):
            return Optimum(at, max_gradient, box.free(at), hessian, has_run_away=True)
        step = _newton_step(at, hessian, box)
        decrement = -at.gradient.dot(step)
        if max_gradient < 0.5 * GRADIENT_TOLERANCE and decrement < 1e-6:
            break
        if (rough and decrement < 0.01) or reach < _LEAST_REACH:
            break
        longest = largest(step)
        if longest > reach:
            step, longest = step * (reach / longest), reach
        trial = _line_search(objective, at, step, box)
        if trial is None and is_fresh:
            break
        if trial is not None and objective.far_trials_are_dear:
            moved = largest(trial.point - at.point)
            reach = 1.5 * moved if moved < 0.9 * longest else max(reach, 2 * moved)
        # Far from the optimum the curvature changes faster than BFGS can learn it.
        is_fresh = trial is None or at.value - trial.value > 5 or count % 40 == 39
        if trial is not None and not is_fresh:
            hessian = _bfgs(hessian, trial.point - at.point, trial.gradient - at.gradient)
        at = trial or at
        if is_fresh:
            hessian = positive_definite(objective.approximate_hessian(at))
    return Optimum(at, box.max_gradient(at), box.free(at), hessian)


def confirm(objective: Objective, optimum: Optimum, box: Box, trace: Trace | None) -> Optimum:
    """Add the Hessian, and search on with it while it shows that the optimum lies further."""
    for attempts_left in range(3, -1, -1):
        at, free = optimum.at, optimum.free
        hessian = objective.hessian(at, free, box)
        full = optimum.approximation.copy()
        if np.isfinite(hessian).all():
            full[free], full[:, free] = 0, 0
            full[np.ix_(free, free)] = positive_definite(hessian)
        optimum = replace(optimum, approximation=full, hessian=hessian)
        decrement = -at.gradient @ _newton_step(at, full, box)
        is_at_end = optimum.has_run_away or (optimum.is_stationary and decrement < 1e-5)
        if not attempts_left or is_at_end:
            break
        further = minimize(objective, at, box, full, trace)
        if further.at is at:
            break
        optimum = further
    return optimum


def largest(values: Vector) -> float:
    """The largest absolute value of a few finite values, which Python finds faster than NumPy."""
    return max(map(abs, values.tolist()), default=0.0)


def positive_definite(matrix: Matrix) -> Matrix:
    if not np.isfinite(matrix).all():
        return np.eye(len(matrix))
    matrix = 0.5 * (matrix + matrix.T)
    if _curves_more_than(matrix, max(LEAST_CURVATURE, _ROUNDING * matrix.trace())):
        return matrix
    curvatures, directions = np.linalg.eigh(matrix)
    least = max(LEAST_CURVATURE, _ROUNDING * np.abs(curvatures).max(initial=0.0))
    return (directions * np.maximum(np.abs(curvatures), least)) @ directions.T


def _curves_more_than(matrix: Matrix, least: float) -> bool:
    """Whether all eigenvalues are above `least`, which is faster to tell than to find them."""
    return not len(matrix) or not dpotrf(matrix - least * np.eye(len(matrix)), clean=False)[1]


def _newton_step(at: Evaluation, hessian: Matrix, box: Box) -> Vector:
    """The minimum of the quadratic model within the box and the longest step, by active sets."""
    if box.allows(at.point, step := _solve(hessian, -at.gradient)):
        return step
    lower = np.maximum(box.lower - at.point, -box.longest_step)
    upper = np.minimum(box.upper - at.point, box.longest_step)
    step, free = np.zeros(len(step)), box.free(at)
    while free.any():
        change = np.zeros(len(step))
        change[free] = -_solve(hessian[free][:, free], (at.gradient + hessian @ step)[free])
        limit = np.where(change > 0, upper, lower)
        room = np.divide(limit - step, change, out=np.full(len(step), np.inf), where=change != 0)
        first = room.argmin()
        if room[first] >= 1:
            return step + change
        step += room[first] * change
        step[first], free[first] = limit[first], False
    return step


def _solve(hessian: Matrix, right: Vector) -> Vector:
    # NumPy's checks take several times as long as so small a solve.
    _, solution, is_singular = dposv(hessian.T, right)
    return np.linalg.solve(positive_definite(hessian), right) if is_singular else solution


def _line_search(objective: Objective, at: Evaluation, step: Vector, box: Box) -> Evaluation | None:
    slope, share = float(at.gradient.dot(step)), 1.0
    # Near the optimum, the gain can be less than the rounding of the value.
    rounding = 1e-10 * (1 + abs(at.value))
    for _ in range(12):
        # The overshoot lands a full step on its bound exactly.
        aim = at.point + (1 + 1e-12) * share * step
        trial = objective.evaluate(within := box.clip(aim), at)
        if trial is not None and trial.value <= at.value + 1e-4 * share * slope + rounding:
            return trial
        # The objective can rise sharply just short of a bound, as a variance nears zero.
        meets_bound = share == 1 and (within != aim).any()
        if trial is None:
            share *= 0.8 if meets_bound else 0.3
            continue
        excess = trial.value - at.value - share * slope
        if abs(trial.value - at.value) < 1e-5 and abs(trial.gradient @ step) < 0.7 * abs(slope):
            return trial
        share *= 0.8 if meets_bound else min(max(float(-0.5 * share * slope / excess), 0.1), 0.6)
    return None


def _bfgs(hessian: Matrix, step: Vector, change: Vector) -> Matrix:
    """The BFGS update with Powell's damping, which keeps the matrix positive definite."""
    expected = hessian.dot(step)
    modelled, seen = float(step.dot(expected)), float(step.dot(change))
    if not modelled > 0:
        return hessian
    if seen < 0.2 * modelled:
        share = 0.8 * modelled / (modelled - seen)
        change, seen = share * change + (1 - share) * expected, 0.2 * modelled
    # BLAS adds an outer product several times as fast as NumPy makes one.
    gained = dger(1 / seen, change, change, 1, 1, hessian.T)
    return dger(-1 / modelled, expected, expected, 1, 1, gained).T
