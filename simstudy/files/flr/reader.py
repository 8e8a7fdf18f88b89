"""Reading a stock from FLR objects: an `FLStock`, its indices, and a configuration.

Under an `FLSAM.control`, the model is the one that FLSAM would fit. Under a list of SAM's settings
it is the one that FLfse would fit. What neither sets comes from the objects' ranges, and then from
SAM's defaults.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from simstudy.errors import Faults, InputError, gathered_remarks, listed, note, warn
from simstudy.files.assembly import (
    as_configured,
    catch_and_biology,
    catch_weights,
    model_axes,
    refuse_stray_fleets,
)
from simstudy.files.flr.choosing import Choice, Objects, choose
from simstudy.files.flr.flsam_fit import matching_fit
from simstudy.files.flr.indices import Index, read_indices
from simstudy.files.flr.stocks import StockData, carried_forward, read_flstock
from simstudy.files.lowestoft import read_surveys, read_table
from simstudy.files.r_objects import Held, as_word, is_r_file
from simstudy.files.sam.cfg_entries import (
    DEFAULTS,
    Entry,
    entries_of,
    modelled_tables,
    read_entries,
)
from simstudy.files.sam.cfg_reader import fleet_count, read_configuration
from simstudy.files.sam.contents import ROLES
from simstudy.files.sam.r_settings import control_of
from simstudy.files.sam.tag_table import read_tags
from simstudy.files.supplements import OF_THE_MODEL, with_model_tables, yearly_tables
from simstudy.limits import check_limit
from simstudy.stock.biology import SourceTable
from simstudy.stock.configuration import NO_KEY, Configuration
from simstudy.stock.fleet import Fleet, Tags
from simstudy.stock.inputs import Inputs
from simstudy.stock.pruning import with_tags
from simstudy.stock.ranges import span
from simstudy.stock.stock import BIOLOGY, Stock


def read_flr(
    path: Path, objects: Objects, config: Path | None, named: Mapping[str, Path], wanted: str | None
) -> Stock:
    """Read the stock of the file that holds `objects`. `config` and `named` replace its parts."""
    for name in named.keys() & {"catch", "catch_fleets"}:
        raise InputError(
            f"{path}: --file cannot replace {ROLES[name].file_name} in an FLStock; change it in R"
        )
    for name in (name for name, file in named.items() if name != "surveys" and is_r_file(file)):
        raise InputError(
            f"{named[name]}: --file takes an R file only for the indices, as --file survey=PATH"
        )
    choice = choose(path, objects, named.get("surveys"), config, wanted)
    control, faults = control_of(choice.settings), Faults()
    with faults.gathering():
        data = read_flstock(choice.stock, as_flsam=control is not None)
    with faults.gathering():
        # FLSAM came to use `index.var` in the version that added this slot.
        weighted = control is not None and control.has("sumFleets")
        indices = read_indices(choice.indices, weighted=weighted) if choice.indices else []
        places = {index.fleet: index.held.slot("index").place for index in indices}
        surveys = places or read_surveys(named["surveys"])
    with faults.gathering():
        entries = _entries(choice, config)
    faults.raise_any()

    stock = _assembled(choice, data, indices, surveys, entries, named)
    _check_biomass_indices(stock, indices, is_configured="keyBiomassTreat" in entries)
    _refuse_converted_absolute_indices(stock, data, choice.stock)
    inputs = _inputs(choice, config, named)
    if inputs.configuration is None and config is None:
        warn(
            f"{path}: no FLSAM.control or list of SAM's settings was found, so SAM's defaults are "
            "used, with the Fbar ages and the plus groups of the objects' ranges; give one with "
            "--config FILE"
        )
    # While it is checked, a message about a table names its slot.
    slots = {name: table.source for name, table in data.tables.items()}
    stock = as_configured(replace(stock, inputs=replace(inputs, files=slots | dict(inputs.files))))

    is_unchanged = not named.keys() & {*BIOLOGY, *OF_THE_MODEL, "tags"}
    if control and is_unchanged and (match := matching_fit(choice.fits, control, stock, data)):
        files = {**inputs.files, "FLSAM fit": str(match[0].path)}
        inputs = replace(inputs, files=files, flsam_fit=match[1])
    return replace(stock, inputs=inputs)


def _entries(choice: Choice, config: Path | None) -> dict[str, Entry]:
    if choice.settings:
        return entries_of(choice.settings)
    return {} if config is None or config == DEFAULTS else read_entries(config)


def _inputs(choice: Choice, config: Path | None, named: Mapping[str, Path]) -> Inputs:
    taken = [choice.stock, *choice.indices, *filter(None, [choice.settings])]
    note(f"The R objects that were read are {listed(held.name for held in taken)}.")
    files = {"FLStock": choice.stock.path}
    if choice.indices:
        files["surveys"] = choice.indices[0].path
    configuration = choice.settings.path if choice.settings else config
    return Inputs(
        source=f"{choice.stock.path} ({choice.stock.name})",
        files={role: str(file) for role, file in {**files, **named}.items()},
        configuration=None if configuration in (None, DEFAULTS) else str(configuration),
    )


def _assembled(
    choice: Choice,
    data: StockData,
    indices: Sequence[Index],
    surveys: Mapping[Fleet, str],
    entries: Mapping[str, Entry],
    named: Mapping[str, Path],
) -> Stock:
    fleets, faults = [data.catch, *surveys], Faults()
    last_year = max(fleet.years[-1] for fleet in fleets)
    check_limit("years", last_year - data.catch.years[0] + 1, choice.stock.place)
    tables = carried_forward(data, last_year)
    if control_of(choice.settings):
        tables = _with_flsams_landed_weights(tables, entries)
    tables |= {role: read_table(file) for role, file in named.items() if role in BIOLOGY}
    refuse_stray_fleets(surveys, tables)
    years, ages = model_axes(fleets, choice.stock.slot("catch.n").place)
    parts = catch_and_biology(fleets, [tables], years, ages, modelled=modelled_tables(entries))
    tags = read_tags(named["tags"], years, ages) if "tags" in named else None
    has_row = fleet_count(entries) == len(fleets) + 1

    def configured(given: Mapping[str, Entry], tags: Tags | None) -> Configuration:
        return read_configuration(given, ages, fleets, catch_weights(parts), tags)

    of_ranges = _entries_of_ranges(data, indices, entries)
    if entries:
        configuration = configured({**entries, **of_ranges}, tags if has_row else None)
    else:
        # That all the other entries take their defaults needs no list of them.
        with gathered_remarks(silent=True):
            configuration = configured(of_ranges, None)
    _mention_overruled_ranges(configuration, data, indices)
    parts |= yearly_tables(named, years, ages, faults)
    faults.raise_any()
    stem, name = choice.stock.path.stem, "-".join(re.findall(r"\w+", choice.stock.name))
    stock = Stock(
        name=stem if choice.stock.name == stem else f"{stem}-{name}",
        years=years,
        ages=ages,
        configuration=configuration,
        **parts,
    )
    return with_model_tables(with_tags(stock, tags), named)


def _with_flsams_landed_weights(
    tables: dict[str, SourceTable], entries: Mapping[str, Entry]
) -> dict[str, SourceTable]:
    """FLSAM gives SAM the catch weights as landed weights, which only an index of landings sees."""
    if "keyBiomassTreat" not in entries or "4" not in entries["keyBiomassTreat"].words:
        return tables
    note("As in FLSAM, the index of total landings is predicted from the catch weights.")
    return {name: table for name, table in tables.items() if name != "landed_weight"}


def _entries_of_ranges(
    data: StockData, indices: Sequence[Index], entries: Mapping[str, Entry]
) -> dict[str, Entry]:
    """The Fbar ages and the plus groups that the objects state, where the `entries` do not.

    FLCore gives an index a plus group unless it is told otherwise. So beside any entries, as in
    FLfse, only a survey that reaches the oldest age has one.
    """
    flags = [data.has_plus_group, *(index.has_plus_group for index in indices if not entries)]
    words = {"maxAgePlusGroup": [str(int(flag)) for flag in flags]}
    fbar_ages = [data.limits[name] for name in ("minfbar", "maxfbar")]
    if not np.isnan(fbar_ages).all():
        words["fbarRange"] = list(map(as_word, fbar_ages))
    elif "fbarRange" not in entries:
        note(f"{data.limits.held.name} has no minfbar and maxfbar, so SAM's default applies.")
    place = data.limits.held.place
    return {
        name: Entry(name, place, place, [row])
        for name, row in words.items()
        if name not in entries or not entries[name].words
    }


def _mention_overruled_ranges(
    configuration: Configuration, data: StockData, indices: Sequence[Index]
) -> None:
    stated, name = (data.limits["minfbar"], data.limits["maxfbar"]), data.limits.held.name
    if not np.isnan(stated).any() and stated != configuration.fbar_ages:
        note(
            f"{name} has the Fbar ages {stated[0]:g} to {stated[1]:g}, but the configuration's "
            "apply."
        )
    if configuration.plus_group != data.has_plus_group:
        has = "has a" if data.has_plus_group else "has no"
        warn(f"{data.limits.held.place}: it {has} plus group, but the configuration overrules it")
    assert data.catch.ages is not None
    for index, settings in zip(indices, configuration.fleets[1:], strict=False):
        # At the stock's oldest age, there are no older fish to add.
        if not index.fleet.ages or index.fleet.ages[-1] == data.catch.ages[-1]:
            continue
        survey = f"Age {index.fleet.ages[-1]} of {index.fleet.name!r}"
        if settings.plus_group:
            note(f"{survey} is a plus group.")
        elif index.has_plus_group:
            note(f"{survey} is a plus group by its range, but not under this configuration.")


def _check_biomass_indices(stock: Stock, indices: Sequence[Index], *, is_configured: bool) -> None:
    for index, settings in zip(indices, stock.survey_settings, strict=False):
        if index.fleet.ages:
            continue
        if settings.biomass in ("total", "numbers") and not index.is_timed:
            raise index.limits.held.fault(
                "its startf and endf are NA, but an index of the total stock needs its timing"
            )
        if not is_configured:
            note(
                f"{index.fleet.name!r} is taken as an index of SSB, which is SAM's default; for "
                "total biomass, set its keyBiomassTreat to 5."
            )
        youngest, oldest = index.limits["min"], index.limits["max"]
        if youngest > stock.ages[0] or 0 < oldest < stock.ages[-1]:
            warn(
                f"{index.limits.held.place}: it has the ages {youngest:g} to {oldest:g}, but a "
                f"biomass index in SAM covers all the stock's ages, {span(stock.ages)}"
            )


def _refuse_converted_absolute_indices(stock: Stock, data: StockData, held: Held) -> None:
    """An index with no catchability is in the stock's own units, which a conversion would lose."""
    for survey, settings in zip(stock.surveys, stock.survey_settings, strict=True):
        keys = np.array(settings.catchability_keys)[(survey.values > 0).any(axis=0)]
        is_of_numbers = settings.biomass in (None, "numbers")
        factor = data.numbers_factor if is_of_numbers else data.biomass_factor
        if NO_KEY in keys and settings.biomass != "fbar" and not np.isclose(factor, 1, atol=0):
            raise held.slot("catch.n").fault(
                f"{survey.name!r} has no catchability, so it must be in the stock's units, but "
                "those are not thousands and kg; convert the stock and the index to them in R"
            )
