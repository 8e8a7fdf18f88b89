"""The catch of several fleets: their total, their shares, and the ones that an option names."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from simstudy.arrays import ByAge, ByYearFleetAge, Floats
from simstudy.errors import InputError, unknown
from simstudy.stock.fleet import Fleet, FleetKind
from simstudy.stock.ranges import hull

FleetNames = tuple[int | str, ...]
"""Catch fleets as an option gives them: by name, or by SAM's number from 1. None stands for all."""


def fleet_positions(fleets: Sequence[Fleet], wanted: FleetNames) -> list[int]:
    names, positions = [fleet.name for fleet in fleets], set()
    for name in wanted:
        if name in names:
            positions.add(names.index(str(name)))
        elif str(name) in map(str, range(1, len(names) + 1)):
            positions.add(int(name) - 1)
        else:
            numbers = f"a number from 1 to {len(names)}" if len(names) > 1 else "the number 1"
            raise InputError(f"{unknown('catch fleet', str(name), names)} (or give {numbers})")
    return sorted(positions or range(len(names)))


def total_catch(
    fleets: Sequence[Fleet], sums: Sequence[Fleet], chosen: Collection[int] | None = None
) -> Fleet:
    """Add up the catch of the `chosen` fleets, or of all.

    In the years that a summed catch covers, it takes the place of its fleets.
    """
    years = hull([fleet.years for fleet in (*fleets, *sums)])
    ages = hull([fleet.ages for fleet in (*fleets, *sums) if fleet.ages])
    chosen = range(len(fleets)) if chosen is None else chosen
    is_counted, parts = np.zeros((len(years), len(fleets)), dtype=bool), []
    for summed in (fleet for fleet in sums if set(fleet.sum_of) <= set(chosen)):
        values, members = summed.on_axes(years, ages), list(summed.sum_of)
        is_new = np.asarray((values > 0).any(axis=1) & ~is_counted[:, members].any(axis=1))
        is_counted[:, members] |= is_new[:, None]
        parts.append(np.where(is_new[:, None], values, np.nan))
    for at in chosen:
        parts.append(np.where(is_counted[:, [at]], np.nan, fleets[at].on_axes(years, ages)))
    values = np.where(np.isnan(parts).all(axis=0), np.nan, np.nansum(parts, axis=0))
    return Fleet("catch", years, ages, values, kind=FleetKind.CATCH_AT_AGE)


def reported_shares(fleets: Sequence[Fleet], years: range, ages: range) -> ByYearFleetAge:
    """Return each fleet's share of the reported catch in numbers.

    Where no fleet reported any, the shares are those of the other years at that age.
    """
    numbers = np.nan_to_num(np.stack([fleet.on_axes(years, ages) for fleet in fleets], axis=1))
    usual = _shares(numbers.sum(axis=0), 1 / len(fleets))
    return _shares(numbers, usual)


def _shares(numbers: Floats, otherwise: ByAge | float) -> Floats:
    total = numbers.sum(axis=-2, keepdims=True)
    return np.where(total > 0, numbers / np.where(total > 0, total, 1), otherwise)


def pooled(tables: Mapping[str, ByYearFleetAge], shares: ByYearFleetAge) -> dict[str, Any]:
    """Each table's mean over the fleets that have a value, weighted by their shares."""
    means = {}
    for name, table in tables.items():
        weights = np.where(np.isnan(table), 0.0, shares + 1e-300)
        with np.errstate(invalid="ignore"):
            means[name] = (weights * np.nan_to_num(table)).sum(axis=1) / weights.sum(axis=1)
    return means


def scaled_sum(
    fleet: Fleet, factors: ByYearFleetAge, shares: ByYearFleetAge, years: range, ages: range
) -> Fleet:
    """Return the summed catch `fleet` with each member's catch multiplied by its factor."""
    in_sum = _shares(shares[:, list(fleet.sum_of)], 1 / len(fleet.sum_of))
    factor = (in_sum * factors[:, list(fleet.sum_of)]).sum(axis=1)
    return replace(fleet, values=fleet.values * fleet.own_cells(factor, years, ages))
