"""Recording a JAX function on a graph, by running its traced program on arrays of nodes.

An operation that only moves values is done by NumPy on the nodes' numbers, and one on constants is
done at once. Arithmetic adds nodes, element by element. Anything else is `Unrecordable`.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import cache, partial, reduce
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal
from numpy.typing import NDArray

from estimators.engine.tape import graph as op
from estimators.engine.tape.graph import (
    ONE,
    ZERO,
    CustomDerivative,
    Graph,
    Node,
    Unrecordable,
    jacobian,
)

Nodes = NDArray[np.int64]

# How many of their first operands hold values. The rest are indices, which must be constant.
_INDEXING = {"gather": 1, "dynamic_slice": 1, "dynamic_update_slice": 2, "pad": 2}


def record(graph: Graph, function: Callable[..., Any], *arguments: Any) -> Any:
    """The function's results, with arrays of nodes in place of arrays. Call it within `float64`."""
    shapes = jax.tree.map(lambda nodes: jax.ShapeDtypeStruct(nodes.shape, np.float64), arguments)
    traced, results = jax.make_jaxpr(function, return_shape=True)(*shapes)
    try:
        outputs = _run(graph, traced, jax.tree.leaves(arguments))
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise Unrecordable(f"JAX {jax.__version__} traces it in a new way ({error!r})") from error
    return jax.tree.unflatten(jax.tree.structure(results), outputs)


def _run(graph: Graph, traced: Any, inputs: Sequence[Nodes]) -> list[Nodes]:
    jaxpr = traced.jaxpr
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    known |= {n: _constants(graph, c) for n, c in zip(jaxpr.constvars, traced.consts, strict=True)}

    def read(name: Any) -> Nodes:
        return _constants(graph, name.val) if isinstance(name, Literal) else known[name]

    for equation in jaxpr.eqns:
        results = _apply(graph, equation, [read(name) for name in equation.invars])
        known.update(zip(equation.outvars, map(np.asarray, results), strict=True))
    return [read(name) for name in jaxpr.outvars]


def _apply(graph: Graph, equation: Any, operands: list[Nodes]) -> Sequence[Nodes]:
    name, settings = equation.primitive.name, equation.params
    if name == "jit":
        return _run(graph, settings["jaxpr"], operands)
    if name == "custom_jvp_call":
        return _with_custom_derivative(graph, equation, operands)
    if name == "scan":
        return _unrolled(graph, equation, operands)
    if name == "split":
        return np.split(operands[0], np.cumsum(settings["sizes"])[:-1], settings["axis"])
    if name == "unstack":
        return list(np.moveaxis(operands[0], settings["axis"], 0))
    if name in _REARRANGING:
        return [_REARRANGING[name](*operands, **settings)]
    if name == "dot_general":
        return [_contracted(graph, operands[0], operands[1], settings["dimension_numbers"])]
    if combine := _reduction(graph, name):
        return [_reduced(*combine, operands[0], settings)]
    is_constant = [all(n in graph.constants for n in nodes.ravel().tolist()) for nodes in operands]
    if function := _elementwise(graph, equation, all(is_constant)):
        return [_mapped(function, *operands)]
    if all(is_constant):
        values = map(partial(_values, graph), operands, equation.invars)
        return [_constants(graph, result) for result in _bound(equation, *values)]
    return [_indexed(graph, equation, operands, is_constant)]


def _mapped(function: Callable[..., Node], *operands: Any) -> Nodes:
    operands = np.broadcast_arrays(*operands) if len(operands) > 1 else operands
    results = list(map(function, *(nodes.ravel().tolist() for nodes in operands)))
    return np.array(results, dtype=np.int64).reshape(operands[0].shape)


def _flat(arrays: Sequence[Nodes]) -> list[Node]:
    return [node for nodes in arrays for node in nodes.ravel().tolist()]


def _constants(graph: Graph, values: Any) -> Nodes:
    if np.dtype(getattr(values, "dtype", float)).kind not in "biuf":
        raise Unrecordable("it has values that are not real numbers")
    return _mapped(graph.constant, np.asarray(values, dtype=float))


def _values(graph: Graph, nodes: Nodes, variable: Any) -> NDArray:
    values = [graph.constants[node] for node in nodes.ravel().tolist()]
    return np.array(values).astype(variable.aval.dtype).reshape(nodes.shape)


def _bound(equation: Any, *operands: Any) -> Sequence[Any]:
    primitive = equation.primitive
    results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


def _indexed(graph: Graph, equation: Any, operands: list[Nodes], is_constant: list[bool]) -> Nodes:
    """Record an indexing operation, by letting JAX move the nodes' numbers as if values."""
    name = equation.primitive.name
    moved = (0, 2) if name == "scatter" else range(_INDEXING.get(name, 0))
    is_known = all(is_fixed or at in moved for at, is_fixed in enumerate(is_constant))
    only_moves = all(equation.params.get(key) is None for key in ("fill_value", "update_jaxpr"))
    if not (is_known and only_moves):
        raise Unrecordable(f"it uses {name}")
    arguments = (
        nodes.astype(float) if at in moved else _values(graph, nodes, variable)
        for at, (nodes, variable) in enumerate(zip(operands, equation.invars, strict=True))
    )
    numbers = np.asarray(_bound(equation, *arguments)[0])
    return np.nan_to_num(numbers, nan=graph.constant(np.nan)).astype(np.int64)


def _reduced(combine: Callable, empty: Node, operand: Nodes, settings: Any) -> Nodes:
    if "axes" not in settings:
        axis = settings["axis"]
        backwards = (axis,) * settings["reverse"]
        running = np.frompyfunc(combine, 2, 1).accumulate(
            np.flip(operand, backwards).astype(object), axis
        )
        return np.flip(running, backwards).astype(np.int64)
    kept = operand.ndim - len(settings["axes"])
    operand = np.moveaxis(operand, settings["axes"], range(kept, operand.ndim))
    rows = (operand[at].ravel().tolist() for at in np.ndindex(operand.shape[:kept]))
    results = [reduce(combine, row) if row else empty for row in rows]
    return np.array(results, dtype=np.int64).reshape(operand.shape[:kept])


def _contracted(graph: Graph, left: Nodes, right: Nodes, dimensions: Any) -> Nodes:
    """Record a `dot_general`. Its axes are the batch's, then the left's, then the right's."""
    (left_summed, right_summed), (left_batch, right_batch) = dimensions
    batch, summed = len(left_batch), len(left_summed)
    ends = [*range(batch), *range(-summed, 0)]
    left = np.moveaxis(left, [*left_batch, *left_summed], ends)
    right = np.moveaxis(right, [*right_batch, *right_summed], ends)
    after_left, after_both = left.ndim - summed, left.ndim + right.ndim - batch - 2 * summed
    products = _mapped(
        graph.multiply,
        np.expand_dims(left, tuple(range(after_left, after_both))),
        np.expand_dims(right, tuple(range(batch, after_left))),
    )
    return _reduced(graph.add, ZERO, products, {"axes": range(after_both, products.ndim)})


def _unrolled(graph: Graph, equation: Any, operands: list[Nodes]) -> list[Nodes]:
    settings, body = equation.params, equation.params["jaxpr"].jaxpr

    # JAX's versions name these counts differently, but only what is scanned has a further axis.
    def unscanned(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    carried = unscanned(equation.outvars, body.outvars)
    first = unscanned(equation.invars, body.invars) - carried
    shared, carry, rows = operands[:first], operands[first:][:carried], operands[first + carried :]
    stacks = [np.zeros(output.aval.shape, np.int64) for output in equation.outvars[carried:]]
    for step in range(settings["length"])[:: -1 if settings["reverse"] else 1]:
        inputs = [*shared, *carry, *(row[step, ...] for row in rows)]
        results = _run(graph, settings["jaxpr"], inputs)
        carry = results[:carried]
        for stack, result in zip(stacks, results[carried:], strict=True):
            stack[step] = result
    return [*carry, *stacks]


def _with_custom_derivative(graph: Graph, equation: Any, operands: list[Nodes]) -> list[Nodes]:
    """Record a call, and its derivative rule only when needed, since a rule may call the next."""
    values = _run(graph, equation.params["call_jaxpr"], operands)
    if any(variable.aval.dtype != np.float64 for variable in (*equation.invars, *equation.outvars)):
        raise Unrecordable("it has a custom derivative of values that are not real numbers")
    varying = set(map(abs, _flat(operands))) - graph.constants.keys()

    @cache
    def slopes() -> dict[int, dict[Node, Node]]:
        changes = {node: graph.new(op.PLACEHOLDER) for node in sorted(varying)}
        signed = changes | {-node: -change for node, change in changes.items()}
        tangents = [_mapped(lambda node: signed.get(node, ZERO), nodes) for nodes in operands]
        along = record(graph, partial(jax.jvp, partial(_bound, equation)), operands, tangents)[1]
        outputs, arguments = _flat(along), list(changes)
        rows: dict[int, dict[Node, Node]] = {}
        for (row, column), slope in jacobian(graph, outputs, list(changes.values())).items():
            rows.setdefault(row, {})[arguments[column]] = slope
        return rows

    positions = iter(range(sum(nodes.size for nodes in values)))

    def marked(value: Node) -> Node:
        node, row = graph.new(op.CUSTOM_DERIVATIVE, value), next(positions)
        graph.custom[node] = CustomDerivative(varying, lambda: slopes().get(row, {}))
        return node

    return [_mapped(marked, nodes) for nodes in values] if varying else values


def _broadcast(x: Any, shape: Any, broadcast_dimensions: Any, **_: Any) -> Any:
    new_axes = tuple(axis for axis in range(len(shape)) if axis not in broadcast_dimensions)
    return np.broadcast_to(np.expand_dims(x, new_axes), shape)


def _slice(x: Any, start_indices: Any, limit_indices: Any, strides: Any) -> Any:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


_REARRANGING: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "copy": lambda x: x,
    "reshape": lambda x, new_sizes, dimensions, **_: (
        x if dimensions is None else x.transpose(dimensions)
    ).reshape(new_sizes),
    "rev": lambda x, dimensions: np.flip(x, dimensions),
    "slice": _slice,
    "squeeze": lambda x, dimensions: x.squeeze(tuple(dimensions)),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "transpose": lambda x, permutation: x.transpose(permutation),
}

# Each with the function that works it out for a constant.
_FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    "exp": (op.EXP, np.exp),
    "expm1": (op.EXPM1, np.expm1),
    "log": (op.LOG, np.log),
    "log1p": (op.LOG1P, np.log1p),
    "sqrt": (op.SQRT, np.sqrt),
    "rsqrt": (op.RSQRT, lambda x: 1 / np.sqrt(x)),
    "tanh": (op.TANH, np.tanh),
    "logistic": (op.LOGISTIC, lambda x: 1 / (1 + np.exp(-x))),
    "erf": (op.ERF, math.erf),
    "erfc": (op.ERFC, math.erfc),
    "pow": (op.POWER, np.power),
    "max": (op.MAXIMUM, np.maximum),
    "lt": (op.LESS, operator.lt),
    "le": (op.AT_MOST, operator.le),
    "eq": (op.EQUAL, operator.eq),
}
_EXACT_FOR_INTEGERS = {"add", "sub", "neg", "mul", "max", "min", "select_n"}


def _function(graph: Graph, name: str, *arguments: Node) -> Node:
    operation, of_constants = _FUNCTIONS[name]
    if all(node in graph.constants for node in arguments):
        with np.errstate(all="ignore"):
            return graph.constant(of_constants(*(graph.constants[node] for node in arguments)))
    return graph.node(operation, *arguments)


def _minimum(graph: Graph, a: Node, b: Node) -> Node:
    return -_function(graph, "max", -a, -b)


def _absolute(graph: Graph, a: Node) -> Node:
    return graph.choose(_function(graph, "le", ZERO, a), -a, a)


def _whole_power(graph: Graph, exponent: int, a: Node) -> Node:
    if exponent < 0:
        return graph.divide(ONE, _whole_power(graph, -exponent, a))
    if exponent == 0:
        return ONE
    root = _whole_power(graph, exponent // 2, a)
    return graph.multiply(graph.multiply(root, root), a if exponent % 2 else ONE)


def _elementwise(graph: Graph, equation: Any, is_constant: bool) -> Callable[..., Node] | None:
    """Return the graph's version of an elementwise equation.

    The result is None for any other equation, or if real arithmetic would get it wrong.
    """
    name, call = equation.primitive.name, partial(_function, graph)
    if len(equation.outvars) != 1 or not equation.invars:
        return None
    given, result = equation.invars[0].aval.dtype, equation.outvars[0].aval.dtype
    is_real, is_truth = result == np.float64, result == np.bool_
    if name == "convert_element_type":
        if is_truth and given != result:
            return lambda a: graph.add(ONE, -call("eq", a, ZERO))
        is_exact = is_real or given in (result, np.bool_) or given.kind == result.kind == "i"
        return (lambda a: a) if is_exact else None
    if not (is_real or is_truth or (result.kind == "i" and name in _EXACT_FOR_INTEGERS)):
        return None
    if name in _FUNCTIONS:
        return partial(call, name)
    if name == "select_n" and given == np.bool_ and len(equation.invars) == 3:
        return graph.choose
    if name == "stop_gradient":
        return (lambda a: a) if is_constant else partial(graph.node, op.STOP_GRADIENT)
    functions: dict[str, Callable[..., Node]] = {
        "add": graph.add,
        "add_any": graph.add,
        "sub": lambda a, b: graph.add(a, -b),
        "neg": operator.neg,
        "mul": graph.multiply,
        "div": graph.divide,
        "square": lambda a: graph.multiply(a, a),
        "integer_pow": lambda a: _whole_power(graph, equation.params["y"], a),
        "abs": partial(_absolute, graph),
        "min": partial(_minimum, graph),
        "gt": lambda a, b: call("lt", b, a),
        "ge": lambda a, b: call("le", b, a),
        "ne": lambda a, b: graph.add(ONE, -call("eq", a, b)),
        "is_finite": lambda a: call("lt", _absolute(graph, a), graph.constant(math.inf)),
        "and": graph.multiply,
        "or": partial(call, "max"),
        "not": lambda a: graph.add(ONE, -a),
    }
    return functions.get(name)


def _reduction(graph: Graph, name: str) -> tuple[Callable[[Node, Node], Node], Node] | None:
    """How a reduction, or a running one, combines two values, and its result for none."""
    match name:
        case "reduce_sum" | "cumsum":
            return graph.add, ZERO
        case "reduce_prod" | "cumprod" | "reduce_and":
            return graph.multiply, ONE
        case "reduce_max":
            return partial(_function, graph, "max"), graph.constant(-math.inf)
        case "reduce_min":
            return partial(_minimum, graph), graph.constant(math.inf)
    return None
