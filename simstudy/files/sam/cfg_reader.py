"""Turning SAM's entries into a configuration.

The reading starts from SAM's defaults, and each entry that is present replaces its setting. Then
the settings that have no effect in SAM are cleared, and the whole is checked against the data.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from simstudy.arrays import ByYearFleetAge
from simstudy.errors import Faults, listed, note, warn
from simstudy.files.sam.cfg_entries import (
    BIOMASSES,
    CENTRES,
    ERROR_CORRELATIONS,
    F_CORRELATIONS,
    FLEET_KEYS,
    PROCESS_ENTRIES,
    RECRUITMENTS,
    Entry,
    Meaning,
    is_on,
    meaning_of,
    modelled_tables,
    refuse_unsupported,
)
from simstudy.files.sam.defaults import default_configuration, with_gaps_filled
from simstudy.stock.configuration import (
    FROM_THE_CATCH,
    NO_KEY,
    BiologyProcess,
    Configuration,
    FleetConfiguration,
    Keys,
)
from simstudy.stock.constraints import (
    carried_over,
    f_state_positions,
    keys_in_use,
    modelled_columns,
)
from simstudy.stock.fleet import Fleet, Tags
from simstudy.stock.ranges import hull, overlap, span
from simstudy.stock.stock import Stock

Entries = Mapping[str, Entry]
Inconsistency = tuple[str, str]
"""The entry at fault, and the cause."""

_BY_FLEET_AND_AGE = ("keyLogFsta", "keyVarF", *FLEET_KEYS)
_YEARS_PAST_THE_TABLE = 10
_SWITCHES = {0: "off", 1: "linked by year and by cohort", 2: "linked in the plus group too"}


def read_configuration(
    entries: Entries | None,
    ages: range,
    fleets: Sequence[Fleet],
    catch_weight: ByYearFleetAge | None,
    tags: Tags | None = None,
) -> Configuration:
    """Build and check the configuration. With no `entries`, it is SAM's default one."""
    defaults = default_configuration(ages, fleets, catch_weight)
    defaults = replace(defaults, tag_keys=tags.type_keys if tags else ())
    if not entries:
        return defaults
    entries = with_gaps_filled(entries, defaults, ages, fleets)
    faults, names = Faults(), [repr(fleet.name) for fleet in fleets]
    if tags:
        names.append("the tags")
    with faults.gathering():
        refuse_unsupported(entries)
    with faults.gathering():
        _refuse_other_stock(entries, ages, names, len(defaults.fishing))
        _check_fleet_names(entries, fleets)
        configuration = _SettingsReader(entries, ages, fleets, len(names)).changed(defaults)
        processes = _biology_processes(entries, ages, len(defaults.fishing), catch_weight)
        configuration = replace(configuration, biology=processes)
    faults.raise_any()
    source = next(iter(entries.values())).source
    for name, cause in _inconsistencies(configuration, ages, fleets):
        with faults.gathering():
            raise entries.get(name, Entry(name, source, source)).fault(cause)
    faults.raise_any()
    return configuration


def reconfigured(stock: Stock, entries: Entries | None) -> Stock:
    """The stock under another configuration, with its fixed parameters where they still apply."""
    weights = stock.by_fleet("catch_weight")
    new = read_configuration(entries, stock.ages, stock.fleets, weights, stock.tags)
    return replace(stock, configuration=carried_over(stock.configuration, new))


def fleet_count(entries: Entries) -> int | None:
    """Return the number of rows of the key matrices, or None if they differ."""
    heights = {len(entry.rows) for entry in _key_matrices(entries)}
    return heights.pop() if len(heights) == 1 else None


def _check_fleet_names(entries: Entries, fleets: Sequence[Fleet]) -> None:
    """Rows go with fleets by position, so check which surveys they were written for."""
    entry = entries.get("keyLogFsta")
    if entry is None or len(entry.row_names) < len(fleets):
        return

    def plain(name: str) -> str:
        return "".join(filter(str.isalnum, name.casefold()))

    pairs = [(row, f.name) for row, f in zip(entry.row_names, fleets, strict=False) if f.is_survey]
    others = [(row, name) for row, name in pairs if plain(row) != plain(name)]
    if {plain(row) for row, _ in others} & {plain(name) for _, name in pairs}:
        raise entry.fault(
            f"has its rows in the order {listed(repr(row) for row, _ in pairs)}, but the surveys "
            f"are {listed(repr(name) for _, name in pairs)}; put them in the same order"
        )
    if others:
        taken = listed(f"{row!r} for {name!r}" for row, name in others)
        warn(f"{entry.place}: its rows name other surveys, so by position it takes {taken}")


def _key_matrices(entries: Entries) -> list[Entry]:
    return [entries[name] for name in _BY_FLEET_AND_AGE if name in entries and entries[name].rows]


def _refuse_other_stock(entries: Entries, ages: range, names: Sequence[str], catches: int) -> None:
    """Refuse a configuration for other ages or fleets once, and not for every key matrix."""
    entry = entries.get("keyLogFsta")
    if entry and any(word.isdigit() for row in entry.rows[catches:] for word in row):
        raise entry.fault(
            f"gives F to more fleets than the {catches} whose catch was read; name each catch "
            "fleet's files in catch-fleets.csv, or give the saved fit"
        )
    for name, age in (("minAge", ages[0]), ("maxAge", ages[-1])):
        if name in entries and entries[name].first(1).integers() != (age,):
            raise entries[name].fault(f"disagrees with the data, whose ages are {span(ages)}")
    matrices, height = _key_matrices(entries), fleet_count(entries)
    if len(matrices) > 1 and height not in (None, len(names)):
        raise matrices[0].fault(
            f"has {height} rows, like the other key matrices, but the data have "
            f"{len(names)} fleets: {listed(names)}"
        )


class _SettingsReader:
    """Reads the entries. `height` counts the `fleets` and the tags, whose row is last and empty."""

    def __init__(self, entries: Entries, ages: range, fleets: Sequence[Fleet], height: int) -> None:
        self.entries, self.ages, self.fleets, self.height = entries, ages, fleets, height
        self.catches = sum(fleet.is_catch for fleet in fleets)

    def changed(self, defaults: Configuration) -> Configuration:
        faults, absent = Faults(), []
        changes: dict[str, Any] = {}
        by_fleet: dict[str, Sequence[Any]] = {}
        by_catch: dict[str, Sequence[Any]] = {}
        for target, settings in (
            (changes, self._of_stock()),
            (by_catch, self._of_catches()),
            (by_fleet, self._of_fleets()),
        ):
            for name, setting, read in settings:
                with faults.gathering():
                    if name in self.entries and self.entries[name].words:
                        target[setting] = read(self.entries[name])
                    else:
                        absent.append(f"${name}")
        with faults.gathering():
            changes |= self._catch_scales()
        with faults.gathering():
            changes |= self._of_recruitment(changes.get("recruitment"))
        with faults.gathering():
            changes |= self._options_that_are_usually_off()
        with faults.gathering():
            by_fleet["extra_sd_keys"] = self._extra_sd_keys()
        faults.raise_any()
        if absent:
            note(f"The configuration does not set {listed(absent, 30)}, so SAM's defaults apply.")
        fleets = _with_settings(defaults.fleets, by_fleet)
        first, *further = _with_settings(defaults.fishing, by_catch)
        return replace(
            defaults,
            **changes,
            f_keys=first.keys,
            f_sd_keys=first.sd_keys,
            f_correlation=first.correlation,
            further_fishing=tuple(further),
            fleets=tuple(map(_tidied, fleets, self.fleets)),
        )

    def _of_stock(self) -> list[tuple[str, str, Callable[[Entry], Any]]]:
        return [
            ("fbarRange", "fbar_ages", self._fbar_ages),
            ("keyVarLogN", "n_sd_keys", lambda entry: entry.first(len(self.ages)).integers()),
            ("stockRecruitmentModelCode", "recruitment", lambda entry: _coded(entry, RECRUITMENTS)),
            ("fracMixF", "f_heavy_tail", lambda entry: _shares(entry, 1)[0]),
            ("fracMixN", "n_heavy_tails", lambda entry: _shares(entry, len(self.ages))),
        ]

    def _of_catches(self) -> list[tuple[str, str, Callable[[Entry], Any]]]:
        return [
            ("keyLogFsta", "keys", self._matrix),
            ("keyVarF", "sd_keys", self._matrix),
            ("corFlag", "correlation", lambda entry: _codes(entry, self.catches, F_CORRELATIONS)),
        ]

    def _options_that_are_usually_off(self) -> dict[str, Any]:
        changes: dict[str, Any] = {}
        for name, setting in (
            ("initState", "estimates_first_year"),
            ("recruitmentAutocorrelation", "recruitment_is_autocorrelated"),
        ):
            if name in self.entries and is_on(self.entries[name]):
                changes[setting] = _coded(self.entries[name], {0: "off", 1: "on"}) == "on"
        if (entry := self.entries.get("logNMeanAssumption")) and is_on(entry):
            changes["n_centres"] = _codes(entry, 2, CENTRES)
        return changes

    def _extra_sd_keys(self) -> list[tuple[Keys, ...]]:
        entry = self.entries.get("keyXtraSd")
        keys: list[dict[Keys, int]] = [{} for _ in self.fleets]
        if entry is None or set(entry.words) <= {"NA"}:
            return [()] * len(keys)
        for at, (number, year, age, key) in enumerate(entry.matrix(len(entry.rows), 4, "")):
            if not 1 <= number <= len(keys) or key == NO_KEY:
                raise entry.fault(
                    "needs a fleet's number, a year, an age and a key in each row", at
                )
            fleet = self.fleets[number - 1]
            if fleet.sum_of or year not in fleet.years or age not in (fleet.ages or ()):
                note(
                    "As in SAM, rows of $keyXtraSd have no effect outside the years and ages of "
                    f"{fleet.name!r}, or if it is a biomass index or a sum."
                )
            elif keys[number - 1].setdefault((year, age), key) != key:
                raise entry.fault(f"gives {fleet.name!r} a second key in {year} at age {age}", at)
        return [tuple((*cell, key) for cell, key in sorted(cells.items())) for cells in keys]

    def _of_fleets(self) -> list[tuple[str, str, Callable[[Entry], Any]]]:
        return [
            *((name, setting, self._fleet_keys) for name, setting in FLEET_KEYS.items()),
            ("maxAgePlusGroup", "plus_group", self._plus_groups),
            ("obsCorStruct", "correlation", self._correlations),
            ("keyBiomassTreat", "biomass", self._biomasses),
            ("fracMixObs", "heavy_tail", lambda entry: _shares(entry, self.height)),
            ("fixVarToWeight", "weights_are_variances", self._variance_flags),
        ]

    def _of_recruitment(self, recruitment: str | None) -> dict[str, Any]:
        if recruitment == "constant" and (entry := self.entries.get("constRecBreaks")):
            breaks = entry.numbers()
            if not all(earlier < later for earlier, later in pairwise([0.0, *breaks])):
                raise entry.fault("must hold years in rising order")
            return {"recruitment_breaks": tuple(breaks)}
        entry = self.entries.get("hockeyStickCurve")
        if recruitment == "smooth-hockey-stick" and entry and entry.words not in ([], ["NA"]):
            warn(
                f"{entry.place}: SAM 0.12's loadConf drops $hockeyStickCurve, so as there the bend "
                "is estimated; to fix it, give its log as rec_pars key 2 in fixed-parameters.csv"
            )
        return {}

    def _catch_scales(self) -> dict[str, Any]:
        count_entry = self.entries.get("noScaledYears")
        if count_entry is None or not count_entry.words:
            for name in ("keyScaledYears", "keyParScaledYA"):
                if name in self.entries and self.entries[name].rows:
                    raise self.entries[name].fault("needs $noScaledYears")
            return {}
        (count,) = count_entry.first(1).integers()
        if count <= 0:
            return {}
        if not {"keyScaledYears", "keyParScaledYA"} <= self.entries.keys():
            raise count_entry.fault("needs $keyScaledYears and $keyParScaledYA")
        years_entry = self.entries["keyScaledYears"]
        catch_years = hull([fleet.years for fleet in self.fleets[: self.catches]])
        years = years_entry.first(count).integers()
        if len(set(years)) < count or not set(years) & set(catch_years):
            raise years_entry.fault("must name distinct years of the catch")
        if outside := [year for year in years if year not in catch_years]:
            warn(f"{years_entry.place}: there is no catch to scale in {listed(outside)}")
        keys_entry = self.entries["keyParScaledYA"]
        height = len(keys_entry.rows) if len(keys_entry.rows) == len(years_entry.words) else count
        keys = keys_entry.matrix(height, len(self.ages), "a scaled year")
        rows = {year: row for year, row in zip(years, keys, strict=False) if year in catch_years}
        return {"scaled_years": tuple(rows), "scale_keys": tuple(rows.values())}

    def _matrix(self, entry: Entry, fewer_columns: int = 0) -> list[Keys]:
        rows = entry.matrix(self.height, len(self.ages) - fewer_columns, "a fleet")
        return rows[: len(self.fleets)]

    def _by_fleet(self, entry: Entry) -> Entry:
        # Real files often leave out the value of the tags.
        count = max(len(self.fleets), min(len(entry.words), self.height))
        entry = entry.first(count, one_serves_all=True)
        return replace(entry, rows=[entry.words[: len(self.fleets)]])

    def _fleet_keys(self, entry: Entry) -> list[Keys]:
        between_ages = entry.name == "keyCorObs"
        keys = []
        for row, fleet in zip(self._matrix(entry, between_ages), self.fleets, strict=True):
            # A biomass index keeps its keys in the first column.
            columns = overlap(fleet.ages or self.ages[:1], self.ages)
            keys.append(row[columns.start : columns.stop - between_ages])
        for at in range(self.catches if entry.name in ("keyLogFpar", "keyQpow") else 0):
            if max(keys[at]) != NO_KEY:
                which = f"row {at + 1}" if at else "the first row"
                warn(f"{entry.place}: {which} of ${entry.name} is the catch's, and has no effect")
                keys[at] = (NO_KEY,) * len(keys[at])
        return keys

    def _fbar_ages(self, entry: Entry) -> Keys:
        if len(entry.words) != 2:
            raise entry.fault(f"has {len(entry.words)} values, but needs 2: the first and last age")
        first, last = entry.integers()
        if first not in self.ages or last not in self.ages or last < first:
            raise entry.fault(f"must run upwards within the ages, {span(self.ages)}")
        return first, last

    def _plus_groups(self, entry: Entry) -> list[bool]:
        flags = self._by_fleet(entry).integers()
        if len(entry.words) == 1:
            oldest = (fleet.ages[-1] if fleet.ages else None for fleet in self.fleets[1:])
            flags = (flags[0], *(age == self.ages[-1] for age in oldest))
        flags = tuple(flag if f.ages else 0 for flag, f in zip(flags, self.fleets, strict=True))
        if not set(flags) <= {0, 1}:
            raise entry.fault("must hold only 0 and 1")
        return list(map(bool, flags))

    def _correlations(self, entry: Entry) -> list[str]:
        return [
            meaning_of(
                entry,
                word if fleet.values.shape[1] > 1 and not fleet.sum_of else "ID",
                ERROR_CORRELATIONS,
            )
            for word, fleet in zip(self._by_fleet(entry).words, self.fleets, strict=True)
        ]

    def _biomasses(self, entry: Entry) -> list[str | None]:
        if all(fleet.ages for fleet in self.fleets):
            return [None] * len(self.fleets)
        return [
            None if fleet.ages else meaning_of(entry, code, BIOMASSES)
            for code, fleet in zip(self._by_fleet(entry).integers(), self.fleets, strict=True)
        ]

    def _variance_flags(self, entry: Entry) -> list[bool]:
        if 1 not in entry.integers():
            return [False] * len(self.fleets)
        return [flag == 1 for flag in self._by_fleet(entry).integers()]


def _coded(entry: Entry, meanings: Mapping[int, Meaning]) -> Meaning:
    return _codes(entry, 1, meanings)[0]


def _codes(entry: Entry, count: int, meanings: Mapping[int, Meaning]) -> tuple[Meaning, ...]:
    codes = entry.first(count, one_serves_all=True).integers()
    return tuple(meaning_of(entry, code, meanings) for code in codes)


def _with_settings(defaults: Sequence[Any], changes: Mapping[str, Sequence[Any]]) -> list[Any]:
    return [
        replace(settings, **{setting: values[at] for setting, values in changes.items()})
        for at, settings in enumerate(defaults)
    ]


def _shares(entry: Entry, count: int) -> tuple[float, ...]:
    if not any(entry.numbers()):
        return (0.0,) * count
    shares = entry.first(count, one_serves_all=True).numbers()
    if not all(0 <= share <= 1 for share in shares):
        raise entry.fault("must lie between 0 and 1")
    return tuple(shares)


def _biology_processes(
    entries: Entries, ages: range, catches: int, catch_weight: ByYearFleetAge | None
) -> tuple[BiologyProcess, ...]:
    processes = []
    for table in modelled_tables(entries):
        switch, *names = PROCESS_ENTRIES[table]
        (code,) = entries[switch].first(1).integers()
        meaning_of(entries[switch], code, _SWITCHES)
        count, later = 1, _YEARS_PAST_THE_TABLE
        if table == "catch_weight" and catch_weight is not None:
            last = np.argwhere(~np.isnan(catch_weight))[:, 0].max(initial=0)
            count, later = catches, later - int(len(catch_weight) - 1 - last)
        if later < 0:
            raise entries[switch].fault("is on, but the weights end over ten years before the data")
        means, sds = (_keys(entries, switch, name, count, len(ages)) for name in names)
        processes += [
            BiologyProcess(
                table=table,
                mean_keys=means[fleet],
                sd_keys=sds[fleet],
                links_plus_group=code == 2,
                later_years=later,
                fleet=fleet,
            )
            for fleet in range(count)
        ]
    return tuple(processes)


def _keys(entries: Entries, switch: str, name: str, rows: int, ages: int) -> list[Keys]:
    entry = entries.get(name)
    if entry is None or set(entry.integers()) <= {NO_KEY}:
        # Before SAM 0.12.4, maturity has no such keys.
        if name == "keyMatureObsVar":
            return [(0,) * ages]
        raise entries[switch].fault(f"is switched on, and so needs keys in ${name}")
    keys = entry.matrix(rows, ages, "a catch fleet") if rows > 1 else [entry.first(ages).integers()]
    if any(NO_KEY in row for row in keys):
        raise entry.fault("needs a key for every age")
    return keys


def _tidied(settings: FleetConfiguration, fleet: Fleet) -> FleetConfiguration:
    """Return a fleet's settings without those that have no effect in SAM."""
    if fleet.sum_of or settings.biomass in FROM_THE_CATCH:
        none = {name: (NO_KEY,) * len(getattr(settings, name)) for name in FLEET_KEYS.values()}
        settings = replace(settings, **none)  # type: ignore[arg-type]
    if settings.correlation == "ar" and max(settings.gap_keys) == NO_KEY:
        warn(
            f"$keyCorObs has no key for {fleet.name!r}, so as in SAM its AR errors are independent"
        )
        settings = replace(settings, correlation="independent")
    if settings.correlation != "ar":
        settings = replace(settings, gap_keys=(NO_KEY,) * len(settings.gap_keys))
    if settings.biomass and (settings.heavy_tail or settings.variance_link_keys != (NO_KEY,)):
        note(
            f"As in SAM, $fracMixObs and $predVarObsLink do not apply to {fleet.name!r}, "
            "which is a biomass index."
        )
        settings = replace(settings, heavy_tail=0.0, variance_link_keys=(NO_KEY,))
    has_power = settings.power_keys != (NO_KEY,)
    if has_power and settings.biomass in ("catch", "total", "numbers", "fbar"):
        warn(f"as in SAM, $keyQpow has no effect on the {settings.biomass} index {fleet.name!r}")
        settings = replace(settings, power_keys=(NO_KEY,))
    return settings


def _inconsistencies(
    configuration: Configuration, ages: range, fleets: Sequence[Fleet]
) -> Iterator[Inconsistency]:
    yield from _of_fishing(configuration, ages, fleets)
    if NO_KEY in configuration.n_sd_keys:
        yield "keyVarLogN", "needs a key for every age"
    modelled = modelled_columns(ages, configuration, fleets)
    for fleet, settings, columns in zip(fleets, configuration.fleets, modelled, strict=True):
        seen = [at for at in np.flatnonzero((fleet.values > 0).any(axis=0)) if at in columns]
        if not seen:
            of = f" of {fleet.name!r}" if len(configuration.fishing) > 1 else ""
            yield "keyLogFsta", f"leaves every age that has catch{of} unfished"
            continue
        if fleet.sum_of and settings.heavy_tail:
            cause = f"gives heavy tails to {fleet.name!r}, but a sum over fleets has none"
            yield "fracMixObs", cause
        if fleet.sum_of or settings.biomass in FROM_THE_CATCH:
            continue
        if keyless := [int(at) for at in seen if settings.sd_keys[at] == NO_KEY]:
            where = f" at age {listed(fleet.ages[at] for at in keyless)}" if fleet.ages else ""
            yield "keyVarObs", f"has no key for {fleet.name!r}{where}, which has observations"
        if settings.correlation == "ar" and NO_KEY in settings.gap_keys[columns[0] : columns[-1]]:
            yield "keyCorObs", f"needs a key for each gap between the ages of {fleet.name!r}"


def _of_fishing(
    configuration: Configuration, ages: range, fleets: Sequence[Fleet]
) -> Iterator[Inconsistency]:
    fishing, (first, last) = configuration.fishing, configuration.fbar_ages
    if not any(configuration.is_fished[overlap(range(first, last + 1), ages)]):
        yield "fbarRange", "covers no fished age"
    states = [key for process in fishing for key in keys_in_use([process.keys])]
    if not all(earlier < later for earlier, later in pairwise(states)):
        yield "keyLogFsta", "must number each catch fleet's F after that of the fleet before it"
    for process, fleet in zip(fishing, fleets, strict=False):
        keyless = [
            ages[at] for at in f_state_positions(process.keys) if process.sd_keys[at] == NO_KEY
        ]
        if process.correlation != "separable" and keyless:
            by = f" by {fleet.name!r}" if len(fishing) > 1 else ""
            yield "keyVarF", f"has no key for age {listed(keyless)}, which is fished{by}"
        if process.correlation == "separable" and (len(fishing) > 1 or process.state_count < 2):
            yield (
                "corFlag",
                "is 3, but separable F needs one catch fleet, "
                "with two or more distinct keys in $keyLogFsta",
            )
