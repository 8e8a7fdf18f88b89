"""95% intervals for the years and the multiplier of a window that was searched for."""

import math
from collections.abc import Iterable

import numpy as np

from simstudy.arrays import Floats, Mask
from simstudy.metrics.coverage import NOMINAL_COVERAGE, Z_95
from simstudy.protocols.evidence import NEARLY_AS_WELL, Explanation, normal_slopes

_DRAWS, _GRID_POINTS = 1000, 33


def year_ranges(explanation: Explanation) -> tuple[range, range]:
    """The 95% ranges of the first and the last year, from the windows that fit nearly as well."""
    scores, best = explanation.scores, _position(explanation)
    is_alike = np.sign(scores.effects) == np.sign(scores.effects[best])
    near = is_alike & (scores.statistics >= scores.statistics[best] - NEARLY_AS_WELL)
    first, last = (
        range(int(years[near].min()), int(years[near].max()) + 1)
        for years in (scores.first_years, scores.last_years)
    )
    return first, last


def inverse_window(explanation: Explanation) -> range | None:
    """The best window with an effect in the other direction, if it fits nearly as well."""
    scores, best = explanation.scores, _position(explanation)
    others = np.where(scores.effects * scores.effects[best] < 0, scores.statistics, -np.inf)
    is_near = others.max() >= scores.statistics[best] - NEARLY_AS_WELL
    return scores.window(others.argmax()) if is_near else None


def searched_interval(explanation: Explanation) -> tuple[float, float]:
    """The multipliers that a likelihood-ratio test does not reject, with the years searched.

    The test's threshold is high near 1, where the search finds a window by chance, and falls to
    that of a named window where the effect fixes the years. Normal draws give it for each effect.
    """
    scores, best = explanation.scores, _position(explanation)
    if len(scores.effects) == 1:
        ends = scores.effects[0] + np.array([-Z_95, Z_95]) / np.sqrt(scores.precisions[0])
        return scores.multiplier(ends[0]), scores.multiplier(ends[1])
    near = _overlapping(explanation)
    roots, greatest = np.sqrt(scores.precisions)[:, None], scores.statistics[near].max()
    # This takes the yearly slopes to each window's effect in standard errors.
    to_z = scores.indicators / roots
    noise = to_z @ normal_slopes(scores.information, _DRAWS).draws

    def excess(effect: float) -> float:
        """Of the likelihood ratio against this effect, over its threshold."""
        given = np.where(near, (2 * scores.effects - effect) * effect * scores.precisions, -np.inf)
        expected = to_z @ (scores.information @ scores.indicators[given.argmax()])
        z = noise + effect * expected[:, None]
        drawn = np.maximum(z.max(axis=0), -z.min(axis=0)) ** 2
        z -= effect * roots / 2
        z *= 2 * effect * roots
        drawn -= z.max(axis=0)
        return float(greatest - given.max() - np.quantile(drawn, NOMINAL_COVERAGE))

    # No effect lies further out than the highest threshold allows any window to reach.
    highest = np.quantile((noise**2).max(axis=0), NOMINAL_COVERAGE)
    room = np.where(near, highest + scores.statistics - greatest, -1)
    reach = np.sqrt(room[room >= 0] / scores.precisions[room >= 0])
    outer = (scores.effects[room >= 0] - reach).min(), (scores.effects[room >= 0] + reach).max()
    grids = (np.linspace(each, scores.effects[best], _GRID_POINTS) for each in outer)
    low, high = (_first_accepted(grid, map(excess, grid)) for grid in grids)
    return scores.multiplier(low), scores.multiplier(high)


def _first_accepted(grid: Floats, excesses: Iterable[float]) -> float:
    last = math.nan
    for at, excess in enumerate(excesses):
        if excess <= 0:
            return float(np.interp(0, [excess, last], grid[[at, at - 1]]) if at else grid[0])
        last = excess
    return float(grid[-1])


def _overlapping(explanation: Explanation) -> Mask:
    """The windows of the same episode. The years outside it can fit the inverse as well."""
    indicators = explanation.scores.indicators
    own = indicators[_position(explanation)]
    return indicators @ own >= np.minimum(indicators.sum(axis=1), own.sum()) / 2


def _position(explanation: Explanation) -> int:
    position = explanation.scores.position(explanation.window)
    assert position is not None
    return position
