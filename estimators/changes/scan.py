"""An assessment, with the evidence for each cause of a persistent change."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from estimators.changes.explanations import explanations, leading_causes
from estimators.changes.weighing import Weighing, WeighingEstimator
from estimators.engine.laplace.fitting import Fit
from estimators.engine.laplace.search import LEAST_CURVATURE
from estimators.engine.native.xla import float64
from estimators.parts.estimates import named_parameters
from estimators.state_space.family import FamilyEstimator
from simstudy.errors import InputError, unknown
from simstudy.protocols.estimate import Estimate
from simstudy.protocols.estimator import Request
from simstudy.protocols.evidence import (
    CATCH,
    CATCHABILITY,
    USUAL_CAUSES,
    WEAK,
    Evidence,
    Examination,
    Multiplier,
    all_causes,
    bayes_factor,
    distinct_causes,
)
from simstudy.protocols.family import Family
from simstudy.stock.stock import Stock

_OF_EACH_CAUSE = ("statistic", "first_year", "last_year")
_OF_THE_CATCH = tuple(f"catch multiplier {part}" for part in Multiplier._fields)
_OF_THE_SCALE = tuple(f"averaged scale {part}" for part in Multiplier._fields)


@dataclass(frozen=True, kw_only=True)
class Scan(WeighingEstimator):
    """The `assessment` of a `family`, with the audit's evidence for a change.

    Each statistic is twice the log of a Bayes factor: that for any persistent change, and that for
    a step of each of the `causes`, with its most probable years. It also reports the catch's
    multiplier, and the averaged catch scale of the last year. The other options state what is known
    from outside the data, as for an audit.

    Without `standard_errors` it is faster, and judges convergence by the information matrix in
    place of the Hessian.
    """

    causes: tuple[str, ...] = USUAL_CAUSES
    standard_errors: bool = True

    family: ClassVar[Family]

    @property
    def statistic_names(self) -> tuple[str, ...]:
        of_causes = (
            f"{cause} {statistic}" for cause in self.causes for statistic in _OF_EACH_CAUSE
        )
        return ("change statistic", *of_causes, *_OF_THE_CATCH, *_OF_THE_SCALE)

    def check(self, stock: Stock, has_all_years: bool = True) -> None:
        super().check(stock, has_all_years)
        if not self.causes:
            raise InputError("causes must name at least one cause")
        known = all_causes(stock)
        if strangers := [unknown("cause", n, known) for n in self.causes if n not in known]:
            raise InputError(*strangers)

    def assess(self, stock: Stock, request: Request) -> Estimate:
        self.check(stock)
        with float64(), np.errstate(all="ignore"):
            is_bare = not self.standard_errors and request == Request()
            bare = _bare_fit(self.assessment, stock) if is_bare else None
            fit, estimate = bare or _null_fit(self.assessment, stock, request)
            if fit is None:
                return estimate
            if isinstance(weighing := Weighing.of(self.assessment, stock, fit, self), Estimate):
                return weighing
            return replace(estimate, statistics=self._statistics(weighing))

    def examine(self, stock: Stock, request: Request | None = None) -> Examination:
        """Return all the evidence, and with a `request` the full fits of the explanations too."""
        self.check(stock)
        with float64(), np.errstate(all="ignore"):
            fit, estimate = _null_fit(self.assessment, stock, Request())
            if fit is None:
                return Examination(assessment=estimate, stock=stock)
            if isinstance(weighing := Weighing.of(self.assessment, stock, fit, self), Estimate):
                estimate = replace(estimate, message=weighing.message)
                return Examination(assessment=estimate, stock=stock)
            return Examination(
                assessment=estimate,
                stock=weighing.stock if self.accepted else stock,
                accepted=weighing.accepted,
                evidence=_evidence(weighing),
                explanations=tuple(explanations(weighing, self.family, request)) if request else (),
                fitted_causes=leading_causes(weighing) if request else (),
            )

    def _statistics(self, weighing: Weighing) -> dict[str, float]:
        posterior, stock = weighing.posterior, weighing.stock
        found = {"change statistic": posterior.change_statistic}
        for name in self.causes:
            cause = name if name in distinct_causes(stock) else CATCHABILITY
            if windows := weighing.candidates.windows.get(cause):
                window = windows.window(posterior.leading_window(cause))
                of_cause = (f"{name} {statistic}" for statistic in _OF_EACH_CAUSE)
                values = posterior.statistic(cause), window[0], window[-1]
                found.update(zip(of_cause, values, strict=True))
        if CATCH in weighing.candidates.windows:
            last = stock.last_catch_row
            found.update(zip(_OF_THE_CATCH, posterior.finding(CATCH).multiplier, strict=True))
            found.update(
                zip(_OF_THE_SCALE, (series[last] for series in posterior.scale), strict=True)
            )
        return found


def _evidence(weighing: Weighing) -> Evidence:
    evidence, without_jumps = weighing.posterior.evidence(), weighing.without_jumps()
    causes = {
        cause: replace(
            found,
            f_step_explains=found.bayes_factor
            <= WEAK
            < bayes_factor(without_jumps.statistic(cause)),
        )
        for cause, found in evidence.causes.items()
    }
    return replace(evidence, causes=causes)


def _null_fit(
    assessment: FamilyEstimator, stock: Stock, request: Request
) -> tuple[Fit | None, Estimate]:
    """Return the fit, or None if it did not converge, and its estimate."""
    fit = assessment.optimize(stock, request)
    estimate = assessment.outcome(stock, fit, request)
    return fit if estimate.converged else None, estimate


def _bare_fit(assessment: FamilyEstimator, stock: Stock) -> tuple[Fit, Estimate] | None:
    """Fit from the first starting values, without the Hessian. Return None if in any doubt."""
    if assessment.needs_own_search(stock):
        return None
    problem = assessment.problem(stock)
    fit = assessment.search_from(problem, next(assessment.starts(stock, problem)), Request())
    if fit is None or not fit.optimum.is_stationary:
        return None
    free = np.ix_(fit.optimum.free, fit.optimum.free)
    information = fit.objective.approximate_hessian(fit.optimum.at)[free]
    if not np.isfinite(information).all() or np.linalg.eigvalsh(information)[0] < LEAST_CURVATURE:
        return None
    return fit, Estimate(
        quantities=assessment.quantities(stock, fit),
        nll=fit.nll,
        max_gradient=fit.optimum.max_gradient,
        parameters=named_parameters(problem.parameters, fit.theta),
    )
