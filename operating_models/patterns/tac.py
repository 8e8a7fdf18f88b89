"""Misreporting that depends on the total allowable catch (TAC), and so needs a closed loop."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

from numpy.random import Generator

from simstudy.arrays import ByYearAge
from simstudy.errors import InputError
from simstudy.protocols.operating_model import Quota
from simstudy.stock.selection import Window
from simstudy.stock.stock import Stock


@dataclass(frozen=True, kw_only=True)
class _OnTopOfTac(Window, ABC):
    def scale(self, stock: Stock, rng: Generator) -> ByYearAge:
        raise InputError(
            "this pattern needs a TAC, so it works only in a closed loop, which is a study with "
            "[management.NAME] tables"
        )

    @abstractmethod
    def unreported(self, quota: Quota) -> float:
        """The weight that is caught on top of the TAC, in a year of the window."""


@dataclass(frozen=True, kw_only=True)
class FixedTonnage(_OnTopOfTac):
    """For a closed loop: a fixed weight of unreported catch, `tonnes`, on top of the TAC."""

    tonnes: float

    def __post_init__(self) -> None:
        if not 0 <= self.tonnes < math.inf:
            raise InputError(f"tonnes must be 0 or more, but is {self.tonnes}")

    def unreported(self, quota: Quota) -> float:
        return self.tonnes


@dataclass(frozen=True, kw_only=True)
class BindingTac(_OnTopOfTac):
    """For a closed loop: unreported catch that grows as the TAC restricts the fleet.

    The fleet wants to fish at `desired_f`, and takes the `share` of the catch that the TAC denies
    it. By default, `desired_f` is the true Fbar in the last year of real catch.
    """

    share: float = 0.5
    desired_f: float | None = None

    def __post_init__(self) -> None:
        if not 0 <= self.share <= 1:
            raise InputError(f"share must lie from 0 to 1, but is {self.share}")
        if self.desired_f is not None and not 0 <= self.desired_f < math.inf:
            raise InputError(f"desired_f must be 0 or more, but is {self.desired_f}")

    def unreported(self, quota: Quota) -> float:
        desired_f = quota.last_real_fbar if self.desired_f is None else self.desired_f
        return self.share * max(quota.catch_at(desired_f) - quota.tac, 0.0)
