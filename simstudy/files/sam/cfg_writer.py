"""Writing a configuration as a `model.cfg` that SAM's `loadConf` reads."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from simstudy.files.sam.cfg_entries import (
    BIOMASSES,
    CENTRES,
    ERROR_CORRELATIONS,
    F_CORRELATIONS,
    FLEET_KEYS,
    PROCESS_ENTRIES,
    RECRUITMENTS,
)
from simstudy.remarks import listed
from simstudy.stock.configuration import NO_KEY, Configuration, FleetConfiguration
from simstudy.stock.stock import Stock


def configuration_text(stock: Stock, beside: Sequence[str] = ()) -> str:
    """Return the text of `model.cfg`. `beside` names the files with the rest of the model."""
    blocks = (
        f"${name}\n" + "".join(" ".join(map(str, row)) + "\n" for row in rows)
        for name, rows in entry_rows(stock).items()
    )
    head = "# Written by simstudy\n"
    if beside:
        head += f"# SAM does not read {listed(beside)}, which belong to this model.\n"
    return head + "\n".join(blocks)


def entry_rows(stock: Stock) -> dict[str, Iterable[Iterable[Any]]]:
    """Return the rows of each of SAM's entries."""
    settings, ages = stock.configuration, stock.ages
    fleets, fishing = [fleet for _, fleet in _rows(stock)], settings.fishing
    unfished_rows = [(NO_KEY,) * len(ages)] * (len(fleets) - len(fishing))
    return {
        "minAge": [[ages[0]]],
        "maxAge": [[ages[-1]]],
        "maxAgePlusGroup": [[int(fleet.plus_group) for fleet in fleets]],
        "keyLogFsta": [*(process.keys for process in fishing), *unfished_rows],
        "corFlag": [[_code(F_CORRELATIONS, process.correlation) for process in fishing]],
        "keyVarF": [*(process.sd_keys for process in fishing), *unfished_rows],
        "keyVarLogN": [settings.n_sd_keys],
        **{name: _key_rows(stock, setting) for name, setting in FLEET_KEYS.items()},
        "obsCorStruct": [[f'"{_code(ERROR_CORRELATIONS, fleet.correlation)}"' for fleet in fleets]],
        "stockRecruitmentModelCode": [[_code(RECRUITMENTS, settings.recruitment)]],
        "constRecBreaks": [settings.recruitment_breaks],
        "noScaledYears": [[len(settings.scaled_years)]],
        "keyScaledYears": [settings.scaled_years],
        "keyParScaledYA": settings.scale_keys,
        "fbarRange": [settings.fbar_ages],
        "keyBiomassTreat": [[_code(BIOMASSES, fleet.biomass) for fleet in fleets]],
        "fixVarToWeight": [[int(fleet.weights_are_variances) for fleet in fleets]],
        "fracMixF": [[settings.f_heavy_tail]],
        "fracMixN": [settings.n_heavy_tails],
        "fracMixObs": [[fleet.heavy_tail for fleet in fleets]],
        **_switched_on(settings),
    }


def _switched_on(settings: Configuration) -> dict[str, list[Sequence[Any]]]:
    """The entries that are left out when they are off, so that older versions read the file."""
    entries: dict[str, list[Sequence[Any]]] = {
        "keyXtraSd": [
            (number, *row)
            for number, fleet in enumerate(settings.fleets, 1)
            for row in fleet.extra_sd_keys
        ],
        "logNMeanAssumption": [[_code(CENTRES, centre) for centre in settings.n_centres]],
        "initState": [[1]] if settings.estimates_first_year else [],
        "recruitmentAutocorrelation": [[1]] if settings.recruitment_is_autocorrelated else [],
    }
    for table, (switch, means, sds) in PROCESS_ENTRIES.items():
        processes = [process for process in settings.biology if process.table == table]
        entries[switch] = [[1 + process.links_plus_group] for process in processes[:1]]
        entries[means] = [process.mean_keys for process in processes]
        entries[sds] = [
            process.sd_keys for process in processes if table != "maturity" or any(process.sd_keys)
        ]
    return {name: rows for name, rows in entries.items() if any(rows)}


def _rows(stock: Stock) -> list[tuple[range | None, FleetConfiguration]]:
    """Each fleet's ages and settings. The tags have a row that holds nothing."""
    rows = list(zip((f.ages for f in stock.fleets), stock.configuration.fleets, strict=True))
    nothing: dict[str, Any] = dict.fromkeys(FLEET_KEYS.values(), ())
    return [*rows, (None, FleetConfiguration(**nothing))] if stock.tags else rows


def _code(meanings: Mapping[Any, str], meaning: str | None) -> Any:
    return next((code for code, known in meanings.items() if known == meaning), NO_KEY)


def _key_rows(stock: Stock, setting: str) -> list[list[int | str]]:
    between_ages = setting == "gap_keys"
    rows = []
    for ages, settings in _rows(stock):
        keys = getattr(settings, setting)
        if between_ages and settings.correlation != "ar":
            keys = ["NA"] * len(keys)
        before = ages.start - stock.ages.start if ages else 0
        after = len(stock.ages) - between_ages - before - len(keys)
        rows.append([*[NO_KEY] * before, *keys, *[NO_KEY] * after])
    return rows
