"""The marginal likelihood as the optimizer's objective, with warm starts of the random effects."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from estimators.engine.exact_hessian import exact_hessian
from estimators.engine.laplace import Laplace, Mode
from estimators.engine.parameters import SearchSpace, Vector
from estimators.engine.search import Box, Evaluation, Matrix, largest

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
        guess = before.mode.point.copy()
        guess[laplace.state_size :] = theta
        unmoved = guess.copy()
        guess[laplace.unknowns] += before.mode.remainder
        if before.drift is not None:
            guess[laplace.unknowns] += before.drift @ (point - near.point)
        mode = laplace.mode(guess, tolerance, 60) or laplace.mode(unmoved, tolerance, 100)
        return self._evaluation(point, mode, slopes, before.drift)

    def _evaluation(
        self, point: Vector, mode: Mode | None, slopes: Vector, drift: Matrix | None
    ) -> Evaluation | None:
        if mode is None:
            return None
        nll, gradient = self.laplace.marginal(mode)
        if not np.isfinite(nll + gradient.sum()):
            return None
        return Evaluation(point, nll, gradient * slopes, Workings(mode, slopes, drift))

    def approximate_hessian(self, at: Evaluation) -> Matrix:
        workings = at.workings
        information, drift = self.laplace.linearize(workings.mode, self.space.dispersion)
        workings.drift = drift * workings.slopes
        return information * np.outer(workings.slopes, workings.slopes)

    def hessian(self, at: Evaluation, free: NDArray[np.bool_], box: Box) -> Matrix:
        # Near a variance of zero, any remainder of the mode is magnified.
        base = self._from(at.point, at, 1e-8) or at
        _, drift = self.laplace.linearize(base.workings.mode, self.space.dispersion)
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
