"""Joining tables from any source into one checked stock.

Every reader takes the same steps. `model_axes` finds the years and ages, `catch_and_biology` puts
the tables on them, and `as_configured` checks the finished stock against its configuration.
"""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from simstudy.arrays import ByYearAge, ByYearFleetAge, Mask, YearMask
from simstudy.errors import Faults, InputError, listed, note, warn
from simstudy.files.survey_years import OF_THE_STOCK, lacking_years, with_survey_years_filled
from simstudy.limits import check_limit
from simstudy.stock.biology import SourceTable, refuse_impossible_landings, source_of
from simstudy.stock.configuration import FROM_THE_CATCH, NO_KEY
from simstudy.stock.constraints import modelled_columns, with_idle_parameters_fixed
from simstudy.stock.fleet import Fleet, pooled, reported_shares, total_catch
from simstudy.stock.ranges import hull, span
from simstudy.stock.stock import BIOLOGY, OF_EACH_FLEET, Stock
from simstudy.stock.true_catch import warn_of_distant_bounds

REQUIRED = ("natural_mortality", "maturity", "stock_weight", "catch_weight")
_DEFAULTS = {"f_before_spawning": 0.0, "m_before_spawning": 0.0, "landed_fraction": 1.0}
_DEFAULT_WORDS = {
    "f_before_spawning": "the proportion of F before spawning is 0",
    "m_before_spawning": "the proportion of M before spawning is 0",
    "landed_fraction": "the landed fraction is 1",
    "landed_weight": "landed weights are the catch weights",
    "discard_weight": "discard weights are the catch weights",
}
_PROPORTIONS = ("maturity", "f_before_spawning", "m_before_spawning")
_OF_THE_CATCH = ("catch_weight", "landed_fraction", "landed_weight", "discard_weight")
UNUSED_BY_FITS = _OF_THE_CATCH[1:]
# Real tables give a weight of 0 to ages that are too rare to have been weighed.
_SLIGHT_SHARE = 0.02


def observed(fleet: Fleet) -> Fleet:
    """The fleet with its negative values, which mark gaps, as NaN."""
    return replace(fleet, values=np.where(fleet.values < 0, np.nan, fleet.values))


def survey_name(name: str, earlier: Sequence[str]) -> str:
    """The name, made distinct from the catch's and from those of the earlier surveys."""
    return f"{name} (survey {len(earlier) + 1})" if name in ("catch", *earlier) else name


def refuse_stray_fleets(places: Mapping[Fleet, str], tables: Mapping[str, SourceTable]) -> None:
    """Refuse a fleet that lies beyond all the tables, since its header is the likely fault.

    If it shares a year with them, `biology` names each table and the years that it lacks.
    """
    of_stock = [tables[name] for name in REQUIRED if name in tables and name not in _OF_THE_CATCH]
    if len(of_stock) < 2:
        return
    for axis in ("years", "ages"):
        covered = hull([getattr(table, axis) for table in of_stock])
        stray = [
            (fleet, labels)
            for fleet in places
            if (labels := getattr(fleet, axis))
            and not (labels[0] in covered and labels[-1] in covered)
            and not (axis == "years" and set(labels) & set(covered))
        ]
        if stray:
            (fleet, labels), others = stray[0], listed(repr(f.name) for f, _ in stray[1:])
            also = f" (the {axis} of {others} lie beyond them too)" if others else ""
            raise InputError(
                f"{places[fleet]}: {fleet.name!r} has the {axis} {span(labels)}, but the stock's "
                f"weights, maturity and natural mortality cover only {span(covered)}{also}; "
                f"correct the {axis}, or extend those tables",
                *(_short_tables(list(places), tables) if axis == "ages" else ()),
            )


def _short_tables(fleets: Sequence[Fleet], tables: Mapping[str, SourceTable]) -> list[str]:
    years = hull([fleet.years for fleet in fleets])
    of_stock = (tables[name] for name in OF_THE_STOCK if name in tables)
    return [lacking_years(t, years, fleets) for t in of_stock if not set(years) <= set(t.years)]


def model_axes(fleets: Sequence[Fleet], source: str) -> tuple[range, range]:
    """The years and the ages, from the first to the last of any fleet."""
    years = hull([fleet.years for fleet in fleets])
    ages = hull([fleet.ages for fleet in fleets if fleet.ages is not None])
    check_limit("years", len(years), source)
    check_limit("ages", len(ages), source)
    check_limit("surveys", len(fleets) - 1, source)
    if len(hull([fleet.years for fleet in fleets if not fleet.is_survey])) < 3 or len(ages) < 2:
        raise InputError(f"{source}: an assessment needs at least 3 years of catch and 2 ages")
    if twice := [name for name, count in Counter(f.name for f in fleets).items() if count > 1]:
        raise InputError(f"{source}: two fleets have the name {twice[0]!r}; rename one")
    empty = [fleet.name for fleet in fleets if not (fleet.values > 0).any()]
    if empty:
        raise InputError(*(f"{source}: {name!r} has no observation above zero" for name in empty))
    return years, ages


def biology(
    tables: Mapping[str, SourceTable],
    catch: Fleet,
    years: range,
    ages: range,
    *,
    negative_weights_are_gaps: bool = False,
    modelled: Collection[str] = (),
    surveys: Sequence[Fleet] = (),
) -> dict[str, Any]:
    """Each biological table over the model's years and ages, with defaults for those absent.

    One that is `modelled` holds observations, and so may have gaps. So may the catch weights.
    Gaps in the years without catch are left for `as_configured` to judge. A message names those of
    the `surveys` that need a year which a table lacks.
    """
    assert catch.ages is not None
    faults = Faults()
    result = {}
    for name in BIOLOGY:
        needed = (catch.years, catch.ages) if name in _OF_THE_CATCH else (years, ages)
        table = tables.get(name)
        if table is None and name in _DEFAULTS:
            table = SourceTable(name, *needed, np.full(tuple(map(len, needed)), _DEFAULTS[name]))
        elif table is None and name in UNUSED_BY_FITS:
            table = tables.get("catch_weight")
        if table is None:
            continue  # The caller has reported a required table that is absent or unreadable.
        with faults.gathering():
            if not set(needed[0]) <= set(table.years):
                fleets = [catch] if name in _OF_THE_CATCH else [catch, *surveys]
                raise InputError(lacking_years(table, needed[0], fleets))
            is_needed: Mask | bool = name not in modelled
            if name in OF_THE_STOCK:
                is_needed &= np.isin(years, catch.years)[:, None]
            elif name == "catch_weight":
                is_needed &= (catch.values > 0) & (not negative_weights_are_gaps)
            values = _checked(name, table, *needed, is_needed)
            result[name] = SourceTable(table.source, *needed, values).over(years, ages)
            if name == "catch_weight" and name in modelled:
                result[name] = np.where((whole := table.over(years, ages)) < 0, np.nan, whole)
    faults.raise_any()
    if absent := [_DEFAULT_WORDS[name] for name in _DEFAULT_WORDS if name not in tables]:
        note(f"With no table given for them, {listed(absent)}.")
    return result


def catch_and_biology(
    fleets: Sequence[Fleet],
    tables: Sequence[Mapping[str, SourceTable]],
    years: range,
    ages: range,
    **options: Any,
) -> dict[str, Any]:
    """The fields of `Stock` that follow from its fleets, and from each catch fleet's tables."""
    caught, sums = [f for f in fleets if f.is_catch], [f for f in fleets if f.sum_of]
    surveys = tuple(fleet for fleet in fleets if fleet.is_survey)
    if len(caught) == 1 and not sums:
        parts = biology(tables[0], caught[0], years, ages, surveys=surveys, **options)
        return {**parts, "catch": caught[0], "surveys": surveys}
    total, faults, biologies = total_catch(caught, sums), Faults(), []
    for fleet, sources in zip(caught, tables, strict=True):
        with faults.gathering():
            in_all_years = replace(fleet, years=total.years, values=fleet.over(total.years))
            biologies.append(
                biology(sources, in_all_years, years, ages, surveys=surveys, **options)
            )
    faults.raise_any()
    by_fleet = {
        name: np.stack([of_fleet[name] for of_fleet in biologies], axis=1)
        for name in OF_EACH_FLEET
        if all(name in of_fleet for of_fleet in biologies)
    }
    return {
        **biologies[0],
        **pooled(by_fleet, reported_shares(caught, years, ages)),
        "catch": total,
        "catch_fleets": tuple(caught),
        "catch_sums": tuple(sums),
        "fleet_tables": by_fleet,
        "surveys": surveys,
    }


def catch_weights(parts: Mapping[str, Any]) -> ByYearFleetAge | None:
    """Return the catch weights from `catch_and_biology`, or None if they could not be read."""
    if parts.get("fleet_tables"):
        return parts["fleet_tables"].get("catch_weight")
    return parts["catch_weight"][:, None] if "catch_weight" in parts else None


def _checked(
    name: str, table: SourceTable, years: range, ages: range, is_needed: Mask | bool
) -> ByYearAge:
    if not set(ages) <= set(table.ages):
        raise InputError(
            f"{table.header_place or table.source}: it covers ages {span(table.ages)}, "
            f"but the catch and surveys need {span(ages)}"
        )
    values = table.over(years, ages)
    if name in UNUSED_BY_FITS:
        return values

    def fault(cells: Mask, cause: str) -> list[str]:
        rows = np.flatnonzero(cells.any(axis=1))[:5]
        return [
            f"{table.place_of(years[row])}: {name.replace('_', ' ')} in {years[row]} at age "
            f"{ages[cells[row].argmax()]} is {cause}"
            for row in rows
        ]

    if name == "catch_weight":
        values = np.where((values < 0) & np.logical_not(is_needed), np.nan, values)
        if np.any(is_needed) and not (values > 0).any():
            raise InputError(f"{table.source}: it holds no catch weight above 0")
        faults = fault(values < 0, "negative; write NA if it is unknown")
    else:
        faults = fault(np.isnan(values) & is_needed, "missing") + fault(values < 0, "negative")
    if name in _PROPORTIONS:
        faults += fault(values > 1 + 1e-6, "above 1, but it is a proportion, not a percentage")
    if faults:
        raise InputError(*faults)
    return values


def as_configured(stock: Stock) -> Stock:
    """Check the data against the configuration, and apply what follows from the two together.

    The stock's `inputs` name the files in the messages.
    """
    settings, stock = stock.configuration, _without_unfished_catch(stock)
    stock = with_survey_years_filled(stock)
    _check_modelled_tables(stock)
    _warn_of_catch_given_twice(stock)
    _mention_catch_without_weight(stock)
    _check_indices_of_the_catch(stock)
    warn_of_distant_bounds(stock)
    expects_variances = any(of_fleet.weights_are_variances for of_fleet in settings.fleets)
    if expects_variances and all(fleet.weights is None for fleet in stock.fleets):
        warn(
            "$fixVarToWeight is 1, but no observation has a weight; if an R script sets them, "
            "give the saved fit instead, or put them in observation-weights.csv"
        )
    for fleet, of_survey in zip(stock.surveys, stock.survey_settings, strict=True):
        keys = np.array(of_survey.catchability_keys)[(fleet.values > 0).any(axis=0)]
        if NO_KEY in keys and of_survey.biomass not in FROM_THE_CATCH:
            note(
                f"$keyLogFpar has no key for some ages of {fleet.name!r}, "
                "so their catchability is 1."
            )
    fixed = with_idle_parameters_fixed(stock.ages, settings, stock.fleets)
    return replace(stock, configuration=fixed)


def _without_unfished_catch(stock: Stock) -> Stock:
    fleets = list(stock.fleets)
    for at, fished in enumerate(modelled_columns(stock.ages, stock.configuration, fleets)):
        fleet = fleets[at]
        is_dropped = (fleet.values > 0) & ~np.isin(range(fleet.values.shape[1]), fished)
        if is_dropped.any() and fleet.ages:
            ages = listed(fleet.ages[column] for column in np.flatnonzero(is_dropped.any(axis=0)))
            by = f" by {fleet.name!r}" if stock.catch_fleets else ""
            warn(f"$keyLogFsta leaves age {ages} unfished{by}, so as in SAM its catch is left out")
            fleets[at] = replace(fleet, values=np.where(is_dropped, np.nan, fleet.values))
    return stock.with_fleets(fleets)


def _warn_of_catch_given_twice(stock: Stock) -> None:
    for summed in stock.catch_sums:
        fleets = [summed, *(stock.catch_fleets[at] for at in summed.sum_of)]
        is_twice = np.all([(fleet.over(summed.years) > 0).any(axis=1) for fleet in fleets], axis=0)
        if is_twice.any():
            warn(
                f"in {listed(np.array(summed.years)[is_twice], 4)}, {summed.name!r} and each of "
                "its fleets have a catch; as in SAM, they are fitted as independent observations"
            )


def _check_modelled_tables(stock: Stock) -> None:
    for name in REQUIRED:
        subject = f"{source_of(stock, name)}: {name.replace('_', ' ')}"
        table = stock.by_fleet(name) if name == "catch_weight" else getattr(stock, name)
        if name in stock.configuration.modelled_tables:
            faulty = (table == 0) & (name != "maturity")
            cause = "0, which has no logarithm; write NA"
            if np.isnan(table).all(axis=0).all(axis=-1).any():
                raise InputError(f"{subject} is modelled, but has no observation")
        else:
            faulty = np.isnan(table) & (name != "catch_weight")
            cause = "missing, which is allowed only if the table has a process model"
        for row, *_, column in np.argwhere(faulty)[:1]:
            place = f"in {stock.years[row]} at age {stock.ages[column]}"
            raise InputError(f"{subject} {place} is {cause}")


def _mention_catch_without_weight(stock: Stock) -> None:
    """Name the years whose total catch is unknown, or leaves out fish that weigh 0."""
    is_unknown = stock.lacks_catch_weight & np.isin(stock.years, stock.catch.years)
    has_catch = np.zeros(len(stock.years), dtype=bool)
    for at, fleet in enumerate(stock.fishing_fleets):
        weight = stock.by_fleet("catch_weight")[:, at]
        numbers = np.nan_to_num(fleet.on_axes(stock.years, stock.ages))
        source = source_of(stock, "catch_weight", fleet)
        if (is_missing := ~(weight > 0) & (numbers > 0) & is_unknown[:, None]).any():
            has_catch |= is_missing.any(axis=1)
            warn(
                f"{source}: there is catch but no catch weight in {_cells(stock, is_missing)}, "
                "so such a year has no total catch"
            )
        if (is_zero := (weight == 0) & (numbers > 0) & ~is_unknown[:, None]).any():
            usual = np.ma.median(np.ma.masked_where(~(weight > 0), weight), axis=0).filled(0.0)
            left_out = (is_zero * numbers * usual).sum(axis=1)
            total = left_out + np.nan_to_num(stock.counted_catch)
            share = np.divide(left_out, total, out=np.zeros_like(total), where=total > 0).max()
            is_slight = share <= _SLIGHT_SHARE and usual[is_zero.any(axis=0)].all()
            (note if is_slight else warn)(
                f"{source}: the catch weight is 0 in {_cells(stock, is_zero)}, where there is "
                "catch, so as in SAM those fish add nothing to the total catch. "
                + (
                    f"At their age's usual weight they are at most {share:.1%} of a year's catch."
                    if is_slight
                    else "Give their weight, or write NA if it is unknown."
                )
            )
    if years := [stock.years[at] for at in np.flatnonzero(is_unknown & ~has_catch)]:
        note(f"A catch weight is missing in {listed(years)}, so the total catch is unknown there.")


def _cells(stock: Stock, cells: Mask) -> str:
    places = np.argwhere(cells)
    return listed((f"{stock.years[row]} at age {stock.ages[at]}" for row, at in places), 5)


def _check_indices_of_the_catch(stock: Stock) -> None:
    """Refuse a biomass index that needs a weight or a landed fraction which is missing."""
    for survey, settings in zip(stock.surveys, stock.survey_settings, strict=True):
        is_seen = np.isin(stock.years, np.array(survey.years)[survey.values[:, 0] > 0])
        if settings.biomass == "total landings":
            refuse_impossible_landings(stock)
            table, needed = "landed_fraction", "the landed weights and fractions"
            is_unknown = _lacks_landings(stock)
        elif settings.biomass in ("catch", "fishable", "total catch"):
            table, needed = "catch_weight", "the catch weights"
            is_unknown = stock.lacks_catch_weight & np.isin(stock.years, stock.catch.years)
        else:
            continue
        if years := [stock.years[at] for at in np.flatnonzero(is_seen & is_unknown)]:
            raise InputError(
                f"{source_of(stock, table)}: the biomass index {survey.name!r} needs {needed}, "
                f"but one is missing in {listed(years)}"
            )


def _lacks_landings(stock: Stock) -> YearMask:
    fraction = stock.by_fleet("landed_fraction")
    landed = np.where(fraction == 0, 0.0, fraction * stock.by_fleet("landed_weight"))
    caught = np.stack([fleet.on_axes(stock.years, stock.ages) for fleet in stock.fishing_fleets], 1)
    has_gap = (np.isnan(landed) & (caught > 0)).any(axis=(1, 2))
    return np.asarray(has_gap | ~(landed > 0).any(axis=(1, 2)))
