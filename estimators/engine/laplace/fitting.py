"""Fitting a model: its marginal likelihood as the search's objective, the fit, and refits."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray

from estimators.engine.laplace.approximation import Laplace
from estimators.engine.laplace.exact_hessian import exact_hessian
from estimators.engine.laplace.information import drift_of, linearize
from estimators.engine.laplace.inner import Mode
from estimators.engine.laplace.search import (
    Box,
    Evaluation,
    Optimum,
    Trace,
    confirm,
    largest,
    minimize,
)
from estimators.engine.model.declaration import Problem, Tables
from estimators.engine.model.parameters import Matrix, SearchSpace, Vector

_DIFFERENCE = 2e-5


@dataclass(eq=False)
class Workings:
    """The mode behind an evaluation. `drift` is its derivative in the search coordinates."""

    mode: Mode
    slopes: Vector
    drift: Matrix | None


class MarginalLikelihood:
    # Each trial needs an inner optimisation, which starts from the last trial's mode.
    far_trials_are_dear = True

    def __init__(self, laplace: Laplace, space: SearchSpace) -> None:
        self.laplace, self.space = laplace, space

    def start(
        self, states: Matrix, point: Vector, drift: Matrix | None = None
    ) -> Evaluation | None:
        """Evaluate at `point`, with the inner optimisation starting from `states`."""
        theta, slopes = self.space.values(point)
        mode = self.laplace.mode(self.laplace.point(states, theta), 1e-4)
        at = self._evaluation(point, mode, slopes, drift)
        if at is not None and largest(at.gradient) < 0.1:
            return self.evaluate(point, at)
        return at

    def evaluate(self, point: Vector, near: Evaluation | None) -> Evaluation | None:
        assert near is not None
        # The further there is to go, the less exact a mode the next step needs.
        distance = largest(point - near.point)
        return self._from(point, near, min(max(3e-3 * distance, 1e-6), 1e-3))

    def _from(self, point: Vector, near: Evaluation, tolerance: float) -> Evaluation | None:
        laplace, before = self.laplace, near.workings
        theta, slopes = self.space.values(point)
        unmoved, move = laplace.with_theta(before.mode.point, theta), before.mode.remainder
        if before.drift is not None:
            move = move + before.drift.dot(point - near.point)
        mode = laplace.mode(unmoved, tolerance, 60, move) or laplace.mode(unmoved, tolerance, 100)
        return self._evaluation(point, mode, slopes, before.drift)

    def _evaluation(
        self, point: Vector, mode: Mode | None, slopes: Vector, drift: Matrix | None
    ) -> Evaluation | None:
        if mode is None:
            return None
        nll, gradient = self.laplace.marginal(mode)
        if not math.isfinite(nll + sum(gradient.tolist())):
            return None
        return Evaluation(point, nll, gradient * slopes, Workings(mode, slopes, drift))

    def approximate_hessian(self, at: Evaluation) -> Matrix:
        workings = at.workings
        information, drift = linearize(self.laplace, workings.mode, self.space.dispersion)
        workings.drift = drift * workings.slopes
        return information * np.outer(workings.slopes, workings.slopes)

    def hessian(self, at: Evaluation, free: NDArray[np.bool_], box: Box) -> Matrix:
        # Near a variance of zero, any remainder of the mode is magnified.
        base = self._from(at.point, at, 1e-8) or at
        drift = drift_of(self.laplace, base.workings.mode)
        slopes = base.workings.slopes
        at.workings.drift = base.workings.drift = drift * slopes
        if not self.laplace.derivatives.second_order:
            return self.hessian_by_differences(base, free, box)
        hessian = exact_hessian(self.laplace, base.workings.mode, drift) * np.outer(slopes, slopes)
        hessian += np.diag(base.gradient / slopes * self.space.curvatures(at.point))
        return hessian[np.ix_(free, free)]

    def hessian_by_differences(self, at: Evaluation, free: NDArray[np.bool_], box: Box) -> Matrix:
        """Difference the exact gradient: centrally, unless a bound is in the way."""

        def gradient(move: Vector) -> Vector:
            moved = self._from(at.point + move, at, 1e-8) if move.any() else at
            return moved.gradient[free] if moved else np.full(free.sum(), np.nan)

        rows = []
        for move in _DIFFERENCE * np.eye(len(free))[free]:
            up = move * (at.point + move < box.upper)
            down = move * (at.point - move > box.lower)
            rows.append((gradient(up) - gradient(-down)) / (up + down).sum())
        hessian = np.array(rows).reshape(free.sum(), free.sum())
        return 0.5 * (hessian + hessian.T)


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
        return self.laplace.theta(self.mode.point)

    @property
    def model_theta(self) -> Vector:
        """The parameters without the yearly ones."""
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
        laplace, fitted = self.laplace, self.laplace.problem.years
        states = laplace.states(self.point)
        if years > fitted:
            states = np.pad(states, ((0, max(years - len(states), 0)), (0, 0)))
            states[fitted:] = np.where(states[fitted:] == 0, states[fitted - 1], states[fitted:])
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
        both = zip(problem.yearly, self.laplace.problem.yearly, strict=True)
        if any(new.block.labels != old.block.labels for new, old in both):
            return self._with_other_years(laplace, trace, rough)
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

    def _with_other_years(self, laplace: Laplace, trace: Trace | None, rough: bool) -> "Fit | None":
        """Refit a problem that has other yearly parameters, which start from this fit's states."""
        problem, first = laplace.problem, self.laplace.yearly.count
        states = self.states_through(problem.all_years)
        yearly = problem.yearly_values(states)
        space = SearchSpace(problem.parameters, np.r_[yearly, self.objective.space.origin[first:]])
        held = np.r_[np.zeros(len(yearly), bool), (self.box.lower == self.box.upper)[first:]]
        return fit(laplace, states, space, np.r_[yearly, self.theta[first:]], held, trace, rough)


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
        start.refit(problem, trace, near=False, rough=bool(others)) for start in rehearsed if start
    ]
    best = min(filter(None, fits), key=lambda refit: refit.nll, default=None)
    return best.refit(problem, trace) if best and others else best
