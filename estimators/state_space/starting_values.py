"""Starting values of the random effects and the catchabilities, from the catch alone."""

from typing import SupportsIndex

import numpy as np
from jaxtyping import Float, Int

from estimators.parts.population import log_observed
from simstudy.stock.fleet import Fleet
from simstudy.stock.ranges import overlap
from simstudy.stock.stock import Stock


def rough_log_n(stock: Stock, f: Float[np.ndarray, "year age"]) -> Float[np.ndarray, "year age"]:
    """The numbers that would yield the catch at this F, with gaps filled along time and age."""
    z = f + stock.natural_mortality
    log_n = log_observed(stock.catch_at_age) - log_observed(f / z * -np.expm1(-z))
    years = np.arange(len(log_n))
    seen = [age for age, column in enumerate(log_n.T) if not np.isnan(column).all()]
    for age in seen:
        known = ~np.isnan(log_n[:, age])
        log_n[:, age] = np.interp(years, years[known], log_n[known, age])
    for age in range(seen[0] - 1, -1, -1):
        log_n[:, age] = log_n[np.minimum(years + 1, years[-1]), age + 1] + z[:, age]
    for age in range(seen[0] + 1, log_n.shape[1]):
        if age not in seen:
            log_n[:, age] = log_n[np.maximum(years - 1, 0), age - 1] - z[:, age - 1]
    return log_n


def rough_log_ssb(stock: Stock, log_n: Float[np.ndarray, "year age"]) -> Float[np.ndarray, " year"]:
    return log_observed((np.exp(log_n) * stock.maturity * stock.stock_weight).sum(axis=1))


def rough_log_catchability(
    stock: Stock,
    survey: Fleet,
    log_n: Float[np.ndarray, "year age"],
    f: Float[np.ndarray, "year age"],
    biomass: str | None = None,
) -> Float[np.ndarray, "year fleet_age"]:
    """The log of each observation over the numbers, spawning biomass or F behind it."""
    log_alive = log_n - survey.timing * (f + stock.natural_mortality)
    if biomass in ("numbers", "fbar"):
        seen = np.exp(log_alive).sum(axis=1) if biomass == "numbers" else f.max(axis=1)
        return log_observed(survey.over(stock.years) / seen[:, None])
    if survey.ages is None:
        return log_observed(survey.over(stock.years)) - rough_log_ssb(stock, log_alive)[:, None]
    return log_observed(survey.over(stock.years)) - log_alive[:, overlap(survey.ages, stock.ages)]


def mean_by_key(
    values: Float[np.ndarray, "year cell"], keys: Int[np.ndarray, " cell"], count: SupportsIndex
) -> Float[np.ndarray, " key"]:
    """The mean of the values in the columns of each key, and zero for a key with none."""
    there = ~np.isnan(values) & (keys >= 0)
    cell_keys = np.broadcast_to(keys, values.shape)[there]
    sums = np.bincount(cell_keys, values[there], count)
    return sums / np.maximum(np.bincount(cell_keys, minlength=count), 1)
