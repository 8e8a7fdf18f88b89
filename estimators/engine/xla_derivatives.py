"""The derivatives of a model that no tape can hold, as JAX takes them and XLA compiles them."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from estimators.engine.cache import kept_tape
from estimators.engine.derivatives import Matrix
from estimators.engine.layout import LaggedStates, Layout, Term
from estimators.engine.outside_code import identified
from estimators.engine.parameters import Vector
from estimators.engine.sparsity import Group, Pattern, group_terms, hessian_entries, term_dependence
from estimators.engine.vectorize import over_last_axis
from estimators.engine.xla_functions import XlaFunctions


class XlaDerivatives:
    """The Hessian in the states comes from a few coloured Hessian-vector products."""

    second_order = None

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        hot = _curvature, _trace_gradient, _mixed_derivative, _sensitivities
        self._run = XlaFunctions(self, layout, hot)

    def prepared(self, data: Matrix) -> Array:
        return jax.device_put(data)

    def curvature(self, point: Vector, data: Array) -> Vector:
        return self._run(_curvature, point, data)

    def trace_gradient(self, point: Vector, data: Array, weights: Vector) -> Vector:
        return self._run(_trace_gradient, point, data, weights)

    def mixed_derivative(self, point: Vector, data: Array, direction: Vector) -> Vector:
        return self._run(_mixed_derivative, np.concatenate([point, direction]), data)

    def sensitivities(self, point: Vector, data: Array) -> tuple[Matrix, Matrix]:
        slopes, cross, mixed = self._run(_sensitivities, point, data)
        return slopes @ slopes.T, np.concatenate([cross, mixed])

    @cached_property
    def dependence(self) -> Mapping[str, Pattern]:
        layout = self.layout.of_any_years
        return kept_tape(("dependence", identified(layout)), lambda: term_dependence(layout))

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
        """Sum `of_term` over the named terms, or over all, each in the years of its span."""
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
        if stateless := [name for name, cells in self.dependence.items() if not cells.any()]:
            total += self.nll(theta, lagged, data, stateless)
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


def _curvature(model: XlaDerivatives, point: Array, data: Array) -> Array:
    nll, gradient, products = model.differentiate(point, data)
    return jnp.concatenate([*products, gradient, nll[None]])


def _trace_gradient(model: XlaDerivatives, point: Array, data: Array, weights: Array) -> Array:
    def total(point: Array) -> tuple[Array, Array]:
        nll, _, products = model.differentiate(point, data)
        cancelled = model.cancelled(point, data)
        return nll - cancelled + (jnp.concatenate(products) * weights).sum(), cancelled

    gradient, cancelled = jax.grad(total, has_aux=True)(point)
    return jnp.concatenate([gradient, cancelled[None]])


def _mixed_derivative(model: XlaDerivatives, point_and_direction: Array, data: Array) -> Array:
    layout = model.layout
    states, rest = layout.split(point_and_direction)
    theta, direction = rest[: -states.size], rest[-states.size :].reshape(states.shape)

    def slope(theta: Array) -> Array:
        lagged, tangents = layout.lagged_states(states), layout.lagged_states(direction)
        return jax.jvp(lambda each: model.nll(theta, each, data), (lagged,), (tangents,))[1]

    return jax.grad(slope)(theta)


def _sensitivities(model: XlaDerivatives, point: Array, data: Array) -> tuple[Array, Array, Array]:
    layout = model.layout
    states, theta = layout.split(point)

    def cell_errors(theta: Array, lagged: LaggedStates, row: Array) -> list[Array]:
        return [term.residuals() for term in layout.terms(theta, lagged, row).values()]

    def errors(states: Array, theta: Array) -> list[Array]:
        return over_last_axis(cell_errors, theta, layout.lagged_states(states), data)

    def state_gradient(theta: Array) -> Array:
        return jax.grad(lambda states: model.nll(theta, layout.lagged_states(states), data))(states)

    _, pull_back = jax.vjp(lambda states: errors(states, theta), states)

    def along(direction: Array) -> tuple[Array, Array, Array]:
        _, change = jax.jvp(lambda theta: errors(states, theta), (theta,), (direction,))
        mixed = jax.jvp(state_gradient, (theta,), (direction,))[1]
        return jnp.concatenate(change).ravel(), pull_back(change)[0].ravel(), mixed.ravel()

    return jax.vmap(along)(jnp.eye(len(theta)))
