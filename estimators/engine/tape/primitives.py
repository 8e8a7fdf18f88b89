"""JAX's primitives in terms of a graph's operations. A truth value is 0 or 1."""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from estimators.engine.tape import operations as op
from estimators.engine.tape.graph import ONE, ZERO, Graph, Node


def _broadcast(x: Any, shape: Any, broadcast_dimensions: Any, **_: Any) -> Any:
    new_axes = tuple(axis for axis in range(len(shape)) if axis not in broadcast_dimensions)
    return np.broadcast_to(np.expand_dims(x, new_axes), shape)


def _slice(x: Any, start_indices: Any, limit_indices: Any, strides: Any) -> Any:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


REARRANGING: dict[str, Callable[..., Any]] = {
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
# Operations that a tape lacks, at least for some types, and that work element by element.
OTHER_ELEMENTWISE = {
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "cbrt", "exp2"),
    *("sinh", "cosh", "asinh", "acosh", "atanh", "erf_inv", "bessel_i0e", "bessel_i1e"),
    *("lgamma", "digamma", "polygamma", "zeta", "igamma", "igammac", "igamma_grad_a"),
    *("regularized_incomplete_beta", "sign", "floor", "ceil", "round", "rem", "clamp", "xor"),
    *("convert_element_type", "select_n", "div"),
}
_EXACT_FOR_INTEGERS = {"add", "sub", "neg", "mul", "max", "min", "select_n"}


def _function(graph: Graph, name: str, *arguments: Node) -> Node:
    operation, of_constants = _FUNCTIONS[name]
    if all(each in graph.constants for each in arguments):
        with np.errstate(all="ignore"):
            return graph.constant(of_constants(*(graph.constants[each] for each in arguments)))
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


def elementwise(graph: Graph, equation: Any, is_constant: bool) -> Callable[..., Node] | None:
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


def reduction(graph: Graph, name: str) -> tuple[Callable[[Node, Node], Node], Node] | None:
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
