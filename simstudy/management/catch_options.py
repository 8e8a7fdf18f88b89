"""The table of catch options for the advice year, as ICES's advice sheets give it."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from simstudy.errors import InputError
from simstudy.management.constraints import (
    CATCH_KINDS,
    Constraint,
    FishedYear,
    OutOfReach,
    constrained,
)
from simstudy.management.draws import level_where, median
from simstudy.management.harvest_rules import MOST_F, ForecastOutlook, IcesRule
from simstudy.management.projection import Projection

_MULTIPLIERS, _TAC_CHANGES = (0.5, 0.75, 1.0, 1.25), (-20, 0, 25)


@dataclass(frozen=True, kw_only=True)
class OptionBases:
    """Reference values, each of which adds rows or columns to the table of catch options.

    Like any TAC, `last_tac` is a reported catch.
    """

    f_target: float | None = None
    btrigger: float | None = None
    blim: float | None = None
    last_tac: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None and not 0 <= value < math.inf:
                raise InputError(f"{name} must be 0 or more, but is {value}")


def catch_options(
    projection: Projection,
    inherited: FishedYear,
    as_constrained: FishedYear,
    last_ssb: float,
    bases: OptionBases,
    further: Sequence[Constraint],
) -> Iterator[dict[str, Any]]:
    """Yield a row for each option, which is empty if no F can reach it.

    `inherited` is the advice year at the F of the year before, whose SSB was `last_ssb`.
    """
    options = [("as constrained", as_constrained), *_usual(projection, inherited, last_ssb, bases)]
    options += [(str(option), _within_reach(projection, inherited, option)) for option in further]
    for basis, year in options:
        row = {"year": inherited.draws.year, "basis": basis if year else f"{basis} (out of reach)"}
        yield row | (_row(projection, year, bases) if year else {})


def _within_reach(projection: Projection, year: FishedYear, of: Constraint) -> FishedYear | None:
    with suppress(OutOfReach):
        return constrained(projection, year, of)
    return None


def _usual(
    projection: Projection, inherited: FishedYear, last_ssb: float, bases: OptionBases
) -> Iterator[tuple[str, FishedYear | None]]:
    draws = inherited.draws
    outlook = ForecastOutlook(draws, projection.after, last_ssb)

    def at(fbar: float | None) -> FishedYear | None:
        return None if fbar is None else FishedYear(draws, draws.level_at(fbar))

    if bases.f_target is not None:
        if bases.btrigger is not None:
            rule = IcesRule(variant="A" if bases.blim is None else "advice")
            fbar = rule.fbar(outlook, bases.f_target, bases.btrigger, bases.blim or 0.0)
            yield "ICES's advice rule", at(fbar)
        yield "F = target", at(bases.f_target)
    yield "F = 0", at(0.0)
    level, whose = inherited.level, "last year's"
    if not (level or projection.first_level):
        level, whose = 1.0, "that before the closure"
    for multiplier in _MULTIPLIERS:
        yield f"F = {multiplier:g} times {whose}", FishedYear(draws, multiplier * level)
    for name, limit in (("Blim", bases.blim), ("Btrigger", bases.btrigger)):
        if limit is not None:
            yield f"next SSB = {name}", at(level_where(outlook.next_ssb, limit, MOST_F))
    for change in _TAC_CHANGES if bases.last_tac else ():
        catch = Constraint("catch", (1 + change / 100) * (bases.last_tac or 0.0))
        yield f"last TAC {change:+d}%", _within_reach(projection, inherited, catch)


def _row(projection: Projection, year: FishedYear, bases: OptionBases) -> dict[str, float]:
    """Next year's SSB is at the same F, which matters if there is fishing before spawning."""
    now = {name: median(values) for name, values in year.quantities().items()}
    next_ssb = projection.after(year.draws, year.level).ssb(year.level)
    row = {name: now[name] for name in (*CATCH_KINDS, "fbar", "ssb") if name in now}
    row["next_ssb"] = median(next_ssb)
    row["ssb_change_percent"] = 100 * (row["next_ssb"] / (now["ssb"] or math.nan) - 1)
    if bases.last_tac:
        row["tac_change_percent"] = round(100 * (now["catch"] / bases.last_tac - 1), 6) + 0.0
    if bases.blim is not None:
        row["risk_next_ssb_below_blim"] = float((next_ssb < bases.blim).mean())
    return row
