"""All the candidate models of one data set, and their marginal likelihoods from a linearization.

A candidate is one of the backgrounds in `backgrounds.py`, with at most one step on top, of some
cause and in some window. Every candidate allows for jumps in F. All of its shifts have normal
priors, so they integrate out in closed form.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from jaxtyping import Float
from scipy.special import log_ndtr

from estimators.changes.backgrounds import FlawPriors, StepDirections, WithFlaws, walk_loadings
from estimators.changes.linearization import (
    FIRST_SURVEY,
    Linearization,
    Loadings,
    Quadratic,
    Shifts,
    inverse_root,
    shifts_of,
)
from estimators.changes.windows import STEP_SD, Windows, WindowScan, windows_of
from simstudy.arrays import Floats, Integers
from simstudy.protocols.evidence import (
    CATCH,
    CATCHABILITY,
    NATURAL_MORTALITY,
    Background,
    Knowledge,
    distinct_causes,
)
from simstudy.stock.selection import year_mask
from simstudy.stock.stock import Stock

_WIDEST_STEP = np.log(100)
_JUMP_FREEDOM, _JUMP_SCALE, _FIRST_JUMP_SD, _JUMP_ROUNDS = 3, 0.05, 0.3, 15


def with_jumps(likelihood: Quadratic, kept: Integers, steps: Integers) -> Quadratic:
    """The function of the shifts at `kept`, with the steps in log F at `steps` integrated out.

    Each step has a t prior, which is a normal one with an unknown variance. The variances are found
    by expectation maximization, and their own prior is counted, so that heights stay comparable.
    """
    others, of_steps = likelihood.among(kept), likelihood.among(steps)
    if not len(steps):
        return others

    variances, squares = np.full(len(steps), _FIRST_JUMP_SD**2), _JUMP_FREEDOM * _JUMP_SCALE**2
    for _ in range(_JUMP_ROUNDS):
        inverse = inverse_root(of_steps.information + np.diag(1 / variances))
        expected_squares = (inverse @ of_steps.slope @ inverse) ** 2 + (inverse**2).sum(axis=0)
        variances = (squares + expected_squares) / (_JUMP_FREEDOM + 1)
    inverse = inverse_root(of_steps.information + np.diag(1 / variances))
    slope, pull = inverse @ of_steps.slope, inverse @ likelihood.information[steps][:, kept]
    gain = slope @ slope / 2 + np.log(inverse.diagonal() / np.sqrt(variances)).sum()
    penalty = (_JUMP_FREEDOM * np.log(variances) + squares / variances).sum() / 2
    return Quadratic(
        others.height + gain - penalty,
        others.slope - slope @ pull,
        others.information - pull.T @ pull,
    )


# This is a standard error of 10. A year with a catch scale of its own has far less information.
_LEAST_INFORMATION = 0.01


@dataclass(frozen=True, eq=False)
class Steps:
    """One cause's step in each background and window.

    `log_likelihoods` are marginal. The step's posterior is normal, within the windows' bounds.
    """

    log_likelihoods: Float[np.ndarray, "background window"]
    means: Float[np.ndarray, "background window"]
    variances: Float[np.ndarray, "background window"]


@dataclass(frozen=True, eq=False)
class Scores:
    """The log marginal likelihoods of the backgrounds `alone`, and with each cause's `steps`."""

    alone: Float[np.ndarray, " background"]
    steps: dict[str, Steps]

    def towards(self, other: "Scores", share: float) -> "Scores":
        """Move the log likelihoods a `share` of the way to the `other`'s, and take its steps."""

        def between(start: Floats, end: Floats) -> Floats:
            return start + share * (end - start)

        steps = {
            cause: replace(
                step, log_likelihoods=between(first.log_likelihoods, step.log_likelihoods)
            )
            for (cause, step), first in zip(other.steps.items(), self.steps.values(), strict=True)
        }
        return Scores(between(self.alone, other.alone), steps)


def open_steps(stock: Stock, knowledge: Knowledge) -> Loadings:
    """The direction among the `Shifts` of each accepted change whose size is not given."""
    steps = [
        shifts_of(stock, change.cause, year_mask(change.years, stock.years)).ravel()
        for change in knowledge.accepted
        if change.multiplier is None
    ]
    return np.reshape(steps, (len(steps), shifts_of(stock, CATCH, 0.0).size)).T


class Candidates:
    """The candidates of a stock. The linearization `at_fit` says which years inform each cause."""

    def __init__(self, stock: Stock, at_fit: Linearization, knowledge: Knowledge) -> None:
        self.stock, self.years, self.knowledge = stock, stock.years, knowledge
        self._count = FIRST_SURVEY + len(stock.surveys)
        self._is_seen = at_fit.precisions[: self._count] > 0
        self._kept = np.flatnonzero(self._is_seen)
        self._f_steps = self._is_seen.size + np.flatnonzero(at_fit.precisions[self._count :] > 0)
        self.mean_errors = {
            survey.name: float(np.median(precision[precision > 0])) ** -0.5
            if precision.any()
            else 0.0
            for survey, precision in zip(
                stock.surveys, at_fit.precisions[FIRST_SURVEY:], strict=False
            )
        }
        """The standard error of each survey's mean over its ages, in a typical year."""

        self._surveyed = self._is_seen[FIRST_SURVEY:].any(axis=0)
        self._integrated: WeakKeyDictionary[Linearization, WithFlaws] = WeakKeyDictionary()
        self.windows: dict[str, Windows] = {}
        for cause in distinct_causes(stock):
            yearly = self._yearly_likelihood(at_fit, cause).information.diagonal()
            is_informed = self._surveyed & (yearly > _LEAST_INFORMATION)
            end = (stock.catch_years if cause == CATCH else stock.years)[-1]
            if windows := windows_of(cause, self.years, is_informed, end, knowledge):
                self.windows[cause] = windows

    def scores(self, linearization: Linearization, jumps: bool = True) -> Scores:
        flawed = self._with_flaws(linearization, jumps)
        steps = {
            cause: _steps(flawed.heights, *flawed.in_windows(directions), self.windows[cause])
            for cause, directions in self._step_directions.items()
        }
        return Scores(flawed.heights, steps)

    def without_flaws(self, linearization: Linearization, cause: str) -> tuple[Floats, Floats]:
        """Each window's log multiplier and likelihood-ratio statistic, as a full fit would have."""
        yearly = self._yearly_likelihood(linearization, cause)
        # About a fit whose M is near 0 in some years, their windows have no information left.
        scan = WindowScan(yearly, self.windows[cause].indicators, least_information=1e-12)
        return scan.effects[:, 0], scan.statistics

    def best_step(self, linearization: Linearization, cause: str) -> tuple[Shifts, float]:
        """The step within its bounds that fits best without flaws, and its statistic."""
        windows = self.windows[cause]
        effects, statistics = self.without_flaws(linearization, cause)
        # Where F is free, a window may hold next to no information, and its step is then immense.
        allowed = np.clip(effects.clip(-_WIDEST_STEP, _WIDEST_STEP), *windows.bounds)
        statistics = statistics * (1 - (1 - allowed / np.where(effects, effects, 1)) ** 2)
        at = statistics.argmax()
        return shifts_of(self.stock, cause, allowed[at] * windows.indicators[at]), statistics[at]

    def has_large_step(self, linearization: Linearization, cause: str) -> bool:
        """Whether its best step is beyond the prior's standard deviation, and beyond chance."""
        if cause not in self.windows:
            return False
        step, statistic = self.best_step(linearization, cause)
        by_chance = 2 * np.log(len(self.windows[cause].prior))
        return bool(np.abs(step).max() > STEP_SD and statistic > by_chance)

    def with_drifts(
        self, linearization: Linearization, background: Background, step: Shifts
    ) -> tuple[Shifts, float]:
        """Add the posterior mean of the background's drifts to the `step`.

        Return those shifts, and the drifts' effective number of parameters.
        """
        flawed = self._with_flaws(linearization, True)
        effects, count = flawed.drifts(background, step.ravel()[self._kept])
        of_q, of_m = (self._walk @ half for half in np.split(effects, 2))
        drifts = shifts_of(self.stock, CATCHABILITY, of_q)
        drifts += shifts_of(self.stock, NATURAL_MORTALITY, of_m)
        return step + drifts, count

    def _with_flaws(self, linearization: Linearization, jumps: bool) -> WithFlaws:
        """Integrate out what all the candidates share, and then each background."""
        if jumps and linearization in self._integrated:
            return self._integrated[linearization]
        f_steps = self._f_steps if jumps else self._f_steps[:0]
        likelihood = with_jumps(linearization.likelihood, self._kept, f_steps)
        accepted = STEP_SD * open_steps(self.stock, self.knowledge)[self._kept]
        flawed = WithFlaws(likelihood.integrated(accepted), self._priors)
        if jumps:
            self._integrated[linearization] = flawed
        return flawed

    def _yearly_likelihood(self, linearization: Linearization, cause: str) -> Quadratic:
        """The likelihood in each year's shift by that cause."""
        rows = self._rows(cause)
        return linearization.likelihood.among(self._kept[rows]).along(self._yearly(cause)[rows])

    def _rows(self, cause: str) -> slice:
        """The shifts that a cause makes lie together among those that are kept."""
        rows = np.flatnonzero(shifts_of(self.stock, cause, 1.0).ravel()[self._kept])
        return slice(rows[0], rows[-1] + 1) if len(rows) else slice(0)

    def _yearly(self, cause: str) -> Loadings:
        """The direction of each year's shift by that cause."""
        is_own = shifts_of(self.stock, cause, 1.0).ravel()[self._kept]
        return is_own[:, None] * np.eye(len(self.years))[self._kept % len(self.years)]

    @cached_property
    def _step_directions(self) -> dict[str, StepDirections]:
        found = {}
        for cause, windows in self.windows.items():
            both, rows = np.array([windows.first_years, windows.last_years + 1]), self._rows(cause)
            edges = np.flatnonzero(np.bincount(both.ravel() - self.years.start))
            directions = 1.0 * (self._kept[rows, None] % len(self.years) >= edges)
            starts, stops = np.searchsorted(edges, both - self.years.start)
            found[cause] = StepDirections(rows, directions, starts, stops)
        return found

    @cached_property
    def _priors(self) -> FlawPriors:
        seen = (
            tuple(np.array(self.years)[is_seen].tolist())
            for is_seen in self._is_seen[FIRST_SURVEY:]
        )
        walks = [self._yearly(of) @ self._walk for of in (CATCHABILITY, NATURAL_MORTALITY)]
        return FlawPriors(list(zip(seen, self.mean_errors.values(), strict=True)), np.hstack(walks))

    @cached_property
    def walking(self) -> range:
        """The years in which a drift moves. Before the first survey, none could be seen."""
        return range(self.years[self._surveyed.argmax()], self.years.stop)

    @cached_property
    def _walk(self) -> Loadings:
        return walk_loadings(self.years, self.walking)


def _steps(alone: Floats, slopes: Floats, precisions: Floats, windows: Windows) -> Steps:
    """With U the slope and P the precision, a step's Bayes factor is exp(U²/2P) / √(τ²P)."""
    variances = 1 / (np.maximum(precisions, 0) + STEP_SD**-2)
    means = slopes * variances
    factors = np.log(variances)
    factors += means * slopes
    factors /= 2
    factors += alone[:, None] - np.log(STEP_SD)
    if np.isfinite(windows.bounds).any():
        factors += _log_mass(means, np.sqrt(variances), *windows.bounds)
        factors -= _log_mass(np.zeros(1), np.array(STEP_SD), *windows.bounds)
    return Steps(factors, means, variances)


def _log_mass(means: Floats, sds: Floats, low: float, high: float) -> Floats:
    """The log of a normal probability, from the tail in which it keeps its digits."""
    ends = np.array([(low - means) / sds, (high - means) / sds])
    lower, upper = log_ndtr(np.where(ends[0] > 0, -ends[::-1], ends))
    return upper + np.log1p(-np.exp(lower - upper))
