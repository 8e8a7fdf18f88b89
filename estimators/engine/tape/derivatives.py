"""Derivatives of a graph's nodes as further nodes, so that they can be differentiated again."""

import math
from collections.abc import Callable, Collection, Iterable, Sequence

from estimators.engine.tape import graph as op
from estimators.engine.tape.graph import ONE, ZERO, Graph, Node

_FLAT = {op.CONSTANT, op.PLACEHOLDER, op.READ_ROW, op.READ_SCALAR, op.STOP_GRADIENT}
_FLAT |= {op.LESS, op.AT_MOST, op.EQUAL}

Edge = tuple[Node, Node]
"""An argument, made positive, and the derivative in it."""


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
    return [adjoints.get(each, ZERO) for each in inputs]


def jacobian(
    graph: Graph, outputs: Sequence[Node], inputs: Sequence[Node], lower: bool = False
) -> dict[tuple[int, int], Node]:
    """The derivatives that are not zero, by the positions of output and input.

    They are accumulated forwards. With `lower`, only the lower triangle is made.
    """
    edges, add = _edges_between(graph, outputs, inputs), graph.add
    # For each node, the last input in which its derivative is needed.
    last = {abs(each): row if lower else len(inputs) for row, each in enumerate(outputs)}
    for node in reversed(edges):
        for argument, _ in edges[node]:
            last[argument] = max(last.get(argument, -1), last.get(node, -1))
    tangents = {each: {column: ONE} for column, each in enumerate(inputs)}
    for node, own in edges.items():
        through, limit = _through(graph, node), last.get(node, -1)
        sums = tangents[node] = {}
        for argument, slope in own:
            for column, tangent in tangents[argument].items():
                if column <= limit:
                    change = through(slope, tangent)
                    sums[column] = add(sums[column], change) if column in sums else change
    return {
        (row, column): tangent if each > 0 else -tangent
        for row, each in enumerate(outputs)
        for column, tangent in sorted(tangents.get(abs(each), {}).items())
        if tangent and not (lower and column > row)
    }


def dependence(graph: Graph, inputs: Sequence[Node]) -> list[int]:
    """For each node, the inputs that it is made from, as bits. Every branch of a choice counts."""
    bits = [0] * len(graph.nodes)
    for position, node in enumerate(inputs):
        bits[node] = 1 << position
    for node, (operation, a, b) in enumerate(graph.nodes):
        if operation not in (op.READ_ROW, op.READ_SCALAR):
            bits[node] |= bits[abs(a)] | bits[abs(b)]
    return bits


def _through(graph: Graph, node: Node) -> Callable[[Node, Node], Node]:
    return graph.gate if graph.nodes[node][0] == op.GATE else graph.multiply


def _edges_between(
    graph: Graph, outputs: Iterable[Node], inputs: Sequence[Node]
) -> dict[Node, list[Edge]]:
    """The edges of each node on a path from an input to an output, oldest node first."""
    oldest = min(inputs, default=len(graph.nodes))
    found: dict[Node, Collection[Node]] = {}
    waiting = [abs(each) for each in outputs]
    while waiting:
        if (node := waiting.pop()) > oldest and node not in found:
            operation, a, b = graph.nodes[node]
            if operation == op.CUSTOM_DERIVATIVE:
                found[node] = graph.custom[node].arguments
            else:
                found[node] = () if operation in _FLAT else (abs(a), abs(b))
            waiting += found[node]
    varying, between = set(inputs), {}
    for node in sorted(found):
        if not varying.isdisjoint(found[node]) and (
            edges := [each for each in _edges(graph, node) if each[0] in varying and each[1]]
        ):
            between[node] = edges
            varying.add(node)
    return between


def _edges(graph: Graph, node: Node) -> list[Edge]:
    operation, a, b = graph.nodes[node]
    if operation == op.MULTIPLY:
        return [(a, b), (b, a)] if a != b else [(a, graph.scale(2.0, a))]
    if operation == op.ADD:
        return [(a, ONE), (b, ONE) if b > 0 else (-b, -ONE)]
    if operation == op.GATE:
        return [(b, a)]
    slopes: Iterable[Edge]
    if operation == op.CUSTOM_DERIVATIVE:
        slopes = graph.custom[node].slopes().items()
    else:
        slopes = zip((a, b), _slopes(graph, node), strict=False)
    return [(each, slope) if each > 0 else (-each, -slope) for each, slope in slopes]


def _slopes(graph: Graph, value: Node) -> tuple[Node, ...]:
    """Return the node's derivative in each of its arguments."""
    (operation, a, b), multiply = graph.nodes[value], graph.multiply
    match operation:
        case op.DIVIDE:
            return graph.divide(ONE, b), -multiply(value, graph.divide(ONE, b))
        case op.MAXIMUM:
            # As in JAX, a tie is shared evenly.
            share = graph.add(graph.node(op.LESS, b, a), graph.node(op.AT_MOST, b, a))
            return graph.scale(0.5, share), graph.add(ONE, graph.scale(-0.5, share))
        case op.POWER:
            log_base = graph.node(op.LOG, graph.add(a, graph.node(op.EQUAL, a, ZERO)))
            in_base = graph.gate(b, multiply(b, graph.node(op.POWER, a, graph.add(b, -ONE))))
            return in_base, multiply(value, log_base)
        case op.EXP:
            return (value,)
        case op.EXPM1:
            return (graph.add(value, ONE),)
        case op.LOG | op.LOG1P:
            return (graph.divide(ONE, a if operation == op.LOG else graph.add(a, ONE)),)
        case op.SQRT:
            return (graph.scale(0.5, graph.divide(ONE, value)),)
        case op.RSQRT:
            return (graph.scale(-0.5, multiply(value, multiply(value, value))),)
        case op.TANH:
            return (multiply(graph.add(ONE, value), graph.add(ONE, -value)),)
        case op.LOGISTIC:
            return (multiply(value, graph.add(ONE, -value)),)
    assert operation in (op.ERF, op.ERFC)
    height = (2 if operation == op.ERF else -2) / math.sqrt(math.pi)
    return (graph.scale(height, graph.node(op.EXP, -multiply(a, a))),)
