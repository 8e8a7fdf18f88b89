"""Scalar expressions and their derivatives, with nothing computed twice or multiplied by zero.

A node is a number, and its negative stands for minus its value. Its arguments have lower numbers.
A derivative is a further node of the same graph, and so can be differentiated again.
"""

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import reduce
from typing import NamedTuple

# Sums and products. The last two only arise when a tape becomes a program.
ADD, MULTIPLY, PRODUCT_PLUS, TWO_PRODUCTS = range(4)
# Other functions of two values. A gate passes its second if its first is not zero, and else zero.
DIVIDE, GATE, MAXIMUM, LESS, AT_MOST, EQUAL, POWER = range(4, 11)
# Functions of one value.
EXP, LOG, EXPM1, LOG1P, SQRT, RSQRT, TANH, LOGISTIC, ERF, ERFC = range(11, 21)
# Moving values in and out: a row with a value for each year, or one value for all years.
ONES, READ_ROW, READ_SCALAR, ADD_TO_ROW, ADD_TO_SCALAR = range(21, 26)
# These never reach the interpreter. The last two pass a value on, but change its derivative.
CONSTANT, PLACEHOLDER, STOP_GRADIENT, CUSTOM_DERIVATIVE = range(26, 30)
_FLAT = {CONSTANT, PLACEHOLDER, READ_ROW, READ_SCALAR, STOP_GRADIENT, LESS, AT_MOST, EQUAL}

Node = int
ZERO, ONE = 0, 1
Edge = tuple[Node, Node]
"""An argument, made positive, and the derivative in it."""

# A tape this long takes about as long to make as XLA takes to compile.
MOST_NODES = 1_000_000


class Unrecordable(Exception):
    """The function has an operation that a tape lacks, or is too long for one."""


class CustomDerivative(NamedTuple):
    arguments: Collection[Node]
    slopes: Callable[[], Mapping[Node, Node]]


class Graph:
    def __init__(self) -> None:
        self.nodes: list[tuple[int, Node, Node]] = [(CONSTANT, 0, 0)] * 2
        self.constants: dict[Node, float] = {ZERO: 0.0, ONE: 1.0, -ONE: -1.0}
        self.multiples: dict[Node, tuple[float, Node]] = {}
        """The nodes that are a constant times another."""
        self.custom: dict[Node, CustomDerivative] = {}
        self._known: dict[tuple[int, Node, Node] | float, Node] = {0.0: ZERO, 1.0: ONE}

    def new(self, operation: int, argument: Node = 0) -> Node:
        """A node that is distinct from all others."""
        self.nodes.append((operation, argument, 0))
        return len(self.nodes) - 1

    def node(self, operation: int, first: Node, second: Node = 0) -> Node:
        key = operation, first, second
        if (found := self._known.get(key)) is None:
            found = self._known[key] = len(self.nodes)
            self.nodes.append(key)
            if found > MOST_NODES:
                raise Unrecordable(f"it needs more than {MOST_NODES} operations")
        return found

    def constant(self, value: float) -> Node:
        size = abs(float(value))
        if (found := self._known.get(size)) is None:
            found = self._known[size] = self.new(CONSTANT)
            self.constants |= {found: size, -found: -size}
        return -found if value < 0 else found

    def add(self, a: Node, b: Node) -> Node:
        if not a or not b or a == -b:
            return a + b
        if a in self.constants and b in self.constants:
            return self.constant(self.constants[a] + self.constants[b])
        if a == b:
            return self.scale(2.0, a)
        if abs(a) > abs(b):
            a, b = b, a
        return self.node(ADD, a, b) if a > 0 else -self.node(ADD, -a, -b)

    def total(self, nodes: Iterable[Node]) -> Node:
        return reduce(self.add, nodes, ZERO)

    def scale(self, factor: float, a: Node) -> Node:
        if not a or not factor:
            return ZERO
        if a in self.constants:
            return self.constant(factor * self.constants[a])
        if a < 0:
            factor, a = -factor, -a
        if a in self.multiples:
            inner, a = self.multiples[a]
            factor *= inner
        if abs(factor) != 1:
            multiple = self.node(MULTIPLY, self.constant(abs(factor)), a)
            self.multiples[multiple], a = (abs(factor), a), multiple
        return -a if factor < 0 else a

    def multiply(self, a: Node, b: Node) -> Node:
        if a in self.constants:
            return b if a == ONE else self.scale(self.constants[a], b)
        if b in self.constants:
            return a if b == ONE else self.scale(self.constants[b], a)
        factor = 1.0 if (a < 0) == (b < 0) else -1.0
        a, b = abs(a), abs(b)
        # With constants moved outwards, more products are found to be the same.
        if a in self.multiples:
            inner, a = self.multiples[a]
            factor *= inner
        if b in self.multiples:
            inner, b = self.multiples[b]
            factor *= inner
        product = self.node(MULTIPLY, a, b) if a < b else self.node(MULTIPLY, b, a)
        return product if factor == 1 else -product if factor == -1 else self.scale(factor, product)

    def divide(self, a: Node, b: Node) -> Node:
        if not a:
            return ZERO
        if b and b in self.constants:
            return self.scale(1 / self.constants[b], a)
        quotient = self.node(DIVIDE, abs(a), abs(b))
        return quotient if (a < 0) == (b < 0) else -quotient

    def gate(self, is_open: Node, a: Node) -> Node:
        """Pass `a` if `is_open`. Unlike a product, a closed gate gives zero even for NaN."""
        if not a or is_open in self.constants:
            return a if is_open else ZERO
        return self.node(GATE, is_open, a) if a > 0 else -self.node(GATE, is_open, -a)

    def choose(self, condition: Node, if_false: Node, if_true: Node) -> Node:
        return self.add(
            self.gate(condition, if_true), self.gate(self.add(ONE, -condition), if_false)
        )


def gradient(graph: Graph, output: Node, inputs: Sequence[Node]) -> list[Node]:
    """Return the derivatives of `output` in each of the `inputs`, by reverse accumulation."""
    adjoints = {abs(output): ONE if output > 0 else -ONE}
    for node, edges in reversed(_edges_between(graph, [output], inputs).items()):
        if adjoint := adjoints.get(node):
            through = _through(graph, node)
            for argument, slope in edges:
                adjoints[argument] = graph.add(
                    adjoints.get(argument, ZERO), through(slope, adjoint)
                )
    return [adjoints.get(variable, ZERO) for variable in inputs]


def jacobian(
    graph: Graph, outputs: Sequence[Node], inputs: Sequence[Node], lower: bool = False
) -> dict[tuple[int, int], Node]:
    """The derivatives that are not zero, by the positions of output and input.

    They are accumulated forwards. With `lower`, only the lower triangle is made.
    """
    edges, add = _edges_between(graph, outputs, inputs), graph.add
    # For each node, the last input in which its derivative is needed.
    last = {abs(output): row if lower else len(inputs) for row, output in enumerate(outputs)}
    for node in reversed(edges):
        for argument, _ in edges[node]:
            last[argument] = max(last.get(argument, -1), last.get(node, -1))
    tangents = {variable: {column: ONE} for column, variable in enumerate(inputs)}
    for node in edges:
        through, limit = _through(graph, node), last.get(node, -1)
        sums = tangents[node] = {}
        for argument, slope in edges[node]:
            for column, tangent in tangents[argument].items():
                if column <= limit:
                    change = through(slope, tangent)
                    sums[column] = add(sums[column], change) if column in sums else change
    return {
        (row, column): tangent if output > 0 else -tangent
        for row, output in enumerate(outputs)
        for column, tangent in sorted(tangents.get(abs(output), {}).items())
        if tangent and not (lower and column > row)
    }


def _through(graph: Graph, node: Node) -> Callable[[Node, Node], Node]:
    return graph.gate if graph.nodes[node][0] == GATE else graph.multiply


def _edges_between(
    graph: Graph, outputs: Iterable[Node], inputs: Sequence[Node]
) -> dict[Node, list[Edge]]:
    """The edges of each node on a path from an input to an output, oldest node first."""
    oldest = min(inputs, default=len(graph.nodes))
    found: dict[Node, Collection[Node]] = {}
    waiting = [abs(output) for output in outputs]
    while waiting:
        if (node := waiting.pop()) > oldest and node not in found:
            operation, a, b = graph.nodes[node]
            if operation == CUSTOM_DERIVATIVE:
                found[node] = graph.custom[node].arguments
            else:
                found[node] = () if operation in _FLAT else (abs(a), abs(b))
            waiting += found[node]
    varying, between = set(inputs), {}
    for node in sorted(found):
        if not varying.isdisjoint(found[node]) and (
            edges := [edge for edge in _edges(graph, node) if edge[0] in varying and edge[1]]
        ):
            between[node] = edges
            varying.add(node)
    return between


def _edges(graph: Graph, node: Node) -> list[Edge]:
    operation, a, b = graph.nodes[node]
    if operation == MULTIPLY:
        return [(a, b), (b, a)] if a != b else [(a, graph.scale(2.0, a))]
    if operation == ADD:
        return [(a, ONE), (b, ONE) if b > 0 else (-b, -ONE)]
    if operation == GATE:
        return [(b, a)]
    slopes: Iterable[Edge]
    if operation == CUSTOM_DERIVATIVE:
        slopes = graph.custom[node].slopes().items()
    else:
        slopes = zip((a, b), _slopes(graph, node), strict=False)
    return [(end, slope) if end > 0 else (-end, -slope) for end, slope in slopes]


def _slopes(graph: Graph, value: Node) -> tuple[Node, ...]:
    """Return the node's derivative in each of its arguments."""
    (operation, a, b), multiply = graph.nodes[value], graph.multiply
    if operation == DIVIDE:
        return graph.divide(ONE, b), -multiply(value, graph.divide(ONE, b))
    if operation == MAXIMUM:
        # As in JAX, a tie is shared evenly.
        share = graph.add(graph.node(LESS, b, a), graph.node(AT_MOST, b, a))
        return graph.scale(0.5, share), graph.add(ONE, graph.scale(-0.5, share))
    if operation == POWER:
        log_base = graph.node(LOG, graph.add(a, graph.node(EQUAL, a, ZERO)))
        in_base = graph.gate(b, multiply(b, graph.node(POWER, a, graph.add(b, -ONE))))
        return in_base, multiply(value, log_base)
    if operation == EXP:
        return (value,)
    if operation == EXPM1:
        return (graph.add(value, ONE),)
    if operation in (LOG, LOG1P):
        return (graph.divide(ONE, a if operation == LOG else graph.add(a, ONE)),)
    if operation == SQRT:
        return (graph.scale(0.5, graph.divide(ONE, value)),)
    if operation == RSQRT:
        return (graph.scale(-0.5, multiply(value, multiply(value, value))),)
    if operation == TANH:
        return (multiply(graph.add(ONE, value), graph.add(ONE, -value)),)
    if operation == LOGISTIC:
        return (multiply(value, graph.add(ONE, -value)),)
    assert operation in (ERF, ERFC)
    height = (2 if operation == ERF else -2) / math.sqrt(math.pi)
    return (graph.scale(height, graph.node(EXP, -multiply(a, a))),)
