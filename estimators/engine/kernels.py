"""A model's compiled functions, all derived from its one declaration.

Each takes the point (states, then parameters) and the data table, and is compiled on first use.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from estimators.engine.cache import compiled
from estimators.engine.layout import LaggedStates, Layout, Term
from estimators.engine.model import Named, state_columns
from estimators.engine.outside_code import outside_code_digest
from estimators.engine.sparsity import Group, group_terms, hessian_entries
from estimators.engine.vectorize import over_last_axis

Yearly = Callable[[Array, LaggedStates, Array], Any]
"""A function of the parameters, one year's lagged states and the year's row of data."""


@lru_cache(maxsize=64)
def kernels_for(layout: Layout) -> "Kernels":
    return Kernels(layout)


class Kernels:
    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self._executables: dict[str, Any] = {}

    def __call__(
        self, function: Callable[..., Any], *arguments: Any, variant: Sequence[str] = ()
    ) -> Any:
        """Run `function(self, *arguments)` compiled, and return NumPy arrays.

        Calls whose arguments differ in structure must name different variants.
        """
        name = " ".join([function.__qualname__, *variant])
        if name not in self._executables:

            def bound(*traced: Any) -> Any:
                return function(self, *traced)

            identity = name, self.layout, self._outside_code
            self._executables[name] = compiled(bound, identity, arguments, function in _HOT)
        result = self._executables[name](*arguments)
        return np.asarray(result) if isinstance(result, Array) else jax.tree.map(np.asarray, result)

    @cached_property
    def _outside_code(self) -> str:
        return outside_code_digest(self.layout)

    def over_years(self, yearly: Yearly, point: Array, data: Array) -> Any:
        """The function's results, with the year as their last axis."""
        states, theta = self.layout.split(point)
        return over_last_axis(yearly, theta, self.layout.lagged_states(states), data)

    def by_year(self, yearly: Yearly, point: Array, data: Array) -> Any:
        """The function's results, with the year as their first axis."""
        return jax.tree.map(
            lambda each: jnp.moveaxis(each, -1, 0), self.over_years(yearly, point, data)
        )

    @cached_property
    def dependence(self) -> dict[str, Any]:
        """For each term, which of the lagged states (rows) each cell (column) depends on."""
        layout = self.layout
        width = (layout.model.lag + 1) * layout.state_count
        # An arbitrary point at which every density is finite, though that is only an economy.
        theta = np.full(sum(len(block.labels) for block in layout.model.parameters), 0.1)
        row = np.concatenate([np.linspace(0.4, 0.6, int(np.prod(s))) for _, s in layout.shapes])
        return self(_poisoned_cells, np.where(np.eye(width), np.nan, 0.1), theta, row)

    @cached_property
    def groups(self) -> list[Group]:
        return group_terms(self.layout, self.dependence)

    @cached_property
    def entries(self) -> tuple[Any, int]:
        return hessian_entries(self.layout, self.groups)

    def nll(
        self, theta: Array, lagged: LaggedStates, data: Array, names: Sequence[str] = ()
    ) -> Array:
        """The nll of the named terms, or of all, summed over the years."""
        return self._summed(Term.nll, names, theta, lagged, data)

    def cancelled(self, point: Array, data: Array) -> Array:
        states, theta = self.layout.split(point)
        lagged = self.layout.lagged_states(states)
        return self._summed(lambda term: term.distribution.cancelled(), (), theta, lagged, data)

    def _summed(
        self,
        of_term: Callable[[Term], Array],
        names: Sequence[str],
        theta: Array,
        lagged: LaggedStates,
        data: Array,
    ) -> Array:
        """Over the named terms, or all, each in the years of its span."""
        spans = dict(self.layout.spans)

        def within(span: range | None) -> Array:
            def yearly(theta: Array, lagged: LaggedStates, row: Array) -> list[Array]:
                terms = self.layout.terms(theta, lagged, row)
                return [of_term(terms[name]) for name in names or terms if spans.get(name) == span]

            tables = lagged, data
            if span is not None:
                tables = jax.tree.map(lambda table: table[:, span.start : span.stop], tables)
            return jnp.concatenate(over_last_axis(yearly, theta, *tables)).sum()

        first, *others = dict.fromkeys(map(spans.get, names) if names else [None, *spans.values()])
        return sum(map(within, others), within(first))

    def differentiate(self, point: Array, data: Array) -> tuple[Array, Array, list[Array]]:
        """The joint nll, its gradient in the states, and its Hessian times each group's seeds."""
        states, theta = self.layout.split(point)
        lagged, pull_back = jax.vjp(self.layout.lagged_states, states)
        total, slopes, products = jnp.zeros(()), jax.tree.map(jnp.zeros_like, lagged), []
        for group in self.groups:

            def nll(pieces: LaggedStates, names: Sequence[str] = group.terms) -> Array:
                return self.nll(theta, {**lagged, **pieces}, data, names)

            pieces = {piece: lagged[piece] for piece in group.seeds}
            (value, slope), along = jax.linearize(jax.value_and_grad(nll), pieces)
            seeds = {
                piece: jnp.broadcast_to(seed[..., None], (*seed.shape, self.layout.years))
                for piece, seed in group.seeds.items()
            }
            _, product = jax.vmap(along)(seeds)
            total += value
            for piece in group.seeds:
                products.append(product[piece].ravel())
                slopes[piece] += slope[piece]
        return total, pull_back(slopes)[0].ravel(), products


def _poisoned_cells(kernels: Kernels, lagged: Array, theta: Array, row: Array) -> Named:
    def cells(flat: Array) -> Named:
        lagged = {piece: flat[at] for piece, at in kernels.layout.lagged_columns.items()}
        terms = kernels.layout.terms(theta, lagged, row)
        return {name: jnp.isnan(term.nll()) for name, term in terms.items()}

    return jax.vmap(cells)(lagged)


def curvature(kernels: Kernels, point: Array, data: Array) -> Array:
    """The compressed Hessian in the states, then the gradient, then the joint nll."""
    nll, gradient, products = kernels.differentiate(point, data)
    return jnp.concatenate([*products, gradient, nll[None]])


def trace_gradient(kernels: Kernels, point: Array, data: Array, weights: Array) -> Array:
    """The gradient of the nll plus the weighted Hessian entries, then the nll's cancelled part."""

    def total(point: Array) -> tuple[Array, Array]:
        nll, _, products = kernels.differentiate(point, data)
        cancelled = kernels.cancelled(point, data)
        return nll - cancelled + (jnp.concatenate(products) * weights).sum(), cancelled

    gradient, cancelled = jax.grad(total, has_aux=True)(point)
    return jnp.concatenate([gradient, cancelled[None]])


def mixed_derivative(kernels: Kernels, point_and_direction: Array, data: Array) -> Array:
    """The derivative, along a direction in the states, of the joint nll's parameter gradient."""
    layout = kernels.layout
    states, rest = layout.split(point_and_direction)
    theta, direction = rest[: -states.size], rest[-states.size :].reshape(states.shape)

    def slope(theta: Array) -> Array:
        lagged, tangents = layout.lagged_states(states), layout.lagged_states(direction)
        return jax.jvp(lambda each: kernels.nll(theta, each, data), (lagged,), (tangents,))[1]

    return jax.grad(slope)(theta)


def sensitivities(kernels: Kernels, point: Array, data: Array) -> tuple[Array, Array, Array]:
    """With e the residuals and D = ∂e/∂θ: Dᵀ, Dᵀ ∂e/∂x, and ∂²nll/∂θ∂x."""
    layout = kernels.layout
    states, theta = layout.split(point)

    def cell_errors(theta: Array, lagged: LaggedStates, row: Array) -> list[Array]:
        return [term.residuals() for term in layout.terms(theta, lagged, row).values()]

    def errors(states: Array, theta: Array) -> list[Array]:
        return over_last_axis(cell_errors, theta, layout.lagged_states(states), data)

    def state_gradient(theta: Array) -> Array:
        return jax.grad(lambda states: kernels.nll(theta, layout.lagged_states(states), data))(
            states
        )

    _, pull_back = jax.vjp(lambda states: errors(states, theta), states)

    def along(direction: Array) -> tuple[Array, Array, Array]:
        _, change = jax.jvp(lambda theta: errors(states, theta), (theta,), (direction,))
        mixed = jax.jvp(state_gradient, (theta,), (direction,))[1]
        return jnp.concatenate(change).ravel(), pull_back(change)[0].ravel(), mixed.ravel()

    return jax.vmap(along)(jnp.eye(len(theta)))


def report(kernels: Kernels, point: Array, data: Array) -> Named:
    return kernels.by_year(kernels.layout.report, point, data)


def yearly_report(kernels: Kernels) -> Callable[[Array, Array, Array], Named]:
    """The report as a function of a year's states, the parameters and its data."""
    layout = kernels.layout
    columns = state_columns(layout.model)

    def yearly(now: Array, theta: Array, row: Array) -> Named:
        lagged = {piece: now[columns[piece[1]]] for piece in layout.lagged_columns}
        return layout.report(theta, lagged, row)

    return yearly


def report_jacobian(kernels: Kernels, point: Array, data: Array) -> dict[str, tuple[Array, Array]]:
    """Each quantity's derivatives in its own year's states, and in the parameters."""
    jacobian = jax.jacfwd(yearly_report(kernels), argnums=(0, 1))
    return jax.vmap(jacobian, (1, None, 1))(*kernels.layout.split(point), data)


def cells(kernels: Kernels, point: Array, data: Array) -> dict[str, tuple[Array, Array, Array]]:
    """Each term's means, residuals and nll, by year and cell."""

    def yearly(theta: Array, lagged: LaggedStates, row: Array) -> Any:
        terms = kernels.layout.terms(theta, lagged, row).items()
        return {name: (t.distribution.mean, t.residuals(), t.nll()) for name, t in terms}

    return kernels.by_year(yearly, point, data)


_HOT = (curvature, trace_gradient, mixed_derivative, sensitivities)
