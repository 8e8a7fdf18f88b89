"""The derivatives of the joint negative log likelihood that the Laplace approximation needs.

A point holds the states, state by year, and then the parameters.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from estimators.engine.model.parameters import Vector

Matrix = NDArray[np.floating]


class SecondOrder(NamedTuple):
    """The derivatives that the parameters' exact Hessian needs.

    The `slopes` of a year's Hessian entries have a row each, over the years. Each of their `places`
    is the entry's row and column, then a lagged state or, counted on from those, a parameter. The
    rest is the Hessian of the Lagrangian: in the states, like that of `curvature`; in each
    parameter and the states; and in the parameters.
    """

    places: NDArray[np.int64]
    slopes: Matrix
    in_states: Vector
    mixed: Matrix
    in_parameters: Matrix


class SecondOrderFunction(Protocol):
    def __call__(self, point: Vector, data: Any, weights: Vector, direction: Vector) -> SecondOrder:
        """The Lagrangian is what `trace_gradient` differentiates, less the nll's slope."""


class Derivatives(Protocol):
    @property
    def entries(self) -> tuple[NDArray[np.int64], int]:
        """The lower triangle of a year's Hessian in the states, and the length that holds it.

        An entry is its row and column among the lagged states, then where its values start. It has
        one a year.
        """

    @property
    def second_order(self) -> SecondOrderFunction | None:
        """The function that gives `SecondOrder`, or None if it would take too long to compile."""

    def prepared(self, data: Matrix) -> Any:
        """The data in the form that the other methods take."""

    def curvature(self, point: Vector, data: Any) -> Vector:
        """The Hessian's entries, then the gradient in the states, then the joint nll."""

    def trace_gradient(self, point: Vector, data: Any, weights: Vector) -> Vector:
        """The gradient of the nll plus the weighted entries, then the nll's cancelled part."""

    def mixed_derivative(self, point: Vector, data: Any, direction: Vector) -> Vector:
        """The derivative, along a direction in the states, of the nll's parameter gradient."""

    def sensitivities(self, point: Vector, data: Any) -> tuple[Matrix, Matrix]:
        """With e the residuals and D = ∂e/∂θ: DᵀD, and then Dᵀ ∂e/∂x above ∂²nll/∂θ∂x."""
