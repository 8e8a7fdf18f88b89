"""SAM's likelihood in the yearly shifts of the catch, of M, of the surveys and of F."""

from dataclasses import replace
from functools import partial

import numpy as np

from estimators.changes.candidates import Linearization, Shifts
from estimators.changes.quadratic import Quadratic
from estimators.engine.inference.shifts import DataShift, ProcessShift, shift_response
from estimators.engine.laplace.fitting import Fit
from estimators.engine.model.declaration import Problem
from estimators.sam.estimator import Sam
from estimators.sam.hockey_stick import as_round_as
from estimators.sam.model import SamModel
from simstudy.arrays import ByYear, ByYearFleetAge
from simstudy.protocols.evidence import Knowledge
from simstudy.stock.configuration import NO_KEY
from simstudy.stock.fleet import with_fields
from simstudy.stock.named_fleets import age_mask
from simstudy.stock.ranges import overlap
from simstudy.stock.stock import Stock


def catch_scales(stock: Stock, log_scale: ByYear, knowledge: Knowledge) -> ByYearFleetAge:
    """The yearly catch scale at the ages and in the fleets that are in doubt, and 1 elsewhere."""
    scale = np.exp(np.outer(log_scale, age_mask(stock, knowledge.ages)))
    return stock.factors_by_fleet(scale, knowledge.fleets)


def corrected(stock: Stock, shifts: Shifts, knowledge: Knowledge) -> Stock:
    """The data on which plain SAM has the errors that a model with these shifts would have."""
    of_catch, of_m, *of_surveys = shifts
    if of_catch.any():
        stock = stock.with_fleet_catch_times(catch_scales(stock, of_catch, knowledge))
    if of_m.any():
        stock = stock.with_m_times(np.exp(of_m))
    surveys = tuple(
        survey.with_values(survey.values * np.exp(-own[overlap(survey.years, stock.years), None]))
        for survey, own in zip(stock.surveys, of_surveys, strict=True)
    )
    return with_fields(stock, surveys=surveys)


def problem_like(fit: Fit, stock: Stock) -> Problem:
    """Plain SAM's problem for other data, in the form that shares the fit's compiled code."""
    return replace(as_round_as(fit, Sam().problem(stock)), spans=fit.laplace.problem.spans)


def linearized(stock: Stock, fit: Fit, knowledge: Knowledge) -> Linearization:
    """Linearize plain SAM's `fit` to the stock."""
    kinds = 2 + len(stock.surveys)

    def shifted(kind: int, effects: ByYear) -> Problem:
        shifts = np.zeros((kinds, len(stock.years)))
        # The model's data are linear in M, and not in its log.
        shifts[kind] = np.log1p(effects) if kind == 1 else effects
        return problem_like(fit, corrected(stock, shifts, knowledge))

    of_data = [DataShift(partial(shifted, kind), is_lagged=kind == 1) for kind in range(kinds)]
    response = shift_response(fit, [*of_data, *_steps_in_f(stock, fit, knowledge)])
    slope = -response.gradient.T.ravel()
    information = response.information.transpose(1, 0, 3, 2).reshape(len(slope), -1)
    return Linearization(Quadratic(-fit.nll, slope, information), response.precisions.T)


def _steps_in_f(stock: Stock, fit: Fit, knowledge: Knowledge) -> list[ProcessShift]:
    """Each fleet's F may step at all ages alike, and also at the ages that are in doubt."""
    model, layout = fit.laplace.problem.model, fit.laplace.layout
    assert isinstance(model, SamModel)
    groups = []
    for keys, is_named in zip(
        map(np.array, model.structure.f_keys), stock.fleet_mask(knowledge.fleets), strict=True
    ):
        groups.append(frozenset(keys))
        if is_named:
            groups.append(frozenset(keys[age_mask(stock, knowledge.ages)]))
    positions = np.arange(layout.state_count) - layout.state_columns["log_f"].start
    distinct = dict.fromkeys(group - {NO_KEY} for group in groups)
    return [ProcessShift(np.isin(positions, list(group))) for group in distinct if group]
