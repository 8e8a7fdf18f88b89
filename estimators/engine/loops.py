"""Compiling a loop with Numba."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import numba


def compiled_loop(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and do without Numba's cache if that is unwritable or damaged."""
    options: dict[str, Any] = {"fastmath": {"contract", "reassoc"}, "error_model": "numpy"}
    uncached = numba.njit(**options)(function)
    try:
        current = numba.njit(cache=True, **options)(function)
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
