"""A model's `Derivatives`, from the programs of its tape."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from estimators.engine.derivatives.joint import Matrix, SecondOrder
from estimators.engine.derivatives.year_tape import OTHER, YearTape, programs_of
from estimators.engine.model.layout import LaggedStates, Layout
from estimators.engine.model.parameters import Vector
from estimators.engine.tape.derivatives import gradient, jacobian
from estimators.engine.tape.graph import Node, Unrecordable
from estimators.engine.tape.program import Outputs, Program, read_row

Sparse = Mapping[tuple[int, int], Node]

# The second order makes a tape up to ten times as long.
_MOST_NODES_TO_GO_ON = 70_000


@dataclass(frozen=True, eq=False)
class DensityPrograms:
    """The compiled derivatives. `entries` are the rows and columns of a year's Hessian.

    `second_order` holds the `places` of `SecondOrder`, and its program.
    """

    entries: NDArray[np.int64]
    curvature: Program
    trace_gradient: Program
    mixed_derivative: Program
    sensitivities: Program
    second_order: tuple[NDArray[np.int64], Program] | None = None


def _density(layout: Layout, theta: Array, lagged: LaggedStates, row: Array) -> list[Array]:
    terms = layout.terms(theta, lagged, row).values()
    return [
        jnp.concatenate([each.nll() for each in terms]),
        jnp.concatenate([each.distribution.cancelled() for each in terms]),
        jnp.concatenate([each.residuals() for each in terms]),
    ]


class DensityTape(YearTape):
    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        graph = self.graph
        cells, cancelled, self.errors = (each.tolist() for each in self.record(_density))
        self.nll, self.cancelled = graph.total(cells), graph.total(cancelled)
        self.gradient = gradient(graph, self.nll, self.states)
        self.hessian = jacobian(graph, self.gradient, self.states, lower=True)

    @cached_property
    def _traced(self) -> Node:
        """The nll without its cancelled part, plus the weighted entries of its Hessian."""
        graph = self.graph
        weighted = (
            graph.multiply(read_row(graph, OTHER, at), entry)
            for at, entry in enumerate(self.hessian.values())
        )
        return graph.total([self.nll, -self.cancelled, *weighted])

    def _along_direction(self, first_row: int) -> Node:
        """The nll's slope along a direction in the states."""
        graph = self.graph
        return graph.total(
            graph.multiply(read_row(graph, OTHER, first_row + row, back), slope)
            for (row, back), slope in zip(self.places, self.gradient, strict=True)
        )

    def programs(self) -> DensityPrograms:
        first_order = DensityPrograms(
            np.array(list(self.hessian), dtype=np.int64).reshape(-1, 2),
            self._curvature(),
            self._trace_gradient(),
            self._mixed_derivative(),
            self._sensitivities(),
        )
        if len(self.graph.nodes) < _MOST_NODES_TO_GO_ON:
            with suppress(Unrecordable):
                return replace(first_order, second_order=self._second_order())
        return first_order

    def _curvature(self) -> Program:
        outputs = Outputs(self.graph, len(self.hessian) + self.layout.state_count, 1)
        for row, entry in enumerate(self.hessian.values()):
            outputs.to_row(entry, row)
        self._write_to_states(outputs, self.gradient, len(self.hessian))
        outputs.to_scalar(self.nll, 0)
        return outputs.program()

    def _trace_gradient(self) -> Program:
        slopes, count = gradient(self.graph, self._traced, self.inputs), len(self.states)
        outputs = Outputs(self.graph, self.layout.state_count, len(self.theta) + 1)
        self._write_to_states(outputs, slopes[:count])
        for at, node in enumerate([*slopes[count:], self.cancelled]):
            outputs.to_scalar(node, at)
        return outputs.program()

    def _mixed_derivative(self) -> Program:
        outputs = Outputs(self.graph, 0, len(self.theta))
        for at, node in enumerate(gradient(self.graph, self._along_direction(0), self.theta)):
            outputs.to_scalar(node, at)
        return outputs.program()

    def _sensitivities(self) -> Program:
        graph, count = self.graph, len(self.states)
        slopes: dict[int, list[tuple[int, Node]]] = {}
        for (error, variable), slope in jacobian(graph, self.errors, self.inputs).items():
            slopes.setdefault(error, []).append((variable - count, slope))
        products: dict[tuple[int, int], Node] = {}
        for own in slopes.values():
            for row, slope in (each for each in own if each[0] >= 0):
                for column, other in (each for each in own if each[0] <= row):
                    product = graph.multiply(slope, other)
                    products[row, column] = graph.add(products.get((row, column), 0), product)
        size = len(self.theta) * self.layout.state_count
        outputs = Outputs(graph, 2 * size, len(self.theta) ** 2)
        self._write_symmetric(outputs, {at: n for at, n in products.items() if at[1] >= 0})
        cross = {(row, column + count): n for (row, column), n in products.items() if column < 0}
        self._write_by_parameter(outputs, cross)
        mixed = jacobian(graph, self.gradient, self.theta)
        self._write_by_parameter(outputs, {at[::-1]: n for at, n in mixed.items()}, size)
        return outputs.program()

    def _second_order(self) -> tuple[NDArray[np.int64], Program]:
        graph, count, entries = self.graph, len(self.states), list(self.hessian)
        slopes = jacobian(graph, list(self.hessian.values()), self.inputs)
        lagrangian = graph.add(self._traced, -self._along_direction(len(entries)))
        lower = jacobian(graph, gradient(graph, lagrangian, self.inputs), self.inputs, lower=True)
        in_states = [*slopes.values(), *(lower.get(entry, 0) for entry in entries)]
        rows = len(in_states) + len(self.theta) * self.layout.state_count
        outputs = Outputs(graph, rows, len(self.theta) ** 2)
        for row, node in enumerate(in_states):
            outputs.to_row(node, row)
        mixed = {(i - count, j): n for (i, j), n in lower.items() if i >= count > j}
        self._write_by_parameter(outputs, mixed, len(in_states))
        corner = {(i - count, j - count): n for (i, j), n in lower.items() if j >= count}
        self._write_symmetric(outputs, corner)
        places = [(*entries[entry], variable) for entry, variable in slopes]
        return np.array(places, dtype=np.int64).reshape(-1, 3), outputs.program()

    def _write_to_states(self, outputs: Outputs, nodes: Sequence[Node], first_row: int = 0) -> None:
        for node, (row, back) in zip(nodes, self.places, strict=True):
            outputs.to_row(node, first_row + row, back)

    def _write_by_parameter(self, outputs: Outputs, matrix: Sparse, first_row: int = 0) -> None:
        """Write a matrix of parameter by lagged state, with a block of state rows a parameter."""
        for (parameter, state), node in matrix.items():
            row, back = self.places[state]
            outputs.to_row(node, first_row + parameter * self.layout.state_count + row, back)

    def _write_symmetric(self, outputs: Outputs, lower: Sparse) -> None:
        """Write a symmetric matrix over the parameters, which is summed over the years."""
        for (row, column), node in lower.items():
            for at in {row * len(self.theta) + column, column * len(self.theta) + row}:
                outputs.to_scalar(node, at)


def taped_derivatives(layout: Layout) -> "TapedDerivatives | None":
    programs = _programs(layout.of_any_years)
    return TapedDerivatives(layout, programs) if programs else None


@lru_cache(maxsize=64)
def _programs(layout: Layout) -> DensityPrograms | None:
    return programs_of(layout, "density", lambda: DensityTape(layout).programs())


class TapedDerivatives:
    def __init__(self, layout: Layout, programs: DensityPrograms) -> None:
        self._programs, self._years, self._count = programs, layout.years, layout.parameter_count
        firsts = np.arange(len(programs.entries)) * layout.years
        self.entries = np.column_stack([programs.entries, firsts]), len(firsts) * layout.years
        self.second_order = self._second_order if programs.second_order else None

    def prepared(self, data: Matrix) -> Vector:
        return data.ravel()

    def curvature(self, point: Vector, data: Vector) -> Vector:
        return self._programs.curvature(self._years, point, data)

    def trace_gradient(self, point: Vector, data: Vector, weights: Vector) -> Vector:
        return self._programs.trace_gradient(self._years, point, data, weights)

    def mixed_derivative(self, point: Vector, data: Vector, direction: Vector) -> Vector:
        return self._programs.mixed_derivative(self._years, point, data, direction)

    def sensitivities(self, point: Vector, data: Vector) -> tuple[Matrix, Matrix]:
        output, count = self._programs.sensitivities(self._years, point, data), self._count
        return output[-(count**2) :].reshape(count, -1), output[: -(count**2)].reshape(
            2 * count, -1
        )

    def _second_order(
        self, point: Vector, data: Vector, weights: Vector, direction: Vector
    ) -> SecondOrder:
        assert self._programs.second_order
        (places, program), years, count = self._programs.second_order, self._years, self._count
        output = program(years, point, data, np.concatenate([weights, direction]))
        ends = np.cumsum([len(places) * years, len(weights), count * len(direction)])
        slopes, in_states, mixed, corner = np.split(output, ends)
        return SecondOrder(
            places,
            slopes.reshape(-1, years),
            in_states,
            mixed.reshape(count, -1),
            corner.reshape(count, -1),
        )
