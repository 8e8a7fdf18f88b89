"""Which of SAM's entries are supported, and the values that leave each other one off."""

import math
from collections.abc import Mapping

from simstudy.errors import Faults, InputError, nearest
from simstudy.files.model_cfg.entries import FLEET_KEYS, Entry
from simstudy.files.numbers import parse_number

SUPPORTED = (
    *("minAge", "maxAge", "maxAgePlusGroup", "keyLogFsta", "corFlag", "keyVarF", "keyVarLogN"),
    *FLEET_KEYS,
    *("obsCorStruct", "stockRecruitmentModelCode", "constRecBreaks", "hockeyStickCurve"),
    *("noScaledYears", "keyScaledYears", "keyParScaledYA", "fbarRange", "keyBiomassTreat"),
    *("fixVarToWeight", "fracMixF", "fracMixN", "fracMixObs"),
)
# What each unsupported entry switches on, and the values that leave it off. So does NA.
_UNSUPPORTED: dict[str, tuple[str, tuple[float | str, ...]]] = {
    "obsLikelihoodFlag": ("an observation likelihood other than the lognormal", ("LN",)),
    "stockWeightModel": ("a process model for stock weight", (0,)),
    "catchWeightModel": ("a process model for catch weight", (0,)),
    "matureModel": ("a process model for maturity", (0,)),
    "mortalityModel": ("a process model for natural mortality", (0,)),
    "keyXtraSd": ("an extra standard deviation on chosen observations", ()),
    "keyVarLogP": ("a process for the components of a stock", (-1,)),
    "logNMeanAssumption": ("a mean or mode in place of the median of N", (0,)),
    "initState": ("a distribution for first-year N and F", (0,)),
    "recruitmentAutocorrelation": ("autocorrelated recruitment", (0,)),
    "recVarScaleDegree": ("a recruitment variance that depends on the stock", (0,)),
    "fecundityScaling": ("fecundity that is not proportional to weight", (1,)),
    "keyScaleMModel": ("a scale on natural mortality", (0,)),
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
# These only matter under a switch that is refused.
_INERT = {
    *("keyStockWeightMean", "keyStockWeightObsVar", "keyCatchWeightMean", "keyCatchWeightObsVar"),
    *("keyMatureMean", "keyMatureObsVar", "keyMortalityMean", "keyMortalityObsVar"),
    *("keyMortalityCovariate", "mortalityModelMeanStructure"),
}
UNSUPPORTED_CODES: dict[str, dict[object, str]] = {
    "corFlag": {3: "separable F", 4: "F with its correlation fixed at 0.99"},
    "keyBiomassTreat": {
        3: "an index of total catch",
        4: "an index of total landings",
        6: "an index of total numbers",
        10: "an index of Fbar",
    },
}


def is_known(name: str) -> bool:
    return name in SUPPORTED or name in _UNSUPPORTED or name in _INERT


def is_on(entry: Entry) -> bool:
    _, off = _UNSUPPORTED.get(entry.name, ("", (-1,)))
    values = ((word, parse_number(word)) for word in entry.words)
    return not all(
        word in off or value in off or (value is not None and math.isnan(value))
        for word, value in values
    )


def refuse_unsupported(entries: Mapping[str, Entry]) -> None:
    """Name each feature that is switched on and not built, once."""
    faults, named = Faults(), set()
    for name, entry in entries.items():
        if name in SUPPORTED or name in _INERT or not is_on(entry):
            continue
        with faults.gathering():
            if name not in _UNSUPPORTED:
                meant = nearest(name, SUPPORTED, cutoff=0.85)
                hint = f"; did you mean ${meant}?" if meant else ""
                raise entry.fault(f"is switched on, but it is not supported{hint}")
            if (feature := _UNSUPPORTED[name][0]) not in named:
                named.add(feature)
                raise entry.fault(f"is switched on, but {feature} is not supported")
    faults.raise_any()


def refuse_several_catch_fleets(entries: Mapping[str, Entry]) -> None:
    entry = entries.get("keyLogFsta")
    if entry and any(word.isdigit() for row in entry.rows[1:] for word in row):
        raise entry.fault("gives F to a second fleet; several catch fleets are not supported")


def unsupported_code(entry: Entry, code: object, meanings: Mapping[object, object]) -> InputError:
    feature = UNSUPPORTED_CODES.get(entry.name, {}).get(code)
    choices = ", ".join(f"{known} ({meaning})" for known, meaning in meanings.items())
    return entry.fault(
        f"is {code}{f' ({feature})' if feature else ''}, which is not supported; use {choices}"
    )
