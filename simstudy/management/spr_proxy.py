"""Full F, and the proxies for the maximum sustainable yield that United States advice rests on.

Full F is the total F at the age where it is greatest. F40% is the full F that leaves 40% of the
unfished SSB per recruit, with F at age and the biology each averaged over the last five years. Its
SSB and yield are those per recruit, times the arithmetic mean of all recruitments. These are the
static reference points of Stock and Miller (2021).
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from simstudy.arrays import ByYear, Floats
from simstudy.errors import InputError
from simstudy.management.per_recruit import PerRecruit, recent_fished_years, recent_years
from simstudy.plugins.family import family_of
from simstudy.protocols.estimate import Estimate, estimated_biology
from simstudy.protocols.family import WithSprPercent, WithTerms
from simstudy.stock.biology import measured_weights, recent_mean
from simstudy.stock.stock import Stock

USUAL_PERCENT_OF_F = 75.0
"""Catch is commonly advised at this percentage of the proxy for Fmsy."""
_USUAL_PERCENT, _RECENT_YEARS = 40.0, 5


def has_us_terms(stock: Stock) -> bool:
    family = family_of(stock)
    return isinstance(family, WithTerms) and family.terms == "us"


def check_percent(name: str, percent: float | None) -> None:
    if percent is not None and not 0 < percent < 100:
        raise InputError(f"{name} must lie between 0 and 100, but is {percent:g}")


def own_percent(stock: Stock) -> float:
    settings = stock.configuration
    return settings.percent_spr if isinstance(settings, WithSprPercent) else _USUAL_PERCENT


def full_f(quantities: Mapping[str, Floats]) -> ByYear:
    if "full_f" in quantities:
        return quantities["full_f"]
    return np.asarray(np.fmax.reduce(quantities["f_at_age"], axis=1))


@dataclass(frozen=True, kw_only=True)
class SprProxy:
    """The F that leaves this `percent` of the unfished SSB per recruit, with its SSB and yield.

    They are NaN if no F does. The yield is a true catch.
    """

    percent: float
    full_f: float
    fbar: float
    ssb: float
    catch: float

    @property
    def name(self) -> str:
        return f"F{self.percent:g}%"


def spr_proxy(
    stock: Stock, quantities: Mapping[str, Floats], percent: float | None = None
) -> SprProxy:
    """Compute the proxy of any estimate with F at age, by default at the stock's own percentage."""
    percent = own_percent(stock) if percent is None else percent
    f, values = quantities["f_at_age"], quantities
    fished = recent_fished_years(stock, f, _RECENT_YEARS)
    if not len(fished):
        return SprProxy(
            percent=percent, **dict.fromkeys(("full_f", "fbar", "ssb", "catch"), np.nan)
        )
    stock = replace(stock, **estimated_biology(stock.natural_mortality, values))
    unit = float(np.nanmax(recent_mean(f[fished], _RECENT_YEARS)))
    analysis = per_recruit(stock, values, unit, _RECENT_YEARS)
    proxy = analysis.f_at_spr(percent)
    recruits = values.get("recruitment", np.zeros(0))
    recruits = recruits[np.isfinite(recruits)]
    mean = float(recruits.mean()) if len(recruits) else math.nan
    first, last = (stock.ages.index(age) for age in stock.configuration.fbar_ages)
    return SprProxy(
        percent=percent,
        full_f=proxy,
        fbar=proxy * float(analysis.selectivity[first : last + 1].mean()),
        ssb=mean * float(analysis.spawners(proxy)),
        catch=mean * float(analysis.yields(proxy)),
    )


def per_recruit(
    stock: Stock, quantities: Mapping[str, Floats], unit: float, years: int
) -> PerRecruit:
    """The analysis in multiples of the F `unit`, in which each fleet has its own catch weights.

    In the United States' terms, a weight of 0 enters the mean like any other, as it does in WHAM.
    """
    counted: Callable[[Floats], Floats] = np.asarray if has_us_terms(stock) else measured_weights
    analysis = PerRecruit.of(stock, quantities["f_at_age"], unit, years, counted)
    if "fleet_f_at_age" not in quantities:
        return analysis
    fished = recent_fished_years(stock, quantities["f_at_age"], years)
    f = np.nan_to_num(recent_mean(quantities["fleet_f_at_age"][fished], years))
    weights = counted(stock.by_fleet("catch_weight"))[: recent_years(stock, years).stop]
    weighted = (f * np.nan_to_num(recent_mean(weights, years))).sum(axis=0)
    mean = np.divide(weighted, f.sum(axis=0), out=np.zeros(len(weighted)), where=f.any(axis=0))
    return replace(analysis, catch_weight=mean)


@dataclass(frozen=True, kw_only=True)
class StockStatus:
    """The stock in its last catch `year`, against the `proxy`."""

    proxy: SprProxy
    year: int
    full_f: float
    ssb: float

    @property
    def f_ratio(self) -> float:
        return self.full_f / self.proxy.full_f

    @property
    def ssb_ratio(self) -> float:
        return self.ssb / self.proxy.ssb if self.proxy.ssb else math.nan


def stock_status(
    stock: Stock, estimate: Estimate, percent: float | None = None
) -> StockStatus | None:
    """Return the status, if a `percent` is given or the family asks for it, and the fit has F."""
    values, row = estimate.quantities, stock.last_catch_row
    if percent is None and not has_us_terms(stock):
        return None
    if not (estimate.converged and "f_at_age" in values):
        return None
    return StockStatus(
        proxy=spr_proxy(stock, values, percent),
        year=stock.years[row],
        full_f=float(full_f(values)[row]),
        ssb=float(values["ssb"][row]) if "ssb" in values else math.nan,
    )
