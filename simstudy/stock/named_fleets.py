"""The fleets and the ages that an option names."""

from collections.abc import Collection

import numpy as np

from simstudy.arrays import Mask
from simstudy.errors import InputError, unknown
from simstudy.stock.catch_fleets import FleetNames
from simstudy.stock.ranges import span
from simstudy.stock.stock import Stock

ALL_CATCH = "catch"


def named_fleets(stock: Stock, wanted: FleetNames) -> list[int]:
    """Return the positions among all the stock's fleets, or with none `wanted` the surveys'.

    A fleet is given by its name or by SAM's number from 1, and `catch` stands for all the catch.
    """
    fleets = stock.fleets
    names, numbers = [fleet.name for fleet in fleets], range(1, len(fleets) + 1)
    positions: set[int] = set()
    for name in wanted:
        if name in names:
            positions |= {at for at, known in enumerate(names) if known == name}
        elif name == ALL_CATCH:
            positions |= {at for at, fleet in enumerate(fleets) if not fleet.is_survey}
        elif str(name) in map(str, numbers):
            positions.add(int(name) - 1)
        else:
            fault = unknown("fleet", str(name), {*names, ALL_CATCH})
            raise InputError(f"{fault} (or give SAM's number of the fleet, from {span(numbers)})")
    return sorted(positions) or [at for at, fleet in enumerate(fleets) if fleet.is_survey]


def named_surveys(stock: Stock, wanted: FleetNames) -> list[int]:
    """Like `named_fleets`, for an option that takes only surveys."""
    positions = named_fleets(stock, wanted)
    for fleet in (stock.fleets[at] for at in positions):
        if not fleet.is_survey:
            raise InputError(f"{fleet.name!r} is a catch, and not a survey")
    return positions


def age_mask(stock: Stock, ages: Collection[int]) -> Mask:
    """For each of the stock's ages, whether it is among `ages`. None stands for all."""
    for age in ages:
        if age not in stock.ages:
            raise InputError(f"ages: the stock has no age {age}; its ages are {span(stock.ages)}")
    return np.array([not ages or age in ages for age in stock.ages])
