"""What the engine is given: a model declared for one year, and the data of all years."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from jax import Array
from numpy.typing import ArrayLike, NDArray

from estimators.engine.distributions import Distribution
from estimators.engine.parameters import Block, refuse_unknown

Named = Mapping[str, Array]
Tables = Mapping[str, NDArray]
"""Arrays by name, with the year as their first axis."""


class Model(Protocol):
    """The structure of a state-space model: a frozen dataclass that holds no data.

    The engine finds which states a density depends on by passing NaN through it, so a model
    switches a dependence off by multiplying with zero, never by `where` on its data.

    If its problem has `serial` observations, it also has `serial_observation(past, now, theta,
    year)`, whose distributions take the place of those of the same names.
    """

    @property
    def lag(self) -> int:
        """How many years back a transition reaches."""

    @property
    def state_sizes(self) -> Mapping[str, int]: ...

    @property
    def parameters(self) -> tuple[Block, ...]: ...

    def transition(
        self, past: Sequence[Named], now: Named, theta: Named, year: Named
    ) -> Mapping[str, Distribution]:
        """The distribution of each named state, in the order in which they can be drawn.

        `past[k]` holds the states k + 1 years back, or the first year's where that is earlier.
        """

    def observation(self, now: Named, theta: Named, year: Named) -> Mapping[str, Distribution]: ...

    def report(self, now: Named, theta: Named, year: Named) -> Named:
        """The logs of the year's derived quantities, each as a vector."""


@dataclass(frozen=True, eq=False)
class Problem:
    """A model with its data.

    `observed` is NaN where a cell is missing. `governed` says in which years a state has its
    transition density: all but the first, unless given. A state that is not `active` is no
    unknown, and stays at zero. `masks` are covariates that are zero in masked years. The
    errors of `serial` observations depend on the year before, whose values and presence the model
    reads as `last NAME` and `has last NAME`.
    """

    model: Model
    covariates: Tables
    observed: Tables
    governed: Tables = field(default_factory=dict)
    active: Tables = field(default_factory=dict)
    masks: Tables = field(default_factory=dict)
    serial: tuple[str, ...] = ()

    @property
    def years(self) -> int:
        return len(next(iter(self.observed.values())))

    def state_table(
        self, tables: Mapping[str, ArrayLike], default: float | NDArray = 0.0
    ) -> NDArray[np.floating]:
        """Named tables side by side, as an array of year by state."""
        refuse_unknown("state", tables, self.model.state_sizes)
        table = np.empty((self.years, sum(self.model.state_sizes.values())))
        for name, columns in state_columns(self.model).items():
            table[:, columns] = tables.get(name, default)
        return table


def consecutive(sizes: Mapping[str, int]) -> dict[str, slice]:
    slices, start = {}, 0
    for name, size in sizes.items():
        slices[name] = slice(start, start + size)
        start += size
    return slices


def state_columns(model: Model) -> dict[str, slice]:
    return consecutive(model.state_sizes)
