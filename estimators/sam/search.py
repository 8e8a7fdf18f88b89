"""Finding SAM's optimum: its starting values, and the corner of a hockey stick.

Starting values are made from the data, or taken from a saved fit.

A hockey stick's likelihood is flat outside the range of SSB. Where a year's SSB meets the
breakpoint it has no derivative, and an optimum often lies just there. So the search rounds the
corner at first, and then sharpens it as far as an optimum exists.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from estimators.engine.laplace.fitting import Fit, Start
from estimators.engine.laplace.search import Trace
from estimators.engine.model.declaration import Problem, state_columns
from estimators.parts.estimates import named_parameters
from estimators.parts.indexing import free_values
from estimators.parts.population import lagged
from estimators.parts.stock_recruit import Segmented
from estimators.sam.structure import Structure
from estimators.state_space.starting_values import (
    mean_by_key,
    rough_log_catchability,
    rough_log_n,
    rough_log_ssb,
)
from simstudy.arrays import Floats
from simstudy.stock.constraints import f_state_positions
from simstudy.stock.fleet import reported_shares
from simstudy.stock.stock import Stock

# Starting values of F and of the standard deviations, in the order tried.
_STARTS = ((0.4, 0.35), (0.1, 0.6), (1.2, 0.6), (0.02, 1.0), (0.4, 0.15))


def rough_starts(
    stock: Stock, structure: Structure, change_starts: Callable[[float], Mapping[str, float]]
) -> Iterator[Start]:
    biology = structure.biology
    of_biology = {table.state: table.rough_states(stock) for table in biology.tables}
    stock, log_shares = biology.with_gaps_filled(stock), _log_f_shares(stock, structure)
    surveys = [
        (survey, structure.fleets[stock.fleets.index(survey)].settings) for survey in stock.surveys
    ]
    keys = np.concatenate([settings.catchability_keys for _, settings in surveys])
    for level, sd in _STARTS:
        f = np.broadcast_to(level * np.array(stock.configuration.is_fished), stock.shape)
        log_n, log_f = rough_log_n(stock, f), np.log(level) + log_shares
        ratios = [rough_log_catchability(stock, s, log_n, f, own.biomass) for s, own in surveys]
        log_ssb = rough_log_ssb(stock, log_n)
        parameters: dict[str, ArrayLike] = {
            "logFpar": mean_by_key(np.hstack(ratios), keys, keys.max() + 1),
            "logSdLogN": np.log(sd * (1 + (np.arange(max(structure.n_sd_keys) + 1) == 0))),
            "logSdLogObs": np.log(sd),
            "rec_pars": structure.recruitment.starting_values(log_n[:, 0], log_ssb),
            "initN": log_n[0],
            "initF": log_f[0],
            **structure.fishing.starting_values(log_f, sd),
            **biology.starting_values(of_biology, sd),
            **(structure.tags.starting_values(stock, log_n) if structure.tags else {}),
            **change_starts(sd),
        }
        states = {"log_r": log_n[:, :1], "log_n": log_n[:, 1:], "log_f": log_f, **of_biology}
        yield Start(states, free_values(parameters, structure.maps))


def _log_f_shares(stock: Stock, structure: Structure) -> Floats:
    """By year and F state, its fleet's share of the catch."""
    if not structure.is_by_fleet:
        return np.zeros((len(stock.years), len(structure.f_state_labels)))
    shares = reported_shares(stock.catch_fleets, stock.years, stock.ages)
    shares = np.hstack(
        [shares[:, at, f_state_positions(k)] for at, k in enumerate(structure.f_keys)]
    )
    return np.log(np.maximum(shares, 0.1 * shares.mean(axis=0) + 1e-6))


def start_from_saved(structure: Structure, estimates: Mapping[str, Floats]) -> Start:
    log_n = estimates["logN"]
    states = {"log_r": log_n[:, :1], "log_n": log_n[:, 1:], "log_f": estimates["logF"]}
    for table in structure.biology.tables:
        states[table.state] = estimates[table.names.states][: len(log_n), :, table.process.fleet]
    names = {block.name for block in structure.parameters}
    parameters = {name: values for name, values in estimates.items() if name in names}
    return Start(states, free_values(parameters, structure.maps))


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
    for rounding in (rounding for rounding in ROUNDINGS if rounding < rounding_of(fit)):
        sharper = best.refit(with_rounding(fit.laplace.problem, rounding), trace)
        if sharper and sharper.optimum.is_stationary:
            sharper = with_loose_corner_held(sharper.confirmed(trace), trace)
            best = sharper if sharper.is_converged or not best.is_converged else best
    return best


def with_loose_corner_held(fit: Fit, trace: Trace | None) -> Fit:
    """Fix a breakpoint or bend that is not estimable, as any parameter on a boundary is fixed."""
    keys = [parameter.key for parameter in named_parameters(fit.laplace.problem.model.parameters)]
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
        free = free_values({"rec_pars": np.array(values)}, structure.maps)["rec_pars"]
        yield Start(states, {**parameters, "rec_pars": free})
