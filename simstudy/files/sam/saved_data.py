"""The part `data` of a saved fit: its fleets and its biological tables."""

from dataclasses import replace

import numpy as np

from simstudy.arrays import Floats
from simstudy.errors import Faults, InputError, listed, warn
from simstudy.files.assembly import UNUSED_BY_FITS, survey_name
from simstudy.files.rdata import RObject
from simstudy.files.sam.tag_table import checked_tags
from simstudy.files.supplements import checked_correlations
from simstudy.files.survey_years import OF_THE_STOCK
from simstudy.limits import check_limit
from simstudy.stock.biology import SourceTable
from simstudy.stock.fleet import Fleet, FleetKind, Tags
from simstudy.stock.ranges import span

_CATCH, _TAGS, _SUM = 0, 5, 7
_KINDS = {
    _CATCH: FleetKind.CATCH_AT_AGE,
    2: FleetKind.INDEX_AT_AGE,
    3: FleetKind.BIOMASS_INDEX,
    _SUM: FleetKind.SUMMED_CATCH,
}
_ORDER = {_CATCH: 0, 2: 1, 3: 1, _SUM: 2, _TAGS: 3}
_UNSUPPORTED_FLEETS = {1: "a commercial fleet with effort"}
_UNSUPPORTED_DATA = {
    "TAC": "a bound on F from the TAC",
    "RecruitClimate": "a covariate of recruitment",
    "Mcovariate": "a covariate of natural mortality",
    "CompRisk": "a further cause of death",
}
_TABLES = {
    "natural_mortality": "natMor",
    "maturity": "propMat",
    "stock_weight": "stockMeanWeight",
    "catch_weight": "catchMeanWeight",
    "f_before_spawning": "propF",
    "m_before_spawning": "propM",
    "landed_fraction": "landFrac",
    "landed_weight": "landMeanWeight",
    "discard_weight": "disMeanWeight",
}
_KNOWN_DATA = {
    *_TABLES.values(),
    *_UNSUPPORTED_DATA,
    *("fleetTypes", "years", "minAgePerFleet", "maxAgePerFleet", "aux", "auxData", "logobs"),
    *("sampleTimes", "sampleTimesStart", "sampleTimesEnd", "recruitmentTimeOfYear"),
    *("weight", "idxCor", "corList", "sumKey"),
    # These follow from the others, or serve only the types of fleet that are refused.
    *("noFleets", "noYears", "nobs", "idx1", "idx2", "fleetCovarianceSize", "minWeek", "maxWeek"),
}


def whole_numbers(values: Floats, place: str) -> list[int]:
    if not values.size or not ((np.floor(values) == values) & (np.abs(values) < 1e6)).all():
        raise InputError(f"{place} is missing, or holds values that are not whole numbers")
    return values.astype(int).ravel().tolist()


def refuse_unsupported_data(data: RObject, source: str) -> None:
    types = whole_numbers(data["fleetTypes"].numbers, f"{source}: data$fleetTypes")
    faults = Faults()
    for kind in sorted(set(types) - _ORDER.keys()):
        numbers = listed(number for number, code in enumerate(types, 1) if code == kind)
        words = f" ({_UNSUPPORTED_FLEETS[kind]})" if kind in _UNSUPPORTED_FLEETS else ""
        faults.add(f"{source}: fleet {numbers} has type {kind}{words}, which is not supported")
    for name, feature in _UNSUPPORTED_DATA.items():
        if data[name].numbers.size or any(data[name].items()):
            faults.add(f"{source}: it has data${name}, but {feature} is not supported")
    spawning_times = data["recruitmentTimeOfYear"].numbers
    if ((spawning_times >= 0) & (spawning_times <= 1)).any():
        faults.add(
            f"{source}: data$recruitmentTimeOfYear is set, but a time of spawning in place of "
            "propF and propM is not supported"
        )
    faults.raise_any()
    if unread := [f"${name}" for name, _ in data.items() if name not in _KNOWN_DATA]:
        warn(f"{source}: data has {listed(unread, 30)}, which is unknown here and was not used")
    order = [_ORDER[code] for code in types]
    if types[0] != _CATCH or 1 not in order:
        raise InputError(f"{source}: it needs a catch as its first fleet, and at least one survey")
    if order != sorted(order) or types.count(_TAGS) > 1:
        raise InputError(
            f"{source}: its fleets must be in SAM's order: catches, surveys, sums of catches, and "
            "at most one of tags"
        )
    check_limit("catch fleets", types.count(_CATCH) + types.count(_SUM), source)


def model_years(data: RObject, source: str) -> range:
    years = whole_numbers(data["years"].numbers, f"{source}: data$years")
    check_limit("years", len(years), source)
    if years != list(range(years[0], years[0] + len(years))):
        raise InputError(f"{source}: data$years must follow one another")
    return range(years[0], years[-1] + 1)


def read_fleets(data: RObject, years: range, ages: range, source: str) -> tuple[Fleet, ...]:
    types = data["fleetTypes"].numbers
    check_limit("surveys", len(types) - 1, source)
    aux, log_values, weights = data["aux"].array, data["logobs"].numbers, data["weight"].numbers
    weights = weights if weights.size else np.full(len(log_values), np.nan)
    if aux.ndim != 2 or aux.shape[1] < 3 or not len(aux) == len(log_values) == len(weights):
        raise InputError(f"{source}: data$aux, data$logobs and data$weight must have the same rows")
    cells = np.reshape(whole_numbers(aux[:, :3], f"{source}: data$aux"), (-1, 3))
    if not np.isin(cells[:, 1], range(1, len(types) + 1)).all():
        raise InputError(f"{source}: data$aux names a fleet that data$fleetTypes does not have")
    given_names, timings = data.attribute("fleetNames").strings, _timings(data, source)
    fleets: list[Fleet] = []
    is_by_fleet = np.isin(types, (_CATCH, _SUM)).sum() > 1
    for at, kind in enumerate(_KINDS[int(code)] for code in types if code != _TAGS):
        is_survey, sum_of = _ORDER[int(types[at])] == 1, _summed(data, at, source)
        given = given_names[at] if at < len(given_names) else ""
        name = " ".join("".join(c if c.isprintable() else " " for c in given).split())
        if is_survey:
            earlier = [fleet.name for fleet in fleets if fleet.is_survey]
            name = survey_name(name or f"survey {len(earlier) + 1}", earlier)
        elif not is_by_fleet:
            name = "catch"
        if not name or name in (fleet.name for fleet in fleets):
            name = f"{name} fleet {at + 1}".strip()
        rows, place = cells[:, 1] == at + 1, f"{source}: fleet {at + 1} ({name})"
        if not np.isfinite(log_values[rows]).any():
            raise InputError(f"{place} has no observations")
        own_years = _within(cells[rows, 0], years, f"{place} has the years")
        own_ages = None
        if kind is not FleetKind.BIOMASS_INDEX:
            stated = [data[f"{end}AgePerFleet"].numbers[at : at + 1] for end in ("min", "max")]
            labels = np.concatenate([cells[rows, 2], *(age[np.isin(age, ages)] for age in stated)])
            own_ages = _within(labels, ages, f"{place} has the ages")
        timing = timings[at] if is_survey else 0.0
        fleet = Fleet(name, own_years, own_ages, np.empty(0), timing, sum_of=sum_of, kind=kind)
        fleet = _with_observations(fleet, cells[rows], log_values[rows], weights[rows], place)
        fleet = replace(fleet, correlations=_correlations(data, at, fleet, years, source))
        if sum_of and not (fleet.weights is None and fleet.correlations is None):
            raise InputError(
                f"{place} is a sum with weights or correlations, which is not supported"
            )
        fleets.append(fleet)
    return tuple(fleets)


def _summed(data: RObject, at: int, source: str) -> tuple[int, ...]:
    types, key = data["fleetTypes"].numbers, data["sumKey"].array
    if types[at] != _SUM:
        return ()
    members = np.flatnonzero(key[at] == 1 if key.shape == (len(types),) * 2 else False)
    if not len(members) or (types[members] != _CATCH).any():
        raise InputError(f"{source}: data$sumKey must name the catch fleets of fleet {at + 1}")
    return tuple(map(int, members))


def read_saved_tags(data: RObject, years: range, ages: range, source: str) -> Tags | None:
    types, aux = data["fleetTypes"].numbers, data["aux"].array
    if _TAGS not in types:
        return None
    # SAM takes `aux` as integers, and `auxData` as it is.
    is_in_aux = aux.shape[1] >= 8
    more = aux[:, 3:] if is_in_aux else data["auxData"].array
    if more.ndim != 2 or more.shape[1] < 5 or len(more) != len(aux):
        raise InputError(f"{source}: neither data$aux nor data$auxData has the tags' five columns")
    rows = np.flatnonzero(aux[:, 1] == len(types))
    recapture_year, _, scanned, released, kind = more[rows, :5].T
    counts = scanned, released, data["logobs"].numbers[rows]
    table = np.column_stack([aux[rows, 0], recapture_year, aux[rows, 2], *counts, kind])
    places = [f"{source}, data$aux, row {at + 1}" for at in rows]
    return checked_tags(table, places, years, ages, source, rounds_down=is_in_aux)


def _timings(data: RObject, source: str) -> list[float]:
    start, end = data["sampleTimesStart"].numbers, data["sampleTimesEnd"].numbers
    types = data["fleetTypes"].numbers
    catches, surveys = np.flatnonzero(types == _CATCH), np.flatnonzero(np.isin(types, (2, 3)))
    is_all_year = (
        min(len(start), len(end)) > catches[-1]
        and ((start[catches] == 0) & (end[catches] == 1)).all()
    )
    if start.size and not is_all_year:
        raise InputError(f"{source}: a catch that is taken in part of the year is not supported")
    times = _sample_times(data).copy()
    times[untimed_indices(data)] = 0.0
    if len(times) <= surveys[-1] or not ((times[surveys] >= 0) & (times[surveys] <= 1)).all():
        raise InputError(f"{source}: data$sampleTimes needs a time from 0 to 1 for each survey")
    return times.tolist()


def untimed_indices(data: RObject) -> list[int]:
    """The positions of the biomass indices whose time is NA, as FLSAM leaves it."""
    pairs = zip(data["fleetTypes"].numbers, _sample_times(data), strict=False)
    return [at for at, (kind, time) in enumerate(pairs) if kind == 3 and np.isnan(time)]


def _sample_times(data: RObject) -> Floats:
    start = data["sampleTimesStart"].numbers
    return start if start.size else data["sampleTimes"].numbers


def _within(labels: Floats, allowed: range, words: str) -> range:
    covered = range(int(labels.min()), int(labels.max()) + 1)
    if covered[0] not in allowed or covered[-1] not in allowed:
        raise InputError(f"{words} {span(covered)}, but the model has {span(allowed)}")
    return covered


def _with_observations(
    fleet: Fleet, cells: np.ndarray, log_values: Floats, weights: Floats, place: str
) -> Fleet:
    rows = cells[:, 0] - fleet.years.start
    columns = cells[:, 2] - fleet.ages.start if fleet.ages else np.zeros_like(rows)
    if len(set(zip(rows, columns, strict=True))) < len(rows):
        raise InputError(f"{place} has two observations of one year and age")
    is_seen, is_usable = ~np.isnan(log_values), (weights > 0) & np.isfinite(weights)
    for at in np.flatnonzero(is_seen & ~(np.abs(log_values) < 700)):
        raise InputError(f"{place} has the log observation {log_values[at]:g} in {cells[at, 0]}")
    for at in np.flatnonzero(is_seen & ~is_usable & ~np.isnan(weights)):
        raise InputError(f"{place} has the weight {weights[at]:g} in {cells[at, 0]}")
    values, table = np.full((2, len(fleet.years), len(fleet.ages or [0])), np.nan)
    values[rows, columns] = np.exp(log_values)
    table[rows, columns] = np.where(is_usable, weights, np.nan)
    return replace(fleet, values=values, weights=table if is_usable.any() else None)


def _correlations(data: RObject, at: int, fleet: Fleet, years: range, source: str) -> Floats | None:
    positions, matrices = data["idxCor"].array, [matrix for _, matrix in data["corList"].items()]
    if np.isnan(positions).all() or fleet.ages is None:
        return None
    if positions.ndim != 2 or len(positions) <= at or positions.shape[1] < len(years):
        raise InputError(f"{source}: data$idxCor needs a row a fleet and a column a year")
    size = len(fleet.ages)
    table = np.full((len(fleet.years), size, size), np.nan)
    for row, year in enumerate(fleet.years):
        position = positions[at, year - years.start]
        if not np.isnan(position) and (fleet.values[row] > 0).any():
            is_there = position in range(len(matrices))
            if not is_there or matrices[int(position)].numbers.size != size**2:
                raise InputError(
                    f"{source}: data$corList has no {size} by {size} matrix "
                    f"for {fleet.name!r} in {year}"
                )
            table[row] = matrices[int(position)].numbers.reshape(size, size)
    return checked_correlations(fleet, table, f"{source}: data$corList")


def read_tables(
    data: RObject, catch: Fleet, fleet: int, years: range, ages: range, source: str
) -> dict[str, SourceTable]:
    """Read the biological tables of the catch fleet at position `fleet`. `catch` is the total."""
    tables, has_discards = {}, (data["landFrac"].numbers != 1).any()
    for name, in_sam in _TABLES.items():
        table, place = data[in_sam], f"{source}, data${in_sam}"
        values = table.array
        if values.ndim == 3 and values.shape[2] > fleet:
            values = values[..., fleet]
        is_table = values.ndim == 2 and not np.isinf(values).any()
        # Real fits hold all sorts of things in the tables that have no part in the likelihood.
        if name in UNUSED_BY_FITS and not (is_table and _covers(values, catch)):
            if not (has_discards and values.size):
                continue
            values = _with_gaps(values, catch)
        elif not is_table:
            raise InputError(f"{place}: expected a table of numbers by year and age")
        names = [axis.strings for _, axis in table.attribute("dimnames").items()] + [[], []]
        own_years = _labels(names[0], len(values), years, catch.years)
        own_ages = _labels(names[1], values.shape[1], ages, catch.ages or ages)
        tables[name] = SourceTable(place, own_years, own_ages, values)
        if name in OF_THE_STOCK and len(values) < len(years):
            tables[name] = _of_fewer_years(tables[name], names[0], years, catch)
    return tables


def _of_fewer_years(
    table: SourceTable, names: list[str], years: range, catch: Fleet
) -> SourceTable:
    """Place a table that is shorter than the model, which SAM fits only if it checks no bounds.

    It takes the rows by position. If they begin with the model, only the last years are unknown.
    If they begin later, it has used the wrong years, so the table keeps its own and is refused.
    """
    first = int(names[0]) if names and names[0].isdecimal() else table.years.start
    table = replace(table, years=range(first, first + len(table.years)))
    if first != years.start or catch.years[-1] not in table.years:
        return table
    return replace(table, years=years, values=table.over(years, table.ages))


def _covers(values: Floats, catch: Fleet) -> bool:
    return bool(np.greater_equal(values.shape, catch.values.shape).all())


def _with_gaps(values: Floats, catch: Fleet) -> Floats:
    """Make a table that covers the catch, and is unknown wherever `values` give no number."""
    if values.ndim != 2:
        return np.full(catch.values.shape, values[0] if values.shape == (1,) else np.nan)
    lacking = np.subtract(catch.values.shape, values.shape).clip(min=0)
    finite = np.where(np.isinf(values), np.nan, values)
    return np.pad(finite, [(0, count) for count in lacking], constant_values=np.nan)


def _labels(names: list[str], count: int, of_model: range, of_catch: range) -> range:
    """Return a table's years or ages, which SAM takes by position.

    Only a table that covers the catch alone may start later than the model.
    """
    is_of_catch = count < len(of_model) and names[:1] in ([], [str(of_catch.start)])
    start = of_catch.start if is_of_catch else of_model.start
    return range(start, start + count)
