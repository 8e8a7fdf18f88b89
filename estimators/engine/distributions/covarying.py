"""Normal errors whose whole covariance depends on the states.

The engine takes three derivatives or more. Those of a quadratic form and of a log determinant are
known in closed form, and compile many times faster than those of the steps of an elimination.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from estimators.engine.distributions.continuous import Normal
from estimators.engine.distributions.correlation import General, cholesky
from estimators.engine.distributions.special_functions import LOG_ROOT_TWO_PI


@dataclass(frozen=True)
class Covarying:
    """A multivariate normal, whose negative log density is shared evenly among the cells.

    `present` and `gaps` mark the cells as for `Normal`.
    """

    mean: Array
    covariance: Array
    present: Array
    gaps: Array

    @property
    def log_sd(self) -> Array:
        return 0.5 * jnp.log((self.covariance * np.eye(len(self.mean))).sum(axis=1))

    def nll(self, value: Array, present: Array | None) -> Array:
        errors = (value - self.mean) * self.present
        squares = _squares(self._among(self.present), errors)
        total = 0.5 * (squares + _log_determinant(self._among(self._with_gaps)))
        return total / len(value) + LOG_ROOT_TWO_PI * self.present

    def cancelled(self) -> Array:
        with_gaps, without = self._among(self._with_gaps), self._among(self.present)
        return 0.5 * (_log_determinant(with_gaps) - _log_determinant(without))[None]

    def residuals(self, value: Array, present: Array | None) -> Array:
        """Whitened errors, whose derivatives leave out the change in the correlation."""
        return self._normal().residuals(value, self.present)

    def draw(self, noise: Array, value: Array, present: Array | None) -> Array:
        return self._normal().draw(noise, value, self.present)

    def _normal(self) -> Normal:
        correlation = self.covariance * jnp.exp(-self.log_sd[:, None] - self.log_sd)
        return Normal(self.mean, self.log_sd, General(lax.stop_gradient(correlation)))

    @property
    def _with_gaps(self) -> Array:
        return jnp.maximum(self.present, self.gaps)

    def _among(self, cells: Array) -> Array:
        identity = np.eye(len(cells))
        return (self.covariance - identity) * cells[:, None] * cells + identity


@jax.custom_jvp
def _inverse(matrix: Array) -> Array:
    root = cholesky(matrix, None)[1]
    return root.T @ root


@_inverse.defjvp
def _inverse_slope(values: tuple[Array], changes: tuple[Array]) -> tuple[Array, Array]:
    inverse = _inverse(values[0])
    return inverse, -inverse @ changes[0] @ inverse


@jax.custom_jvp
def _solve(matrix: Array, right: Array) -> Array:
    return _inverse(matrix) @ right


@_solve.defjvp
def _solve_slope(values: tuple[Array, Array], changes: tuple[Array, Array]) -> tuple[Array, Array]:
    solution = _solve(*values)
    return solution, _inverse(values[0]) @ (changes[1] - changes[0] @ solution)


@jax.custom_jvp
def _squares(matrix: Array, errors: Array) -> Array:
    return (errors * _solve(matrix, errors)).sum()


@_squares.defjvp
def _squares_slope(
    values: tuple[Array, Array], changes: tuple[Array, Array]
) -> tuple[Array, Array]:
    solution = _solve(*values)
    slope = 2 * (solution * changes[1]).sum() - (solution[:, None] * solution * changes[0]).sum()
    return _squares(*values), slope


@jax.custom_jvp
def _log_determinant(matrix: Array) -> Array:
    return 2 * cholesky(matrix, None)[2].sum()


@_log_determinant.defjvp
def _log_determinant_slope(values: tuple[Array], changes: tuple[Array]) -> tuple[Array, Array]:
    return _log_determinant(values[0]), (_inverse(values[0]) * changes[0]).sum()
