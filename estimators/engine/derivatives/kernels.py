"""A model's compiled functions, all derived from its one declaration.

Each takes a point, which holds the states, state by year, and then the parameters, and it takes the
data table. It is compiled on first use: on a tape if it fits one, and else by XLA. Equal layouts
share their functions, so a layout with a plug-in part is first `identified` by what that computes.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from estimators.engine.derivatives.taped import (
    Routines,
    SecondOrder,
    taped_derivatives,
    taped_tables,
)
from estimators.engine.derivatives.taped_calls import taped_call
from estimators.engine.derivatives.xla_derivatives import XlaDerivatives, XlaFunctions, xla_tables
from estimators.engine.distributions.conditionals import Conditionals, WithConditionals
from estimators.engine.model.declaration import Named
from estimators.engine.model.layout import ArrayLayout, LaggedStates, Yearly
from estimators.engine.model.parameters import Matrix, Vector
from estimators.engine.native.identity import Code, digest, outside_parts, reachable
from estimators.engine.native.xla import float64

_MOST_REMEMBERED = 64
_traced: dict[tuple[ArrayLayout, str], str] = {}


class Derivatives(Protocol):
    """The derivatives of the joint nll that the Laplace approximation needs.

    What `second_order` and `sensitivities` return is large, and their next call may overwrite it.
    """

    @property
    def entries(self) -> NDArray[np.int64]:
        """The row and column, among the lagged states, of each entry of a year's Hessian.

        They lie in the lower triangle. Their values run by entry and then by year.
        """

    @property
    def routines(self) -> Routines: ...

    @property
    def second_order(self) -> Callable[[Vector, Matrix, Vector, Vector], SecondOrder] | None:
        """A function of the point, the data, the weights and the direction, if it is compiled."""

    def curvature(self, point: Vector, data: Matrix) -> Vector:
        """The Hessian's entries, then the gradient in the states, then the joint nll."""

    def trace_gradient(self, point: Vector, data: Matrix, weights: Vector) -> Vector:
        """The gradient of the nll plus the weighted entries, then the nll's cancelled part."""

    def mixed_derivative(self, point: Vector, data: Matrix, direction: Vector) -> Vector:
        """The derivative, along a direction in the states, of the nll's parameter gradient."""

    def sensitivities(self, point: Vector, data: Matrix) -> tuple[Matrix, Matrix]:
        """With e the residuals and D = ∂e/∂θ: DᵀD, and then Dᵀ ∂e/∂x above ∂²nll/∂θ∂x."""


@lru_cache(maxsize=64)
def kernels_for(layout: ArrayLayout) -> "Kernels":
    """The functions of a layout that has been `identified`."""
    return Kernels(layout)


class Kernels(XlaFunctions):
    """A model's derivatives and tables. Call it to run any other function of JAX."""

    def __init__(self, layout: ArrayLayout) -> None:
        super().__init__(layout)
        self._tables: dict[tuple[Yearly, bool], Callable[[Vector, Matrix], Any]] = {}
        self._calls: dict[tuple, Callable[..., Any]] = {}

    @cached_property
    def derivatives(self) -> Derivatives:
        return taped_derivatives(self.layout) or XlaDerivatives(self.layout)

    def by_year(self, yearly: Yearly, point: Vector, data: Matrix, slopes: bool = False) -> Any:
        """The function's vectors, as tables of year by cell.

        With `slopes`, each comes with its derivatives in the lagged states and in the parameters.
        """
        if (yearly, slopes) not in self._tables:
            by_xla = partial(self, partial(xla_tables, yearly, slopes))
            self._tables[yearly, slopes] = taped_tables(self.layout, yearly, slopes) or by_xla
        return self._tables[yearly, slopes](point, data)

    def in_one_year(
        self, function: Callable[..., Any], *arguments: Any, variant: Sequence[str] = ()
    ) -> Any:
        """Like a call of this object, but on a tape if one holds the function."""
        if (key := (function, *variant)) not in self._calls:
            on_tape = taped_call(partial(function, self), (key, self.layout), arguments)
            self._calls[key] = on_tape or partial(self, function, variant=variant)
        return self._calls[key](*arguments)


def yearly_report(kernels: Kernels) -> Callable[[Array, Array, Array], Named]:
    """The report as a function of a year's states, the parameters and its data."""
    layout = kernels.layout

    def yearly(now: Array, theta: Array, row: Array) -> Named:
        lagged = {piece: now[layout.state_columns[piece[1]]] for piece in layout.lagged_columns}
        return layout.report(theta, lagged, row)

    return yearly


def cells(
    layout: ArrayLayout, theta: Array, lagged: LaggedStates, row: Array
) -> dict[str, tuple[Array, Array, Array, Conditionals | None]]:
    """Return each term's means, errors and negative log densities, and any conditionals."""
    found = {}
    for name, term in layout.terms(theta, lagged, row).items():
        own = term.distribution
        conditionals = own.conditionals(term.value) if isinstance(own, WithConditionals) else None
        found[name] = own.mean, term.residuals(), term.nll(), conditionals
    return found


def identified(layout: ArrayLayout) -> ArrayLayout:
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
        found = digest((_program(year), sorted({text for text in state if type(text) is Code})))
        if len(_traced) >= _MOST_REMEMBERED:
            _traced.clear()
        # Tracing may itself change what a part holds, as when it fills a cache.
        _traced[year, digest(state)] = _traced[year, digest(list(reachable(*parts)))] = found
    return replace(layout, outside_code=found)


def _program(layout: ArrayLayout) -> str:
    names: list[Any] = list(layout.lagged_columns)

    def nll(theta: Array, lagged: LaggedStates, row: Array) -> Array:
        return layout.density(theta, lagged, row)[0].sum()

    def everything(theta: Array, lagged: LaggedStates, row: Array, noise: Array) -> Any:
        results: list[Any] = [layout.report(theta, lagged, row)]
        for name, term in layout.terms(theta, lagged, row).items():
            names.append(name)
            distribution, errors = term.distribution, noise * jnp.ones(term.value.shape[-1])
            results += [distribution.mean, distribution.cancelled(), term.residuals()]
            results.append(distribution.draw(errors, term.value, term.present))
        return results, jax.value_and_grad(nll, (0, 1))(theta, lagged, row)

    theta, row = np.zeros(layout.parameter_count), np.zeros(layout.data_count)
    lagged = layout.by_piece(np.zeros(layout.lagged_count))
    with float64():
        traced = jax.jit(everything, keep_unused=True).lower(theta, lagged, row, np.zeros((3, 1)))
    # The program's results have no names, and nor do its arguments.
    return f"{traced.as_text()}{traced.out_tree}{names}"
