"""A pattern of misreporting."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from simstudy.arrays import ByYearAge
from simstudy.stock.stock import Stock


@dataclass(frozen=True, kw_only=True)
class Quota:
    """One year of a closed loop. `catch_at` gives the true stock's catch weight at an Fbar."""

    year: int
    tac: float
    catch_at: Callable[[float], float]
    last_real_fbar: float


class Pattern(Protocol):
    """A way in which catch is misreported.

    If it has `unreported(quota)`, a closed loop calls that in place of `scale`, for the weight that
    is caught on top of each year's TAC.
    """

    def scale(self, stock: Stock, rng: np.random.Generator) -> ByYearAge:
        """Return the catch scale, true over reported, in a shape that broadcasts to the stock's.

        A scale with three axes is by year, catch fleet and age.
        """
