"""SAM's default configuration, for a stock with no `model.cfg`."""

from collections.abc import Sequence

import numpy as np

from simstudy.stock.configuration import NO_KEY, Configuration, FleetConfiguration, Keys
from simstudy.stock.stock import Fleet


def default_configuration(ages: range, fleets: Sequence[Fleet]) -> Configuration:
    catch_ages = fleets[0].ages
    assert catch_ages is not None
    fished = dict(zip(catch_ages, _last_two_shared(len(catch_ages), 0), strict=True))
    settings = []
    next_catchability = 0
    for number, fleet in enumerate(fleets):
        width = fleet.values.shape[1]
        none = (NO_KEY,) * width
        catchability = _last_two_shared(width, next_catchability) if number else none
        next_catchability = max(catchability) + 1
        settings.append(
            FleetConfiguration(
                sd_keys=(number,) * width,
                catchability_keys=catchability,
                power_keys=none,
                variance_link_keys=none,
                gap_keys=none[1:],
                plus_group=fleet.ages is not None and fleet.ages[-1] == ages[-1],
                biomass="ssb" if fleet.ages is None else None,
            )
        )
    return Configuration(
        fbar_ages=_main_catch_ages(fleets[0], catch_ages),
        f_keys=tuple(fished.get(age, NO_KEY) for age in ages),
        f_sd_keys=tuple(0 if age in fished else NO_KEY for age in ages),
        n_sd_keys=(0,) + (1,) * (len(ages) - 1),
        n_heavy_tails=(0.0,) * len(ages),
        fleets=tuple(settings),
    )


def _last_two_shared(width: int, first_key: int) -> Keys:
    return tuple(first_key + min(column, max(width - 2, 0)) for column in range(width))


def _main_catch_ages(catch: Fleet, ages: range) -> tuple[int, int]:
    """The ages left when the youngest and the oldest quarter of the catch are set aside."""
    caught = np.nansum(catch.values, axis=0)
    quarter = caught.sum() / 4
    youngest = np.argmax(np.cumsum(caught) >= quarter)
    oldest = np.argmax(np.cumsum(caught[::-1]) >= quarter)
    return ages[youngest], ages[-1 - oldest]
