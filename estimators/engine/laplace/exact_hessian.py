"""The exact Hessian of the marginal negative log likelihood (nll) in the parameters.

With f the joint nll, H its Hessian in the states x, and Σ = H⁻¹, the marginal nll is
f + ½ log det H at the mode. Hold Σ at its value there, and let

    T = f + ½ tr(Σ H)        v = Σ ∂T/∂x        G = T − vᵀ ∂f/∂x, with v held too

so that the Lagrangian G is stationary in x. If Z is the derivative of the mode and the parameters
in the parameters, and Ḣᵢ that of H along its column i, the Hessian is

    Zᵀ ∇²G Z − ½ tr(Σ Ḣᵢ Σ Ḣⱼ)
"""

import numpy as np

from estimators.engine.laplace.approximation import Laplace
from estimators.engine.laplace.inner import Mode
from estimators.engine.laplace.traces import traces
from estimators.engine.model.parameters import Matrix, Vector
from estimators.engine.native import banded


def exact_hessian(laplace: Laplace, mode: Mode, drift: Matrix) -> Matrix:
    """Return the Hessian at `mode`. `drift` is the mode's derivative in the parameters."""
    assert laplace.derivatives.second_order
    integral = laplace.integral(mode)
    parts = laplace.derivatives.second_order(
        mode.point, laplace.data, integral.weights, integral.adjoint
    )
    yearly, first = laplace.yearly, laplace.yearly.count
    border = np.zeros((drift.shape[1],) * 2)
    border[first:] = parts.mixed[:, laplace.unknowns] @ drift
    hessian = drift.T @ banded.multiply(laplace.band(parts.in_states), drift)
    hessian[first:, first:] += parts.in_parameters
    if first:
        border[:first] = yearly.border(parts.in_states).T @ drift
        border[first:, :first] += yearly.summed(parts.mixed)
        hessian[:first, :first] += yearly.corner(parts.in_states)
    hessian += border + border.T - 0.5 * traces(laplace, mode, drift, parts)
    if laplace.problem.fields:
        hessian[first:, first:] += _of_normalizer(laplace, mode.point[laplace.state_size :])
    return 0.5 * (hessian + hessian.T)


def _of_normalizer(laplace: Laplace, theta: Vector, step: float = 1e-5) -> Matrix:
    """The Hessian of the random fields' normalizing constant, by central differences.

    Its gradient needs no inner optimisation, so the differences are right to nine digits.
    """
    hessian = np.zeros((len(theta), len(theta)))
    for at in np.flatnonzero(laplace.normalizer(theta)[1]):
        move = step * np.eye(len(theta))[at]
        up, down = laplace.normalizer(theta + move)[1], laplace.normalizer(theta - move)[1]
        hessian[at] = (up - down) / (2 * step)
    return hessian
