"""ICES's advice rule, its variants (ICES 2019, WKNSMSE), and a constant F."""

import math
from dataclasses import dataclass
from typing import Literal

from simstudy.errors import InputError
from simstudy.management.draws import level_where
from simstudy.protocols.harvest_rule import Outlook, ReferencePoints, Situation
from simstudy.stock.stock import Stock

_FLOOR = 0.25


@dataclass(frozen=True, kw_only=True)
class ConstantF:
    """The catch at the target F, whatever the SSB.

    With `tac_limits`, it stays between those multiples of last year's, unless that was zero.
    """

    f_target: float | Literal["fmsy"] = "fmsy"
    tac_limits: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        for name in ("f_target", "btrigger", "blim"):
            value = getattr(self, name, None)
            if isinstance(value, float | int) and not 0 <= value < math.inf:
                raise InputError(f"{name} must be 0 or more, but is {value}")
        if self.tac_limits and not 0 <= self.tac_limits[0] <= 1 <= self.tac_limits[1]:
            raise InputError("tac_limits are multiples of the last TAC, such as [0.8, 1.25]")

    def control_points(self, reference: ReferencePoints) -> tuple[float, float]:
        return reference.f_advice() if self.f_target == "fmsy" else float(self.f_target), 0.0

    def advise(self, situation: Situation) -> float:
        f_target, _ = self.control_points(situation.reference)
        return self._limited(situation.forecast.catch(f_target), situation.last_advice)

    def _limited(self, catch: float, last: float) -> float:
        if not (self.tac_limits and last):
            return catch
        return min(max(catch, self.tac_limits[0] * last), self.tac_limits[1] * last)


@dataclass(frozen=True, kw_only=True)
class IcesRule(ConstantF):
    """ICES's advice rule: the target F, reduced in proportion to SSB below Btrigger.

    Below Blim, variant A changes nothing, B fishes at a quarter of the target, and C at no less
    than a quarter. The variant `advice` lowers F until SSB after the advice year reaches Blim.
    `tac_limits` apply only at or above Btrigger.
    """

    btrigger: float | Literal["bpa"] = "bpa"
    variant: Literal["A", "B", "C", "advice"] = "A"
    blim: float | None = None

    def control_points(self, reference: ReferencePoints) -> tuple[float, float]:
        btrigger = reference.bpa if self.btrigger == "bpa" else float(self.btrigger)
        return super().control_points(reference)[0], btrigger

    def idle_options(self, stock: Stock) -> dict[str, str]:
        return {"blim": "variant A takes no notice of Blim"} if self.variant == "A" else {}

    def advise(self, situation: Situation) -> float:
        forecast, reference = situation.forecast, situation.reference
        blim = reference.blim if self.blim is None else self.blim
        fbar, is_above_trigger = self.fbar(forecast, *self.control_points(reference), blim)
        catch = forecast.catch(fbar)
        return self._limited(catch, situation.last_advice) if is_above_trigger else catch

    def fbar(
        self, forecast: Outlook, f_target: float, btrigger: float, blim: float
    ) -> tuple[float, bool]:
        """The advised F, and whether the stock is in no need of protection."""
        fbar = _on_slope(forecast, f_target, btrigger)
        ssb = forecast.ssb(fbar)
        if self.variant != "A" and ssb < blim:
            return self._below_blim(forecast, fbar, f_target, blim), False
        return fbar, ssb >= btrigger

    def _below_blim(self, forecast: Outlook, fbar: float, f_target: float, blim: float) -> float:
        if self.variant != "advice":
            return _FLOOR * f_target if self.variant == "B" else max(fbar, _FLOOR * f_target)
        if forecast.next_ssb(fbar) >= blim:
            return fbar
        return level_where(forecast.next_ssb, blim, fbar) or 0.0


def _on_slope(forecast: Outlook, f_target: float, btrigger: float) -> float:
    """F = target × min(1, SSB / Btrigger), where SSB may itself depend on F."""
    ssb = forecast.ssb(f_target)
    if ssb >= btrigger:
        return f_target
    if ssb == forecast.ssb(0.0):
        return f_target * ssb / btrigger
    return level_where(lambda f: f - f_target * forecast.ssb(f) / btrigger, 0.0, f_target) or 0.0
