"""The source of an operating model's true stocks, and what it draws."""

import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from simstudy.arrays import ByYearAge, Floats
from simstudy.stock.stock import Stock


@dataclass(frozen=True)
class Streams:
    """A replicate's random numbers, which depend on the seed, its number and a name alone."""

    seed: int
    replicate: int

    def __call__(self, name: str) -> np.random.Generator:
        key = self.replicate, zlib.crc32(name.encode())
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))


@dataclass(frozen=True, eq=False, kw_only=True)
class Replicate:
    """One simulated data set and the true stock behind it, as a truth's draw returns them.

    Attributes:
        stock: The simulated data. A truth gives them with honest catch, and the operating model
            then applies its pattern of misreporting.
        quantities: The true values, with the names and shapes of `Estimate.quantities`.
        parameters: The true values of parameters, by `Parameter.key`.
        natural_mortality: The true M by year and age, or None if it is the same as the stock's.
        redraws: The number of true stocks that were drawn and rejected before this one.
    """

    stock: Stock
    quantities: Mapping[str, Floats]
    parameters: Mapping[str, float] = field(default_factory=dict)
    natural_mortality: ByYearAge | None = None
    redraws: int = 0


class Truth(Protocol):
    """Where true stocks, and honestly reported data on them, come from."""

    def prepare(self, stock: Stock, seed: int) -> Callable[[Streams], Replicate]:
        """Do what all replicates share, such as a fit, and return the function that draws one."""
