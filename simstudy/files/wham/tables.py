"""WHAM's tables of totals and age compositions, as a stock with numbers at age."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from simstudy.arrays import ByYear, ByYearAge, Floats, Integers, YearMask
from simstudy.errors import InputError, listed
from simstudy.files.sam.defaults import default_configuration
from simstudy.files.wham.description import described
from simstudy.files.wham.structure import Structure, WhamConfiguration
from simstudy.stock.fleet import Design, Fleet, FleetKind, total_catch
from simstudy.stock.inputs import Inputs
from simstudy.stock.stock import Stock


@dataclass(frozen=True, eq=False, kw_only=True)
class FleetTables:
    """One catch fleet or index, over all the years and ages.

    `totals` are NaN where they are not used, and `sample_size` is 0 where the `shares` are not.
    `blocks` count from 0. An index has a `timing`, and a catch fleet has none.
    """

    name: str
    totals: ByYear
    total_sd: ByYear
    shares: ByYearAge
    sample_size: ByYear
    weight: ByYearAge
    blocks: Integers
    timing: ByYear | None = None
    total_is_weight: bool = True
    shares_are_of_weight: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class Tables:
    """An assessment's data. Its ages are numbered from 1, and the last is a plus group."""

    years: range
    natural_mortality: ByYearAge
    maturity: ByYearAge
    spawning_weight: ByYearAge
    spawning_time: ByYear
    fbar_ages: tuple[int, int]
    catches: Sequence[FleetTables]
    indices: Sequence[FleetTables]
    percent_spr: float = 40.0

    @property
    def ages(self) -> range:
        return range(1, self.maturity.shape[1] + 1)


def stock_of(name: str, tables: Tables, structure: Structure, inputs: Inputs) -> Stock:
    """Assemble the stock. All its catch counts as landed, since WHAM knows no discards."""
    catches = [_fleet(given, tables, inputs.source) for given in tables.catches]
    surveys = [_fleet(given, tables, inputs.source) for given in tables.indices]
    weights = np.stack([given.weight for given in tables.catches], axis=1)
    before_spawning = tables.spawning_time[:, None] * np.ones(tables.maturity.shape)
    by_fleet = {
        "catch_weight": weights,
        "f_before_spawning": np.stack([before_spawning] * len(catches), axis=1),
        "landed_fraction": np.ones(weights.shape),
        "landed_weight": weights,
        "discard_weight": weights,
    }
    stock = Stock(
        name=name,
        years=tables.years,
        ages=tables.ages,
        catch=catches[0] if len(catches) == 1 else total_catch(catches, ()),
        surveys=tuple(surveys),
        configuration=_configuration(tables, structure, [*catches, *surveys]),
        natural_mortality=tables.natural_mortality,
        maturity=tables.maturity,
        stock_weight=tables.spawning_weight,
        m_before_spawning=before_spawning,
        inputs=replace(inputs, program="WHAM", model=described(structure)),
        **{name: table[:, 0].copy() for name, table in by_fleet.items()},  # type: ignore[arg-type]
    )
    if len(catches) == 1:
        return stock
    several = replace(stock, catch_fleets=tuple(catches), fleet_tables=by_fleet)
    return several.with_fleets(several.fleets)


def _configuration(
    tables: Tables, structure: Structure, fleets: Sequence[Fleet]
) -> WhamConfiguration:
    sams = default_configuration(tables.ages, fleets)
    settings = tuple(
        replace(own, biomass="numbers") if own.biomass and not given.total_is_weight else own
        for own, given in zip(sams.fleets, (*tables.catches, *tables.indices), strict=True)
    )
    shared = replace(sams, fbar_ages=tables.fbar_ages, fleets=settings).common_fields()
    return WhamConfiguration(**shared, structure=structure, percent_spr=tables.percent_spr)


def _fleet(given: FleetTables, tables: Tables, source: str) -> Fleet:
    has_total, is_aged, ones = given.totals > 0, given.sample_size > 0, np.ones(given.shares.shape)
    design = Design(
        total_sd=np.where(has_total, given.total_sd, np.nan),
        sample_size=np.where(is_aged, given.sample_size, 0.0),
        total_weights=given.weight if given.total_is_weight else ones,
        share_weights=given.weight if given.shares_are_of_weight else ones,
        share_total=np.where(is_aged, given.shares.sum(axis=1), 1.0),
        timing=np.zeros(len(ones)) if given.timing is None else given.timing,
        blocks=given.blocks,
    )
    is_seen = has_total | is_aged
    timing = float(np.median(design.timing[is_seen])) if is_seen.any() else 0.0
    if given.timing is not None and not is_aged.any():
        totals = np.where(has_total, given.totals, np.nan)[:, None]
        return replace(Fleet.survey(given.name, tables.years, None, totals, timing), design=design)
    values = _numbers_at_age(given, design)
    if (is_weightless := is_seen & ~np.isfinite(values).all(axis=1)).any():
        raise InputError(
            f"{source}: {given.name!r} has fish with a weight of 0 in "
            f"{listed(np.array(tables.years)[is_weightless], 4)}, so its numbers are unknown"
        )
    values[~is_seen] = np.nan
    if given.timing is None:
        kind = FleetKind.CATCH_AT_AGE
        return Fleet(given.name, tables.years, tables.ages, values, kind=kind, design=design)
    first, last = np.flatnonzero((values > 0).any(axis=0))[[0, -1]]
    own = slice(first, last + 1)
    survey = Fleet.survey(given.name, tables.years, tables.ages[own], values[:, own], timing)
    return replace(survey, design=design)


def _numbers_at_age(given: FleetTables, design: Design) -> ByYearAge:
    """The numbers that have the totals and the shares. The mean stands in for a missing one."""
    is_aged, has_total = design.sample_size > 0, given.totals > 0
    with np.errstate(divide="ignore", invalid="ignore"):
        numbers = np.where(given.shares > 0, given.shares / design.share_weights, 0.0)
        numbers = _or_the_mean(numbers / numbers.sum(axis=1, keepdims=True), is_aged)
        totals = np.exp(_or_the_mean(np.log(given.totals), has_total))
        return numbers * (totals / (numbers * design.total_weights).sum(axis=1))[:, None]


def _or_the_mean(table: Floats, is_known: YearMask) -> Floats:
    filled = table.copy()
    filled[~is_known] = table[is_known].mean(axis=0) if is_known.any() else 1.0
    return filled
