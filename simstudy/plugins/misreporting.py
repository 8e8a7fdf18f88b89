"""Applying a pattern's scale to the catch of some fleets and ages, or of all."""

from dataclasses import dataclass, replace

import numpy as np

from simstudy.arrays import ByYearFleetAge, Floats, Mask
from simstudy.errors import InputError
from simstudy.protocols.truth import Replicate
from simstudy.stock.catch_fleets import FleetNames, fleet_positions, reported_shares, scaled_sum
from simstudy.stock.named_fleets import age_mask
from simstudy.stock.ranges import overlap, span
from simstudy.stock.stock import Stock


@dataclass(frozen=True, kw_only=True)
class Culprits:
    """The options of any pattern that say which `fleets` misreport, and at which `ages`.

    The default of each is all. With `moved_to`, that fleet reports what the others leave out.
    """

    fleets: FleetNames = ()
    ages: tuple[int, ...] = ()
    moved_to: int | str | None = None

    def at_ages(self, stock: Stock) -> Mask:
        """By age, whether a pattern applies."""
        is_named = age_mask(stock, self.ages)
        if not is_named[overlap(stock.catch_ages, stock.ages)].any():
            raise InputError(f"ages: the catch has none of them, but only {span(stock.catch_ages)}")
        return is_named

    def misreport(
        self, honest: Replicate, scale: ByYearFleetAge
    ) -> tuple[Stock, dict[str, Floats]]:
        """Return the stock with its catch as reported, and the true catch scales.

        One row of the `scale` may serve all the fleets.
        """
        stock, (is_named, receiver) = honest.stock, self._roles(honest.stock)
        if not stock.catch_fleets:
            total = scale[:, 0] * honest.quantities.get("scale", 1.0)
            return stock.with_catch(stock.catch_at_age / scale[:, 0]), {"scale": total}
        axes = stock.years, stock.ages
        true = honest.quantities.get("fleet_catch_at_age")
        true = reported_shares(stock.catch_fleets, *axes) if true is None else np.nan_to_num(true)
        factors = np.where(is_named[:, None], 1 / scale, 1.0)
        if receiver is not None:
            # A closed fleet reports nothing, so the catch then stays with those that took it.
            factors[stock.closed_fleets[:, receiver]] = 1.0
        observed = np.stack([each.on_axes(*axes) for each in stock.catch_fleets], axis=1)
        reported = observed * factors
        if receiver is not None:
            reported[:, receiver] += np.nansum(observed - reported, axis=1)
            moved = (true * (1 - factors)).sum(axis=1)
            factors[:, receiver] += _ratio(moved, true[:, receiver], 0.0)
            if (reported < 0).any() or (factors <= 0).any():
                name = stock.catch_fleets[receiver].name
                raise ValueError(f"overreporting takes more catch from {name!r} than it has")
        fleets = [
            replace(each, values=each.own_cells(reported[:, at], *axes))
            for at, each in enumerate(stock.catch_fleets)
        ]
        sums = [scaled_sum(each, factors, true, *axes) for each in stock.catch_sums]
        by_fleet: ByYearFleetAge = honest.quantities.get("fleet_scale", 1.0) / factors
        total = 1 + _ratio((true - true / by_fleet).sum(axis=1), (true / by_fleet).sum(axis=1), 0.0)
        scales = {"scale": total, "fleet_scale": by_fleet}
        return stock.with_fleets([*fleets, *stock.surveys, *sums]), scales

    def hiding(self, stock: Stock) -> np.ndarray:
        """By catch fleet, whether what it leaves out is missing from the total too."""
        is_named, receiver = self._roles(stock)
        return is_named & (receiver is None)

    def _roles(self, stock: Stock) -> tuple[np.ndarray, int | None]:
        is_named = stock.fleet_mask(self.fleets)
        if self.moved_to is None:
            return is_named, None
        (receiver,) = fleet_positions(stock.fishing_fleets, (self.moved_to,))
        if len(is_named) == 1 or (self.fleets and is_named[receiver]):
            raise InputError("moved_to must name a catch fleet other than those that misreport")
        is_named[receiver] = False
        return is_named, receiver


def _ratio(part: Floats, whole: Floats, otherwise: float) -> Floats:
    return np.divide(part, whole, out=np.full(whole.shape, otherwise), where=whole != 0)
