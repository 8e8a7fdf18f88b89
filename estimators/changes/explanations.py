"""Full fits of the leading explanations, each from several sets of starting values."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np

from estimators.changes.averaged import averaged
from estimators.changes.known_window import CatchChange, MChange, QChange, WithMultiplier
from estimators.changes.linearization import Linearization, problem_like, shifts_of
from estimators.changes.posterior import SAME_EPISODE
from estimators.changes.weighing import Weighing
from estimators.engine.laplace import fitting
from estimators.engine.laplace.approximation import Laplace
from estimators.engine.laplace.fitting import Fit
from estimators.engine.model.declaration import Problem
from estimators.engine.model.parameters import SearchSpace, Vector
from simstudy.metrics.coverage import WIDEST_LOG_SE
from simstudy.protocols.estimator import Request
from simstudy.protocols.evidence import (
    AVERAGED,
    CATCH,
    CATCHABILITY,
    DRIFT,
    NATURAL_MORTALITY,
    NO_CAUSE,
    OF_A_SURVEY,
    Explanation,
    Multiplier,
)
from simstudy.protocols.family import Family
from simstudy.protocols.quantities import Z_95
from simstudy.stock.selection import year_mask

_LEADING_SURVEYS, _FITTED_FROM_A_SCAN, _STARTS_FROM_THE_DATA, _DRIFT_REFITS = 2, 3, 3, 3
# Two fits are one optimum if they agree this well in the nll and in every year's log SSB.
_SAME_NLL, _SAME_LOG_SSB = 0.01, 0.02
_WORTH_SHOWING = 10.0
"""A second optimum is shown unless its nll is higher by more than this."""


def explanations(weighing: Weighing, family: Family, request: Request) -> Iterator[Explanation]:
    """The assessment, the averaged scale, the drift, and each leading cause's best optima."""
    stock = weighing.stock
    plain = weighing.assessment.outcome(stock, weighing.start.fit.confirmed(), request)
    yield _judged(Explanation(cause=NO_CAUSE, stock=stock, estimate=weighing.as_reported(plain)))
    if (scaled := averaged(weighing, request)).converged:
        yield _judged(Explanation(cause=AVERAGED, stock=stock, estimate=scaled))
    yield from _drift(weighing, request)
    for cause in leading_causes(weighing):
        yield from _Search(weighing, family, cause).explanations(request)


def leading_causes(weighing: Weighing) -> tuple[str, ...]:
    """All that could be tested, but for the single surveys with the least evidence."""
    causes = weighing.candidates.windows
    surveys = [cause for cause in causes if cause.startswith(OF_A_SURVEY)]
    weak = sorted(surveys, key=weighing.posterior.statistic)[:-_LEADING_SURVEYS]
    return tuple(cause for cause in causes if cause not in weak)


def _drift(weighing: Weighing, request: Request) -> Iterator[Explanation]:
    """Fit with the drifts at their posterior mean. AIC counts their effective parameters."""
    anchor, near, count = weighing.start, weighing.at_leader, 0.0
    background = weighing.posterior.hypotheses[DRIFT].background
    # Where rounding swamps a refit's information, the refit before it stands.
    with suppress(np.linalg.LinAlgError):
        for _ in range(_DRIFT_REFITS):
            target, own = weighing.candidates.with_drifts(near, background, 0 * anchor.shifts)
            if not (better := anchor.improved_towards(target)):
                break
            anchor, near, count = better, better.linearized(), own
    if anchor is not weighing.start:
        estimate = weighing.assessment.outcome(anchor.data, anchor.fit.confirmed(), request)
        estimate = replace(weighing.as_reported(estimate), search_penalty=count)
        yield _judged(Explanation(cause=DRIFT, stock=anchor.data, estimate=estimate))


class _Search:
    """The search for one cause's best full fit, among the windows of its most probable episode."""

    def __init__(self, weighing: Weighing, family: Family, cause: str) -> None:
        self._assessment, self._family = weighing.assessment, family
        self._weighing, self._cause, self._stock = weighing, cause, weighing.stock
        self._windows = windows = weighing.candidates.windows[cause]
        leader = weighing.posterior.leading_window(cause)
        self._leader = windows.window(leader)
        self._effect = math.log(weighing.posterior.finding(cause).multiplier.estimate)
        is_named = weighing.knowledge.window == (self._leader[0], self._leader[-1])
        self._in_episode = (windows.likeness(leader) >= SAME_EPISODE) & (not is_named)
        self._fits: dict[range, list[Fit]] = {}

    def explanations(self, request: Request) -> Iterator[Explanation]:
        if not (window := self._best_window()):
            return
        fits = sorted(self._fits[window], key=lambda fit: fit.nll)
        best = self._explanation(window, fits[0], request)
        yield best
        for fit in fits[1:]:
            is_near = fit.nll < fits[0].nll + _WORTH_SHOWING
            if is_near and not _is_same_optimum(fit, fits[0]):
                second = self._explanation(window, fit, request)
                is_apart = best.is_identifiable or fit.nll > fits[0].nll + _SAME_NLL
                if second.is_identifiable and is_apart:
                    yield replace(second, optimum=2)
                    return

    def _best_window(self) -> range | None:
        """A linearization holds only near its own fit, so follow the best fit until it stays."""
        self._try_every_start(self._leader)
        tried, scanned = {self._leader}, None
        self._scan(self._weighing.at_leader, self._weighing.start.fit)
        while ranked := [
            (f.nll, w.start, w.stop, f) for w, fits in self._fits.items() for f in fits
        ]:
            _, start, stop, best = min(ranked, key=lambda candidate: candidate[:3])
            window = range(start, stop)
            if scanned is None or best.nll < scanned.nll - _SAME_NLL:
                scanned = best
                if about := self._linearized(window, best):
                    self._scan(about, best)
            elif window not in tried:
                tried.add(window)
                self._try_every_start(window)
            else:
                return window
        return None

    def _scan(self, linearization: Linearization, near: Fit) -> None:
        effects, statistics = self._weighing.candidates.without_flaws(linearization, self._cause)
        order = np.argsort(-statistics)
        is_alike = self._in_episode & (np.sign(effects) == np.sign(self._effect))
        for at in order[is_alike[order]][:_FITTED_FROM_A_SCAN]:
            self._try(self._windows.window(at), near, None)

    def _try_every_start(self, window: range) -> None:
        model, start = self._model(window), self._weighing.start.fit
        for effect in (0.0, self._effect, 2 * self._effect):
            self._try(window, start, effect)
        problem = model.as_searched(start, model.problem(self._stock))
        for own in islice(model.starts(self._stock, problem), _STARTS_FROM_THE_DATA):
            self._keep(window, model.search_from(problem, own, Request()))

    def _try(self, window: range, near: Fit, effect: float | None) -> None:
        """Start from the `near` fit, at this effect or else at its own, if it has one."""
        count = len(self._weighing.start.fit.theta)
        own = near.theta[count:].sum() if effect is None else effect
        problem = self._model(window).problem(self._stock)
        self._keep(window, self._from(near, problem, np.append(near.theta[:count], own)))

    def _keep(self, window: range, fit: Fit | None) -> None:
        if fit and fit.optimum.is_stationary:
            self._fits.setdefault(window, []).append(fit)

    def _from(self, near: Fit, problem: Problem, theta: Vector) -> Fit | None:
        start = self._weighing.start.fit
        held = np.zeros(len(theta), dtype=bool)
        held[: len(start.theta)] = start.box.lower == start.box.upper
        laplace = Laplace(self._assessment.as_searched(start, problem))
        space = SearchSpace(problem.parameters, theta)
        return fitting.fit(laplace, near.laplace.states(near.point), space, theta, held)

    def _linearized(self, window: range, fit: Fit) -> Linearization | None:
        """The assessment has the same optimum on the data that the step corrects."""
        effects = fit.theta[-1] * year_mask(window, self._stock.years)
        anchor = replace(self._weighing.start, shifts=shifts_of(self._stock, self._cause, effects))
        problem = problem_like(self._assessment, anchor.fit, anchor.data)
        plain = self._from(fit, problem, fit.theta[:-1])
        try:
            return replace(anchor, fit=plain).linearized() if plain else None
        except np.linalg.LinAlgError:
            return None

    def _model(self, window: range) -> WithMultiplier:
        assessment, years, known = self._assessment, _years(window), self._weighing.knowledge
        if self._cause == CATCH:
            return CatchChange.of(assessment, fleets=known.fleets, ages=known.ages, **years)
        if self._cause == NATURAL_MORTALITY:
            return MChange.of(assessment, **years)
        survey = None if self._cause == CATCHABILITY else self._cause.removeprefix(OF_A_SURVEY)
        return QChange.of(assessment, survey=survey, **years)

    def _explanation(self, window: range, fit: Fit, request: Request) -> Explanation:
        model = self._model(window)
        estimate = model.outcome(self._stock, fit.confirmed(), request)
        effect = estimate.parameters[-1]
        ends = np.exp(effect.estimate + Z_95 * effect.se * np.array([-1, 1])).tolist()
        return _judged(
            Explanation(
                cause=self._cause,
                stock=self._stock,
                estimate=self._weighing.as_reported(estimate),
                window=window,
                multiplier=Multiplier(math.exp(effect.estimate), *ends),
                table={"model": self._family.models[model.role], **model.stated, **_years(window)},
            )
        )


def _years(window: range) -> dict[str, int]:
    return {"first_year": window[0], "last_year": window[-1]}


def _is_same_optimum(one: Fit, other: Fit) -> bool:
    gap = np.abs(one.log_quantities()["ssb"] - other.log_quantities()["ssb"]).max()
    return abs(one.nll - other.nll) < _SAME_NLL and gap < _SAME_LOG_SSB


def _judged(explanation: Explanation) -> Explanation:
    """Withhold the numbers of a fit that the data do not determine."""
    if message := _why_not_identifiable(explanation):
        return replace(explanation, multiplier=Multiplier(), message=message)
    return explanation


def _why_not_identifiable(explanation: Explanation) -> str:
    estimate = explanation.estimate
    if not estimate.converged:
        return estimate.message or estimate.status.explanation
    if explanation.window and not explanation.multiplier.is_identifiable:
        return "the multiplier is not identifiable"
    last = explanation.stock.last_catch_row
    for name, words in (("ssb", "SSB"), ("fbar", "Fbar")):
        if name in estimate.log_se and estimate.log_se[name][last] > WIDEST_LOG_SE:
            return f"the last catch year's {words} is not identifiable"
    return ""
