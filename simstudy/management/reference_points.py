"""Reference points of any fit, with standard errors by the delta method."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from simstudy.arrays import Floats
from simstudy.errors import InputError
from simstudy.management.draws import BiologyTables
from simstudy.management.per_recruit import (
    LEAST_F,
    MOST_F,
    PerRecruit,
    recent_fished_years,
    recent_years,
)
from simstudy.management.spr_proxy import has_us_terms, own_percent, per_recruit
from simstudy.management.stock_recruit import LEAST_ON_PLATEAU
from simstudy.protocols.detail import StockRecruitCurve
from simstudy.protocols.estimate import Estimate, estimated_biology
from simstudy.stock.biology import refuse_impossible_landings
from simstudy.stock.stock import Stock
from simstudy.stock.true_catch import last_catch_scale

FunctionOfF = Callable[[Floats | float], Floats]

_GRID = np.geomspace(LEAST_F, MOST_F, 400)
_STEP = 1e-4
_WHY_NONE = {
    "F0.1": "the slope of yield per recruit never falls to a tenth of that at the origin",
    "Fmax": "yield per recruit has no maximum",
    "Fmed": "no F gives the median SSB per recruit",
    "Fmsy": "equilibrium yield has no maximum",
}


@dataclass(frozen=True)
class ReferencePoint:
    """A point that does not exist is NaN, and `note` says why.

    An F is an Fbar and a yield is of the catch, unless the point's name says otherwise.
    """

    name: str
    estimate: float
    log_se: float
    note: str = ""


def reference_points(
    stock: Stock, estimate: Estimate, *, percent: float | None = None, years: int = 5
) -> list[ReferencePoint]:
    """Compute the points, with selectivity and biology averaged over the last `years`.

    In the United States' terms, the SSB and the yield at F40% are those of its `SprProxy`.
    """
    percent, is_us = own_percent(stock) if percent is None else percent, has_us_terms(stock)
    if not 0 < percent < 100 or years < 1:
        raise InputError("`percent` must be between 0 and 100, and `years` at least 1")
    values = estimate.quantities
    if not {"f_at_age", "fbar", "ssb", "recruitment"} <= values.keys():
        raise InputError("reference points need the estimate's f_at_age, fbar, ssb and recruitment")
    curve = estimate.detail.stock_recruit_curve if estimate.detail else None
    if curve and not _is_bend_placed(curve, estimate):
        curve, no_msy = None, "density dependence is not estimable"
    else:
        no_msy = "the model has no stock-recruit curve"

    recent = recent_years(stock, years)
    fished = recent_fished_years(stock, values["f_at_age"], years)
    inputs, weights = _inputs(stock, estimate, recent, fished, curve is not None, is_us)
    of_series = slice(len(stock.ages), len(inputs))
    landed_weight, no_landings = _landed_weight(stock, stock.years[recent])
    stock = replace(stock, **estimated_biology(stock.natural_mortality, values))
    m = stock.natural_mortality
    # An estimated natural mortality adds an input for each recent year: the change in its log.
    m_years = np.eye(len(stock.years))[:, recent if "m_multiplier" in values else slice(0)]
    if count := m_years.shape[1]:
        weights = {n: np.pad(w, [(0, 0)] * (w.ndim - 1) + [(0, count)]) for n, w in weights.items()}
        weights["m_multiplier"] = np.pad(m_years, [(0, 0), (len(inputs), 0)])
        inputs = np.pad(inputs, (0, count))

    def points(change: Floats) -> dict[str, float]:
        m_factor = np.exp(m_years @ change[of_series.stop :, None])
        biology = replace(stock, natural_mortality=m * m_factor)
        fbar = values["fbar"][fished].mean()
        if is_us:
            usual = per_recruit(biology, values, fbar, years)
        else:
            usual = PerRecruit.of(biology, values["f_at_age"], fbar, years)
        moved = replace(usual, selectivity=usual.selectivity * np.exp(change[: of_series.start]))
        found = _points(moved, percent, curve, *np.exp((inputs + change)[of_series]))
        if is_us:
            f, recruits = found[f"F{percent:g}%"], np.exp((inputs + change)[of_series][1])
            found[f"F{percent:g}% (full F)"] = f * float(moved.selectivity.max())
            found[f"Yield{percent:g}%"] = recruits * float(moved.yields(f))
        if landed_weight is not None:
            landed = _of_yield(replace(moved, catch_weight=landed_weight))
            found |= {f"{name} (landings)": value for name, value in landed.items()}
        return found

    with np.errstate(all="ignore"):
        centre = points(np.zeros(len(inputs)))
        moves = [(points(step), points(-step)) for step in _STEP * np.eye(len(inputs))]
    result = []
    for name, value in centre.items():
        if not value > 0:
            about_msy = "msy" in name.lower()
            kind = "Fmsy" if about_msy else name.removesuffix(" (landings)")
            why = _WHY_NONE.get(kind, "no F makes SSB per recruit so low")
            if about_msy and not curve:
                why = no_msy
            elif kind != name and not about_msy:
                why = no_landings or why
            result.append(ReferencePoint(name, np.nan, np.nan, why))
            continue
        slopes = np.array([np.log(up[name] / down[name]) / (2 * _STEP) for up, down in moves])
        variance = np.nan
        if estimate.detail and estimate.detail.variance:
            variance = estimate.detail.variance({n: w @ slopes for n, w in weights.items()})
        note = ""
        if name == "MSY" and last_catch_scale(stock, values):
            note = "a true catch, with its unreported part"
        elif name == "Fmsy" and curve and curve.cliff(*np.exp(inputs[of_series][2:])):
            note = "" if value == centre["Fmax"] else "the yield rises until the stock collapses"
        result.append(ReferencePoint(name, value, float(np.sqrt(max(variance, 0.0))), note))
    return result


def _is_bend_placed(curve: StockRecruitCurve, estimate: Estimate) -> bool:
    """Whether the bend was given, or else lies off its limits and within the SSB of the data."""
    bends = [p for p in estimate.parameters if p.label == curve.bend_label]
    parameters = estimate.quantities["stock_recruit"][-1]
    if bends and (cliff := curve.cliff(*parameters)):
        breakpoint = curve.equilibrium_ssb(np.array(cliff), *parameters)
        if (estimate.quantities["ssb"] > breakpoint).sum() < LEAST_ON_PLATEAU:
            return False
    return not any(bend.at_boundary for bend in bends)


def _landed_weight(stock: Stock, years: range) -> tuple[Floats | None, str]:
    """The mean landings for each caught fish, or None without discards. If it is NaN, say why."""
    try:
        refuse_impossible_landings(stock)
        tables = BiologyTables.of(stock, {})
    except InputError as error:
        return np.full(len(stock.ages), np.nan), str(error)
    biology = tables.in_year(stock.years.stop, tables.means(years))
    (landed,), (caught,) = biology.landed_weight, biology.catch_weight
    if np.isnan(landed).any():
        return landed, "an age that is caught has no landed fraction or no landed weight"
    return None if np.allclose(landed, caught) else landed, ""


def _inputs(
    stock: Stock,
    estimate: Estimate,
    recent: slice,
    fished: np.ndarray,
    has_curve: bool,
    is_arithmetic: bool,
) -> tuple[Floats, dict[str, Floats]]:
    """The few logs that the points depend on, and their derivatives in the log quantities.

    They are the change in selectivity at each age, the median SSB per recruit, the geometric
    or arithmetic mean recruitment, then the curve's parameters.
    """
    values, ages = estimate.quantities, len(stock.ages)
    names, size = ["f_at_age", "fbar", "ssb", "recruitment"], 0
    if has_curve:
        names.append("stock_recruit")
        size = values["stock_recruit"].shape[1]
    inputs = np.zeros(ages + 2 + size)
    weights: dict[str, Floats] = {
        name: np.zeros((*values[name].shape, len(inputs))) for name in names
    }

    f, fbar = np.nan_to_num(values["f_at_age"][fished]), values["fbar"][fished]
    shares = f / np.maximum(f.sum(axis=0), 1e-300)
    weights["f_at_age"][fished[:, None], range(ages), range(ages)] = shares
    weights["fbar"][fished, :ages] = -(fbar / fbar.sum())[:, None]

    lag = stock.ages.start
    ratios = np.log(values["ssb"][: len(stock.years) - lag] / values["recruitment"][lag:])
    ranked = np.argsort(ratios)[: np.isfinite(ratios).sum()]
    middle = ranked[(len(ranked) - 1) // 2 : len(ranked) // 2 + 1]
    inputs[ages] = ratios[middle].mean()
    weights["ssb"][middle, ages] = 1 / len(middle)
    weights["recruitment"][middle + lag, ages] = -1 / len(middle)

    recruits = np.isfinite(values["recruitment"])
    inputs[ages + 1] = np.log(values["recruitment"][recruits]).mean()
    weights["recruitment"][recruits, ages + 1] = 1 / recruits.sum()
    if is_arithmetic:
        known = values["recruitment"][recruits]
        inputs[ages + 1] = np.log(known.mean())
        weights["recruitment"][recruits, ages + 1] = known / known.sum()

    if has_curve:
        inputs[-size:] = np.log(values["stock_recruit"][recent]).mean(axis=0)
        count = recent.stop - recent.start
        weights["stock_recruit"][recent, range(size), range(-size, 0)] = 1 / count
    return inputs, weights


def _points(
    analysis: PerRecruit,
    percent: float,
    curve: StockRecruitCurve | None,
    median: float,
    recruits: float,
    *parameters: float,
) -> dict[str, float]:
    def ssb(fbar: Floats | float) -> Floats:
        per_recruit = analysis.spawners(fbar)
        return curve.equilibrium_ssb(per_recruit, *parameters) if curve else np.nan * per_recruit

    def sustained(fbar: Floats | float) -> Floats:
        return ssb(fbar) / analysis.spawners(fbar) * analysis.yields(fbar)

    of_yield = _of_yield(analysis)
    if curve and (cliff := curve.cliff(*parameters)) and ssb(0.0) > 0:
        # Yield follows yield per recruit until the stock collapses, where it has no slope.
        fmsy = float(np.fmin(of_yield["Fmax"], analysis.f_at_spawners(cliff)))
    else:
        fmsy = _first_peak(sustained) if curve else np.nan
    return {
        **of_yield,
        f"F{percent:g}%": analysis.f_at_spr(percent),
        f"SSB{percent:g}%": recruits * percent / 100 * float(analysis.spawners(0.0)),
        "Fmed": analysis.f_at_spawners(median),
        "Fmsy": fmsy,
        "SSBmsy": float(ssb(fmsy)),
        "MSY": float(sustained(fmsy)),
    }


def _of_yield(analysis: PerRecruit) -> dict[str, float]:
    slope, at_origin = _slope(analysis.yields), float(analysis.yields(1e-9)) / 1e-9
    return {
        "F0.1": _first_root(lambda fbar: slope(fbar) - 0.1 * at_origin),
        "Fmax": _first_peak(analysis.yields),
    }


def _slope(function: FunctionOfF) -> FunctionOfF:
    return lambda fbar: (function(fbar * (1 + 1e-5)) - function(fbar * (1 - 1e-5))) / (2e-5 * fbar)


def _first_root(function: FunctionOfF) -> float:
    below = np.flatnonzero(function(_GRID) < 0)
    if len(below) == 0 or below[0] == 0:
        return np.nan
    return float(brentq(function, _GRID[below[0] - 1], _GRID[below[0]], xtol=1e-14))


def _first_peak(function: FunctionOfF) -> float:
    """At an F of ten or more, yield can rise again as the youngest ages are fished out."""
    values = np.nan_to_num(function(_GRID))
    has_fallen = values < np.maximum.accumulate(values) * (1 - 1e-9)
    if not has_fallen.any() or not (best := values[: has_fallen.argmax()].argmax()):
        return np.nan
    low, high, slope = _GRID[best - 1], _GRID[best + 1], _slope(function)
    if slope(low) * slope(high) < 0:
        return float(brentq(slope, low, high, xtol=1e-14))
    return _GRID[best]
