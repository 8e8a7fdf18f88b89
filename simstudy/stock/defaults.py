"""SAM's default configuration, for a stock with no `model.cfg`."""

from collections.abc import Sequence

import numpy as np

from simstudy.arrays import ByYearAge
from simstudy.stock.configuration import NO_KEY, Configuration, FleetConfiguration, Keys
from simstudy.stock.stock import Fleet, overlap


def default_configuration(
    ages: range, fleets: Sequence[Fleet], catch_weight: ByYearAge | None = None
) -> Configuration:
    """`catch_weight` runs over the years of all the fleets, and `ages`."""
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
        fbar_ages=_fbar_ages(fleets, ages, catch_weight),
        f_keys=tuple(fished.get(age, NO_KEY) for age in ages),
        f_sd_keys=tuple(0 if age in fished else NO_KEY for age in ages),
        n_sd_keys=(0,) + (1,) * (len(ages) - 1),
        n_heavy_tails=(0.0,) * len(ages),
        fleets=tuple(settings),
    )


def _last_two_shared(width: int, first_key: int) -> Keys:
    return tuple(first_key + min(column, max(width - 2, 0)) for column in range(width))


def _fbar_ages(fleets: Sequence[Fleet], ages: range, weight: ByYearAge | None) -> tuple[int, int]:
    """The middle half of the ages, each weighted by its mean of log catch times catch weight."""
    catch = fleets[0]
    assert catch.ages is not None
    shares = np.log(catch.values, out=np.zeros(catch.values.shape), where=catch.values > 0)
    if weight is not None:
        start = catch.years.start - min(fleet.years.start for fleet in fleets)
        shares *= weight[start : start + len(catch.years), overlap(catch.ages, ages)]
    shares = np.maximum(shares.sum(axis=0) / np.maximum((catch.values > 0).sum(axis=0), 1), 0)
    if not shares.any():
        return catch.ages[0], catch.ages[-1]
    youngest = np.argmax(np.cumsum(shares) >= shares.sum() / 4)
    oldest = np.argmax(np.cumsum(shares[::-1]) >= shares.sum() / 4)
    return catch.ages[youngest], catch.ages[-1 - oldest]
