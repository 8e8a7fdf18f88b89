"""ADAPT and FA as estimators."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from estimators.cohort import objective
from estimators.cohort.data import Censoring, CohortData
from estimators.cohort.detection import REFITS, calibrated_detection
from estimators.cohort.model import Catchability, CohortModel
from estimators.cohort.objective import CohortLikelihood
from estimators.cohort.uncertainty import (
    LEAST_EFFECTIVE_SIZE,
    on_our_limits,
    resampled_errors,
    unidentified_catch,
    without_limited,
)
from estimators.engine.laplace.search import Box, Optimum, confirm, minimize
from estimators.engine.model.parameters import Block
from estimators.engine.native.xla import float64
from estimators.parts.estimates import (
    age_columns,
    fingerprint,
    named_parameters,
    requested_start,
    verdict,
)
from simstudy.arrays import Floats
from simstudy.blas import one_blas_thread
from simstudy.errors import InputError, listed
from simstudy.files.sam.cfg_entries import SUPPORTED
from simstudy.plugins.assessment import peels_by_refitting
from simstudy.protocols.detail import Detail, SourceFit
from simstudy.protocols.estimate import Detection, Estimate, Parameter, Status
from simstudy.protocols.estimator import Request
from simstudy.stock.ranges import span
from simstudy.stock.stock import Stock

_ENTRIES_READ = ("maxAgePlusGroup", "keyBiomassTreat", "keyLogFsta")
# Each set of starting values: the last year's F, and the share of the way to the upper bound.
_STARTS = ((0.3, 0.3), (0.05, 0.7), (1.0, 0.05), (0.02, 0.3), (2.0, 0.6), (0.15, 0.95))


@dataclass(frozen=True, kw_only=True)
class Adapt:
    """ADAPT: cohort analysis that takes the catch as exact, tuned to the surveys.

    The model is that of Bousquet et al. (2010), with its equations in `estimators.cohort.model`.
    The best fit from `starts` sets of starting values is kept. Standard errors come from `draws`
    importance samples. `plus_group` follows the stock's configuration, unless it is given.
    """

    catchability: Catchability = "least-squares"
    plus_group: bool | None = None
    starts: int = 2
    draws: int = 1000

    catch_error: ClassVar[bool] = False
    statistic_names: ClassVar[tuple[str, ...]] = ("effective_sample_size",)

    def parameter_keys(self, stock: Stock) -> list[str]:
        data = CohortData(stock)
        self.check(stock)
        parameters = (*named_parameters(self._blocks(data)), *profiled_parameters(data, None))
        return [parameter.key for parameter in parameters]

    def fit(self, stock: Stock) -> Estimate:
        return self.assess(stock, Request())

    def assess(self, stock: Stock, request: Request) -> Estimate:
        self.check(stock)
        with float64(), np.errstate(all="ignore"):
            estimate = self._estimate(CohortData(stock), request)
        return peels_by_refitting(self, stock, estimate, request.peels)

    def censoring(self, stock: Stock) -> Censoring:
        return Censoring.of(np.zeros(len(stock.catch.years), dtype=bool))

    def check(self, stock: Stock) -> None:
        if self.starts < 1:
            raise InputError("starts must be at least 1")
        if not 2 * LEAST_EFFECTIVE_SIZE <= self.draws <= 1_000_000:
            raise InputError(f"draws must be from {2 * LEAST_EFFECTIVE_SIZE} to 1,000,000")

    def idle_options(self, stock: Stock) -> dict[str, str]:
        why = f"there are only {len(_STARTS)} sets of starting values"
        unread = (f"config.{name}" for name in SUPPORTED if name not in _ENTRIES_READ)
        idle = dict.fromkeys(unread, "cohort analysis does not read that entry")
        return idle | {"starts": why} if self.starts > len(_STARTS) else idle

    def _sd_limits(self) -> tuple[float, float]:
        return 0.0, 0.0

    def _statistics(self, censoring: Censoring) -> dict[str, float]:
        return {}

    def _cv_remark(self, optimum: Optimum, box: Box) -> str:
        if not self.catch_error or optimum.free[-1] or box.lower[-1] == box.upper[-1]:
            return ""
        cv = math.sqrt(math.expm1(math.exp(2 * optimum.at.point[-1])))
        return (
            f"the catch CV is not identifiable: it ended on its limit of {cv:.3g}, which the "
            "standard errors treat as known. It alone would set that of a catch that is not "
            "censored, which therefore has none; give `catch_cv` if you know it"
        )

    def _blocks(self, data: CohortData) -> tuple[Block, ...]:
        return (
            Block("log_survivors", tuple(f"age {age}" for age in data.ages[1:])),
            Block("log_catch_multiple", tuple(map(str, data.years)) * self.catch_error),
            Block("log_sd_catch", ("",) * self.catch_error),
        )

    def likelihood(self, data: CohortData, censoring: Censoring) -> CohortLikelihood:
        plus_group = (
            data.stock.configuration.plus_group if self.plus_group is None else self.plus_group
        )
        model = CohortModel(
            surveys=tuple(layout for _, layout in data.surveys),
            catchability=self.catchability,
            catch_error=self.catch_error,
            plus_group=plus_group,
            fbar=data.fbar,
        )
        return CohortLikelihood(model, data.arrays() | censoring.arrays())

    def _starts(self, data: CohortData, censoring: Censoring) -> Iterator[tuple[Floats, Box]]:
        last_catch = np.log(data.catch[-3:, :-1].mean(axis=0))
        least_sd, most_sd = self._sd_limits()
        scales = censoring.log_limits
        lower = np.concatenate([last_catch - 8, -scales, [least_sd]])
        upper = np.concatenate([last_catch + 12, scales, [most_sd]])
        size = len(lower) if self.catch_error else len(last_catch)
        box = Box(lower[:size], upper[:size], np.ones(size))
        for f, share in _STARTS:
            log_scales = censoring.log_starts(share)
            yield (
                np.concatenate([last_catch - np.log(np.expm1(f)), log_scales, [least_sd]])[:size],
                box,
            )

    def _search(
        self, likelihood: CohortLikelihood, data: CohortData, censoring: Censoring, request: Request
    ) -> tuple[Optimum, Box] | None:
        """Return the best fit from the first `starts` sets, trying more while it has failed."""
        found: list[Optimum] = []
        best = None
        for count, (start, box) in enumerate(self._starts(data, censoring), start=1):
            start, held = requested_start(self._blocks(data), start, _searched_only(request, data))
            box = replace(
                box, lower=np.where(held, start, box.lower), upper=np.where(held, start, box.upper)
            )
            if at := likelihood.evaluate(box.clip(start)):
                found.append(minimize(likelihood, at, box, trace=request.trace))
            if found and (request.start or count >= min(self.starts, len(_STARTS))):
                lowest = min(
                    found, key=lambda optimum: (not optimum.is_stationary, optimum.at.value)
                )
                best = confirm(likelihood, lowest, box, request.trace), box
                if request.start or best[0].is_converged:
                    break
        return best

    def _estimate(self, data: CohortData, request: Request) -> Estimate:
        censoring = self.censoring(data.stock)
        likelihood = self.likelihood(data, censoring)
        found = self._search(likelihood, data, censoring, request)
        if found is None:
            return Estimate(
                status=Status.NOT_CONVERGED,
                message="the likelihood is not finite at any of the starting values",
            )
        optimum, box = found
        blocks, theta = self._blocks(data), optimum.at.point
        status, message = verdict(optimum, blocks)
        fitted = likelihood(objective.description, theta)
        observed = [survey.values for survey, _ in data.surveys]
        observed += [censoring.years + 0.5] * self.catch_error
        estimate = Estimate(
            quantities=data.quantities(fitted["quantities"]),
            status=status,
            message=message,
            nll=optimum.at.value,
            max_gradient=optimum.max_gradient,
            parameters=named_parameters(blocks, theta),
            observation_count=sum(int((~np.isnan(series)).sum()) for series in observed),
            likelihood_of=fingerprint(observed),
            detection=data.where_informed(fitted["detection"]) if self.catch_error else None,
        )
        if cause := unidentified_catch(optimum, blocks, request):
            return replace(estimate, status=Status.UNDETERMINED, message=cause)
        if not estimate.converged:
            return estimate
        log_se, effective_size = resampled_errors(likelihood, optimum, box, self.draws)
        errors = np.where(optimum.free, np.sqrt(np.diag(optimum.covariance())), np.nan)
        start, _ = next(self._starts(data, censoring))
        limited = on_our_limits(optimum, blocks, request)
        log_se = without_limited(log_se, likelihood, theta, np.where(limited, start, theta))
        if cv_remark := self._cv_remark(optimum, box):
            log_se["catch"] = np.where(censoring.years, log_se["catch"], np.nan)
        detail = describe(likelihood, optimum, data, fitted) if request.detail else None
        keys = [
            parameter.key for parameter, at in zip(estimate.parameters, limited, strict=True) if at
        ]
        return replace(
            estimate,
            log_se=data.quantities(log_se),
            parameters=named_parameters(blocks, theta, errors) + profiled_parameters(data, fitted),
            statistics={"effective_sample_size": effective_size} | self._statistics(censoring),
            message=_warnings(data, effective_size, keys, cv_remark),
            detail=replace(detail, variance=None) if detail and keys else detail,
        )


def _searched_only(request: Request, data: CohortData) -> Request:
    """Drop the starting values of profiled parameters, which follow from the others."""
    if not request.start:
        return request
    profiled = {parameter.key for parameter in profiled_parameters(data, None)}
    start = {key: value for key, value in request.start.items() if key not in profiled}
    return replace(request, start=start)


def _warnings(data: CohortData, effective_size: float, limited: Sequence[str], *more: str) -> str:
    notes = list(filter(None, more))
    if limited:
        notes.append(
            f"the optimizer stopped at its limit in {listed(limited, 4)}, so the estimates that "
            "depend on that are not identifiable and have no standard error"
        )
    if effective_size < LEAST_EFFECTIVE_SIZE:
        notes.append(
            f"the effective sample size of the importance sampling is only {effective_size:.0f}, "
            "so the standard errors rest on a normal approximation; raise `draws`"
        )
    if data.ages != data.stock.ages:
        notes.append(
            f"only the ages {span(data.ages)} are caught, so recruitment is at age {data.ages[0]} "
            "and the biomasses are those of these ages"
        )
    if data.filled_cells:
        notes.append(f"{data.filled_cells} missing or zero catches were filled in")
    if data.is_closed.any():
        notes.append(
            "in closed years, the numbers at the oldest ages rest on the proportions at age in the "
            "catch of the nearest open years"
        )
    return "; ".join(notes)


@dataclass(frozen=True, kw_only=True)
class Fa(Adapt):
    """Cohort analysis with observation error in each year's total catch (Bousquet et al. 2010).

    The likelihood grows without limit as that error shrinks. So its CV is either fixed at
    `catch_cv`, or estimated with the lower limit `least_catch_cv`, where it nearly always ends. The
    default limit is the paper's estimate for this model.
    """

    catchability: Catchability = "spline"
    catch_cv: float | None = None
    least_catch_cv: float = 0.0043

    catch_error: ClassVar[bool] = True

    def check(self, stock: Stock) -> None:
        super().check(stock)
        if not 0 < (self.least_catch_cv if self.catch_cv is None else self.catch_cv) <= 2:
            raise InputError("catch_cv and least_catch_cv must be above 0 and at most 2")

    def idle_options(self, stock: Stock) -> dict[str, str]:
        fixed = {} if self.catch_cv is None else {"least_catch_cv": "catch_cv fixes the CV"}
        return super().idle_options(stock) | fixed

    def detect(self, stock: Stock, replicates: int, seed: int, refits: int = REFITS) -> Detection:
        data, censoring = CohortData(stock), self.censoring(stock)
        with float64(), np.errstate(all="ignore"):
            likelihood = self.likelihood(data, censoring)
            start = next(self._starts(data, censoring))
            return calibrated_detection(likelihood, data, start, replicates, seed, refits)

    def _sd_limits(self) -> tuple[float, float]:
        least, most = (self.least_catch_cv, 2.0) if self.catch_cv is None else (self.catch_cv,) * 2
        return 0.5 * math.log(math.log1p(least**2)), 0.5 * math.log(math.log1p(most**2))


def profiled_parameters(
    data: CohortData, fitted: Mapping[str, Any] | None
) -> tuple[Parameter, ...]:
    parameters = []
    for number, (survey, _) in enumerate(data.surveys):
        labels = [f"{survey.name} {column}" for column in age_columns(survey.ages)]
        fit = fitted["surveys"][number] if fitted else {"log_q": np.nan, "variance": np.nan}
        for label, log_q in zip(labels, np.broadcast_to(fit["log_q"], len(labels)), strict=True):
            parameters.append(Parameter("profiled_log_catchability", float(log_q), label=label))
        log_sd = 0.5 * float(np.log(fit["variance"]))
        parameters.append(Parameter("profiled_log_sd_survey", log_sd, label=survey.name))
    return tuple(parameters)


def describe(
    likelihood: objective.CohortLikelihood,
    optimum: Optimum,
    data: CohortData,
    fitted: Mapping[str, Any],
) -> Detail:
    sources, nll = [], {"landings": float(fitted["landings_nll"])}
    for (survey, _), fit in zip(data.surveys, fitted["surveys"], strict=True):
        columns = range(survey.values.shape[1])
        observed, predicted = (
            data.on_stock_axes(v, columns) for v in (survey.values, fit["predicted"])
        )
        nll[survey.name] = float(fit["nll"])
        sources.append(
            SourceFit(
                name=survey.name,
                unit="log",
                columns=age_columns(survey.ages),
                observed=observed,
                predicted=predicted,
                decorrelated=(observed - predicted) / np.sqrt(fit["variance"]),
            )
        )
    jacobian = likelihood(objective.log_jacobian, optimum.at.point)

    @one_blas_thread
    def variance(weights: Mapping[str, Floats]) -> float:
        of_cells = {name: weight[data.cells[: weight.ndim]] for name, weight in weights.items()}
        slope = sum(
            np.tensordot(weight, jacobian[name], weight.ndim) for name, weight in of_cells.items()
        )
        return float(slope @ optimum.covariance() @ slope)

    return Detail(sources=tuple(sources), nll_by_source=nll, variance=variance)
