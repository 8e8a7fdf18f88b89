"""An assessment with one catch scale, whose years are estimated too.

A scan about the best fit so far ranks all windows, and only its leaders are fitted in full.

A real fall in F lowers reported catch as misreporting does, and a random walk of F treats such a
fall as unlikely. So the catch scale is also estimated with F free to step at the ends of the
window, and the more cautious of the two fits counts.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from estimators.changes.known_window import FixedCatchScale
from estimators.changes.linearization import Linearization, Quadratic
from estimators.changes.weighing import Weighing
from estimators.changes.windows import Chance, WindowScan
from estimators.engine.inference.intervals import DeltaMethod
from estimators.engine.inference.shifts import DataShift
from estimators.engine.laplace.fitting import Fit
from estimators.engine.model.declaration import Problem
from estimators.engine.native.xla import float64
from estimators.state_space.estimator import quickly_confirmed
from estimators.state_space.family import FamilyEstimator
from simstudy.arrays import ByYear, Floats
from simstudy.errors import InputError
from simstudy.protocols.estimate import DETECTION_LEVEL, Estimate, Parameter, Status
from simstudy.protocols.estimator import Request
from simstudy.protocols.evidence import CATCH, WEAK, Knowledge, bayes_factor
from simstudy.protocols.quantities import Z_95
from simstudy.stock.fleet import FleetNames
from simstudy.stock.ranges import hull, span
from simstudy.stock.selection import year_mask
from simstudy.stock.stock import Stock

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
    """Last year's fits: of the assessment, and of the best window if the catch was scaled."""

    standard: Fit | None = None
    best: tuple[range, Fit] | None = None


@dataclass(frozen=True, kw_only=True)
class UnknownWindow(ABC):
    """A family's `assessment` with a `FixedCatchScale`, over the window that fits best.

    The window is at least `shortest` years long, and begins within the last `longest` years.
    Without `search_last_year`, it runs to the last catch. The catch scale applies to the catch
    `fleets` that are named, or else to all.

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
    fleets: FleetNames = ()

    statistic_names = ("first_year", "first_year_weight", "last_year", "p_value", "se_factor")

    def __post_init__(self) -> None:
        if not 0 <= self.least_bayes_factor < math.inf:
            raise InputError("least_bayes_factor must be 0 or more, and finite")

    @property
    @abstractmethod
    def assessment(self) -> FamilyEstimator: ...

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
            standard = self._standard_fit(stock)
            if doubt := self._doubt(stock, standard):
                unscaled = self._unscaled_estimate(stock, standard, whole)
                estimate = _with_scale_of_one(unscaled, estimate, self.parameter_keys(stock))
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
            estimate, standard = self.assessment.update(stock, standard, years)
            with float64(), np.errstate(all="ignore"):
                doubt = estimate.converged and self._doubt(stock, standard)
            if doubt:
                if self.unscaled != self.assessment:
                    estimate = self.unscaled.update(stock, None, years)[0]
                return estimate, Memory(standard)
        estimate, best = self._updated_window(stock, best, years)
        return estimate, Memory(standard, best)

    @property
    def unscaled(self) -> FamilyEstimator:
        """The assessment with any options that a family adds here. The evidence takes none."""
        return self.assessment

    def _standard_fit(self, stock: Stock) -> Fit | None:
        """The assessment's own fit, if the evidence for misreporting is to be weighed."""
        return self.assessment.optimize(stock, Request()) if self.least_bayes_factor else None

    def _unscaled_estimate(self, stock: Stock, standard: Fit | None, request: Request) -> Estimate:
        if self.unscaled != self.assessment or request.start or request.hold or request.trace:
            return self.unscaled.assess(stock, request)
        return self.assessment.outcome(stock, standard, request)

    def _doubt(self, stock: Stock, standard: Fit | None) -> str:
        """Say why the catch is not to be scaled, if it is not.

        Where the assessment cannot be fitted, a catch scale is the only estimate there is.
        """
        if not (standard and standard.optimum.is_stationary):
            return ""
        factor = self._catch_bayes_factor(stock, standard)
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
                for window in (window for window in chosen if window not in profile):
                    model = self._model(window)
                    fit = near and model.warm_fit(stock, near, years)
                    profile[window] = fit if fit or profile else model.update(stock, None, years)[1]

            add([first], near)
            if fit := profile[first]:
                profile[first] = fit if fit.optimum.is_stationary else None
            self._follow_scans(stock, windows, profile, add, _FITTED_IN_AN_UPDATE)
            for window, fit in _ranked(profile)[:1]:
                estimate = self._model(window).brief_estimate(stock, fit := quickly_confirmed(fit))
                return estimate, (window, fit)
        return Estimate(status=Status.NOT_CONVERGED), None

    def _catch_bayes_factor(self, stock: Stock, standard: Fit) -> float:
        """The audit's Bayes factor for the catch: the greatest for all ages or for one group.

        A step whose most probable window ends before all the searched ones does not count.
        """
        searched, factors = self._windows(stock), [0.0]
        keys, ages = np.array(self._model(searched[0]).scale_keys(stock)), np.array(stock.ages)
        groups = [tuple(ages[keys == key].tolist()) for key in np.unique(keys)]
        for group in [(), *groups] if keys.any() else [()]:
            knowledge = Knowledge(fleets=self.fleets, ages=group)
            weighing = Weighing.of(self.assessment, stock, standard, knowledge)
            if isinstance(weighing, Estimate):
                continue
            if windows := weighing.candidates.windows.get(CATCH):
                last_year = windows.last_years[weighing.posterior.leading_window(CATCH)]
                if last_year >= hull(searched).start:
                    factors.append(bayes_factor(weighing.posterior.statistic(CATCH)))
        return max(factors)

    def _model(self, window: range) -> FixedCatchScale:
        """Return the estimator for that window. All windows share one compiled model."""
        return FixedCatchScale.of(
            self.unscaled,
            age_groups=self.age_groups,
            fleets=self.fleets,
            first_year=window[0],
            last_year=window[-1],
        )

    def _yearly_likelihood(self, stock: Stock, window: range, fit: Fit) -> Quadratic:
        """The log likelihood in each group's yearly log catch scales, from one window's fit."""
        keys, is_scaled = (
            np.array(self._model(window).scale_keys(stock)),
            stock.fleet_mask(self.fleets),
        )
        count = keys.max() + 1

        # A greater scale moves the errors as a greater reported catch does.
        def raised(key: int, log_scale: ByYear) -> Problem:
            logs, fleets = np.outer(log_scale, keys == key), list(stock.fleets)
            for at, fleet in enumerate(fleets):
                if not fleet.is_survey:
                    # The scaled share is rough for a sum of which only some fleets are scaled.
                    share = is_scaled[list(fleet.sum_of or [at])].mean()
                    factors = np.exp(share * fleet.own_cells(logs, stock.years, stock.ages))
                    fleets[at] = fleet.with_values(fleet.values * factors)
            observed = self.unscaled.problem(stock.with_fleets(fleets)).observed
            return replace(fit.laplace.problem, observed=observed)

        kinds = [DataShift(partial(raised, key)) for key in range(count)]
        about = Linearization.about(fit, kinds, range(len(fit.theta))[-count:])
        fitted = np.outer(fit.theta[-count:], year_mask(window, stock.years))
        return about.moved_to(-fitted).likelihood

    def _windows(self, stock: Stock) -> list[range]:
        if not 1 <= self.shortest <= self.longest:
            raise InputError("shortest must be at least 1, and no more than longest")
        # The scale is only identified against earlier years in which a survey saw true catch.
        earliest = (
            max(stock.catch.years.start, min(survey.years.start for survey in stock.surveys)) + 3
        )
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
            for window in (window for window in chosen if window not in profile):
                model = self._model(window)
                fit = model.refit(stock, near, request) if near else model.optimize(stock, request)
                profile[window] = fit if fit and fit.optimum.is_stationary else None
                near = profile[window] or near

        if not self.search_last_year:
            add(windows, near)
            return profile
        for window in (window for window in windows if window.stop == stock.catch.years.stop):
            if not any(profile.values()):
                add([window], near)
        self._follow_scans(stock, windows, profile, add, _FITTED_FROM_A_SCAN)
        return profile

    def _combine(self, stock: Stock, profile: Profile, request: Request) -> Estimate:
        ranked = _ranked(profile)
        window, fit = ranked[0]
        best = self._model(window).estimate(stock, fit.confirmed(request.trace), request)
        if not best.converged:
            return best
        likelihoods = np.exp([fit.nll - candidate.nll for _, candidate in ranked])
        weights = likelihoods / likelihoods.sum()
        yearly = self._yearly_likelihood(stock, window, fit)
        chance = _scan(yearly, stock, self._windows(stock)).chance()
        others, scales = best.parameters[: -chance.scales], best.parameters[-chance.scales :]
        own_se = np.array([scale.se for scale in scales])
        found = _significance(self._model(window), stock, fit, own_se, chance)
        shifts = np.array(
            [(candidate.theta - fit.theta)[-chance.scales :] for _, candidate in ranked]
        )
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
            f"the fit did not converge for {skipped} of the candidate windows" if skipped else "",
            self._better_if_ended(stock, yearly),
            found.remark,
            _RIVALS if found.p_value < DETECTION_LEVEL else "",
        )
        same_start = [rank.start == window.start for rank, _ in ranked]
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

    def _better_if_ended(self, stock: Stock, yearly: Quadratic) -> str:
        if self.search_last_year:
            return ""
        windows = replace(self, search_last_year=True)._windows(stock)
        statistics = _scan(yearly, stock, windows).statistics
        searched = statistics[[window.stop == stock.catch.years.stop for window in windows]]
        if statistics.max() < searched.max() + _CLEAR_LEAD:
            return ""
        return (
            "a window that ends before the last catch, such as "
            f"{span(windows[statistics.argmax()])}, would fit much better; set search_last_year = "
            "true"
        )

    def _peel(self, stock: Stock, near: Fit | None) -> Estimate:
        if self._doubt(stock, standard := self._standard_fit(stock)):
            return self._unscaled_estimate(stock, standard, Request())
        for window, fit in _ranked(self._profile(stock, Request(), near))[:1]:
            return Estimate(quantities=self._model(window).quantities(stock, fit), nll=fit.nll)
        return Estimate(status=Status.NOT_CONVERGED)

    def _follow_scans(
        self,
        stock: Stock,
        windows: Sequence[range],
        profile: Profile,
        add: Callable[[Iterable[range], Fit], None],
        count: int,
    ) -> None:
        """`add` to the profile the `count` windows that a scan about its best fit ranks highest."""
        scanned = None
        while (ranked := _ranked(profile)) and ranked[0][1] is not scanned:
            window, scanned = ranked[0]
            yearly = self._yearly_likelihood(stock, window, scanned)
            order = np.argsort(-_scan(yearly, stock, windows).statistics)
            # A scan is only accurate near its own fit, so move to the leader before the rest.
            add([windows[order[0]]], scanned)
            if _ranked(profile)[0][1] is scanned:
                add((windows[at] for at in order[:count]), scanned)


def _scan(yearly: Quadratic, stock: Stock, windows: Sequence[range]) -> WindowScan:
    return WindowScan(yearly, np.array([year_mask(window, stock.years) for window in windows]))


def _ranked(profile: Profile) -> list[tuple[range, Fit]]:
    fitted = ((window, fit) for window, fit in profile.items() if fit)
    return sorted(fitted, key=lambda pair: pair[1].nll)


class _Significance(NamedTuple):
    """The standard error `se` of each log catch scale, and the p-value against honest catch.

    The end of the confidence interval that is nearer to 1 holds under both fits.
    """

    se: Floats
    p_value: float
    remark: str = ""


def _significance(
    model: FixedCatchScale, stock: Stock, fit: Fit, se: Floats, chance: Chance
) -> _Significance:
    """Widen `se`, the standard errors of the log catch scales in the `fit` of the `model`."""
    se, p_value = chance.se_factor * se, _p_value(fit, chance)
    free = replace(model, free_f_steps=True).refit(stock, fit, Request())
    if free is None or not (free := free.confirmed()).is_converged:
        remark = (
            "the catch scale could not be estimated with F free to step at the ends of the "
            "window, so there is no p-value"
        )
        return _Significance(se, math.nan, remark)
    scales = slice(-chance.scales, None)
    side, free_se = np.sign(fit.theta[scales]), DeltaMethod(free).parameter_se()[scales]
    lead = side * (fit.theta[scales] - free.theta[scales])
    free_p_value = chance.p_value_of_z(float((side * free.theta[scales] / free_se).max()))
    return _Significance(
        np.fmax(se, chance.se_factor * free_se + lead / Z_95), max(p_value, free_p_value)
    )


def _with_scale_of_one(standard: Estimate, scaled: Estimate, keys: Sequence[str]) -> Estimate:
    """Give the `standard` estimate catch scales of 1, whose intervals hold the `scaled` ones."""
    if not standard.converged:
        return standard
    if not scaled.converged:
        unknown = (Parameter(key, 0.0) for key in keys[len(standard.parameters) :])
        return replace(standard, parameters=(*standard.parameters, *unknown))
    scales = (
        replace(parameter, estimate=0.0, se=parameter.se + abs(parameter.estimate) / Z_95)
        for parameter in scaled.parameters[len(standard.parameters) :]
    )
    log_se = dict(standard.log_se)
    for name in log_se.keys() & {"scale", "fleet_scale"}:
        moved = np.abs(np.log(scaled.quantities[name] / standard.quantities[name]))
        log_se[name] = scaled.log_se[name] + moved / Z_95
    parameters = (*standard.parameters, *scales)
    return replace(standard, parameters=parameters, log_se=log_se, statistics=scaled.statistics)


def _p_value(fit: Fit, chance: Chance) -> float:
    """The p-value of the likelihood-ratio test against the same model with an empty window."""
    problem = fit.laplace.problem
    nowhere = {"in_window": np.zeros_like(problem.covariates["in_window"])}
    honest = fit.refit(replace(problem, covariates={**problem.covariates, **nowhere}), near=False)
    if honest is None or not honest.optimum.is_stationary:
        return math.nan
    return chance.p_value(2 * (honest.nll - fit.nll))
