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
from numba.core import cgutils
from numba.extending import intrinsic

from estimators.engine.notice import compiling
from estimators.engine.source_code import source_digest

VECTOR_LENGTH = 4
# What loops take in from other files than their own.
_INCLUDED = tuple(
    f"estimators/engine/{name}.py" for name in ("loops", "tape/lanes", "tape/operations")
)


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
    uncached = numba.njit(**options)(function)
    try:
        current = numba.njit(cache=True, **options)(function)
    except RuntimeError:
        current = uncached

    @wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal current
        try:
            if current.overloads:
                return current(*arguments)
            with compiling():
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
def add_multiple(
    typing: Any, target: Any, at: Any, factor: Any, source: Any, start: Any, count: Any
) -> Any:
    """Within a loop: `target.flat[at:][:count] += factor * source.flat[start:][:count]`.

    The two ranges must not overlap. A loop of Numba's would check that each time, and would leave
    one as short as a band's rows without vectors.
    """
    number, whole = target.dtype, numba.intp
    if target.layout != "C" or source.layout != "C" or source.dtype != number:
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        to, at, factor, origin, start, count = arguments
        to = builder.gep(context.make_array(target)(context, builder, to).data, [at])
        origin = builder.gep(context.make_array(source)(context, builder, origin).data, [start])

        def loop(first: Any, stop: Any, step: int, kind: Any, update: Callable[..., Any]) -> None:
            with cgutils.for_range_slice(builder, first, stop, count.type(step)) as (k, _):
                ends = [
                    builder.bitcast(builder.gep(e, [k]), kind.as_pointer()) for e in (to, origin)
                ]
                builder.store(update(*(builder.load(e, align=8) for e in ends)), ends[0], align=8)

        def without_vectors(old: Any, term: Any) -> Any:
            of_two = number(number, number)
            product = context.get_function(operator.mul, of_two)(builder, [factor, term])
            return context.get_function(operator.add, of_two)(builder, [old, product])

        done = count.type(0)
        if number == numba.float64:
            vector = ir.VectorType(factor.type, VECTOR_LENGTH)
            factors = spread(builder, factor, vector)
            whole_vectors = builder.and_(count, count.type(-VECTOR_LENGTH))
            loop(
                done,
                whole_vectors,
                VECTOR_LENGTH,
                vector,
                lambda old, term: builder.fadd(old, builder.fmul(factors, term)),
            )
            done = whole_vectors
        loop(done, count, 1, factor.type, without_vectors)

    return numba.void(target, whole, number, source, whole, whole), generate
