"""A stock: its fleets' observations, its biology and its configuration."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, is_dataclass, replace
from typing import Any

import numpy as np

from simstudy.arrays import ByYear, ByYearAge, Floats
from simstudy.errors import InputError
from simstudy.stock.configuration import Configuration

BIOLOGY = (
    "natural_mortality",
    "maturity",
    "stock_weight",
    "catch_weight",
    "f_before_spawning",
    "m_before_spawning",
    "landed_fraction",
    "landed_weight",
    "discard_weight",
)


def overlap(inner: range, outer: range) -> slice:
    """The positions in `outer` of the labels that it shares with `inner`."""
    start = min(max(inner.start, outer.start), outer.stop)
    return slice(start - outer.start, max(min(inner.stop, outer.stop), start) - outer.start)


def span(labels: range) -> str:
    return f"{labels.start} to {labels.stop - 1}"


@dataclass(frozen=True, eq=False)
class Fleet:
    """Catch numbers or a survey index, over the fleet's own years and ages.

    NaN is missing. A biomass index has no `ages` and one column. `timing` is the share of the
    year that has passed when a survey is taken.
    """

    name: str
    years: range
    ages: range | None
    values: ByYearAge
    timing: float = 0.0

    def over(self, years: range) -> ByYearAge:
        """The values in `years`, NaN where the fleet has none."""
        values = np.full((len(years), self.values.shape[1]), np.nan)
        values[overlap(self.years, years)] = self.values[overlap(years, self.years)]
        return values

    def peel(self, count: int) -> "Fleet":
        years = self.years[: max(len(self.years) - count, 0)]
        return replace(self, years=years, values=self.values[: len(years)])


@dataclass(frozen=True, eq=False)
class CatchBounds:
    """Limits on each year's total catch weight; NaN where a year has none."""

    lower: ByYear
    upper: ByYear


@dataclass(frozen=True, eq=False, kw_only=True)
class Stock:
    """All that an assessment is given. Tables run over `years` and `ages`.

    A built-in stock has no real observations, only their layout, and `known` holds the figures
    that its truth is simulated from.
    """

    name: str
    years: range
    ages: range
    catch: Fleet
    surveys: tuple[Fleet, ...]
    configuration: Configuration
    natural_mortality: ByYearAge
    maturity: ByYearAge
    stock_weight: ByYearAge
    catch_weight: ByYearAge
    f_before_spawning: ByYearAge
    m_before_spawning: ByYearAge
    landed_fraction: ByYearAge
    landed_weight: ByYearAge
    discard_weight: ByYearAge
    survey_weight: ByYearAge | None = None
    environment: ByYear | None = None
    catch_bounds: Mapping[str, CatchBounds] = field(default_factory=dict)
    known: Mapping[str, Floats] | None = None
    peeled: int = 0

    @property
    def fleets(self) -> tuple[Fleet, ...]:
        return (self.catch, *self.surveys)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.years), len(self.ages)

    @property
    def catch_ages(self) -> range:
        assert self.catch.ages is not None
        return self.catch.ages

    @property
    def catch_at_age(self) -> ByYearAge:
        """Reported catch numbers over all years and ages, NaN where there are none."""
        values = np.full(self.shape, np.nan)
        values[:, overlap(self.catch_ages, self.ages)] = self.catch.over(self.years)
        return values

    @property
    def reported_catch(self) -> ByYear:
        """The weight of each year's reported catch, NaN where there is none."""
        total = np.nansum(self.catch_at_age * self.catch_weight, axis=1)
        return np.where(total > 0, total, np.nan)

    def with_catch(self, catch_at_age: ByYearAge) -> "Stock":
        cells = overlap(self.catch.years, self.years), overlap(self.catch_ages, self.ages)
        return replace(self, catch=replace(self.catch, values=catch_at_age[cells]))

    def peel(self, count: int) -> "Stock":
        """The stock without each fleet's own last `count` years."""
        if count and count > len(self.catch.years) - 3:
            raise InputError(f"{count} peels leave fewer than 3 years of catch")
        kept = slice(len(self.years) - count)
        tables = (*BIOLOGY, "survey_weight", "environment")
        return replace(
            self,
            years=self.years[kept],
            catch=self.catch.peel(count),
            surveys=tuple(survey.peel(count) for survey in self.surveys),
            catch_bounds={
                name: CatchBounds(bounds.lower[kept], bounds.upper[kept])
                for name, bounds in self.catch_bounds.items()
            },
            peeled=self.peeled + count,
            **{name: table[kept] for name in tables if (table := getattr(self, name)) is not None},
        )

    def lock(self) -> None:
        """Make the arrays read-only, so that one estimator cannot change what the next one sees."""
        tables = [getattr(self, name) for name in BIOLOGY] + [fleet.values for fleet in self.fleets]
        for table in tables:
            table.flags.writeable = False

    def digests(self) -> dict[str, str]:
        """A hash of each part of the data, so that a change can be named."""
        parts = (part.name for part in fields(self) if part.name not in ("name", "peeled"))
        return {name: hashlib.sha256(_canonical(getattr(self, name))).hexdigest() for name in parts}


def _canonical(value: Any) -> bytes:
    if isinstance(value, np.ndarray):
        return np.where(np.isnan(value), np.nan, value + 0.0).astype("<f8").tobytes()
    if is_dataclass(value):
        value = {part.name: getattr(value, part.name) for part in fields(value)}
    if isinstance(value, Mapping):
        value = tuple(sorted(value.items()))
    if isinstance(value, tuple):
        return b"(" + b",".join(map(_canonical, value)) + b")"
    return repr(value).encode()
