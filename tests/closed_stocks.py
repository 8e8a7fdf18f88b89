"""A small stock with a closed fishery, simulated without any of simstudy's models."""

from dataclasses import replace

import numpy as np
import xarray as xr

import simstudy

YEARS, AGES = np.arange(2000, 2024), np.arange(1, 5)
CLOSURES = {"start": (2000, 2001), "middle": (2010, 2011, 2012), "end": (2021, 2022, 2023)}
M, BEFORE_SPAWNING = 0.2, 0.25
WEIGHT, MATURITY = 0.5 * AGES, np.array([0.0, 0.5, 1.0, 1.0])


def closed_stock(closed, seed=0):
    """Return the stock, and its true SSB."""
    rng = np.random.default_rng(seed)
    shape = len(YEARS), len(AGES)
    level = 0.6 * np.exp(rng.normal(0, 0.1, (len(YEARS), 1)).cumsum(axis=0))
    f = (
        level
        * [0.3, 0.7, 1, 1]
        * np.exp(rng.normal(0, 0.05, shape).cumsum(axis=0))[:, [0, 1, 2, 2]]
    )
    f[np.isin(YEARS, closed)] = 0
    z, n = f + M, np.empty(shape)
    n[0] = 1000, 700, 400, 300
    for year in range(1, len(YEARS)):
        alive = n[year - 1] * np.exp(-z[year - 1])
        expected = np.array([1000, alive[0], alive[1], alive[2] + alive[3]])
        n[year] = expected * np.exp(rng.normal(0, [0.4, 0.1, 0.1, 0.1]))

    def table(values, sd=0.0):
        noisy = np.broadcast_to(values, shape) * np.exp(rng.normal(0, sd, shape))
        return xr.DataArray(noisy, {"year": YEARS, "age": AGES})

    data = {
        "catch": table(n * f / z * -np.expm1(-z), 0.1),
        "natural_mortality": table(M),
        "stock_weight": table(WEIGHT),
        "catch_weight": table(WEIGHT),
        "maturity": table(MATURITY),
        "f_before_spawning": table(BEFORE_SPAWNING),
    }
    survey = table(0.01 * n * np.exp(-z / 2), 0.15)
    stock = simstudy.make_stock(xr.Dataset(data), {"trawl": survey}, {"trawl": 0.5})
    return stock, (n * np.exp(-BEFORE_SPAWNING * f)) @ (WEIGHT * MATURITY)


def with_rows(stock, fleet, years, values):
    """Return the stock with other `values` in those years of the fleet at that position."""
    fleets = list(stock.fleets)
    table = fleets[fleet].values.copy()
    table[np.isin(fleets[fleet].years, years)] = values
    fleets[fleet] = replace(fleets[fleet], values=table)
    return stock.with_fleets(fleets)


def years_of(stock, mask):
    return tuple(np.array(stock.years)[mask].tolist())
