"""The catch that an assessment advises, with its standard error."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from simstudy.arrays import Floats
from simstudy.management.per_recruit import (
    Biology,
    PerRecruit,
    catch_advice,
    recent_fished_years,
    recent_years,
)
from simstudy.protocols.estimate import ESTIMATED_BIOLOGY, Estimate, estimated_biology
from simstudy.stock.stock import Stock

_RECENT_YEARS, _STEP = 5, 1e-5


def advised_catch(
    biology: Stock | Biology, quantities: Mapping[str, Floats], fbar: float | None = None
) -> float:
    """The true catch that F40%, or else `fbar`, takes from the numbers of the last catch year."""
    biology, n, f = (
        replace(biology, **estimated_biology(biology.natural_mortality, quantities)),
        *(quantities[name] for name in ("n_at_age", "f_at_age")),
    )
    if fbar is None:
        return catch_advice(biology, n, f)
    recent_fbar = quantities["fbar"][recent_fished_years(biology, f, _RECENT_YEARS)].mean()
    analysis = PerRecruit.of(biology, f, recent_fbar, _RECENT_YEARS)
    return float(analysis.catch(n[recent_years(biology, 1)][0], fbar))


def advice_log_se(stock: Stock, estimate: Estimate, fbar: float | None = None) -> float:
    """The standard error of the log advised catch, by the delta method; it needs `detail`."""
    values = estimate.quantities
    centre = advised_catch(stock, values, fbar)
    if not (estimate.detail and estimate.detail.variance and centre > 0):
        return math.nan
    fished = recent_fished_years(stock, values["f_at_age"], _RECENT_YEARS)
    rows: dict[str, Any] = {"n_at_age": recent_years(stock, 1), "f_at_age": fished, "fbar": fished}
    weights = {}
    names = {"n_at_age", "f_at_age", "fbar", "m_multiplier", *ESTIMATED_BIOLOGY.values()}
    for name in values.keys() & names:
        weights[name], is_used = np.zeros_like(values[name]), np.zeros(values[name].shape, bool)
        is_used[rows.get(name, recent_years(stock, _RECENT_YEARS))] = True
        for cell in map(tuple, np.argwhere(is_used & (values[name] > 0))):
            moved = values[name].copy()
            moved[cell] *= math.exp(_STEP)
            ratio = advised_catch(stock, {**values, name: moved}, fbar) / centre
            weights[name][cell] = math.log(ratio) / _STEP
    return math.sqrt(max(estimate.detail.variance(weights), 0.0))
