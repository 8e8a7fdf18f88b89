"""What an assessment says of the advice year, as a harvest rule asks for it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from simstudy.arrays import Floats
from simstudy.management.draws import Draws, level_where, median
from simstudy.protocols.estimate import Estimate
from simstudy.stock.stock import Stock

MOST_F = 50.0


@dataclass(frozen=True, eq=False)
class ForecastOutlook:
    """Medians over draws of the advice year. `after` gives the next year's, from a level of F.

    `last_ssb` is the SSB of the year before, at spawning time.
    """

    draws: Draws
    after: Callable[[Draws, float], Draws]
    last_ssb: float
    _f_of_catch: dict[float, float] = field(default_factory=dict)

    @property
    def recruitment(self) -> float:
        return median(self.draws.n[0])

    @property
    def trigger_ssb(self) -> float:
        return self.last_ssb if self.draws.is_fished_before_spawning else self.ssb(0.0)

    def ssb(self, fbar: float) -> float:
        return median(self.draws.ssb(self.draws.level_at(fbar)))

    def catch(self, fbar: float) -> float:
        catch = median(self.draws.catch(self.draws.level_at(fbar)))
        self._f_of_catch[catch] = fbar
        return catch

    def next_ssb(self, fbar: float) -> float:
        level = self.draws.level_at(fbar)
        return median(self.after(self.draws, level).ssb(level))

    def fbar_at(self, catch: float) -> float:
        """The Fbar that would take this catch, or infinity if none would."""
        if catch not in self._f_of_catch:
            fbar = level_where(self.catch, catch, MOST_F)
            return math.inf if fbar is None else fbar
        return self._f_of_catch[catch]


@dataclass(frozen=True)
class BiomassOutlook:
    """For an estimator without numbers at age: the stock stays as it was last estimated.

    An Fbar of F catches the share 1 − exp(−F) of the `exploitable` biomass.
    """

    last_ssb: float
    exploitable: float

    recruitment = math.nan

    @staticmethod
    def of(stock: Stock, estimate: Estimate) -> "BiomassOutlook":
        """That biomass is what gives the last catch at the estimated Fbar, or else the SSB."""
        values = estimate.quantities
        ssb = _latest(values.get("ssb", np.zeros(0)))
        if math.isnan(ssb):
            raise ValueError("the estimate has neither N and F at age nor an SSB")
        exploitable = math.nan
        if "fbar" in values:
            with np.errstate(all="ignore"):
                caught = values.get("catch", stock.counted_catch)
                exploitable = _latest(caught / -np.expm1(-values["fbar"]))
        return BiomassOutlook(ssb, ssb if math.isnan(exploitable) else exploitable)

    @property
    def trigger_ssb(self) -> float:
        return self.last_ssb

    def ssb(self, fbar: float) -> float:
        return self.last_ssb

    def catch(self, fbar: float) -> float:
        return -math.expm1(-fbar) * self.exploitable

    def next_ssb(self, fbar: float) -> float:
        return self.last_ssb

    def fbar_at(self, catch: float) -> float:
        return -math.log1p(-catch / self.exploitable) if catch < self.exploitable else math.inf


def _latest(series: Floats) -> float:
    known = series[np.isfinite(series) & (series > 0)]
    return float(known[-1]) if len(known) else math.nan
