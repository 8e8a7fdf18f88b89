"""Fitting a model: optimizing from starting values, checking convergence, and refitting."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray

from estimators.engine.laplace import Laplace, Mode
from estimators.engine.marginal import MarginalLikelihood
from estimators.engine.model import Problem, Tables
from estimators.engine.parameters import SearchSpace, Vector
from estimators.engine.search import Box, Matrix, Optimum, Trace, confirm, minimize


@dataclass(frozen=True, eq=False)
class Start:
    states: Tables
    parameters: Mapping[str, ArrayLike] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Fit:
    objective: MarginalLikelihood
    box: Box
    optimum: Optimum

    @property
    def laplace(self) -> Laplace:
        return self.objective.laplace

    @property
    def mode(self) -> Mode:
        return self.optimum.at.workings.mode

    @property
    def nll(self) -> float:
        return self.optimum.at.value

    @property
    def theta(self) -> Vector:
        return self.mode.point[self.laplace.state_size :]

    @property
    def point(self) -> Vector:
        """The mode with its last Newton step taken, and the parameters."""
        point = self.mode.point.copy()
        point[self.laplace.unknowns] += self.mode.remainder
        return point

    @property
    def is_converged(self) -> bool:
        return self.optimum.is_converged

    def states_through(self, years: int) -> Matrix:
        """The states by year. In any years that the problem lacks, each repeats its last value."""
        laplace, own = self.laplace, self.laplace.problem.years
        states = laplace.states(self.point)
        if years > own:
            states = np.pad(states, ((0, max(years - len(states), 0)), (0, 0)))
            states[own:] = np.where(states[own:] == 0, states[own - 1], states[own:])
        return states[:years]

    def log_quantities(self) -> dict[str, NDArray[np.floating]]:
        report = self.laplace.report(self.point)
        return {name: table[: self.laplace.problem.years] for name, table in report.items()}

    def confirmed(self, trace: Trace | None = None) -> "Fit":
        """The fit with its parameter Hessian, which standard errors need."""
        return Fit(self.objective, self.box, confirm(self.objective, self.optimum, self.box, trace))

    def refit(
        self,
        problem: Problem,
        trace: Trace | None = None,
        *,
        near: bool = True,
        rough: bool = False,
    ) -> "Fit | None":
        """Fit the same model to other data, starting from this fit.

        If the data are `near` this fit's, its approximate Hessian is reused.
        """
        laplace = Laplace(problem, self.laplace.layout.years)
        objective = MarginalLikelihood(laplace, self.objective.space)
        drift = None
        if near:
            drift = np.zeros((laplace.state_size, len(self.theta)))
            drift[self.laplace.unknowns] = self.optimum.at.workings.drift
            drift = drift[laplace.unknowns]
        at = objective.start(self.states_through(problem.all_years), self.optimum.at.point, drift)
        if at is None:
            return None
        hessian = self.optimum.approximation if near else None
        return Fit(objective, self.box, minimize(objective, at, self.box, hessian, trace, rough))


def fit(
    laplace: Laplace,
    states: Matrix,
    space: SearchSpace,
    theta: Vector,
    held: NDArray[np.bool_],
    trace: Trace | None = None,
    rough: bool = False,
) -> Fit | None:
    """Optimize from the starting values. Return None if the inner optimisation fails there."""
    point = space.search(theta)
    box = Box(
        np.where(held, point, space.lower),
        np.where(held, point, space.upper),
        np.where(space.dispersion, 1.0, 3.0),
    )
    objective = MarginalLikelihood(laplace, space)
    at = objective.start(states, point)
    if at is None:
        return None
    return Fit(objective, box, minimize(objective, at, box, None, trace, rough))


def best_after_rehearsals(
    first: Fit, others: Sequence[Problem], problem: Problem, trace: Trace | None
) -> Fit | None:
    """Fit a problem with several optima from the optimum of each easier one, and keep the best."""
    rehearsed = [first, *(first.refit(other, trace, rough=True) for other in others)]
    fits = [
        each.refit(problem, trace, near=False, rough=bool(others)) for each in rehearsed if each
    ]
    best = min(filter(None, fits), key=lambda each: each.nll, default=None)
    return best.refit(problem, trace) if best and others else best
