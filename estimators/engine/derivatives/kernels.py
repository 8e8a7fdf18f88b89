"""A model's compiled functions, all derived from its one declaration.

Each takes the point (states, then parameters) and the data table, and is compiled on first use: on
a tape if it fits one, and else by XLA.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from estimators.engine.derivatives.joint import Derivatives, Matrix
from estimators.engine.derivatives.taped import taped_derivatives
from estimators.engine.derivatives.xla_derivatives import XlaDerivatives
from estimators.engine.derivatives.xla_functions import XlaFunctions, over_last_axis
from estimators.engine.derivatives.year_tape import taped_tables
from estimators.engine.model.declaration import Named, state_columns
from estimators.engine.model.layout import LaggedStates, Layout, Yearly
from estimators.engine.model.parameters import Vector


@lru_cache(maxsize=64)
def kernels_for(layout: Layout) -> "Kernels":
    return Kernels(layout)


class Kernels:
    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self._by_xla = XlaFunctions(self, layout)
        self._tables: dict[tuple[Yearly, bool], Callable[[Vector, Matrix], Any]] = {}

    def __call__(
        self, function: Callable[..., Any], *arguments: Any, variant: Sequence[str] = ()
    ) -> Any:
        """Run any `function(self, *arguments)` of JAX, as `XlaFunctions` does."""
        return self._by_xla(function, *arguments, variant=variant)

    @cached_property
    def derivatives(self) -> Derivatives:
        return taped_derivatives(self.layout) or XlaDerivatives(self.layout)

    def by_year(self, yearly: Yearly, point: Vector, data: Matrix, slopes: bool = False) -> Any:
        """The function's vectors, as tables of year by cell.

        With `slopes`, each comes with its derivatives in the lagged states and in the parameters.
        """
        if (yearly, slopes) not in self._tables:
            by_xla = partial(self, partial(traced_by_year, yearly, slopes))
            self._tables[yearly, slopes] = taped_tables(self.layout, yearly, slopes) or by_xla
        return self._tables[yearly, slopes](point, data)


def traced_by_year(
    yearly: Yearly, slopes: bool, kernels: Kernels, point: Array, data: Array
) -> Any:
    """`Kernels.by_year`, in JAX."""
    layout = kernels.layout

    def of_year(*arguments: Any) -> Any:
        values = yearly(layout, *arguments)
        if not slopes:
            return values

        def with_slopes(value: Array, both: tuple[Array, LaggedStates]) -> Any:
            by_theta, by_piece = both
            return value, jnp.hstack([by_piece[each] for each in layout.lagged_columns]), by_theta

        jacobians = jax.jacfwd(partial(yearly, layout), argnums=(0, 1))(*arguments)
        return jax.tree.map(with_slopes, values, jacobians)

    states, theta = layout.split(point)
    tables = over_last_axis(of_year, theta, layout.lagged_states(states), data)
    return jax.tree.map(lambda each: jnp.moveaxis(each, -1, 0), tables)


def yearly_report(kernels: Kernels) -> Callable[[Array, Array, Array], Named]:
    """The report as a function of a year's states, the parameters and its data."""
    layout = kernels.layout
    columns = state_columns(layout.model)

    def yearly(now: Array, theta: Array, row: Array) -> Named:
        lagged = {piece: now[columns[piece[1]]] for piece in layout.lagged_columns}
        return layout.report(theta, lagged, row)

    return yearly


def cells(
    layout: Layout, theta: Array, lagged: LaggedStates, row: Array
) -> dict[str, tuple[Array, Array, Array]]:
    """Return each term's means, residuals and negative log densities."""
    terms = layout.terms(theta, lagged, row).items()
    return {name: (t.distribution.mean, t.residuals(), t.nll()) for name, t in terms}
