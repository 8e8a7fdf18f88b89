"""Reading a stock from the object that SAM's `sam.fit` returns.

Its `data` gives the fleets and the biology, which `saved_data` reads. Its `conf` gives the
configuration, and its `map` the fixed and coupled parameters. SAM's own estimates are kept, so that
our fit can be compared with them.
"""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from simstudy.arrays import ByYear, Floats
from simstudy.errors import Faults, InputError, listed, note, unknown, warn
from simstudy.files.assembly import as_configured, catch_and_biology, catch_weights, model_axes
from simstudy.files.lowestoft import read_table
from simstudy.files.r_objects import as_word, as_words, what_is_held
from simstudy.files.rdata import RObject, read_r_file
from simstudy.files.sam.cfg_entries import (
    DEFAULTS,
    PROCESS_ENTRIES,
    Entry,
    is_known,
    is_on,
    modelled_tables,
    read_entries,
    refuse_unsupported,
)
from simstudy.files.sam.cfg_reader import read_configuration, reconfigured
from simstudy.files.sam.contents import ROLES
from simstudy.files.sam.saved_data import (
    model_years,
    read_fleets,
    read_saved_tags,
    read_tables,
    refuse_unsupported_data,
    untimed_indices,
    whole_numbers,
)
from simstudy.files.sam.tag_table import read_tags
from simstudy.files.supplements import OF_THE_MODEL, with_model_tables, yearly_tables
from simstudy.limits import check_limit
from simstudy.stock.configuration import Configuration, Constraint, Keys
from simstudy.stock.constraints import PROCESS_NAMES, constrained, keys_in_use, parameter_keys
from simstudy.stock.fleet import total_catch
from simstudy.stock.inputs import Inputs, SavedFit
from simstudy.stock.pruning import with_tags
from simstudy.stock.stock import BIOLOGY, Stock

_OLD_NAMES = {"rec_pars": ("rec_loga", "rec_logb")}
_SAMS_OWN = ("logFScaleMSY", "implicitFunctionDelta", "splinePenalty", "logFecundityScaling")
_DEEPEST, _MOST_FITS = 3, 1000


class NoSuchFit(InputError):
    """The file lacks the fit that was asked for, but its other `objects` may be a stock."""

    def __init__(self, fault: str, objects: Mapping[str, RObject] | None = None) -> None:
        super().__init__(fault)
        self.objects = objects or {}


def read_saved_fit(
    path: Path, config: Path | None, named: Mapping[str, Path], wanted: str | None
) -> Stock:
    """Read a saved SAM fit. `config` and the `named` tables replace its own, or add to it."""
    if not path.is_file():
        raise InputError(f"{path}: this is neither a folder nor a file")
    name, fit = chosen_fit(path, wanted)
    for role in named.keys() & {"catch", "catch_fleets", "surveys"}:
        raise InputError(
            f"{path}: --file cannot replace {ROLES[role].file_name} in a saved fit; "
            "write the fit out with simstudy.write_stock, and change that folder"
        )
    source = f"{path} ({name})" if name else str(path)
    faults = Faults()
    with faults.gathering():
        refuse_unsupported_data(fit["data"], source)
    with faults.gathering():
        entries = _conf_entries(fit, source)
        refuse_unsupported(entries)
    faults.raise_any()

    years, ages = model_years(fit["data"], source), _model_ages(fit["conf"], source)
    fleets = read_fleets(fit["data"], years, ages, source)
    model_axes(fleets, source)
    caught = [fleet for fleet in fleets if fleet.is_catch]
    total = total_catch(caught, [fleet for fleet in fleets if fleet.sum_of])
    given = {role: read_table(file) for role, file in named.items() if role in BIOLOGY}
    tables = [
        read_tables(fit["data"], total, at, years, ages, source) | given
        for at in range(len(caught))
    ]
    modelled = modelled_tables(entries)
    parts = catch_and_biology(
        fleets, tables, years, ages, negative_weights_are_gaps=True, modelled=modelled
    )
    tags = read_saved_tags(fit["data"], years, ages, source)
    configuration = read_configuration(entries, ages, fleets, catch_weights(parts), tags)
    configuration = _with_saved_lengths(configuration, fit, years, source)
    constraints = _read_constraints(fit, parameter_keys(ages, configuration, fleets), source)
    parts |= yearly_tables(named, years, ages, faults)
    faults.raise_any()
    stock = Stock(
        name="-".join([path.stem, *re.findall(r"\w+", name)]),
        years=years,
        ages=ages,
        tags=tags,
        configuration=constrained(configuration, constraints),
        **parts,
    )
    with faults.gathering(source):
        if config:
            stock = reconfigured(stock, None if config == DEFAULTS else read_entries(config))
    for at in untimed_indices(fit["data"]):
        if stock.configuration.fleets[at].biomass in ("total", "numbers"):
            faults.add(
                f"{source}: data$sampleTimes is NA for {fleets[at].name!r}, but an index of the "
                "total stock needs its time"
            )
    faults.raise_any()
    if "tags" in named:
        stock = with_tags(stock, read_tags(named["tags"], years, ages))
    stock = with_model_tables(stock, named)
    inputs = Inputs(
        source=source,
        files={"saved fit": str(path)} | {role: str(file) for role, file in named.items()},
        configuration=None if config == DEFAULTS else str(config or path),
    )
    stock = as_configured(replace(stock, inputs=inputs))
    replaced = config is not None or any(r in (*BIOLOGY, *OF_THE_MODEL, "tags") for r in named)
    return replace(stock, inputs=replace(inputs, saved_fit=_answer(fit, stock, replaced, source)))


def chosen_fit(path: Path, wanted: str | None) -> tuple[str, RObject]:
    """The fit, and its name if the file has several. One in a list is named as R would index it."""
    objects = read_r_file(path)
    found = (pair for name, value in objects.items() for pair in _fits(name, value, _DEEPEST))
    fits: dict[str, RObject] = {}
    for name, fit in islice(found, _MOST_FITS):
        fits.setdefault(name.removeprefix("$"), fit)
    if not fits:
        kinds = "no SAM fit, which is what sam.fit returns, no WHAM fit, and no FLStock"
        raise NoSuchFit(f"{path}: it holds {kinds}{what_is_held(objects)}", objects)
    if wanted is not None and wanted not in fits:
        if list(fits) == [""]:
            fault = f"{path}: it holds one fit, which has no name; leave out --object"
            raise NoSuchFit(fault, objects)
        raise NoSuchFit(f"{path}: {unknown('fit', wanted, fits)}", objects)
    if wanted is None and len(fits) > 1:
        raise InputError(
            f"{path}: it holds {len(fits)} SAM fits: {listed(fits, 40)}; "
            "choose one with --object NAME"
        )
    name = next(iter(fits)) if wanted is None else wanted
    stocks = [label for label, value in objects.items() if "FLStock" in value.classes]
    if stocks and wanted is None:
        note(f"The SAM fit in {path.name} was read; for its FLStock, add --object {stocks[0]}.")
    return name if len(fits) > 1 else "", fits[name]


def _fits(name: str, value: RObject, depth: int) -> Iterator[tuple[str, RObject]]:
    if value.kind != "list":
        return
    if "sam" in value.classes or {"data", "conf", "pl", "opt"} <= dict(value.items()).keys():
        yield name, value
    elif depth:
        names = [key for key, _ in value.items()]
        are_distinct = len(set(names)) == len(names)
        for number, (label, element) in enumerate(value.items(), start=1):
            step = f"${label}" if label and are_distinct else f"[[{number}]]"
            yield from _fits(name + step, element, depth - 1)


def _model_ages(conf: RObject, source: str) -> range:
    first, last = (
        whole_numbers(conf[name].numbers, f"{source}: conf${name}")[0]
        for name in ("minAge", "maxAge")
    )
    check_limit("ages", last - first + 1, source)
    if not 0 <= first < last:
        raise InputError(f"{source}: conf$minAge and conf$maxAge must span at least two ages")
    return range(first, last + 1)


def _conf_entries(fit: RObject, source: str) -> dict[str, Entry]:
    entries: dict[str, Entry] = {}
    for name, value in fit["conf"].items():
        entries.setdefault(name, Entry(name, source, f"{source}, conf", as_words(value)))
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
            "fecundityScaling", source, f"{source}, pl", [list(map(as_word, exponent.tolist()))]
        )
    unread = [name for name, entry in entries.items() if not is_known(name) and is_on(entry)]
    if unread:
        labels = listed(f"${name}" for name in unread)
        warn(f"{source}: conf has {labels}, which is unknown here and was not used")
    # It acts only through `map`.
    dropped = (*unread, "hockeyStickCurve")
    return {name: entry for name, entry in entries.items() if name not in dropped}


def _with_saved_lengths(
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


def _read_constraints(fit: RObject, keys: Mapping[str, Keys], source: str) -> list[Constraint]:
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
        values, groups = _parameter_values(fit["pl"], name).tolist(), []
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


def _parameter_values(parameters: RObject, name: str) -> Floats:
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


def _answer(fit: RObject, stock: Stock, replaced: bool, source: str) -> SavedFit:
    gradient = np.abs(fit["sdrep"]["gradient.fixed"].numbers).max(initial=0.0)
    converged = bool(gradient < 0.01) and fit["sdrep"]["pdHess"].numbers.tolist() != [0]
    if not converged:
        warn(f"{source}: SAM's own fit had not converged, by its gradient or its Hessian")
    version = "".join(fit.attribute("Version").strings[:1])
    return SavedFit(
        version=version if version.isprintable() else "",
        nll=float(np.append(fit["opt"]["objective"].numbers, np.nan)[0]),
        ssb=_reported_series(fit, "logssb", stock.years),
        fbar=_reported_series(fit, "logfbar", stock.years),
        converged=converged,
        estimates={} if replaced else _estimates(fit["pl"], stock),
        replaced=replaced,
        digests=stock.digests(),
    )


def _reported_series(fit: RObject, name: str, years: range) -> ByYear:
    """Return a series that SAM reports as logs, or NaN if the fit does not hold it."""
    report = fit["sdrep"]["value"]
    named = zip(report.attribute("names").strings, report.numbers, strict=False)
    logs = np.array([value for label, value in named if label == name])
    return np.exp(logs.clip(max=700)) if len(logs) == len(years) else np.full(len(years), np.nan)


def _estimates(parameters: RObject, stock: Stock) -> dict[str, Floats]:
    """Return SAM's estimates for the model's own keys, or none if the fit lacks any of them."""
    keys = parameter_keys(stock.ages, stock.configuration, stock.fleets)
    estimates = {
        name: _parameter_values(parameters, name)[list(used)] for name, used in keys.items()
    }
    f_states = keys_in_use(process.keys for process in stock.configuration.fishing)
    rows = {"logN": range(len(stock.ages)), "logF": f_states}
    for name, positions in rows.items():
        table = parameters[name].array
        if table.ndim != 2 or table.shape[1] != len(stock.years) or len(table) <= positions[-1]:
            return {}
        estimates[name] = table[list(positions)].T
    for process in stock.configuration.biology:
        name = PROCESS_NAMES[process.table].states
        table = np.atleast_3d(parameters[name].array)
        if table.shape[1] != len(stock.ages) or table.shape[2] <= process.fleet:
            return {}
        estimates[name] = table
    return estimates if all(np.isfinite(values).all() for values in estimates.values()) else {}
