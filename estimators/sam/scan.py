"""SAM, with the score test of every cause over every window of years."""

from dataclasses import dataclass, replace

import numpy as np

from estimators.engine.fitting import Fit
from estimators.engine.search import LEAST_CURVATURE
from estimators.engine.xla import float64
from estimators.estimates.parameters import named_parameters
from estimators.parts.stock_recruit import CURVES, Segmented
from estimators.sam.best_window import explanation
from estimators.sam.cause_scores import scores_at_null
from estimators.sam.changes import SamCatchChange, SamChange, SamMChange, SamQChange
from estimators.sam.estimator import Sam
from simstudy.errors import InputError, unknown
from simstudy.protocols.estimate import Estimate
from simstudy.protocols.estimator import Request
from simstudy.protocols.evidence import CATCH, OF_A_SURVEY, USUAL_CAUSES, Evidence
from simstudy.stock.catch_fleets import FleetNames
from simstudy.stock.stock import Stock
from simstudy.stock.window import Window

_USUAL = dict(zip(USUAL_CAUSES, (SamCatchChange(), SamMChange(), SamQChange()), strict=True))
_OF_EACH_CAUSE = ("statistic", "first_year", "last_year")


@dataclass(frozen=True, kw_only=True)
class SamScan:
    """SAM with score tests for a change in reporting, natural mortality or catchability.

    These are the audit's tests, and the estimates are those of `sam`. For each of the `causes`, it
    reports the greatest score statistic over all windows, and that window's years. With `window`, a
    first and a last year, only that window is tested. The cause `catch` applies to the catch
    `fleets` that are named, or else to all.

    Without `standard_errors` it is faster, and judges convergence by the information matrix in
    place of the Hessian.
    """

    causes: tuple[str, ...] = USUAL_CAUSES
    window: tuple[int, int] | None = None
    standard_errors: bool = True
    fleets: FleetNames = ()

    mirrors_sam = True

    @property
    def statistic_names(self) -> tuple[str, ...]:
        return tuple(f"{cause} {each}" for cause in self.causes for each in _OF_EACH_CAUSE)

    def parameter_keys(self, stock: Stock) -> list[str]:
        self._causes(stock)
        self._named(stock)
        return Sam().parameter_keys(stock)

    def fit(self, stock: Stock) -> Estimate:
        return self.assess(stock, Request())

    def assess(self, stock: Stock, request: Request) -> Estimate:
        causes, named = self._causes(stock), self._named(stock)
        with float64(), np.errstate(all="ignore"):
            is_bare = not self.standard_errors and request == Request()
            fit, estimate = (is_bare and _bare_fit(stock)) or _null_fit(stock, request)
            if fit is None:
                return estimate
            statistics: dict[str, float] = {}
            for name, scores in scores_at_null(stock, fit, causes, named)[0].items():
                best = scores.statistics.argmax()
                values = scores.statistics[best], scores.first_years[best], scores.last_years[best]
                own = (f"{name} {each}" for each in _OF_EACH_CAUSE)
                statistics.update(zip(own, map(float, values), strict=True))
        return replace(estimate, statistics=statistics)

    def examine(self, stock: Stock) -> Evidence:
        """All the scores, and each cause's fit over its best window."""
        causes, named = self._causes(stock), self._named(stock)
        with float64(), np.errstate(all="ignore"):
            fit, estimate = _null_fit(stock, Request())
            if fit is None:
                return Evidence(
                    assessment=estimate, scores={}, explanations={}, information=np.empty((0, 0))
                )
            scores, information = scores_at_null(stock, fit, causes, named)
            fitted = {n: explanation(stock, fit, causes[n], each) for n, each in scores.items()}
        return Evidence(
            assessment=estimate,
            scores=scores,
            explanations={name: each for name, each in fitted.items() if each},
            information=information,
        )

    def _causes(self, stock: Stock) -> dict[str, SamChange]:
        known = _USUAL | {OF_A_SURVEY + s.name: SamQChange(survey=s.name) for s in stock.surveys}
        stock.fleet_mask(self.fleets)
        known[CATCH] = SamCatchChange(fleets=self.fleets)
        if not self.causes:
            raise InputError("causes must name at least one cause")
        if strangers := [unknown("cause", n, known) for n in self.causes if n not in known]:
            raise InputError(*strangers)
        return {name: known[name] for name in self.causes}

    def _named(self, stock: Stock) -> range | None:
        if self.window is None:
            return None
        return Window(first_year=self.window[0], last_year=self.window[1]).years(stock)


def _null_fit(stock: Stock, request: Request) -> tuple[Fit | None, Estimate]:
    """Fit standard SAM. Return the fit, or None if it did not converge, and its estimate."""
    fit = Sam().optimize(stock, request)
    estimate = Sam().outcome(stock, fit, request)
    return fit if estimate.converged else None, estimate


def _bare_fit(stock: Stock) -> tuple[Fit, Estimate] | None:
    """Fit SAM from its first starting values, without the Hessian. Return None if in any doubt."""
    if isinstance(CURVES.get(stock.configuration.recruitment), Segmented):
        return None
    problem = Sam().problem(stock)
    fit = Sam().search_from(problem, next(Sam().starts(stock, problem)), Request())
    if fit is None or not fit.optimum.is_stationary:
        return None
    free = np.ix_(fit.optimum.free, fit.optimum.free)
    information = fit.objective.approximate_hessian(fit.optimum.at)[free]
    if not np.isfinite(information).all() or np.linalg.eigvalsh(information)[0] < LEAST_CURVATURE:
        return None
    return fit, Estimate(
        quantities=Sam().quantities(stock, fit),
        nll=fit.nll,
        max_gradient=fit.optimum.max_gradient,
        parameters=named_parameters(problem.model.parameters, fit.theta),
    )
