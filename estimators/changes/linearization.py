"""A fit's log likelihood to second order, in yearly shifts of the data and of F.

Each year has its own shift in the log of the catch, of M, of each survey's catchability, and of
each step in F. One fit then gives the likelihood of any change that is made of those shifts, with
no refit. The shifts are made in the stock's data, so they mean the same for every family.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from jaxtyping import Float
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dtrtri

from estimators.engine.inference.shifts import DataShift, ProcessShift, shift_response
from estimators.engine.laplace.fitting import Fit
from estimators.engine.model.declaration import Problem
from estimators.state_space.family import FamilyEstimator
from simstudy.arrays import ByYear, ByYearFleetAge, Floats, Integers, YearMask
from simstudy.protocols.evidence import (
    CATCH,
    CATCHABILITY,
    NATURAL_MORTALITY,
    OF_A_SURVEY,
    Knowledge,
)
from simstudy.stock.configuration import NO_KEY
from simstudy.stock.fleet import with_fields
from simstudy.stock.ranges import overlap
from simstudy.stock.selection import age_mask
from simstudy.stock.stock import Stock

Shifts = Float[np.ndarray, "kind year"]
"""The log multipliers of the catch, of M, and of each survey's catchability, in that order."""
_CATCH, _M, FIRST_SURVEY = range(3)

Loadings = Float[np.ndarray, "shift effect"]
"""A prior for the shifts: they are the loadings times independent standard normal effects."""


def inverse_root(precision: Floats) -> Floats:
    """R⁻¹, where R is lower triangular and RRᵀ is the `precision`."""
    root = np.linalg.cholesky(precision)
    return dtrtri(root.T, overwrite_c=True)[0].T if root.size else root


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The log likelihood of the shifts x is `height` + `slope`ᵀx − xᵀ `information` x / 2."""

    height: float
    slope: Float[np.ndarray, " shift"]
    information: Float[np.ndarray, "shift shift"]

    def integrated(self, loadings: Loadings) -> "Quadratic":
        """The log likelihood of further shifts, once those of the `loadings` are integrated out.

        With L the loadings, g the slope, I the information and A = 1 + LᵀIL, the height gains
        ½ gᵀL A⁻¹ Lᵀg − ½ log|A|, and g and I lose IL A⁻¹ Lᵀg and IL A⁻¹ LᵀI.
        """
        if not loadings.size:
            return self
        pull = loadings.T @ self.information
        root = np.linalg.cholesky(np.eye(len(pull)) + pull @ loadings)
        both = np.column_stack([loadings.T @ self.slope, pull])
        both = solve_triangular(root, both, lower=True, check_finite=False)
        slope, pull = both[:, 0], both[:, 1:]
        return Quadratic(
            self.height + slope @ slope / 2 - np.log(root.diagonal()).sum(),
            self.slope - slope @ pull,
            self.information - pull.T @ pull,
        )

    def posterior(self, loadings: Loadings) -> tuple[Floats, Floats]:
        """The posterior mean and covariance of the effects behind the `loadings`."""
        information = loadings.T @ self.information @ loadings
        covariance = np.linalg.inv(np.eye(len(information)) + information)
        return covariance @ loadings.T @ self.slope, covariance

    def along(self, directions: Loadings) -> "Quadratic":
        """The same function of other coordinates z, for which x = `directions` z."""
        information = directions.T @ self.information @ directions
        return Quadratic(self.height, self.slope @ directions, information)

    def among(self, kept: Integers) -> "Quadratic":
        """The function of the shifts at the positions `kept`, with the others at zero."""
        return Quadratic(self.height, self.slope[kept], self.information[kept].take(kept, axis=1))

    def moved_to(self, origin: Floats) -> "Quadratic":
        """The same function, for shifts that are measured from the `origin`."""
        pull = self.information @ origin
        height = self.height + origin @ (self.slope - pull / 2)
        return Quadratic(height, self.slope - pull, self.information)


@dataclass(frozen=True, eq=False)
class Linearization:
    """The log likelihood about one fit, in the yearly shifts of one kind after another.

    After those of `Shifts` come the kinds of step in F. `precisions` are what the observations
    alone would tell of each shift, if the random effects were known.
    """

    likelihood: Quadratic
    precisions: Float[np.ndarray, "kind year"]

    def moved_to(self, shifts: Shifts) -> "Linearization":
        """The same function, for shifts that are measured from these."""
        origin = np.pad(shifts.ravel(), (0, self.precisions.size - shifts.size))
        return replace(self, likelihood=self.likelihood.moved_to(origin))

    def height_at(self, shifts: Shifts) -> float:
        return self.moved_to(shifts).likelihood.height

    @staticmethod
    def about(
        fit: Fit, kinds: Sequence[DataShift | ProcessShift], held: Collection[int] = ()
    ) -> "Linearization":
        """Linearize in those kinds of shift, with the parameters at `held` kept fixed."""
        response = shift_response(fit, kinds, held)
        slope = -response.gradient.T.ravel()
        information = response.information.transpose(1, 0, 3, 2).reshape(len(slope), -1)
        return Linearization(Quadratic(-fit.nll, slope, information), response.precisions.T)


def shifts_of(stock: Stock, cause: str, effects: Floats | YearMask | float) -> Shifts:
    """The shifts by which that cause has these `effects`, one for each year."""
    shifts = np.zeros((FIRST_SURVEY + len(stock.surveys), len(stock.years)))
    kinds: dict[str, int | slice] = {
        CATCH: _CATCH,
        NATURAL_MORTALITY: _M,
        CATCHABILITY: slice(FIRST_SURVEY, None),
        **{OF_A_SURVEY + s.name: at for at, s in enumerate(stock.surveys, FIRST_SURVEY)},
    }
    shifts[kinds[cause]] = effects
    return shifts


def catch_scales(stock: Stock, log_scale: ByYear, knowledge: Knowledge) -> ByYearFleetAge:
    """The yearly catch scale at the ages and in the fleets that are in doubt, and 1 elsewhere."""
    scale = np.exp(np.outer(log_scale, age_mask(stock, knowledge.ages)))
    return stock.factors_by_fleet(scale, knowledge.fleets)


def corrected(stock: Stock, shifts: Shifts, knowledge: Knowledge) -> Stock:
    """The data on which the assessment has the errors that a model with these shifts would have."""
    of_catch, of_m, *of_surveys = shifts
    if of_catch.any():
        stock = stock.with_fleet_catch_times(catch_scales(stock, of_catch, knowledge))
    if of_m.any():
        stock = stock.with_m_times(np.exp(of_m))
    surveys = tuple(
        survey.with_values(survey.values * np.exp(-logs[overlap(survey.years, stock.years), None]))
        for survey, logs in zip(stock.surveys, of_surveys, strict=True)
    )
    return with_fields(stock, surveys=surveys)


def problem_like(assessment: FamilyEstimator, fit: Fit, stock: Stock) -> Problem:
    """The assessment's problem for other data, in the form that shares the fit's compiled code."""
    return assessment.as_searched(fit, assessment.problem(stock))


def linearized(
    assessment: FamilyEstimator, stock: Stock, fit: Fit, knowledge: Knowledge
) -> Linearization:
    """Linearize the assessment's `fit` to the stock."""
    kinds = FIRST_SURVEY + len(stock.surveys)

    def shifted(kind: int, effects: ByYear) -> Problem:
        shifts = np.zeros((kinds, len(stock.years)))
        # The model's data are linear in M, and not in its log.
        shifts[kind] = np.log1p(effects) if kind == _M else effects
        return problem_like(assessment, fit, corrected(stock, shifts, knowledge))

    of_data = [DataShift(partial(shifted, kind), is_lagged=kind == _M) for kind in range(kinds)]
    return Linearization.about(fit, [*of_data, *_steps_in_f(assessment, stock, fit, knowledge)])


def _steps_in_f(
    assessment: FamilyEstimator, stock: Stock, fit: Fit, knowledge: Knowledge
) -> list[ProcessShift]:
    """Each fleet's F may step at all ages alike, and also at the ages that are in doubt."""
    if not (f_keys := assessment.f_keys(stock)):
        return []
    groups, layout = [], fit.laplace.layout
    for keys, is_named in zip(
        map(np.array, f_keys), stock.fleet_mask(knowledge.fleets), strict=True
    ):
        groups.append(frozenset(keys))
        if is_named:
            groups.append(frozenset(keys[age_mask(stock, knowledge.ages)]))
    positions = np.arange(layout.state_count) - layout.state_columns["log_f"].start
    distinct = dict.fromkeys(group - {NO_KEY} for group in groups)
    return [ProcessShift(np.isin(positions, list(group))) for group in distinct if group]
