"""Assessing a stock again when it has gained a year, as a closed loop does."""

from dataclasses import replace

import numpy as np

from estimators.engine.laplace.fitting import Fit, Start
from estimators.engine.model.declaration import Problem
from estimators.engine.model.parameters import sizes_by_name


def padded(problem: Problem, years: int) -> tuple[Problem, int]:
    """Return the problem, and the padded length at which a loop's years share compiled code."""
    spans = {
        name: range(span.start, years) if span.stop >= problem.years - 1 else span
        for name, span in problem.spans.items()
    }
    return replace(problem, spans=spans), years + problem.all_years - problem.years


def start_near(fit: Fit, problem: Problem) -> Start:
    """Starting values for another model of the stock, from what it shares with the `fit`."""
    layout, model = fit.laplace.layout, problem.model
    table = fit.states_through(problem.years)
    states = {n: table[:, at] for n, at in layout.state_columns.items() if n in model.state_sizes}
    sizes, own = sizes_by_name(model.parameters), layout.by_name(fit.theta)
    return Start(states, {name: each for name, each in own.items() if len(each) == sizes.get(name)})


def quickly_confirmed(fit: Fit) -> Fit:
    """Check convergence with the average information, since the Hessian costs several refits.

    If that leaves a parameter unidentifiable, the Hessian itself decides.
    """
    optimum = fit.optimum
    information = fit.objective.approximate_hessian(optimum.at)[np.ix_(optimum.free, optimum.free)]
    quick = replace(fit, optimum=replace(optimum, hessian=information))
    return quick if quick.is_converged else fit.confirmed()
