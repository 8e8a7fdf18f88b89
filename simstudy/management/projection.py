"""SAM's stochastic short-term forecast (Nielsen and Berg 2014), one year at a time."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from simstudy.arrays import Floats
from simstudy.errors import InputError
from simstudy.limits import LIMITS, check_limit
from simstudy.management.draws import (
    BiologyTables,
    Draws,
    Level,
    f_by_fleet,
    last_fished,
    next_numbers,
    years_up_to,
)
from simstudy.protocols.estimate import Estimate
from simstudy.stock.ranges import overlap, span
from simstudy.stock.stock import Stock
from simstudy.stock.true_catch import last_catch_scale

Randomness = Callable[[int], np.random.Generator]
"""The random numbers of each year of a forecast."""
_AVERAGES: dict[str, Callable[[Floats], float]] = {
    "geomean": lambda recruits: np.exp(np.log(recruits).mean()),
    "mean": np.mean,
    "median": np.median,
}


@dataclass(frozen=True, kw_only=True)
class ForecastSettings:
    """Biology is averaged over `biology_years`, up to `biology_to`.

    Recruits are drawn from the estimates since `recruitment_from`, or else of `recruitment_years`,
    up to `recruitment_to`. Both windows end in the fit's last year by default, and a negative end
    counts back from that. With `selectivity_years`, selectivity is fixed at its mean over that many
    last fished years; without, each draw keeps its own, which goes on changing.

    `recruits` may be an average of those years' estimates, and with `replace_recruits` the base
    year has them too. A `deterministic` forecast has a single draw, without any error.
    """

    draws: int = 1000
    biology_years: int = 5
    biology_to: int | None = None
    recruitment_years: int = 10
    recruitment_from: int | None = None
    recruitment_to: int | None = None
    selectivity_years: int | None = None
    recruits: Literal["resampled", "geomean", "mean", "median"] = "resampled"
    replace_recruits: bool = False
    deterministic: bool = False

    def __post_init__(self) -> None:
        for name in ("draws", "biology_years", "recruitment_years", "selectivity_years"):
            if (value := getattr(self, name)) is not None and value < 1:
                raise InputError(f"{name} must be at least 1, but is {value}")
        check_limit("draws", self.draws, "draws")

    @property
    def draw_count(self) -> int:
        return 1 if self.deterministic else self.draws

    @property
    def average_of_recruits(self) -> str | None:
        """None if they are resampled. As in SAM, a deterministic forecast then takes their mean."""
        if self.recruits == "resampled":
            return "mean" if self.deterministic else None
        return self.recruits

    def check_size(self, stock: Stock, years: int) -> None:
        """Refuse more draws of so many `years` than fit into a laptop's memory."""
        cells = len(stock.ages) * (len(stock.fishing_fleets) + 1) * (years + 1)
        if self.draw_count * cells > (limit := LIMITS["forecast values"]):
            raise InputError(
                f"draws: {self.draws:,} draws of this stock over {years} years would need too much "
                f"memory; the limit is {limit // cells:,}"
            )

    def in_words(self) -> str:
        def ending(last: int | None) -> str:
            if not last:
                return ""
            return f" up to {last}" if last > 0 else f" before the latest {-last}"

        recruits = f"the last {self.recruitment_years} years"
        if self.recruitment_from is not None:
            recruits = f"{self.recruitment_from} onwards"
            if (self.recruitment_to or 0) > 0:
                recruits = str(self.recruitment_from)
        source = "resampled from"
        if average := self.average_of_recruits:
            source = f"at its {average.replace('geo', 'geometric ')} over"
        draws, selectivity = f"{self.draws:,} draws", "a selectivity that differs between draws"
        if self.deterministic:
            draws, selectivity = "no random errors", "the selectivity of the base year"
        if self.selectivity_years:
            selectivity = f"the mean selectivity of the last {self.selectivity_years} fished years"
        return (
            f"{draws}, with the mean biology of the last {self.biology_years} years"
            f"{ending(self.biology_to)}, recruitment {source} {recruits}"
            f"{ending(self.recruitment_to)}, and {selectivity}."
        )

    def biology_window(self, years: range) -> range:
        """The years whose biology is averaged, among the fit's `years`."""
        return years_up_to(years, self.biology_to, "biology_to")[-self.biology_years :]

    def recruitment_window(self, years: range) -> range:
        """The years whose recruitment is resampled, among the fit's `years`."""
        years = years_up_to(years, self.recruitment_to, "recruitment_to")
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
    """An estimate without `forecast_errors` is taken as exact, so that only recruitment varies.

    `first_level` is the base year's level of F, which is 0 if the fishery is closed.
    """

    def __init__(
        self,
        stock: Stock,
        estimate: Estimate,
        settings: ForecastSettings,
        randomness: Randomness,
        base_year: int,
    ) -> None:
        self.settings, self.base_year, self._randomness = settings, base_year, randomness
        self._stock, self._estimate, self._values = stock, estimate, estimate.quantities
        self._errors, self._at = estimate.forecast_errors, stock.years.index(base_year)
        self._modelled = self._errors.biology if self._errors else ()
        self.tables = BiologyTables.of(stock, self._values)
        fitted = range(stock.years.start, (last_complete_year(stock, estimate) or base_year) + 1)
        self.biology_years = settings.biology_window(fitted)
        self.recruitment_years = settings.recruitment_window(fitted)
        self._means = self.tables.means(self.biology_years)
        pool = self._values["n_at_age"][overlap(self.recruitment_years, stock.years), 0]
        self._recruits = pool[np.isfinite(pool)]
        if average := settings.average_of_recruits:
            self._recruits = np.array([_AVERAGES[average](self._recruits)])
        self.first_level = float(self._values["f_at_age"][self._at].any())
        self._noise: dict[int, tuple[Floats, Floats | float]] = {}
        self._deviations: dict[int, list[Floats]] = {}
        self._survival_errors: dict[int, Floats] = {}

    def redrawn(self, randomness: Randomness, draws: int) -> "Projection":
        """The same projection with other random numbers. It keeps the covariances' factors."""
        other = copy(self)
        other.settings, other._randomness = replace(self.settings, draws=draws), randomness
        other._noise, other._deviations, other._survival_errors = {}, {}, {}
        return other

    def first(self) -> Draws:
        # In a closure, the pattern of F is that of the last fished year.
        (fished,) = self._fished(self._at + 1, 1)
        n, f = self._values["n_at_age"][self._at], f_by_fleet(self._values)[fished]
        count, rng = self.settings.draw_count, self._randomness(self.base_year)
        errors = np.zeros((n.size + f.size, count))
        if self._errors:
            errors = self._normal(_root(self._errors.states[self.base_year]), rng)
        scale, factors = self._scale(errors, rng), np.exp(errors)
        self._draw_biology(self.base_year, rng)
        pattern = f[..., None] * factors[len(n) :].reshape(*f.shape, count)
        biology = self.tables.in_year(self.base_year, self._means, self._drawn(self.base_year))
        n = n[:, None] * factors[: len(n)]
        if self.settings.replace_recruits:
            n[0] = self._drawn_recruits(rng)
        return Draws(self.base_year, n, pattern, biology, self.tables.fbar_ages, scale)

    def after(self, last: Draws, level: Level) -> Draws:
        """The next year, if the `last` is fished at that level. Its random numbers are fixed."""
        year, pattern = last.year + 1, last.pattern
        of_n, f_steps = self._noise_of(year, pattern.shape)
        biology = self.tables.in_year(year, self._means, self._drawn(year))
        if self._selectivity is not None:
            pattern = self._selectivity[..., None] * last.pattern_fbar
        # As in SAM, survival into a year has that year's natural mortality.
        z = level * pattern.sum(axis=0) + biology.by_draw.m
        n = next_numbers(last.n, z, self.tables.plus_group)
        n[0] = 1.0
        return Draws(year, n * of_n, pattern * f_steps, biology, last.fbar_ages, last.scale)

    def _noise_of(self, year: int, shape: tuple[int, ...]) -> tuple[Floats, Floats | float]:
        """A year's random factors of N (recruits in the first row, then survival) and of F."""
        if year not in self._noise:
            rng, of_n = self._randomness(year), np.ones(shape[1:])
            f_steps: Floats | float = 1.0
            of_n[0] = self._drawn_recruits(rng)
            if self._errors:
                shift = np.reshape(self._errors.survival_mean, (-1, 1))
                of_n[1:] = np.exp(shift + self._drawn_survival_errors(year, rng))
                if self._selectivity is None:
                    f_steps = np.exp(self._normal(self._f_step_root, rng)).reshape(shape)
            self._draw_biology(year, rng)
            self._noise[year] = of_n, f_steps
        return self._noise[year]

    def _drawn_survival_errors(self, year: int, rng: np.random.Generator) -> Floats:
        assert self._errors
        errors = self._normal(self._survival_root, rng)
        if persistence := self._errors.survival_persistence:
            is_first = year == self.base_year + 1
            last = self._base_survival_errors if is_first else self._survival_errors[year - 1]
            self._survival_errors[year] = errors = errors + persistence * last
        return errors

    @cached_property
    def _base_survival_errors(self) -> Floats:
        """The fit gives its last year's errors. An earlier year's follow from its N and F."""
        assert self._errors
        if self.base_year == max(self._errors.states):
            return np.reshape(self._errors.last_survival_errors, (-1, 1))
        n, before = self._values["n_at_age"], self._at - 1
        z = self._values["f_at_age"][before] + self.tables.in_year(self.base_year - 1).m
        expected = next_numbers(n[before], z, self.tables.plus_group)[1:]
        return (np.log(n[self._at, 1:] / expected) - self._errors.survival_mean)[:, None]

    def _drawn_recruits(self, rng: np.random.Generator) -> Floats:
        """Each year class is drawn equally often, as far as the number of draws allows."""
        return rng.permutation(np.resize(rng.permutation(self._recruits), self.settings.draw_count))

    def _normal(self, root: Floats, rng: np.random.Generator) -> Floats:
        """Draw in antithetic pairs, which cost half as much and make the medians more precise."""
        if self.settings.deterministic:
            return np.zeros((len(root), 1))
        count = self.settings.draws
        errors = root @ rng.standard_normal((len(root), (count + 1) // 2))
        return np.hstack([errors, -errors])[:, :count]

    def _draw_biology(self, year: int, rng: np.random.Generator) -> None:
        """Draw each modelled table: from the fit in its own years, and then by its process."""
        self._deviations[year] = deviations = []
        for at, process in enumerate(self._modelled):
            if year in process.estimates:
                expected, covariance = process.estimates[year]
                expected = expected[:, None]
            else:
                expected = process.persistence @ self._deviations[year - 1][at]
                covariance = process.steps
            deviations.append(expected + self._normal(_root(covariance), rng))

    def _drawn(self, year: int) -> dict[str, Floats]:
        from scipy.special import expit  # Every command would otherwise wait for SciPy.

        by_name: dict[str, list[Floats]] = {}
        for process, deviation in zip(self._modelled, self._deviations[year], strict=True):
            natural = expit if process.table == "maturity" else np.exp
            by_name.setdefault(process.table, []).append(natural(process.mean[:, None] + deviation))
        return {
            name: np.stack(tables) if name == "catch_weight" else tables[0]
            for name, tables in by_name.items()
        }

    def _scale(self, errors: Floats, rng: np.random.Generator) -> Floats | None:
        """Draw the last catch scale, given the `errors` of the base year's log N and log F.

        A larger scale means a larger stock, so the reported catch is surer than the true catch.
        """
        if not (found := last_catch_scale(self._stock, self._values)):
            return None
        _, scale = found
        if self.settings.deterministic or self._scale_errors is None:
            return scale[..., None]
        slopes, root = self._scale_errors
        log_errors = slopes @ errors + self._normal(root, rng)
        return scale[..., None] * np.exp(log_errors).reshape(*scale.shape, -1)

    @cached_property
    def _scale_errors(self) -> tuple[Floats, Floats] | None:
        """The log scale's slopes on the base year's states, and the root of what they leave."""
        found, detail = last_catch_scale(self._stock, self._values), self._estimate.detail
        if not (found and self._errors and detail and (variance := detail.variance)):
            return None
        at, _ = found
        values, is_by_fleet = self._values, "fleet_scale" in self._values
        scale_name, f_name = (f"fleet_{n}" if is_by_fleet else n for n in ("scale", "f_at_age"))

        def unit_weights(name: str, row: int) -> list[dict[str, Floats]]:
            tables = np.zeros((values[name][row].size, *values[name].shape))
            tables[:, row] = np.eye(len(tables)).reshape(tables[:, row].shape)
            return [{name: table} for table in tables]

        def covariance(first: dict[str, Floats], second: dict[str, Floats]) -> float:
            zeros = {name: 0 * table for name, table in (first | second).items()}
            first, second = zeros | first, zeros | second
            both, apart = (
                variance({name: first[name] + sign * second[name] for name in zeros})
                for sign in (1, -1)
            )
            return (both - apart) / 4

        scales = unit_weights(scale_name, at)
        states = unit_weights("n_at_age", self._at) + unit_weights(f_name, self._at)
        with_states = np.array([[covariance(s, other) for other in states] for s in scales])
        among_scales = np.array([[covariance(s, other) for other in scales] for s in scales])
        precision = np.linalg.pinv(self._errors.states[self.base_year], 1e-10, hermitian=True)
        slopes = with_states @ precision
        return slopes, _root(among_scales - slopes @ with_states.T)

    @cached_property
    def _survival_root(self) -> Floats:
        assert self._errors
        return _root(self._errors.survival)

    @cached_property
    def _f_step_root(self) -> Floats:
        assert self._errors
        return _root(self._errors.f_steps)

    def _fished(self, stop: int, count: int) -> np.ndarray:
        if not len(rows := last_fished(self._values["f_at_age"], slice(stop), count)):
            raise InputError("the estimate has no year with fishing, and so no selectivity")
        return rows

    @cached_property
    def _selectivity(self) -> Floats | None:
        if (count := self.settings.selectivity_years) is None:
            return None
        rows = self._fished(self._stock.catch_years.stop - self._stock.years.start, count)
        f = np.nanmean(f_by_fleet(self._values)[rows], axis=0)
        return f / f.sum(axis=0)[self.tables.fbar_ages].mean()


def _root(covariance: Floats) -> Floats:
    """The symmetric square root, which is unique and exists even where ages share their F."""
    variances, directions = np.linalg.eigh(covariance)
    variances[variances < 1e-12 * variances.max(initial=0.0)] = 0.0
    return (directions * np.sqrt(variances)) @ directions.T
