"""A fit in the terms of the R package stockassessment, so that SAM itself can repeat it.

SAM has a catch scale for all catch fleets together, but none for one fleet, none that is a random
effect, and no change in M or in catchability. Those are applied to the data. The plain model is
then fitted to the result here, so that what SAM should find is known and not assumed.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import compress

import numpy as np
from numpy.typing import ArrayLike

from estimators.engine.laplace.fitting import Fit, Start
from estimators.engine.model.declaration import Problem
from estimators.parts.estimates import named_parameters
from estimators.parts.indexing import every_value, free_values
from estimators.sam import search
from estimators.sam.model import SamModel
from estimators.sam.structure import Structure
from estimators.state_space.estimator import start_near
from estimators.state_space.family import FamilyEstimator, Restated
from simstudy.errors import listed
from simstudy.protocols.estimator import Request
from simstudy.protocols.handover import Handover, StartingValues
from simstudy.stock.closures import as_in_sam, closures_text
from simstudy.stock.configuration import NO_KEY, Constraint
from simstudy.stock.constraints import constrained, keys_in_use, parameter_keys
from simstudy.stock.inputs import NLL_TOLERANCE
from simstudy.stock.pruning import pruned
from simstudy.stock.stock import Stock
from simstudy.stock.true_catch import configured_scale_keys

_ESTIMATED_BY_SAM = "SAM estimates the catch scale itself, as logScale, by the keys in model.cfg."
_NOT_REPEATED = (
    "The plain assessment of these data does not converge in simstudy, so SAM starts from its own "
    "default values."
)


def handover(plain: FamilyEstimator, restated: Restated, fit: Fit) -> Handover:
    """Restate the `fit` for the `plain` SAM, which has no options."""
    configured = _with_configured_scale(restated)
    stock = _as_sam_takes_it(configured or restated.with_scale_applied)
    remarks = [*([_ESTIMATED_BY_SAM] if configured else []), *_beyond_sam(restated, fit)]
    if not fit.is_converged:
        return Handover(stock=stock, remarks=tuple(remarks))

    problem = plain.as_searched(fit, plain.problem(stock))
    start = start_near(fit, problem)
    if configured:
        start = Start(start.states, {**start.parameters, **_log_scales(stock, fit, problem)})
    repeat = plain.search(problem, [start], Request(hold=_held(restated, fit, problem)), None)
    if not (repeat and repeat.is_converged):
        return Handover(stock=stock, remarks=(*remarks, _NOT_REPEATED))

    values = _values(stock, repeat)
    if held := list(_held_elements(repeat, values)):
        stock = replace(stock, configuration=constrained(stock.configuration, held))
        names = listed(f"{element.parameter} key {element.key}" for element in held)
        why = "" if restated.has_random_scale else ", since they are on a boundary"
        remarks.append(f"These parameters are fixed at our estimates{why}: {names}.")
    if abs(repeat.nll - fit.nll) > NLL_TOLERANCE:
        remarks += _changed_errors(stock)
    log_ratio = repeat.log_quantities()["ssb"] - fit.log_quantities()["ssb"]
    return Handover(
        stock=stock,
        start={**values, **_random_effects(stock, repeat)},
        nll=math.nan if search.rounding_of(repeat) else repeat.nll,
        ssb_difference=float(np.abs(np.expm1(log_ratio)).max()),
        remarks=tuple(remarks),
    )


def _as_sam_takes_it(stock: Stock) -> Stock:
    if stock.m_factor is not None:
        m = stock.natural_mortality * stock.m_factor[:, None]
        stock = replace(stock, natural_mortality=m, m_factor=None)
    return pruned(as_in_sam(stock))


def _beyond_sam(restated: Restated, fit: Fit) -> Iterator[str]:
    if place := closures_text(restated.stock):
        yield f"The fishery was closed {place}, but SAM can only take that catch as missing."
    if search.rounding_of(fit):
        yield "Our fit rounds the corner of the hockey stick, which SAM does not."
    if restated.stock.m_factor is not None:
        yield "SAM cannot multiply a modelled natural mortality, but only its observations."
    if sum(process.table == "catch_weight" for process in restated.stock.configuration.biology) > 1:
        yield "SAM 0.12.0 stops with an error if it models the catch weights of several fleets."
    if restated.has_random_scale:
        yield (
            "SAM has no catch scale that is a random effect. The corrected catch has lost some of "
            "its observation errors, so the variances are not estimated again."
        )


def _changed_errors(stock: Stock) -> Iterator[str]:
    """Say where a correction of the data is not the same as one of the prediction."""
    if any(max(fleet.variance_link_keys) != NO_KEY for fleet in stock.configuration.fleets):
        yield "Under predVarObsLink, a correction of the data changes their variances too."
    if stock.catch_sums:
        yield "A summed catch is corrected by the fleets' reported shares, not by the fitted ones."


def _with_configured_scale(restated: Restated) -> Stock | None:
    """Add the scale to the configuration's own, or return None if SAM could not estimate it."""
    if restated.scale_keys is None:
        return None
    stock, is_scaled = restated.stock, restated.scale_keys != NO_KEY
    settings, keys = stock.configuration, configured_scale_keys(stock)
    # SAM gives a cell one scale, and scales no summed catch.
    is_summed = [summed.on_axes(stock.years, stock.ages) > 0 for summed in stock.catch_sums]
    if (is_scaled & np.any([keys != NO_KEY, *is_summed], axis=0)).any():
        return None
    first = max(keys_in_use(settings.scale_keys), default=NO_KEY) + 1
    keys[is_scaled] = first + restated.scale_keys[is_scaled]
    rows = np.flatnonzero((keys != NO_KEY).any(axis=1))
    settings = replace(
        settings,
        scaled_years=tuple(stock.years[row] for row in rows),
        scale_keys=tuple(map(tuple, keys[rows].tolist())),
    )
    return replace(stock, configuration=settings)


def _structure(problem: Problem) -> Structure:
    assert isinstance(problem.model, SamModel)
    return problem.model.structure


def _log_scales(stock: Stock, fit: Fit, problem: Problem) -> dict[str, ArrayLike]:
    keys, logs = configured_scale_keys(stock), fit.log_quantities()["scale"]
    values = [logs[keys == key][0] for key in keys_in_use(stock.configuration.scale_keys)]
    return free_values({"logScale": np.array(values)}, _structure(problem).maps)


def _held(restated: Restated, fit: Fit, problem: Problem) -> dict[str, float]:
    """The parameters that stay at the fit's estimates, by their keys."""
    blocks, is_held = fit.laplace.problem.model.parameters, ~fit.optimum.free
    if restated.has_random_scale:
        is_held |= [block.dispersion for block in blocks for _ in block.labels]
    known = {parameter.key for parameter in named_parameters(problem.model.parameters)}
    estimates = zip(named_parameters(blocks, fit.theta), is_held, strict=True)
    return {p.key: p.estimate for p, held in estimates if held and p.key in known}


def _values(stock: Stock, fit: Fit) -> StartingValues:
    theta, maps = fit.laplace.layout.by_name(fit.theta), _structure(fit.laplace.problem).maps
    return {
        name: dict(zip(keys, every_value(theta, name, maps).tolist(), strict=True))
        for name, keys in parameter_keys(stock.ages, stock.configuration, stock.fleets).items()
        if keys
    }


def _held_elements(fit: Fit, values: StartingValues) -> Iterator[Constraint]:
    """SAM has no boundaries, and its Newton steps fail where the Hessian is singular."""
    is_held = fit.laplace.layout.by_name(1.0 - fit.optimum.free)
    # What the configuration fixes needs no further constraint.
    maps = [replace(m, values=(0.0,) * len(m.values)) for m in _structure(fit.laplace.problem).maps]
    for name, by_key in values.items():
        for key, value in compress(by_key.items(), every_value(is_held, name, maps)):
            yield Constraint(name, key, value)


def _random_effects(stock: Stock, fit: Fit) -> StartingValues:
    """Each is numbered from 0 in the order in which R stores SAM's array."""
    table, columns = fit.states_through(len(stock.years)), fit.laplace.layout.state_columns
    arrays = {
        "logN": [np.hstack([table[:, columns["log_r"]], table[:, columns["log_n"]]])],
        "logF": [table[:, columns["log_f"]]],
    }
    for modelled in _structure(fit.laplace.problem).biology.tables:
        states = fit.states_through(len(stock.years) + modelled.later_years)
        arrays.setdefault(modelled.names.states, []).append(states[:, columns[modelled.state]].T)
    return {name: dict(enumerate(np.ravel(parts).tolist())) for name, parts in arrays.items()}
