"""A graph's outputs as instructions for the interpreter.

A program reads up to three flat arrays and returns one. Each holds rows with a value for each year,
and then scalars. A row may be taken some years back, where the first year stands in for any before
it. What is written to a scalar is summed over the years.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from operator import itemgetter

import numpy as np
from numpy.typing import NDArray

from estimators.engine.native.routines import NOTHING, Routine, Vector, evaluate
from estimators.engine.native.vectors import LANES, whole_vectors
from estimators.engine.tape import graph as op
from estimators.engine.tape import interpreter
from estimators.engine.tape.graph import ONE, Graph, Node

Operand = tuple[float, Node]
"""A constant times a node that has a register."""

_SOURCES = 3


@dataclass(frozen=True, eq=False)
class Program:
    """An instruction is its operation and five numbers, with a scale for each of two operands."""

    instructions: NDArray[np.int32]
    scales: NDArray[np.floating]
    registers: int
    rows: int
    scalars: int

    def __call__(
        self,
        years: int,
        first: Vector,
        second: Vector = NOTHING,
        third: Vector = NOTHING,
        use: str = "",
    ) -> Vector:
        """The output: a new array, or the `scratch` array of that `use`."""
        routine = self.routine(years, len(first), len(second), len(third))
        return evaluate(routine, first, second, third, use)

    @lru_cache(maxsize=128)  # noqa: B019
    def routine(self, years: int, *lengths: int) -> Routine:
        """The program for that many years, and for arrays of these lengths."""
        # The interpreter checks no index.
        if years < 1:
            raise ValueError(f"a program runs on at least one year, not on {years}")
        for source, rows, scalars in self._furthest_reads:
            if (size := lengths[source]) < rows * years + scalars:
                raise ValueError(
                    f"array {source + 1} has {size} values, but the program reads "
                    f"{rows * years + scalars} for {years} years"
                )
        size, room = self.rows * years + self.scalars, self.registers * whole_vectors(years) + LANES
        return Routine(interpreter.address(), years, size, room, self._placed(years), self.scales)

    def _placed(self, years: int) -> NDArray[np.int32]:
        """The instructions, with places in the arrays where they had registers and rows."""
        operations, _, a, b, c, _ = self.instructions.T
        placed = self.instructions * whole_vectors(years)
        placed[:, 0] = operations
        placed[operations == op.READ_SCALAR, 0] = op.READ_ROW
        placed[operations == op.ADD_TO_SCALAR, 0] = op.ADD_TO_ROW
        position, source = np.divmod(b, _SOURCES)
        settings = {
            op.READ_ROW: (a * years, source, np.minimum(position, years)),
            op.READ_SCALAR: (a * years + position, source, years),
            op.ADD_TO_ROW: (placed[:, 2], b * years, np.minimum(c, years)),
            op.ADD_TO_SCALAR: (placed[:, 2], b * years + c, years),
        }
        for operation, numbers in settings.items():
            for column, number in enumerate(numbers, 2):
                np.copyto(placed[:, column], number, where=operations == operation)
        return placed

    @cached_property
    def _furthest_reads(self) -> list[tuple[int, int, int]]:
        """A source, with whole rows and then scalars that it must hold."""
        operations, _, rows, places = self.instructions.T[:4]
        positions, sources = np.divmod(places, _SOURCES)
        reads = []
        for source in range(_SOURCES):
            if (chosen := (operations == op.READ_ROW) & (sources == source)).any():
                reads.append((source, int(rows[chosen].max()) + 1, 0))
            chosen = (operations == op.READ_SCALAR) & (sources == source)
            for count in np.unique(rows[chosen]).tolist():
                reads.append((source, count, int(positions[chosen & (rows == count)].max()) + 1))
        return reads


def read_row(graph: Graph, source: int, row: int, back: int = 0) -> Node:
    return graph.node(op.READ_ROW, row, back * _SOURCES + source)


def read_scalar(graph: Graph, source: int, rows: int, position: int) -> Node:
    """The scalar at that position after the source's rows."""
    return graph.node(op.READ_SCALAR, rows, position * _SOURCES + source)


class Outputs:
    """What a program is to write. Values that go to one place are summed."""

    def __init__(self, graph: Graph, rows: int, scalars: int = 0) -> None:
        self.graph, self.rows, self.scalars = graph, rows, scalars
        self._writes: list[tuple[Node, int, int, int]] = []

    def to_row(self, node: Node, row: int, back: int = 0) -> None:
        self._writes.append((node, op.ADD_TO_ROW, row, back))

    def to_scalar(self, node: Node, position: int) -> None:
        self._writes.append((node, op.ADD_TO_SCALAR, self.rows, position))

    def program(self) -> Program:
        instructions, scales, free, count = [], [], [], 0
        steps = list(self._steps())
        register: dict[Node, int] = {}
        last_use = {operand: at for at, step in enumerate(steps) for operand in step[2]}
        for at, (operation, node, operands, settings, factors) in enumerate(steps):
            numbers = [register[operand] for operand in operands]
            # Every operation works lane by lane, so its result may overwrite an operand.
            free += [register.pop(operand) for operand in set(operands) if last_use[operand] == at]
            if node:
                register[node] = free.pop() if free else count
                count = max(count, register[node] + 1)
            padded = operation, register.get(node, 0), *numbers, *settings, 0, 0, 0, 0
            instructions.append(padded[:6])
            scales.append(factors)
        table = np.array(instructions, dtype=np.int32).reshape(-1, 6)
        return Program(table, np.array(scales).reshape(-1, 2), count, self.rows, self.scalars)

    def _steps(self) -> Iterator["_Step"]:
        """Yield the steps depth first, so that a value is made just before its first use."""
        writes = sorted(filter(itemgetter(0), self._writes), key=lambda write: abs(write[0]))
        values = [_operand(self.graph, write[0]) for write in writes]
        recipes, done = _recipes(self.graph, (node for _, node in values)), set()
        for (scale, value), (_, operation, *place) in zip(values, writes, strict=True):
            waiting = [value]
            while waiting:
                if (node := waiting.pop()) < 0:
                    yield recipes[-node]
                elif node not in done:
                    done.add(node)
                    waiting.append(-node)
                    waiting += sorted(recipes[node][2])
            yield operation, 0, (value,), tuple(place), (scale, 0.0)


_Step = tuple[int, Node, tuple[Node, ...], tuple[int, ...], tuple[float, float]]
"""The operation, its result, its operands, its settings and its scales."""


def _operand(graph: Graph, node: Node) -> Operand:
    scale = 1.0
    while node not in graph.constants:
        if node < 0:
            scale, node = -scale, -node
        if node in graph.multiples:
            factor, node = graph.multiples[node]
            scale *= factor
        elif graph.nodes[node][0] >= op.STOP_GRADIENT:
            node = graph.nodes[node][1]
        else:
            return scale, node
    return scale * graph.constants[node], ONE


def _recipes(graph: Graph, outputs: Iterable[Node]) -> dict[Node, _Step]:
    """The step that makes each node. A product that only one sum uses becomes part of that sum."""
    waiting = list(outputs)
    steps: dict[Node, _Step] = {ONE: (op.ONES, ONE, (), (), (0.0, 0.0))}
    uses = Counter(waiting)
    while waiting:
        if (node := waiting.pop()) in steps:
            continue
        operation, a, b = graph.nodes[node]
        if operation in (op.READ_ROW, op.READ_SCALAR):
            steps[node] = operation, node, (), (a, b), (0.0, 0.0)
            continue
        first, a = _operand(graph, a)
        second, b = _operand(graph, b) if operation < op.EXP else (0.0, a)
        scales = (first * second, 0.0) if operation == op.MULTIPLY else (first, second)
        steps[node] = operation, node, (a, b), (), scales
        uses[a] += 1
        uses[b] += 1
        waiting += (a, b)
    for node, (operation, _, operands, _, scales) in steps.items():
        if operation == op.ADD:
            (a, b), (first, second) = operands, scales
            fuses_a, fuses_b = (uses[n] == 1 and steps[n][0] == op.MULTIPLY for n in operands)
            if fuses_b and not fuses_a:
                a, b, first, second, fuses_a, fuses_b = b, a, second, first, True, False
            if fuses_b:
                scales = first * steps[a][4][0], second * steps[b][4][0]
                steps[node] = op.TWO_PRODUCTS, node, steps[a][2] + steps[b][2], (), scales
            elif fuses_a:
                scales = first * steps[a][4][0], second
                steps[node] = op.PRODUCT_PLUS, node, (*steps[a][2], b), (), scales
    return steps
