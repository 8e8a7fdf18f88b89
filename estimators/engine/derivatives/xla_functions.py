"""Functions of a model that XLA compiles on first use.

Mapping a year's function over the years, with the year as the last axis throughout.

`jax.vmap` moves the mapped axis to the front as it goes, which leaves a handful of ages in every
inner loop. With the years there instead, the loops are long, free of branches and vectorized.
"""

from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, Literal

from estimators.engine.derivatives.outside_code import identified
from estimators.engine.model.layout import Layout
from estimators.engine.native.cache import compiled

Value = tuple[Array, bool]
"""An array, and whether it has the year axis."""


def over_last_axis(function: Callable[..., Any], shared: Any, *mapped: Any) -> Any:
    """`function(shared, *mapped)` for each position on the last axis of the mapped arrays."""
    leaves = jax.tree.leaves(mapped)
    years = leaves[0].shape[-1]
    one_year = jax.tree.map(lambda each: jax.ShapeDtypeStruct(each.shape[:-1], each.dtype), mapped)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(shared, *one_year)
    inputs = [(each, False) for each in jax.tree.leaves(shared)] + [(each, True) for each in leaves]
    outputs = _evaluate(traced.jaxpr, traced.consts, inputs, years)
    return jax.tree.unflatten(
        jax.tree.structure(shapes), [_mapped(each, years) for each in outputs]
    )


def _mapped(value: Value, years: int) -> Array:
    array, has_years = value
    shape = jnp.shape(array)
    return array if has_years else lax.broadcast_in_dim(array, (*shape, years), range(len(shape)))


def _evaluate(
    jaxpr: Jaxpr, constants: Sequence[Any], inputs: list[Value], years: int
) -> list[Value]:
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    known |= {name: (each, False) for name, each in zip(jaxpr.constvars, constants, strict=True)}

    def read(name: Any) -> Value:
        return (name.val, False) if isinstance(name, Literal) else known[name]

    for equation in jaxpr.eqns:
        values = _apply(equation, [read(name) for name in equation.invars], years)
        known.update(zip(equation.outvars, values, strict=True))
    return [read(name) for name in jaxpr.outvars]


def _apply(equation: Any, values: list[Value], years: int) -> list[Value]:
    primitive, settings = equation.primitive, equation.params
    if primitive.name == "jit":
        return _evaluate(settings["jaxpr"].jaxpr, settings["jaxpr"].consts, values, years)
    arrays = [array for array, _ in values]
    is_mapped = any(has_years for _, has_years in values)
    bind = partial(primitive.bind, **primitive.get_bind_params(settings))
    if not is_mapped:
        result = bind(*arrays)
    elif primitive.name == "concatenate":
        result = bind(*(_mapped(value, years) for value in values))
    elif primitive.name == "broadcast_in_dim":
        shape, axes = settings["shape"], settings["broadcast_dimensions"]
        result = lax.broadcast_in_dim(arrays[0], (*shape, years), (*axes, len(shape)))
    elif primitive.name in _ELEMENTWISE:
        shape = (*equation.outvars[0].aval.shape, years)
        result = bind(*(jnp.broadcast_to(_mapped(value, years), shape) for value in values))
    else:
        result = jax.vmap(bind, [-1 if has_years else None for _, has_years in values], -1)(*arrays)
    return [(each, is_mapped) for each in (result if primitive.multiple_results else [result])]


_ELEMENTWISE = {"add", "sub", "mul", "div", "max", "min", "select_n", "lt", "gt", "eq"}


class XlaFunctions:
    """Compiles functions that take the `owner` first. The layout must determine all it holds."""

    def __init__(self, owner: Any, layout: Layout, hot: Collection[Callable] = ()) -> None:
        self._owner, self._layout, self._hot = owner, layout, hot
        self._executables: dict[tuple, Any] = {}

    def __call__(
        self, function: Callable[..., Any], *arguments: Any, variant: Sequence[str] = ()
    ) -> Any:
        """Run `function(owner, *arguments)` compiled, and return NumPy arrays.

        Calls whose arguments differ in structure must name different variants.
        """
        key = function, *variant
        if key not in self._executables:

            def bound(*traced: Any) -> Any:
                return function(self._owner, *traced)

            identity = key, type(self._owner), identified(self._layout)
            self._executables[key] = compiled(bound, identity, arguments, function in self._hot)
        result = self._executables[key](*arguments)
        return np.asarray(result) if isinstance(result, Array) else jax.tree.map(np.asarray, result)
