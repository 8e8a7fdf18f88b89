"""The Laplace approximation of a problem's marginal likelihood, with its exact gradient.

Newton's method finds the mode of the states. A year's density involves only that year and a few
before it, so their Hessian is banded, and every step costs time in proportion to the years.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from estimators.engine.derivatives import kernels
from estimators.engine.derivatives.kernels import Derivatives, identified
from estimators.engine.laplace.unknowns import Placement, unknowns_of
from estimators.engine.model.declaration import Problem
from estimators.engine.model.layout import ArrayLayout, Yearly, pack
from estimators.engine.model.parameters import Vector
from estimators.engine.native import banded
from estimators.engine.native.loops import compiled_loop

_LOG_TWO_PI = np.log(2 * np.pi)
_MOST_NEWTON_STEPS = 300
_LONGEST_STEP = 2.0
_USUAL_CURVATURE = 1e3
# The Newton steps allowed for one set of starting values, so that a hopeless fit ends in seconds.
_STEP_BUDGET = 4000


@dataclass(eq=False)
class Mode:
    """The result of the inner optimisation, to within the last Newton step `remainder`."""

    point: Vector
    joint_nll: float
    gradient: Vector
    factor: banded.Band
    remainder: Vector
    entries: Vector

    @cached_property
    def covariance(self) -> banded.Band:
        """The states' covariance given the parameters, within the band."""
        return banded.selected_inverse(self.factor)


class Laplace:
    """The Laplace approximation for one model and data set. Use it within `float64`.

    With `years`, a shorter problem such as a peel is masked out to that length, and so shares
    the full problem's compiled code.
    """

    def __init__(self, problem: Problem, years: int | None = None) -> None:
        self.problem = problem
        layout, self.data = pack(problem, years or problem.years)
        self.kernels = kernels.kernels_for(identified(layout))
        self.layout = self.kernels.layout
        self.state_size = layout.years * self.layout.state_count

        active = problem.active_states()
        keys = problem.yearly_keys().tobytes() if problem.yearly else b""
        self._index = unknowns_of(self.kernels, active.shape, active.tobytes(), keys)
        self.yearly, self.multipliers = self._index.yearly, self._index.multipliers
        self._given = np.zeros((self.layout.state_count, layout.years))
        if problem.given:
            self._given[:, : problem.years] = problem.state_table(problem.given).T
        self.unknowns, self.positions = self._index.in_point, self._index.of_lags
        self.own_positions = self._index.of_year[: problem.years]
        self._steps_left = _STEP_BUDGET
        self._last_entries: Vector | None = None

    @cached_property
    def derivatives(self) -> Derivatives:
        return self.kernels.derivatives

    @property
    def placement(self) -> Placement:
        return self._index.placement

    def point(self, states: NDArray[np.floating], theta: Vector) -> Vector:
        """States by year and parameters as one vector, with the inactive states as given.

        Any years past those of `states` repeat their last.
        """
        point = np.concatenate([self._given.ravel(), theta[self.yearly.count :]])
        years = np.minimum(self._index.years, len(states) - 1)
        point[self.unknowns] = states[years, self._index.states]
        return self.with_theta(point, theta)

    def with_theta(self, point: Vector, theta: Vector) -> Vector:
        """A copy of the point with other parameters. The yearly ones lie among its states."""
        point, yearly = point.copy(), self.yearly
        point[self.state_size :] = theta[yearly.count :]
        if yearly.count:
            point[yearly.in_point] = self._given.ravel()[yearly.in_point] + theta[yearly.keys]
        return point

    def theta(self, point: Vector) -> Vector:
        if not self.yearly.count:
            return point[self.state_size :]
        firsts = self.yearly.firsts
        return np.r_[point[firsts] - self._given.ravel()[firsts], point[self.state_size :]]

    def states(self, point: Vector) -> NDArray[np.floating]:
        return point[: self.state_size].reshape(-1, self.layout.years).T

    def report(self, point: Vector, slopes: bool = False) -> dict[str, Any]:
        """The model's log quantities, as `Kernels.by_year` gives them."""
        report = self.kernels.by_year(ArrayLayout.report, point, self.data, slopes)
        return {name: self._in_theta(*e) for name, e in report.items()} if slopes else report

    def with_slopes(self, yearly: Yearly, point: Vector) -> tuple[NDArray, NDArray, NDArray]:
        """A vector by year, with its derivatives in the lagged states and in all parameters."""
        return self._in_theta(*self.kernels.by_year(yearly, point, self.data, slopes=True))

    def _in_theta(
        self, values: NDArray, by_lagged: NDArray, by_model: NDArray
    ) -> tuple[NDArray, NDArray, NDArray]:
        if not self.yearly.count:
            return values, by_lagged, by_model
        return values, by_lagged, np.dstack([self.yearly.slopes(by_lagged), by_model])

    def curvature(self, point: Vector) -> tuple[float, Vector, Vector]:
        """The joint nll, its gradient in the unknown states, and the entries of its Hessian."""
        output = self.derivatives.curvature(point, self.data)
        return float(output[-1]), output[-1 - self.state_size :][self.unknowns], output

    def band(self, entries: Vector) -> banded.Band:
        return self.placement.band(entries)

    def band_of_blocks(self, blocks: NDArray[np.floating]) -> banded.Band:
        """The sum of a dense block over each year's lagged states, within the Hessian's pattern."""
        values = np.zeros((len(self.derivatives.entries), self.layout.years))
        values[:, : len(blocks)] = blocks[:, *self.derivatives.entries.T].T
        return self.band(values.ravel())

    def border_of_blocks(self, blocks: NDArray[np.floating]) -> NDArray[np.floating]:
        """The sum of blocks with a row for each of a year's lagged states, by unknown."""
        border = np.zeros((len(self.unknowns) + 1, blocks.shape[-1]))
        np.add.at(border, self.positions, blocks)
        return border[:-1]

    def mode_to_mean(self, mode: Mode) -> Vector:
        """How far the unknown states' mean lies from their mode, to first order."""
        return banded.solve(mode.factor, mode.gradient - self.trace_gradient(mode)[self.unknowns])

    def mode(
        self, point: Vector, tolerance: float, most_steps: int = _MOST_NEWTON_STEPS
    ) -> Mode | None:
        """Run the inner optimisation from `point`, and return None if it fails.

        It is Newton's method, damped where the Hessian is not positive definite.
        """
        nll, gradient, entries = self.curvature(point)
        damping, was_near = 0.0, False
        for _ in range(most_steps):
            self._steps_left -= 1
            if self._steps_left < 0 or not math.isfinite(nll):
                return None
            self._last_entries = entries
            factor, step, longest, damping = self._newton_step(entries, gradient, damping)
            if factor is None:
                return None
            is_near = damping == 0 and longest < tolerance
            # Under a tiny variance, a step too short to notice still changes the Hessian.
            if is_near and (was_near or _largest(gradient) < _USUAL_CURVATURE * tolerance):
                return Mode(point, nll, gradient, factor, step, entries)
            share, was_near = min(1.0, _LONGEST_STEP / (longest or 1.0)), is_near
            if len(self.multipliers):
                point, nll, slope = self._with_new_multipliers(point, nll, gradient, step)
            else:
                slope = float(gradient @ step)
            while True:
                trial = point.copy()
                trial[self.unknowns] += share * step
                trial_nll, gradient, entries = self.curvature(trial)
                if trial_nll <= nll + 1e-4 * share * slope + 1e-11 * (1 + abs(nll)):
                    break
                share *= 0.35
                if share < 1e-9:
                    return None
            point, nll = trial, trial_nll
        return None

    def _with_new_multipliers(
        self, point: Vector, nll: float, gradient: Vector, step: Vector
    ) -> tuple[Vector, float, float]:
        """Take the multipliers' part out of the `step`, and in full, so that the rest is downhill.

        Return the new point, the nll there, and its slope along what is left of the step.
        """
        point, rise = point.copy(), gradient[self.multipliers] @ step[self.multipliers]
        point[self.unknowns[self.multipliers]] += step[self.multipliers]
        step[self.multipliers] = 0
        return point, float(nll + rise), float(gradient @ step - rise)

    def constrained(self, point: Vector, mode: Mode) -> Vector:
        """Move a point near the mode so that it meets the constraints, at the least cost in nll."""
        point, gaps = point.copy(), np.zeros(len(self.unknowns))
        for _ in range(_MOST_NEWTON_STEPS if len(self.multipliers) else 0):
            gaps[self.multipliers] = self.curvature(point)[1][self.multipliers]
            if not _largest(gaps) > 1e-10:
                break
            step = banded.solve(mode.factor, -gaps)
            step[self.multipliers] = 0
            point[self.unknowns] += step
        return point

    def precision_factor(self, mode: Mode) -> banded.Band:
        """The factor of a precision whose draws, once `constrained`, are those of the states."""
        if not len(self.multipliers):
            return mode.factor
        band = self.band(mode.entries)
        rows = np.arange(len(band))[:, None] + np.arange(band.shape[1])
        band[np.isin(rows, self.multipliers)] = band[self.multipliers] = 0
        band[self.multipliers, 0] = 1
        banded.factorize(band)
        return band

    def variances_where_search_stops(self, point: Vector) -> NDArray[np.floating] | None:
        """The states' variances, year by state, where a failing inner optimisation stops.

        The result is None if the density is not finite at `point`.
        """
        self._last_entries = None
        self.mode(point, 1e-4)
        if self._last_entries is None:
            return None
        no_gradient = np.zeros(len(self.unknowns))
        factor = self._newton_step(self._last_entries, no_gradient, 0.0)[0]
        if factor is None:
            return None
        variances = banded.selected_inverse(factor)[:, 0]
        return variances[self.own_positions] * (self.own_positions >= 0)

    def _newton_step(
        self, entries: Vector, gradient: Vector, last_damping: float
    ) -> tuple[banded.Band | None, Vector, float, float]:
        """Return the Hessian's factor, the step, its longest element, and the damping.

        The damping is the least that makes the Hessian positive definite and the step short. Under
        constraints, it has one negative pivot for each, and no damping can shorten their step.
        """
        damping = 0.0
        while damping < 1e14:
            band = self.band(entries)
            if damping:
                band[:, 0] += damping
                band[self.multipliers, 0] = 0
            if banded.factorize(band):
                step = banded.solve(band, -gradient)
                if (longest := _largest(step)) < _LONGEST_STEP:
                    return band, step, longest, damping
            elif 0 < len(self.multipliers) == (band[:, 0] < 0).sum():
                step = banded.solve(band, -gradient)
                if math.isfinite(longest := _largest(step * self._index.is_state)):
                    return band, step, longest, damping
            damping = 3 * damping or max(last_damping / 5, 1e-3)
        return None, gradient, math.inf, damping

    def trace_gradient(self, mode: Mode) -> Vector:
        """The gradient of the joint nll plus ½ log det H, followed by the nll's cancelled part."""
        weights = self.placement.trace_weights(mode.covariance)
        return self.derivatives.trace_gradient(mode.point, self.data, weights)

    def solved_in_states(self, mode: Mode, by_unknown: Vector) -> Vector:
        """The inverse Hessian times a vector, laid out like the states of a point."""
        direction = np.zeros(self.state_size)
        direction[self.unknowns] = banded.solve(mode.factor, by_unknown)
        return direction

    def marginal(self, mode: Mode) -> tuple[float, Vector]:
        """The marginal nll and its gradient, both corrected for the mode's remainder."""
        output = self.trace_gradient(mode)
        partial, cancelled = output[:-1], output[-1]
        by_state = partial[self.unknowns]
        direction = self.solved_in_states(mode, by_state)
        implicit = self.derivatives.mixed_derivative(mode.point, self.data, direction)
        random_effects = len(by_state) - 2 * len(self.multipliers)
        log_determinant = np.log(np.abs(mode.factor[:, 0])).sum() - random_effects * _LOG_TWO_PI
        correction = (by_state - 0.5 * mode.gradient) @ mode.remainder
        nll = mode.joint_nll - cancelled + 0.5 * log_determinant + correction
        gradient = partial[self.state_size :] - implicit
        if self.problem.fields:
            constant, slopes = self.normalizer(mode.point[self.state_size :])
            nll, gradient = nll + constant, gradient + slopes
        if self.yearly.count:
            through_mode = direction[self.unknowns] @ self.yearly.border(mode.entries)
            gradient = np.concatenate([self.yearly.summed(partial) - through_mode, gradient])
        return float(nll + self.problem.offset), gradient

    def normalizer(self, theta: Vector) -> tuple[float, Vector]:
        """The random fields' normalizing constant, which the joint nll lacks, and its gradient."""
        total, gradient = 0.0, np.zeros(len(theta))
        for field in self.problem.fields:
            constant, slopes = field.normalizer(self.layout.by_name(theta), self.problem.years)
            total += constant
            for name, slope in slopes.items():
                gradient[self.layout.parameter_columns[name]] += slope
        return total, gradient


@compiled_loop
def _largest(values: Vector) -> float:
    """Return the largest absolute value, or NaN. NumPy takes several times as long."""
    most = total = 0.0
    for at in range(len(values)):
        size = abs(values[at])
        most, total = size if size > most else most, total + size
    return most if total == total else total
