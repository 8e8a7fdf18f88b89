"""Draws of a stock in one year, and what any multiple of their F would make of them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import brentq

from simstudy.arrays import ByAge, Floats
from simstudy.management.biology import YearBiology

Level = float | Floats
"""The multiple of the draws' pattern of F: one for all, or one for each."""


def median(values: Floats) -> float:
    """The same as NumPy's median, at a third of its cost for a thousand values."""
    middle = (len(values) - 1) // 2
    if len(values) % 2:
        return float(np.partition(values, middle)[middle])
    parted = np.partition(values, middle)
    return float(parted[middle] + parted[middle + 1 :].min()) / 2


@dataclass(frozen=True, eq=False)
class Draws:
    """`n` is by age and draw, and the `pattern` of F by fleet, age and draw.

    F is the pattern times a level, so that a year without fishing does not erase the selectivity.
    """

    year: int
    n: Floats
    pattern: Floats
    biology: YearBiology
    fbar_ages: slice

    @cached_property
    def total_pattern(self) -> Floats:
        return self.pattern.sum(axis=0)

    @cached_property
    def pattern_fbar(self) -> Floats:
        return self.total_pattern[self.fbar_ages].mean(axis=0)

    @cached_property
    def median_pattern_fbar(self) -> float:
        return median(self.pattern_fbar)

    def level_at(self, fbar: float) -> float:
        """The level of F at which the median Fbar equals `fbar`."""
        return fbar / self.median_pattern_fbar

    def z(self, level: Level, m: ByAge | None = None) -> Floats:
        return level * self.total_pattern + (self.biology.m if m is None else m)[:, None]

    def catch(self, level: Level, weight: Floats | None = None) -> Floats:
        """Baranov's catch weight. `weight` is by fleet and age, if not that of the catch."""
        weight = self.biology.catch_weight if weight is None else weight
        z = np.maximum(self.z(level), 1e-300)
        weighted = np.einsum("fa,fad->ad", weight, self.pattern)
        return level * (self.n * weighted * -np.expm1(-z) / z).sum(axis=0)

    def landings(self, level: Level) -> Floats:
        return self.catch(level, self.biology.landed_weight)

    def ssb(self, level: Level) -> Floats:
        spawners = self.n
        if self.is_fished_before_spawning:
            before = np.einsum("fa,fad->ad", self.biology.f_before_spawning, self.pattern)
            spawners = spawners * np.exp(-level * before)
        return self.biology.spawning_weight @ spawners

    @cached_property
    def is_fished_before_spawning(self) -> bool:
        return bool(self.biology.f_before_spawning.any())


def next_numbers(n: Floats, z: Floats, plus_group: bool) -> Floats:
    """The survivors, a year older along the first axis, with no recruits."""
    alive = n * np.exp(-z)
    older = np.concatenate([np.zeros_like(alive[:1]), alive[:-1]])
    if plus_group:
        older[-1] += alive[-1]
    return older


def level_where(value: Callable[[float], float], target: float, most: float) -> float | None:
    """The level from 0 to `most` at which a monotone `value` is the target, if there is one."""
    at_zero = value(0.0) - target
    if at_zero == 0:
        return 0.0
    if at_zero * (value(most) - target) > 0:
        return None
    return float(brentq(lambda level: value(level) - target, 0.0, most, xtol=1e-300, rtol=1e-12))
