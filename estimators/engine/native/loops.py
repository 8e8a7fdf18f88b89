"""Compiling short loops with Numba.

The first fit after an installation waits for this, so a loop allocates nothing and uses no slices:
those take seconds to compile.
"""

import operator
import os
import pickle
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
from llvmlite import ir
from numba import extending
from numba.core import cgutils

from estimators.engine.native import cache
from estimators.engine.native.identity import source_digest
from estimators.engine.native.notice import compiling

VECTOR_LENGTH = 8

intrinsic: Callable[..., Any] = extending.intrinsic
"""Makes a function that writes LLVM's instructions. A loop calls it without its first argument."""


def compiled_loop(function: Callable[..., Any], in_order: bool = False) -> Callable[..., Any]:
    """Compile on first use, unless the cache has the code.

    Unless they are to be `in_order`, sums and products may be rearranged.
    """
    options: dict[str, Any] = {
        "fastmath": {"contract"} if in_order else {"contract", "reassoc"},
        "error_model": "numpy",
        "no_cfunc_wrapper": True,
    }
    dispatcher: Any = numba.njit(**options)(function)
    dispatcher.compile = compiling()(dispatcher.compile)
    # If no folder can be written, or Numba's internals have changed, each process compiles.
    with suppress(Exception):
        dispatcher._cache = _LoopCache(function)
    return dispatcher


class _LoopCache:
    """Numba's cache of one loop, in Numba's folder but in our kind of entries.

    Numba's own files have no checksum, so it runs whatever a damaged one holds. They are also
    numbered as they are written, so processes that start together can file one processor's code
    under another's key.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        from numba.core.caching import CompileResultCacheImpl

        self._numbas: Any = CompileResultCacheImpl(function)
        self.cache_path = self._numbas.locator.get_cache_path()
        # A loop takes in constants and instructions from other files than its own.
        source = source_digest("estimators/engine/**/*.py")
        # Entries are trusted from their owner alone, so users who share the folder need their own.
        user = os.getuid() if hasattr(os, "getuid") else None
        versions = numba.__version__, llvmlite.__version__
        self._identity = function.__module__, function.__qualname__, source, versions, user

    def _path(self, signature: Any, codegen: Any) -> Path:
        identity = self._identity, signature, codegen.magic_tuple()
        return Path(self.cache_path, cache.entry_name(identity, ".nbc"))

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):
            context.refresh()
            parts = pickle.loads(cache.load(self._path(signature, context.codegen())))
            return self._numbas.rebuild(context, parts)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):
            from numba.core.serialize import dumps

            if self._numbas.check_cachable(result):
                self._numbas.locator.ensure_cache_path()
                parts = dumps(self._numbas.reduce(result))
                cache.store(self._path(signature, result.codegen), parts)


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
    if any(array.layout != "C" or array.dtype != number for array in arrays):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        to, span, scale, weights, source, walks, rows = arguments
        to, weights, source = (
            context.make_array(kind)(context, builder, array).data
            for kind, array in zip(arrays, (to, weights, source), strict=True)
        )
        (at, length), walks = (cgutils.unpack_tuple(builder, packed) for packed in (span, walks))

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
