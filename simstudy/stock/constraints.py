"""SAM's parameters by name and key, and the constraints that fix or couple them."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from simstudy.errors import listed, note, warn
from simstudy.stock.configuration import (
    FROM_THE_CATCH,
    NO_KEY,
    Configuration,
    Constraint,
    Fishing,
    Keys,
)
from simstudy.stock.fleet import Fleet

FLEET_PARAMETERS = {
    "logFpar": "catchability_keys",
    "logQpow": "power_keys",
    "logSdLogObs": "sd_keys",
    "transfIRARdist": "gap_keys",
    "predVarObs": "variance_link_keys",
}


class ProcessNames(NamedTuple):
    """SAM's names for the random effects of a biological table, and for their parameters."""

    states: str
    phi: str
    process_sd: str
    mean: str
    observation: str


PROCESS_NAMES = {
    "stock_weight": ProcessNames("logSW", "logPhiSW", "logSdProcLogSW", "meanLogSW", "logSdLogSW"),
    "catch_weight": ProcessNames("logCW", "logPhiCW", "logSdProcLogCW", "meanLogCW", "logSdLogCW"),
    "maturity": ProcessNames("logitMO", "logPhiMO", "logSdProcLogitMO", "meanLogitMO", "logSdMO"),
    "natural_mortality": ProcessNames(
        "logNM", "logPhiNM", "logSdProcLogNM", "meanLogNM", "logSdLogNM"
    ),
}
TAG_PARAMETERS = ("logitReleaseSurvival", "logitRecapturePhi")
_CURVE_SIZES = {"ricker": 2, "beverton-holt": 2, "hockey-stick": 2, "smooth-hockey-stick": 3}


def keys_in_use(rows: Iterable[Keys]) -> Keys:
    return tuple(sorted({key for row in rows for key in row} - {NO_KEY}))


def f_state_positions(f_keys: Keys) -> list[int]:
    """For each random effect of F, return the position of the youngest age that uses it."""
    return [f_keys.index(key) for key in keys_in_use([f_keys])]


def f_sd_keys(fishing: Fishing) -> Keys:
    """For each random walk in F, return the key of its standard deviation."""
    states = [] if fishing.correlation == "separable" else f_state_positions(fishing.keys)
    return tuple(fishing.sd_keys[at] for at in states)


def modelled_columns(
    ages: range, configuration: Configuration, fleets: Sequence[Fleet]
) -> list[Keys]:
    """Each fleet's columns, without those of a catch at ages that it does not fish."""
    fishing, columns = configuration.fishing, []
    for number, fleet in enumerate(fleets):
        fished = tuple(range(fleet.values.shape[1]))
        if not fleet.is_survey and fleet.ages:
            keys = np.max([fishing[at].keys for at in fleet.sum_of or [number]], axis=0)
            fished = tuple(at for at in fished if keys[ages.index(fleet.ages[at])] != NO_KEY)
        columns.append(fished)
    return columns


def pair_keys(ages: range, configuration: Configuration, fleets: Sequence[Fleet]) -> list[range]:
    """For each fleet, the elements of `sigmaObsParUS` that its unstructured correlation has."""
    keys = [range(0)]
    modelled = modelled_columns(ages, configuration, fleets)
    for columns, settings in zip(modelled, configuration.fleets, strict=True):
        count = math.comb(len(columns), 2) if settings.correlation == "unstructured" else 0
        keys.append(range(keys[-1].stop, keys[-1].stop + count))
    return keys[1:]


def parameter_keys(
    ages: range, configuration: Configuration, fleets: Sequence[Fleet]
) -> dict[str, Keys]:
    """For each of SAM's parameters, the keys of the elements that the model has, in order."""
    fishing, is_separable = configuration.fishing, configuration.f_correlation == "separable"
    f_states = tuple(range(sum(process.state_count for process in fishing)))
    sizes = _CURVE_SIZES | {"constant": len(configuration.recruitment_breaks) + 1}
    return {
        **{
            name: keys_in_use(getattr(fleet, keys) for fleet in configuration.fleets)
            for name, keys in FLEET_PARAMETERS.items()
        },
        "logSdLogFsta": keys_in_use(map(f_sd_keys, fishing)),
        "logSdLogN": keys_in_use([configuration.n_sd_keys]),
        "sigmaObsParUS": tuple(range(pair_keys(ages, configuration, fleets)[-1].stop)),
        "rec_pars": tuple(range(sizes.get(configuration.recruitment, 0))),
        "itrans_rho": tuple(range(sum(process.has_rho for process in fishing))),
        "logScale": keys_in_use(configuration.scale_keys),
        **dict.fromkeys(TAG_PARAMETERS, configuration.tag_keys),
        "sepFalpha": f_states if is_separable else (),
        **dict.fromkeys(("sepFlogitRho", "sepFlogSd"), (0, 1) if is_separable else ()),
        **_process_keys(configuration),
        "logXtraSd": keys_in_use(row[2:] for f in configuration.fleets for row in f.extra_sd_keys),
        "initF": f_states if configuration.estimates_first_year and not is_separable else (),
        "initN": tuple(range(len(ages))) if configuration.estimates_first_year else (),
        "rec_transphi": (0,) if configuration.recruitment_is_autocorrelated else (),
    }


def _process_keys(configuration: Configuration) -> dict[str, Keys]:
    keys = {}
    for table, names in PROCESS_NAMES.items():
        processes = [process for process in configuration.biology if process.table == table]
        keys[names.phi] = tuple(range(sum(2 + process.links_plus_group for process in processes)))
        keys[names.process_sd] = tuple(range(len(processes)))
        keys[names.mean] = keys_in_use(process.mean_keys for process in processes)
        keys[names.observation] = keys_in_use(process.sd_keys for process in processes)
    return keys


def constrained(configuration: Configuration, constraints: Iterable[Constraint]) -> Configuration:
    """Return the configuration with these constraints in place of any on the same elements."""
    every = (*configuration.constraints, *constraints)
    by_element = {(constraint.parameter, constraint.key): constraint for constraint in every}
    return replace(configuration, constraints=tuple(by_element[at] for at in sorted(by_element)))


def renumbered_constraints(
    constraints: Iterable[Constraint], new_keys: Mapping[str, Mapping[int, int]]
) -> tuple[Constraint, ...]:
    """Renumber the constraints for a model that has only the elements in `new_keys`."""
    kept: list[Constraint] = []
    groups: dict[tuple[str, int], set[int]] = {}
    for constraint in constraints:
        keys = new_keys[constraint.parameter]
        if constraint.same_as is not None:
            group = groups.setdefault((constraint.parameter, constraint.same_as), set())
            group.update(keys[key] for key in (constraint.key, constraint.same_as) if key in keys)
        elif constraint.key in keys:
            kept.append(replace(constraint, key=keys[constraint.key]))
    for (name, _), group in groups.items():
        kept += [Constraint(name, key, same_as=min(group)) for key in sorted(group)[1:]]
    return tuple(sorted(kept, key=lambda constraint: (constraint.parameter, constraint.key)))


def carried_over(old: Configuration, new: Configuration) -> Configuration:
    """Give `new` the constraints of `old` on each parameter whose keys mean the same in both."""
    before, after = _meanings(old), _meanings(new)
    changed = sorted(
        {c.parameter for c in old.constraints if before[c.parameter] != after[c.parameter]}
    )
    if changed:
        warn(
            f"the new configuration changes the meaning of {listed(changed)}, so elements that "
            "were fixed or coupled there are now estimated freely"
        )
    return constrained(new, (c for c in old.constraints if c.parameter not in changed))


def _meanings(configuration: Configuration) -> dict[str, Any]:
    def by_fleet(setting: str) -> list[Any]:
        return [getattr(fleet, setting) for fleet in configuration.fleets]

    return {
        **{name: by_fleet(keys) for name, keys in FLEET_PARAMETERS.items()},
        "logSdLogObs": [
            by_fleet(setting)
            for setting in ("sd_keys", "weights_are_variances", "variance_link_keys")
        ],
        "logSdLogFsta": [(f.sd_keys, f.correlation == "separable") for f in configuration.fishing],
        "logSdLogN": configuration.n_sd_keys,
        "sigmaObsParUS": by_fleet("correlation"),
        "rec_pars": (configuration.recruitment, configuration.recruitment_breaks),
        "itrans_rho": [process.correlation for process in configuration.fishing],
        **dict.fromkeys(TAG_PARAMETERS, configuration.tag_keys),
        **dict.fromkeys(("sepFalpha", "sepFlogitRho", "sepFlogSd"), configuration.fishing),
        **{
            name: [replace(p, later_years=0) for p in configuration.biology if p.table == table]
            for table, names in PROCESS_NAMES.items()
            for name in names
        },
        "logXtraSd": by_fleet("extra_sd_keys"),
        "initF": (configuration.estimates_first_year, configuration.fishing),
        "initN": configuration.estimates_first_year,
        "rec_transphi": configuration.recruitment_is_autocorrelated,
        "logScale": (configuration.scaled_years, configuration.scale_keys),
    }


def with_idle_parameters_fixed(
    ages: range, configuration: Configuration, fleets: Sequence[Fleet]
) -> Configuration:
    """Fix the parameters that supplied variances, correlations or unfished ages leave unused.

    This is settled here, and not in each fit, so that every peel has the same parameters.
    """
    idle: set[tuple[str, int]] = set()
    needed: set[tuple[str, int]] = set()
    pairs = pair_keys(ages, configuration, fleets)
    modelled = modelled_columns(ages, configuration, fleets)
    # A sum over fleets or ages takes its errors from the catch's own parameters.
    in_a_sum = {at for fleet in fleets for at in fleet.sum_of}
    if any(settings.biomass in FROM_THE_CATCH for settings in configuration.fleets):
        in_a_sum = set(range(len(configuration.fishing)))
    for number, (fleet, settings) in enumerate(zip(fleets, configuration.fleets, strict=True)):
        seen, columns = fleet.values > 0, modelled[number]
        weighted = np.zeros_like(seen) if fleet.weights is None else ~np.isnan(fleet.weights)
        all_weighted = seen.any(axis=0) & ~(seen & ~weighted).any(axis=0)
        for at, is_weighted in enumerate(np.atleast_1d(all_weighted)):
            is_unfished = at not in columns
            is_given = is_weighted and settings.weights_are_variances and number not in in_a_sum
            sd = "logSdLogObs", settings.sd_keys[at]
            link = "predVarObs", settings.variance_link_keys[at]
            (idle if is_unfished or is_given else needed).add(sd)
            (idle if is_unfished or is_weighted else needed).add(link)
        all_given = not (seen.any(axis=1) & ~fleet.has_given_correlation).any()
        (idle if all_given else needed).update(("sigmaObsParUS", key) for key in pairs[number])
        for at, key in enumerate(settings.gap_keys):
            is_outside = not columns or not columns[0] <= at < columns[-1]
            (idle if all_given or is_outside else needed).add(("transfIRARdist", key))
    for constraint in configuration.constraints:
        keys = (constraint.key, constraint.same_as)
        needed.update((constraint.parameter, key) for key in keys if key is not None)
    fixed = [Constraint(name, key, 0.0) for name, key in sorted(idle - needed) if key != NO_KEY]
    if fixed:
        note(
            "These parameters are not estimated, because supplied variances, supplied "
            "correlations or unfished ages leave them out of the likelihood: "
            f"{listed(f'{constraint.parameter} key {constraint.key}' for constraint in fixed)}."
        )
    return constrained(configuration, fixed)
