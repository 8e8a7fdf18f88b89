"""A cache key for a model with plug-in parts, which changes whenever their code does."""

import hashlib
import math
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from functools import lru_cache
from types import FunctionType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from estimators.engine.layout import LaggedStates, Layout

_KNOWN_PACKAGES = {"estimators", "simstudy", "builtins", "abc", "typing", "numpy"}


@lru_cache(maxsize=64)
def outside_code_digest(layout: Layout) -> str:
    """A hash of all that the model computes in a year, or nothing if all its parts are ours.

    The traced program shows an edit wherever it was made: in the part's file, in one that it
    imports, in a table that it reads, or in a notebook. Call it within `float64`.
    """
    if {name.partition(".")[0] for name in _modules(layout.model)} <= _KNOWN_PACKAGES:
        return ""

    def nll(theta: Array, lagged: LaggedStates, row: Array) -> Array:
        return jnp.concatenate([t.nll() for t in layout.terms(theta, lagged, row).values()]).sum()

    def everything(theta: Array, lagged: LaggedStates, row: Array, noise: Array) -> Any:
        results: list[Any] = [layout.report(theta, lagged, row)]
        for term in layout.terms(theta, lagged, row).values():
            distribution, errors = term.distribution, noise * jnp.ones(term.value.shape[-1])
            results += [distribution.mean, distribution.cancelled(), term.residuals()]
            results.append(distribution.draw(errors, term.value, term.present))
        return results, jax.value_and_grad(nll, (0, 1))(theta, lagged, row)

    traced = jax.jit(everything, keep_unused=True).lower(
        np.zeros(layout.parameter_count),
        {piece: np.zeros(len(columns)) for piece, columns in layout.lagged_columns.items()},
        np.zeros(sum(math.prod(shape) for _, shape in layout.shapes)),
        np.zeros((3, 1)),
    )
    # The program's results have no names, and nor do its arguments.
    names = traced.out_tree, list(layout.lagged_columns)
    return hashlib.sha256(f"{traced.as_text()}{names}".encode()).hexdigest()


def _modules(value: Any) -> Iterator[str]:
    """Yield the names of the modules that define the classes and functions within a value."""
    if isinstance(value, FunctionType):
        yield str(value.__module__)
        return
    yield from (cls.__module__ for cls in (value if isinstance(value, type) else type(value)).mro())
    parts: Any = ()
    if is_dataclass(value) and not isinstance(value, type):
        parts = (getattr(value, each.name) for each in fields(value))
    elif isinstance(value, Mapping | tuple | list | set | frozenset):
        parts = value.items() if isinstance(value, Mapping) else value
    for part in parts:
        yield from _modules(part)
