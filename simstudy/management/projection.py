"""SAM's stochastic short-term forecast (Nielsen and Berg 2014), one year at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from simstudy.arrays import Floats
from simstudy.errors import InputError
from simstudy.limits import check_limit
from simstudy.management.biology import BiologyTables, f_by_fleet
from simstudy.management.draws import Draws, Level, next_numbers
from simstudy.protocols.estimate import Estimate
from simstudy.stock.ranges import overlap, span
from simstudy.stock.stock import Stock

Randomness = Callable[[int], np.random.Generator]
"""The random numbers of each year of a forecast."""


@dataclass(frozen=True, kw_only=True)
class ForecastSettings:
    """Biology is averaged over `biology_years`, up to the base year.

    Recruits are drawn from the estimates since `recruitment_from`, or else of the last
    `recruitment_years`. With `selectivity_years`, selectivity is fixed at its mean over that many
    last years of the catch; without, each draw keeps its own, which goes on changing.
    """

    draws: int = 1000
    biology_years: int = 5
    recruitment_years: int = 10
    recruitment_from: int | None = None
    selectivity_years: int | None = None

    def __post_init__(self) -> None:
        for name in ("draws", "biology_years", "recruitment_years", "selectivity_years"):
            if (value := getattr(self, name)) is not None and value < 1:
                raise InputError(f"{name} must be at least 1, but is {value}")
        check_limit("draws", self.draws, "draws")

    def in_words(self) -> str:
        recruits = f"the last {self.recruitment_years} years"
        if self.recruitment_from is not None:
            recruits = f"{self.recruitment_from} onwards"
        selectivity = "a selectivity that differs between draws"
        if self.selectivity_years:
            selectivity = f"the mean selectivity of the last {self.selectivity_years} catch years"
        return (
            f"{self.draws:,} draws, with the mean biology of the last {self.biology_years} years, "
            f"recruitment resampled from {recruits}, and {selectivity}."
        )

    def recruitment_window(self, years: range) -> range:
        """The years whose recruitment is resampled, among the `years` up to the base year."""
        if self.recruitment_from is None:
            return years[-self.recruitment_years :]
        if self.recruitment_from not in years:
            raise InputError(
                f"recruitment_from is {self.recruitment_from}, which is not within {span(years)}"
            )
        return range(self.recruitment_from, years.stop)


def last_complete_year(stock: Stock, estimate: Estimate) -> int | None:
    """The last year for which the estimate has N and F at all ages."""
    values = estimate.quantities
    if not {"n_at_age", "f_at_age"} <= values.keys():
        return None
    is_complete = np.isfinite(values["n_at_age"] + values["f_at_age"]).all(axis=1)
    return stock.years[np.flatnonzero(is_complete)[-1]] if is_complete.any() else None


class Projection:
    """An estimate without `forecast_errors` is taken as exact, so that only recruitment varies."""

    def __init__(
        self,
        stock: Stock,
        estimate: Estimate,
        settings: ForecastSettings,
        randomness: Randomness,
        base_year: int,
    ) -> None:
        self.settings, self.base_year, self._randomness = settings, base_year, randomness
        self._stock, self._values = stock, estimate.quantities
        self._errors = estimate.forecast_errors
        self.tables = BiologyTables.of(stock, self._values)
        self._means = self.tables.means(base_year, settings.biology_years)
        self.recruitment_years = settings.recruitment_window(range(stock.years[0], base_year + 1))
        pool = self._values["n_at_age"][overlap(self.recruitment_years, stock.years), 0]
        self._recruits = pool[np.isfinite(pool)]
        self._noise: dict[int, tuple[Floats, Floats | float]] = {}

    def first(self) -> Draws:
        at, count = self._stock.years.index(self.base_year), self.settings.draws
        n, f = self._values["n_at_age"][at], f_by_fleet(self._values)[at]
        factors = np.ones((n.size + f.size, count))
        if self._errors:
            rng = self._randomness(self.base_year)
            factors = _lognormal(_root(self._errors.states[self.base_year]), rng, count)
        pattern = f[..., None] * factors[len(n) :].reshape(*f.shape, count)
        return self._draws(self.base_year, n[:, None] * factors[: len(n)], pattern)

    def after(self, last: Draws, level: Level) -> Draws:
        """The next year, if the `last` is fished at that level. Its random numbers are fixed."""
        year, pattern = last.year + 1, last.pattern
        biology = self.tables.in_year(year, self._means)
        if self._selectivity is not None:
            pattern = self._selectivity[..., None] * last.pattern_fbar
        # As in SAM, survival into a year has that year's natural mortality.
        z = level * pattern.sum(axis=0) + biology.m[:, None]
        n = next_numbers(last.n, z, self.tables.plus_group)
        of_n, f_steps = self._noise_of(year, pattern.shape)
        n[0] = 1.0
        return Draws(year, n * of_n, pattern * f_steps, biology, self.tables.fbar_ages)

    def _draws(self, year: int, n: Floats, pattern: Floats) -> Draws:
        biology = self.tables.in_year(year, self._means)
        return Draws(year, n, pattern, biology, self.tables.fbar_ages)

    def _noise_of(self, year: int, shape: tuple[int, ...]) -> tuple[Floats, Floats | float]:
        """A year's random factors of N (recruits in the first row, then survival) and of F."""
        if year not in self._noise:
            rng, count = self._randomness(year), self.settings.draws
            of_n = np.ones(shape[1:])
            f_steps: Floats | float = 1.0
            # Each year class is drawn equally often, as far as the count allows.
            of_n[0] = rng.permutation(np.resize(rng.permutation(self._recruits), count))
            if self._errors:
                of_n[1:] = _lognormal(self._survival_root, rng, count)
                if self._selectivity is None:
                    f_steps = _lognormal(self._f_step_root, rng, count).reshape(shape)
            self._noise[year] = of_n, f_steps
        return self._noise[year]

    @cached_property
    def _survival_root(self) -> Floats:
        assert self._errors
        return _root(self._errors.survival)

    @cached_property
    def _f_step_root(self) -> Floats:
        assert self._errors
        return _root(self._errors.f_steps)

    @cached_property
    def selectivity_years(self) -> range | None:
        if (count := self.settings.selectivity_years) is None:
            return None
        years = self._stock.catch_years
        return range(years.start, min(years.stop, self.base_year + 1))[-count:]

    @cached_property
    def _selectivity(self) -> Floats | None:
        if (years := self.selectivity_years) is None:
            return None
        f = np.nanmean(f_by_fleet(self._values)[overlap(years, self._stock.years)], axis=0)
        return f / f.sum(axis=0)[self.tables.fbar_ages].mean()


def _root(covariance: Floats) -> Floats:
    """The symmetric square root, which is unique and exists even where ages share their F."""
    variances, directions = np.linalg.eigh(covariance)
    variances[variances < 1e-12 * variances.max(initial=0.0)] = 0.0
    return (directions * np.sqrt(variances)) @ directions.T


def _lognormal(root: Floats, rng: np.random.Generator, count: int) -> Floats:
    """Draw in antithetic pairs, which cost half as much and make the medians more precise."""
    errors = root @ rng.standard_normal((len(root), (count + 1) // 2))
    return np.exp(np.hstack([errors, -errors])[:, :count])
