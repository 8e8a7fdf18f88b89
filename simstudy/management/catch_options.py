"""The table of catch options of an ICES advice sheet: one advice year, fished in many ways."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

from simstudy.errors import InputError
from simstudy.management.draws import level_where, median
from simstudy.management.forecast import (
    MOST_MULTIPLIER,
    FishedYear,
    ForecastConstraint,
    OutOfReach,
    constrained,
    unconstrained,
)
from simstudy.management.harvest_rules import MOST_F, ForecastOutlook, IcesRule
from simstudy.management.projection import Projection
from simstudy.management.spr_proxy import USUAL_PERCENT_OF_F, SprProxy
from simstudy.printing import number

_MULTIPLIERS, _TAC_CHANGES = (0.5, 0.75, 1.0, 1.25), (-20, 0, 25)
_F_POINTS = {
    "f_target": "target",
    "fmsy": "Fmsy",
    "fmsy_lower": "Fmsy lower",
    "fmsy_upper": "Fmsy upper",
    "fpa": "Fpa",
    "flim": "Flim",
}
_TARGETS_OF_THE_RULE = ("f_target", "fmsy", "fmsy_lower", "fmsy_upper")
_SSB_POINTS = {"blim": "Blim", "bpa": "Bpa", "btrigger": "Btrigger"}
_WEIGHTS = ("catch", "landings", "discards")
LABELS = ("year", "basis", "note")
"""The columns of the table that hold no result."""


@dataclass(frozen=True, kw_only=True)
class OptionBases:
    """Reference values, each of which adds rows or columns to the table of catch options.

    Like any TAC, `last_tac` and `last_advice` are reported catches.
    """

    f_target: float | None = None
    fmsy: float | None = None
    fmsy_lower: float | None = None
    fmsy_upper: float | None = None
    fpa: float | None = None
    flim: float | None = None
    btrigger: float | None = None
    bpa: float | None = None
    blim: float | None = None
    last_tac: float | None = None
    last_advice: float | None = None

    def __post_init__(self) -> None:
        for name, value in self.given(*vars(self)).items():
            if not 0 <= value < math.inf:
                raise InputError(f"{name} must be 0 or more, but is {value}")
            if name in _F_POINTS and value > MOST_MULTIPLIER:
                raise InputError(f"{name} must be at most {MOST_MULTIPLIER:g}, but is {value:g}")
        for names in (("fmsy_lower", "fmsy_upper"), ("blim", "bpa")):
            for (lesser, low), (greater, high) in pairwise(self.given(*names).items()):
                if low > high:
                    raise InputError(
                        f"{lesser} is {low:,.10g}, but it cannot be above {greater}, which is "
                        f"{high:,.10g}"
                    )

    def given(self, *names: str) -> dict[str, float]:
        return {name: value for name in names if (value := getattr(self, name)) is not None}


class Option(NamedTuple):
    """`fished` is None if no F can reach the option, and then the `note` says why."""

    basis: str
    fished: FishedYear | None
    note: str = ""


@dataclass(frozen=True, eq=False)
class AdviceYear:
    """`fished` has the forecast's years, up to the advice year.

    `fitted_ssb` and `fitted_fbar` are the fit's for the year before the base year. They serve
    only if the forecast begins with the advice year. A `proxy` adds its options, and each option's
    full F.
    """

    projection: Projection
    fished: Sequence[FishedYear]
    fitted_ssb: float
    fitted_fbar: float
    proxy: SprProxy | None = None

    @cached_property
    def _last(self) -> FishedYear | None:
        return self.fished[-2] if len(self.fished) > 1 else None

    @cached_property
    def _inherited(self) -> FishedYear:
        return unconstrained(self.projection, self._last)

    @cached_property
    def _outlook(self) -> ForecastOutlook:
        last = self._last
        last_ssb = median(last.draws.ssb(last.level)) if last else self.fitted_ssb
        return ForecastOutlook(self._inherited.draws, self.projection.after, last_ssb)

    def catch_options(
        self, bases: OptionBases, further: Sequence[ForecastConstraint]
    ) -> Iterator[dict[str, Any]]:
        """Yield a row for each option. One that is out of reach has only its labels."""
        options = [Option("as constrained", self.fished[-1]), *self._usual(bases)]
        options += [self._meeting(str(constraint), constraint) for constraint in further]
        for basis, fished, note in options:
            year = self._inherited.draws.year
            if fished:
                yield {"year": year, "basis": basis, **self._results(fished, bases), "note": note}
            else:
                yield {"year": year, "basis": f"{basis} (out of reach)", "note": note}

    def _usual(self, bases: OptionBases) -> Iterator[Option]:
        if bases.btrigger is not None:
            for at, (name, target) in enumerate(bases.given(*_TARGETS_OF_THE_RULE).items()):
                is_headline = at == 0 and name in ("f_target", "fmsy")
                suffix = "" if is_headline else f" with {_F_POINTS[name]}"
                yield self._by_rule(
                    f"ICES's advice rule{suffix}", target, bases.btrigger, bases.blim
                )
        for name, fbar in bases.given(*_F_POINTS).items():
            yield Option(f"F = {_F_POINTS[name]}", self._at(fbar))
        if self.proxy:
            yield from self._at_proxy(self.proxy)
        yield Option("F = 0", self._at(0.0))
        last = self._last
        last_fbar = last.level * last.draws.median_pattern_fbar if last else self.fitted_fbar
        yield Option("F = status quo", self._at(last_fbar))
        level, whose = self._inherited.level, "last year's"
        if not (level or self.projection.first_level):
            level, whose = 1.0, "that before the closure"
        for multiplier in _MULTIPLIERS:
            fished = FishedYear(self._inherited.draws, multiplier * level)
            yield Option(f"F = {multiplier:g} times {whose}", fished)
        for name, ssb in bases.given(*_SSB_POINTS).items():
            yield self._leaving(f"next SSB = {_SSB_POINTS[name]}", ssb)
        if bases.last_tac:
            for change in _TAC_CHANGES:
                catch = ForecastConstraint("catch", (1 + change / 100) * bases.last_tac)
                yield self._meeting(f"last TAC {change:+d}%", catch)

    def _at(self, fbar: float) -> FishedYear:
        draws = self._inherited.draws
        return FishedYear(draws, draws.level_at(fbar))

    def _at_proxy(self, proxy: SprProxy) -> Iterator[Option]:
        draws = self._inherited.draws
        for percent, words in ((100, ""), (USUAL_PERCENT_OF_F, f"{USUAL_PERCENT_OF_F:g}% of ")):
            basis = f"F = {words}{proxy.name}"
            if math.isnan(full_f := percent / 100 * proxy.full_f):
                yield Option(basis, None, "No F makes SSB per recruit so low.")
            else:
                yield Option(basis, FishedYear(draws, draws.level_at_full_f(full_f)))

    def _by_rule(self, basis: str, target: float, btrigger: float, blim: float | None) -> Option:
        outlook, draws = self._outlook, self._inherited.draws
        year = draws.year - 1 if draws.is_fished_before_spawning else draws.year
        if math.isnan(ssb := outlook.trigger_ssb):
            return Option(basis, None, f"The estimator gives no SSB for {year}.")
        sliding = fbar = IcesRule(variant="A").fbar(outlook, target, btrigger, 0.0)
        if blim is not None:
            fbar = IcesRule(variant="advice").fbar(outlook, target, btrigger, blim)
        side = "below" if ssb < btrigger else "not below"
        note = f"SSB in {year} is {number(ssb)}, which is {side} Btrigger."
        if 0 < fbar < sliding:
            note += f" F is lowered from {sliding:.3g} to leave SSB in {draws.year + 1} at Blim."
        elif fbar < sliding:
            note += f" Even without fishing, SSB in {draws.year + 1} is below Blim."
        return Option(basis, self._at(fbar), note)

    def _leaving(self, basis: str, ssb: float) -> Option:
        next_ssb, year = self._outlook.next_ssb, self._inherited.draws.year + 1
        if (fbar := level_where(next_ssb, ssb, MOST_F)) is not None:
            return Option(basis, self._at(fbar))
        if (unfished := next_ssb(0.0)) < ssb:
            reason = f"Even without fishing, SSB in {year} is only {number(unfished)}."
        else:
            left = number(next_ssb(MOST_F))
            reason = f"Even at an Fbar of {MOST_F:g}, SSB in {year} is still {left}."
        return Option(basis, None, reason)

    def _meeting(self, basis: str, constraint: ForecastConstraint) -> Option:
        if constraint.kind == "next_ssb":
            return self._leaving(basis, constraint.value)
        try:
            return Option(basis, constrained(self.projection, self._inherited, constraint))
        except OutOfReach as error:
            return Option(basis, None, f"The constraint {error}.")

    def _results(self, fished: FishedYear, bases: OptionBases) -> dict[str, float]:
        """As on an advice sheet, the discards are a difference of medians, so that a row adds up.

        Next year's SSB is at the same F, which matters if there is fishing before spawning.
        """
        draws, level = fished.draws, fished.level
        now = {name: median(values) for name, values in fished.quantities().items()}
        prefixes = ("",) if draws.scale is None else ("", "reported_", "true_")
        for prefix in prefixes:
            discards = now[f"{prefix}catch"] - now[f"{prefix}landings"]
            # Landed weights may differ from the catch weights even where all is landed.
            now[f"{prefix}discards"] = discards if draws.has_discards else 0.0
        row = {weight: now[weight] for weight in _WEIGHTS}
        row |= {p + weight: now[p + weight] for weight in _WEIGHTS for p in prefixes[1:]}
        row["fbar"] = now["fbar"]
        if self.proxy:
            row["full_f"] = level * median(draws.pattern_full_f)
        landed_fbar = level * draws.median_landed_fbar if draws.has_discards else now["fbar"]
        row["fbar_landings"], row["fbar_discards"] = landed_fbar, now["fbar"] - landed_fbar
        next_ssb = self.projection.after(draws, level).ssb(level)
        row["ssb"], row["next_ssb"] = now["ssb"], median(next_ssb)
        row["ssb_change_percent"] = _percent_change(row["next_ssb"], now["ssb"])
        for name, last in bases.given("last_tac", "last_advice").items():
            row[f"{name.removeprefix('last_')}_change_percent"] = _percent_change(
                now["catch"], last
            )
        if bases.blim is not None and not self.projection.settings.deterministic:
            row["risk_next_ssb_below_blim"] = float((next_ssb < bases.blim).mean())
        return row


def _percent_change(new: float, old: float) -> float:
    """There is no change from 0 in percent. Rounding hides the root finder's last digits."""
    return round(100 * (new / old - 1), 8) + 0.0 if old else math.nan
