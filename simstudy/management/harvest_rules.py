"""ICES's advice rule, its variants (ICES 2019, WKNSMSE), a constant F, and a share of F40%."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from simstudy.arrays import Floats
from simstudy.errors import InputError
from simstudy.management.draws import Draws, level_where, median
from simstudy.management.spr_proxy import USUAL_PERCENT_OF_F, check_percent
from simstudy.protocols.estimate import Estimate
from simstudy.protocols.harvest_rule import Outlook, ReferencePoints, Situation
from simstudy.stock.stock import Stock

MOST_F = 50.0
_FLOOR = 0.25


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

    @cached_property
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

    def fbar_of(self, full_f: float) -> float:
        return self.draws.level_at_full_f(full_f) * self.draws.median_pattern_fbar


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

    def fbar_of(self, full_f: float) -> float:
        return full_f


def _latest(series: Floats) -> float:
    known = series[np.isfinite(series) & (series > 0)]
    return float(known[-1]) if len(known) else math.nan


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
        check_tac_limits(self.tac_limits)

    def control_points(self, reference: ReferencePoints) -> tuple[float, float]:
        return reference.f_advice() if self.f_target == "fmsy" else float(self.f_target), 0.0

    def advise(self, situation: Situation) -> float:
        f_target, _ = self.control_points(situation.reference)
        return _limited(situation.forecast.catch(f_target), situation.last_advice, self.tac_limits)


@dataclass(frozen=True, kw_only=True)
class SprProxyRule:
    """The catch at 75% of F40%, which is estimated anew from each assessment.

    F40% is the full F that leaves `percent_spr` of the unfished SSB per recruit; the default is the
    stock's own percentage, or else 40. The rule fishes at `percent_of_f` of it. With `tac_limits`,
    the catch stays between those multiples of last year's, unless that was zero.
    """

    percent_spr: float | None = None
    percent_of_f: float = USUAL_PERCENT_OF_F
    tac_limits: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        check_percent("percent_spr", self.percent_spr)
        if not 0 <= self.percent_of_f < math.inf:
            raise InputError(f"percent_of_f must be 0 or more, but is {self.percent_of_f}")
        check_tac_limits(self.tac_limits)

    def advise(self, situation: Situation) -> float:
        if math.isnan(proxy := situation.f_at_spr(self.percent_spr)):
            raise ValueError(
                "the rule spr-proxy has no reference point, because the estimator gives no F at "
                "age or no F makes SSB per recruit so low"
            )
        forecast = situation.forecast
        catch = forecast.catch(forecast.fbar_of(self.percent_of_f / 100 * proxy))
        return _limited(catch, situation.last_advice, self.tac_limits)


def check_tac_limits(limits: tuple[float, float] | None) -> None:
    if limits and not 0 <= limits[0] <= 1 <= limits[1]:
        raise InputError("tac_limits are multiples of the last TAC, such as [0.8, 1.25]")


def _limited(catch: float, last: float, limits: tuple[float, float] | None) -> float:
    if not (limits and last):
        return catch
    return min(max(catch, limits[0] * last), limits[1] * last)


@dataclass(frozen=True, kw_only=True)
class IcesRule(ConstantF):
    """ICES's advice rule: the target F, reduced in proportion to SSB below Btrigger.

    That SSB is the last that the advice cannot affect. If it is below Blim, variant A changes
    nothing, B fishes at a quarter of the target, and C at no less than a quarter. Whatever it is,
    the variant `advice` lowers F until SSB after the advice year reaches Blim. `tac_limits` apply
    only at or above Btrigger, and give way to that.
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
        f_target, btrigger = self.control_points(reference)
        fbar = self.fbar(forecast, f_target, btrigger, blim)
        catch, ssb = forecast.catch(fbar), forecast.trigger_ssb
        if ssb < btrigger or (ssb < blim and self.variant != "A"):
            return catch
        limited = _limited(catch, situation.last_advice, self.tac_limits)
        if self.variant != "advice" or limited <= catch:
            return limited
        highest = min(forecast.fbar_at(limited), MOST_F)
        return min(limited, forecast.catch(_keeping_blim(forecast, highest, blim)))

    def fbar(self, forecast: Outlook, f_target: float, btrigger: float, blim: float) -> float:
        """The advised F, before any limit on the change in the TAC."""
        ssb = forecast.trigger_ssb
        fbar = f_target * ssb / btrigger if ssb < btrigger else f_target
        if self.variant == "advice":
            return _keeping_blim(forecast, fbar, blim)
        if self.variant == "A" or ssb >= blim:
            return fbar
        return _FLOOR * f_target if self.variant == "B" else max(fbar, _FLOOR * f_target)


def _keeping_blim(forecast: Outlook, fbar: float, blim: float) -> float:
    """The most F up to `fbar` that leaves the next SSB at Blim or above, or else 0."""
    if forecast.next_ssb(fbar) >= blim:
        return fbar
    return level_where(forecast.next_ssb, blim, fbar) or 0.0
