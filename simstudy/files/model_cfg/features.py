"""Which of SAM's entries are supported, and the values that leave each other one off."""

import math
from collections.abc import Mapping
from typing import Any, TypeVar

from simstudy.errors import Faults, nearest
from simstudy.files.model_cfg.entries import FLEET_KEYS, PROCESS_ENTRIES, Entry
from simstudy.files.numbers import parse_number
from simstudy.remarks import note

Meaning = TypeVar("Meaning")

SUPPORTED = (
    *("minAge", "maxAge", "maxAgePlusGroup", "keyLogFsta", "corFlag", "keyVarF", "keyVarLogN"),
    *FLEET_KEYS,
    *("obsCorStruct", "stockRecruitmentModelCode", "constRecBreaks", "hockeyStickCurve"),
    *("noScaledYears", "keyScaledYears", "keyParScaledYA", "fbarRange", "keyBiomassTreat"),
    *("fixVarToWeight", "fracMixF", "fracMixN", "fracMixObs"),
    *(name for names in PROCESS_ENTRIES.values() for name in names),
    *("keyXtraSd", "logNMeanAssumption", "initState", "recruitmentAutocorrelation"),
)
# What each unsupported entry switches on, and the values that leave it off.
_UNSUPPORTED: dict[str, tuple[str, tuple[float | str, ...]]] = {
    "obsLikelihoodFlag": ("an observation likelihood other than the lognormal", ("LN",)),
    "keyVarLogP": ("a process for the components of a stock", (-1,)),
    "recVarScaleDegree": ("a recruitment variance that depends on the stock", (0,)),
    "fecundityScaling": ("fecundity that is not proportional to weight", (1,)),
    "keyScaleMModel": ("a scale on natural mortality", (0,)),
    "mortalityModelMeanStructure": ("an estimated curve of natural mortality", (-1,)),
    "keyCompRisk": ("a further cause of death", (-1,)),
    "keyLogFmu": ("a mean-reverting F", (-1,)),
    "keyLogFrho": ("a mean-reverting F", (-1,)),
    "keyLogFseason": ("seasonal fishing", (-1,)),
    "seasonTimes": ("seasonal fishing", (0, 1)),
    "isFishingSeason": ("seasonal fishing", (1,)),
    "seasonFirstYear": ("seasonal fishing", ("-Inf",)),
    "seasonFixedEffect": ("seasonal fishing", (0,)),
    **{
        f"keyLogFbound{kind}": ("a bound on F", (-1,))
        for kind in ("_kappa", "_alpha", "_tau", "TAC_kappa", "TAC_alpha")
    },
}
# This only matters where natural mortality is modelled.
_OF_MODELLED_M = {"keyMortalityCovariate": ("a covariate of natural mortality", (-1,))}
# NA leaves any other entry off, but asks SAM to estimate this one.
_ESTIMATED_IF_NA = "fecundityScaling"


def is_known(name: str) -> bool:
    return name in SUPPORTED or name in _UNSUPPORTED or name in _OF_MODELLED_M


def is_on(entry: Entry) -> bool:
    _, off = _UNSUPPORTED.get(entry.name, ("", (0,) if entry.name in SUPPORTED else (-1,)))
    na_is_off = entry.name != _ESTIMATED_IF_NA
    values = ((word, parse_number(word)) for word in entry.words)
    return not all(
        word in off or value in off or (na_is_off and value is not None and math.isnan(value))
        for word, value in values
    )


def refuse_unsupported(entries: Mapping[str, Entry]) -> None:
    """Name each feature that is switched on and not built, once."""
    faults, named = Faults(), set()
    features = {**_UNSUPPORTED, **_OF_MODELLED_M}
    inert = () if "natural_mortality" in modelled_tables(entries) else _OF_MODELLED_M
    for name, entry in entries.items():
        if not is_known(name) and not is_on(entry):
            note(f"${name} is unknown here and holds no key, so it was not used.")
        if name in SUPPORTED or name in inert or not is_on(entry):
            continue
        with faults.gathering():
            if name not in features:
                meant = nearest(name, SUPPORTED, cutoff=0.85)
                hint = f"; did you mean ${meant}?" if meant else ""
                raise entry.fault(f"is switched on, but it is not supported{hint}")
            if (feature := features[name][0]) not in named:
                named.add(feature)
                state = "is switched on"
                if name == _ESTIMATED_IF_NA and "NA" in entry.words:
                    state = "is NA, which asks SAM to estimate it"
                raise entry.fault(f"{state}, but {feature} is not supported")
    faults.raise_any()


def modelled_tables(entries: Mapping[str, Entry] | None) -> list[str]:
    switches = ((table, (entries or {}).get(names[0])) for table, names in PROCESS_ENTRIES.items())
    return [table for table, entry in switches if entry and is_on(entry)]


def meaning_of(entry: Entry, code: object, meanings: Mapping[Any, Meaning]) -> Meaning:
    if code not in meanings:
        choices = ", ".join(f"{known} ({meaning})" for known, meaning in meanings.items())
        raise entry.fault(f"is {code}, which is not supported; use {choices}")
    return meanings[code]
