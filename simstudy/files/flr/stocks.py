"""The catch and the biology of an `FLStock`."""

import math
from dataclasses import dataclass, replace

import numpy as np

from simstudy.errors import Faults, note, warn
from simstudy.files.assembly import observed
from simstudy.files.flr.indices import observation_weights
from simstudy.files.flr.quants import Limits, Quant, read_quant, refuse_further_dimensions
from simstudy.files.flr.units import NUMBERS, WEIGHTS, conversion_factors, state_units
from simstudy.files.r_objects import Held, printable
from simstudy.stock.biology import SourceTable
from simstudy.stock.fleet import Fleet, FleetKind
from simstudy.stock.ranges import span

# By slot, the table that it holds.
_NEEDED = {
    "catch.wt": "catch_weight",
    "stock.wt": "stock_weight",
    "mat": "maturity",
    "m": "natural_mortality",
    "harvest.spwn": "f_before_spawning",
    "m.spwn": "m_before_spawning",
}
_OPTIONAL = {"landings.wt": "landed_weight", "discards.wt": "discard_weight"}
_NUMBER_SLOTS = ("catch.n", "landings.n")
_WEIGHT_SLOTS = ("catch.wt", "landings.wt", "stock.wt", "discards.wt")
# Fish in the stock and in the catch differ in weight by far less than grams and kilograms do.
_OTHER_UNIT = 30.0


@dataclass(frozen=True, eq=False)
class StockData:
    """What an `FLStock` gives, in thousands and kg. The factors turned its own units into those."""

    catch: Fleet
    tables: dict[str, SourceTable]
    limits: Limits
    has_plus_group: bool
    numbers_factor: float
    biomass_factor: float


def read_flstock(held: Held, *, as_flsam: bool) -> StockData:
    """Read an `FLStock`. `as_flsam` leaves out what FLfse attaches to the catch, as FLSAM does."""
    refuse_further_dimensions(held)
    quants = _read_slots(held)
    whole_catch, limits = quants["catch.n"], Limits(held)
    assert whole_catch.ages is not None
    _check_ages(limits, whole_catch.ages)
    years = limits.narrowed(whole_catch.years, "years", "minyear", "maxyear")

    factors = conversion_factors(quants, _NUMBER_SLOTS, NUMBERS)
    factors |= conversion_factors(quants, _WEIGHT_SLOTS, WEIGHTS)
    state_units(factors["catch.n"], factors["catch.wt"])
    factors = {slot: 1.0 if math.isnan(factor) else factor for slot, factor in factors.items()}
    quants = {slot: q.within(years).times(factors.get(slot, 1.0)) for slot, q in quants.items()}
    _warn_of_unlike_weights(quants["stock.wt"], quants["catch.wt"])
    _warn_of_harvest_rates(held)

    names = _NEEDED | _OPTIONAL
    tables = {names[slot]: quant.table() for slot, quant in quants.items() if slot in names}
    if "landings.n" in quants:
        tables["landed_fraction"] = _landed_fraction(quants["landings.n"], quants["catch.n"])
    return StockData(
        catch=_with_attachments(_catch(quants["catch.n"]), whole_catch, as_flsam),
        tables=tables,
        limits=limits,
        has_plus_group=limits.has_plus_group(whole_catch.ages),
        numbers_factor=factors["catch.n"],
        biomass_factor=factors["catch.n"] * factors["stock.wt"],
    )


def _read_slots(held: Held) -> dict[str, Quant]:
    """The slots that are used, without the optional ones that hold only NA."""
    catch = read_quant(held.slot("catch.n"))
    if catch.ages is None:
        raise catch.held.fault("it has no ages, but an assessment needs the catch at age")
    faults, quants = Faults(), {"catch.n": catch}
    for slot in (*_NEEDED, *_OPTIONAL, "landings.n"):
        with faults.gathering():
            quant = read_quant(held.slot(slot), like=catch)
            if not quant.is_empty:
                quants[slot] = quant
            elif slot in _NEEDED:
                raise quant.held.fault("it holds only NA, but an assessment needs its values")
    faults.raise_any()
    return quants


def _check_ages(limits: Limits, ages: range) -> None:
    """Refuse a range that asks for other ages, since dropping ages would lose their catch."""
    for name, age in (("min", ages[0]), ("max", ages[-1])):
        if limits.whole(name) not in (None, age):
            raise limits.held.fault(
                f"its {name} is {limits.whole(name)}, but the data have the ages {span(ages)}"
            )
    plus_group = limits.whole("plusgroup")
    if plus_group is not None and plus_group < ages[-1]:
        raise limits.held.fault(
            f"its plusgroup is {plus_group}, but the data have the ages {span(ages)}; in R, "
            "combine the older ones with setPlusGroup, or correct the range"
        )


def _catch(numbers: Quant) -> Fleet:
    """The catch up to its last year. An `FLStock` often runs on, for the sake of the surveys."""
    if not (numbers.values > 0).any():
        raise numbers.held.fault(
            "it holds no catch above zero; in R, fill it from the landings and the discards with "
            'catch(x) <- computeCatch(x, slot = "all")'
        )
    last = np.flatnonzero((numbers.values >= 0).any(axis=1))[-1]
    if last < len(numbers.years) - 1:
        note(f"{numbers.held.name} has no value after {numbers.years[last]}, the last catch year.")
    kept = numbers.within(numbers.years[: last + 1])
    return observed(Fleet("catch", kept.years, kept.ages, kept.values, kind=FleetKind.CATCH_AT_AGE))


def _with_attachments(catch: Fleet, numbers: Quant, as_flsam: bool) -> Fleet:
    """Add the weights that FLfse keeps as an attribute of the catch numbers."""
    for name in ("recap", "recap_conf"):
        if numbers.held.has(name):
            raise numbers.held.fault(
                f"its attribute {name}, for FLfse's tag recaptures, is not supported; give the fit "
                "that FLR_SAM returns, which is a saved SAM fit"
            )
    if not numbers.held.has("weight"):
        return catch
    attached = numbers.held.slot("weight")
    if as_flsam:
        warn(f"{attached.place}: these weights are FLfse's, so as in FLSAM they are not used")
        return catch
    weights = read_quant(attached).within(catch.years)
    if (weights.years, weights.ages) != (catch.years, catch.ages):
        raise attached.fault(f"it must cover the catch, but it has {weights.extent}")
    note(f"As in FLfse, {attached.name} gives the weights of the catch observations.")
    return replace(catch, weights=observation_weights(weights, catch))


def _landed_fraction(landings: Quant, catch: Quant) -> SourceTable:
    """As in FLSAM and FLfse, all of the catch is landed where the numbers do not tell."""
    is_known = (landings.values >= 0) & (catch.values > 0)
    with np.errstate(over="ignore"):
        fraction = np.divide(
            landings.values, catch.values, out=np.ones_like(catch.values), where=is_known
        )
    return replace(landings, values=fraction).table()


def _warn_of_unlike_weights(in_stock: Quant, in_catch: Quant) -> None:
    is_weighed = (in_stock.values > 0) & (in_catch.values > 0)
    gaps = np.log(in_stock.values[is_weighed]) - np.log(in_catch.values[is_weighed])
    if gaps.size and abs(np.median(gaps)) > np.log(_OTHER_UNIT):
        warn(
            f"{in_stock.held.place}: it differs from {in_catch.held.name} by a factor of over "
            f"{_OTHER_UNIT:g}, so SSB and catch may be in different units; check the units of both"
        )


def _warn_of_harvest_rates(held: Held) -> None:
    units = held.value.attribute("harvest").attribute("units").strings[:1]
    if (unit := printable("".join(units))).lower() not in ("", "na", "f"):
        warn(
            f"{held.slot('harvest').place}: its units are {unit[:30]!r}, not 'f'; its values are "
            "not used, and the F estimated here is an instantaneous rate, not a harvest rate"
        )


def carried_forward(data: StockData, last_year: int) -> dict[str, SourceTable]:
    """The tables up to `last_year`. As in FLSAM, the stock's last year serves any later ones."""
    own_years = data.tables["natural_mortality"].years
    if last_year <= own_years[-1]:
        return dict(data.tables)
    note(
        f"The surveys run to {last_year}, so as in FLSAM the biology of {own_years[-1]}, the "
        "FLStock's last year, serves from then on."
    )
    years = range(own_years.start, last_year + 1)
    rows = np.minimum(np.arange(len(years)), len(own_years) - 1)
    return {
        name: replace(table, years=years, values=table.values[rows])
        for name, table in data.tables.items()
    }
