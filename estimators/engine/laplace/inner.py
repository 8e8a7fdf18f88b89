"""The inner optimisation of one data set, and its results. `inner_loops` does the work."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from estimators.engine.derivatives.taped import Routines
from estimators.engine.laplace import inner_loops
from estimators.engine.laplace.unknowns import Unknowns
from estimators.engine.model.parameters import Matrix, Vector
from estimators.engine.native import banded
from estimators.engine.native.banded_loops import room_for
from estimators.engine.native.scratch import scratch

# The Newton steps allowed for one set of starting values, so that a hopeless fit ends in seconds.
_STEP_BUDGET = 4000


class Integral(NamedTuple):
    """What integrating over the states adds to the joint nll, and the steps to its gradient."""

    added: float
    """Half the log determinant of the Hessian H, and the corrections to the joint nll."""
    covariance: banded.Band
    weights: Vector
    """Their product with H's entries is half the trace of the covariance times H."""
    partial: Vector
    """The gradient of the joint nll plus ½ log det H, laid out like a point."""
    adjoint: Vector
    """H⁻¹ times the states' part of that gradient, laid out like the states of a point."""
    gradient: Vector
    """The marginal nll's gradient in the model's parameters."""


@dataclass(eq=False)
class Mode:
    """The result of the inner optimisation, to within the last Newton step `remainder`."""

    point: Vector
    joint_nll: float
    gradient: Vector
    factor: banded.Band
    remainder: Vector
    entries: Vector
    integral: Integral | None = None

    @cached_property
    def covariance(self) -> banded.Band:
        """The states' covariance given the parameters, within the band."""
        return self.integral.covariance if self.integral else banded.selected_inverse(self.factor)


class InnerProblem:
    """It makes the arrays of the compiled loops, which allocate nothing and check no index."""

    def __init__(self, index: Unknowns, routines: Routines, data: Matrix) -> None:
        self._routines, self._data, self._steps_left = routines, data.ravel(), _STEP_BUDGET
        self._unknowns, self._is_state = index.unsigned, index.is_state
        placement = index.placement
        self._cells, self._shape, self._values = placement.cells, placement.shape, placement.length
        self._point_size = routines.trace_gradient.size - 1
        self._room = max(room_for(self._shape[1]), *(routine.room for routine in routines))

    def search(
        self, point: Vector, tolerance: float, most_steps: int, move: Vector | None
    ) -> tuple[bool, Mode]:
        """Whether the mode was found, and where the search ended."""
        curvature, size = self._routines.curvature, self._shape[0]
        point, step = point.astype(float), np.zeros(size) if move is None else move.copy()
        banded.check_length(point, self._point_size)
        banded.check_length(step, size)
        entries, gradient, factor = np.empty(curvature.size), np.empty(size), np.empty(self._shape)
        is_found, steps = inner_loops.find_mode(
            curvature,
            self._data,
            self._unknowns,
            self._is_state,
            self._cells,
            scratch("loops", self._room),
            point,
            entries,
            gradient,
            factor,
            step,
            self._values,
            tolerance,
            min(most_steps, self._steps_left),
        )
        self._steps_left -= steps
        return is_found, Mode(point, entries.item(-1), gradient, factor, step, entries)

    def least_damped_factor(self, end: Mode) -> banded.Band | None:
        """The Hessian's factor where a search ended, or None if no damping gives one."""
        room, factor = scratch("loops", self._room), np.empty(self._shape)
        no_gradient, step = np.zeros((2, len(factor)))
        longest, _ = inner_loops.newton_step(
            self._is_state, self._cells, room, end.entries, no_gradient, factor, step, 0.0
        )
        return factor if math.isfinite(end.joint_nll + longest) else None

    def integrate(self, mode: Mode) -> Integral:
        """Work out the mode's integral, and keep it with the mode."""
        if mode.factor.shape != self._shape or len(mode.point) != self._point_size:
            raise ValueError("the mode is that of another problem")
        parameters = self._routines.mixed_derivative.size
        covariance, weights = np.empty(self._shape), np.empty(self._values)
        partial, adjoint = np.empty(self._point_size + 1), np.zeros(self._point_size - parameters)
        added = inner_loops.integrate(
            self._routines.trace_gradient,
            self._routines.mixed_derivative,
            self._data,
            self._unknowns,
            self._cells,
            scratch("loops", self._room + len(covariance)),
            mode.point,
            mode.gradient,
            mode.factor,
            mode.remainder,
            covariance,
            weights,
            partial,
            adjoint,
            gradient := np.empty(parameters),
        )
        mode.integral = Integral(added, covariance, weights, partial, adjoint, gradient)
        return mode.integral
