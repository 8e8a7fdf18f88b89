"""A stock of totals and age compositions, for the models that observe numbers at age.

A fleet's `Design` says where a total or a composition was not observed, so that its values are
stand-ins. Such a model gets NaN in those years, and the data that it simulates regain the designs.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from simstudy.arrays import ByYearAge, Floats
from simstudy.errors import InputError
from simstudy.stock.configuration import NO_KEY, Constraint
from simstudy.stock.constraints import constrained
from simstudy.stock.fleet import Fleet
from simstudy.stock.stock import Stock

_OF_SURVEY_AGES = {"logFpar": "catchability_keys", "logSdLogObs": "sd_keys"}


def as_numbers_at_age(stock: Stock) -> Stock:
    """Remove the stand-ins, and fix the parameters of survey ages that are then never seen."""
    if not stock.has_designs:
        return stock
    seen = stock.without_stand_ins()
    for given, left in zip(stock.fishing_fleets, seen.fishing_fleets, strict=True):
        if (given.values > 0).any() and not (left.values > 0).any():
            raise InputError(
                f"{stock.name}: {given.name!r} has no year with both a total and an age "
                "composition, so a model of numbers at age has no catch to fit"
            )
    if seen.inputs:
        # A saved fit of compositions has no starting values for such a model.
        seen = replace(seen, inputs=replace(seen.inputs, saved_fit=None))
    settings = seen.configuration
    held = {(c.parameter, key) for c in settings.constraints for key in (c.key, c.same_as)}
    fixed = []
    for name, setting in _OF_SURVEY_AGES.items():
        keys = np.concatenate([getattr(of_fleet, setting) for of_fleet in settings.fleets])
        is_seen = np.concatenate([(fleet.values > 0).any(axis=0) for fleet in seen.fleets])
        unseen = set(keys.tolist()) - {*keys[is_seen].tolist(), NO_KEY}
        fixed += [Constraint(name, key, 0.0) for key in unseen if (name, key) not in held]
    return replace(seen, configuration=constrained(settings, fixed)) if fixed else seen


def with_designs_of(
    real: Stock, simulated: Stock, true: Mapping[str, Floats], rng: np.random.Generator
) -> Stock:
    """Give simulated numbers at age the `real` stock's designs, and the zeros of its compositions.

    A catch that was weighed but not aged is the `true` one, with the design's error in its total.
    Any other year that was not simulated is unobserved.
    """
    layouts = [[(f.name, f.years, f.ages) for f in stock.fleets] for stock in (real, simulated)]
    if layouts[0] != layouts[1]:
        return simulated
    caught = true.get("fleet_catch_at_age")
    if not real.catch_fleets and "catch_at_age" in true:
        caught = true["catch_at_age"][:, None]
    fleets = []
    for at, (given, drawn) in enumerate(zip(real.fleets, simulated.fleets, strict=True)):
        values = drawn.values
        if given.design and given.is_catch and caught is not None:
            expected = given.own_cells(caught[:, at], real.years, real.ages)
            errors = np.exp(given.design.total_sd * rng.standard_normal(len(values)))
            is_unaged = np.isnan(values).all(axis=1) & given.has_stand_in
            values = np.where(is_unaged[:, None], expected * errors[:, None], values)
        fleets.append(_with_design(given, drawn, values) if given.design else drawn)
    return simulated.with_fleets(fleets)


def _with_design(given: Fleet, drawn: Fleet, values: ByYearAge) -> Fleet:
    is_lost = np.asarray(np.isnan(values).all(axis=1))
    whole = replace(drawn, values=np.where(np.isnan(values), 0.0, values), design=given.design)
    return whole.without_years(is_lost)
