"""Choosing an estimator or a harvest rule without knowing which operating model is true.

A world is a combination of the factors that make the true stock, and a choice is one of all the
others. A loss is the distance from the metric's ideal, and a regret is a loss less that of the best
choice in the same world.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import stdtrit

from simstudy.arrays import Floats, Mask
from simstudy.errors import Faults, InputError, listed
from simstudy.factorial.levels import Labels, position
from simstudy.factorial.responses import Cells, Estimates, Response
from simstudy.reporting.monte_carlo import LEAST_REPLICATES

BEST, TIED, WORSE = "best", "tied", "worse"
# A world within this many standard errors of the worst may be the worst.
_CONTENDING = 3


def world_weights(weights: Mapping[Any, Any], worlds: Labels) -> Floats:
    """The weight of each world. A key is an operating model, a factor, or `FACTOR.LEVEL`."""
    if not isinstance(weights, Mapping):
        raise InputError("weights: give a dict from each operating model to its weight")
    by_factor: dict[Any, dict[Any, Any]] = {}
    for key, weight in weights.items():
        factor, dot, level = str(key).partition(".")
        if isinstance(weight, Mapping):
            by_factor.setdefault(key, {}).update(weight)
        elif dot and factor in worlds and key not in worlds["operating_model"]:
            by_factor.setdefault(factor, {})[level] = weight
        else:
            by_factor.setdefault("operating_model", {})[key] = weight
    faults, product = Faults(), np.ones([len(levels) for levels in worlds.values()])
    for factor, table in by_factor.items():
        with faults.gathering("weights"):
            if factor not in worlds:
                raise InputError(f"{factor} is not among the scenarios' factors, {listed(worlds)}")
            along = np.moveaxis(product, list(worlds).index(factor), -1)
            along *= _of_levels(table, factor, worlds)
    faults.raise_any()
    return product.ravel() / product.sum()


def _of_levels(table: Mapping[Any, Any], factor: str, worlds: Labels) -> Floats:
    weights = np.full(len(worlds[factor]), np.nan)
    for level, weight in table.items():
        if not (isinstance(weight, Real) and 0 <= float(weight) < math.inf):
            raise InputError(f"that of {level} must be a number of at least 0, but is {weight!r}")
        if not np.isnan(weights[at := position(worlds, factor, level)]):
            raise InputError(f"{level} is given two weights")
        weights[at] = weight
    if lacking := [
        x for x, weight in zip(worlds[factor], weights, strict=True) if np.isnan(weight)
    ]:
        raise InputError(f"{factor} has none for {listed(lacking)}; give 0 to leave a level out")
    if not weights.any():
        raise InputError(f"those of {factor} are all 0")
    return weights / weights.max()


@dataclass(frozen=True, eq=False)
class Criterion:
    """One figure for each choice, and how far each lies behind the `leader`.

    `worlds` says where each choice has its figure, unless that is a mean. A `gap` is in the
    direction of loss, and its error is widened for any search among the worlds.
    """

    figures: Estimates
    leader: int
    gaps: Estimates
    worlds: Cells | None = None

    @cached_property
    def standings(self) -> list[str]:
        """Whether each choice is clearly the best, clearly worse than the leader, or neither.

        A leader that beats every rival in a two-sided test at 5% needs no allowance for its being
        chosen (Hung and Fithian 2019, arXiv:1610.03944). Short of that, the test of each rival
        allows for their number, so that a truly best choice is seldom called worse.
        """
        gaps, is_rival = self.gaps, np.arange(len(self.gaps.value)) != self.leader
        has_enough = gaps.n >= LEAST_REPLICATES
        if (has_enough & (gaps.value > gaps.margin))[is_rival].all():
            return [WORSE if rival else BEST for rival in is_rival]
        margins = stdtrit(gaps.freedom, 1 - 0.025 / is_rival.sum()) * gaps.mcse
        return [WORSE if worse else TIED for worse in has_enough & (gaps.value > margins)]


class Decision:
    """The choices of a study in its worlds, judged by one response.

    Attributes:
        choices: For each distinct choice, the positions of those that have its very results, as
            the levels of a factor do for an estimator that ignores it.
        worlds: The positions of the worlds that have weight, and in which some choice has a result.
        unranked: The positions of the choices that lack a result in one of those worlds.
        cells: The cell of each choice in each world.
    """

    def __init__(
        self, response: Response, cells: Cells, weights: Floats, meanings: Sequence[Hashable]
    ) -> None:
        """`cells` has a row for each choice, and a column for each world.

        Choices are one if they have the same of the `meanings`, and the same results.
        """
        self.response = response
        estimates = response.of_cells(cells)
        is_usable = estimates.is_usable
        self.worlds = np.flatnonzero(is_usable.any(axis=0) & (weights > 0))
        is_ranked = is_usable[:, self.worlds].all(axis=1) & bool(len(self.worlds))
        self.unranked = np.flatnonzero(~is_ranked).tolist()
        alike: dict[Hashable, list[int]] = {}
        for at in np.flatnonzero(is_ranked).tolist():
            values = estimates.value[at, self.worlds].tobytes()
            alike.setdefault((meanings[at], values), []).append(at)
        self.choices = list(alike.values())
        index = np.ix_(np.array([group[0] for group in self.choices], int), self.worlds)
        self.cells, self.results = cells[index], estimates[index]
        self.weights = weights[self.worlds]

    def _loss(self, estimates: Estimates) -> Estimates:
        """The distance from the ideal. If that is infinite, it is measured from 0 instead."""
        ideal = self.response.ideal
        side = np.where(estimates.value >= ideal, 1.0, -1.0)
        value = side * (estimates.value - (ideal if math.isfinite(ideal) else 0.0))
        return Estimates(value, side[..., None] * estimates.deviations, estimates.n)

    @cached_property
    def by_world(self) -> list[Criterion]:
        """In each world, the results, whose gaps are the regrets."""
        return [self._in_world(world) for world in range(len(self.worlds))]

    def _in_world(self, world: int) -> Criterion:
        cells, results = self.cells[:, world], self.results[:, world]
        leader, tried = int(self._loss(results).value.argmin()), set()
        while True:
            tried.add(leader)
            rivals, best = self.response.paired(cells, np.full_like(cells, cells[leader]))
            gaps = self._loss(rivals) - self._loss(best)
            # A choice may have led only because it failed on the hardest replicates.
            if (challenger := int(np.nanargmin(gaps.value))) in tried or not gaps.value[challenger]:
                break
            leader = challenger
        # Two choices with no replicate in common can only be compared unpaired.
        unpaired = self._loss(results) - self._loss(results[leader])
        gaps = _either(gaps.is_usable, gaps, unpaired)
        return Criterion(results, leader, replace(gaps, value=np.maximum(gaps.value, 0.0)))

    @cached_property
    def regrets(self) -> Estimates:
        """By choice and world."""
        return _stacked([world.gaps for world in self.by_world], axis=1)

    def worst_among(self, worlds: Cells | slice) -> Criterion:
        """A loss is taken as the leader's plus the regret, so that failed fits earn no rank."""
        least = self._loss(_stacked([world.figures[world.leader] for world in self.by_world]))
        regrets = self.regrets
        losses = Estimates(
            least.value + regrets.value, least.deviations + regrets.deviations, regrets.n
        )
        return _by_worst(losses[:, worlds], self.results[:, worlds])

    @cached_property
    def criteria(self) -> dict[str, Criterion]:
        """The figures that rank the choices over all the worlds."""
        regret = self.regrets.mean((1,), self.weights)
        leader = int(regret.value.argmin())
        return {
            "worst_case": self.worst_among(slice(None)),
            "max_regret": _by_worst(self.regrets, self.regrets),
            "mean_regret": Criterion(regret, leader, regret - regret[leader]),
        }


def _either(condition: Mask, one: Estimates, other: Estimates) -> Estimates:
    return Estimates(
        np.where(condition, one.value, other.value),
        np.where(condition[..., None], one.deviations, other.deviations),
        np.where(condition, one.n, other.n),
    )


def _stacked(parts: Sequence[Estimates], axis: int = 0) -> Estimates:
    names = "value", "deviations", "n"
    return Estimates(*(np.stack([getattr(part, name) for part in parts], axis) for name in names))


def _by_worst(losses: Estimates, shown: Estimates) -> Criterion:
    """Rank by the greatest loss. A rival's must pass the leader's loss in every world."""
    worst = losses.value.argmax(axis=1)
    index = np.arange(len(worst)), worst
    leader, gaps = int(losses.value[index].argmin()), []
    for choice, world in enumerate(worst):
        excess = losses[choice, world] - losses[leader]
        with np.errstate(divide="ignore", invalid="ignore"):
            gap = excess[int(np.nan_to_num(excess.value / excess.mcse).argmin())]
        below = losses[choice, world] - losses[choice]
        contenders = np.unique(below.value[~(below.value > _CONTENDING * below.mcse)])
        widened = stdtrit(gap.freedom, 1 - 0.025 / len(contenders)) / stdtrit(gap.freedom, 0.975)
        gaps.append(replace(gap, deviations=np.nan_to_num(widened) * gap.deviations))
    return Criterion(shown[index], leader, _stacked(gaps), worst)
