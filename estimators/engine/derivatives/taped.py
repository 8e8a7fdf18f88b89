"""A model's functions as programs of a tape, which serve any number of years.

One year of the model is recorded. From its density come the programs of `Derivatives`, and from
any other function of a year a program that makes tables. They read the point, the data, and one
other array.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from numpy.typing import NDArray

from estimators.engine.model.layout import ArrayLayout, Yearly
from estimators.engine.model.parameters import Matrix, Vector
from estimators.engine.native.cache import kept_tape
from estimators.engine.native.notice import say
from estimators.engine.native.routines import Routine
from estimators.engine.tape.graph import Graph, Node, Unrecordable, gradient, jacobian
from estimators.engine.tape.program import Outputs, Program, read_row, read_scalar
from estimators.engine.tape.recording import record

Programs = TypeVar("Programs")
Sparse = Mapping[tuple[int, int], Node]

POINT, DATA, OTHER = range(3)
# The second order makes a tape up to ten times as long.
_MOST_NODES_TO_GO_ON = 70_000


class YearTape:
    """A graph whose inputs are one year's lagged states, the parameters and the year's data."""

    def __init__(self, layout: ArrayLayout) -> None:
        self.layout, self.graph = layout, Graph()
        count, lag = layout.state_count, layout.model.lag
        self.places = [(row, back) for back in range(lag, -1, -1) for row in range(count)]
        """Of each lagged state: its row in a point, and its years back."""
        self.states = [read_row(self.graph, POINT, *place) for place in self.places]
        self.theta = [
            read_scalar(self.graph, POINT, count, at) for at in range(layout.parameter_count)
        ]
        self.inputs = self.states + self.theta

    def record(self, yearly: Yearly) -> Any:
        layout = self.layout
        theta, lagged = np.array(self.theta), layout.by_piece(np.array(self.states))
        row = np.array([read_row(self.graph, DATA, at) for at in range(layout.data_count)])
        return record(self.graph, partial(yearly, layout), theta, lagged, row)


def programs_of(layout: ArrayLayout, name: object, make: Callable[[], Programs]) -> Programs | None:
    """Make the programs once for any number of years. Return None if no tape can hold them."""

    def attempt() -> Programs | None:
        try:
            return make()
        except Unrecordable as cause:
            say(f"XLA will compile part of this model, which takes longer, because {cause}")
            return None

    return kept_tape((name, layout), attempt)


class Routines(NamedTuple):
    """The functions of `Derivatives` that the compiled loops call."""

    curvature: Routine
    trace_gradient: Routine
    mixed_derivative: Routine


class SecondOrder(NamedTuple):
    """The derivatives that the parameters' exact Hessian needs.

    The `slopes` of a year's Hessian entries have a row each, over the years. Each of their `places`
    is the entry's row and column, then a lagged state or, counted on from those, a parameter. The
    rest is the Hessian of the Lagrangian: in the states, like that of `curvature`; in each
    parameter and the states; and in the parameters. The Lagrangian is what `trace_gradient`
    differentiates, less the nll's slope along the direction.
    """

    places: NDArray[np.int64]
    slopes: Matrix
    in_states: Vector
    mixed: Matrix
    in_parameters: Matrix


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


class DensityTape(YearTape):
    def __init__(self, layout: ArrayLayout) -> None:
        super().__init__(layout)
        graph = self.graph
        cells, cancelled, self.errors = map(np.ndarray.tolist, self.record(ArrayLayout.density))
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
        for of_error in slopes.values():
            for row, slope in (pair for pair in of_error if pair[0] >= 0):
                for column, other in (pair for pair in of_error if pair[0] <= row):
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


def taped_derivatives(layout: ArrayLayout) -> "TapedDerivatives | None":
    programs = _programs(layout.of_any_years)
    return TapedDerivatives(layout, programs) if programs else None


@lru_cache(maxsize=64)
def _programs(layout: ArrayLayout) -> DensityPrograms | None:
    return programs_of(layout, "density", lambda: DensityTape(layout).programs())


class TapedDerivatives:
    def __init__(self, layout: ArrayLayout, programs: DensityPrograms) -> None:
        self._programs, self._years, self._count = programs, layout.years, layout.parameter_count
        self.entries = programs.entries
        self.second_order = self._second_order if programs.second_order else None
        years, states = layout.years, layout.years * layout.state_count
        first_two = years, states + self._count, years * layout.data_count
        self.routines = Routines(
            programs.curvature.routine(*first_two, 0),
            programs.trace_gradient.routine(*first_two, years * len(self.entries)),
            programs.mixed_derivative.routine(*first_two, states),
        )

    def curvature(self, point: Vector, data: Matrix) -> Vector:
        return self._programs.curvature(self._years, point, data.ravel())

    def trace_gradient(self, point: Vector, data: Matrix, weights: Vector) -> Vector:
        return self._programs.trace_gradient(self._years, point, data.ravel(), weights)

    def mixed_derivative(self, point: Vector, data: Matrix, direction: Vector) -> Vector:
        return self._programs.mixed_derivative(self._years, point, data.ravel(), direction)

    def sensitivities(self, point: Vector, data: Matrix) -> tuple[Matrix, Matrix]:
        output = self._programs.sensitivities(self._years, point, data.ravel(), use="sensitivities")
        count = self._count
        borders, squares = output[: -(count**2)], output[-(count**2) :]
        return squares.reshape(count, -1), borders.reshape(2 * count, -1)

    def _second_order(
        self, point: Vector, data: Matrix, weights: Vector, direction: Vector
    ) -> SecondOrder:
        assert self._programs.second_order
        (places, program), years, count = self._programs.second_order, self._years, self._count
        output = program(
            years, point, data.ravel(), np.concatenate([weights, direction]), "second order"
        )
        ends = np.cumsum([len(places) * years, len(weights), count * len(direction)])
        slopes, in_states, mixed, corner = np.split(output, ends)
        mixed, corner = mixed.reshape(count, -1), corner.reshape(count, -1)
        return SecondOrder(places, slopes.reshape(-1, years), in_states, mixed, corner)


def taped_tables(
    layout: ArrayLayout, yearly: Yearly, slopes: bool
) -> Callable[[Vector, Matrix], Any] | None:
    """`Kernels.by_year` as a function of the point and the data."""
    tables = _tables(layout.of_any_years, yearly, slopes)
    return partial(tables.evaluate, layout) if tables else None


@dataclass(frozen=True, eq=False)
class _Tables:
    """The program's rows are the cells of all vectors, then their slopes at the `places`."""

    program: Program
    tree: Any
    cells: list[slice]
    places: NDArray[np.int64] | None

    def evaluate(self, layout: ArrayLayout, point: Vector, data: Matrix) -> Any:
        rows = self.program(layout.years, point, data.ravel()).reshape(-1, layout.years).T
        values = rows[:, : self.cells[-1].stop].copy()
        if self.places is None:
            return self.tree.unflatten([values[:, at] for at in self.cells])
        lagged = layout.lagged_count
        slopes = np.zeros((*values.shape, lagged + layout.parameter_count))
        slopes[:, *self.places.T] = rows[:, values.shape[1] :]
        return self.tree.unflatten(
            [(values[:, at], slopes[:, at, :lagged], slopes[:, at, lagged:]) for at in self.cells]
        )


@lru_cache(maxsize=256)
def _tables(layout: ArrayLayout, yearly: Yearly, slopes: bool) -> _Tables | None:
    def make() -> _Tables:
        tape = YearTape(layout)
        vectors, tree = jax.tree.flatten(tape.record(yearly))
        nodes, ends = np.concatenate(vectors).tolist(), np.cumsum(list(map(len, vectors))).tolist()
        matrix = jacobian(tape.graph, nodes, tape.inputs) if slopes else {}
        outputs = Outputs(tape.graph, len(nodes) + len(matrix))
        for row, node in enumerate([*nodes, *matrix.values()]):
            outputs.to_row(node, row)
        places = np.array(list(matrix), dtype=np.int64).reshape(-1, 2) if slopes else None
        return _Tables(outputs.program(), tree, list(map(slice, [0, *ends], ends)), places)

    return programs_of(layout, (yearly, slopes), make)
