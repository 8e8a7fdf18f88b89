"""All the candidate models of one data set, and their marginal likelihoods from a linearization.

A background is a set of flaws that honest data may have: one choice of survey year effects, with or
without a drift in catchability and one in M. A candidate is a background with at most one step on
top, of some cause and in some window, and every candidate allows for jumps in F. All of its shifts
have normal priors, so they integrate out in closed form.
"""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import product

import numpy as np
from jaxtyping import Float
from scipy.linalg import block_diag
from scipy.special import log_ndtr

from estimators.changes.linearization import (
    FIRST_SURVEY,
    Linearization,
    Loadings,
    Quadratic,
    Shifts,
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

YEAR_EFFECTS = ((0.0, 0.0), *product((0.7, 1.4, 2.8), (0.0, 0.5, 0.8)))
"""Each choice of a size, in standard errors of a survey's yearly mean, and an autocorrelation."""
Q_DRIFT_SD, M_DRIFT_SD = 0.05, 0.08
BACKGROUNDS = tuple(
    Background(*effects, *drifts)
    for effects in YEAR_EFFECTS
    for drifts in product((0.0, Q_DRIFT_SD), (0.0, M_DRIFT_SD))
)
_WIDEST_STEP = np.log(100)
_WITHOUT_YEAR_EFFECTS = _WITH_A_DRIFT = 0.25
_EIGENVECTORS = 8
_JUMP_FREEDOM, _JUMP_SCALE, _FIRST_JUMP_SD, _JUMP_ROUNDS = 3, 0.05, 0.3, 15


def _prior(background: Background) -> float:
    with_effects = (1 - _WITHOUT_YEAR_EFFECTS) / (len(YEAR_EFFECTS) - 1)
    drifts = background.q_drift_sd, background.m_drift_sd
    of_drifts = math.prod(_WITH_A_DRIFT if sd else 1 - _WITH_A_DRIFT for sd in drifts)
    return of_drifts * (with_effects if background.year_effect_size else _WITHOUT_YEAR_EFFECTS)


PRIOR = np.array([_prior(background) for background in BACKGROUNDS])


def with_jumps(likelihood: Quadratic, steps: Integers) -> Quadratic:
    """Integrate out the steps in log F at those positions, each of which has a t prior.

    The t distribution is a normal one with an unknown variance. The variances are found by
    expectation maximization, and their own prior is counted, so that heights stay comparable.
    """
    of_steps, variances = likelihood.among(steps), np.full(len(steps), _FIRST_JUMP_SD**2)
    squares = _JUMP_FREEDOM * _JUMP_SCALE**2
    for _ in range(_JUMP_ROUNDS):
        covariance = np.linalg.inv(of_steps.information + np.diag(1 / variances))
        expected_squares = (covariance @ of_steps.slope) ** 2 + covariance.diagonal()
        variances = (squares + expected_squares) / (_JUMP_FREEDOM + 1)
    loadings = np.zeros((len(likelihood.slope), len(steps)))
    loadings[steps, range(len(steps))] = np.sqrt(variances)
    left = likelihood.integrated(loadings)
    penalty = (_JUMP_FREEDOM * np.log(variances) + squares / variances).sum() / 2
    return Quadratic(left.height - penalty, left.slope, left.information)


@cache
def ar1_loadings(years: tuple[int, ...], rho: float) -> Loadings:
    """A stationary AR(1) with unit variance, in the `years` in which it is observed."""
    return np.linalg.cholesky(rho ** np.abs(np.subtract.outer(years, years)))


@cache
def walk_loadings(years: range, walking: range) -> Loadings:
    """The leading eigenvectors of a random walk with unit steps in the years `walking`."""
    steps = np.clip(np.array(years) - walking.start, 0, len(walking) - 1)
    values, vectors = np.linalg.eigh(np.minimum.outer(steps, steps))
    return (vectors * np.sqrt(np.maximum(values, 0)))[:, -_EIGENVECTORS:]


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
        likelihood, self.windows = at_fit.likelihood.among(self._kept), {}
        for cause in distinct_causes(stock):
            yearly = likelihood.along(self._yearly(cause)).information.diagonal()
            is_informed = self._surveyed & (yearly > _LEAST_INFORMATION)
            end = (stock.catch_years if cause == CATCH else stock.years)[-1]
            if windows := windows_of(cause, self.years, is_informed, end, knowledge):
                self.windows[cause] = windows

    def scores(self, linearization: Linearization, jumps: bool = True) -> Scores:
        likelihood, (basis, starts, stops) = self._given(linearization, jumps), self._basis
        by_effects = {
            effect: likelihood.integrated(self._year_effects(*effect)).along(basis)
            for effect in YEAR_EFFECTS
        }
        alone = np.empty(len(BACKGROUNDS))
        slopes, precisions = np.empty((2, len(BACKGROUNDS), len(starts)))
        for at, background in enumerate(BACKGROUNDS):
            sds = self._drift_sds(background)
            drifts = (np.eye(basis.shape[1], len(sds)) * sds)[:, sds > 0]
            left = by_effects[background[:2]].integrated(drifts)
            alone[at], diagonal = left.height, left.information.diagonal()
            slopes[at] = left.slope[starts] - left.slope[stops]
            precisions[at] = diagonal[starts] + diagonal[stops]
            precisions[at] -= 2 * left.information[starts, stops]
        ends = np.cumsum([0, *(len(window.prior) for window in self.windows.values())])
        steps = {
            cause: _steps(alone, slopes[:, start:stop], precisions[:, start:stop], windows)
            for (cause, windows), start, stop in zip(
                self.windows.items(), ends, ends[1:], strict=False
            )
        }
        return Scores(alone, steps)

    def without_flaws(self, linearization: Linearization, cause: str) -> tuple[Floats, Floats]:
        """Each window's log multiplier and likelihood-ratio statistic, as a full fit would have."""
        yearly = linearization.likelihood.among(self._kept).along(self._yearly(cause))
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
        likelihood = self._given(linearization, True).moved_to(step.ravel()[self._kept])
        likelihood = likelihood.integrated(self._year_effects(*background[:2]))
        sds = self._drift_sds(background)
        means, covariance = likelihood.posterior(self._walks * sds)
        of_q, of_m = (self._walk @ half for half in np.split(means * sds, 2))
        drifts = shifts_of(self.stock, CATCHABILITY, of_q)
        drifts += shifts_of(self.stock, NATURAL_MORTALITY, of_m)
        return step + drifts, float(len(sds) - covariance.trace())

    def _given(self, linearization: Linearization, jumps: bool) -> Quadratic:
        """Integrate out what all the candidates share."""
        likelihood = linearization.likelihood
        if jumps:
            likelihood = with_jumps(likelihood, self._f_steps)
        accepted = STEP_SD * open_steps(self.stock, self.knowledge)[self._kept]
        return likelihood.among(self._kept).integrated(accepted)

    def _yearly(self, cause: str) -> Loadings:
        """The direction of each year's shift by that cause."""
        is_own = shifts_of(self.stock, cause, 1.0).ravel()[self._kept]
        return is_own[:, None] * np.eye(len(self.years))[self._kept % len(self.years)]

    @cached_property
    def _basis(self) -> tuple[Loadings, Integers, Integers]:
        """The drifts, then each cause's steps that last to the end.

        A window's step is the difference of two of those, whose positions come second and third.
        """
        columns, positions = [self._walks], [np.empty((2, 0), dtype=int)]
        for cause, windows in self.windows.items():
            both = np.array([windows.first_years, windows.last_years + 1])
            edges, places = np.unique(both, return_inverse=True)
            positions.append(places.reshape(2, -1) + sum(column.shape[1] for column in columns))
            columns.append(self._yearly(cause) @ (np.array(self.years)[:, None] >= edges))
        starts, stops = np.hstack(positions)
        return np.hstack(columns), starts, stops

    def _year_effects(self, size: float, rho: float) -> Loadings:
        if not size:
            return np.zeros((len(self._kept), 0))
        return size * self._unit_year_effects[rho]

    @cached_property
    def _unit_year_effects(self) -> dict[float, Loadings]:
        """By autocorrelation, year effects of one standard error of each survey's yearly mean."""
        seen = [
            tuple(np.array(self.years)[is_seen].tolist())
            for is_seen in self._is_seen[FIRST_SURVEY:]
        ]
        surveys = list(zip(seen, self.mean_errors.values(), strict=True))
        before = np.zeros((self._is_seen[:FIRST_SURVEY].sum(), 0))
        return {
            rho: block_diag(before, *(e * ar1_loadings(y, rho) for y, e in surveys))
            for rho in {rho for _, rho in YEAR_EFFECTS}
        }

    @cached_property
    def walking(self) -> range:
        """The years in which a drift moves. Before the first survey, none could be seen."""
        return range(self.years[self._surveyed.argmax()], self.years.stop)

    @cached_property
    def _walk(self) -> Loadings:
        return walk_loadings(self.years, self.walking)

    @cached_property
    def _walks(self) -> Loadings:
        return np.hstack(
            [self._yearly(of) @ self._walk for of in (CATCHABILITY, NATURAL_MORTALITY)]
        )

    def _drift_sds(self, background: Background) -> Floats:
        return np.repeat([background.q_drift_sd, background.m_drift_sd], self._walk.shape[1])


def _steps(alone: Floats, slopes: Floats, precisions: Floats, windows: Windows) -> Steps:
    """With U the slope and P the precision, a step's Bayes factor is exp(U²/2P) / √(τ²P)."""
    variances = 1 / (np.maximum(precisions, 0) + STEP_SD**-2)
    means = slopes * variances
    factors = (means * slopes + np.log(variances / STEP_SD**2)) / 2
    if np.isfinite(windows.bounds).any():
        factors += _log_mass(means, np.sqrt(variances), *windows.bounds)
        factors -= _log_mass(np.zeros(1), np.array(STEP_SD), *windows.bounds)
    return Steps(alone[:, None] + factors, means, variances)


def _log_mass(means: Floats, sds: Floats, low: float, high: float) -> Floats:
    """The log of a normal probability, from the tail in which it keeps its digits."""
    ends = np.array([(low - means) / sds, (high - means) / sds])
    lower, upper = log_ndtr(np.where(ends[0] > 0, -ends[::-1], ends))
    return upper + np.log1p(-np.exp(lower - upper))
