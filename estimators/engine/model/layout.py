"""A problem as the two flat arrays that compiled code takes, and a model's view of them.

Each argument of a compiled call costs microseconds, so states and parameters travel in one
vector, and all data in one table. Data are never constants, so a model compiles once.
"""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from estimators.engine.distributions.continuous import Distribution
from estimators.engine.model.declaration import (
    Model,
    Named,
    Problem,
    SerialModel,
    consecutive,
    hashed_once,
)
from estimators.engine.model.parameters import refuse_unknown, sizes_by_name

Piece = tuple[int, str]
"""A named state, some years back."""
LaggedStates = Mapping[Piece, Array]
"""The states of one year and of the years that its transitions reach back to."""


@dataclass(frozen=True)
class Term:
    """One distribution of one year, with the value whose density it gives."""

    distribution: Distribution
    value: Array
    present: Array
    is_transition: bool

    def nll(self) -> Array:
        # A transition's correlated cells come or go together, so its factor serves all years.
        if self.is_transition:
            return self.distribution.nll(self.value, None) * self.present
        return self.distribution.nll(self.value, self.present)

    def residuals(self) -> Array:
        if self.is_transition:
            errors = self.distribution.residuals(self.value, None)
            # A random field has several for each cell.
            return errors * jnp.concatenate([self.present] * (len(errors) // len(self.present)))
        return self.distribution.residuals(self.value, self.present)


def density_of(terms: Collection[Term]) -> tuple[Array, Array, Array]:
    """The terms' nll by cell, the nll's cancelled part, and the standardized errors."""
    return (
        jnp.concatenate([term.nll() for term in terms]),
        jnp.concatenate([term.distribution.cancelled() for term in terms]),
        jnp.concatenate([term.residuals() for term in terms]),
    )


@hashed_once
@dataclass(frozen=True)
class ArrayLayout:
    """All that decides the compiled code: the model, and the shapes of its data.

    `outside_code` stands for what plug-in parts compute, once `identified` has filled it in.
    """

    model: Model
    years: int
    shapes: tuple[tuple[str, tuple[int, ...]], ...]
    outside_code: str | None = None

    @cached_property
    def of_any_years(self) -> "ArrayLayout":
        """The layout without its years, as the key of code that serves any number of them."""
        return replace(self, years=1)

    @cached_property
    def state_count(self) -> int:
        return sum(self.model.state_sizes.values())

    @cached_property
    def parameter_count(self) -> int:
        return sum(len(block.labels) for block in self.model.parameters)

    @cached_property
    def state_columns(self) -> dict[str, slice]:
        return consecutive(self.model.state_sizes)

    @cached_property
    def parameter_columns(self) -> dict[str, slice]:
        return consecutive(sizes_by_name(self.model.parameters))

    @cached_property
    def data_columns(self) -> dict[str, slice]:
        return consecutive({name: math.prod(shape) for name, shape in self.shapes})

    @cached_property
    def data_count(self) -> int:
        return sum(math.prod(shape) for _, shape in self.shapes)

    @cached_property
    def lagged_columns(self) -> dict[Piece, slice]:
        """Where each piece lies among the states of a year and its lags, oldest year first."""
        lags, sizes = range(self.model.lag, -1, -1), self.model.state_sizes
        return consecutive({(back, name): sizes[name] for back in lags for name in sizes})

    @cached_property
    def lagged_count(self) -> int:
        return (self.model.lag + 1) * self.state_count

    def by_name(self, theta: Any) -> dict[str, Any]:
        return {name: theta[columns] for name, columns in self.parameter_columns.items()}

    def by_piece(self, lagged: Any) -> dict[Piece, Any]:
        return {piece: lagged[columns] for piece, columns in self.lagged_columns.items()}

    def split(self, point: Array) -> tuple[Array, Array]:
        """The states as state by year, and the parameters."""
        size = self.years * self.state_count
        return point[:size].reshape(-1, self.years), point[size:]

    def lagged_states(self, states: Array) -> LaggedStates:
        """For all years at once, the states that each year's terms can see."""
        lagged = {}
        for back, name in self.lagged_columns:
            table = states[self.state_columns[name]]
            lagged[back, name] = jnp.hstack([table[:, :1]] * back + [table[:, : self.years - back]])
        return lagged

    def named(
        self, theta: Array, lagged: LaggedStates, row: Array
    ) -> tuple[list[Named], Named, Named]:
        """One year's states by years back, the parameters, and the year's data."""
        states: list[Named] = [
            {name: lagged[back, name] for name in self.model.state_sizes}
            for back in range(self.model.lag + 1)
        ]
        year = {name: row[self.data_columns[name]].reshape(shape) for name, shape in self.shapes}
        return states, self.by_name(theta), year

    def terms(self, theta: Array, lagged: LaggedStates, row: Array) -> dict[str, Term]:
        (now, *past), parameters, year = self.named(theta, lagged, row)
        governed = {name: year["governed"][at] for name, at in self.state_columns.items()}
        transitions = self.model.transition(past, now, parameters, year)
        observations = self.model.observation(now, parameters, year)
        if any(name.startswith("has last ") for name in year):
            serial = cast(SerialModel, self.model).serial_observation(past, now, parameters, year)
            observations = {**observations, **serial}
        refuse_unknown("random effect", transitions, self.model.state_sizes)
        observed = (name.removeprefix("observed ") for name in year if name.startswith("observed "))
        refuse_unknown("observation", observed, observations)
        if shared := sorted(transitions.keys() & observations.keys()):
            raise ValueError(f"{shared[0]!r} names both a random effect and an observation")
        return {
            name: Term(distribution, now[name], governed[name], True)
            for name, distribution in transitions.items()
        } | {
            name: Term(distribution, year[f"observed {name}"], year[f"present {name}"], False)
            for name, distribution in observations.items()
        }

    def density(self, theta: Array, lagged: LaggedStates, row: Array) -> tuple[Array, Array, Array]:
        return density_of(self.terms(theta, lagged, row).values())

    def report(self, theta: Array, lagged: LaggedStates, row: Array) -> Named:
        states, parameters, year = self.named(theta, lagged, row)
        return self.model.report(states[0], parameters, year)


Yearly = Callable[[ArrayLayout, Array, LaggedStates, Array], Any]
"""Vectors, from the parameters, one year's lagged states and the year's row of data."""


def pack(problem: Problem, years: int) -> tuple[ArrayLayout, NDArray[np.floating]]:
    """The layout, and the data as column by year. Years past the problem's own are masked."""
    own_years, years = problem.years, max(years, problem.all_years)
    governed = problem.governed_states()
    masks = {"governed": governed[:own_years], **problem.masks}
    tables = dict(problem.covariates)
    for name, values in problem.observed.items():
        missing = np.isnan(values)
        # An interval's stand-in must have a width.
        stand_in = np.arange(2.0)[:, None] if values.ndim == 3 else 0.0
        tables[f"observed {name}"] = np.where(missing, stand_in, values)
        masks[f"present {name}"] = ~(missing[:, 0] if values.ndim == 3 else missing)
    for name in problem.serial:
        later_years = (np.arange(own_years) > 0)[:, None]
        last = np.where(later_years, np.roll(problem.observed[name], 1, axis=0), np.nan)
        tables |= {f"last {name}": np.nan_to_num(last), f"has last {name}": ~np.isnan(last)}
    tables |= masks
    columns = [
        table if table.ndim == 2 else table.reshape(own_years, -1) for table in tables.values()
    ]
    own = np.concatenate(columns, axis=1, dtype=float)
    data = np.zeros((own.shape[1], years))
    data[:, :own_years] = own.T
    if years > own_years:
        first_mask = len(data) - sum([mask.shape[1] for mask in masks.values()])
        data[:first_mask, own_years:] = own[-1, :first_mask, None]
        data[first_mask : first_mask + governed.shape[1], : len(governed)] = governed.T
    shapes = tuple([(name, table.shape[1:]) for name, table in tables.items()])
    return ArrayLayout(problem.model, years, shapes), data
