"""SAM's configuration as R holds it: a list of settings, or the control object of FLSAM.

A list has the names of `model.cfg`, and may be partial: as in the package FLfse, what it lacks or
gives as NA takes SAM's default. An `FLSAM.control` has names of its own, and one of three layouts:

| FLSAM | Told by | Its keys | Its plus group |
|---|---|---|---|
| To 1.x, on ADMB | no `cor.obs` | count from 1, and 0 is none | is the catch's |
| 2.x | `cor.obs` | count from 0 | is the catch's |
| 3 | `fracMixF` | count from 0 | is one flag a fleet |
"""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from simstudy.arrays import Floats
from simstudy.errors import Faults, InputError, listed, note, warn
from simstudy.files.r_objects import Held, as_word, as_words, found_in, printable, what_is_held
from simstudy.files.rdata import RObject, read_r_file

CONTROL, FIT = "FLSAM.control", "FLSAM"

# By slot, the entry that FLSAM fills from it.
_OF_EVERY_LAYOUT = {
    "plus.group": "maxAgePlusGroup",
    "states": "keyLogFsta",
    "catchabilities": "keyLogFpar",
    "power.law.exps": "keyQpow",
    "f.vars": "keyVarF",
    "logN.vars": "keyVarLogN",
    "obs.vars": "keyVarObs",
    "srr": "stockRecruitmentModelCode",
}
_FROM_VERSION_2 = {
    "cor.F": "corFlag",
    "cor.obs": "keyCorObs",
    "cor.obs.Flag": "obsCorStruct",
    "biomassTreat": "keyBiomassTreat",
    "likFlag": "obsLikelihoodFlag",
    "scaleNoYears": "noScaledYears",
}
_OF_SCALES = {"scaleYears": "keyScaledYears", "scalePars": "keyParScaledYA"}
_FROM_VERSION_3 = {
    **{name: name for name in ("fracMixF", "fracMixN", "fracMixObs", "predVarObsLink")},
    **{name: name for name in ("logNMeanAssumption", "initState")},
    **{name: name for name in ("stockWeightModel", "catchWeightModel", "mortalityModel")},
    "maturityModel": "matureModel",
    "stockWeightMean": "keyStockWeightMean",
    "stockWeightObsVar": "keyStockWeightObsVar",
    "catchWeightMean": "keyCatchWeightMean",
    "catchWeightObsVar": "keyCatchWeightObsVar",
    "maturityMean": "keyMatureMean",
    "mortalityMean": "keyMortalityMean",
    "mortalityObsVar": "keyMortalityObsVar",
}
_ENTRIES = _OF_EVERY_LAYOUT | _FROM_VERSION_2 | _OF_SCALES | _FROM_VERSION_3
# FLSAM does not hand these slots on to SAM.
_DROPPED = {
    "fixVarToWeight": "fixVarToWeight",
    "constRecBreaks": "constRecBreaks",
    "XtraSd": "keyXtraSd",
}
# `fleets` tells whether the model has the components and sums that the last two describe.
_NO_SETTINGS = (
    *("class", "name", "desc", "range", "fleets", "timeout", "nohess", "sam.binary"),
    *("simulate", "residuals", "logP.vars", "sumFleets"),
)
_KEYED = (
    *("states", "catchabilities", "power.law.exps", "f.vars", "logN.vars", "obs.vars", "cor.obs"),
    *("scalePars", "predVarObsLink"),
)
_SSB, _SSB_WITH_POWER = 3, 4
_FLEET_CODES = (0, 1, 2, _SSB, 7)
# In ADMB, by slot, the kinds of fleet that share one such parameter and have no key for it.
_OF_SSB_INDICES = {
    "catchabilities": (_SSB, _SSB_WITH_POWER),
    "obs.vars": (_SSB, _SSB_WITH_POWER),
    "power.law.exps": (_SSB_WITH_POWER,),
}
_OTHER_FLEETS = {5: "a table of tag recaptures", 6: "a partial index, of a component of the stock"}


class Setting(NamedTuple):
    """The values of one entry as rows of words, with the further fields of its `Entry`."""

    place: str
    rows: list[list[str]]
    has_gaps: bool = False
    row_names: tuple[str, ...] = ()


def settings_in(path: Path, objects: Mapping[str, RObject], entries: Collection[str]) -> list[Held]:
    """The file's controls, FLSAM fits, and lists that are named after SAM's `entries`."""

    def is_wanted(value: RObject) -> bool:
        if value.classes[:1] in ([CONTROL], [FIT]):
            return True
        names = {name for name, _ in value.items()} if value.kind == "list" else set()
        shared = len(names.intersection(entries))
        return shared > 3 or 0 < len(names) <= 2 * shared

    return found_in(path, objects, is_wanted)


def foremost(candidates: list[Held]) -> list[Held]:
    """The controls and the lists, or failing those the fits, each of which holds its control."""
    return [held for held in candidates if held.r_class != FIT] or candidates


def lack_of_settings(path: Path, objects: Mapping[str, RObject]) -> InputError:
    return InputError(
        f"{path}: it holds no configuration, which is a list of SAM's settings, an FLSAM.control "
        f"or an FLSAM fit{what_is_held(objects)}"
    )


def only_settings(path: Path, entries: Collection[str]) -> Held:
    objects = read_r_file(path)
    candidates = foremost(settings_in(path, objects, entries))
    if not candidates:
        raise lack_of_settings(path, objects)
    if len(candidates) > 1:
        raise InputError(
            f"{path}: {listed(held.name for held in candidates)} could each be the configuration; "
            f'in R, save one alone, as with saveRDS({candidates[0].name}, "conf.rds")'
        )
    return candidates[0]


def control_of(held: Held | None) -> Held | None:
    """The FLSAM.control that an object is or holds. A list of settings has none."""
    if held is None or held.r_class not in (CONTROL, FIT):
        return None
    control = held.slot("control") if held.r_class == FIT else held
    if control.r_class != CONTROL:
        raise control.fault("it must be an FLSAM.control")
    return control


def is_for_admb(control: Held) -> bool:
    return not any(control.has(slot) for slot in _FROM_VERSION_2 if slot != "cor.F")


def settings_of(held: Held) -> dict[str, Setting]:
    """The settings by the names of `model.cfg`."""
    control = control_of(held)
    return _of_control(control) if control else _of_list(held)


def _of_list(held: Held) -> dict[str, Setting]:
    settings: dict[str, Setting] = {}
    faults = Faults()
    for label, element in held.elements():
        with faults.gathering():
            if element.value.kind == "null":
                continue
            if not printable(label):
                raise element.fault("a setting needs a name")
            setting = Setting(element.place, _words(element), has_gaps=True)
            settings.setdefault(printable(label), setting)
    faults.raise_any()
    return settings


def _words(held: Held) -> list[list[str]]:
    if held.value.kind not in ("numbers", "strings"):
        raise held.fault("it must be a vector or a matrix")
    return as_words(held.value)


def _of_control(control: Held) -> dict[str, Setting]:
    faults = Faults()
    settings: dict[str, Setting] = {}
    with faults.gathering():
        _refuse_other_fleets(control)
    with faults.gathering():
        settings |= _of_range(control.slot("range"))
    for slot in _slots_in_use(control):
        with faults.gathering():
            settings[_ENTRIES[slot]] = _of_slot(control, slot)
    for slot in control.value.attributes:
        with faults.gathering():
            if slot not in _ENTRIES and slot not in _NO_SETTINGS:
                _check_unused(control, slot)
    faults.raise_any()

    # The earliest versions have no correlation between the ages' F.
    settings.setdefault("corFlag", Setting(control.place, [["0"]]))
    settings["fixVarToWeight"] = Setting(control.place, [["0"]])
    names = control.slot("fleets").value.attribute("names").strings
    settings["keyLogFsta"] = settings["keyLogFsta"]._replace(row_names=tuple(map(printable, names)))
    flags = settings["maxAgePlusGroup"]
    if control.has("fracMixF") and flags.rows == [["1"]]:
        warn(f"{flags.place}: as in FLSAM, its one flag gives every survey a plus group too")
        settings["maxAgePlusGroup"] = flags._replace(rows=[["1"] * len(names)])
    if is_for_admb(control):
        warn(
            f"{control.place}: it was made for the FLSAM that ran SAM in ADMB; its settings are "
            "fitted with today's SAM, whose likelihood and estimates may differ from that one's"
        )
    note(f"{control.name} was translated into SAM's entries as FLSAM does it.")
    return settings


def _slots_in_use(control: Held) -> list[str]:
    """The slots that the control's layout must have, and those others that it has."""
    needed = dict(_OF_EVERY_LAYOUT)
    if not is_for_admb(control):
        needed |= _FROM_VERSION_2
    if control.value.attribute("scaleNoYears").numbers.any():
        needed |= _OF_SCALES
    return [s for s in _ENTRIES if s in needed or (control.has(s) and s not in _OF_SCALES)]


def _refuse_other_fleets(control: Held) -> None:
    fleets = control.slot("fleets")
    faults, codes = Faults(), fleets.named_numbers()
    supported = (*_FLEET_CODES, _SSB_WITH_POWER) if is_for_admb(control) else _FLEET_CODES
    for code in dict.fromkeys(code for code in codes.values() if code not in supported):
        names = listed(repr(name) for name in codes if as_word(codes[name]) == as_word(code))
        kind = next((f" ({words})" for known, words in _OTHER_FLEETS.items() if known == code), "")
        faults.add(f"{fleets.place}: the type {as_word(code)}{kind} of {names} is not supported")
    faults.raise_any()


def _of_range(held: Held) -> dict[str, Setting]:
    limits = held.named_numbers()
    needed = ("min", "max", "minfbar", "maxfbar")
    if absent := [name for name in needed if not 0 <= limits.get(name, np.nan) < np.inf]:
        raise held.fault(f"it needs an age for {listed(absent)}")
    youngest, oldest, *fbar_ages = (as_word(limits[name]) for name in needed)
    return {
        "minAge": Setting(held.place, [[youngest]]),
        "maxAge": Setting(held.place, [[oldest]]),
        "fbarRange": Setting(held.place, [fbar_ages]),
    }


def _of_slot(control: Held, slot: str) -> Setting:
    held = control.slot(slot)
    rows = _words(held)
    if not any(rows):
        raise held.fault("it is empty")
    if slot in _KEYED:
        if held.value.kind != "numbers" or held.has("levels"):
            raise held.fault("it must hold numbers")
        keys = np.atleast_2d(held.value.array if held.value.array.ndim == 2 else held.value.numbers)
        if is_for_admb(control):
            keys = _keys_of_admb(keys, control.slot("fleets").value.numbers, slot)
        rows = _renumbered(keys)
    states = control.value.attribute("states").array
    # R repeats a single value to fill the vector that it is assigned to.
    if slot == "logN.vars" and held.value.numbers.size == 1 and states.ndim == 2:
        rows = [rows[0] * states.shape[1]]
    return Setting(held.place, rows)


def _keys_of_admb(keys: Floats, fleet_codes: Floats, slot: str) -> Floats:
    """The keys as SAM has them today, where a biomass index has its own in the first column."""
    keys = np.where(keys == 0, np.nan, keys)
    if slot in _OF_SSB_INDICES and len(keys) == len(fleet_codes):
        keys[np.isin(fleet_codes, (_SSB, _SSB_WITH_POWER))] = np.nan
        keys[np.isin(fleet_codes, _OF_SSB_INDICES[slot]), 0] = keys[keys > 0].max(initial=0) + 1
    return keys


def _renumbered(keys: Floats) -> list[list[str]]:
    """Count the keys from 0 without gaps, as FLSAM's `update` does."""
    is_key = np.isfinite(keys) & (keys >= 0)
    ranks = np.where(is_key, np.searchsorted(np.unique(keys[is_key]), keys), keys)
    return [list(map(as_word, row)) for row in ranks.tolist()]


def _check_unused(control: Held, slot: str) -> None:
    held = control.slot(slot)
    parts = [held.value, *(part for _, part in held.value.items())]
    if not any((part.numbers > 0).any() for part in parts):
        return
    if slot == "obs.weight":
        raise held.fault("its weights are not supported; give them with --file observation-weights")
    if slot not in _DROPPED:
        raise held.fault("it is switched on, but it is not supported")
    warn(
        f"{held.place}: FLSAM does not pass it on to SAM, so it has no effect here either; to use "
        f"it, set {_DROPPED[slot]} in a list of SAM's settings or in a model.cfg"
    )
