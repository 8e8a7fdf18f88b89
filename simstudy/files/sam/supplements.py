"""The tables that simstudy adds to SAM's: bounds, a covariate, weights and fixed parameters."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from simstudy.arrays import ByYear
from simstudy.errors import Faults, InputError, unknown
from simstudy.files.csv_rows import Row, read_rows
from simstudy.files.sam.lowestoft import read_table
from simstudy.files.sam.observation_errors import with_correlations, with_covariances, with_weights
from simstudy.remarks import listed
from simstudy.stock.configuration import Constraint, Keys
from simstudy.stock.constraints import constrained, parameter_keys, renumbered_constraints
from simstudy.stock.stock import CatchBounds, Stock


def read_catch_bounds(path: Path, years: range) -> CatchBounds:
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


def read_environment(path: Path, years: range) -> ByYear:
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


COLUMNS = ("parameter", "key", "value", "same_as")


def with_fixed_parameters(stock: Stock, path: Path) -> Stock:
    keys = parameter_keys(stock.ages, stock.configuration, stock.fleets)
    faults = Faults()
    found: dict[tuple[str, int], tuple[Constraint, str]] = {}
    for row in read_rows(path, COLUMNS[1:], COLUMNS[:1], optional=COLUMNS[2:]):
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
    "observation_weights": with_weights,
    "observation_correlations": with_correlations,
    "observation_covariances": with_covariances,
    "fixed_parameters": with_fixed_parameters,
}


def yearly_tables(files: Mapping[str, Path], years: range, ages: range, faults: Faults) -> dict:
    """The fields of `Stock` that need no more than its axes."""
    tables: dict = {"catch_bounds": {}}
    for name, path in files.items():
        with faults.gathering():
            if name.startswith("catch_bounds"):
                tables["catch_bounds"][name.partition(" ")[2]] = read_catch_bounds(path, years)
            elif name == "environment":
                tables[name] = read_environment(path, years)
            elif name == "survey_weight":
                tables[name] = read_table(path).over(years, ages)
    return tables


def with_model_tables(stock: Stock, files: Mapping[str, Path]) -> Stock:
    faults = Faults()
    for name, add in OF_THE_MODEL.items():
        with faults.gathering():
            if name in files:
                stock = add(stock, files[name])
    faults.raise_any()
    return stock
