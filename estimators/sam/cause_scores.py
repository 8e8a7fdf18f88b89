"""The windows in which each cause could have acted, and their scores from one fit."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from estimators.engine.fitting import Fit
from estimators.engine.model import Problem
from estimators.engine.shifts import shift_response
from estimators.sam.changes import SamChange
from estimators.sam.estimator import Sam
from estimators.sam.hockey_stick import as_round_as
from simstudy.arrays import ByYear, Floats, Mask
from simstudy.protocols.evidence import WindowScores
from simstudy.stock.stock import Stock

LEAST_YEARS = 3
"""A window holds at least this many years with data, and leaves as many outside it."""
# This is a standard error of 10. A year with a catch scale of its own has far less information.
_LEAST_INFORMATION = 0.01


def scores_at_null(
    stock: Stock, fit: Fit, causes: Mapping[str, SamChange], named: range | None
) -> tuple[dict[str, WindowScores], Floats]:
    """Return the scores of each cause that has a window to test, and their joint information."""
    shifts = [partial(_shifted, fit, Sam(), cause, stock) for cause in causes.values()]
    response, found, kept = shift_response(fit, shifts), {}, []
    for at, (name, cause) in enumerate(causes.items()):
        information = response.information[:, at, :, at]
        is_informed = cause.informed_years(stock) & (np.diag(information) > _LEAST_INFORMATION)
        years = np.array(stock.years)[is_informed]
        first, last = _if_informed(named, years) if named else _windows(years)
        scores = WindowScores(
            years=stock.years,
            first_years=first,
            last_years=last,
            slope=-response.gradient[:, at],
            information=information,
            is_log=cause.changes != "m",
        )
        scores = _only(
            scores, (scores.precisions > _LEAST_INFORMATION) & np.isfinite(scores.effects)
        )
        if len(scores.first_years):
            found[name] = scores if named else _without_mirrors(scores, cause, stock, years)
            kept.append(at)
    joint = response.information[:, kept][..., kept].transpose(1, 0, 3, 2)
    return found, joint.reshape(len(kept) * len(stock.years), len(kept) * len(stock.years))


def scores_about(stock: Stock, fit: Fit, cause: SamChange, at_null: WindowScores) -> WindowScores:
    """The same windows' scores, from the `fit` of the `cause` over its own window."""
    own = len(fit.theta) - 1
    response = shift_response(fit, [partial(_shifted, fit, cause, cause, stock)], [own])
    gradient, information = response.gradient[:, 0], response.information[:, 0, :, 0]
    now = fit.theta[own] * cause.mask(stock)
    if not at_null.is_log:
        # The shift multiplied the fitted natural mortality, and the effect multiplies the assumed.
        multiplier, now = np.exp(now), np.expm1(now)
        gradient, information = gradient / multiplier, information / np.outer(*[multiplier] * 2)
    return replace(at_null, slope=information @ now - gradient, information=information)


def _shifted(fit: Fit, model: Sam, cause: SamChange, stock: Stock, effect: ByYear) -> Problem:
    return as_round_as(fit, model.problem(cause.shifted(stock, effect)))


def _windows(years: Floats) -> tuple[Floats, Floats]:
    first, last = np.triu_indices(len(years), LEAST_YEARS - 1)
    leaves_enough = last - first + 1 <= len(years) - LEAST_YEARS
    return years[first[leaves_enough]], years[last[leaves_enough]]


def _if_informed(named: range, years: Floats) -> tuple[Floats, Floats]:
    count = int(0 < np.isin(years, named).sum() < len(years))
    return np.full(count, named[0]), np.full(count, named[-1])


def _without_mirrors(
    scores: WindowScores, cause: SamChange, stock: Stock, years: Floats
) -> WindowScores:
    """A multiplier up to some year may be the same model as its inverse in all later years.

    Of such a pair, we keep the later change in catchability, and the underreported catch.
    """
    begins, ends = scores.first_years == years[0], scores.last_years == years[-1]
    is_mirror = begins & (cause.changes == "q")
    catch_years = np.array(stock.years)[(stock.catch_at_age > 0).any(axis=1)]
    is_of_all_catch = cause.changes == "catch" and stock.fleet_mask(cause.changed_fleets).all()
    if is_of_all_catch and (years[0], years[-1]) == (catch_years[0], catch_years[-1]):
        is_mirror = (begins | ends) & (scores.effects < 0)
    return scores if is_mirror.all() else _only(scores, ~is_mirror)


def _only(scores: WindowScores, kept: Mask) -> WindowScores:
    return replace(scores, first_years=scores.first_years[kept], last_years=scores.last_years[kept])
