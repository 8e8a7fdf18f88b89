"""What the engine is given: a model declared for one year, and the data of all years."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np
from jax import Array
from numpy.typing import ArrayLike, NDArray

from estimators.engine.distributions.continuous import Distribution
from estimators.engine.model.parameters import Block, Vector, join, refuse_unknown

Named = Mapping[str, Array]
Tables = Mapping[str, NDArray]
"""Arrays by name, with the year as their first axis."""
Key = TypeVar("Key")
Frozen = TypeVar("Frozen")

MULTIPLIERS = "multipliers"
"""The state that holds a model's Lagrange multipliers, if it has any. It must be its last."""


def hashed_once(cls: type[Frozen]) -> type[Frozen]:
    """Have each instance of a frozen dataclass keep its hash, which every fit asks for often."""
    of_fields = cls.__hash__

    def kept_hash(self: Any) -> int:
        if (found := self.__dict__.get("__kept_hash")) is None:
            found = self.__dict__["__kept_hash"] = of_fields(self)
        return found

    def state_without_hash(self: Any) -> dict[str, Any]:
        # Texts have other hashes in another process.
        return {name: value for name, value in vars(self).items() if name != "__kept_hash"}

    cls.__hash__, cls.__getstate__ = kept_hash, state_without_hash  # type: ignore[method-assign]
    return cls


class Model(Protocol):
    """The structure of a state-space model: a frozen dataclass that holds no data."""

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


class SerialModel(Model, Protocol):
    """The model of a problem with `serial` observations."""

    def serial_observation(
        self, past: Sequence[Named], now: Named, theta: Named, year: Named
    ) -> Mapping[str, Distribution]:
        """Distributions that take the place of the observations of the same names."""


class RandomField(Protocol):
    """A state whose transitions are the terms of one joint density, with no constant of their own.

    It has a density from the first year on, and runs `later_years` past the problem's `years`.
    """

    @property
    def state(self) -> str: ...

    @property
    def later_years(self) -> int: ...

    def normalizer(self, theta: Tables, years: int) -> tuple[float, Tables]:
        """The density's normalizing constant in the nll, and its gradient by parameter name."""

    def draw(self, theta: Tables, years: int, rng: np.random.Generator) -> NDArray[np.floating]: ...


@dataclass(frozen=True, eq=False)
class YearlyParameters:
    """Fixed effects that take the place of states in some years.

    By state, `keys` say which of the `block`'s parameters each cell has, with -1 for none.
    """

    block: Block
    keys: Tables


@dataclass(frozen=True, eq=False)
class Problem:
    """A model with its data.

    `observed` is NaN where a cell is missing. `governed` says in which years a state has its
    transition density, which by default is all but the first. In other years it has a flat prior. A
    state that is not `active` is no random effect. It has its `given` value, which by default is
    zero, plus any of the `yearly` parameters. `masks` are covariates that are zero in masked years.

    The errors of `serial` observations depend on the year before, whose values and presence the
    model reads as `last NAME` and `has last NAME`. `offset` is a constant in the negative log
    likelihood.
    """

    model: Model
    covariates: Tables
    observed: Tables
    governed: Tables = field(default_factory=dict)
    active: Tables = field(default_factory=dict)
    masks: Tables = field(default_factory=dict)
    serial: tuple[str, ...] = ()
    fields: tuple[RandomField, ...] = ()
    offset: float = 0.0
    yearly: tuple[YearlyParameters, ...] = ()
    given: Tables = field(default_factory=dict)

    @property
    def parameters(self) -> tuple[Block, ...]:
        """The yearly parameters, and then the model's."""
        return (*(own.block for own in self.yearly), *self.model.parameters)

    def theta(self, states: NDArray[np.floating], named: Mapping[str, ArrayLike]) -> Vector:
        """The parameter vector, from the model's by name and from `states` by year."""
        return np.r_[self.yearly_values(states), join(self.model.parameters, named)]

    def yearly_keys(self) -> NDArray[np.int64]:
        """By year and state, the position of its yearly parameter, or -1."""
        keys, count = np.full((self.all_years, sum(self.model.state_sizes.values())), -1), 0
        for own in self.yearly:
            table = self.state_table(own.keys, -1).astype(int)
            np.copyto(keys[: self.years], table + count, where=table >= 0)
            count += len(own.block.labels)
        return keys

    def yearly_values(self, states: NDArray[np.floating]) -> Vector:
        if not self.yearly:
            return np.zeros(0)
        keys, firsts = np.unique(self.yearly_keys(), return_index=True)
        return (states[: self.years] - self.state_table(self.given)).ravel()[firsts[keys >= 0]]

    @cached_property
    def years(self) -> int:
        return len(next(iter(self.observed.values())))

    @cached_property
    def all_years(self) -> int:
        """The number of years, including those that only random fields reach."""
        return self.years + max((field.later_years for field in self.fields), default=0)

    def active_states(self) -> NDArray[np.bool_]:
        return self._state_mask(self.active, first_year=0)

    def governed_states(self) -> NDArray[np.bool_]:
        return self._state_mask(self.governed, first_year=1)

    def _state_mask(self, tables: Tables, first_year: int) -> NDArray[np.bool_]:
        """By year and state, the `tables`. A state that has none is true from the `first_year`."""
        mask = np.zeros((self.all_years, sum(self.model.state_sizes.values())), dtype=bool)
        mask[first_year : self.years] = True
        if tables:
            mask[: self.years] = self.state_table(tables, mask[: self.years, :1])
        for random_field in self.fields:
            columns = state_columns(self.model)[random_field.state]
            mask[: self.years + random_field.later_years, columns] = True
        return mask

    def state_table(
        self, tables: Mapping[str, ArrayLike], default: float | NDArray = 0.0
    ) -> NDArray[np.floating]:
        """Named tables side by side, as an array of year by state."""
        refuse_unknown("random effect", tables, self.model.state_sizes)
        table = np.empty((self.years, sum(self.model.state_sizes.values())))
        for name, columns in state_columns(self.model).items():
            table[:, columns] = tables.get(name, default)
        return table


def consecutive(sizes: Mapping[Key, int]) -> dict[Key, slice]:
    slices, start = {}, 0
    for name, size in sizes.items():
        slices[name] = slice(start, start + size)
        start += size
    return slices


def state_columns(model: Model) -> dict[str, slice]:
    return consecutive(model.state_sizes)
