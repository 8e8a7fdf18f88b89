"""Fitting a hockey stick, whose likelihood has corners, and is flat outside the range of SSB.

Where a year's SSB meets the breakpoint there is no derivative, and an optimum often lies just
there. So the search rounds the corner at first, and then sharpens it as far as an optimum exists.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from estimators.engine.laplace.fitting import Fit, Start
from estimators.engine.laplace.search import Trace
from estimators.engine.model.declaration import Problem, state_columns
from estimators.estimates.parameters import named_parameters
from estimators.parts.constraints import free_values
from estimators.parts.population import lagged
from estimators.parts.stock_recruit import Segmented
from estimators.sam.structure import Structure

ROUNDINGS = (0.1, 0.02, 0.0)
OF_THE_CORNER = ("rec_pars[log breakpoint]", "rec_pars[log bend]")


def with_rounding(problem: Problem, rounding: float) -> Problem:
    table = np.full((problem.years, 1), rounding)
    return replace(problem, covariates={**problem.covariates, "corner_rounding": table})


def rounding_of(fit: Fit) -> float:
    return float(np.max(fit.laplace.problem.covariates.get("corner_rounding", 0.0)))


def as_round_as(fit: Fit, problem: Problem) -> Problem:
    has_corner = "corner_rounding" in problem.covariates
    return with_rounding(problem, rounding_of(fit)) if has_corner else problem


def sharpened(fit: Fit, trace: Trace | None) -> Fit:
    """The fit with the sharpest corner at which it converges."""
    best = fit
    for rounding in (each for each in ROUNDINGS if each < rounding_of(fit)):
        sharper = best.refit(with_rounding(fit.laplace.problem, rounding), trace)
        if sharper and sharper.optimum.is_stationary:
            sharper = with_loose_corner_held(sharper.confirmed(trace), trace)
            best = sharper if sharper.is_converged or not best.is_converged else best
    return best


def with_loose_corner_held(fit: Fit, trace: Trace | None) -> Fit:
    """Fix a breakpoint or bend that is not estimable, as any parameter on a boundary is fixed."""
    keys = [each.key for each in named_parameters(fit.laplace.problem.model.parameters)]
    undetermined = fit.optimum.undetermined()
    loose = [at for at in undetermined if keys[at] in OF_THE_CORNER]
    # Where the stock's whole level is free, holding the corner would only hide that.
    is_of_curve_alone = all(keys[at].startswith("rec_pars") for at in undetermined)
    if not (loose and is_of_curve_alone and fit.optimum.is_stationary):
        return fit
    lower, upper = fit.box.lower.copy(), fit.box.upper.copy()
    lower[loose] = upper[loose] = fit.optimum.at.point[loose]
    held = replace(fit, box=replace(fit.box, lower=lower, upper=upper))
    return (held.refit(fit.laplace.problem, trace) or fit).confirmed(trace)


def rounding_remark(fit: Fit) -> str:
    if not (rounding := rounding_of(fit)):
        return ""
    return (
        "no optimum was found with the exact hockey stick, whose likelihood has no derivative "
        "where a year's SSB meets the breakpoint; the curve's corner was rounded, which lowers "
        f"expected recruitment by {1 - 2**-rounding:.1%} at the breakpoint and by less elsewhere"
    )


def starts_from_pilot(structure: Structure, pilot: Fit) -> Iterator[Start]:
    """Yield starting values for the curve, from the SSB and recruitment of a pilot fit.

    The pilot fit has its breakpoint fixed at any value.
    """
    laplace, logs = pilot.laplace, pilot.log_quantities()
    table = laplace.states(pilot.point)[: laplace.problem.years]
    states = {name: table[:, at] for name, at in state_columns(laplace.problem.model).items()}
    parameters = laplace.layout.by_name(pilot.theta)
    parents = lagged(logs["ssb"][:, 0], structure.ages.start)
    curve = structure.recruitment.curve
    assert isinstance(curve, Segmented)
    for values in curve.best_fits(logs["recruitment"][1:, 0], parents[1:]):
        own = free_values({"rec_pars": np.array(values)}, structure.maps)["rec_pars"]
        yield Start(states, {**parameters, "rec_pars": own})
