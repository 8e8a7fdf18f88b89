"""A stock as cohort analysis needs it: a full table of catch, over the ages that are caught."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from estimators.cohort.model import SurveyLayout
from estimators.engine.distributions.continuous import OPEN_WIDTH
from estimators.parts.population import log_observed
from simstudy.arrays import ByYear, ByYearAge, Floats, YearMask
from simstudy.errors import InputError
from simstudy.management.dynamics import spawning_weight
from simstudy.stock.biology import SourceTable, refuse_gaps_in_biology
from simstudy.stock.fleet import Fleet
from simstudy.stock.ranges import overlap
from simstudy.stock.stock import Stock

_MOST_SCALE = 5.0  # The limit of Bousquet et al. on their search.


@dataclass(frozen=True, eq=False)
class Censoring:
    """Which years of the catch are censored, with bounds as log multiples of the landings."""

    years: YearMask
    log_lower: ByYear
    log_upper: ByYear

    @staticmethod
    def of(
        years: YearMask, lower: ByYear | float = 1.0, upper: ByYear | float = math.e
    ) -> "Censoring":
        """Years that are not censored get placeholder bounds, which only need to have a width."""
        log_lower, log_upper = np.log(lower), np.minimum(np.log(upper), OPEN_WIDTH)
        return Censoring(years, np.where(years, log_lower, 0.0), np.where(years, log_upper, 1.0))

    def arrays(self) -> dict[str, ByYear]:
        bounds = {"log_lower": self.log_lower, "log_upper": self.log_upper}
        return {"censored": self.years * 1.0, **bounds}

    @property
    def log_limits(self) -> ByYear:
        """The optimizer's limits on each year's log catch scale, well past any finite bound."""
        finite = np.where(self.log_upper < OPEN_WIDTH, self.log_upper, 0.0)
        furthest = np.maximum(np.abs(self.log_lower), np.abs(finite)) * self.years
        return np.maximum(math.log(_MOST_SCALE), furthest + math.log(2))

    def log_starts(self, share: float) -> ByYear:
        """Starting values of the log catch scales, that share of the way between the bounds.

        An upper bound above twice the lower counts as twice the lower.
        """
        width = np.minimum(self.log_upper - self.log_lower, math.log(2))
        return self.years * (self.log_lower + share * width)


# The oldest ages' numbers follow from the proportions at age in the catch, so a closed year keeps
# this share of an interpolated one. It is lost in rounding beside any number of fish.
_SHARE_IF_CLOSED = 1e-20


@dataclass(frozen=True, eq=False)
class CohortData:
    stock: Stock

    @property
    def years(self) -> range:
        return self.stock.catch.years

    @cached_property
    def ages(self) -> range:
        caught = np.flatnonzero((self.stock.catch.values > 0).any(axis=0))
        if len(caught) < 3 or len(caught) <= caught[-1] - caught[0]:
            raise InputError("cohort analysis needs catch at 3 or more ages in a row")
        return self.stock.catch_ages[caught[0] : caught[-1] + 1]

    @property
    def cells(self) -> tuple[slice, slice]:
        return overlap(self.years, self.stock.years), overlap(self.ages, self.stock.ages)

    @cached_property
    def is_closed(self) -> YearMask:
        return self.stock.closed_years[self.cells[0]]

    @property
    def filled_cells(self) -> int:
        return int((~(self.stock.catch_at_age[self.cells] > 0))[~self.is_closed].sum())

    @cached_property
    def catch(self) -> ByYearAge:
        """The catch at age, with missing values and zeros filled in.

        Missing values and closed years are interpolated over years on the log scale. Any other zero
        becomes half the smallest positive catch at its age.
        """
        catch = np.where(self.is_closed[:, None], np.nan, self.stock.catch_at_age[self.cells])
        catch = np.where(
            catch == 0, np.nanmin(np.where(catch > 0, catch, np.nan), axis=0) / 2, catch
        )
        rows = np.arange(len(catch))
        for column in catch.T:
            gap = np.isnan(column)
            column[gap] = np.exp(np.interp(rows[gap], rows[~gap], np.log(column[~gap])))
        return catch

    @cached_property
    def surveys(self) -> list[tuple[Fleet, SurveyLayout]]:
        """The surveys, cut to the years and ages of the catch."""
        surveys = []
        for survey, settings in zip(self.stock.surveys, self.stock.survey_settings, strict=True):
            ages, values, columns = survey.ages, survey.over(self.years), None
            if ages is not None:
                values, at = values[:, overlap(self.ages, ages)], overlap(ages, self.ages)
                ages, columns = self.ages[at], (at.start, at.stop - 1)
            if (values > 0).any():
                fleet = Fleet.survey(survey.name, self.years, ages, log_observed(values))
                total = None if ages is not None else settings.biomass or "ssb"
                if total not in (None, "ssb", "total", "numbers"):
                    raise InputError(
                        f"keyBiomassTreat makes {survey.name!r} an index of the fishery ({total}), "
                        "but cohort analysis is tuned only to indices at age and to those of SSB, "
                        "total biomass or total numbers; leave that index out, or use sam"
                    )
                layout = SurveyLayout(columns, survey.timing, settings.plus_group, total)
                surveys.append((fleet, layout))
        if not surveys:
            raise InputError("no survey covers the years and ages of the catch")
        if not any(survey.ages for survey, _ in surveys):
            raise InputError(
                "cohort analysis needs an index at age within the years and ages of the catch; "
                "from a biomass index alone, the survivors at each age are not identifiable"
            )
        return surveys

    @cached_property
    def informed_years(self) -> YearMask:
        """The years with a reported catch that the surveys can be held against.

        Either a survey observes that year, or the surveys see a cohort both before and after it.
        """
        is_seen = np.zeros((len(self.years), len(self.ages)), dtype=bool)
        for survey, layout in self.surveys:
            first, last = layout.columns or (0, len(self.ages) - 1)
            is_seen[:, first : last + 1] |= ~np.isnan(survey.values)
        is_informed = np.asarray(is_seen.any(axis=1))
        rows, columns = is_seen.nonzero()
        for cohort in np.unique(rows - columns):
            seen_in = rows[rows - columns == cohort]
            is_informed[seen_in.min() : seen_in.max()] = True
        return is_informed & (self.stock.catch_at_age[self.cells] > 0).any(axis=1)

    def where_informed(self, by_year: Floats) -> Floats:
        """Put a detection statistic on the stock's years, with NaN where nothing bears on it."""
        return self.on_stock_axes(np.where(self.informed_years, by_year, np.nan))

    @property
    def fbar(self) -> tuple[int, int]:
        first, last = self.stock.configuration.fbar_ages
        columns = overlap(range(first, last + 1), self.ages)
        return columns.start, columns.stop - 1

    def arrays(self) -> dict[str, Any]:
        stock, cells = self.stock, self.cells
        refuse_gaps_in_biology(stock)
        m_before_spawning = stock.m_before_spawning * stock.natural_mortality
        weight = spawning_weight(stock.maturity * stock.stock_weight, m_before_spawning)
        return {
            "catch": self.catch * np.where(self.is_closed, _SHARE_IF_CLOSED, 1.0)[:, None],
            "m": stock.natural_mortality[cells],
            "f_before_spawning": stock.f_before_spawning[cells],
            "spawning_weight": weight[cells],
            "stock_weight": stock.stock_weight[cells],
            "catch_weight": np.nan_to_num(stock.catch_weight[cells], nan=1.0),
            "surveys": [
                {
                    "log_index": np.nan_to_num(survey.values),
                    "present": 1.0 - np.isnan(survey.values),
                }
                for survey, _ in self.surveys
            ],
        }

    def quantities(self, tables: Mapping[str, Floats]) -> dict[str, Floats]:
        """Put the tables on the stock's axes. Total catch is NaN if a catch weight is missing."""
        result = {name: self.on_stock_axes(table) for name, table in tables.items()}
        result["catch"][self.stock.lacks_catch_weight] = np.nan
        for name in result.keys() & {"catch", "fbar", "catch_at_age", "f_at_age"}:
            result[name][self.stock.closed_years] *= 0
        return result

    def on_stock_axes(self, values: Floats, columns: range | None = None) -> Floats:
        """Extend a series or a table to all the stock's years and ages, filling with NaN."""
        given, wanted = (columns, columns) if columns else (self.ages, self.stock.ages)
        if values.ndim == 1:
            return self.on_stock_axes(values[:, None], range(1))[:, 0]
        return SourceTable("", self.years, given, values).over(self.stock.years, wanted)
