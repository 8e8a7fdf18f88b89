"""Writing a configuration as a `model.cfg` that SAM's `loadConf` reads."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from simstudy.files.model_cfg.entries import (
    BIOMASSES,
    ERROR_CORRELATIONS,
    F_CORRELATIONS,
    FLEET_KEYS,
    RECRUITMENTS,
)
from simstudy.remarks import listed
from simstudy.stock.configuration import NO_KEY
from simstudy.stock.stock import Stock


def configuration_text(stock: Stock, beside: Sequence[str] = ()) -> str:
    """`beside` names the files that hold the rest of the model."""
    settings, ages = stock.configuration, stock.ages
    fleets = settings.fleets
    unfished_rows = [(NO_KEY,) * len(ages)] * len(stock.surveys)
    entries: dict[str, Iterable[Iterable[Any]]] = {
        "minAge": [[ages[0]]],
        "maxAge": [[ages[-1]]],
        "maxAgePlusGroup": [[int(fleet.plus_group) for fleet in fleets]],
        "keyLogFsta": [settings.f_keys, *unfished_rows],
        "corFlag": [[_code(F_CORRELATIONS, settings.f_correlation)]],
        "keyVarF": [settings.f_sd_keys, *unfished_rows],
        "keyVarLogN": [settings.n_sd_keys],
        **{name: _key_rows(stock, setting) for name, setting in FLEET_KEYS.items()},
        "obsCorStruct": [[f'"{_code(ERROR_CORRELATIONS, each.correlation)}"' for each in fleets]],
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
    }
    blocks = (
        f"${name}\n" + "".join(" ".join(map(str, row)) + "\n" for row in rows)
        for name, rows in entries.items()
    )
    remark = f"# SAM does not read {listed(beside)}, which belong to this model.\n" * bool(beside)
    return f"# Written by simstudy\n{remark}" + "\n".join(blocks)


def _code(meanings: Mapping[Any, str], meaning: str | None) -> Any:
    return next((code for code, each in meanings.items() if each == meaning), NO_KEY)


def _key_rows(stock: Stock, setting: str) -> list[list[int | str]]:
    between_ages = setting == "gap_keys"
    rows = []
    for fleet, settings in zip(stock.fleets, stock.configuration.fleets, strict=True):
        keys = getattr(settings, setting)
        if between_ages and settings.correlation != "ar":
            keys = ["NA"] * len(keys)
        before = fleet.ages.start - stock.ages.start if fleet.ages else 0
        after = len(stock.ages) - between_ages - before - len(keys)
        rows.append([*[NO_KEY] * before, *keys, *[NO_KEY] * after])
    return rows
