"""From a TAC to the true F, and to the share of the catch that is reported."""

from dataclasses import dataclass

import numpy as np

from simstudy.arrays import ByAge, Floats, Mask
from simstudy.management.draws import Draws, level_where


@dataclass(frozen=True, eq=False)
class Taken:
    """One year's catch. `scale` is the catch scale at age of the fleets that misreport."""

    fbar: float
    catch: float
    reported: float
    scale: ByAge
    is_capped: bool


@dataclass(frozen=True, eq=False)
class Fishery:
    """One year of the true stock. `hides` says which fleets leave catch out of the total."""

    stock: Draws
    hides: Mask
    max_f: float

    def catch_at(self, fbar: float, weight: Floats | None = None) -> float:
        """The true catch, or the total of another `weight` by fleet and age."""
        weight = self.stock.biology.catch_weight if weight is None else weight
        return float(self.stock.caught(fbar, weight[..., None])[0])

    def reporting(self, tac: float, scale: ByAge) -> Taken:
        """Fish until the reported catch equals the TAC."""
        fbar, is_capped = self._fbar_for(tac, self._reported_weight(scale))
        return self._taken(fbar, scale, tac if is_capped else None, is_capped)

    def taking(self, catch: float, scale: ByAge) -> Taken:
        """Fish until the true catch equals `catch`."""
        fbar, is_capped = self._fbar_for(catch, None)
        return self._taken(fbar, scale, None, is_capped)

    def exceeding(self, tac: float, unreported: float) -> Taken:
        ages = len(self.stock.n)
        if not unreported:
            return self.reporting(tac, np.ones(ages))
        fbar, is_capped = self._fbar_for(tac + unreported, None)
        return self._taken(fbar, np.full(ages, np.inf), tac, is_capped)

    def _fbar_for(self, catch: float, weight: Floats | None) -> tuple[float, bool]:
        fbar = level_where(lambda each: self.catch_at(each, weight), catch, self.max_f)
        return (self.max_f, True) if fbar is None else (fbar, False)

    def _reported_weight(self, scale: ByAge) -> Floats:
        return self.stock.biology.catch_weight / np.where(self.hides[:, None], scale, 1.0)

    def _taken(self, fbar: float, scale: ByAge, room: float | None, is_capped: bool) -> Taken:
        """Return the catch at this Fbar. With `room` in the TAC, as much as fits is reported."""
        catch, reported = self.catch_at(fbar), self.catch_at(fbar, self._reported_weight(scale))
        if room is not None and catch > reported:
            owned_up = (min(room, catch) - reported) / (catch - reported)
            with np.errstate(divide="ignore"):
                scale = 1 / (1 / scale + owned_up * (1 - 1 / scale))
            reported = min(room, catch)
        return Taken(fbar, catch, reported, scale, is_capped)
