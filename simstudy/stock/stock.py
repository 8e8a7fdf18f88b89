"""A stock: its observations, biology and configuration."""

import hashlib
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields, is_dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from simstudy.arrays import ByYear, ByYearAge, ByYearFleetAge, Floats, Mask, YearMask
from simstudy.errors import InputError, listed
from simstudy.labelling import chosen, tidy
from simstudy.printing import Brief, Facts, Printed
from simstudy.stock.configuration import FROM_THE_CATCH, NO_KEY, Configuration, FleetConfiguration
from simstudy.stock.fleet import (
    Fleet,
    FleetNames,
    Tags,
    fleet_positions,
    pooled,
    reported_shares,
    scaled_sum,
    total_catch,
    with_fields,
)
from simstudy.stock.inputs import Inputs, SavedFit
from simstudy.stock.life_history import LifeHistory
from simstudy.stock.observations import (
    biomass_indices,
    by_fleet_and_age,
    composition_table,
    fleets_in_brief,
    survey_table,
    total_table,
)
from simstudy.stock.ranges import overlap, span

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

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
OF_EACH_FLEET = (
    "catch_weight",
    "f_before_spawning",
    "landed_fraction",
    "landed_weight",
    "discard_weight",
)
YEARLY_TABLES = (*BIOLOGY, "survey_weight", "environment", "m_factor")
_NOT_DATA = {
    *(f"Stock.{name}" for name in ("name", "peeled", "inputs", "closures_are_stated", "left_out")),
    "Fleet.kind",  # The configuration determines it.
}
_ONLY_IF_SET = ("Fleet.design", "Stock.life_history")
_INDICES_OF_FISHING = (*FROM_THE_CATCH, "catch", "fbar")


@dataclass(frozen=True, eq=False)
class CatchBounds:
    """Limits on each year's total catch weight; NaN where a year has none."""

    lower: ByYear
    upper: ByYear


@dataclass(frozen=True, eq=False, kw_only=True)
class Stock(Printed):
    """The data and the configuration of one stock assessment.

    Get one from `read_stock` or `make_stock`. It is immutable, so its methods return changed
    copies. Unless stated otherwise, a table is a NumPy array with a row for each of the `years` and
    a column for each of the `ages`, in which NaN is a missing value.

    With several catch fleets, `catch` is their total, and the catch weights, the landed fraction,
    the landed and discard weights and `f_before_spawning` are means over the fleets, weighted by
    their reported catch. Change the catch with `with_catch` or `with_fleets`, which keep all of
    these in step.

    Attributes:
        name: The stock's name.
        years: The years of the assessment, from the first to the last of any fleet.
        ages: The ages of the assessment, from the youngest to the oldest of any fleet.
        catch: The reported catch in numbers. Like each survey, it has its own `name`, `years`,
            `ages` and `timing`, and `values` over those years and ages.
        surveys: The survey indices. A survey's `timing` is the share of the year that has passed
            when it is taken. A biomass index has one column, and its `ages` are None.
        natural_mortality: The natural mortality, M.
        maturity: The proportion mature.
        stock_weight: The mean weight in the stock.
        catch_weight: The mean weight in the catch.
        f_before_spawning: The proportion of F before spawning.
        m_before_spawning: The proportion of M before spawning.
        inputs: The record of what was read: the `files` by table, the `configuration` file (None
            for SAM's defaults), the `unused` files that look like model input, and the `notes` and
            `warnings` of reading it. It is None for simulated stocks, and for most built-in ones.
        catch_fleets: The catch fleets if there are several, and otherwise empty.
        catch_sums: The catches that are known only as a sum over several fleets.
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
    """The mean weight of the fish in an SSB index, or None."""
    environment: ByYear | None = None
    catch_bounds: Mapping[str, CatchBounds] = field(default_factory=dict)
    """Sets of bounds on the total catch weight, by name. Each has a `lower` and an `upper` bound by
    year."""
    known: Mapping[str, Floats] | None = None
    """For a built-in stock, the figures from which its truth is simulated. Such a stock has no real
    observations, only their layout. For other stocks it is None."""
    life_history: LifeHistory | None = None
    """The life history from which its truth is simulated, if it has no real observations."""
    peeled: int = 0
    """The number of years that retrospective peels have removed."""
    inputs: Inputs | None = None
    catch_fleets: tuple[Fleet, ...] = ()
    catch_sums: tuple[Fleet, ...] = ()
    fleet_tables: Mapping[str, ByYearFleetAge] = field(default_factory=dict)
    """With several catch fleets, the tables of which each fleet has its own, by name. Each runs
    over year, fleet and age."""
    tags: Tags | None = None
    m_factor: ByYear | None = None
    """A yearly multiplier of a modelled natural mortality, or None. It does not apply to the
    observations of natural mortality."""
    closures_are_stated: bool = False
    """Whether the user has said which years were closed, with `with_closed_years`."""
    left_out: Mapping[int, str] = field(default_factory=dict)
    """The names of the surveys that an estimator does without, by their positions among all."""

    @property
    def fishing_fleets(self) -> tuple[Fleet, ...]:
        """The catch fleets, or the one `catch` if the stock has only that."""
        return self.catch_fleets or (self.catch,)

    @property
    def fleets(self) -> tuple[Fleet, ...]:
        """All fleets in SAM's order: the catch fleets, the surveys, and the summed catches."""
        return (*self.fishing_fleets, *self.surveys, *self.catch_sums)

    @property
    def has_only_placeholders(self) -> bool:
        """Whether it has no real observations, as a built-in stock or a life history has none."""
        return self.known is not None or self.life_history is not None

    def refuse_life_history(self) -> None:
        """Raise `InputError` if it is one, for its placeholders must not be taken for data."""
        if self.life_history:
            raise InputError(
                f"{self.inputs.source if self.inputs else self.name}: a life history has no "
                "observations; give it as the stock of a study, which simulates them"
            )

    @property
    def has_designs(self) -> bool:
        """Whether any fleet was observed as totals and age compositions."""
        return any(fleet.design for fleet in self.fleets)

    def without_stand_ins(self) -> "Stock":
        """Return the stock with NaN in each year in which a fleet lacks its total or its ages."""
        if not any(fleet.has_stand_in.any() for fleet in self.fleets):
            return self
        return self.with_fleets([fleet.without_years(fleet.has_stand_in) for fleet in self.fleets])

    @property
    def survey_settings(self) -> tuple[FleetConfiguration, ...]:
        return self.configuration.fleets[len(self.fishing_fleets) :][: len(self.surveys)]

    @property
    def survey_positions(self) -> list[int]:
        """Each survey's position before any was left out, for options that list them in order."""
        count = len(self.surveys) + len(self.left_out)
        return [position for position in range(count) if position not in self.left_out]

    def by_fleet(self, table: str) -> ByYearFleetAge:
        return self.fleet_tables[table] if self.catch_fleets else getattr(self, table)[:, None]

    @property
    def saved_fit(self) -> SavedFit | None:
        """SAM's own answer, if the stock came from a saved fit and has not been changed since."""
        saved = self.inputs and self.inputs.saved_fit
        return saved if saved and saved.digests == self.digests() else None

    @property
    def shape(self) -> tuple[int, int]:
        """The number of years and the number of ages."""
        return len(self.years), len(self.ages)

    @property
    def catch_years(self) -> range:
        """The years of the catch. A survey may run past the last of them."""
        return self.catch.years

    @property
    def last_catch_row(self) -> int:
        """The position of the last catch year among the stock's years."""
        return self.years.index(self.catch_years[-1])

    @property
    def catch_ages(self) -> range:
        assert self.catch.ages is not None
        return self.catch.ages

    @property
    def catch_at_age(self) -> ByYearAge:
        """The reported catch in numbers over all `years` and `ages`, NaN where there is none."""
        return self.catch.on_axes(self.years, self.ages)

    @property
    def has_catch_by_fleet(self) -> Mask:
        """By year and catch fleet, whether it has catch of its own or in a summed catch."""
        has_catch = np.stack([self._is_positive(fleet) for fleet in self.fishing_fleets], axis=1)
        for summed in self.catch_sums:
            has_catch[:, summed.sum_of] |= self._is_positive(summed)[:, None]
        return has_catch

    @property
    def closed_fleets(self) -> Mask:
        """By year and catch fleet, whether the fleet was closed, so that its F is 0.

        A fleet is closed in a year if its catch is 0 at every age that it ever catches. NaN at such
        an age makes the year unknown instead. A fleet that is closed in its last year stays so in
        any later years that the surveys or the other fleets reach.
        """
        fleets = self.fishing_fleets
        is_closed = np.zeros((len(self.years), len(fleets)), dtype=bool)
        if not any(fleet.is_zero.any() for fleet in (*fleets, *self.catch_sums)):
            return is_closed
        for at, fleet in enumerate(fleets):
            sums = [summed for summed in self.catch_sums if at in summed.sum_of]
            for source in (fleet, *sums):
                is_closed[overlap(source.years, self.years), at] |= source.is_zero
            stop = max(source.years.stop for source in (fleet, *sums)) - self.years.start
            is_closed[stop:, at] = is_closed[stop - 1, at]
        is_closed &= ~np.stack([self._is_positive(fleet) for fleet in fleets], axis=1)
        # Zeros are placeholders where a sum or an index shows that one of those fleets did fish.
        totals = [(summed, summed.sum_of) for summed in self.catch_sums] + [
            (survey, tuple(range(len(fleets))))
            for survey, settings in zip(self.surveys, self.survey_settings, strict=False)
            if settings.biomass in _INDICES_OF_FISHING
        ]
        for total, members in totals:
            is_contradicted = self._is_positive(total) & is_closed[:, members].all(axis=1)
            is_closed[:, members] &= ~is_contradicted[:, None]
        return is_closed

    @property
    def closed_years(self) -> YearMask:
        """For each of the `years`, whether it is a catch year in which all fleets were closed."""
        is_closed = self.all_closed()
        is_closed[overlap(self.catch.years, self.years).stop :] = False
        return is_closed

    def all_closed(self, fleets: FleetNames = ()) -> YearMask:
        """For each of the `years`, whether the named catch fleets, or all, were closed."""
        named = fleet_positions(self.fishing_fleets, fleets)
        return np.asarray(self.closed_fleets[:, named].all(axis=1))

    def closed_rows(self, fleet: Fleet) -> YearMask:
        """For each of the fleet's own years, whether it has no catch because of a closure."""
        if fleet.is_survey:
            return np.zeros(len(fleet.years), dtype=bool)
        members = fleet.sum_of or (self.fishing_fleets.index(fleet),)
        rows = overlap(fleet.years, self.years)
        return np.asarray(self.closed_fleets[rows, members].all(axis=1))

    def _is_positive(self, fleet: Fleet) -> YearMask:
        return np.asarray((fleet.over(self.years) > 0).any(axis=1))

    @property
    def missing_catch(self) -> Mask:
        """By year and age, whether the catch is missing at an age that is fished and reported."""
        catch = self.catch_at_age
        is_fished = (catch > 0).any(axis=0) & np.array(self.configuration.is_fished)
        return np.isnan(catch) & is_fished & ~self.closed_years[:, None]

    @property
    def counted_catch(self) -> ByYear:
        """The weight of each year's reported catch over the ages that are not missing.

        It is 0 in a closed year, and NaN in any other year without catch or with a stand-in total.
        """
        total = np.nansum(self.catch_at_age * self.catch_weight, axis=1)
        for fleet in (fleet for fleet in self.fishing_fleets if fleet.design):
            total[fleet.marked(self.years, fleet.has_stand_in_total)] = np.nan
        return np.where((total > 0) | self.closed_years, total, np.nan)

    @property
    def reported_catch(self) -> ByYear:
        """The weight of each year's reported catch, NaN if an age's catch or weight is missing."""
        is_partial = self.missing_catch.any(axis=1) | self.has_unweighed_catch
        return np.where(is_partial, np.nan, self.counted_catch)

    @property
    def has_unweighed_catch(self) -> YearMask:
        """The years in which some of the reported catch has no weight."""
        is_missing = np.isnan(self.by_fleet("catch_weight"))
        is_unweighed = (self.catch_at_age > 0) & np.isnan(self.catch_weight)
        for at, fleet in enumerate(self.catch_fleets):
            is_unweighed |= (fleet.on_axes(self.years, self.ages) > 0) & is_missing[:, at]
        return np.asarray(is_unweighed.any(axis=1))

    @property
    def lacks_catch_weight(self) -> YearMask:
        """The years with no total catch, because a fished age has no weight or all weigh 0."""
        weights = self.by_fleet("catch_weight")
        if (weights > 0).all() or "catch_weight" in self.configuration.modelled_tables:
            return np.zeros(len(self.years), dtype=bool)
        is_missing = np.isnan(weights)
        is_caught = self.catch_at_age > 0
        is_weightless = is_caught.any(axis=1) & ~(is_caught & (self.catch_weight > 0)).any(axis=1)
        if not is_missing.any():
            return np.asarray(is_weightless)
        is_needed = np.array([process.keys for process in self.configuration.fishing]) != NO_KEY
        is_needed &= [np.isin(self.ages, fleet.ages or ()) for fleet in self.fishing_fleets]
        is_needed = is_needed & ~self.closed_fleets[..., None]
        return is_weightless | (is_missing & is_needed).any(axis=(1, 2))

    def with_catch(self, catch_at_age: ByYearAge) -> "Stock":
        """Return a copy of the stock with another reported catch.

        Args:
            catch_at_age: The total catch in numbers, over the stock's `years` and `ages`. Several
                catch fleets keep their shares of it.
        """
        if self.catch_fleets:
            old = self.catch_at_age
            return self.with_catch_times(np.where(old > 0, catch_at_age / (old + (old == 0)), 1.0))
        values = self.catch.own_cells(catch_at_age, self.years, self.ages)
        return with_fields(self, catch=self.catch.with_values(values))

    def with_catch_times(self, factor: ByYearAge, fleets: FleetNames = ()) -> "Stock":
        """Return a copy of the stock whose reported catch is multiplied by a factor.

        Args:
            factor: The multiplier, by year and age.
            fleets: The catch fleets to change, by name or by SAM's number from 1. The default is
                all of them.
        """
        return self.with_fleet_catch_times(self.factors_by_fleet(factor, fleets))

    def with_fleet_catch_times(
        self, factors: ByYearFleetAge, in_sums: ByYearFleetAge | None = None
    ) -> "Stock":
        """Multiply each fleet's catch. `in_sums` has other factors for its part of a sum."""
        axes, in_sums = (self.years, self.ages), factors if in_sums is None else in_sums
        caught = [
            replace(fleet, values=fleet.values * fleet.own_cells(factors[:, at], *axes))
            for at, fleet in enumerate(self.fishing_fleets)
        ]
        sums = [
            scaled_sum(summed, in_sums, reported_shares(self.catch_fleets, *axes), *axes)
            for summed in self.catch_sums
        ]
        return self.with_fleets([*caught, *self.surveys, *sums])

    def factors_by_fleet(self, factor: ByYearAge, fleets: FleetNames) -> ByYearFleetAge:
        """Return `factor` for the named fleets, or for all, and 1 for the others."""
        is_named = self.fleet_mask(fleets)[:, None]
        return np.where(is_named, np.broadcast_to(factor, self.shape)[:, None], 1.0)

    def fleet_mask(self, fleets: FleetNames) -> Mask:
        is_named = np.zeros(len(self.fishing_fleets), dtype=bool)
        is_named[fleet_positions(self.fishing_fleets, fleets)] = True
        return is_named

    def of_fleets(self, fleets: FleetNames) -> "Stock":
        """Return a copy whose `catch` and its tables are the total of the named fleets alone."""
        is_named = self.fleet_mask(fleets)
        return self if is_named.all() else self._with_total(is_named)

    def with_fleets(self, fleets: Sequence[Fleet]) -> "Stock":
        """Return a copy of the stock with other observations, and with its total catch updated.

        Args:
            fleets: All the catch fleets, surveys and summed catches, in the order of `fleets`.
        """
        caught = tuple(fleet for fleet in fleets if fleet.is_catch)
        surveys = tuple(fleet for fleet in fleets if fleet.is_survey)
        if not self.catch_fleets:
            (catch,) = caught
            return with_fields(self, catch=catch, surveys=surveys)
        sums = tuple(fleet for fleet in fleets if fleet.sum_of)
        stock = replace(self, catch_fleets=caught, surveys=surveys, catch_sums=sums)
        return stock._with_total(stock.fleet_mask(()))

    def _with_total(self, is_counted: Mask) -> "Stock":
        counted = np.flatnonzero(is_counted).tolist()
        shares = reported_shares([self.catch_fleets[at] for at in counted], self.years, self.ages)
        tables = pooled(
            {name: table[:, counted] for name, table in self.fleet_tables.items()}, shares
        )
        catch = total_catch(self.catch_fleets, self.catch_sums, counted)
        return replace(self, catch=catch, **tables)

    def with_m_times(self, factor: ByYear) -> "Stock":
        """Return a copy with natural mortality multiplied, but not any observations of it."""
        if "natural_mortality" not in self.configuration.modelled_tables:
            return replace(self, natural_mortality=self.natural_mortality * factor[:, None])
        return replace(self, m_factor=factor if self.m_factor is None else factor * self.m_factor)

    def peel(self, count: int) -> "Stock":
        """Return a retrospective peel, in which each fleet has lost its own last years.

        Args:
            count: The number of years to remove.

        Raises:
            InputError: If fewer than 3 years of catch would be left.
        """
        if count and count > len(self.catch.years) - 3:
            raise InputError(f"{count} peels leave fewer than 3 years of catch")
        tags = self.tags and self.tags.peel(count)
        years = self.years[: len(self.years) - count]
        shorter = self.cut(years, peeled=self.peeled + count, tags=tags)
        return shorter.with_fleets([fleet.peel(count) for fleet in self.fleets])

    def cut(self, years: range, **changes: Any) -> "Stock":
        """Keep only those `years` of the tables. The caller cuts the fleets to match."""
        rows = overlap(years, self.years)
        tables = {name: getattr(self, name) for name in YEARLY_TABLES}
        return with_fields(
            self,
            years=self.years[rows],
            catch_bounds={
                name: CatchBounds(bounds.lower[rows], bounds.upper[rows])
                for name, bounds in self.catch_bounds.items()
            },
            fleet_tables={name: table[rows] for name, table in self.fleet_tables.items()},
            **{name: table[rows] for name, table in tables.items() if table is not None},
            **changes,
        )

    def lock(self) -> None:
        """Make the arrays read-only, so that one estimator cannot change what the next one sees."""
        tables = [*(getattr(self, name) for name in BIOLOGY), *self.fleet_tables.values()]
        for fleet in (self.catch, *self.fleets):
            tables += [fleet.values, fleet.weights, fleet.correlations]
            tables += vars(fleet.design).values() if fleet.design else ()
        for table in (*tables, *(vars(self.tags).values() if self.tags else ())):
            if table is not None:
                table.flags.writeable = False

    def digests(self, if_set: Collection[str] = ()) -> dict[str, str]:
        """Return a hash of each part of the data, so that a message can name what changed.

        A field that `if_set` names, such as `Fleet.weights`, is left out wherever it is empty.
        """
        parts = _hashed_parts(self, if_set).items()
        return {name: hashlib.sha256(_canonical(part, if_set)).hexdigest() for name, part in parts}

    def to_pandas(self, table: str = "data") -> "pd.DataFrame":
        """Return some of the stock's data as a tidy pandas table.

        `make_stock` takes the tables `data` and `surveys` as they are. No table holds the
        configuration, or the weights and correlations of the observations.

        Args:
            table: `data` has the total catch and the biology, by `year` and `age`. `surveys` has
                each `survey` with its `timing`, and its `index` by `year` and `age`. If the stock
                has them, `by_fleet` has each catch fleet's own catch and tables, `catch_sums` the
                catches of several fleets together, `catch_bounds` the bounds on the catch, and
                `tags` the tag recaptures. Fleets that give totals and age compositions have them in
                `totals` and `compositions`, and have numbers at age only where they give both.
        """
        return chosen(self._tables(), table)()

    def to_xarray(self) -> "xr.Dataset":
        """Return the stock's data, without any tags, as an xarray `Dataset`.

        `catch` and the biology are by `year` and `age`. The surveys' `index`, their `timing` and
        any `biomass_index` are by `survey` too. Several catch fleets have `fleet_catch` and their
        own tables, such as `fleet_catch_weight`, by `catch_fleet`.
        """
        import xarray as xr

        seen = self.without_stand_ins()
        variables = {name: (("year", "age")[: v.ndim], v) for name, v in self._data().items()}
        labels: dict[str, Sequence[Any]] = {"year": self.years, "age": self.ages}
        for axis, name, fleets in (
            ("survey", "index", seen.surveys),
            ("catch_fleet", "fleet_catch", seen.catch_fleets),
            ("catch_sum", "summed_catch", self.catch_sums),
        ):
            if fleets:
                labels[axis] = [fleet.name for fleet in fleets]
                values = by_fleet_and_age(fleets, self.years, self.ages)
                variables[name] = ("year", axis, "age"), values
        variables["timing"] = ("survey",), np.array([survey.timing for survey in self.surveys])
        if any(survey.ages is None for survey in self.surveys):
            indices = biomass_indices(self.surveys, self.years)
            variables["biomass_index"] = ("year", "survey"), indices
        for name, values in self.fleet_tables.items():
            variables[f"fleet_{name}"] = ("year", "catch_fleet", "age"), values
        if self.catch_bounds.keys() - {""}:
            labels["bounds"] = list(self.catch_bounds)
            variables |= {name: (("bounds", "year"), v) for name, v in self._bounds().items()}
        return xr.Dataset(variables, labels, {"name": self.name}).copy(deep=True)

    def _data(self) -> dict[str, Floats]:
        """The arrays that `make_stock` takes, by year or by year and age."""
        tables = {name: getattr(self, name) for name in YEARLY_TABLES}
        catch = self.catch_at_age
        for fleet in self.fishing_fleets:
            catch[fleet.marked(self.years, fleet.has_stand_in)] = np.nan
        data = {"catch": catch} | {n: v for n, v in tables.items() if v is not None}
        if self.catch_bounds.keys() == {""}:
            data |= {name: values[0] for name, values in self._bounds().items()}
        return data

    def _bounds(self) -> dict[str, Floats]:
        return {
            "catch_lower": np.array([bounds.lower for bounds in self.catch_bounds.values()]),
            "catch_upper": np.array([bounds.upper for bounds in self.catch_bounds.values()]),
        }

    def _tables(self) -> dict[str, Callable[[], "pd.DataFrame"]]:
        def data() -> "pd.DataFrame":
            columns = {name: v.reshape(len(self.years), -1) for name, v in self._data().items()}
            return tidy({"year": self.years, "age": self.ages}, columns)

        def catches(axis: str, fleets: Sequence[Fleet], **further: Floats) -> "pd.DataFrame":
            axes = {"year": self.years, axis: [fleet.name for fleet in fleets], "age": self.ages}
            return tidy(axes, {"catch": by_fleet_and_age(fleets, self.years, self.ages), **further})

        seen = self.without_stand_ins()
        tables = {"data": data, "surveys": lambda: survey_table(seen.surveys)}
        if self.has_designs:
            tables["totals"] = lambda: total_table(self.fleets, self.ages)
            tables["compositions"] = lambda: composition_table(self.fleets, self.ages)
        if self.catch_fleets:
            tables["by_fleet"] = lambda: catches(
                "catch_fleet", seen.catch_fleets, **self.fleet_tables
            )
        if self.catch_sums:
            tables["catch_sums"] = lambda: catches("catch_sum", self.catch_sums)
        if self.catch_bounds:
            axes = {"bounds": list(self.catch_bounds), "year": self.years}
            tables["catch_bounds"] = lambda: tidy(axes, self._bounds())
        if tags := self.tags:
            rows = {"row": range(1, len(tags.year) + 1)}
            tables["tags"] = lambda: tidy(rows, vars(tags))
        return tables

    def _brief(self) -> Brief:
        warnings = self.inputs.warnings if self.inputs else ()
        facts = {
            "years": span(self.years),
            "ages": span(self.ages),
            "Fbar ages": "{} to {}".format(*self.configuration.fbar_ages),
            "closed years": listed(np.array(self.years)[self.closed_years], 6),
            "peeled years": self.peeled or "",
            "tag recaptures": f"{len(self.tags.year):,} rows" if self.tags else "",
            "warnings of reading": f"{len(warnings)}, in inputs.warnings" if warnings else "",
            "tables": ", ".join(self._tables()),
        }
        return Brief(f"Stock {self.name}", [Facts(facts), fleets_in_brief(self.fleets)])


def _hashed_parts(whole: Any, if_set: Collection[str]) -> dict[str, Any]:
    parts = {}
    for name in (part.name for part in fields(whole)):
        value, key = getattr(whole, name), f"{type(whole).__name__}.{name}"
        is_optional = key in if_set or key in _ONLY_IF_SET
        if key not in _NOT_DATA and (not is_optional or isinstance(value, np.ndarray) or value):
            parts[name] = value
    return parts


def _canonical(value: Any, if_set: Collection[str]) -> bytes:
    if isinstance(value, np.ndarray):
        return np.where(np.isnan(value), np.nan, value + 0.0).astype("<f8").tobytes()
    if is_dataclass(value):
        value = _hashed_parts(value, if_set)
    if isinstance(value, Mapping):
        value = tuple(sorted(value.items()))
    if isinstance(value, tuple):
        return b"(" + b",".join(_canonical(part, if_set) for part in value) + b")"
    return repr(value).encode()
