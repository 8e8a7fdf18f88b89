"""A cache key for a model with plug-in parts, which changes whenever what they compute does."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from estimators.engine.model.layout import LaggedStates, Layout
from estimators.engine.native.identity import Code, digest, outside_parts, reachable
from estimators.engine.native.xla import float64

_MOST_REMEMBERED = 64
_traced: dict[tuple[Layout, str], str] = {}


def identified(layout: Layout) -> Layout:
    """The layout with a hash of all that the model computes in a year, if any part is not ours.

    The traced program shows an edit wherever it was made: in the part's file, in one that it
    imports, in a table that it reads, or in a notebook. Tracing takes many times as long as a fit,
    so a process traces again only when something that the parts can read has changed.
    """
    if layout.outside_code is not None or not (parts := outside_parts(layout.model)):
        return layout
    year, state = layout.of_any_years, list(reachable(*parts))
    if (found := _traced.get((year, digest(state)))) is None:
        # The rules of a custom derivative are traced only to the order that is asked for.
        found = digest((_program(year), sorted({each for each in state if type(each) is Code})))
        if len(_traced) >= _MOST_REMEMBERED:
            _traced.clear()
        # Tracing may itself change what a part holds, as when it fills a cache.
        _traced[year, digest(state)] = _traced[year, digest(list(reachable(*parts)))] = found
    return replace(layout, outside_code=found)


def _program(layout: Layout) -> str:
    names: list[Any] = list(layout.lagged_columns)

    def nll(theta: Array, lagged: LaggedStates, row: Array) -> Array:
        return jnp.concatenate([t.nll() for t in layout.terms(theta, lagged, row).values()]).sum()

    def everything(theta: Array, lagged: LaggedStates, row: Array, noise: Array) -> Any:
        results: list[Any] = [layout.report(theta, lagged, row)]
        for name, term in layout.terms(theta, lagged, row).items():
            names.append(name)
            distribution, errors = term.distribution, noise * jnp.ones(term.value.shape[-1])
            results += [distribution.mean, distribution.cancelled(), term.residuals()]
            results.append(distribution.draw(errors, term.value, term.present))
        return results, jax.value_and_grad(nll, (0, 1))(theta, lagged, row)

    with float64():
        arguments = *layout.zeros_of_a_year(), np.zeros((3, 1))
        traced = jax.jit(everything, keep_unused=True).lower(*arguments)
    # The program's results have no names, and nor do its arguments.
    return f"{traced.as_text()}{traced.out_tree}{names}"
