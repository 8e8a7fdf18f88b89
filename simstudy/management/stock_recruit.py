"""Stock-recruit curves fitted to pairs of SSB and recruits, by least squares on the log scale.

The last axis of the data runs over the pairs, and each other position gets a fit of its own.

    hockey-stick    R = α min(S, β)
    ricker          R = α S exp(−β S)
    beverton-holt   R = α S / (1 + β S)
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from simstudy.arrays import Floats
from simstudy.errors import InputError
from simstudy.management.draws import years_up_to
from simstudy.stock.ranges import span

CurveName = Literal["hockey-stick", "ricker", "beverton-holt"]
CURVE_NAMES: tuple[CurveName, ...] = get_args(CurveName)
LEAST_ON_PLATEAU = 2
_LEAST_PAIRS = 5
# β S at the mean SSB. At these ends, recruitment is proportional to SSB, or free of it.
_BEND = 1e-6, 1e6
# The median of χ² with one degree of freedom.
_EVEN_ODDS = 0.455
_BISECTIONS = 30


@dataclass(frozen=True, eq=False)
class Pairs:
    """The `recruits` of `years`, and the SSB that spawned them."""

    years: range
    ssb: Floats
    recruits: Floats

    @staticmethod
    def of(
        years: range,
        ssb: Floats,
        recruits: Floats,
        age: int,
        first_year: int | None = None,
        last_year: int | None = None,
    ) -> "Pairs":
        """From series over the `years`, for the recruits of `first_year` to `last_year`.

        They have that `age`. A negative `last_year` counts back from the last of the `years`.
        """
        count = max(len(years_up_to(years, last_year, "recruitment_to")) - age, 0)
        is_known = np.isfinite(ssb[:count] + recruits[age : age + count])
        known = np.flatnonzero(is_known) + years.start + age
        if first_year is not None and len(known) and not known[0] <= first_year <= known[-1]:
            possible = span(range(known[0], known[-1] + 1))
            raise InputError(f"recruitment_from is {first_year}, which is not within {possible}")
        known = known[known >= (first_year or -np.inf)]
        if len(known) < _LEAST_PAIRS:
            raise InputError(
                f"a stock-recruit curve needs {_LEAST_PAIRS} pairs of SSB and recruitment, "
                f"but there are {len(known)}"
            )
        at = known - years.start
        return Pairs(range(known[0], known[-1] + 1), ssb[at - age], recruits[at])


@dataclass(frozen=True, eq=False)
class Curves:
    """`kind` is each fit's position in `CURVE_NAMES`, and `sd` that of its log residuals."""

    kind: np.ndarray
    alpha: Floats
    beta: Floats
    sd: Floats

    def recruits(self, ssb: Floats) -> Floats:
        """The fits run along the last axis of `ssb`."""
        result = np.minimum(ssb, self.beta)
        if self.kind.any():
            bend = np.where(self.kind > 0, self.beta, 0.0) * ssb
            result = np.choose(self.kind, [result, ssb * np.exp(-bend), ssb / (1 + bend)])
        return self.alpha * result

    def with_own_recruits(self, of_older: Floats, per_recruit: Floats) -> Floats:
        """The SSB S of a stock whose recruits of age 0 are part of the SSB that they come from.

        It is the greatest solution of S = `of_older` + `per_recruit` R(S).
        """
        if not np.any(per_recruit):
            return of_older
        slope = self.alpha * per_recruit
        on_plateau = of_older + slope * self.beta
        below = of_older / np.maximum(1 - slope, 1e-300)
        ssb = np.where(on_plateau >= self.beta, on_plateau, below)
        if not self.kind.any():
            return ssb
        low, high = np.log(np.maximum(of_older, 1e-300)), np.log(of_older + slope / self.beta)
        for _ in range(_BISECTIONS):
            trial = np.exp(middle := (low + high) / 2)
            is_low = of_older + per_recruit * self.recruits(trial) > trial
            low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
        return np.where(self.kind > 0, np.exp((low + high) / 2), ssb)

    def residuals(self, pairs: Pairs) -> Floats:
        """The log residuals, by pair and fit."""
        return np.log(pairs.recruits[:, None] / self.recruits(pairs.ssb[:, None]))


def fit_curves(ssb: Floats, recruits: Floats, names: Sequence[CurveName]) -> Curves:
    """Each set of pairs keeps the likeliest of the named curves."""
    ssb, per_spawner = np.atleast_2d(ssb), np.log(np.atleast_2d(recruits / ssb))
    fitters = {"hockey-stick": _hockey_stick, "ricker": _ricker, "beverton-holt": _beverton_holt}
    fits = []
    for name in names:
        beta, log_shape = fitters[name](ssb, per_spawner)
        levels = per_spawner - log_shape
        kind = np.full(len(ssb), CURVE_NAMES.index(name))
        fits.append([kind, np.exp(levels.mean(axis=1)), beta[:, 0], levels.std(axis=1)])
    table = np.array(fits)
    kind, alpha, beta, sd = table[table[:, -1].argmin(axis=0), :, np.arange(len(ssb))].T
    return Curves(kind.astype(int), alpha, beta, sd)


def hockey_sticks_at(breakpoint: float, ssb: Floats, recruits: Floats) -> Curves:
    """Fit hockey sticks whose breakpoint is given."""
    levels = np.log(recruits / np.minimum(ssb, breakpoint))
    kind, beta = np.zeros(len(ssb), dtype=int), np.full(len(ssb), float(breakpoint))
    return Curves(kind, np.exp(levels.mean(axis=1)), beta, levels.std(axis=1))


def levels_off(pairs: Pairs, names: Sequence[CurveName]) -> bool:
    """Whether the pairs show where recruitment stops rising in proportion to SSB.

    They do not if a hockey stick's plateau rests on a single pair, or if a line through the origin
    lies within even the 50% profile likelihood interval of the best curve.
    """
    curve = fit_curves(pairs.ssb, pairs.recruits, names)
    if not curve.kind[0] and (pairs.ssb > curve.beta[0] * (1 + 1e-9)).sum() < LEAST_ON_PLATEAU:
        return False
    of_line = np.log(pairs.recruits / pairs.ssb).std()
    return bool(of_line > curve.sd[0] * np.exp(_EVEN_ODDS / (2 * len(pairs.ssb))) + 1e-9)


def _hockey_stick(ssb: Floats, per_spawner: Floats) -> tuple[Floats, Floats]:
    """The best breakpoint within the observed SSB.

    Between two neighbouring values of SSB the sum of squares is a parabola in log β, so the best
    of those parabolas' minima is the global one.
    """
    order = ssb.argsort(axis=1)
    log_ssb, rising = (np.take_along_axis(logs, order, 1) for logs in (np.log(ssb), per_spawner))
    flat, count = rising + log_ssb, ssb.shape[1]
    below = np.arange(1, count)
    slope = rising.cumsum(axis=1)[:, :-1] / below
    plateau = flat[:, ::-1].cumsum(axis=1)[:, -2::-1] / (count - below)
    squares = (rising**2).cumsum(axis=1)[:, :-1] - below * slope**2
    squares += (flat[:, ::-1] ** 2).cumsum(axis=1)[:, -2::-1] - (count - below) * plateau**2
    corner = np.clip(plateau - slope, log_ssb[:, :-1], log_ssb[:, 1:])
    squares += below * (count - below) / count * (plateau - slope - corner) ** 2
    beta = np.exp(np.take_along_axis(corner, squares.argmin(axis=1)[:, None], 1))
    return beta, np.log(np.minimum(beta / ssb, 1.0))


def _ricker(ssb: Floats, per_spawner: Floats) -> tuple[Floats, Floats]:
    mean = ssb.mean(axis=1, keepdims=True)
    spread = np.maximum(((ssb - mean) ** 2).sum(axis=1, keepdims=True), 1e-300)
    slope = ((ssb - mean) * per_spawner).sum(axis=1, keepdims=True) / spread
    beta = np.maximum(-slope, _BEND[0] / mean)
    return beta, -beta * ssb


def _beverton_holt(ssb: Floats, per_spawner: Floats) -> tuple[Floats, Floats]:
    """Fit the curve by searching ever finer grids of log β."""
    low, high = (np.log(end / ssb.mean(axis=1)) for end in _BEND)
    for _ in range(6):
        grid = np.linspace(low, high, 21)
        squares = (per_spawner + np.log1p(np.exp(grid)[..., None] * ssb)).var(axis=-1)
        best, sets = squares.argmin(axis=0), np.arange(len(ssb))
        low, high = grid[np.maximum(best - 1, 0), sets], grid[np.minimum(best + 1, 20), sets]
    beta = np.exp(grid[best, sets])[:, None]
    return beta, -np.log1p(beta * ssb)
