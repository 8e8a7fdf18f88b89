"""The years that only a survey reaches, after the last catch or before the first.

SAM's years run from the first to the last of any fleet, even where a survey's rows are all missing.
It needs a row for each of them in the stock weights, the maturity, natural mortality and the
proportions before spawning, and ends with an error if one is absent. But such a row may be NA
wherever the likelihood does not use it. SAM then has no SSB for that year. Forecasts and closed
loops start from it, so here it takes the values of the nearest year, and a note says so.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from simstudy.arrays import Floats, YearMask
from simstudy.errors import Faults, listed, note, warn
from simstudy.stock.biology import SourceTable, source_of
from simstudy.stock.configuration import FROM_THE_CATCH
from simstudy.stock.fleet import Fleet
from simstudy.stock.ranges import in_runs, span
from simstudy.stock.stock import Stock

OF_THE_STOCK = {
    "natural_mortality": "natural mortality",
    "maturity": "maturity",
    "stock_weight": "stock weight",
    "f_before_spawning": "proportion of F before spawning",
    "m_before_spawning": "proportion of M before spawning",
}
"""The tables that must have all the model's years, with their names in a sentence."""
_WEIGHED_AS_CATCH = ("catch", "fishable", *FROM_THE_CATCH)
_WITHOUT_SSB = ("random-walk", "constant")


def lacking_years(table: SourceTable, needed: range, fleets: Sequence[Fleet]) -> str:
    """Say which `needed` years the table lacks, which `fleets` reach them, and what to do."""
    lacking = [year for year in needed if year not in table.years]
    fault = (
        f"{table.header_place or table.source}: it covers years {span(table.years)}, "
        f"and lacks {in_runs(lacking)}"
    )
    them = _those(lacking)
    if not (reaching := _reaching(fleets, lacking)):
        return f"{fault}; add {them} to the table"
    needs, their = ("needs", "its") if len(reaching) == 1 else ("need", "their")
    fault += f", which {_names(reaching)} {needs}"
    if not all(fleet.is_survey for fleet in reaching):
        return f"{fault}; add {them} to the table"
    if any(_is_observed(fleet, needed)[np.isin(needed, lacking)].any() for fleet in reaching):
        surveys = "that survey" if len(reaching) == 1 else "those surveys"
        return f"{fault}; add {them} to the table, or remove {them} from {surveys}"
    return (
        f"{fault}, although {their} rows there hold no observation; remove those rows, which "
        f"leaves the fit as it is, or add {them} to the table"
    )


def with_survey_years_filled(stock: Stock) -> Stock:
    """Fill the gaps that those years have in the biology, or refuse them if the fit needs them."""
    is_survey_only, faults = ~np.isin(stock.years, stock.catch_years), Faults()
    for fault in _indices_without_catch(stock, is_survey_only):
        faults.add(fault)
    gaps = {}
    for name in OF_THE_STOCK:
        table = stock.fleet_tables.get(name, getattr(stock, name))
        has_gap = np.isnan(table).reshape(len(table), -1).any(axis=1) & is_survey_only
        if has_gap.any() and name not in stock.configuration.modelled_tables:
            gaps[name] = has_gap
    for name, has_gap in gaps.items():
        for user, is_needed in _users(stock, name):
            if years := _years(stock, has_gap & is_needed):
                surveys = _names(_reaching(stock.surveys, years))
                otherwise = f", or remove {_those(years)} from {surveys}" if surveys else ""
                faults.add(
                    f"{source_of(stock, name)}: the {OF_THE_STOCK[name]} is missing in "
                    f"{in_runs(years)}, where {user} needs it; give its values there{otherwise}"
                )
                break
    faults.raise_any()
    _warn_of_shifted_catch_weights(stock)
    for name, has_gap in gaps.items():
        stock = _with_nearest_values(stock, name)
        note(
            f"{source_of(stock, name)}: the {OF_THE_STOCK[name]} is missing in "
            f"{in_runs(_years(stock, has_gap))}, which only a survey reaches, so it is taken "
            "from the nearest year that has it. That leaves the likelihood as it is, but SSB "
            "there rests on it, and SAM gives none."
        )
    return stock


def _users(stock: Stock, table: str) -> Iterator[tuple[str, YearMask]]:
    """Each part of the likelihood that reads the table, with the years in which it does."""
    if table == "natural_mortality":
        yield "survival", np.ones(len(stock.years), dtype=bool)
        return
    for survey, settings in zip(stock.surveys, stock.survey_settings, strict=True):
        if settings.biomass == "ssb" or (settings.biomass, table) == ("total", "stock_weight"):
            yield f"the biomass index {survey.name!r}", _is_observed(survey, stock.years)
    if stock.configuration.recruitment not in _WITHOUT_SSB:
        last_parents = max(stock.years[-1] - stock.ages.start, stock.years[0])
        yield "the stock-recruit curve", np.array(stock.years) <= last_parents


def _indices_without_catch(stock: Stock, is_survey_only: YearMask) -> Iterator[str]:
    for survey, settings in zip(stock.surveys, stock.survey_settings, strict=True):
        years = _years(stock, _is_observed(survey, stock.years) & is_survey_only)
        if years and settings.biomass in _WEIGHED_AS_CATCH:
            yield (
                f"{source_of(stock, 'catch_weight')}: the biomass index {survey.name!r} needs the "
                f"catch weights in {in_runs(years)}, but they count only in the years of the "
                f"catch, {span(stock.catch_years)}; remove the other years from the index, or "
                "extend the catch with rows of NA and its weights with values"
            )


def _warn_of_shifted_catch_weights(stock: Stock) -> None:
    """SAM takes the first row of the catch weights for the model's first year."""
    shift = stock.catch_years.start - stock.years.start
    if not shift or not (earliest := _reaching(stock.surveys, [stock.years.start])):
        return
    is_in_likelihood = "catch_weight" in stock.configuration.modelled_tables or any(
        settings.biomass in _WEIGHED_AS_CATCH for settings in stock.survey_settings
    )
    (warn if is_in_likelihood else note)(
        f"The catch begins in {stock.catch_years.start}, after {_names(earliest)}. SAM then gives "
        f"each year the catch weights of {shift} {'year' if shift == 1 else 'years'} later. Here "
        f"each year has its own, so {'the fit' if is_in_likelihood else 'the total catch'} may "
        "differ from SAM's."
    )


def _with_nearest_values(stock: Stock, name: str) -> Stock:
    def filled(table: Floats) -> Floats:
        table, first = table.copy(), stock.years.index(stock.catch_years.start)
        earlier = [(row, row + 1) for row in reversed(range(first))]
        later = [(row, row - 1) for row in range(stock.last_catch_row + 1, len(table))]
        for row, nearest in (*earlier, *later):
            table[row] = np.where(np.isnan(table[row]), table[nearest], table[row])
        return table

    if name not in stock.fleet_tables:
        return replace(stock, **{name: filled(getattr(stock, name))})  # type: ignore[arg-type]
    by_fleet = {**stock.fleet_tables, name: filled(stock.fleet_tables[name])}
    return replace(stock, fleet_tables=by_fleet).with_fleets(stock.fleets)


def _is_observed(fleet: Fleet, years: range) -> YearMask:
    return np.asarray((fleet.over(years) > 0).any(axis=1))


def _years(stock: Stock, is_chosen: YearMask) -> list[int]:
    return [stock.years[row] for row in np.flatnonzero(is_chosen)]


def _reaching(fleets: Sequence[Fleet], years: Sequence[int]) -> list[Fleet]:
    return [fleet for fleet in fleets if set(fleet.years) & set(years)]


def _names(fleets: Sequence[Fleet]) -> str:
    surveys = [repr(fleet.name) for fleet in fleets if fleet.is_survey]
    catch = ["the catch"] if len(surveys) < len(fleets) else []
    noun = "the survey" if len(surveys) == 1 else "the surveys"
    return " and ".join([*catch, *([f"{noun} {listed(surveys)}"] if surveys else [])])


def _those(years: Sequence[int]) -> str:
    return "that year" if len(years) == 1 else "those years"
