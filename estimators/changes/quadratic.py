"""A log likelihood to second order, and the one operation that integrates shifts out of it."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy.linalg import solve_triangular

from simstudy.arrays import Floats, Integers

Loadings = Float[np.ndarray, "shift effect"]
"""A prior for the shifts: they are the loadings times independent standard normal effects."""


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The log likelihood of the shifts x is `height` + `slope`ᵀx − xᵀ `information` x / 2."""

    height: float
    slope: Float[np.ndarray, " shift"]
    information: Float[np.ndarray, "shift shift"]

    def integrated(self, loadings: Loadings) -> "Quadratic":
        """The log likelihood of further shifts, once those of the `loadings` are integrated out.

        With L the loadings, g the slope, I the information and A = 1 + LᵀIL, the height gains
        ½ gᵀL A⁻¹ Lᵀg − ½ log|A|, and g and I lose IL A⁻¹ Lᵀg and IL A⁻¹ LᵀI.
        """
        if not loadings.size:
            return self
        pull = loadings.T @ self.information
        root = np.linalg.cholesky(np.eye(len(pull)) + pull @ loadings)
        both = np.column_stack([loadings.T @ self.slope, pull])
        both = solve_triangular(root, both, lower=True, check_finite=False)
        slope, pull = both[:, 0], both[:, 1:]
        return Quadratic(
            self.height + slope @ slope / 2 - np.log(root.diagonal()).sum(),
            self.slope - slope @ pull,
            self.information - pull.T @ pull,
        )

    def posterior(self, loadings: Loadings) -> tuple[Floats, Floats]:
        """The posterior mean and covariance of the effects behind the `loadings`."""
        information = loadings.T @ self.information @ loadings
        covariance = np.linalg.inv(np.eye(len(information)) + information)
        return covariance @ loadings.T @ self.slope, covariance

    def along(self, directions: Loadings) -> "Quadratic":
        """The same function of other coordinates z, for which x = `directions` z."""
        information = directions.T @ self.information @ directions
        return Quadratic(self.height, self.slope @ directions, information)

    def among(self, kept: Integers) -> "Quadratic":
        """The function of the shifts at the positions `kept`, with the others at zero."""
        return Quadratic(self.height, self.slope[kept], self.information[np.ix_(kept, kept)])

    def moved_to(self, origin: Floats) -> "Quadratic":
        """The same function, for shifts that are measured from the `origin`."""
        pull = self.information @ origin
        height = self.height + origin @ (self.slope - pull / 2)
        return Quadratic(height, self.slope - pull, self.information)
