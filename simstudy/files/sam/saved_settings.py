"""The model of a saved fit: its `conf`, and the parameters that its `map` fixes or couples."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from simstudy.arrays import Floats
from simstudy.errors import InputError
from simstudy.files.rdata import RObject
from simstudy.files.sam.cfg_entries import PROCESS_ENTRIES, Entry, is_known, is_on
from simstudy.remarks import listed, note, warn
from simstudy.stock.configuration import Configuration, Constraint, Keys
from simstudy.stock.constraints import PROCESS_NAMES

_OLD_NAMES = {"rec_pars": ("rec_loga", "rec_logb")}
_SAMS_OWN = ("logFScaleMSY", "implicitFunctionDelta", "splinePenalty", "logFecundityScaling")


def conf_entries(fit: RObject, source: str) -> dict[str, Entry]:
    entries: dict[str, Entry] = {}
    for name, value in fit["conf"].items():
        entries.setdefault(name, Entry(name, source, f"{source}, conf", _rows(value)))
    for name in ("minAge", "maxAge", "keyLogFsta", "keyLogFpar", "keyVarObs", "fbarRange"):
        if name not in entries or not entries[name].words:
            raise InputError(f"{source}: conf${name} is missing")
    # `conf` can be edited after fitting, so a process model is on only if it has random effects.
    for table, (name, *_) in PROCESS_ENTRIES.items():
        names, code = PROCESS_NAMES[table], 0
        if fit["pl"][names.states].numbers.size:
            fields = fit["pl"][names.process_sd].numbers.size
            code = 1 + (fit["pl"][names.phi].numbers.size > 2 * fields)
        elif name in entries and is_on(entries[name]):
            note(f"conf${name} is switched on, but the fit was made without it, as ours is.")
        entries[name] = Entry(name, source, f"{source}, conf", [[str(code)]])
    # A fixed exponent is no free parameter, and so would be missed if `conf` had been edited.
    if np.any(fit["pl"]["logFecundityScaling"].numbers):
        exponent = np.exp(fit["pl"]["logFecundityScaling"].numbers.clip(max=700))
        entries["fecundityScaling"] = Entry(
            "fecundityScaling", source, f"{source}, pl", [list(map(_word, exponent.tolist()))]
        )
    unread = [name for name, entry in entries.items() if not is_known(name) and is_on(entry)]
    if unread:
        labels = listed(f"${name}" for name in unread)
        warn(f"{source}: conf has {labels}, which is unknown here and was not used")
    # It acts only through `map`.
    dropped = (*unread, "hockeyStickCurve")
    return {name: entry for name, entry in entries.items() if name not in dropped}


def _rows(value: RObject) -> list[list[str]]:
    if value.kind == "strings":
        return [value.strings]
    if levels := dict(enumerate(value.attribute("levels").strings, start=1)):
        return [[levels.get(code, "NA") for code in value.numbers.tolist()]]
    table = value.array if value.array.ndim == 2 else value.numbers[None]
    return [list(map(_word, row)) for row in table.tolist() if row]


def _word(number: float) -> str:
    if not math.isfinite(number):
        return "NA" if math.isnan(number) else "Inf" if number > 0 else "-Inf"
    return str(int(number)) if number.is_integer() else repr(number)


def with_saved_lengths(
    configuration: Configuration, fit: RObject, years: range, source: str
) -> Configuration:
    """Give each biological process as many years as it had in the saved fit."""
    processes = []
    for process in configuration.biology:
        name = PROCESS_NAMES[process.table].states
        later = len(fit["pl"][name].array) - len(years)
        if not 0 <= later <= len(years) + 10:
            raise InputError(f"{source}: pl${name} must have a row for each year, and some more")
        processes.append(replace(process, later_years=later))
    return replace(configuration, biology=tuple(processes))


def read_constraints(fit: RObject, keys: Mapping[str, Keys], source: str) -> list[Constraint]:
    """Return the parameters that the fit fixed or coupled. `keys` are those of each parameter."""
    free_names = np.array(fit["opt"]["par"].attribute("names").strings, dtype=object)
    free_values = fit["opt"]["par"].numbers
    if len(free_names) != len(free_values):
        raise InputError(f"{source}: opt$par must name each of its values")
    known = {*keys, *(old for names in _OLD_NAMES.values() for old in names)}
    if strange := sorted(set(free_names) - known):
        raise InputError(f"{source}: it estimates {listed(strange)}, which is not supported")
    mapping = fit["obj"]["env"]["map"]
    for name, factor in mapping.items():
        is_sams_own = name in _SAMS_OWN or name.startswith("logScaleF")
        if name not in known and not is_sams_own and _constrains(factor.numbers):
            raise InputError(f"{source}: its map constrains {name}, which is not supported")
    if mapping.kind != "list":
        note(
            "The fit has no obj$env$map, so its fixed and coupled parameters were inferred "
            "from opt$par."
        )
    if bounded := [name for part in ("low", "hig") for name in _bounded(fit[part])]:
        note(
            f"SAM estimated {listed(dict.fromkeys(bounded))} within bounds, "
            "which do not apply here."
        )

    constraints: list[Constraint] = []
    for name, own_keys in keys.items():
        values, groups = parameter_values(fit["pl"], name).tolist(), []
        for part in (name, *_OLD_NAMES.get(name, ())):
            elements, levels = fit["pl"][part].numbers, mapping[part].numbers
            free = free_values[free_names == part]
            if len(levels) != len(elements):
                levels = _levels_by_value(elements, free)
            if len(set(levels[~np.isnan(levels)])) != len(free):
                raise InputError(f"{source}: pl, opt$par and the map disagree about {part}")
            groups += [None if math.isnan(level) else (part, level) for level in levels]
        if own_keys and own_keys[-1] >= len(values):
            raise InputError(
                f"{source}: conf needs {own_keys[-1] + 1} values of {name}, but the fit has "
                f"{len(values)}; was conf changed after the fit?"
            )
        constraints += _of_parameter(name, own_keys, values, groups, source)
    return constraints


def parameter_values(parameters: RObject, name: str) -> Floats:
    return np.concatenate([parameters[part].numbers for part in (name, *_OLD_NAMES.get(name, ()))])


def _constrains(levels: Floats) -> bool:
    return len(set(levels[~np.isnan(levels)])) < len(levels)


def _bounded(limits: RObject) -> Iterator[str]:
    """Yield the bounded parameters, except `sigmaObsParUS`, which SAM bounds by itself."""
    for name, values in limits.items():
        if name != "sigmaObsParUS" and np.isfinite(values.numbers).any():
            yield name


def _levels_by_value(values: Floats, free: Floats) -> Floats:
    """Infer a missing map from the values: an element is fixed if no free one has its value."""
    if len(values) == len(free):
        return np.arange(len(free), dtype=float)
    distances = np.abs(values[:, None] - np.append(free, np.inf))
    return np.where(distances.min(axis=1) < 1e-7, distances.argmin(axis=1), np.nan)


def _of_parameter(
    name: str, keys: Keys, values: list[float], groups: list, source: str
) -> Iterator[Constraint]:
    leaders: dict[object, int] = {}
    for key in keys:
        if groups[key] is None:
            if not math.isfinite(values[key]):
                raise InputError(f"{source}: {name} key {key} is fixed at {values[key]}")
            yield Constraint(name, key, values[key])
        elif leaders.setdefault(groups[key], key) != key:
            yield Constraint(name, key, same_as=leaders[groups[key]])
