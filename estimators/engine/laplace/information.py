"""The average-information matrix of the parameters, and the mode's derivative in them."""

import numpy as np
from numpy.typing import NDArray

from estimators.engine.laplace.approximation import Laplace, Mode
from estimators.engine.native import banded


def linearize(
    laplace: Laplace, mode: Mode, dispersion: NDArray[np.bool_]
) -> tuple[NDArray, NDArray]:
    """The average-information matrix, and the mode's derivative in the parameters."""
    squares, borders = laplace.derivatives.sensitivities(mode.point, laplace.data)
    right, count = np.ascontiguousarray(borders.T[laplace.unknowns]), len(squares)
    right[laplace.multipliers, :count] = right[laplace.multipliers, count:]
    if laplace.yearly.count:
        # The yearly parameters take the observed Hessian, as the states do.
        border, cross = laplace.yearly.border(mode.entries), laplace.yearly.summed(borders[:count])
        squares = np.block([[laplace.yearly.corner(mode.entries), cross.T], [cross, squares]])
        right = np.hstack([border, right[:, :count], border, right[:, count:]])
    solved, count = banded.solve_many(mode.factor, right), len(squares)
    # A variance has twice the information that its residuals' derivative suggests.
    scale = np.where(dispersion, np.sqrt(2), 1.0)
    information = squares - right[:, :count].T @ solved[:, :count]
    return information * np.outer(scale, scale), -solved[:, count:]
