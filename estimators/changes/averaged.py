"""An assessment with the catch scale that is averaged over all the audit's explanations."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from estimators.changes.linearization import catch_scales, shifts_of
from estimators.changes.weighing import Anchor, Weighing, WeighingEstimator
from estimators.engine.laplace.fitting import Fit
from estimators.engine.native.xla import float64
from estimators.state_space.estimator import quickly_confirmed
from simstudy.arrays import ByYear, Floats
from simstudy.protocols.estimate import Estimate, Status
from simstudy.protocols.estimator import Request
from simstudy.protocols.evidence import CATCH, NATURAL_MORTALITY
from simstudy.protocols.quantities import Z_95
from simstudy.stock.fleet import reported_shares
from simstudy.stock.stock import Stock

_DIRECTIONS, _ROUNDING = 4, 1e-9
_SCALED_FAILED = Estimate(
    status=Status.NOT_CONVERGED, message="the fit to the scaled catch did not converge"
)


@dataclass(frozen=True, kw_only=True)
class AveragedCatchScale(WeighingEstimator):
    """A family's `assessment` with a catch scale averaged over misreporting and its rivals.

    The log of each year's catch scale is its posterior mean over all the audit's explanations, so
    it stays near 1 unless the data favour misreporting over year effects, drifts, a cut in F and
    steps in natural mortality or catchability. Standard errors include the uncertainty of the catch
    scale. The options state what is known from outside the data, as for an audit.
    """

    statistic_names = ("change statistic", "catch statistic", "catch probability")

    @property
    def quantity_names(self) -> tuple[str, ...]:
        is_of_m = any(change.cause == NATURAL_MORTALITY for change in self.accepted)
        return ("m_multiplier",) if is_of_m else ()

    def assess(self, stock: Stock, request: Request) -> Estimate:
        self.check(stock, has_all_years=not stock.peeled)
        with float64(), np.errstate(all="ignore"):
            fit = self.assessment.optimize(stock, request)
            if not (fit and fit.is_converged):
                return self.assessment.outcome(stock, fit, request)
            if isinstance(weighing := Weighing.of(self.assessment, stock, fit, self), Estimate):
                return weighing
            return self._with_m(weighing, averaged(weighing, request))

    def update(self, stock: Stock, last: Fit | None, years: int) -> tuple[Estimate, Fit | None]:
        """Refit the assessment from last year's fit, and weigh the explanations anew."""
        estimate, fit = self.assessment.update(stock, last, years)
        if not (fit and estimate.converged):
            return estimate, fit
        with float64(), np.errstate(all="ignore"):
            if isinstance(weighing := Weighing.of(self.assessment, stock, fit, self), Estimate):
                return weighing, fit
            if not (anchor := _scaled(weighing)):
                return _SCALED_FAILED, fit
            estimate = self.assessment.brief_estimate(anchor.data, quickly_confirmed(anchor.fit))
        estimate = weighing.as_reported(estimate, weighing.posterior.log_scale)
        return self._with_m(weighing, estimate), fit

    def _with_m(self, weighing: Weighing, estimate: Estimate) -> Estimate:
        if not ("m_multiplier" in self.quantity_names and estimate.converged):
            return estimate
        multiplier = np.exp(weighing.with_accepted.shifts[1])
        return replace(estimate, quantities={**estimate.quantities, "m_multiplier": multiplier})


def averaged(weighing: Weighing, request: Request) -> Estimate:
    """Fit the catch times the averaged scale. Each peel weighs its own explanations."""
    if not (anchor := _scaled(weighing)):
        return _SCALED_FAILED
    anchor, posterior = replace(anchor, fit=anchor.fit.confirmed()), weighing.posterior
    estimate = anchor.assessment.outcome(anchor.data, anchor.fit, replace(request, peels=0))
    if not estimate.converged:
        return estimate
    of_catch = posterior.hypotheses.get(CATCH)
    statistics = (
        posterior.change_statistic,
        posterior.statistic(CATCH),
        of_catch.probability if of_catch else math.nan,
    )
    return replace(
        weighing.as_reported(_widened(estimate, weighing, anchor), posterior.log_scale),
        statistics=dict(zip(AveragedCatchScale.statistic_names, statistics, strict=True)),
        peels=tuple(_peel(weighing, count) for count in range(1, request.peels + 1)),
    )


def log_scale_se(weighing: Weighing) -> ByYear:
    """The least standard errors whose intervals hold those of the averaged catch scale."""
    estimate, low, high = np.log(weighing.posterior.scale)
    half_width = np.maximum(high - estimate, estimate - low)
    # Many intervals end at exactly 1, which rounding must not leave outside.
    return (half_width + _ROUNDING * (half_width > 0)) / Z_95


def _scaled(weighing: Weighing) -> Anchor | None:
    return weighing.start.moved_to(shifts_of(weighing.stock, CATCH, weighing.posterior.log_scale))


def _peel(weighing: Weighing, count: int) -> Estimate:
    stock, assessment = weighing.with_accepted.stock.peel(count), weighing.assessment
    fit, peeled = assessment.refit(stock, weighing.start.fit, Request()), None
    if fit and fit.optimum.is_stationary:
        peeled = Weighing.of(assessment, stock, fit, weighing.knowledge)
    if not (isinstance(peeled, Weighing) and (anchor := _scaled(peeled))):
        return Estimate(status=Status.NOT_CONVERGED)
    estimate = Estimate(
        quantities=assessment.quantities(anchor.data, anchor.fit), nll=anchor.fit.nll
    )
    return peeled.as_reported(estimate, peeled.posterior.log_scale)


def _widened(estimate: Estimate, weighing: Weighing, anchor: Anchor) -> Estimate:
    """Add the variance that comes from the catch scale, by refits along its leading directions."""
    stock, scale_se = weighing.stock, log_scale_se(weighing)
    if not scale_se.any():
        return estimate
    covariance = weighing.posterior.scale_correlations() * np.outer(scale_se, scale_se)
    variances, vectors = np.linalg.eigh(covariance)
    roots = (vectors * np.sqrt(np.maximum(variances, 0)))[:, -_DIRECTIONS:]
    # The directions that are left out lend their variance to those that are kept.
    roots *= (scale_se / np.maximum(np.linalg.norm(roots, axis=1), 1e-12))[:, None]
    moves = []
    for root in roots.T:
        # An eigenvector has no sign of its own, and the response is not quite linear.
        step = shifts_of(stock, CATCH, root * np.sign(root[np.abs(root).argmax()]))
        if not (
            moved := anchor.moved_to(anchor.shifts + step) or anchor.moved_to(anchor.shifts - step)
        ):
            message = "there are no standard errors, because a refit at another catch scale failed"
            return replace(estimate, log_se={}, message=message)
        values = moved.assessment.quantities(moved.data, moved.fit)
        moves.append(
            {n: np.nan_to_num(np.log(v / estimate.quantities[n])) for n, v in values.items()}
        )

    def widened(log_se: Mapping[str, Floats]) -> dict[str, Floats]:
        return {n: np.sqrt(se**2 + sum(move[n] ** 2 for move in moves)) for n, se in log_se.items()}

    log_se, detail = widened(estimate.log_se), estimate.detail
    by_fleet = np.log(catch_scales(stock, scale_se, weighing.knowledge))
    shares = reported_shares(stock.fishing_fleets, stock.years, stock.ages)
    for name, table in (("scale", (shares * by_fleet).sum(axis=1)), ("fleet_scale", by_fleet)):
        if name in log_se:
            log_se[name] = np.hypot(estimate.log_se[name], table)
    if detail and (given_scale := detail.variance):

        def variance(weights: Mapping[str, Floats]) -> float:
            changes = (sum((w * move[n]).sum() for n, w in weights.items()) for move in moves)
            return given_scale(weights) + sum(change**2 for change in changes)

        detail = replace(detail, variance=variance)
    intervals = {k: replace(i, log_se=widened(i.log_se)) for k, i in estimate.intervals.items()}
    return replace(estimate, log_se=log_se, detail=detail, intervals=intervals)
