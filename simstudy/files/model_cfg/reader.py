"""Turning a `model.cfg` into a configuration. Absent entries keep SAM's defaults."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from simstudy.arrays import ByYearAge
from simstudy.errors import Faults
from simstudy.files.model_cfg.entries import (
    BIOMASSES,
    ERROR_CORRELATIONS,
    F_CORRELATIONS,
    FLEET_KEYS,
    RECRUITMENTS,
    Entry,
    read_entries,
)
from simstudy.stock.configuration import NO_KEY, Configuration, FleetConfiguration
from simstudy.stock.defaults import default_configuration
from simstudy.stock.stock import Fleet, overlap, span

Code = TypeVar("Code")
Meaning = TypeVar("Meaning")


def read_configuration(
    path: Path | None, ages: range, fleets: Sequence[Fleet], catch_weight: ByYearAge | None
) -> Configuration:
    """With no `path`, SAM's defaults."""
    defaults = default_configuration(ages, fleets, catch_weight)
    if path is None:
        return defaults
    faults = Faults()
    entries = read_entries(path, faults)
    for name, age in (("minAge", ages[0]), ("maxAge", ages[-1])):
        with faults.gathering():
            if name in entries and entries[name].integers(1) != (age,):
                raise entries[name].fault(f"disagrees with the data, whose ages are {span(ages)}")
    reader = _Reader(entries, ages, fleets)
    changes: dict[str, Any] = {}
    fleet_changes: list[dict[str, Any]] = [{} for _ in fleets]
    for name, setting, read in reader.population_settings():
        with faults.gathering():
            if name in entries:
                changes[setting] = read(entries[name])
    for name, setting, read in reader.fleet_settings():
        with faults.gathering():
            if name in entries:
                for change, value in zip(fleet_changes, read(entries[name]), strict=True):
                    change[setting] = value
    with faults.gathering():
        changes |= reader.catch_scales()
    faults.raise_any()

    settings = zip(defaults.fleets, fleet_changes, strict=True)
    changes["fleets"] = tuple(_tidied(replace(fleet, **change)) for fleet, change in settings)
    configuration = replace(defaults, **changes)
    for name, cause in _inconsistencies(configuration, ages, fleets):
        with faults.gathering():
            raise entries.get(name, Entry(name, path, 1)).fault(cause)
    faults.raise_any()
    if configuration.recruitment != "constant":
        return replace(configuration, recruitment_breaks=())
    return configuration


class _Reader:
    def __init__(self, entries: Mapping[str, Entry], ages: range, fleets: Sequence[Fleet]) -> None:
        self.entries, self.ages, self.fleets = entries, ages, fleets

    def population_settings(self) -> list[tuple[str, str, Callable[[Entry], Any]]]:
        return [
            ("fbarRange", "fbar_ages", self._fbar_ages),
            ("keyLogFsta", "f_keys", self._f_keys),
            ("keyVarF", "f_sd_keys", lambda entry: self._matrix(entry)[0]),
            ("keyVarLogN", "n_sd_keys", lambda entry: entry.integers(len(self.ages))),
            ("corFlag", "f_correlation", lambda entry: _coded(entry, F_CORRELATIONS)),
            ("stockRecruitmentModelCode", "recruitment", lambda entry: _coded(entry, RECRUITMENTS)),
            ("constRecBreaks", "recruitment_breaks", _breaks),
            ("fracMixF", "f_heavy_tail", lambda entry: _shares(entry, 1)[0]),
            ("fracMixN", "n_heavy_tails", lambda entry: _shares(entry, len(self.ages))),
        ]

    def fleet_settings(self) -> list[tuple[str, str, Callable[[Entry], Sequence[Any]]]]:
        return [
            *((name, setting, self._fleet_keys) for name, setting in FLEET_KEYS.items()),
            ("maxAgePlusGroup", "plus_group", self._plus_groups),
            ("obsCorStruct", "correlation", self._correlations),
            ("keyBiomassTreat", "biomass", self._biomasses),
            ("fracMixObs", "heavy_tail", lambda entry: _shares(entry, len(self.fleets))),
        ]

    def catch_scales(self) -> dict[str, Any]:
        count_entry = self.entries.get("noScaledYears")
        if count_entry is None:
            for name in ("keyScaledYears", "keyParScaledYA"):
                if name in self.entries and self.entries[name].rows:
                    raise self.entries[name].fault("needs $noScaledYears")
            return {}
        (count,) = count_entry.integers(1)
        if count <= 0:
            return {}
        if not {"keyScaledYears", "keyParScaledYA"} <= self.entries.keys():
            raise count_entry.fault("needs $keyScaledYears and $keyParScaledYA")
        years = self.entries["keyScaledYears"].integers(count)
        if len(set(years)) < count or not set(years) <= set(self.fleets[0].years):
            raise self.entries["keyScaledYears"].fault("must name distinct years of the catch")
        keys = self.entries["keyParScaledYA"].matrix(count, len(self.ages), "a scaled year")
        return {"scaled_years": years, "scale_keys": tuple(keys)}

    def _matrix(self, entry: Entry, fewer_columns: int = 0) -> list[tuple[int, ...]]:
        return entry.matrix(len(self.fleets), len(self.ages) - fewer_columns, "a fleet")

    def _f_keys(self, entry: Entry) -> tuple[int, ...]:
        if any(word.isdigit() for row in entry.rows[1:] for word in row):
            raise entry.fault("gives F to a second fleet; several catch fleets are not supported")
        return self._matrix(entry)[0]

    def _fleet_keys(self, entry: Entry) -> list[tuple[int, ...]]:
        between_ages = entry.name == "keyCorObs"
        keys = []
        for row, fleet in zip(self._matrix(entry, between_ages), self.fleets, strict=True):
            # A biomass index keeps its keys in the first column.
            columns = overlap(fleet.ages or self.ages[:1], self.ages)
            keys.append(row[columns.start : columns.stop - between_ages])
        return keys

    def _fbar_ages(self, entry: Entry) -> tuple[int, ...]:
        first, last = entry.integers(2)
        if first not in self.ages or last not in self.ages or last < first:
            raise entry.fault(f"must run upwards within the ages, {span(self.ages)}")
        return first, last

    def _plus_groups(self, entry: Entry) -> list[bool]:
        flags = entry.integers(1, len(self.fleets))
        if not set(flags) <= {0, 1}:
            raise entry.fault("must hold only 0 and 1")
        if len(flags) == 1:
            oldest = (fleet.ages[-1] if fleet.ages else None for fleet in self.fleets[1:])
            flags += tuple(age == self.ages[-1] for age in oldest)
        flagged = zip(flags, self.fleets, strict=True)
        return [bool(flag) and fleet.ages is not None for flag, fleet in flagged]

    def _correlations(self, entry: Entry) -> list[str]:
        words = entry.words * len(self.fleets) if len(entry.words) == 1 else entry.words
        if len(words) != len(self.fleets):
            raise entry.fault(f"has {len(words)} values, but needs {len(self.fleets)}")
        return [_meaning(entry, word, ERROR_CORRELATIONS) for word in words]

    def _biomasses(self, entry: Entry) -> list[str | None]:
        codes = entry.integers(1, len(self.fleets))
        codes *= len(self.fleets) // len(codes)
        return [
            None if fleet.ages else _meaning(entry, code, BIOMASSES)
            for code, fleet in zip(codes, self.fleets, strict=True)
        ]


def _meaning(entry: Entry, code: Code, meanings: Mapping[Code, Meaning]) -> Meaning:
    if code not in meanings:
        choices = ", ".join(f"{known} ({meaning})" for known, meaning in meanings.items())
        raise entry.fault(f"is {code}, which is not supported; use {choices}")
    return meanings[code]


def _coded(entry: Entry, meanings: Mapping[int, Meaning]) -> Meaning:
    return _meaning(entry, entry.integers(1)[0], meanings)


def _breaks(entry: Entry) -> tuple[float, ...]:
    breaks = entry.numbers()
    if not all(earlier < later for earlier, later in pairwise([0.0, *breaks])):
        raise entry.fault("must hold years in rising order")
    return tuple(breaks)


def _shares(entry: Entry, count: int) -> tuple[float, ...]:
    shares = entry.numbers(1, count)
    if not all(0 <= share <= 1 for share in shares):
        raise entry.fault("must lie between 0 and 1")
    return tuple(shares * (count // len(shares)))


def _tidied(fleet: FleetConfiguration) -> FleetConfiguration:
    """Without the settings that can have no effect."""
    if len(fleet.sd_keys) == 1:
        fleet = replace(fleet, correlation="independent")
    if fleet.correlation != "ar":
        fleet = replace(fleet, gap_keys=(NO_KEY,) * len(fleet.gap_keys))
    return fleet


def _inconsistencies(
    configuration: Configuration, ages: range, fleets: Sequence[Fleet]
) -> Iterator[tuple[str, str]]:
    f_keys = dict(zip(ages, configuration.f_keys, strict=True))
    first, last = configuration.fbar_ages
    if all(f_keys[age] == NO_KEY for age in range(first, last + 1)):
        yield "fbarRange", "covers no fished age"
    for key in sorted(set(configuration.f_keys) - {NO_KEY}):
        youngest = configuration.f_keys.index(key)
        if configuration.f_sd_keys[youngest] == NO_KEY:
            yield "keyVarF", f"has no key for age {ages[youngest]}, which is fished"
    if NO_KEY in configuration.n_sd_keys:
        yield "keyVarLogN", "needs a key for every age"
    catch = configuration.fleets[0]
    if max(catch.catchability_keys + catch.power_keys) != NO_KEY:
        name = "keyLogFpar" if max(catch.catchability_keys) != NO_KEY else "keyQpow"
        yield name, "has a key in the first row, which belongs to the catch"
    for fleet, settings in zip(fleets, configuration.fleets, strict=True):
        for column in np.flatnonzero((fleet.values > 0).any(axis=0)):
            where = f"{fleet.name!r}" + (f" at age {fleet.ages[column]}" if fleet.ages else "")
            if settings.sd_keys[column] == NO_KEY:
                yield "keyVarObs", f"has no key for {where}, which has observations"
            if fleet is fleets[0] and fleet.ages and f_keys[fleet.ages[column]] == NO_KEY:
                yield "keyLogFsta", f"leaves age {fleet.ages[column]} unfished, but it has catch"
        if settings.correlation == "ar" and NO_KEY in settings.gap_keys:
            yield "keyCorObs", f"needs a key for each gap between the ages of {fleet.name!r}"
        if settings.biomass and max(settings.power_keys) != NO_KEY:
            yield "keyQpow", f"is not supported for the biomass index {fleet.name!r}"
