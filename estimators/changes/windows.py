"""The windows of years in which a cause may have acted, and the prior on its step."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from simstudy.arrays import Floats, Integers, Mask, YearMask
from simstudy.protocols.evidence import CATCH, NATURAL_MORTALITY, Knowledge

LEAST_YEARS = 3
"""A searched window holds at least this many informed years, and leaves as many outside it."""
STEP_SD = 0.5
"""The prior standard deviation of the log multiplier."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Windows:
    """One cause's windows, among the `years` of which some are `informed` about it.

    `bounds` limit the log multiplier.
    """

    years: range
    informed: YearMask
    first_years: Int[np.ndarray, " window"]
    last_years: Int[np.ndarray, " window"]
    prior: Float[np.ndarray, " window"]
    bounds: tuple[float, float] = (-math.inf, math.inf)

    @cached_property
    def indicators(self) -> Bool[np.ndarray, "window year"]:
        years = np.array(self.years)
        return (self.first_years[:, None] <= years) & (years <= self.last_years[:, None])

    def window(self, at: int | np.integer) -> range:
        return range(int(self.first_years[at]), int(self.last_years[at]) + 1)

    def likeness(self, at: int | np.integer) -> Floats:
        """Each window's correlation with that one, over the informed years.

        It is −1 for the window of all the other years, in which the inverse step fits alike.
        """
        marks = self.indicators[:, self.informed]
        centred = marks - marks.mean(axis=1, keepdims=True)
        centred /= np.linalg.norm(centred, axis=1, keepdims=True)
        return centred @ centred[at]


def windows_of(
    cause: str, years: range, informed: YearMask, end: int, knowledge: Knowledge
) -> Windows | None:
    """Return the cause's windows, or None if it has none. One that goes on lasts to the `end`."""
    seen = np.array(years)[informed]
    first, last = (seen[each] for each in np.triu_indices(len(seen), LEAST_YEARS - 1))
    inside = np.searchsorted(seen, last, "right") - np.searchsorted(seen, first)
    is_kept = inside <= len(seen) - LEAST_YEARS
    goes_on = last == seen[-1:]
    if cause in (CATCH, NATURAL_MORTALITY):
        last = np.where(goes_on, end, last)
    else:
        # A step in catchability up to some year is the same model as its inverse after it.
        is_kept &= first > seen[:1]
    if cause == CATCH:
        is_kept &= _is_allowed(first, last, knowledge)
    first, last, prior = first[is_kept], last[is_kept], _halved(goes_on[is_kept])
    if named := knowledge.window:
        # A rival is searched for too, or a step near the named years would be put on the catch.
        is_testable = 0 < ((named[0] <= seen) & (seen <= named[1])).sum() < len(seen)
        is_other = ((first != named[0]) | (last != named[1])) & (cause != CATCH)
        first, last, prior = first[is_other], last[is_other], prior[is_other]
        if is_testable:
            first, last = np.append(first, named[0]), np.append(last, named[1])
            prior = np.append(prior, prior.sum() or 1)
    if not len(prior):
        return None
    return Windows(
        years=years,
        informed=informed,
        first_years=first,
        last_years=last,
        prior=prior / prior.sum(),
        bounds=knowledge.log_bounds if cause == CATCH else (-math.inf, math.inf),
    )


def _is_allowed(first: Integers, last: Integers, knowledge: Knowledge) -> Mask:
    is_allowed = np.ones(len(first), dtype=bool)
    for start, end in knowledge.trusted_periods:
        is_allowed &= (last < start) | (end < first)
    if suspected := knowledge.suspected:
        is_allowed &= (suspected[0] <= first) & (last <= suspected[1])
    return is_allowed


def _halved(goes_on: Mask) -> Floats:
    """The windows that reach the last year have as much weight as all the others."""
    return 1 / np.where(goes_on, goes_on.sum(), (~goes_on).sum())
