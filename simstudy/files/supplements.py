"""The tables that simstudy adds to an assessment's own, for what those files cannot state.

`yearly_tables` reads those that need only the stock's years and ages: catch bounds, a covariate and
the survey weights. `with_model_tables` adds those that refer to its fleets or parameters:
observation weights, correlations, covariances and fixed parameters, each with a row for a value.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from unicodedata import normalize

import numpy as np

from simstudy.arrays import ByYear, Floats
from simstudy.errors import Faults, InputError, listed, unknown, warn
from simstudy.files.csv_tables import Row, read_rows
from simstudy.files.lowestoft import read_table
from simstudy.files.number_rows import parse_number
from simstudy.stock.configuration import Constraint, Keys
from simstudy.stock.constraints import constrained, parameter_keys, renumbered_constraints
from simstudy.stock.fleet import Fleet
from simstudy.stock.ranges import span
from simstudy.stock.stock import CatchBounds, Stock

_BIOMASS_AGE = -1
_LEAST_EIGENVALUE = 1e-12
FIXED_COLUMNS = ("parameter", "key", "value", "same_as")


def yearly_tables(files: Mapping[str, Path], years: range, ages: range, faults: Faults) -> dict:
    """The fields of `Stock` that need no more than its axes."""
    tables: dict = {"catch_bounds": {}}
    for name, path in files.items():
        with faults.gathering():
            if name.startswith("catch_bounds"):
                tables["catch_bounds"][name.partition(" ")[2]] = _read_catch_bounds(path, years)
            elif name == "environment":
                tables[name] = _read_environment(path, years)
            elif name == "survey_weight":
                tables[name] = read_table(path).over(years, ages)
    return tables


def _read_catch_bounds(path: Path, years: range) -> CatchBounds:
    (lower, upper), places = _read_columns(path, ("lower", "upper"), years)
    faults = Faults()
    for row, place in places.items():
        if math.isnan(lower[row]) != math.isnan(upper[row]):
            faults.add(f"{place}: one bound is missing; write inf for an open upper bound")
        elif lower[row] <= 0 or math.isinf(lower[row]):
            faults.add(f"{place}: the lower bound must be a number above zero")
        elif upper[row] < lower[row]:
            faults.add(f"{place}: the upper bound is below the lower")
    faults.raise_any()
    return CatchBounds(lower, upper)


def _read_environment(path: Path, years: range) -> ByYear:
    (values,), places = _read_columns(path, ("value",), years)
    for row in np.flatnonzero(np.isinf(values)).tolist():
        raise InputError(f"{places[row]}: the value is infinite")
    return values


def _read_columns(
    path: Path, names: Sequence[str], years: range
) -> tuple[list[ByYear], dict[int, str]]:
    """The named columns over `years`, NaN in a year with no row, and each row's place."""
    columns = [np.full(len(years), np.nan) for _ in names]
    seen: dict[int, str] = {}
    faults = Faults()
    for row in read_rows(path, ("year", *names)):
        with faults.gathering(row.place):
            if not row.numbers["year"].is_integer():
                raise InputError(f"{row.texts['year']!r} is not a year")
            if (year := row.whole("year")) in seen:
                raise InputError(f"the year {year} appears twice")
            seen[year] = row.place
            if year in years:
                for column, name in zip(columns, names, strict=True):
                    column[year - years.start] = row.numbers[name]
    faults.raise_any()
    places = {year - years.start: place for year, place in seen.items() if year in years}
    if not places:
        raise InputError(f"{path}: no row falls in the stock's years, {years[0]} to {years[-1]}")
    return columns, places


def with_model_tables(stock: Stock, files: Mapping[str, Path]) -> Stock:
    faults = Faults()
    for name, add in OF_THE_MODEL.items():
        with faults.gathering():
            if name in files:
                stock = add(stock, files[name])
    faults.raise_any()
    return stock


def _with_weights(stock: Stock, path: Path) -> Stock:
    fleets = list(stock.fleets)
    for number, table in _tables(stock, path, "weight", ("age",)).items():
        fleets[number] = replace(fleets[number], weights=table)
    return stock.with_fleets(fleets)


def _with_correlations(stock: Stock, path: Path) -> Stock:
    fleets = list(stock.fleets)
    for number, table in _tables(stock, path, "correlation", ("age", "other_age")).items():
        fleets[number] = _with_correlation(fleets[number], table, str(path))
    return stock.with_fleets(fleets)


def _with_covariances(stock: Stock, path: Path) -> Stock:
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
    # One program stores å as one character, and another as two.
    given = (text, *(fleet.name for fleet in stock.fleets))
    name, *names = (" ".join(normalize("NFC", words).split()) for words in given)
    if (number := parse_number(text)) is not None and number in range(1, len(names) + 1):
        return int(number) - 1
    if name not in names:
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


def _with_fixed_parameters(stock: Stock, path: Path) -> Stock:
    keys = parameter_keys(stock.ages, stock.configuration, stock.fleets)
    faults = Faults()
    found: dict[tuple[str, int], tuple[Constraint, str]] = {}
    for row in read_rows(path, FIXED_COLUMNS[1:], FIXED_COLUMNS[:1], optional=FIXED_COLUMNS[2:]):
        with faults.gathering(row.place):
            constraint = _constraint(row, keys)
            if (element := (constraint.parameter, constraint.key)) in found:
                raise InputError("{} key {} appears twice".format(*element))
            found[element] = constraint, row.place
    earlier = {(old.parameter, old.key) for old in stock.configuration.constraints}
    for constraint, place in found.values():
        if (constraint.parameter, constraint.same_as) in found.keys() | earlier:
            faults.add(f"{place}: same_as must name a key that is itself estimated freely")
    faults.raise_any()
    # In one canonical form: each coupled element points to the lowest key of its group.
    every = constrained(stock.configuration, (new for new, _ in found.values())).constraints
    unchanged = {name: {key: key for key in used} for name, used in keys.items()}
    constraints = renumbered_constraints(every, unchanged)
    return replace(stock, configuration=replace(stock.configuration, constraints=constraints))


def _constraint(row: Row, keys: Mapping[str, Keys]) -> Constraint:
    name, value = row.texts["parameter"], row.numbers["value"]
    if not keys.get(name):
        raise InputError(unknown("parameter of this model", name, filter(keys.get, keys)))
    is_coupled = not math.isnan(row.numbers["same_as"])
    if is_coupled != math.isnan(value) or math.isinf(value):
        raise InputError("give either a finite value or same_as")
    key, other = row.whole("key"), row.whole("same_as") if is_coupled else None
    for given in (key, other):
        if given is not None and given not in keys[name]:
            raise InputError(f"{name} has the keys {listed(keys[name], 30)}, not {given}")
    return Constraint(name, key, None if is_coupled else value, other)


OF_THE_MODEL = {
    "observation_weights": _with_weights,
    "observation_correlations": _with_correlations,
    "observation_covariances": _with_covariances,
    "fixed_parameters": _with_fixed_parameters,
}
