"""The Laplace approximation of a problem's marginal likelihood, with its exact gradient."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from estimators.engine.derivatives import kernels
from estimators.engine.derivatives.kernels import Derivatives, identified
from estimators.engine.laplace.inner import InnerProblem, Integral, Mode
from estimators.engine.laplace.unknowns import Placement, unknowns_of
from estimators.engine.model.declaration import Problem
from estimators.engine.model.layout import ArrayLayout, Yearly, pack
from estimators.engine.model.parameters import Vector
from estimators.engine.native import banded

_LOG_TWO_PI = math.log(2 * math.pi)
_MOST_NEWTON_STEPS = 300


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
        self.index = unknowns_of(self.kernels, active.shape, active.tobytes(), keys)
        self.yearly, self.multipliers = self.index.yearly, self.index.multipliers
        self._given = np.zeros((self.layout.state_count, layout.years))
        if problem.given:
            self._given[:, : problem.years] = problem.state_table(problem.given).T
        self.unknowns, self.positions = self.index.in_point, self.index.of_lags
        self.own_positions = self.index.of_year[: problem.years]

    @cached_property
    def derivatives(self) -> Derivatives:
        return self.kernels.derivatives

    @cached_property
    def _inner(self) -> InnerProblem:
        return InnerProblem(self.index, self.derivatives.routines, self.data)

    @property
    def placement(self) -> Placement:
        return self.index.placement

    def point(self, states: NDArray[np.floating], theta: Vector) -> Vector:
        """States by year and parameters as one vector, with the inactive states as given.

        Any years past those of `states` repeat their last.
        """
        point = np.concatenate([self._given.ravel(), theta[self.yearly.count :]])
        years = np.minimum(self.index.years, len(states) - 1)
        point[self.unknowns] = states[years, self.index.states]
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
        return banded.solve(mode.factor, mode.gradient - self.integral(mode).partial[self.unknowns])

    def mode(
        self,
        point: Vector,
        tolerance: float,
        most_steps: int = _MOST_NEWTON_STEPS,
        move: Vector | None = None,
    ) -> Mode | None:
        """Run the inner optimisation from `point`, and return None if it fails.

        It is Newton's method, damped where the Hessian is not positive definite. Any `move` is
        first added to the unknowns.
        """
        is_found, end = self._inner.search(point, tolerance, most_steps, move)
        return end if is_found else None

    def constrained(self, point: Vector, mode: Mode) -> Vector:
        """Move a point near the mode so that it meets the constraints, at the least cost in nll."""
        point, gaps = point.copy(), np.zeros(len(self.unknowns))
        for _ in range(_MOST_NEWTON_STEPS if len(self.multipliers) else 0):
            gaps[self.multipliers] = self.curvature(point)[1][self.multipliers]
            if not np.abs(gaps).max() > 1e-10:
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
        end = self._inner.search(point, 1e-4, _MOST_NEWTON_STEPS, None)[1]
        if (factor := self._inner.least_damped_factor(end)) is None:
            return None
        variances = banded.selected_inverse(factor)[:, 0]
        return variances[self.own_positions] * (self.own_positions >= 0)

    def integral(self, mode: Mode) -> Integral:
        return mode.integral or self._inner.integrate(mode)

    def marginal(self, mode: Mode) -> tuple[float, Vector]:
        """The marginal nll and its gradient, both corrected for the mode's remainder."""
        integral, random_effects = (
            self.integral(mode),
            len(self.unknowns) - 2 * len(self.multipliers),
        )
        nll = mode.joint_nll + integral.added - 0.5 * random_effects * _LOG_TWO_PI
        gradient = integral.gradient
        if self.problem.fields:
            constant, slopes = self.normalizer(mode.point[self.state_size :])
            nll, gradient = nll + constant, gradient + slopes
        if self.yearly.count:
            through_mode = integral.adjoint[self.unknowns] @ self.yearly.border(mode.entries)
            gradient = np.concatenate(
                [self.yearly.summed(integral.partial) - through_mode, gradient]
            )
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
