"""Compiling short loops with Numba.

The first fit after an installation waits for this, so a loop allocates nothing and uses no slices:
those take seconds to compile.
"""

import os
import pickle
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba

from estimators.engine.native import cache
from estimators.engine.native.identity import source_digest
from estimators.engine.native.notice import compiling

# A function's code lasts only as long as its dispatcher.
_IN_USE: list[Any] = []


def compiled_loop(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, unless the cache has the code. Sums and products may be rearranged."""
    return _dispatcher(function, fastmath={"contract", "reassoc"}, no_cfunc_wrapper=True)


def address_of(function: Callable[..., Any], signature: Any) -> int:
    """Compile the function as one of C, with its sums and products in order."""
    dispatcher = _dispatcher(function, fastmath={"contract"}, no_cpython_wrapper=True)
    dispatcher.compile(signature)
    _IN_USE.append(dispatcher)
    return numba.types.CompileResultWAP(dispatcher.overloads[signature.args]).__wrapper_address__()


def _dispatcher(function: Callable[..., Any], **options: Any) -> Any:
    # With nothing allocated, arrays need no reference counts.
    options |= {"error_model": "numpy", "_nrt": False, "no_rewrites": True}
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
