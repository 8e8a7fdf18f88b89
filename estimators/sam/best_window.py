"""Full fits of a cause over the few windows that its score statistics rank highest."""

import math
from dataclasses import replace

import numpy as np

from estimators.engine import fitting
from estimators.engine.delta_method import DeltaMethod
from estimators.engine.fitting import Fit
from estimators.engine.laplace import Laplace
from estimators.engine.parameters import SearchSpace
from estimators.sam.cause_scores import scores_about
from estimators.sam.changes import SamChange
from estimators.sam.hockey_stick import as_round_as
from estimators.sam.scaled import with_free_f_steps
from simstudy.metrics.coverage import Z_95
from simstudy.protocols.estimator import Request
from simstudy.protocols.evidence import NEARLY_AS_WELL, Explanation, WindowScores
from simstudy.stock.stock import Stock

_FITTED_FROM_A_SCAN = 3
# Two windows are nearly one model if their estimates share at least half of their variance.
_OF_A_NEAR_MIRROR = -math.sqrt(0.5)


def explanation(
    stock: Stock, null: Fit, cause: SamChange, at_null: WindowScores
) -> Explanation | None:
    """Fit the cause over its best window. Return None if no fit converges.

    Only changes in one direction are tried. The inverse change in the other years is nearly the
    same model, and often fits as well.
    """
    direction = _direction(cause, at_null)
    fits: dict[range, Fit | None] = {}
    scores, scanned = at_null, None
    # Scores are only accurate near their own fit, so rescore until the best window stays the best.
    while True:
        order = np.argsort(-scores.statistics)
        for at in order[np.sign(scores.effects[order]) == direction][:_FITTED_FROM_A_SCAN]:
            if (window := scores.window(at)) not in fits:
                fits[window] = _fit(stock, null, _over(cause, window))
        ranked = sorted((fit.nll, at, w, fit) for at, (w, fit) in enumerate(fits.items()) if fit)
        if not ranked:
            return None
        *_, window, best = ranked[0]
        model = _over(cause, window)
        if best is not scanned:
            scores, scanned = scores_about(stock, best, model, at_null), best
        elif (best := best.confirmed()).is_converged:
            break
        else:
            fits[window] = None
    return Explanation(
        window=window,
        table={**cause.table(), "first_year": window[0], "last_year": window[-1]},
        estimate=model.estimate(stock, best, Request()),
        multiplier=math.exp(best.theta[-1]),
        scores=scores,
        with_free_f=_with_free_f(stock, best, model, at_null),
    )


def _direction(cause: SamChange, scores: WindowScores) -> int:
    """The sign of the leading window's effect, unless underreporting is nearly the same model."""
    statistics, precisions = scores.statistics, scores.precisions
    leader = statistics.argmax()
    if cause.changes == "catch":
        covariances = scores.indicators @ scores.information @ scores.indicators[leader]
        is_mirror = covariances <= _OF_A_NEAR_MIRROR * np.sqrt(precisions * precisions[leader])
        is_near = statistics >= statistics[leader] - NEARLY_AS_WELL
        if (is_mirror & is_near & (scores.effects > 0)).any():
            return 1
    return int(np.sign(scores.effects[leader]))


def _over(cause: SamChange, window: range) -> SamChange:
    return replace(cause, first_year=window[0], last_year=window[-1])


def _fit(stock: Stock, null: Fit, model: SamChange) -> Fit | None:
    """Start from the null fit, so as to be no worse, or else from the usual starting values."""
    problem, theta = as_round_as(null, model.problem(stock)), np.append(null.theta, 0.0)
    space = SearchSpace(problem.model.parameters, theta)
    held = np.append(null.box.lower == null.box.upper, False)
    fit = fitting.fit(Laplace(problem), null.laplace.states(null.point), space, theta, held)
    if fit is None or not fit.optimum.is_stationary:
        fit = model.optimize(stock, Request())
    return fit if fit and fit.optimum.is_stationary else None


def _with_free_f(
    stock: Stock, fit: Fit, model: SamChange, scores: WindowScores
) -> tuple[float, float]:
    free = fit.refit(with_free_f_steps(fit.laplace.problem, stock, model.mask(stock)))
    if free is None or not (free := free.confirmed()).is_converged:
        return math.nan, math.nan
    effect, se = free.theta[-1], DeltaMethod(free).parameter_se()[-1]
    if not scores.is_log:
        effect, se = math.expm1(effect), math.exp(effect) * se
    return scores.multiplier(effect - Z_95 * se), scores.multiplier(effect + Z_95 * se)
