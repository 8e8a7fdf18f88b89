"""SAM with one catch scale whose years are estimated too."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from estimators.engine.laplace.fitting import Fit
from estimators.engine.native.xla import float64
from estimators.sam.estimator import Sam
from estimators.sam.likelihood_option import AS_IN_SAM, SurveyLikelihood
from estimators.sam.scaled import SamFixed
from estimators.sam.window_evidence import catch_bayes_factor, evidence, with_scale_of_one
from estimators.sam.window_scan import WindowScan
from estimators.state_space.updating import quickly_confirmed
from simstudy.arrays import Floats
from simstudy.errors import InputError
from simstudy.protocols.estimate import DETECTION_LEVEL, Estimate, Status
from simstudy.protocols.estimator import Request
from simstudy.protocols.evidence import WEAK
from simstudy.stock.catch_fleets import FleetNames
from simstudy.stock.ranges import hull, span
from simstudy.stock.stock import Stock
from simstudy.stock.window import year_mask

# Windows with less weight than this lend their estimates, but not standard errors of their own.
_WORTH_A_HESSIAN = 0.05
# Of the windows that a scan ranks highest, this many are fitted in full.
_FITTED_FROM_A_SCAN, _FITTED_IN_AN_UPDATE = 8, 3
# A window outside the search is named if its likelihood-ratio statistic leads by this much.
_CLEAR_LEAD = 10.0
_RIVALS = (
    "the catch scale differs from 1, but a change in natural mortality or catchability gives the "
    "same signal as misreporting"
)

Profile = dict[range, Fit | None]
"""The fit of each window that was tried, or None if it failed."""


class Memory(NamedTuple):
    """Last year's fits: of standard SAM, and of the best window if the catch was scaled."""

    standard: Fit | None = None
    best: tuple[range, Fit] | None = None


@dataclass(frozen=True, kw_only=True)
class SamUnknownWindow:
    """SAM with one catch scale, for which the window of misreported years is estimated too.

    It is `sam-fixed` over the window that fits best. The window is at least `shortest` years long,
    and begins within the last `longest` years. Without `search_last_year`, it runs to the last
    catch. The catch scale applies to the catch `fleets` that are named, or else to all.

    The best of many windows has a catch scale far from 1 even if the catch is honest. So the catch
    scale stays at 1 unless the audit's Bayes factor for the catch is above `least_bayes_factor`.

    Standard errors, AIC and the statistic `p_value` all allow for the search over windows. The
    catch scale's standard error and `p_value` also allow for a step in F at the ends of the window.
    """

    shortest: int = 2
    longest: int = 20
    search_last_year: bool = True
    least_bayes_factor: float = WEAK
    age_groups: tuple[int, ...] = ()
    survey_likelihood: SurveyLikelihood = AS_IN_SAM
    fleets: FleetNames = ()

    statistic_names = ("first_year", "first_year_weight", "last_year", "p_value", "se_factor")
    mirrors_sam = True

    def __post_init__(self) -> None:
        if not 0 <= self.least_bayes_factor < math.inf:
            raise InputError("least_bayes_factor must be 0 or more, and finite")

    def parameter_keys(self, stock: Stock) -> list[str]:
        return self._model(self._windows(stock)[0]).parameter_keys(stock)

    def fit(self, stock: Stock) -> Estimate:
        return self.assess(stock, Request())

    def assess(self, stock: Stock, request: Request) -> Estimate:
        with float64(), np.errstate(all="ignore"):
            profile, whole = self._profile(stock, request, None), replace(request, peels=0)
            ranked = _ranked(profile)
            if ranked:
                estimate = self._combine(stock, profile, whole)
            else:
                estimate = self._model(self._windows(stock)[0]).assess(stock, whole)
            if doubt := self._doubt(stock):
                keys = self.parameter_keys(stock)
                estimate = with_scale_of_one(self._standard.assess(stock, whole), estimate, keys)
                remarks = estimate.message, doubt
                estimate = replace(estimate, message="; ".join(filter(None, remarks)))
            if not estimate.converged:
                return estimate
            near = ranked[0][1] if ranked else None
            peels = (self._peel(stock.peel(k), near) for k in range(1, request.peels + 1))
            return replace(estimate, peels=tuple(peels))

    def update(self, stock: Stock, last: Memory | None, years: int) -> tuple[Estimate, Memory]:
        """Refit from last year's fits, and search for the window only if a scale is called for."""
        standard, best = last or Memory()
        if self.least_bayes_factor:
            estimate, standard = Sam().update(stock, standard, years)
            with float64(), np.errstate(all="ignore"):
                doubt = estimate.converged and self._doubt(stock, standard)
            if doubt:
                if self._standard != Sam():
                    estimate = self._standard.update(stock, None, years)[0]
                return estimate, Memory(standard)
        estimate, best = self._updated_window(stock, best, years)
        return estimate, Memory(standard, best)

    @property
    def _standard(self) -> Sam:
        return Sam(survey_likelihood=self.survey_likelihood)

    def _doubt(self, stock: Stock, standard: Fit | None = None) -> str:
        """Say why the catch is not to be scaled, if it is not.

        Where standard SAM cannot be fitted, a catch scale is the only estimate there is.
        """
        if not self.least_bayes_factor:
            return ""
        standard = standard or Sam().optimize(stock, Request())
        if not (standard and standard.optimum.is_stationary):
            return ""
        windows = self._windows(stock)
        factor = catch_bayes_factor(self._model(windows[0]), stock, standard, hull(windows))
        if factor > self.least_bayes_factor:
            return ""
        return (
            f"the catch is not scaled, because the Bayes factor for misreporting is {factor:.2g} "
            f"and least_bayes_factor is {self.least_bayes_factor:g}"
        )

    def _updated_window(
        self, stock: Stock, last: tuple[range, Fit] | None, years: int
    ) -> tuple[Estimate, tuple[range, Fit] | None]:
        """Refit from last year's best window, trying only those that a scan ranks highest."""
        windows, near = self._windows(stock), last and last[1]
        first = windows[0]
        if last:
            was_open = last[0].stop - stock.years.start >= last[1].laplace.problem.years - 1
            start, stop = last[0].start, stock.catch_years.stop if was_open else last[0].stop
            first = min(windows, key=lambda w: abs(w.start - start) + abs(w.stop - stop))
        with float64(), np.errstate(all="ignore"):
            profile: Profile = {}

            def add(chosen: Iterable[range], near: Fit | None) -> None:
                for window in (each for each in chosen if each not in profile):
                    model = self._model(window)
                    fit = near and model.warm_fit(stock, near, years)
                    profile[window] = fit if fit or profile else model.update(stock, None, years)[1]

            add([first], near)
            if fit := profile[first]:
                profile[first] = fit if fit.optimum.is_stationary else None
            _follow_scans(stock, windows, profile, add, _FITTED_IN_AN_UPDATE)
            for window, fit in _ranked(profile)[:1]:
                estimate = self._model(window).brief_estimate(stock, fit := quickly_confirmed(fit))
                return estimate, (window, fit)
        return Estimate(status=Status.NOT_CONVERGED), None

    def _model(self, window: range) -> SamFixed:
        """Return `sam-fixed` over that window. All windows share one compiled model."""
        return SamFixed(
            age_groups=self.age_groups,
            survey_likelihood=self.survey_likelihood,
            fleets=self.fleets,
            first_year=window[0],
            last_year=window[-1],
        )

    def _windows(self, stock: Stock) -> list[range]:
        if not 1 <= self.shortest <= self.longest:
            raise InputError("shortest must be at least 1, and no more than longest")
        # The scale is only identified against earlier years in which a survey saw true catch.
        earliest = max(stock.catch.years.start, min(each.years.start for each in stock.surveys)) + 3
        stop = stock.catch.years.stop
        first_years = range(stop - self.shortest, max(stop - self.longest, earliest) - 1, -1)
        if not first_years:
            raise InputError(
                f"no window of {self.shortest} years or more leaves the 3 years of catch and "
                "survey data that must come before it"
            )
        windows = [
            range(first, end)
            for first in first_years
            for end in range(stop, first + self.shortest - 1, -1)
            if self.search_last_year or end == stop
        ]
        return self._with_enough_catch(stock, windows, earliest - 3)

    def _with_enough_catch(self, stock: Stock, windows: list[range], start: int) -> list[range]:
        """Count only open years, and keep one of the windows that differ only in closed years."""
        is_closed = stock.all_closed(self.fleets)
        if not is_closed.any():
            return windows
        stop = stock.catch.years.stop
        years = np.array(stock.years)[~is_closed & year_mask(range(start, stop), stock.years)]
        kept = [
            window
            for window in windows
            if window.start in years[3:]
            and (window.stop == stop or window[-1] in years[:-1])
            and np.isin(years, window).sum() >= self.shortest
        ]
        if not kept:
            raise InputError(
                f"once the closed years are left out, no window within the last {self.longest} "
                f"years has {self.shortest} years of catch and 3 such years before it"
            )
        return kept

    def _profile(self, stock: Stock, request: Request, near: Fit | None) -> Profile:
        """Fit the candidate windows. With `search_last_year`, a scan picks a few of the many."""
        windows = self._windows(stock)
        profile: Profile = {}

        def add(chosen: Iterable[range], near: Fit | None) -> None:
            for window in (each for each in chosen if each not in profile):
                model = self._model(window)
                fit = model.refit(stock, near, request) if near else model.optimize(stock, request)
                profile[window] = fit if fit and fit.optimum.is_stationary else None
                near = profile[window] or near

        if not self.search_last_year:
            add(windows, near)
            return profile
        for window in (each for each in windows if each.stop == stock.catch.years.stop):
            if not any(profile.values()):
                add([window], near)
        _follow_scans(stock, windows, profile, add, _FITTED_FROM_A_SCAN)
        return profile

    def _combine(self, stock: Stock, profile: Profile, request: Request) -> Estimate:
        ranked = _ranked(profile)
        window, fit = ranked[0]
        best = self._model(window).estimate(stock, fit.confirmed(request.trace), request)
        if not best.converged:
            return best
        likelihoods = np.exp([fit.nll - each.nll for _, each in ranked])
        weights = likelihoods / likelihoods.sum()
        scan = WindowScan(fit, stock.years, self._windows(stock))
        chance = scan.chance()
        others, scales = best.parameters[: -chance.scales], best.parameters[-chance.scales :]
        own_se = np.array([each.se for each in scales])
        found = evidence(self._model(window), stock, fit, own_se, chance)
        shifts = np.array([(each.theta - fit.theta)[-chance.scales :] for _, each in ranked])
        scale_se = np.maximum(found.se, np.sqrt(own_se**2 + weights @ shifts**2))

        log_se = self._over_windows(stock, ranked, weights, best)
        by_age = (scale_se / own_se)[list(self._model(window).scale_keys(stock))]
        widening = np.outer(year_mask(window, stock.years), by_age)
        for name, factor in (("scale", widening), ("fleet_scale", widening[:, None])):
            if name in log_se:
                log_se[name] = np.maximum(log_se[name], factor * best.log_se[name])
        widened = (replace(p, se=se) for p, se in zip(scales, scale_se.tolist(), strict=True))
        skipped = len(profile) - len(ranked)
        remarks = (
            best.message,
            f"the fit did not converge for {skipped} of the candidate windows" * bool(skipped),
            self._better_if_ended(stock, scan),
            found.remark,
            _RIVALS * (found.p_value < DETECTION_LEVEL),
        )
        same_start = [each.start == window.start for each, _ in ranked]
        return replace(
            best,
            log_se=log_se,
            parameters=(*others, *widened),
            message="; ".join(filter(None, remarks)),
            search_penalty=chance.aic_penalty,
            statistics={
                "first_year": window[0],
                "first_year_weight": weights[same_start].sum(),
                "last_year": window[-1],
                "p_value": found.p_value,
                "se_factor": chance.se_factor,
            },
            intervals={
                kind: replace(interval, log_se=log_se) if kind == "marginal" else interval
                for kind, interval in best.intervals.items()
            },
        )

    def _over_windows(
        self, stock: Stock, ranked: Sequence[tuple[range, Fit]], weights: Floats, best: Estimate
    ) -> dict[str, Floats]:
        """Standard errors that add the spread over windows, each weighted by its likelihood."""
        variances = {name: weights[0] * se**2 for name, se in best.log_se.items()}
        for (window, fit), weight in zip(ranked[1:], weights[1:], strict=True):
            model, errors = self._model(window), best.log_se
            if weight > _WORTH_A_HESSIAN:
                errors = model.estimate(stock, fit.confirmed(), Request()).log_se or errors
            for name, values in model.quantities(stock, fit).items():
                shift = np.where(values == 0, 0.0, np.log(values / best.quantities[name]))
                variances[name] += weight * (errors[name] ** 2 + shift**2)
        return {name: np.sqrt(variance) for name, variance in variances.items()}

    def _better_if_ended(self, stock: Stock, scan: WindowScan) -> str:
        if self.search_last_year:
            return ""
        windows = replace(self, search_last_year=True)._windows(stock)
        statistics = scan.of(windows).statistics()
        searched = statistics[[each.stop == stock.catch.years.stop for each in windows]]
        if statistics.max() < searched.max() + _CLEAR_LEAD:
            return ""
        return (
            "a window that ends before the last catch, such as "
            f"{span(windows[statistics.argmax()])}, would fit much better; set search_last_year = "
            "true"
        )

    def _peel(self, stock: Stock, near: Fit | None) -> Estimate:
        if self._doubt(stock):
            return self._standard.fit(stock)
        for window, fit in _ranked(self._profile(stock, Request(), near))[:1]:
            return Estimate(quantities=self._model(window).quantities(stock, fit), nll=fit.nll)
        return Estimate(status=Status.NOT_CONVERGED)


def _follow_scans(
    stock: Stock,
    windows: Sequence[range],
    profile: Profile,
    add: Callable[[Iterable[range], Fit], None],
    count: int,
) -> None:
    """`add` to the profile the `count` windows that a scan about its best fit ranks highest."""
    scanned = None
    while (ranked := _ranked(profile)) and (best := ranked[0][1]) is not scanned:
        order = np.argsort(-WindowScan(best, stock.years, windows).statistics())
        # A scan is only accurate near its own fit, so move to the leader before the rest.
        add([windows[order[0]]], scanned := best)
        if _ranked(profile)[0][1] is best:
            add((windows[at] for at in order[:count]), best)


def _ranked(profile: Profile) -> list[tuple[range, Fit]]:
    fitted = ((window, fit) for window, fit in profile.items() if fit)
    return sorted(fitted, key=lambda pair: pair[1].nll)
