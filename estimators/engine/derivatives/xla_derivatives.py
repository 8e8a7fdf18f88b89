"""The derivatives of a model that no tape can hold, as JAX takes them and XLA compiles them.

Which second derivatives of a year's density exist, and how few directions reveal them all.

States that never meet in one row of a Hessian share a colour, and one Hessian-vector product a
colour gives every entry (Curtis, Powell and Reid's compression). A cell of a density depends on
a handful of states, so the colours do not grow with the number of cells.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from estimators.engine.derivatives.joint import Matrix
from estimators.engine.derivatives.outside_code import identified
from estimators.engine.derivatives.xla_functions import XlaFunctions, over_last_axis
from estimators.engine.derivatives.year_tape import YearTape
from estimators.engine.model.declaration import Named
from estimators.engine.model.layout import LaggedStates, Layout, Piece, Term
from estimators.engine.model.parameters import Vector
from estimators.engine.native.cache import kept_tape
from estimators.engine.tape.derivatives import dependence as bits_of_inputs
from estimators.engine.tape.graph import Unrecordable

Pattern = NDArray[np.bool_]

_MOST_HUBS = 4


@dataclass(frozen=True, eq=False)
class Group:
    """Terms that are differentiated together. `seeds` are colour by state, for each piece."""

    terms: tuple[str, ...]
    pattern: Pattern
    colours: NDArray[np.int64]
    seeds: Mapping[Piece, NDArray[np.floating]]


def term_dependence(layout: Layout) -> dict[str, Pattern]:
    """For each term, which of the lagged states (rows) each cell (column) may depend on.

    It is read from the traced program, so that it holds for all data and at all points.
    """
    width = (layout.model.lag + 1) * layout.state_count
    try:
        tape = YearTape(layout, is_sketch=True)
        slopes = tape.record(_cell_slopes)
    except Unrecordable:
        names = jax.eval_shape(partial(_cell_nll, layout), *layout.zeros_of_a_year())
        return {name: np.ones((width, 1), dtype=bool) for name in names}
    bits = bits_of_inputs(tape.graph, tape.states)
    return {
        name: np.array([[bits[abs(n)] >> at & 1 for n in cells] for at in range(width)], dtype=bool)
        for name, cells in slopes.items()
    }


def _cell_nll(layout: Layout, theta: Array, lagged: LaggedStates, row: Array) -> Named:
    return {name: term.nll() for name, term in layout.terms(theta, lagged, row).items()}


def _cell_slopes(layout: Layout, theta: Array, lagged: LaggedStates, row: Array) -> Named:
    """The cells' slopes in a direction of which a sketch knows nothing, so that none cancels."""
    direction = jax.tree.map(jax.lax.sin, lagged)
    return jax.jvp(lambda states: _cell_nll(layout, theta, states, row), (lagged,), (direction,))[1]


def group_terms(layout: Layout, dependence: Mapping[str, Pattern]) -> list[Group]:
    """Group the terms, given for each which cells (columns) depend on which states (rows)."""
    patterns = {name: _product(cells, cells.T) for name, cells in dependence.items()}
    counts = {name: _colour(pattern).max() + 1 for name, pattern in patterns.items()}
    groups: list[Group] = []
    for name in sorted(patterns, key=lambda name: -counts[name]):
        if counts[name] == 0:
            continue
        alone = _group(layout, (name,), patterns[name])
        for at, group in enumerate(groups):
            merged = _group(layout, (*group.terms, name), group.pattern | alone.pattern)
            if _output_size(merged) < _output_size(group) + _output_size(alone) and (
                merged.colours.max() < 2 * counts[name] + 1
            ):
                groups[at] = merged
                break
        else:
            groups.append(alone)
    return groups


def _product(left: Pattern, right: Pattern) -> Pattern:
    return left.astype(np.float32) @ right.astype(np.float32) > 0


def _output_size(group: Group) -> int:
    return sum(seed.size for seed in group.seeds.values())


def _group(layout: Layout, terms: tuple[str, ...], pattern: Pattern) -> Group:
    colours = _colour(pattern)
    seeds = (np.arange(colours.max() + 1)[:, None] == colours).astype(float)
    pieces = layout.lagged_columns.items()
    used = {piece: seeds[:, columns] for piece, columns in pieces if pattern[columns].any()}
    return Group(terms, pattern, colours, used)


def _colour(pattern: Pattern) -> NDArray[np.int64]:
    """A colouring, with -1 for a state that the pattern does not involve.

    A hub, such as an F that many ages share, would put all its neighbours in conflict. With a
    colour of its own, its row can be read from its column instead.
    """
    by_degree = np.argsort(-pattern.sum(axis=1), kind="stable")[: pattern.any(axis=1).sum()]
    candidates = []
    for hub_count in range(min(len(by_degree), _MOST_HUBS) + 1):
        is_hub = np.isin(np.arange(len(pattern)), by_degree[:hub_count])
        rest = pattern & ~is_hub & ~is_hub[:, None]
        conflicts = _product(rest, rest)
        colours = np.full(len(pattern), -1)
        colours[by_degree[:hub_count]] = range(hub_count)
        for state in by_degree[hub_count:]:
            taken = {*colours[conflicts[state]].tolist(), *range(hub_count)}
            colours[state] = min(set(range(len(taken) + 1)) - taken)
        candidates.append(colours)
    return min(candidates, key=np.max)


def hessian_entries(layout: Layout, groups: Sequence[Group]) -> tuple[NDArray[np.int64], int]:
    """`Derivatives.entries`, whose values lie in the flattened products."""
    entries, offset = [], 0
    for group in groups:
        first, stride = {}, {}
        for piece, seed in group.seeds.items():
            for within, state in enumerate(layout.lagged_columns[piece]):
                first[state] = offset + within * layout.years
                stride[state] = seed.shape[1] * layout.years
            offset += seed.size * layout.years
        for row, column in zip(*np.tril(group.pattern).nonzero(), strict=True):
            stands_alone = (group.colours[group.pattern[row]] == group.colours[column]).sum() == 1
            state, seeded = (row, column) if stands_alone else (column, row)
            entries.append((row, column, first[state] + group.colours[seeded] * stride[state]))
    return np.array(entries, dtype=np.int64), offset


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
