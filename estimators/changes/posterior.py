"""The posterior over all candidates: Bayes factors, each cause's step, and the averaged scale."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from estimators.changes.backgrounds import BACKGROUNDS, PRIOR
from estimators.changes.candidates import Candidates, Scores
from estimators.changes.linearization import Linearization, Shifts, shifts_of
from simstudy.arrays import Floats, Integers, Mask
from simstudy.protocols.evidence import (
    CATCH,
    CATCHABILITY,
    DRIFT,
    OF_A_SURVEY,
    STABLE,
    STRONG,
    AveragedScale,
    Evidence,
    Finding,
    Hypothesis,
    Multiplier,
    WindowEvidence,
    bayes_factor,
)

SAME_EPISODE = 0.5
"""Windows whose years have at least this correlation describe the same episode."""
_NO_STEP, _EACH_CAUSE = 1 / 2, 1 / 8
_TAILS = (0.025, 0.975)
_GRID_POINTS, _NEGLIGIBLE = 401, 1e-7
# The exponential is many times as slow where it underflows.
_LEAST_LOG = -200.0
_FLAWS = {
    "year_effects": np.array([background.year_effect_size > 0 for background in BACKGROUNDS]),
    "q_drift": np.array([background.q_drift_sd > 0 for background in BACKGROUNDS]),
    "m_drift": np.array([background.m_drift_sd > 0 for background in BACKGROUNDS]),
}
_HAS_DRIFT = np.array([background.has_drift for background in BACKGROUNDS])


class _StepSizes(NamedTuple):
    """A grid of log multipliers, and their probabilities in each window that is not negligible."""

    windows: Integers
    grid: Floats
    masses: Float[np.ndarray, "window effect"]


class Posterior:
    """The probability of each candidate, by hypothesis, background and window."""

    def __init__(self, candidates: Candidates, scores: Scores) -> None:
        self.candidates, self.scores = candidates, scores
        by_background = {STABLE: PRIOR * ~_HAS_DRIFT, DRIFT: PRIOR * _HAS_DRIFT}
        priors = {name: _NO_STEP * part.sum() for name, part in by_background.items()}
        priors |= _step_priors(candidates)
        by_background |= dict.fromkeys(scores.steps, PRIOR)
        self._given: dict[str, Float[np.ndarray, "background window"]] = {}
        self._sizes: dict[str, _StepSizes] = {}
        logs = {}
        for name, prior in by_background.items():
            if name in scores.steps:
                of_steps, windows = (
                    scores.steps[name].log_likelihoods,
                    candidates.windows[name].prior,
                )
            else:
                of_steps, windows = np.where(prior > 0, scores.alone, -np.inf)[:, None], np.ones(1)
            weights = of_steps - (highest := of_steps.max())
            np.exp(weights, out=weights)
            weights *= (prior / prior.sum())[:, None]
            weights *= windows
            weights /= (mass := weights.sum())
            self._given[name], logs[name] = weights, math.log(priors[name] * mass) + highest
        total = float(np.logaddexp.reduce(list(logs.values())))
        self.hypotheses = {
            name: Hypothesis(
                prior=priors[name] / sum(priors.values()),
                log_probability=logs[name] - total,
                background=BACKGROUNDS[given.sum(axis=1).argmax()],
            )
            for name, given in self._given.items()
        }

    @property
    def change_statistic(self) -> float:
        return -self.statistic(STABLE)

    def statistic(self, name: str) -> float:
        """Twice the log Bayes factor of one hypothesis against all the others, or NaN."""
        if (hypothesis := self.hypotheses.get(name)) is None:
            return math.nan
        others = [
            each.log_probability for each in self.hypotheses.values() if each is not hypothesis
        ]
        log_odds = hypothesis.log_probability - np.logaddexp.reduce(others)
        return 2 * float(log_odds - math.log(hypothesis.prior / (1 - hypothesis.prior)))

    def leading_window(self, cause: str) -> int:
        return int(self._given[cause].sum(axis=0).argmax())

    @property
    def leading_cause(self) -> str:
        """The most probable hypothesis that has a step or a drift."""
        changes = (name for name in self.hypotheses if name != STABLE)
        return max(changes, key=lambda label: self.hypotheses[label].log_probability)

    def leading_change(self, linearization: Linearization) -> Shifts:
        """The step and the drifts of the leading cause."""
        name = self.leading_cause
        background, stock = self.hypotheses[name].background, self.candidates.stock
        step = shifts_of(stock, CATCH, 0.0)
        if name != DRIFT:
            at = self.leading_window(name)
            effect = np.clip(
                self.scores.steps[name].means[BACKGROUNDS.index(background), at],
                *self.candidates.windows[name].bounds,
            )
            marks = self.candidates.windows[name].indicators[at]
            step = shifts_of(stock, name, effect * marks)
        return self.candidates.with_drifts(linearization, background, step)[0]

    def finding(self, cause: str) -> Finding:
        windows, at = self.candidates.windows[cause], self.leading_window(cause)
        statistic, (counted, grid, masses) = self.statistic(cause), self._step_sizes(cause)
        episode = masses[windows.likeness(at)[counted] >= SAME_EPISODE].sum(axis=0)
        effect = episode @ grid / episode.sum()
        low, high = _interval(grid, episode)
        # A step is only ruled in by strong evidence, however well its size would be known.
        if bayes_factor(statistic) <= STRONG:
            low, high = min(low, 0), max(high, 0)
        signs, weights = np.zeros((2, len(windows.prior)))
        signs[counted], weights[counted] = np.sign(masses @ grid), masses.sum(axis=1)
        weights *= signs == signs[at]
        window, seen = windows.window(at), np.array(windows.years)[windows.informed]
        is_between = seen[0] < window[0] and window[-1] < seen[-1]
        return Finding(
            statistic=statistic,
            first_year=window[0],
            last_year=window[-1],
            first_years=_year_range(windows.first_years, weights, window[0]),
            last_years=_year_range(windows.last_years, weights, window[-1]),
            multiplier=Multiplier(*map(math.exp, (effect, low, high))),
            has_direction=bool(is_between or (cause == CATCH and self._trusts_seen_years)),
        )

    @cached_property
    def log_scale(self) -> Floats:
        """The posterior mean of each year's log catch scale."""
        if CATCH not in self.hypotheses:
            return np.zeros(len(self.candidates.years))
        marks, grid, masses = self._catch_sizes
        return self.hypotheses[CATCH].probability * (masses @ grid) @ marks

    @cached_property
    def scale(self) -> AveragedScale:
        """Its interval is that given a step in the catch, and holds the estimate too.

        The interval over all explanations would shrink to 1 wherever the data say little, since
        honest catch has most of the prior. This one holds 1 unless the evidence is strong.
        """
        ends = [self.log_scale]
        if CATCH in self.hypotheses:
            marks, grid, masses = self._catch_sizes
            by_year = marks.T @ masses
            honest = np.maximum(1 - by_year.sum(axis=1), 0)
            ends += list(_interval(grid, by_year, honest))
            if bayes_factor(self.statistic(CATCH)) <= STRONG:
                ends.append(np.zeros(len(honest)))
        return AveragedScale(*np.exp([self.log_scale, np.min(ends, 0), np.max(ends, 0)]))

    def scale_correlations(self) -> Float[np.ndarray, "year year"]:
        """The correlations of the years' log catch scales, given a step in the catch."""
        marks, grid, masses = self._catch_sizes
        means = masses @ grid @ marks
        covariance = (marks.T * (masses @ grid**2)) @ marks - np.outer(means, means)
        sds = np.sqrt(np.maximum(covariance.diagonal(), 1e-12))
        return covariance / np.outer(sds, sds)

    def evidence(self) -> Evidence:
        by_background = np.logaddexp.reduce([*map(self._log_by_background, self._given)])
        return Evidence(
            statistic=self.change_statistic,
            misfit=self._misfit_statistic(),
            flaws={name: _statistic(by_background, has) for name, has in _FLAWS.items()},
            causes={cause: self.finding(cause) for cause in self.scores.steps},
            windows={cause: self._by_window(cause) for cause in self.scores.steps},
            hypotheses=self.hypotheses,
            scale=self.scale,
            mean_errors=self.candidates.mean_errors,
            walking=self.candidates.walking,
        )

    def _log_by_background(self, name: str) -> Floats:
        """The log probability of the hypothesis with each background, of which it may lack some."""
        with np.errstate(divide="ignore"):
            return np.log(self._given[name].sum(axis=1)) + self.hypotheses[name].log_probability

    def _misfit_statistic(self) -> float:
        """That of all other candidates against the first, the assessment as it is."""
        prior = self.hypotheses[STABLE].prior * PRIOR[0] / PRIOR[~_HAS_DRIFT].sum()
        logs = self._log_by_background(STABLE)
        changes = [
            hypothesis.log_probability
            for name, hypothesis in self.hypotheses.items()
            if name != STABLE
        ]
        log_odds = np.logaddexp.reduce([*logs[1:], *changes]) - logs[0]
        return 2 * float(log_odds - math.log((1 - prior) / prior))

    def _by_window(self, cause: str) -> WindowEvidence:
        steps, windows = self.scores.steps[cause], self.candidates.windows[cause]
        logs = steps.log_likelihoods + np.log(PRIOR)[:, None]
        own = np.logaddexp.reduce(logs)
        over_mean = own - np.logaddexp.reduce(own + np.log(windows.prior))
        return WindowEvidence(
            first_years=windows.first_years,
            last_years=windows.last_years,
            statistics=self.statistic(cause) + 2 * over_mean,
            is_rise=(np.exp(logs - own) * steps.means).sum(axis=0) > 0,
        )

    @property
    def _trusts_seen_years(self) -> bool:
        windows = self.candidates.windows[CATCH]
        seen = np.array(windows.years)[windows.informed]
        periods = self.candidates.knowledge.trusted_periods
        return any(((first <= seen) & (seen <= last)).any() for first, last in periods)

    @property
    def _catch_sizes(self) -> tuple[Mask, Floats, Floats]:
        """The catch's `_StepSizes`, with the years of each window in place of its position."""
        counted, grid, masses = self._step_sizes(CATCH)
        return self.candidates.windows[CATCH].indicators[counted], grid, masses

    def _step_sizes(self, cause: str) -> _StepSizes:
        """Within a window, one normal distribution stands for those of all the backgrounds."""
        if cause in self._sizes:
            return self._sizes[cause]
        steps, given = self.scores.steps[cause], self._given[cause]
        counts = np.flatnonzero((weights := given.sum(axis=0)) > _NEGLIGIBLE)
        shares, each_mean = given[:, counts] / weights[counts], steps.means[:, counts]
        means = (shares * each_mean).sum(axis=0)
        sds = np.sqrt((shares * (steps.variances[:, counts] + (each_mean - means) ** 2)).sum(0))
        low, high = self.candidates.windows[cause].bounds
        # Where a bound cuts off a window's mean, its mass lies next to that bound.
        centres = np.clip(means, low, high)
        ends = max((centres - 5 * sds).min(), low), min((centres + 5 * sds).max(), high)
        edges = np.linspace(*ends, _GRID_POINTS + 1)
        grid = (edges[1:] + edges[:-1]) / 2
        # The table is large, so the log densities turn into the masses in place.
        masses = grid - means[:, None]
        masses *= masses
        masses *= -0.5 / sds[:, None] ** 2
        masses -= masses.max(axis=1, keepdims=True)
        np.exp(masses.clip(_LEAST_LOG, out=masses), out=masses)
        masses *= (weights[counts] / weights[counts].sum() / masses.sum(axis=1))[:, None]
        self._sizes[cause] = _StepSizes(counts, grid, masses)
        return self._sizes[cause]


def _step_priors(candidates: Candidates) -> dict[str, float]:
    """The single surveys share one cause's weight, which a lone survey adds to that of all."""
    singles = sum(name.startswith(OF_A_SURVEY) for name in candidates.windows)
    priors = {
        name: _EACH_CAUSE / singles if name.startswith(OF_A_SURVEY) else _EACH_CAUSE
        for name in candidates.windows
    }
    if CATCHABILITY in priors and not singles:
        priors[CATCHABILITY] += _EACH_CAUSE
    return priors


def _statistic(log_probabilities: Floats, has_flaw: Mask) -> float:
    with_it, without = (np.logaddexp.reduce(log_probabilities[m]) for m in (has_flaw, ~has_flaw))
    return 2 * float(with_it - without - math.log(PRIOR[has_flaw].sum() / PRIOR[~has_flaw].sum()))


def _interval(grid: Floats, masses: Floats, at_zero: Floats | float = 0.0) -> Floats:
    """The ends of the central 95% interval of each row of `masses` on the `grid`.

    Each row has a further mass `at_zero`.
    """
    place, half = np.searchsorted(grid, 0.0), (grid[1] - grid[0]) / 2
    values, shares = np.insert(grid, place, 0.0), np.insert(masses, place, at_zero, axis=-1)
    below = np.cumsum(shares, axis=-1) / shares.sum(axis=-1, keepdims=True)
    low, high = ((below < tail).sum(axis=-1) for tail in _TAILS)
    return np.array([values[low] - half * (low != place), values[high] + half * (high != place)])


def _year_range(years: Floats, weights: Floats, best: int) -> range:
    low, high = np.quantile(years, _TAILS, weights=weights, method="inverted_cdf")
    return range(min(int(low), best), max(int(high), best) + 1)
