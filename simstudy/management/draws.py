"""Draws of a stock in one year, and what any multiple of their F would make of them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import brentq

from simstudy.arrays import Floats
from simstudy.management import dynamics
from simstudy.management.biology import YearBiology

Level = float | Floats
"""The multiple of the draws' pattern of F: one for all, or one for each."""


def median(values: Floats) -> float:
    """NumPy's median, at a third of its cost, of values that are all NaN or have none."""
    middle = (len(values) - 1) // 2
    if len(values) % 2:
        return float(np.partition(values, middle)[middle])
    parted = np.partition(values, middle)
    return float(parted[middle] + parted[middle + 1 :].min()) / 2


@dataclass(frozen=True, eq=False)
class Draws:
    """`n` is by age and draw, and the `pattern` of F by fleet, age and draw.

    F is the pattern times a level, so that a year without fishing does not erase the selectivity.
    `scale` is the true over the reported catch, shaped like the pattern, or None if they are equal.
    """

    year: int
    n: Floats
    pattern: Floats
    biology: YearBiology
    fbar_ages: slice
    scale: Floats | None = None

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

    def z(self, level: Level) -> Floats:
        return np.maximum(level * self.total_pattern + self.biology.by_draw.m, dynamics.LEAST_Z)

    def _weighted(self, by_fleet: Floats) -> Floats:
        """Add up the fleets' patterns, each times its own table."""
        return np.einsum("fa...,fa...->a...", by_fleet, self.pattern)

    def caught(self, level: Level, weight: Floats) -> Floats:
        """The total of a `weight` that each caught fish has, by fleet, age and draw."""
        weighted_f = level * self._weighted(weight)
        return dynamics.catch_numbers(self.n, weighted_f, self.z(level)).sum(axis=0)

    def catch(self, level: Level, *, landed: bool = False, reported: bool = False) -> Floats:
        """The weight of the true catch, or of the part that is `landed` or `reported`."""
        biology = self.biology.by_draw
        weight = biology.landed_weight if landed else biology.catch_weight
        if reported and self.scale is not None:
            weight = weight / self.scale
        return self.caught(level, weight)

    def ssb(self, level: Level) -> Floats:
        before = level * self._pattern_before_spawning if self.is_fished_before_spawning else 0.0
        return dynamics.ssb(self.n, before, self.biology.by_draw.spawning_weight)

    @cached_property
    def _pattern_before_spawning(self) -> Floats:
        return self._weighted(self.biology.by_draw.f_before_spawning)

    @cached_property
    def is_fished_before_spawning(self) -> bool:
        """Whether this year's F affects this year's SSB."""
        if not self.biology.f_before_spawning.any():
            return False
        return bool((self._pattern_before_spawning * self.biology.by_draw.mature_weight).any())


def next_numbers(n: Floats, z: Floats, plus_group: bool) -> Floats:
    """The survivors, a year older along the first axis, with no recruits."""
    older = dynamics.survivors(n, z, plus_group)
    return np.concatenate([np.zeros_like(older[:1]), older])


def level_where(value: Callable[[float], float], target: float, most: float) -> float | None:
    """The level from 0 to `most` at which a monotone `value` is the target, if there is one."""
    at_zero = value(0.0) - target
    if at_zero == 0:
        return 0.0
    if at_zero * (value(most) - target) > 0:
        return None
    return float(brentq(lambda level: value(level) - target, 0.0, most, xtol=1e-300, rtol=1e-12))
