"""Weighing the explanations of a stock's data, from its fit and refits near the leader."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from estimators.changes.candidates import Candidates, open_steps
from estimators.changes.linearization import (
    Linearization,
    Shifts,
    catch_scales,
    corrected,
    linearized,
    problem_like,
    shifts_of,
)
from estimators.changes.posterior import Posterior
from estimators.changes.windows import STEP_SD
from estimators.engine.laplace.fitting import Fit
from estimators.state_space.family import FamilyEstimator
from simstudy.arrays import ByYear
from simstudy.metrics.coverage import WIDEST_LOG_SE
from simstudy.plugins.assessment import with_known_scales
from simstudy.protocols.estimate import Estimate, Status
from simstudy.protocols.estimator import Request
from simstudy.protocols.evidence import (
    ACCEPTED_NOT_FITTED,
    CATCH,
    NATURAL_MORTALITY,
    WEAK,
    AcceptedChange,
    Knowledge,
    bayes_factor,
)
from simstudy.stock.selection import year_mask
from simstudy.stock.stock import Stock

_ACCEPTED_FAILED = Estimate(status=Status.NOT_CONVERGED, message=ACCEPTED_NOT_FITTED)
_NOT_WEIGHED = Estimate(
    status=Status.UNDETERMINED,
    message="the explanations cannot be weighed, because rounding swamps the information in the "
    "yearly shifts, as it does where a variance is estimated at zero",
)
_MOST_REFITS, _MOST_NEWTON_STEPS = 6, 20
# In log likelihood. A smaller gain would move no Bayes factor by much.
_WORTH_A_REFIT = 2.0
_SETTLED_STEP = 1e-3
_LEAST_INFORMATION = WIDEST_LOG_SE**-2


@dataclass(frozen=True, eq=False)
class Anchor:
    """The `assessment`'s `fit` to the `stock`'s data, as the `shifts` correct them."""

    assessment: FamilyEstimator
    stock: Stock
    knowledge: Knowledge
    shifts: Shifts
    fit: Fit

    @property
    def data(self) -> Stock:
        return corrected(self.stock, self.shifts, self.knowledge)

    def moved_to(self, shifts: Shifts) -> "Anchor | None":
        """Refit with other shifts. Return None unless that ends with a small gradient."""
        data = corrected(self.stock, shifts, self.knowledge)
        fit = self.fit.refit(problem_like(self.assessment, self.fit, data))
        return replace(self, shifts=shifts, fit=fit) if fit and fit.optimum.is_stationary else None

    def improved_towards(self, shifts: Shifts) -> "Anchor | None":
        """Move as far towards the shifts as makes the fit better, by halving the way."""
        for _ in range(_MOST_REFITS):
            if (moved := self.moved_to(shifts)) and moved.fit.nll < self.fit.nll:
                return moved
            shifts = (shifts + self.shifts) / 2
        return None

    def linearized(self) -> Linearization:
        """The linearization about this fit, for shifts that are measured from the stock's data."""
        about = linearized(self.assessment, self.data, self.fit, self.knowledge)
        return about.moved_to(-self.shifts)


class _Lead(NamedTuple):
    """An anchor, the linearization about it, and the posterior that this gives."""

    anchor: Anchor
    linearization: Linearization
    posterior: Posterior


def _leading_change(lead: _Lead) -> Shifts:
    return lead.posterior.leading_change(lead.linearization)


def _best_step(cause: str, lead: _Lead) -> Shifts:
    return lead.posterior.candidates.best_step(lead.linearization, cause)[0]


class Weighing:
    """The posterior of the explanations, from a fit that has the accepted changes.

    A linearization at that fit understates a large change, because the fitted variances have
    absorbed it, and one about the change overstates it. So if there is any evidence of a change,
    the two are mixed so as to give the exact likelihood ratio of the leading one. All candidates
    share both, since a fit of its own would give a step new variances, which a jump in F or a year
    effect does not get.

    A large step in the catch or in M can leave no such evidence, since mortality is not linear in
    its log. So those are tried by a refit too, and the change that fits best leads.
    """

    def __init__(self, with_accepted: Anchor, accepted: tuple[AcceptedChange, ...]) -> None:
        self.with_accepted, self.accepted = with_accepted, accepted
        self.assessment = with_accepted.assessment
        self.stock, self.knowledge = with_accepted.data, with_accepted.knowledge
        self.start = replace(with_accepted, stock=self.stock, shifts=0 * with_accepted.shifts)
        self._at_start = self.at_leader = self.start.linearized()
        self._share = 0.0
        self.candidates = Candidates(self.stock, self._at_start, self.knowledge)
        self.posterior = self._posterior(self._at_start)
        self._mix_with(min(self._leads(), key=lambda weighed: weighed.anchor.fit.nll))

    @staticmethod
    def of(
        assessment: FamilyEstimator, stock: Stock, fit: Fit, knowledge: Knowledge
    ) -> "Weighing | Estimate":
        """Weigh from the assessment's `fit`, or return a failed estimate that says why not."""
        try:
            return Weighing._with_accepted(assessment, stock, fit, knowledge) or _ACCEPTED_FAILED
        except np.linalg.LinAlgError:
            return _NOT_WEIGHED

    @staticmethod
    def _with_accepted(
        assessment: FamilyEstimator, stock: Stock, fit: Fit, knowledge: Knowledge
    ) -> "Weighing | None":
        none = shifts_of(stock, CATCH, 0.0)
        given = none + sum(
            shifts_of(stock, c.cause, math.log(c.multiplier) * year_mask(c.years, stock.years))
            for c in knowledge.accepted
            if c.multiplier
        )
        plain = Anchor(assessment, stock, knowledge, none, fit)
        if not (anchor := plain.moved_to(given) if given.any() else plain):
            return None
        directions = open_steps(stock, knowledge)
        for _ in range(_MOST_NEWTON_STEPS if directions.size else 0):
            likelihood = anchor.linearized().moved_to(anchor.shifts).likelihood
            likelihood = likelihood.among(np.arange(none.size))
            if np.linalg.eigvalsh(likelihood.along(directions).information)[0] < _LEAST_INFORMATION:
                return None
            # The prior only damps each step, so that they end at the maximum likelihood.
            loadings = STEP_SD * directions
            step = loadings @ likelihood.posterior(loadings)[0]
            is_settled = np.abs(step).max() < _SETTLED_STEP
            target = anchor.shifts + step.reshape(none.shape)
            if is_settled or not (better := anchor.improved_towards(target)):
                break
            anchor = better
        sizes = iter(np.exp(np.linalg.lstsq(directions, (anchor.shifts - given).ravel())[0]))
        accepted = (
            replace(c, multiplier=c.multiplier or float(next(sizes))) for c in knowledge.accepted
        )
        return Weighing(anchor, tuple(accepted))

    def without_jumps(self) -> Posterior:
        """The posterior if F could change only as the assessment's own process allows."""
        first, last = (self.candidates.scores(e, False) for e in (self._at_start, self.at_leader))
        return Posterior(self.candidates, first.towards(last, self._share))

    def as_reported(self, estimate: Estimate, log_scale: ByYear | float = 0.0) -> Estimate:
        """Restate the catch scales of a fit to corrected data, as those of the reported catch."""
        log_scale = self.with_accepted.shifts[0] + log_scale
        stock = self.with_accepted.stock
        return with_known_scales(estimate, stock, catch_scales(stock, log_scale, self.knowledge))

    def _leads(self) -> Iterator[_Lead]:
        first = lead = _Lead(self.start, self._at_start, self.posterior)
        if bayes_factor(self.posterior.change_statistic) > WEAK:
            lead = self._followed(first, _leading_change)
        yield lead
        for cause in (CATCH, NATURAL_MORTALITY):
            if self.candidates.has_large_step(self._at_start, cause):
                is_leader = lead is not first and lead.posterior.leading_cause == cause
                followed = self._followed(lead if is_leader else first, partial(_best_step, cause))
                yield (
                    followed
                    if followed is first or followed is lead
                    else self._followed(followed, _leading_change)
                )

    def _followed(self, lead: _Lead, target_of: Callable[[_Lead], Shifts]) -> _Lead:
        """Refit towards the target, and linearize again, until it stays."""
        for _ in range(_MOST_REFITS):
            anchor, target = lead.anchor, target_of(lead)
            is_near = lead.linearization.height_at(target) < _WORTH_A_REFIT - anchor.fit.nll
            if is_near and anchor is not self.start:
                break
            if not (better := anchor.improved_towards(target)):
                break
            if not (further := self._lead_at(better)):
                break
            lead = further
        return lead

    def _lead_at(self, anchor: Anchor) -> _Lead | None:
        """There is none where a refit takes a variance to zero, and rounding swamps the rest."""
        try:
            return _Lead(anchor, near := anchor.linearized(), self._posterior(near))
        except np.linalg.LinAlgError:
            return None

    def _posterior(self, linearization: Linearization) -> Posterior:
        scores = self.candidates.scores(linearization)
        if np.isnan(scores.alone).any():
            raise np.linalg.LinAlgError("a marginal likelihood is not a number")
        return Posterior(self.candidates, scores)

    def _mix_with(self, lead: _Lead) -> None:
        anchor, self.at_leader, latest = lead
        understated, overstated = (
            weighed.height_at(anchor.shifts) - weighed.likelihood.height
            for weighed in (self._at_start, self.at_leader)
        )
        if anchor is self.start or overstated == understated:
            return
        exact = self.start.fit.nll - anchor.fit.nll
        self._share = float(np.clip((exact - understated) / (overstated - understated), 0, 1))
        scores = self.posterior.scores.towards(latest.scores, self._share)
        self.posterior = Posterior(self.candidates, scores)


class WeighingEstimator(Knowledge, ABC):
    """A family's `assessment` that weighs the explanations. Its options are what is known."""

    @property
    @abstractmethod
    def assessment(self) -> FamilyEstimator: ...

    @abstractmethod
    def assess(self, stock: Stock, request: Request) -> Estimate: ...

    def fit(self, stock: Stock) -> Estimate:
        return self.assess(stock, Request())

    def parameter_keys(self, stock: Stock) -> list[str]:
        self.check(stock)
        return self.assessment.parameter_keys(stock)
