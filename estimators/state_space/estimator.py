"""What all state-space estimators share: starting values, retries, standard errors and peels."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from estimators.engine.inference.intervals import DeltaMethod, Pencil, epsilon_factors
from estimators.engine.laplace import fitting
from estimators.engine.laplace.approximation import Laplace
from estimators.engine.laplace.fitting import Fit, Start
from estimators.engine.model.declaration import Problem, Tables, state_columns
from estimators.engine.model.parameters import SearchSpace, Vector, sizes_by_name
from estimators.engine.native.xla import float64
from estimators.parts.estimates import (
    Source,
    fingerprint,
    limit_remark,
    named_parameters,
    requested_start,
    verdict,
)
from estimators.parts.stock_recruit import Curve
from estimators.state_space.detail import describe, forecast_errors
from estimators.state_space.year_effects import fitted_year_effects
from simstudy.arrays import Floats, Mask
from simstudy.errors import listed
from simstudy.protocols.detail import ForecastErrors, YearEffects
from simstudy.protocols.estimate import (
    BY_FLEET,
    NOT_SERIES,
    Estimate,
    Interval,
    Parameter,
    Status,
    fleet_series,
    interval_kinds,
    series_names,
)
from simstudy.protocols.estimator import Request
from simstudy.stock.configuration import NO_KEY
from simstudy.stock.ranges import overlap
from simstudy.stock.selection import year_mask
from simstudy.stock.stock import Stock

_WIDEST_VARIANCE = 100.0
_STATE_WORDS = {"log_n": "N", "log_scale": "the catch scale"}


@dataclass(frozen=True, kw_only=True)
class StateSpaceEstimator(ABC):
    """The base of the estimators that are fitted by the Laplace approximation.

    `epsilon` corrects each series, such as SSB, for retransformation bias.
    """

    epsilon: bool = False

    @abstractmethod
    def problem(self, stock: Stock) -> Problem:
        """The model and its data. A peel of the stock must give the same model."""

    @abstractmethod
    def starts(self, stock: Stock, problem: Problem) -> Iterator[Start]:
        """Yield sets of starting values made from the data, in the order in which to try them."""

    @abstractmethod
    def sources(self, stock: Stock) -> Sequence[Source]:
        """What the cells of the model's terms stand for."""

    @abstractmethod
    def with_observations(self, stock: Stock, observed: Tables) -> Stock:
        """The stock whose problem would have these observations."""

    def rehearsals(self, problem: Problem) -> Sequence[Problem]:
        """Return easier problems, whose optima serve as starting values."""
        return ()

    def refit_problems(self, stock: Stock) -> Sequence[Problem]:
        """The problem, then any that may stand in for it if a refit finds no optimum."""
        return [self.problem(stock)]

    def fixed_parameters(self, stock: Stock) -> dict[str, float]:
        """The parameters that options fix. They are not reported, nor counted in AIC and BIC."""
        return {}

    def stock_recruit_curve(self, stock: Stock) -> Curve | None:
        """The curve whose log parameters the model reports as `stock_recruit`, if it has one."""
        return None

    def known_cause(self, stock: Stock) -> str:
        """What in the data is likely to make a fit fail, if the model can tell."""
        return ""

    def failure_message(self, stock: Stock, fit: Fit | None) -> str:
        cause = self.known_cause(stock)
        if fit is not None:
            message = verdict(fit.optimum, fit.laplace.problem.parameters)[1]
            return f"{message}. A likely cause: {cause}" if cause else message
        if not cause:
            problem = self.problem(stock)
            with float64(), np.errstate(all="ignore"):
                start = next(self.starts(stock, problem))
                laplace, states = Laplace(problem), problem.state_table(start.states)
                point = laplace.point(states, problem.theta(states, start.parameters))
                cause = loose_random_effects(laplace, point, self.sources(stock), stock.years)
        if not cause:
            return Status.NO_MODE.explanation
        return f"the inner optimisation of the random effects failed: {cause}"

    def parameter_keys(self, stock: Stock) -> list[str]:
        parameters = named_parameters(self.problem(stock).parameters)
        return [parameter.key for parameter in self._estimated(stock, parameters)]

    def _estimated(self, stock: Stock, parameters: Iterable[Parameter]) -> tuple[Parameter, ...]:
        fixed = self.fixed_parameters(stock)
        return tuple(parameter for parameter in parameters if parameter.key not in fixed)

    def fit(self, stock: Stock) -> Estimate:
        return self.assess(stock, Request())

    def assess(self, stock: Stock, request: Request) -> Estimate:
        with float64(), np.errstate(all="ignore"):
            return self.outcome(stock, self.optimize(stock, request), request)

    def outcome(self, stock: Stock, fit: Fit | None, request: Request) -> Estimate:
        """Return the estimate with its retrospective peels, or with the cause of its failure."""
        if fit is None:
            return Estimate(status=Status.NO_MODE, message=self.failure_message(stock, None))
        estimate = self.estimate(stock, fit, request)
        if not estimate.converged:
            return replace(estimate, message=self.failure_message(stock, fit))
        if request.year_effects:
            estimate = replace(estimate, year_effects=self.year_effects(stock, fit))
        return replace(estimate, peels=tuple(self._peels(stock, fit, request)))

    def year_effects(self, stock: Stock, fit: Fit) -> tuple[YearEffects, ...]:
        """Refit with year effects in each survey. There are none if that fit fails."""
        return fitted_year_effects(stock, fit, self.sources(stock))

    def optimize(self, stock: Stock, request: Request, years: int | None = None) -> Fit | None:
        problem = self.problem(stock)
        request = replace(request, hold={**self.fixed_parameters(stock), **request.hold})
        return self.search(problem, self.starts(stock, problem), request, years)

    def search(
        self, problem: Problem, starts: Iterable[Start], request: Request, years: int | None
    ) -> Fit | None:
        """Try each set of starting values. Return the first converged fit, or the best failure."""
        failures: list[Fit] = []
        for start in starts:
            fit = self.search_from(problem, start, request, years)
            fit = fit and fit.confirmed(request.trace)
            if request.start or (fit and fit.is_converged):
                return fit
            if request.trace:
                request.trace("the fit from these starting values failed")
            failures += [fit] if fit else []
        return min(failures, key=lambda fit: (not fit.optimum.is_stationary, fit.nll), default=None)

    def search_from(
        self, problem: Problem, start: Start, request: Request, years: int | None = None
    ) -> Fit | None:
        """Optimize from one set of starting values, without the Hessian that checks convergence."""
        blocks, rehearsals = problem.parameters, self.rehearsals(problem)
        states = problem.state_table(start.states)
        theta = problem.theta(states, start.parameters)
        space = SearchSpace(blocks, theta)
        theta, held = requested_start(blocks, theta, request)
        laplace = Laplace(rehearsals[0] if rehearsals else problem, years)
        fit = fitting.fit(laplace, states, space, theta, held, request.trace, bool(rehearsals))
        if fit and rehearsals:
            return fitting.best_after_rehearsals(fit, rehearsals[1:], problem, request.trace)
        return fit

    def estimate(self, stock: Stock, fit: Fit, request: Request) -> Estimate:
        problem = fit.laplace.problem
        status, message = verdict(fit.optimum, problem.parameters)
        delta = DeltaMethod(fit) if status == Status.CONVERGED else None
        errors = delta.parameter_se() if delta else None
        parameters = named_parameters(problem.parameters, fit.theta, errors)
        estimate = Estimate(
            quantities=self.quantities(stock, fit),
            status=status,
            message=message,
            nll=fit.nll,
            max_gradient=fit.optimum.max_gradient,
            parameters=self._estimated(stock, parameters),
            observation_count=sum(
                int((~np.isnan(table[:, 0] if table.ndim == 3 else table)).sum())
                for table in problem.observed.values()
            ),
            likelihood_of=fingerprint(problem.observed.values()),
        )
        if delta is None:
            return estimate
        detail = None
        if request.detail:
            detail = describe(delta, self.sources(stock), self.stock_recruit_curve(stock))
        estimate = replace(
            estimate,
            log_se=on_stock_axes(stock, delta.log_se()),
            message=limit_remark(fit),
            detail=detail,
            forecast_errors=self.forecast_errors(stock, fit) if request.forecast_errors else None,
        )
        if request.thresholds:
            return replace(estimate, intervals=_intervals(stock, estimate, delta, request))
        return estimate

    def forecast_errors(self, stock: Stock, fit: Fit) -> ForecastErrors:
        return forecast_errors(stock, fit)

    def quantities(self, stock: Stock, fit: Fit) -> dict[str, Floats]:
        values = {name: np.exp(table) for name, table in fit.log_quantities().items()}
        if self.epsilon:
            values |= {name: values[name] * factor for name, factor in epsilon_factors(fit).items()}
        return on_stock_axes(stock, values)

    def _peels(self, stock: Stock, fit: Fit, request: Request) -> list[Estimate]:
        # Each step is taken for all peels in turn. After a search, which has filled the
        # processor's caches with its own code and data, it would take twice as long.
        stocks = [stock.peel(count) for count in range(1, request.peels + 1)]
        problems = [self.refit_problems(peeled) for peeled in stocks]
        refits: list[Fit | None] = []
        for peeled, of_peel in zip(stocks, problems, strict=True):
            refits.append(refit := self._refit_to(of_peel, peeled, fit, request))
            if refit is not None and refit.optimum.is_stationary:
                fit = refit
        return list(map(self._peel_estimate, stocks, refits))

    def _peel_estimate(self, peeled: Stock, fit: Fit | None) -> Estimate:
        if fit is None or not fit.optimum.is_stationary:
            return Estimate(status=Status.NOT_CONVERGED if fit else Status.NO_MODE)
        return Estimate(
            quantities=self.quantities(peeled, fit),
            nll=fit.nll,
            max_gradient=fit.optimum.max_gradient,
        )

    def refit(self, stock: Stock, near: Fit, request: Request) -> Fit | None:
        """Fit similar data, from the `near` fit if that works and else from the data."""
        return self._refit_to(self.refit_problems(stock), stock, near, request)

    def _refit_to(
        self, problems: Sequence[Problem], stock: Stock, near: Fit, request: Request
    ) -> Fit | None:
        for problem in problems:
            if problem.model != near.laplace.problem.model:
                break
            fit = near.refit(problem, request.trace)
            if fit is not None and fit.optimum.is_stationary:
                return fit
        return self.optimize(stock, replace(request, start={}), near.laplace.layout.years)

    def update(self, stock: Stock, last: Fit | None, years: int) -> tuple[Estimate, Fit | None]:
        """Refit from last year's fit, or from the data if that fails, without standard errors."""
        with float64(), np.errstate(all="ignore"):
            fit = self.warm_fit(stock, last, years) if last else None
            if not (fit and (fit := quickly_confirmed(fit)).is_converged):
                length = _padded_length(self.problem(stock), years)
                fit = self.optimize(stock, Request(), length) or fit
            return self.brief_estimate(stock, fit), fit

    def warm_fit(self, stock: Stock, last: Fit, years: int) -> Fit | None:
        """Refit from the `last` fit. Return None unless it ends with a small gradient."""
        for problem in self.refit_problems(stock):
            length = _padded_length(problem, years)
            if problem.model == last.laplace.problem.model:
                fit = last.refit(problem)
            else:
                request = Request(hold=self.fixed_parameters(stock))
                fit = self.search_from(problem, start_near(last, problem), request, length)
            if fit is not None and fit.optimum.is_stationary:
                return fit
        return None

    def brief_estimate(self, stock: Stock, fit: Fit | None) -> Estimate:
        if fit is None:
            return Estimate(status=Status.NO_MODE)
        status, message = verdict(fit.optimum, fit.laplace.problem.parameters)
        if status != Status.CONVERGED:
            return Estimate(status=status, message=message)
        return Estimate(
            quantities=self.quantities(stock, fit),
            nll=fit.nll,
            max_gradient=fit.optimum.max_gradient,
            forecast_errors=self.forecast_errors(stock, fit),
        )


def on_stock_axes(stock: Stock, tables: Tables) -> dict[str, Floats]:
    """Put the tables on the stock's axes, with each series as a vector.

    Catch is NaN in years that only a survey reaches, and total catch where a weight is missing.
    F and catch are exactly 0 in a closure, and so are the standard errors of their logs.
    """
    result = {name: t if name in NOT_SERIES else t[:, 0] for name, t in tables.items()}
    for name in result.keys() & set(BY_FLEET):
        result[name] = result[name].reshape(len(stock.years), -1, len(stock.ages))
    for name, is_closed in _closed_cells(stock, result).items():
        result[name] = np.where(is_closed, 0.0, result[name])
    weights = {"catch", *(fleet_series(at)[0] for at in range(len(stock.catch_fleets)))}
    if stock.catch.years != stock.years:
        has_catch = np.where(year_mask(stock.catch.years, stock.years), 1.0, np.nan)
        for name in result.keys() & {*weights, "catch_at_age", "scale", *BY_FLEET[1:]}:
            result[name] = (result[name].T * has_catch).T
    if (lacks_weight := stock.lacks_catch_weight).any():
        for name in result.keys() & weights:
            result[name] = np.where(lacks_weight, np.nan, result[name])
    return result


def _closed_cells(stock: Stock, tables: Tables) -> dict[str, Mask]:
    """Mark, in each table of F or catch, the cells to which no open fleet contributes."""
    if not (by_fleet := stock.closed_fleets).any():
        return {}
    whole = stock.all_closed()
    cells = {"catch": whole, "fbar": whole}
    cells |= dict.fromkeys(("f_at_age", "catch_at_age"), whole[:, None])
    if BY_FLEET[0] in tables:
        settings = stock.configuration
        is_unfished = np.array([fishing.keys for fishing in settings.fishing]) == NO_KEY
        at_age = (by_fleet[..., None] | is_unfished).all(axis=1)
        first, last = settings.fbar_ages
        cells["fbar"] = at_age[:, overlap(range(first, last + 1), stock.ages)].all(axis=1)
        cells |= dict.fromkeys(("f_at_age", "catch_at_age"), at_age)
        cells |= dict.fromkeys(("fleet_f_at_age", "fleet_catch_at_age"), by_fleet[..., None])
        for at, is_closed in enumerate(by_fleet.T):
            cells |= dict.fromkeys(fleet_series(at), is_closed)
    return {name: mask for name, mask in cells.items() if name in tables}


def _intervals(
    stock: Stock, estimate: Estimate, delta: DeltaMethod, request: Request
) -> dict[str, Interval]:
    logs = delta.fit.log_quantities()
    series = series_names(logs)
    pencil, centre = Pencil(delta, series), np.hstack([logs[name] for name in series])

    def interval(shift: Floats | float, variance: Floats) -> Interval:
        tables = np.exp(centre + shift), np.sqrt(variance)
        named = (dict(zip(series, table.T[..., None], strict=True)) for table in tables)
        return Interval(*(on_stock_axes(stock, parameter) for parameter in named))

    intervals = [
        Interval(estimate.quantities, estimate.log_se),
        interval(0.0, pencil.conditional_variance()),
        *(interval(*pencil.bias_corrected(threshold)) for threshold in request.thresholds),
    ]
    return dict(zip(interval_kinds(request.thresholds), intervals, strict=True))


def _padded_length(problem: Problem, years: int) -> int:
    """The length at which all of a loop's `years` share compiled code."""
    return years + problem.all_years - problem.years


def start_near(fit: Fit, problem: Problem) -> Start:
    """Starting values for another model of the stock, from what it shares with the `fit`."""
    layout, model = fit.laplace.layout, problem.model
    table = fit.states_through(problem.years)
    states = {n: table[:, at] for n, at in layout.state_columns.items() if n in model.state_sizes}
    sizes, by_name = sizes_by_name(model.parameters), layout.by_name(fit.model_theta)
    return Start(
        states, {name: value for name, value in by_name.items() if len(value) == sizes.get(name)}
    )


def quickly_confirmed(fit: Fit) -> Fit:
    """Check convergence with the average information, since the Hessian costs several refits.

    If that leaves a parameter unidentifiable, the Hessian itself decides.
    """
    optimum = fit.optimum
    information = fit.objective.approximate_hessian(optimum.at)[np.ix_(optimum.free, optimum.free)]
    quick = replace(fit, optimum=replace(optimum, hessian=information))
    return quick if quick.is_converged else fit.confirmed()


def loose_random_effects(
    laplace: Laplace, point: Vector, sources: Sequence[Source], years: range
) -> str:
    """Name the random effects that are not identifiable where the inner optimisation stops."""
    variances = laplace.variances_where_search_stops(point)
    if variances is None:
        return "the likelihood is not finite at the starting values; check the units of the data"
    is_loose = variances > max(_WIDEST_VARIANCE, 0.01 * variances.max())
    places = []
    for term, columns in state_columns(laplace.problem.model).items():
        for source in [s for s in sources if s.term == term] or [Source(term, term, ())]:
            rows, cells = is_loose[:, columns][:, source.cells].nonzero()
            if not len(rows):
                continue
            labels = [source.columns[at] for at in sorted(set(cells)) if at < len(source.columns)]
            first, last = years[rows.min()], years[rows.max()]
            when = first if first == last else f"{first} to {last}"
            name = _STATE_WORDS.get(term, source.name)
            places.append(
                f"{name} at {listed(labels)} in {when}" if labels else f"{name} in {when}"
            )
    if not places:
        return ""
    return (
        f"the data do not determine {listed(places)}; drop years or ages that have no "
        "observations, or couple them with others in the configuration"
    )
