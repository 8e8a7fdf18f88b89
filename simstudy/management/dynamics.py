"""Survival, the plus group, catch, landings and SSB, each defined once.

The fit, the forecast, the equilibrium, the metrics and the closed loop all call these. With
Z = F + M, and pF and pM the shares of F and M that come before spawning:

    survivors   N[a+1] = N[a] exp(−Z[a]), and a plus group also keeps its own survivors
    catch       C = N F (1 − exp(−Z)) / Z, which is Baranov's equation
    landings    Σ C × landed fraction × landed weight
    SSB         Σ N exp(−pF F − pM M) × maturity × stock weight, over all ages

Age is the first axis of every array. A fit holds its numbers as JAX's logs, so each equation takes
the `Arithmetic` to work in. Mortalities that are subtracted or exponentiated are never logs.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from simstudy.arrays import Floats

LEAST_Z = 1e-300
"""Baranov's equation divides by Z, so a Z of 0 is raised to this."""


@dataclass(frozen=True, kw_only=True)
class Arithmetic:
    """The operations on numbers of fish, as they are or as logs.

    `of` takes a plain value to that scale, `surviving` applies a mortality, and `total` adds up
    the ages.
    """

    arrays: ModuleType
    of: Callable[[Any], Any]
    times: Callable[[Any, Any], Any]
    plus: Callable[[Any, Any], Any]
    surviving: Callable[[Any, Any], Any]
    total: Callable[[Any], Any]


def plain(arrays: ModuleType) -> Arithmetic:
    """The arithmetic of numbers as they are, in NumPy or in JAX."""
    return Arithmetic(
        arrays=arrays,
        of=arrays.asarray,
        times=operator.mul,
        plus=operator.add,
        surviving=lambda numbers, mortality: numbers * arrays.exp(-mortality),
        total=lambda values: values.sum(axis=0),
    )


PLAIN = plain(np)


def survivors(n: Any, z: Any, plus_group: bool, using: Arithmetic = PLAIN) -> Any:
    """Next year's numbers at all ages but the first."""
    alive = using.surviving(n, z)
    if not plus_group:
        return alive[:-1]
    return using.arrays.concatenate([alive[:-2], using.plus(alive[-2:-1], alive[-1:])])


def numbers_per_recruit(z: Floats, plus_group: bool) -> Floats:
    """The numbers that `survivors` leaves unchanged, if one fish recruits in each year."""
    numbers = np.exp(z - z.cumsum(axis=0))
    if plus_group:
        numbers[-1] /= -np.expm1(-z[-1])
    return numbers


def catch_numbers(n: Any, f: Any, z: Any, using: Arithmetic = PLAIN) -> Any:
    """The catch at age of the part `f` of the total mortality `z`."""
    return using.times(using.times(n, f), using.of(-using.arrays.expm1(-z) / z))


def landed_weight(landed_fraction: Floats, weight_of_landed_fish: Floats) -> Floats:
    """The landings for each fish that is caught. They are unknown if either table is."""
    return np.where(landed_fraction == 0, 0.0, landed_fraction * weight_of_landed_fish)


def spawning_weight(mature_weight: Any, m_before_spawning: Any, using: Arithmetic = PLAIN) -> Any:
    """The SSB that each fish alive at the start of the year gives, if it is not fished."""
    return using.surviving(mature_weight, m_before_spawning)


def ssb(n: Any, f_before_spawning: Any, weight: Any, using: Arithmetic = PLAIN) -> Any:
    """The SSB, where `weight` is the `spawning_weight`."""
    return using.total(using.times(using.surviving(n, f_before_spawning), weight))
