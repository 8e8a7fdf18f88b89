"""Changes to a true stock that its estimators are not told of: steps, ramps and random walks.

In the year t of its window, counted from 1, a change takes a quantity x to

    x · multiplier^r · exp(ε[1] + … + ε[t]) + r · add        r = min(t / rise_years, 1)

with ε ~ N(0, sd²). Without `rise_years`, r is 1. Outside the window, x is what it would have been.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from simstudy.arrays import ByYear, ByYearAge, Mask
from simstudy.errors import Faults, InputError
from simstudy.protocols.operating_model import PopulationChange, Streams
from simstudy.stock.configuration import NO_KEY
from simstudy.stock.fleet import Fleet, FleetNames, with_fields
from simstudy.stock.ranges import overlap, span
from simstudy.stock.selection import ALL_CATCH, Window, age_mask, named_surveys
from simstudy.stock.stock import Stock

Quantity = Literal["f", "selectivity", "natural_mortality", "recruitment", "catchability"]
_OF_FISHING = ("f", "selectivity")


@dataclass(frozen=True, kw_only=True)
class Change(Window):
    """A change `of` one quantity within a window, at some `ages` and in some `fleets` or in all.

    With `by_age`, each age has a random walk of its own. F and selectivity differ only in a closed
    loop, where a change of selectivity still takes the TAC, and a change of F does not.
    """

    of: Quantity
    multiplier: float = 1.0
    add: float = 0.0
    rise_years: int | None = None
    sd: float = 0.0
    by_age: bool = False
    ages: tuple[int, ...] = ()
    fleets: FleetNames = ()

    def __post_init__(self) -> None:
        faults, is_of_m = Faults(), self.of == "natural_mortality"
        if not (0 < self.multiplier < math.inf or (is_of_m and self.multiplier == 0)):
            least = "0 or more" if is_of_m else "above zero"
            faults.add(f"multiplier: must be {least} and finite, but is {self.multiplier}")
        if not math.isfinite(self.add) or (self.add and not is_of_m):
            faults.add("add: only natural mortality takes an amount to add, which must be finite")
        if not 0 <= self.sd < math.inf:
            faults.add(f"sd: a standard deviation must be 0 or more, but it is {self.sd}")
        if self.rise_years is not None and self.rise_years < 1:
            faults.add(f"rise_years: must be at least 1, but is {self.rise_years}")
        if self.of == "recruitment" and (self.ages or self.by_age):
            faults.add("recruitment is of the first age, so it takes neither ages nor by_age")
        if self.of in ("recruitment", "natural_mortality") and self.fleets:
            faults.add("fleets: only F, selectivity and catchability belong to a fleet")
        if self.of == "selectivity" and not (self.ages or self.by_age or self.fleets):
            faults.add('a change of selectivity needs ages; for all ages alike, give of = "f"')
        faults.raise_any()

    @property
    def is_neutral(self) -> bool:
        return (self.multiplier, self.add, self.sd) == (1, 0, 0)

    def idle_options(self, stock: Stock) -> dict[str, str]:
        idle = super().idle_options(stock)
        if not self.sd:
            idle["by_age"] = "it is of a random walk, and sd is 0"
        if (self.multiplier, self.add) == (1, 0):
            idle["rise_years"] = "there is no multiplier or amount to rise to"
        return idle


class _Course:
    """One change on a stock's axes. `fleets` are the positions of those that it applies to."""

    def __init__(self, label: str, change: Change, stock: Stock) -> None:
        self.change, self._stream = change, f"change {label}"
        self.years, self.ages = change.lasting_years(stock), age_mask(stock, change.ages)
        self._rows = overlap(self.years, stock.years)
        self._rise = np.zeros((len(stock.years), 1))
        rises = np.arange(1, len(self.years) + 1) / (change.rise_years or 1)
        self._rise[self._rows, 0] = np.minimum(rises, 1)
        self.trend: ByYearAge = change.multiplier ** (self._rise * self.ages)
        self.added: ByYearAge = change.add * self._rise * self.ages
        faults = Faults()
        with faults.gathering("fleets"):
            self.fleets = self._named_fleets(stock)
        faults.raise_any()

    def _named_fleets(self, stock: Stock) -> list[int]:
        change = self.change
        if change.of != "catchability":
            named = () if ALL_CATCH in change.fleets else change.fleets
            return np.flatnonzero(stock.fleet_mask(named)).tolist()
        surveys = named_surveys(stock, change.fleets)
        if not (change.ages or change.by_age):
            return surveys
        for survey in (stock.fleets[at] for at in surveys if change.fleets):
            if survey.ages is None:
                raise InputError(f"{survey.name!r} is a biomass index, and so has no ages")
        return [at for at in surveys if stock.fleets[at].ages]

    def refuse_without_effect(self, stock: Stock) -> None:
        if self.change.of in _OF_FISHING:
            keys = np.array([stock.configuration.fishing[at].keys for at in self.fleets])
            if not (keys[:, self.ages] != NO_KEY).any():
                raise InputError("ages: those fleets fish none of them, so there is no F to change")
        if self.change.of == "catchability":
            surveys = (stock.fleets[at] for at in self.fleets)
            seen = (s.over(self.years)[:, self.ages[_columns(s, stock)]] for s in surveys)
            if all(np.isnan(cells).all() for cells in seen):
                raise InputError(
                    f"those surveys have no observation at those ages from {span(self.years)}, so "
                    "there is no catchability to change"
                )

    def factor(self, streams: Streams) -> ByYearAge:
        change = self.change
        if not change.sd:
            return self.trend
        size = len(self.years), len(self.ages) if change.by_age else 1
        walk = streams(self._stream).normal(0, change.sd, size).cumsum(axis=0)
        factor = self.trend.copy()
        factor[self._rows] *= np.exp(walk * self.ages)
        return factor


class Changes:
    """An operating model's changes, by their labels, for one stock.

    One that can have no effect on this stock is refused, unless they `may_be_idle`.
    """

    def __init__(
        self, changes: Mapping[str, Change], stock: Stock, may_be_idle: bool = False
    ) -> None:
        self._stock, faults = stock, Faults()
        self._courses: list[_Course] = []
        for label, change in changes.items():
            with faults.gathering(f"changes.{label}"):
                course = _Course(label, change, stock)
                if not may_be_idle:
                    course.refuse_without_effect(stock)
                if not change.is_neutral:
                    self._courses.append(course)
        faults.raise_any()
        self._of_surveys = [c for c in self._courses if c.change.of == "catchability"]
        self._of_population = [c for c in self._courses if c.change.of != "catchability"]
        if any(course.change.add < 0 for course in self._courses):
            self._refuse_negative_m(changes)

    def _refuse_negative_m(self, changes: Mapping[str, Change]) -> None:
        trend = self._combined([course.trend for course in self._of_population])
        if (self._stock.natural_mortality * trend.m_factor + trend.m_added < 0).any():
            label = next(label for label, change in changes.items() if change.add < 0)
            raise InputError(f"changes.{label}: add: it must leave natural mortality at 0 or more")

    @property
    def moves_population(self) -> bool:
        return bool(self._of_population)

    def population(self, streams: Streams) -> PopulationChange | None:
        """Return one replicate's changes of F, M and recruitment, if there are any."""
        if not any(course.change.sd for course in self._of_population):
            return self._without_walks
        return self._combined([course.factor(streams) for course in self._of_population])

    @cached_property
    def _without_walks(self) -> PopulationChange | None:
        trends = [course.trend for course in self._of_population]
        return self._combined(trends) if trends else None

    def _combined(self, factors: list[ByYearAge]) -> PopulationChange:
        years, ages = self._stock.shape
        effort, selectivity = np.ones((2, years, len(self._stock.fishing_fleets), ages))
        (m_factor, recruitment), m_added = np.ones((2, years, ages)), np.zeros((years, ages))
        for course, factor in zip(self._of_population, factors, strict=True):
            match course.change.of:
                case "f":
                    effort[:, course.fleets] *= factor[:, None]
                case "selectivity":
                    selectivity[:, course.fleets] *= factor[:, None]
                case "natural_mortality":
                    m_factor *= factor
                    m_added += course.added
                case "recruitment":
                    recruitment *= factor
        return PopulationChange(
            effort=effort,
            selectivity=selectivity,
            m_factor=m_factor,
            m_added=m_added,
            recruitment=recruitment[:, 0],
        )

    def with_catchability(self, data: Stock, streams: Streams) -> tuple[Stock, ByYear | float]:
        """Return the data under the changes of catchability, and their yearly multiplier.

        That multiplier is the geometric mean over the surveys and ages that any change applies to.
        """
        if not self._of_surveys:
            return data, 1.0
        factors = np.ones((len(data.fleets), *data.shape))
        for course in self._of_surveys:
            factors[course.fleets] *= course.factor(streams)
        surveys = list(data.surveys)
        for number, survey in enumerate(surveys):
            cells = overlap(survey.years, data.years), _columns(survey, data)
            factor = factors[len(data.fishing_fleets) + number][cells]
            surveys[number] = survey.with_values(survey.values * factor)
        changed = factors.transpose(1, 0, 2)[:, self._changed_cells]
        yearly = np.exp(np.log(changed).mean(axis=1)) if changed.size else 1.0
        return with_fields(data, surveys=tuple(surveys)), yearly

    @cached_property
    def _changed_cells(self) -> Mask:
        """By fleet and age, whether a change of catchability applies."""
        stock = self._stock
        cells = np.zeros((len(stock.fleets), len(stock.ages)), dtype=bool)
        for course in self._of_surveys:
            for at in course.fleets:
                columns = _columns(stock.fleets[at], stock)
                cells[at, columns] |= course.ages[columns]
        return cells


def _columns(survey: Fleet, stock: Stock) -> slice:
    """A survey's ages among the stock's. The first age stands for a biomass index."""
    return overlap(survey.ages or stock.ages[:1], stock.ages)
