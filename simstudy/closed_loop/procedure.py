"""The settings of a closed loop, and a management procedure: a harvest rule with its forecast."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from simstudy.errors import Faults, InputError
from simstudy.limits import check_limit
from simstudy.management.projection import ForecastSettings
from simstudy.options import build, option_defaults
from simstudy.plugins.building import StudyTable, build_with_shared, idle_options
from simstudy.protocols.harvest_rule import HarvestRule
from simstudy.stock.selection import WINDOW_OPTIONS
from simstudy.stock.stock import Stock
from simstudy.study.defaults import Defaults, whole, without_defaults

_PERIODS = {"short": (1, 5), "medium": (6, 10), "long": (11, math.inf)}


@dataclass(frozen=True, kw_only=True)
class LoopSettings:
    """The table `[closed_loop]`. Rules set the TAC of so many `years`.

    The year before those is the first without a real catch. Its true catch is `first_catch`, or
    else that of the last real year. True Fbar is capped at `max_f`. `survey_intervals` has the
    years between some surveys' future observations, or 0 to end one. `forecast` serves every
    procedure.
    """

    years: int = 20
    blim: float | None = None
    first_catch: float | None = None
    max_f: float = 2.0
    survey_intervals: Mapping[str, int] | None = None
    forecast: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.years < 1:
            raise InputError(f"years must be at least 1, but is {self.years}")
        for name in ("blim", "first_catch"):
            if (value := getattr(self, name)) is not None and not 0 <= value < math.inf:
                raise InputError(f"{name} must be 0 or more, but is {value}")
        if not 0 < self.max_f <= 20:
            raise InputError(f"max_f must be above 0 and at most 20, but is {self.max_f}")
        for name, years in (self.survey_intervals or {}).items():
            if years < 0:
                raise InputError(f"survey_intervals: {name!r} must be 0 or more, but is {years}")
        _forecast_settings(self.forecast)

    def managed_years(self, stock: Stock) -> range:
        first = stock.catch_years.stop + 1
        check_limit("years", first + self.years - stock.years.start, "the stock with its future")
        return range(first, first + self.years)

    def periods(self, stock: Stock) -> dict[str, tuple[int, int]]:
        """ICES's reporting periods: the first five years, the next five, and the rest."""
        years = self.managed_years(stock)
        return {
            name: (years[first - 1], years[int(min(last, self.years)) - 1])
            for name, (first, last) in _PERIODS.items()
            if first <= self.years
        }


@dataclass(frozen=True, kw_only=True)
class AdviceOptions:
    """What any harvest rule can be given.

    The forecast takes the `intermediate_year` to have last year's F, or to catch its TAC. With
    `allow_for_misreporting`, the TAC is the advice over the last estimated catch scale.
    """

    intermediate_year: Literal["status-quo", "tac"] = "status-quo"
    allow_for_misreporting: bool = False
    forecast: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        _forecast_settings(self.forecast)


@dataclass(frozen=True)
class Procedure:
    rule: HarvestRule
    advice: AdviceOptions

    @staticmethod
    def of(table: StudyTable, folder: Path = Path()) -> "Procedure":
        return Procedure(*build_with_shared("rule", table, AdviceOptions, folder))

    def forecast_settings(self, loop: LoopSettings) -> ForecastSettings:
        shared, stated = dict(loop.forecast), self.advice.forecast
        if "recruitment_years" in stated:
            shared.pop("recruitment_from", None)
        if "recruitment_from" in stated:
            shared.pop("recruitment_years", None)
        return _forecast_settings({**shared, **stated})

    def idle_options(self, table: StudyTable, stock: Stock) -> dict[str, str]:
        """The options that have no effect, among those of the `table` that it was built from."""
        return idle_options(self.rule, table, stock)


def _forecast_settings(table: Mapping[str, Any]) -> ForecastSettings:
    faults = Faults()
    with faults.gathering("forecast"):
        if {"recruitment_from", "recruitment_years"} <= table.keys():
            raise InputError("give recruitment_from or recruitment_years, not both")
        settings = build(ForecastSettings, table)
    faults.raise_any()
    return settings


class LoopDefaults(Defaults):
    def settings(self) -> dict[str, Any]:
        table = self.resolved["closed_loop"]
        forecast = without_defaults(table.get("forecast", {}), ForecastSettings)
        table = without_defaults({**table, "forecast": forecast}, LoopSettings)
        return {**self.resolved, "closed_loop": table}

    def settings_in_full(self) -> dict[str, Any]:
        table = option_defaults(LoopSettings) | self.resolved["closed_loop"]
        table["forecast"] = option_defaults(ForecastSettings) | table["forecast"]
        return {**self.resolved, "closed_loop": table}

    def left_out(self, side: str, table: StudyTable) -> StudyTable:
        if side == "management":
            table = {**table, "forecast": self._own_forecast(table)}
        return super().left_out(side, table)

    def _of_table(self, table: StudyTable, *classes: type) -> StudyTable:
        # A window whose years are not stated begins with the managed years, and not at its default.
        window = {key: whole(table[key]) for key in table.keys() & {*WINDOW_OPTIONS}}
        return {**super()._of_table(table, *classes), **window}

    def _own_forecast(self, table: StudyTable) -> StudyTable:
        """A procedure's forecast takes its defaults from `[closed_loop]`."""
        stated, shared = (
            dict(table.get("forecast", {})),
            self.resolved["closed_loop"].get("forecast", {}),
        )

        def settings(options: StudyTable) -> ForecastSettings:
            procedure = Procedure.of({"forecast": options})
            return procedure.forecast_settings(LoopSettings(forecast=shared))

        with suppress(InputError):
            for key in list(stated) if "factor" not in stated else ():
                if settings(rest := {k: v for k, v in stated.items() if k != key}) == settings(
                    stated
                ):
                    stated = rest
        return stated
