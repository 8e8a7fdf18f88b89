"""Flaws in how fleets are sampled: larger and dependent errors, misread ages, and gaps.

A model's standardized observation error z of a fleet, in the year y and at the age a, becomes

    sd_multiplier · u[a,y] · √((ν − 2) / χ²[a,y])        u[a,y] = ρ u[a,y−1] + √(1 − ρ²) z[a,y]

for the autocorrelation ρ of the errors and their degrees of freedom ν, neither of which changes the
variance. Each year's observations are then multiplied by exp(e[y]), where the year effects e are a
stationary AR(1).
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial, reduce
from pathlib import Path
from typing import Any, Literal

import numpy as np

from simstudy.arrays import ByYearAge, Floats, YearMask
from simstudy.autoregression import stationary_ar1
from simstudy.errors import Faults, InputError
from simstudy.files.beside import named_file
from simstudy.files.csv_tables import column_names, numbered_columns, read_rows
from simstudy.options import Listable
from simstudy.protocols.detail import YearEffects
from simstudy.protocols.operating_model import ErrorChange, Streams
from simstudy.stock.fleet import Fleet, FleetNames
from simstudy.stock.pruning import without_fleets
from simstudy.stock.ranges import overlap, span
from simstudy.stock.selection import EXCLUSIVE, WINDOW_OPTIONS, Window, named_fleets, year_mask
from simstudy.stock.stock import Stock

# Published matrices are rounded to two or three decimals.
_ROUNDING = 0.02


@dataclass(frozen=True)
class AgeingMatrix:
    """Each row has the probabilities of the ages that are read, for one true age.

    A file states its `ages`. Rows that are written out are of the stock's ages.
    """

    rows: tuple[tuple[float, ...], ...]
    ages: tuple[int, ...] = ()

    @staticmethod
    def from_option(value: Any) -> "AgeingMatrix":
        if isinstance(value, str | Path):
            return _read(named_file(value))
        value = value.tolist() if isinstance(value, Listable) else value
        if not (_is_list_of(value, list, tuple) and all(_is_list_of(r, int, float) for r in value)):
            raise InputError(
                f"expected a file's name, or rows of numbers, but found {str(value)[:60]!r}"
            )
        rows, faults = tuple(tuple(map(float, row)) for row in value), Faults()
        for number, row in enumerate(rows, 1):
            with faults.gathering(f"row {number}"):
                _check_row(row, len(rows))
        faults.raise_any()
        return AgeingMatrix(rows)

    def on(self, ages: range) -> Floats:
        if len(self.rows) != len(ages) or self.ages not in ((), tuple(ages)):
            raise InputError(
                f"it needs a row and a column for each of the stock's ages, {span(ages)}"
            )
        matrix = np.array(self.rows)
        return matrix / matrix.sum(axis=1, keepdims=True)


def _is_list_of(value: Any, *kinds: type) -> bool:
    return isinstance(value, list | tuple) and all(type(item) in kinds for item in value)


def _check_row(row: tuple[float, ...], count: int) -> None:
    if len(row) != count:
        raise InputError(f"it has {len(row)} values, but the matrix has {count} rows")
    if not all(0 <= share <= 1 for share in row):
        raise InputError("each value is a probability, and so must lie from 0 to 1")
    if abs(sum(row) - 1) > _ROUNDING + 1e-12:
        raise InputError(
            f"it adds up to {sum(row):.4g}, and not to 1; a row is a true age, and a column is the "
            "age that is read"
        )


def _read(path: Path) -> AgeingMatrix:
    """Read a header of the ages that are read, and rows that each begin with a true age."""
    first, *names = _header(path)
    columns = numbered_columns(names)
    if not columns or len(columns) < len(names):
        raise InputError(f"{path}: after `age`, each column's name must be an age that is read")
    rows, faults = read_rows(path, tuple(columns), (first,)), Faults()
    if len(rows) != len(columns):
        raise InputError(f"{path}: it has {len(rows)} rows, but {len(columns)} ages")
    for row, age in zip(rows, columns.values(), strict=True):
        with faults.gathering(row.place):
            if list(numbered_columns([row.texts[first].lower()]).values()) != [age]:
                raise InputError(f"expected the true age {age}, but found {row.texts[first]!r}")
            _check_row(tuple(row.numbers.values()), len(rows))
    faults.raise_any()
    return AgeingMatrix(tuple(tuple(row.numbers.values()) for row in rows), (*columns.values(),))


def _header(path: Path) -> list[str]:
    """R's `write.csv` leaves the first name empty."""
    for first in ("age", "true_age"):
        try:
            return column_names(path, [first])
        except InputError:
            continue
    try:
        return column_names(path, [""])
    except InputError as error:
        raise InputError(str(error).replace("the columns ", "`age` and the ages")) from None


def normal_readings(cv: float, ages: range) -> Floats:
    """The matrix of readings that are normal about the true age, and rounded to whole years."""
    from scipy.special import ndtr  # Every command would otherwise wait for SciPy.

    true = np.array(ages, dtype=float)[:, None]
    edges = np.array([-math.inf, *(age + 0.5 for age in ages[:-1]), math.inf])
    with np.errstate(divide="ignore"):
        return np.diff(ndtr((edges - true) / (cv * true)), axis=1)


def misread(numbers: ByYearAge, matrix: Floats) -> ByYearAge:
    """Spread a fleet's numbers over the ages that are read, and keep each year's total.

    A fish keeps its true age if the fleet does not report, in that year, the age that is read.
    """
    is_reported = ~np.isnan(numbers) & (numbers != 0)
    true = np.where(is_reported, numbers, 0.0)
    return np.where(is_reported, true @ matrix + true * (1 - is_reported @ matrix.T), numbers)


def misread_composition(fleet: Fleet, matrix: Floats, ages: range) -> ByYearAge:
    """Misread the ages of a fleet with a design. Its totals were not aged, and so stay the same.

    An age that a sample lacks gains fish only if they are at least half of one in that sample.
    """
    assert fleet.design
    true, sample_size = np.nan_to_num(fleet.values), fleet.design.sample_size[:, None]
    is_found = (true > 0) | (sample_size * (true @ matrix) >= true.sum(axis=1, keepdims=True) / 2)
    read = np.where(is_found, true @ matrix + true * (1 - is_found @ matrix.T), 0.0)
    with np.errstate(divide="ignore", invalid="ignore"):
        read *= (fleet.totals(ages) / fleet.with_values(read).totals(ages))[:, None]
    return np.where((sample_size > 0) & np.isfinite(read), read, fleet.values)


FITTED = "fitted"
WINDOWED = (
    "sd_multiplier",
    "error_rho",
    "degrees_of_freedom",
    "year_effect_sd",
    "ageing_error",
    "ageing_cv",
    "interval",
)
"""The options that apply within the window."""


@dataclass(frozen=True, kw_only=True)
class Sampling:
    """Flaws in the data of some `fleets`, which by default are all the surveys.

    They apply in all years unless a window is given. Observations are at least `interval` years
    apart, and there are none in `missing_years`, before `start_year` or after `end_year`. A
    `year_effect_sd` that is `fitted` takes each survey's year effects from the stock's own data.
    """

    fleets: FleetNames = ()
    sd_multiplier: float = 1.0
    error_rho: float = 0.0
    degrees_of_freedom: float = math.inf
    year_effect_sd: float | Literal["fitted"] = 0.0
    year_effect_rho: float | None = None
    ageing_error: AgeingMatrix | None = None
    ageing_cv: float = 0.0
    interval: int = 1
    missing_years: tuple[int, ...] = ()
    start_year: int | None = None
    end_year: int | None = None
    last_years: int | None = None
    first_year: int | None = None
    last_year: int | None = None
    ended_years_ago: int = 0

    exclusive_options = EXCLUSIVE

    def __post_init__(self) -> None:
        faults = Faults()
        for name in ("sd_multiplier", "year_effect_sd", "ageing_cv"):
            if (value := getattr(self, name)) != FITTED and not 0 <= value < math.inf:
                faults.add(f"{name}: must be 0 or more and finite, but is {value}")
        for name in ("error_rho", "year_effect_rho"):
            if not abs(value := getattr(self, name) or 0) < 1:
                faults.add(f"{name}: must lie between -1 and 1, but is {value}")
        if not self.degrees_of_freedom > 2:
            faults.add(
                "degrees_of_freedom: must be above 2, for the errors to have a variance, but is "
                f"{self.degrees_of_freedom}"
            )
        if self.ageing_error and self.ageing_cv:
            faults.add("give ageing_error or ageing_cv, but not both")
        if self.interval < 1:
            faults.add(f"interval: must be at least 1 year, but is {self.interval}")
        faults.raise_any()

    @property
    def changes_errors(self) -> bool:
        errors = self.sd_multiplier, self.error_rho, self.degrees_of_freedom
        return errors != (1, 0, math.inf) or self.year_effect_sd == FITTED

    def years(self, stock: Stock) -> range:
        first = self.first_year
        if first is None and self.last_years is None:
            first = stock.years.start
        window = Window(
            last_years=1 if self.last_years is None else self.last_years,
            first_year=first,
            last_year=self.last_year,
            ended_years_ago=self.ended_years_ago,
        )
        return window.lasting_years(stock)

    def idle_options(self, stock: Stock) -> dict[str, str]:
        idle = {}
        if not self.year_effect_sd:
            idle["year_effect_rho"] = "year_effect_sd is 0"
        if all(getattr(self, name) == getattr(Sampling, name) for name in WINDOWED):
            why = "no flaw applies in the window; to shorten a series, give start_year or end_year"
            idle |= dict.fromkeys(WINDOW_OPTIONS, why)
        return idle


def _ar1(rho: float, count: int) -> Floats:
    """The matrix that makes independent standard normals into a stationary AR(1)."""
    return stationary_ar1(np.eye(count), rho)


class _Plan:
    """One table of sampling on a stock's axes. Its tables are by a fleet's position."""

    def __init__(self, label: str, sampling: Sampling, stock: Stock) -> None:
        self.sampling, self._label, self._stock = sampling, label, stock
        self.years = sampling.years(stock)
        self.rows = overlap(self.years, stock.years)
        faults = Faults()
        with faults.gathering("fleets"):
            self.fleets = {at: stock.fleets[at] for at in named_fleets(stock, sampling.fleets)}
        faults.raise_any()
        with faults.gathering("ageing_cv" if sampling.ageing_cv else "ageing_error"):
            self.readings = self._readings()
        with faults.gathering():
            self._check_years()
        if sampling.year_effect_sd == FITTED and not all(f.is_survey for f in self.fleets.values()):
            faults.add(
                "year_effect_sd: year effects are fitted only to surveys, and not to a catch"
            )
        faults.raise_any()
        self._error_ratios: dict[int, Floats] = dict.fromkeys(self.fleets, np.ones(0))
        self._errors = _ar1(sampling.error_rho, len(self.years))
        self._effects: dict[int, Floats] = {}
        if not isinstance(sd := sampling.year_effect_sd, str) and sd:
            matrix = sd * _ar1(sampling.year_effect_rho or 0.0, len(self.years))
            self._effects = dict.fromkeys(self.fleets, matrix)

    def take_fitted(self, fitted: Mapping[int, YearEffects]) -> None:
        """The year effects take the place of the part of the errors that they explain."""
        for at in self.fleets.keys() & fitted.keys():
            rho = self.sampling.year_effect_rho
            rho = fitted[at].rho if rho is None else rho
            self._effects[at] = fitted[at].sd * _ar1(rho, len(self.years))
            self._error_ratios[at] = fitted[at].error_ratio

    def _readings(self) -> dict[int, Floats]:
        sampling, ages = self.sampling, self._stock.ages
        if sampling.ageing_error:
            matrix = sampling.ageing_error.on(ages)
        elif sampling.ageing_cv:
            matrix = normal_readings(sampling.ageing_cv, ages)
        else:
            return {}
        aged = {at: overlap(fleet.ages, ages) for at, fleet in self.fleets.items() if fleet.ages}
        if not aged:
            raise InputError("a biomass index has no ages to misread")
        is_exact = np.array_equal(matrix, np.eye(len(ages)))
        return (
            {}
            if is_exact
            else {at: matrix[values_by_age, values_by_age] for at, values_by_age in aged.items()}
        )

    def _check_years(self) -> None:
        sampling, years = self.sampling, self._stock.years
        stated = [("start_year", sampling.start_year), ("end_year", sampling.end_year)]
        stated += [("missing_years", year) for year in sampling.missing_years]
        for name, year in stated:
            if year is not None and year not in years:
                raise InputError(f"{name}: {year} is not within the stock's years, {span(years)}")
        seen = [~np.isnan(fleet.over(years)).all(axis=1) for fleet in self.fleets.values()]
        is_seen = np.logical_or.reduce(seen)
        if not is_seen[self.rows].any():
            raise InputError(f"those fleets have no observation in the window, {span(self.years)}")
        if sampling.missing_years and not is_seen[np.isin(years, sampling.missing_years)].any():
            raise InputError("missing_years: those fleets have no observation in them to lose")

    def missing(self, at: int, is_observed: YearMask) -> YearMask:
        """Mark those of the fleet's observed years that it loses."""
        sampling, years = self.sampling, self.fleets[at].years
        is_lost, last_kept = np.zeros(len(years), dtype=bool), -math.inf
        first, last = sampling.start_year or years.start, sampling.end_year or years.stop
        for row in np.flatnonzero(is_observed).tolist():
            year = years[row]
            is_early = year in self.years and year - last_kept < sampling.interval
            is_lost[row] = is_early or year in sampling.missing_years or not first <= year <= last
            last_kept = last_kept if is_lost[row] else year
        return is_lost

    def _stream(self, streams: Streams, flaw: str) -> np.random.Generator:
        # Each draw has a place for every fleet, so that naming one more moves no other's.
        return streams(f"sampling {self._label} {flaw}")

    def errors(self, streams: Streams) -> dict[int, ErrorChange]:
        if not self.sampling.changes_errors:
            return {}
        tails: Mapping[int, Floats | None] = dict.fromkeys(self.fleets)
        if (freedom := self.sampling.degrees_of_freedom) < math.inf:
            # A fleet's total and its composition may each have errors.
            size = len(self.years), len(self._stock.fleets), len(self._stock.ages) + 2
            squares = self._stream(streams, "tails").chisquare(freedom, size)
            tails = {at: np.sqrt((freedom - 2) / squares[:, at]) for at in self.fleets}
        return {at: partial(self._changed, self._error_ratios[at], tails[at]) for at in tails}

    def _changed(self, ratios: Floats, tails: Floats | None, errors: Floats) -> Floats:
        """The `ratios` of a total's errors leave those of its composition, which follow, alone."""
        changed, ratios = errors.copy(), np.r_[ratios, np.ones(errors.shape[-1] - len(ratios))]
        multiplier = self.sampling.sd_multiplier * ratios
        windowed = changed[..., self.rows, :]
        if self.sampling.error_rho:
            windowed[:] = self._errors @ windowed
        windowed *= multiplier if tails is None else multiplier * tails[:, : windowed.shape[-1]]
        return changed

    def year_effects(self, streams: Streams) -> dict[int, Floats]:
        """By fleet, the log year effects in the window's years."""
        if not self._effects:
            return {}
        size = len(self.years), len(self._stock.fleets)
        normals = self._stream(streams, "year effects").standard_normal(size)
        return {at: matrix @ normals[:, at] for at, matrix in self._effects.items()}


class SamplingFlaws:
    """An operating model's tables of sampling, by their labels, for one stock."""

    def __init__(self, sampling: Mapping[str, Sampling], stock: Stock) -> None:
        self._plans: dict[str, _Plan] = {}
        self._missing: dict[int, YearMask] = {}
        self._starts: dict[int, int] = {}
        faults = Faults()
        for label, table in sampling.items():
            with faults.gathering(f"sampling.{label}"):
                self._plans[label] = plan = _Plan(label, table, stock)
                self._add_gaps(plan, stock)
        faults.raise_any()

    def _add_gaps(self, plan: _Plan, stock: Stock) -> None:
        for at, fleet in plan.fleets.items():
            is_observed = ~np.isnan(fleet.values).all(axis=1) & ~stock.closed_rows(fleet)
            before = self._missing.get(at, np.zeros_like(is_observed))
            if (is_lost := plan.missing(at, is_observed & ~before)).any():
                self._missing[at] = before | is_lost
                self._refuse_too_few(fleet, is_observed & ~self._missing[at])
                if (start := plan.sampling.start_year) and start > fleet.years.start:
                    self._starts[at] = max(start, self._starts.get(at, start))

    @staticmethod
    def _refuse_too_few(fleet: Fleet, is_left: YearMask) -> None:
        if is_left.sum() < 3:
            remedy = (
                "; to do without it, give an estimator without_surveys" if fleet.is_survey else ""
            )
            raise InputError(f"it leaves {fleet.name!r} with fewer than 3 years of data{remedy}")

    @property
    def with_changed_errors(self) -> list[str]:
        """The labels of the tables that need a truth's own observation errors."""
        return [label for label, plan in self._plans.items() if plan.sampling.changes_errors]

    def take_fitted(self, fitted: Callable[[], Mapping[int, YearEffects]]) -> None:
        """Give the stock's own year effects, by fleet, to the tables that ask for them."""
        faults = Faults()
        for label, plan in self._plans.items():
            if plan.sampling.year_effect_sd == FITTED:
                with faults.gathering(f"sampling.{label}: year_effect_sd"):
                    plan.take_fitted(fitted())
        faults.raise_any()

    def errors(self, streams: Streams) -> dict[int, ErrorChange]:
        """By fleet, what one replicate makes of its standardized observation errors."""
        by_fleet: dict[int, list[ErrorChange]] = {}
        for plan in self._plans.values():
            for at, change in plan.errors(streams).items():
                by_fleet.setdefault(at, []).append(change)
        return {at: partial(_in_turn, changes) for at, changes in by_fleet.items()}

    def with_year_effects(self, data: Stock, streams: Streams) -> Stock:
        logs: dict[int, Floats] = {}
        for plan in self._plans.values():
            for at, effects in plan.year_effects(streams).items():
                logs.setdefault(at, np.zeros(len(data.years)))[plan.rows] += effects
        if not logs:
            return data
        fleets = list(data.fleets)
        for at, effects in logs.items():
            factors = np.exp(effects[overlap(fleets[at].years, data.years), None])
            fleets[at] = fleets[at].with_values(fleets[at].values * factors)
        return data.with_fleets(fleets)

    def as_recorded(self, data: Stock) -> Stock:
        """Misread the ages, and remove the observations that are lost. The data may be a peel."""
        if not (self._missing or any(plan.readings for plan in self._plans.values())):
            return data
        fleets = list(data.fleets)
        for plan in self._plans.values():
            for at, matrix in plan.readings.items():
                fleet = fleets[at]
                if fleet.design:
                    read = misread_composition(fleet, matrix, data.ages)
                else:
                    read = misread(fleet.values, matrix)
                in_window = year_mask(plan.years, fleet.years)[:, None]
                fleets[at] = fleet.with_values(np.where(in_window, read, fleet.values))
        for at, is_missing in self._missing.items():
            is_lost = is_missing[: len(fleets[at].years)]
            if not fleets[at].is_survey:
                # That a fishery was closed is known without any sampling.
                is_lost = is_lost & ~fleets[at].is_zero
            fleets[at] = fleets[at].without_years(is_lost)
        for at, year in self._starts.items():
            fleets[at] = fleets[at].from_year(year)
        data, settings = data.with_fleets(fleets), data.configuration
        has_yearly_keys = settings.scaled_years or any(f.extra_sd_keys for f in settings.fleets)
        return without_fleets(data, ()) if self._missing and has_yearly_keys else data


def _in_turn(changes: list[ErrorChange], errors: Floats) -> Floats:
    return reduce(lambda changed, change: change(changed), changes, errors)
