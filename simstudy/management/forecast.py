"""A forecast's constraints, each of which sets a year's F."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from simstudy.arrays import Floats
from simstudy.errors import InputError, unknown
from simstudy.management.draws import Draws, Level, level_where, median
from simstudy.management.projection import Projection

CATCH_KINDS = {
    f"{basis}{name}": {"landed": name == "landings", "reported": basis != "true_"}
    for basis in ("", "reported_", "true_")
    for name in ("catch", "landings")
}
"""How `Draws.catch` weighs each. Plain `catch` and `landings` are reported, as a TAC is."""
_OF_F = ("f_multiplier", "fbar", "full_f")
KINDS = (*_OF_F, *CATCH_KINDS, "next_ssb")
MOST_MULTIPLIER = 100.0
"""No constraint raises F by more than this from one year to the next, as in SAM."""
_BISECTIONS = 60


class OutOfReach(InputError):
    """No F meets a constraint."""


@dataclass(frozen=True)
class ForecastConstraint:
    kind: str
    value: float

    @staticmethod
    def of(given: "str | Sequence[object] | ForecastConstraint") -> "ForecastConstraint":
        """From `KIND=VALUE`, or from a pair."""
        if isinstance(given, ForecastConstraint):
            return given
        parts = given.split("=") if isinstance(given, str) else given
        if not isinstance(parts, Sequence) or len(parts) != 2:
            raise InputError(f"the constraint {given!r} is not of the form KIND=VALUE")
        if (kind := str(parts[0]).strip()) not in KINDS:
            raise InputError(unknown("kind of constraint", kind, KINDS))
        try:
            value = float(str(parts[1]))
        except ValueError:
            value = math.nan
        if not 0 <= value < math.inf:
            raise InputError(f"{kind} must be a number of 0 or more, but is {parts[1]!r}")
        if kind in _OF_F and value > MOST_MULTIPLIER:
            raise InputError(f"{kind} must be at most {MOST_MULTIPLIER:g}, but is {value:g}")
        return ForecastConstraint(kind, value)

    def with_basis(self) -> "ForecastConstraint":
        """The same constraint, under a name that says that its catch is the reported catch."""
        is_plain = self.kind in ("catch", "landings")
        return replace(self, kind=f"reported_{self.kind}") if is_plain else self

    def __str__(self) -> str:
        return f"{self.kind}={self.value:.10g}"


@dataclass(frozen=True, eq=False)
class FishedYear:
    """A year's draws, at the level of F that its constraint asks for."""

    draws: Draws
    level: float

    def quantities(self, with_full_f: bool = False) -> dict[str, Floats]:
        """The true and the reported catch are named apart only if they differ."""
        draws, level = self.draws, self.level
        kinds = ("catch", "landings") if draws.scale is None else CATCH_KINDS
        return {
            "ssb": draws.ssb(level),
            "fbar": level * draws.pattern_fbar,
            **({"full_f": level * draws.pattern_full_f} if with_full_f else {}),
            "recruitment": draws.n[0],
            **{kind: draws.catch(level, **CATCH_KINDS[kind]) for kind in kinds},
        }


def unconstrained(projection: Projection, last: FishedYear | None) -> FishedYear:
    """The year after the `last`, or the base year, with the F that it inherits."""
    if last is None:
        return FishedYear(projection.first(), projection.first_level)
    return FishedYear(projection.after(last.draws, last.level), last.level)


def constrained_years(
    projection: Projection, constraints: Sequence[ForecastConstraint], exact_catch: bool = False
) -> Iterator[FishedYear]:
    last = None
    for constraint in constraints:
        last = constrained(projection, unconstrained(projection, last), constraint, exact_catch)
        yield last


def constrained(
    projection: Projection,
    year: FishedYear,
    constraint: ForecastConstraint,
    exact_catch: bool = False,
) -> FishedYear:
    """With `exact_catch`, every draw meets a catch or landings, and not only their median."""
    draws, kind, target = year.draws, constraint.kind, constraint.value
    place = f"{constraint} in {draws.year}"
    if kind == "f_multiplier":
        return FishedYear(draws, year.level * target)
    if kind == "fbar":
        return FishedYear(draws, draws.level_at(target))
    if kind == "full_f":
        return FishedYear(draws, draws.level_at_full_f(target))
    if kind == "next_ssb":
        _check_next_ssb(projection, draws, place)
    elif CATCH_KINDS[kind]["landed"] and np.isnan(draws.biology.landed_weight).any():
        raise InputError(
            f"{place}: the landings are unknown, because an age that is caught has no landed "
            "fraction or no landed weight; constrain the catch instead"
        )

    def outcome(level: Level) -> Floats:
        if kind == "next_ssb":
            return projection.after(draws, level).ssb(level)
        return draws.catch(level, **CATCH_KINDS[kind])

    # After a year of little or no fishing, the limit is a multiple of the base year's F.
    most = MOST_MULTIPLIER * max(year.level, 1.0)
    level = level_where(lambda trial: median(outcome(trial)), target, most)
    if level is None:
        low, high = sorted(median(outcome(end)) for end in (0.0, most))
        raise OutOfReach(f"{place} is out of reach: the median can be {low:.6g} to {high:.6g}")
    if not (exact_catch and target) or kind == "next_ssb":
        return FishedYear(draws, level)
    if short := int((outcome(most) < target).sum()):
        raise OutOfReach(f"{place} is out of reach in {short:,} of {draws.n.shape[1]:,} draws")
    lower, upper = np.zeros(draws.n.shape[1]), np.full(draws.n.shape[1], most)
    for _ in range(_BISECTIONS):
        middle = (lower + upper) / 2
        is_short = outcome(middle) < target
        lower, upper = np.where(is_short, middle, lower), np.where(is_short, upper, middle)
    return FishedYear(replace(draws, pattern=draws.pattern * upper / level), level)


def _check_next_ssb(projection: Projection, draws: Draws, place: str) -> None:
    if draws.year == projection.base_year:
        raise InputError(f"{place}: next year's SSB can be constrained only after the base year")
    biology = projection.after(draws, 0.0).biology
    if biology.f_before_spawning.any() or biology.m_before_spawning.any():
        raise InputError(
            f"{place}: next year's SSB can be constrained only if spawning is at the start of the "
            "year, but this stock has mortality before spawning"
        )
