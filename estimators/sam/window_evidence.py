"""The evidence for a catch scale whose window was searched for, and its uncertainty.

A real fall in F lowers reported catch as misreporting does, and the random walk of F treats such a
fall as unlikely. So the catch scale is also estimated with F free to step at the ends of the
window, and the more cautious of the two fits counts.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from estimators.engine.inference.delta_method import DeltaMethod
from estimators.engine.laplace.fitting import Fit
from estimators.sam.scaled import SamFixed
from estimators.sam.weighing import Weighing
from estimators.sam.window_scan import Chance
from simstudy.arrays import Floats
from simstudy.metrics.coverage import Z_95
from simstudy.protocols.estimate import Estimate, Parameter
from simstudy.protocols.estimator import Request
from simstudy.protocols.evidence import CATCH, Knowledge, bayes_factor
from simstudy.stock.stock import Stock


@dataclass(frozen=True, eq=False)
class Evidence:
    """The standard error `se` of each log catch scale, and the p-value against honest catch.

    The end of the confidence interval that is nearer to 1 holds under both fits.
    """

    se: Floats
    p_value: float
    remark: str = ""


def evidence(model: SamFixed, stock: Stock, fit: Fit, se: Floats, chance: Chance) -> Evidence:
    """Widen `se`, the standard errors of the log catch scales in the `fit` of the `model`."""
    se, p_value = chance.se_factor * se, _p_value(fit, chance)
    free = replace(model, free_f_steps=True).refit(stock, fit, Request())
    if free is None or not (free := free.confirmed()).is_converged:
        remark = (
            "the catch scale could not be estimated with F free to step at the ends of the "
            "window, so there is no p-value"
        )
        return Evidence(se, math.nan, remark)
    own = slice(-chance.scales, None)
    side, free_se = np.sign(fit.theta[own]), DeltaMethod(free).parameter_se()[own]
    lead = side * (fit.theta[own] - free.theta[own])
    free_p_value = chance.p_value_of_z(float((side * free.theta[own] / free_se).max()))
    return Evidence(
        np.fmax(se, chance.se_factor * free_se + lead / Z_95), max(p_value, free_p_value)
    )


def catch_bayes_factor(model: SamFixed, stock: Stock, standard: Fit, years: range) -> float:
    """The audit's Bayes factor for the catch: the greatest for all ages or for one of the groups.

    A step whose most probable window ends before those `years` does not count.
    """
    keys, ages = np.array(model.scale_keys(stock)), np.array(stock.ages)
    groups = [tuple(ages[keys == key].tolist()) for key in np.unique(keys)] if keys.any() else []
    factors = [0.0]
    for group in [(), *groups]:
        weighing = Weighing.of(stock, standard, Knowledge(fleets=model.fleets, ages=group))
        if weighing and (windows := weighing.candidates.windows.get(CATCH)):
            is_within = windows.last_years[weighing.posterior.leading_window(CATCH)] >= years.start
            factors.append(bayes_factor(weighing.posterior.statistic(CATCH)) if is_within else 0.0)
    return max(factors)


def with_scale_of_one(standard: Estimate, scaled: Estimate, keys: Sequence[str]) -> Estimate:
    """Give the `standard` estimate catch scales of 1, whose intervals hold the `scaled` ones."""
    if not standard.converged:
        return standard
    if not scaled.converged:
        unknown = (Parameter(key, 0.0) for key in keys[len(standard.parameters) :])
        return replace(standard, parameters=(*standard.parameters, *unknown))
    scales = (
        replace(each, estimate=0.0, se=each.se + abs(each.estimate) / Z_95)
        for each in scaled.parameters[len(standard.parameters) :]
    )
    log_se = dict(standard.log_se)
    for name in log_se.keys() & {"scale", "fleet_scale"}:
        moved = np.abs(np.log(scaled.quantities[name] / standard.quantities[name]))
        log_se[name] = scaled.log_se[name] + moved / Z_95
    parameters = (*standard.parameters, *scales)
    return replace(standard, parameters=parameters, log_se=log_se, statistics=scaled.statistics)


def _p_value(fit: Fit, chance: Chance) -> float:
    """The p-value of the likelihood-ratio test against the same model with an empty window."""
    problem = fit.laplace.problem
    nowhere = {"in_window": np.zeros_like(problem.covariates["in_window"])}
    honest = fit.refit(replace(problem, covariates={**problem.covariates, **nowhere}), near=False)
    if honest is None or not honest.optimum.is_stationary:
        return math.nan
    return chance.p_value(2 * (honest.nll - fit.nll))
