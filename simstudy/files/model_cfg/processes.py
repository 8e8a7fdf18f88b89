"""The entries that make weights, maturity or natural mortality random effects."""

from collections.abc import Mapping

import numpy as np

from simstudy.arrays import ByYearFleetAge
from simstudy.files.model_cfg.entries import PROCESS_ENTRIES, Entry
from simstudy.files.model_cfg.features import meaning_of, modelled_tables
from simstudy.stock.configuration import NO_KEY, BiologyProcess, Keys

YEARS_PAST_THE_TABLE = 10
_SWITCHES = {0: "off", 1: "linked by year and by cohort", 2: "linked in the plus group too"}


def biology_processes(
    entries: Mapping[str, Entry], ages: range, catches: int, catch_weight: ByYearFleetAge | None
) -> tuple[BiologyProcess, ...]:
    processes = []
    for table in modelled_tables(entries):
        switch, *names = PROCESS_ENTRIES[table]
        (code,) = entries[switch].first(1).integers()
        meaning_of(entries[switch], code, _SWITCHES)
        count, later = 1, YEARS_PAST_THE_TABLE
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


def _keys(entries: Mapping[str, Entry], switch: str, name: str, rows: int, ages: int) -> list[Keys]:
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
