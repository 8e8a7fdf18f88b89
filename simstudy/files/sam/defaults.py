"""SAM's default configuration, for a stock with no `model.cfg` or with gaps in its settings."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from simstudy.arrays import ByYearFleetAge
from simstudy.errors import note
from simstudy.files.sam.cfg_entries import Entry
from simstudy.stock.configuration import NO_KEY, Configuration, Fishing, FleetConfiguration, Keys
from simstudy.stock.fleet import Fleet, FleetKind
from simstudy.stock.ranges import hull, overlap


def default_configuration(
    ages: range, fleets: Sequence[Fleet], catch_weight: ByYearFleetAge | None = None
) -> Configuration:
    """Return SAM's default configuration for these fleets.

    `catch_weight` runs over the years of all the fleets, the catch fleets, and `ages`.
    """
    catches = [fleet for fleet in fleets if fleet.is_catch]
    fishing: list[Fishing] = []
    for number, catch in enumerate(catches):
        assert catch.ages is not None
        caught = [catch.ages[at] for at in np.flatnonzero((catch.values > 0).any(axis=0))]
        states = _last_two_shared(len(caught), sum(process.state_count for process in fishing))
        keys = tuple(dict(zip(caught, states, strict=True)).get(age, NO_KEY) for age in ages)
        sd_keys = tuple(number if age in catch.ages else NO_KEY for age in ages)
        fishing.append(Fishing(keys, sd_keys, "ar1"))
    settings = []
    next_catchability = 0
    for number, fleet in enumerate(fleets):
        width = fleet.values.shape[1]
        none = (NO_KEY,) * width
        catchability = _last_two_shared(width, next_catchability) if fleet.is_survey else none
        next_catchability = max(catchability) + 1
        settings.append(
            FleetConfiguration(
                sd_keys=none if fleet.sum_of else (number,) * width,
                catchability_keys=catchability,
                power_keys=none,
                variance_link_keys=none,
                gap_keys=none[1:],
                plus_group=fleet.ages is not None and fleet.ages[-1] == ages[-1],
                biomass="ssb" if fleet.kind is FleetKind.BIOMASS_INDEX else None,
            )
        )
    fished = [age for at, age in enumerate(ages) if any(f.keys[at] != NO_KEY for f in fishing)]
    first, last = _fbar_ages(catches, hull([fleet.years for fleet in fleets]), ages, catch_weight)
    if not any(first <= age <= last for age in fished):
        first, last = fished[0], fished[-1]
    return Configuration(
        fbar_ages=(first, last),
        f_keys=fishing[0].keys,
        f_sd_keys=fishing[0].sd_keys,
        further_fishing=tuple(fishing[1:]),
        n_sd_keys=(0,) + (1,) * (len(ages) - 1),
        n_heavy_tails=(0.0,) * len(ages),
        fleets=tuple(settings),
    )


def with_gaps_filled(
    entries: Mapping[str, Entry], defaults: Configuration, ages: range, fleets: Sequence[Fleet]
) -> dict[str, Entry]:
    """Put SAM's default in the place of each NA that stands for it."""
    filled = dict(entries)
    for name, default_rows in _default_rows(defaults, ages, fleets).items():
        if name not in entries or not entries[name].has_gaps:
            continue
        rows = [list(row) for row in entries[name].rows]
        for row, default_row in zip(rows, default_rows, strict=False):
            for at, default in enumerate(default_row[: len(row)]):
                if row[at] == "NA" and default != NO_KEY:
                    row[at] = str(default)
                    note(f"Where ${name} is NA, SAM's default applies.")
        filled[name] = replace(entries[name], rows=rows)
    return filled


def _default_rows(
    defaults: Configuration, ages: range, fleets: Sequence[Fleet]
) -> dict[str, Sequence[Sequence[int | str]]]:
    """The rows of SAM's entries under its `defaults`, for those that could be partly given."""

    def by_age(setting: str) -> list[Keys]:
        # A biomass index keeps its keys in the first column.
        return [
            (NO_KEY,) * ((fleet.ages or ages)[0] - ages[0]) + getattr(settings, setting)
            for fleet, settings in zip(fleets, defaults.fleets, strict=True)
        ]

    return {
        "maxAgePlusGroup": [[int(settings.plus_group) for settings in defaults.fleets]],
        "keyLogFsta": [process.keys for process in defaults.fishing],
        "keyVarF": [process.sd_keys for process in defaults.fishing],
        "corFlag": [[2] * len(defaults.fishing)],
        "keyLogFpar": by_age("catchability_keys"),
        "keyVarObs": by_age("sd_keys"),
        "keyVarLogN": [defaults.n_sd_keys],
        "fbarRange": [defaults.fbar_ages],
        "obsCorStruct": [["ID"] * len(fleets)],
        "keyBiomassTreat": [[NO_KEY if fleet.ages else 0 for fleet in fleets]],
        "fracMixN": [[0] * len(ages)],
        "fracMixObs": [[0] * len(fleets)],
        "logNMeanAssumption": [[0, 0]],
    }


def _last_two_shared(width: int, first_key: int) -> Keys:
    return tuple(first_key + min(column, max(width - 2, 0)) for column in range(width))


def _fbar_ages(
    catches: Sequence[Fleet], years: range, ages: range, weight: ByYearFleetAge | None
) -> tuple[int, int]:
    """The middle half of the ages, each scored by its sum of log catch times its sum of weights.

    As in SAM, positions count from the stock's first age, even where the catch starts later.
    """
    own_years, own_ages = hull([c.years for c in catches]), hull([c.ages or ages for c in catches])
    numbers = np.vstack([catch.on_axes(own_years, own_ages) for catch in catches])
    scores = np.log(numbers, out=np.zeros(numbers.shape), where=numbers > 0).sum(axis=0)
    if weight is not None:
        weight = weight.reshape(len(weight), -1, len(ages))
        of_catch = weight[overlap(own_years, years), :, overlap(own_ages, ages)]
        scores *= np.ma.median(np.ma.masked_invalid(of_catch), axis=1).filled(0.0).sum(axis=0)
    if scores.sum() == 0:
        return own_ages[0], own_ages[-1]
    shares = scores / scores.sum()
    youngest = int(np.argmax(np.cumsum(shares) >= 0.25))
    oldest = len(shares) - 1 - int(np.argmax(np.cumsum(shares[::-1]) >= 0.25))
    return ages[min(youngest, oldest)], ages[max(youngest, oldest)]
