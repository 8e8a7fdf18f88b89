"""Compiling short loops with Numba.

The first fit after an installation waits for this, so a loop allocates nothing and uses no slices:
those take seconds to compile.
"""

import operator
from collections.abc import Callable
from functools import wraps
from typing import Any

import numba
from llvmlite import ir
from numba import extending
from numba.core import cgutils

from estimators.engine.notice import compiling
from estimators.engine.source_code import source_digest

VECTOR_LENGTH = 8
# What loops take in from other files than their own.
_INCLUDED = tuple(
    f"estimators/engine/{name}.py" for name in ("loops", "tape/lanes", "tape/operations")
)

intrinsic: Callable[..., Any] = extending.intrinsic
"""Makes a function that writes LLVM's instructions. A loop calls it without its first argument."""


def compiled_loop(function: Callable[..., Any], in_order: bool = False) -> Callable[..., Any]:
    """Compile on first use, and do without Numba's cache if that is unwritable or damaged.

    Unless they are to be `in_order`, sums and products may be rearranged.
    """
    options: dict[str, Any] = {
        "fastmath": {"contract"} if in_order else {"contract", "reassoc"},
        "error_model": "numpy",
        "no_cfunc_wrapper": True,
    }
    # Numba's cache is kept by name, and notices an edit to the loop's own file alone.
    function.__qualname__ += "_" + source_digest(_INCLUDED)[:8]

    def compiler(cache: bool) -> Any:
        dispatcher: Any = numba.njit(cache=cache, **options)(function)
        dispatcher.compile = compiling()(dispatcher.compile)
        return dispatcher

    uncached = compiler(cache=False)
    try:
        current = compiler(cache=True)
    except RuntimeError:
        current = uncached

    @wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal current
        try:
            return current(*arguments)
        except Exception:
            current = uncached
            return current(*arguments)

    return call


def spread(builder: Any, value: Any, vector: Any) -> Any:
    """LLVM's vector with the value in every lane."""
    first = builder.insert_element(vector(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), vector.count)(None))


@intrinsic
def add_rows(
    typing: Any,
    target: Any,
    span: Any,
    scale: Any,
    weights: Any,
    source: Any,
    walks: Any,
    rows: Any,
) -> Any:
    """Within a loop, add `scale` times a weighted sum of `rows` rows of the source to the target.

    The `span` is where the target's row starts, and its length, which real numbers must fill with
    whole vectors. The `walks` are the first place and the step among the weights, then the same
    among the source's rows. Places count through the flattened arrays. A loop of Numba's would
    leave rows as short as a band's without vectors, and would store each partial sum.
    """
    number, arrays = target.dtype, (target, weights, source)
    if any(each.layout != "C" or each.dtype != number for each in arrays):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        to, span, scale, weights, source, walks, rows = arguments
        to, weights, source = (
            context.make_array(kind)(context, builder, each).data
            for kind, each in zip(arrays, (to, weights, source), strict=True)
        )
        (at, length), walks = (cgutils.unpack_tuple(builder, each) for each in (span, walks))

        def place(data: Any, first: Any, step: Any, count: Any) -> Any:
            return builder.gep(data, [builder.add(first, builder.mul(step, count))])

        def plus_product(total: Any, factor: Any, term: Any) -> Any:
            if isinstance(term.type, ir.VectorType):
                return builder.fadd(total, builder.fmul(spread(builder, factor, term.type), term))
            of_two = number(number, number)
            product = context.get_function(operator.mul, of_two)(builder, [factor, term])
            return context.get_function(operator.add, of_two)(builder, [total, product])

        lanes = VECTOR_LENGTH if number == numba.float64 else 1
        kind = ir.VectorType(scale.type, lanes) if lanes > 1 else scale.type
        total, count = cgutils.alloca_once(builder, kind), length.type
        with cgutils.for_range_slice(builder, count(0), length, count(lanes)) as (k, _):
            builder.store(kind(None), total)
            with cgutils.for_range(builder, rows) as row:
                weight = builder.load(place(weights, walks[0], walks[1], row.index))
                cells = place(builder.gep(source, [k]), walks[2], walks[3], row.index)
                term = builder.load(builder.bitcast(cells, kind.as_pointer()), align=8)
                builder.store(plus_product(builder.load(total), weight, term), total)
            end = builder.bitcast(builder.gep(to, [builder.add(at, k)]), kind.as_pointer())
            result = plus_product(builder.load(end, align=8), scale, builder.load(total))
            builder.store(result, end, align=8)

    pair, four = (numba.types.UniTuple(numba.intp, count) for count in (2, 4))
    return numba.void(target, pair, number, weights, source, four, numba.intp), generate


def in_whole_vectors(length: int) -> int:
    return -(-length // VECTOR_LENGTH) * VECTOR_LENGTH
