"""Observation weights, correlations and covariances, in CSV tables with a row a value."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np

from simstudy.arrays import Floats
from simstudy.errors import Faults, InputError, unknown
from simstudy.files.csv_rows import Row, read_rows
from simstudy.files.text import parse_number
from simstudy.remarks import listed, warn
from simstudy.stock.fleet import Fleet
from simstudy.stock.ranges import span
from simstudy.stock.stock import Stock

_BIOMASS_AGE = -1
_LEAST_EIGENVALUE = 1e-12


def with_weights(stock: Stock, path: Path) -> Stock:
    fleets = list(stock.fleets)
    for number, table in _tables(stock, path, "weight", ("age",)).items():
        fleets[number] = replace(fleets[number], weights=table)
    return stock.with_fleets(fleets)


def with_correlations(stock: Stock, path: Path) -> Stock:
    fleets = list(stock.fleets)
    for number, table in _tables(stock, path, "correlation", ("age", "other_age")).items():
        fleets[number] = _with_correlation(fleets[number], table, str(path))
    return stock.with_fleets(fleets)


def with_covariances(stock: Stock, path: Path) -> Stock:
    """Add covariances, each split as SAM does into a correlation and variances as weights."""
    fleets, settings = list(stock.fleets), list(stock.configuration.fleets)
    for number, table in _tables(stock, path, "covariance", ("age", "other_age")).items():
        fleet, variances = fleets[number], np.diagonal(table, axis1=1, axis2=2).copy()
        if fleet.weights is not None or fleet.correlations is not None:
            raise InputError(f"{path}: {fleet.name!r} already has weights or correlations")
        is_given = ~np.all(np.isnan(table), axis=(1, 2)).reshape(-1, 1)
        for row, column in np.argwhere(is_given & (fleet.values > 0) & ~(variances > 0)):
            age = fleet.ages[column] if fleet.ages else _BIOMASS_AGE
            raise InputError(
                f"{path}: {fleet.name!r} needs a variance above zero in {fleet.years[row]} "
                f"at age {age}, in a row whose age and other_age are the same"
            )
        variances[variances <= 0] = np.nan
        scaled = table / np.sqrt(variances[:, :, None] * variances[:, None])
        fleets[number] = replace(_with_correlation(fleet, scaled, str(path)), weights=variances)
        settings[number] = replace(settings[number], weights_are_variances=True)
    configuration = replace(stock.configuration, fleets=tuple(settings))
    return replace(stock.with_fleets(fleets), configuration=configuration)


def checked_correlations(fleet: Fleet, table: Floats, place: str) -> Floats | None:
    """Return the correlations by year, age and age, or None if no year has any.

    Only those between observed ages need be valid.
    """
    is_given = ~np.isnan(table).all(axis=(1, 2))
    if not is_given.any() or table.shape[1] == 1:
        return None
    faults, table = Faults(), table.copy()
    for row in np.flatnonzero(is_given):
        seen = np.ix_(*[fleet.values[row] > 0] * 2)
        among_seen = table[row][seen]
        what = f"{place}: the correlation of {fleet.name!r} in {fleet.years[row]}"
        if not np.isfinite(among_seen).all():
            faults.add(f"{what} needs a value for each pair of observed ages")
        elif not np.allclose(among_seen, among_seen.T) or not np.allclose(among_seen.diagonal(), 1):
            faults.add(f"{what} must be symmetric, with 1 on its diagonal")
        elif np.linalg.eigvalsh(among_seen).min(initial=1) < _LEAST_EIGENVALUE:
            faults.add(f"{what} is not positive definite")
        else:
            table[row] = np.eye(table.shape[1])
            table[row][seen] = np.tril(among_seen, -1) + np.tril(among_seen, -1).T
            np.fill_diagonal(table[row], 1)
    faults.raise_any()
    return table


def _with_correlation(fleet: Fleet, table: Floats, place: str) -> Fleet:
    for matrix in table:
        if not np.isnan(matrix).all():
            np.fill_diagonal(matrix, np.nan_to_num(matrix.diagonal(), nan=1.0))
    return replace(fleet, correlations=checked_correlations(fleet, table, place))


def _tables(stock: Stock, path: Path, name: str, ages: tuple[str, ...]) -> dict[int, Floats]:
    """For each fleet that the file names, the column `name` by year and by each of `ages`."""
    tables: dict[int, Floats] = {}
    faults, outside = Faults(), set()
    for row in read_rows(path, ("year", *ages, name), ("fleet",)):
        with faults.gathering(row.place):
            number, value = _fleet_number(stock, row.texts["fleet"]), row.numbers[name]
            fleet, year = stock.fleets[number], row.whole("year")
            if fleet.sum_of:
                raise InputError(
                    f"{fleet.name!r} is a sum, whose observation errors are those of its fleets"
                )
            columns = [_column(fleet, row, age) for age in ages]
            if math.isnan(value):
                continue
            if math.isinf(value) or (name == "weight" and value <= 0):
                allowed = "finite and above 0" if name == "weight" else "finite"
                raise InputError(f"the {name} must be {allowed}")
            if year not in fleet.years:
                outside.add(f"{fleet.name!r} in {year}")
                continue
            if number not in tables:
                shape = len(fleet.years), *[fleet.values.shape[1]] * len(ages)
                tables[number] = np.full(shape, np.nan)
            table = tables[number][year - fleet.years.start]
            earlier = table[tuple(columns)]
            if not (np.isnan(earlier) or math.isclose(earlier, value, rel_tol=1e-6)):
                raise InputError(f"an earlier row gives this {name} as {earlier:g}")
            table[tuple(columns)] = table[tuple(reversed(columns))] = value
    faults.raise_any()
    if not tables:
        raise InputError(f"{path}: no row gives a {name} in a year of its fleet")
    if outside:
        warn(f"{path}: there are no observations for the rows of {listed(sorted(outside), 5)}")
    return tables


def _fleet_number(stock: Stock, text: str) -> int:
    """Return a fleet's position, from its name or from SAM's number, which is 1 for the catch."""
    names = [" ".join(fleet.name.split()) for fleet in stock.fleets]
    if (number := parse_number(text)) is not None and number in range(1, len(names) + 1):
        return int(number) - 1
    if (name := " ".join(text.split())) not in names:
        raise InputError(unknown("fleet", text, names))
    return names.index(name)


def _column(fleet: Fleet, row: Row, name: str) -> int:
    if fleet.ages is None:
        if row.numbers[name] >= 0:
            raise InputError(f"{fleet.name!r} is a biomass index, so its age is -1 or empty")
        return 0
    if (age := row.whole(name)) not in fleet.ages:
        raise InputError(f"{fleet.name!r} has the ages {span(fleet.ages)}, not {age}")
    return age - fleet.ages.start


def weight_rows(stock: Stock) -> Iterator[tuple[object, ...]]:
    for number, fleet in enumerate(stock.fleets, start=1):
        if fleet.weights is not None:
            for row, column in np.argwhere(~np.isnan(fleet.weights)):
                age = fleet.ages[column] if fleet.ages else _BIOMASS_AGE
                yield number, fleet.years[row], age, fleet.weights[row, column]


def correlation_rows(stock: Stock) -> Iterator[tuple[object, ...]]:
    for number, fleet in enumerate(stock.fleets, start=1):
        if fleet.correlations is not None and fleet.ages:
            for row in np.flatnonzero(fleet.has_given_correlation):
                for first, second in combinations(range(len(fleet.ages)), 2):
                    value = fleet.correlations[row, first, second]
                    yield number, fleet.years[row], fleet.ages[first], fleet.ages[second], value
