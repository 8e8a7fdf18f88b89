"""Functions of a model that XLA compiles, and the derivatives of a model that no tape can hold.

Those are JAX's own: a year's dense Hessian, mapped over the years. They are slower than a tape's,
but need no more of a model than that JAX can differentiate it.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from estimators.engine.derivatives.taped import Routines
from estimators.engine.model.layout import ArrayLayout, LaggedStates, Yearly
from estimators.engine.model.parameters import Matrix, Vector
from estimators.engine.native.cache import compiled
from estimators.engine.native.routines import PythonRoutine


class XlaFunctions:
    """Compiles functions that take this object first. The layout must determine all it holds."""

    is_hot = False

    def __init__(self, layout: ArrayLayout) -> None:
        self.layout = layout
        self._executables: dict[tuple, Any] = {}

    def __call__(
        self, function: Callable[..., Any], *arguments: Any, variant: Sequence[str] = ()
    ) -> Any:
        """Run `function(self, *arguments)` compiled, and return NumPy arrays.

        Calls whose arguments differ in structure must name different variants.
        """
        key = function, *variant
        if key not in self._executables:
            bound, identity = partial(function, self), (key, type(self), self.layout)
            self._executables[key] = compiled(bound, identity, arguments, self.is_hot)
        result = self._executables[key](*arguments)
        return np.asarray(result) if isinstance(result, Array) else jax.tree.map(np.asarray, result)


def xla_tables(yearly: Yearly, slopes: bool, model: XlaFunctions, point: Array, data: Array) -> Any:
    """`Kernels.by_year`, in JAX."""
    layout = model.layout

    def vectors(theta: Array, lagged: Array, row: Array) -> Any:
        return yearly(layout, theta, layout.by_piece(lagged), row)

    def with_slopes(*year: Array) -> Any:
        jacobians = jax.jacfwd(vectors, (1, 0))(*year)
        return jax.tree.map(lambda value, both: (value, *both), vectors(*year), jacobians)

    return _over_years(layout, with_slopes if slopes else vectors, point, data)


def _over_years(layout: ArrayLayout, of_year: Callable[..., Any], point: Array, data: Array) -> Any:
    """Stack `of_year(theta, lagged, row)` by year, with the lagged states as one vector."""
    states, theta = layout.split(point)
    lagged = jnp.concatenate(list(layout.lagged_states(states).values()))
    return jax.vmap(of_year, (None, 1, 1))(theta, lagged, data)


class XlaDerivatives(XlaFunctions):
    """`Derivatives` whose entries are the whole lower triangle of a year's Hessian."""

    is_hot, second_order = True, None

    def __init__(self, layout: ArrayLayout) -> None:
        super().__init__(layout)
        self.entries = np.column_stack(np.tril_indices(layout.lagged_count))
        states, count = layout.years * layout.state_count, layout.parameter_count
        values, data = layout.years * len(self.entries), (layout.data_count, layout.years)
        point = (states + count,)
        self._callbacks = (
            PythonRoutine(self.curvature, [point, data], values + states + 1),
            PythonRoutine(self.trace_gradient, [point, data, (values,)], states + count + 1),
            PythonRoutine(self.mixed_derivative, [point, data, (states,)], count),
        )
        self.routines = Routines(*(callback.routine for callback in self._callbacks))

    def curvature(self, point: Vector, data: Matrix) -> Vector:
        return self(XlaDerivatives._curvature, point, data)

    def trace_gradient(self, point: Vector, data: Matrix, weights: Vector) -> Vector:
        return self(XlaDerivatives._trace_gradient, point, data, weights)

    def mixed_derivative(self, point: Vector, data: Matrix, direction: Vector) -> Vector:
        return self(XlaDerivatives._mixed_derivative, point, data, direction)

    def sensitivities(self, point: Vector, data: Matrix) -> tuple[Matrix, Matrix]:
        return self(XlaDerivatives._sensitivities, point, data)

    def nll(
        self, theta: Array, lagged: LaggedStates, data: Array, names: Sequence[str] = ()
    ) -> Array:
        """The nll of the named terms, or of all, summed over the years."""

        def of_year(lagged: LaggedStates, row: Array) -> Array:
            terms = self.layout.terms(theta, lagged, row)
            return jnp.concatenate([terms[name].nll() for name in names or terms])

        return jax.vmap(of_year, 1)(lagged, data).sum()

    def _density(self, point: Array, data: Array) -> tuple[Array, Array, Array]:
        """The joint nll, its cancelled part, and all standardized errors."""
        cells, cancelled, errors = xla_tables(ArrayLayout.density, False, self, point, data)
        return cells.sum(), cancelled.sum(), errors.ravel()

    def _gradient(self, point: Array, data: Array) -> Array:
        return jax.grad(lambda point: self._density(point, data)[0])(point)

    def _entries(self, point: Array, data: Array) -> Array:
        def nll(theta: Array, lagged: Array, row: Array) -> Array:
            return self.layout.density(theta, self.layout.by_piece(lagged), row)[0].sum()

        hessians = _over_years(self.layout, jax.hessian(nll, 1), point, data)
        return hessians[:, *self.entries.T].T.ravel()

    def _curvature(self, point: Array, data: Array) -> Array:
        by_state, _ = self.layout.split(self._gradient(point, data))
        nll, _, _ = self._density(point, data)
        return jnp.hstack([self._entries(point, data), by_state.ravel(), nll])

    def _trace_gradient(self, point: Array, data: Array, weights: Array) -> Array:
        def traced(point: Array) -> tuple[Array, Array]:
            nll, cancelled, _ = self._density(point, data)
            return nll - cancelled + (self._entries(point, data) * weights).sum(), cancelled

        return jnp.hstack(jax.grad(traced, has_aux=True)(point))

    def _mixed_derivative(self, point: Array, data: Array, direction: Array) -> Array:
        along = jnp.pad(direction, (0, self.layout.parameter_count))
        return jax.jvp(partial(self._gradient, data=data), (point,), (along,))[1][len(direction) :]

    def _sensitivities(self, point: Array, data: Array) -> tuple[Array, Array]:
        def errors(point: Array) -> Array:
            return self._density(point, data)[2]

        def along(direction: Array) -> tuple[Array, Array]:
            change = jax.jvp(errors, (point,), (direction,))[1]
            mixed = jax.jvp(partial(self._gradient, data=data), (point,), (direction,))[1]
            return jax.vjp(errors, point)[1](change)[0], mixed

        count = self.layout.parameter_count
        products, mixed = jax.vmap(along)(jnp.eye(count, len(point), len(point) - count))
        return products[:, -count:], jnp.concatenate([products, mixed])[:, :-count]
