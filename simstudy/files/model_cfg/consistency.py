"""Settings that have no effect in SAM, and those that contradict each other or the data."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from simstudy.files.model_cfg.entries import FLEET_KEYS
from simstudy.remarks import listed, note, warn
from simstudy.stock.configuration import FROM_THE_CATCH, NO_KEY, Configuration, FleetConfiguration
from simstudy.stock.constraints import f_state_positions, keys_in_use, modelled_columns
from simstudy.stock.fleet import Fleet
from simstudy.stock.ranges import overlap

Inconsistency = tuple[str, str]
"""The entry at fault, and the cause."""


def tidied(settings: FleetConfiguration, fleet: Fleet) -> FleetConfiguration:
    """Return a fleet's settings without those that have no effect in SAM."""
    if fleet.sum_of or settings.biomass in FROM_THE_CATCH:
        none = {name: (NO_KEY,) * len(getattr(settings, name)) for name in FLEET_KEYS.values()}
        settings = replace(settings, **none)  # type: ignore[arg-type]
    if settings.correlation == "ar" and max(settings.gap_keys) == NO_KEY:
        warn(
            f"$keyCorObs has no key for {fleet.name!r}, so as in SAM its AR errors are independent"
        )
        settings = replace(settings, correlation="independent")
    if settings.correlation != "ar":
        settings = replace(settings, gap_keys=(NO_KEY,) * len(settings.gap_keys))
    if settings.biomass and (settings.heavy_tail or settings.variance_link_keys != (NO_KEY,)):
        note(
            f"As in SAM, $fracMixObs and $predVarObsLink do not apply to {fleet.name!r}, "
            "which is a biomass index."
        )
        settings = replace(settings, heavy_tail=0.0, variance_link_keys=(NO_KEY,))
    if settings.biomass in ("catch", "total", "numbers", "fbar") and settings.power_keys != (
        NO_KEY,
    ):
        warn(f"as in SAM, $keyQpow has no effect on the {settings.biomass} index {fleet.name!r}")
        settings = replace(settings, power_keys=(NO_KEY,))
    return settings


def inconsistencies(
    configuration: Configuration, ages: range, fleets: Sequence[Fleet]
) -> Iterator[Inconsistency]:
    yield from _of_fishing(configuration, ages, fleets)
    if NO_KEY in configuration.n_sd_keys:
        yield "keyVarLogN", "needs a key for every age"
    modelled = modelled_columns(ages, configuration, fleets)
    for fleet, settings, columns in zip(fleets, configuration.fleets, modelled, strict=True):
        seen = [at for at in np.flatnonzero((fleet.values > 0).any(axis=0)) if at in columns]
        if not seen:
            of = f" of {fleet.name!r}" * (len(configuration.fishing) > 1)
            yield "keyLogFsta", f"leaves every age that has catch{of} unfished"
            continue
        if fleet.sum_of and settings.heavy_tail:
            yield (
                "fracMixObs",
                f"gives heavy tails to {fleet.name!r}, but a sum over fleets has none",
            )
        if fleet.sum_of or settings.biomass in FROM_THE_CATCH:
            continue
        if keyless := [int(at) for at in seen if settings.sd_keys[at] == NO_KEY]:
            where = f" at age {listed(fleet.ages[at] for at in keyless)}" if fleet.ages else ""
            yield "keyVarObs", f"has no key for {fleet.name!r}{where}, which has observations"
        if settings.correlation == "ar" and NO_KEY in settings.gap_keys[columns[0] : columns[-1]]:
            yield "keyCorObs", f"needs a key for each gap between the ages of {fleet.name!r}"


def _of_fishing(
    configuration: Configuration, ages: range, fleets: Sequence[Fleet]
) -> Iterator[Inconsistency]:
    fishing, (first, last) = configuration.fishing, configuration.fbar_ages
    if not any(configuration.is_fished[overlap(range(first, last + 1), ages)]):
        yield "fbarRange", "covers no fished age"
    states = [key for each in fishing for key in keys_in_use([each.keys])]
    if not all(earlier < later for earlier, later in pairwise(states)):
        yield "keyLogFsta", "must number each catch fleet's F after that of the fleet before it"
    for own, fleet in zip(fishing, fleets, strict=False):
        keyless = [ages[at] for at in f_state_positions(own.keys) if own.sd_keys[at] == NO_KEY]
        if own.correlation != "separable" and keyless:
            by = f" by {fleet.name!r}" * (len(fishing) > 1)
            yield "keyVarF", f"has no key for age {listed(keyless)}, which is fished{by}"
        if own.correlation == "separable" and (len(fishing) > 1 or own.state_count < 2):
            yield (
                "corFlag",
                "is 3, but separable F needs one catch fleet, "
                "with two or more distinct keys in $keyLogFsta",
            )
