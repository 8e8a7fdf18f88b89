"""Drawing from a model one year at a time, so that each year can depend on a decision.

`states` are by years back and state, with the year itself first.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from estimators.engine.kernels import Kernels, kernels_for
from estimators.engine.layout import LaggedStates, Layout
from estimators.engine.model import Named
from estimators.engine.outside_code import identified

Kernel = Callable[[Kernels, Array, Array, Array, Named], tuple]


def yearly_kernels(layout: Layout) -> Kernels:
    """Return the kernels for single years, whose compiled code serves any number of years."""
    return kernels_for(identified(layout.of_any_years))


def last_states(table: NDArray[np.floating], at: int, lag: int) -> NDArray[np.floating]:
    """Return the states of the year `at` and its lags, from a table of year by state."""
    return table[np.maximum(at - np.arange(lag + 1), 0)]


def lagged_pieces(layout: Layout, states: Array) -> LaggedStates:
    columns = layout.state_columns
    return {(back, name): states[back, columns[name]] for back, name in layout.lagged_columns}


def draw_states(
    compiled: Kernels, states: Array, theta: Array, row: Array, noise: Named
) -> tuple[Array, Named]:
    """Draw the states that `noise` names, in the model's order. Return all, and the report."""
    layout = compiled.layout
    for name in layout.terms(theta, lagged_pieces(layout, states), row):
        if name in noise:
            term = layout.terms(theta, lagged_pieces(layout, states), row)[name]
            drawn = term.distribution.draw(noise[name], term.value, None)
            states = jnp.asarray(states).at[0, layout.state_columns[name]].set(drawn)
    return states[0], layout.report(theta, lagged_pieces(layout, states), row)


def draw_observations(
    compiled: Kernels, states: Array, theta: Array, row: Array, noise: Named
) -> tuple[Named, Named]:
    """Draw the year's observations that `noise` names, and return them with its report."""
    layout = compiled.layout
    lagged = lagged_pieces(layout, states)
    terms = layout.terms(theta, lagged, row)
    drawn = {
        name: terms[name].distribution.draw(errors, terms[name].value, terms[name].present)
        for name, errors in noise.items()
    }
    return drawn, layout.report(theta, lagged, row)
