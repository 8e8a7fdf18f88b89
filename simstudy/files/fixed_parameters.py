"""`fixed-parameters.csv`, which does for a folder what `map` does in SAM."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from simstudy.errors import Faults, InputError, unknown
from simstudy.files.csv_rows import Row, read_rows
from simstudy.remarks import listed
from simstudy.stock.configuration import Constraint, Keys
from simstudy.stock.constraints import constrained, parameter_keys, renumbered_constraints
from simstudy.stock.stock import Stock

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
    earlier = {(each.parameter, each.key) for each in stock.configuration.constraints}
    for constraint, place in found.values():
        if (constraint.parameter, constraint.same_as) in found.keys() | earlier:
            faults.add(f"{place}: same_as must name a key that is itself estimated freely")
    faults.raise_any()
    # In one canonical form: each coupled element points to the lowest key of its group.
    every = constrained(stock.configuration, (each for each, _ in found.values())).constraints
    unchanged = {name: {key: key for key in own} for name, own in keys.items()}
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
    for each in (key, other):
        if each is not None and each not in keys[name]:
            raise InputError(f"{name} has the keys {listed(keys[name], 30)}, not {each}")
    return Constraint(name, key, None if is_coupled else value, other)
