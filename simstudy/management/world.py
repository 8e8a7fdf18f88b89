"""The true stock of a closed loop, as the loop sees it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from simstudy.arrays import Floats
from simstudy.management.draws import Draws
from simstudy.management.equilibrium import EquilibriumSettings
from simstudy.protocols.estimate import Estimate
from simstudy.protocols.operating_model import ErrorChanges, PopulationChange, Streams
from simstudy.stock.stock import Stock


class World(Protocol):
    """One replicate. It begins in the year after the last real catch."""

    @property
    def quantities(self) -> Mapping[str, Floats]:
        """The truth, as in an `Estimate`. It is NaN in the years not yet fished.

        In the real years, its catch scale is the true catch over the catch of the `history`.
        """

    @property
    def now(self) -> Draws:
        """The present year, as one draw whose pattern of F has an Fbar of 1."""

    @property
    def effort(self) -> Floats | None:
        """By fleet and age, the present year's true F over the intended F, if they differ."""

    def fish(self, fbar: float) -> None:
        """Fish at this intended Fbar, make the year's observations, and move on to the next."""

    def data(self) -> Stock:
        """All that has been observed up to the horizon: the real past, and then honest catch."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Conditioned:
    """What the replicates of a closed loop share.

    `history` is what the first assessment is given, and `estimate` the fit that the truth is drawn
    from. `equilibrium` holds the settings that give reference points for this truth. `layout` runs
    to the horizon, and has a placeholder for each observation that is to come.
    """

    history: Stock
    layout: Stock
    estimate: Estimate
    equilibrium: EquilibriumSettings
    draw: Callable[[Streams, PopulationChange | None, ErrorChanges], World]


@runtime_checkable
class ProjectedTruth(Protocol):
    """A truth that can be the true stock of a closed loop."""

    def condition(
        self, stock: Stock, seed: int, last_year: int, survey_intervals: Mapping[str, int] | None
    ) -> Conditioned: ...
