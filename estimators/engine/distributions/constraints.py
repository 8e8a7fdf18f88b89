"""States that earlier ones determine, such as the survivors of a model without process errors.

Such a state x = g(past) stays among the unknowns, and the nll gains λ (x − g) with a Lagrange
multiplier λ as one more state. The Hessian is then a banded saddle-point matrix. Since ∂(x − g)/∂x
is a unit triangle, its determinant is, but for its sign, that of the dense Hessian in the random
effects alone. So the Laplace approximation is exact as it is, and stays linear in the years.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from estimators.engine.distributions.continuous import Distribution

# The square of a gap vanishes at the mode, and changes neither the nll nor the determinant. It
# lets the Hessian be factorized without pivoting, and stands in for it in a sum of squares.
_GAP_SD = 1e-3


@dataclass(frozen=True)
class Constraint:
    """The term of the multipliers that hold each of the `gaps` at zero."""

    gaps: Array

    @property
    def mean(self) -> Array:
        return jnp.zeros_like(self.gaps)

    def nll(self, value: Array, present: Array | None) -> Array:
        return value * self.gaps + 0.5 * self.residuals(value, present) ** 2

    def residuals(self, value: Array, present: Array | None) -> Array:
        return self.gaps / _GAP_SD

    def draw(self, noise: Array, value: Array, present: Array | None) -> Array:
        return self.mean

    def cancelled(self) -> Array:
        return jnp.zeros(1)


@dataclass(frozen=True)
class Determined:
    """A state that equals its distribution's mean, except in a year in which it `is_random`.

    It then has no density of its own, and a `Constraint` must hold it there.
    """

    distribution: Distribution
    is_random: Array | float = 0.0

    @property
    def mean(self) -> Array:
        return self.distribution.mean

    def nll(self, value: Array, present: Array | None) -> Array:
        return self.is_random * self.distribution.nll(value, present)

    def residuals(self, value: Array, present: Array | None) -> Array:
        return self.is_random * self.distribution.residuals(value, present)

    def draw(self, noise: Array, value: Array, present: Array | None) -> Array:
        error = self.distribution.draw(noise, value, present) - self.mean
        return self.mean + self.is_random * error

    def cancelled(self) -> Array:
        return jnp.zeros(1)
