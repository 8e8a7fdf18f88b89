"""The profiled parameters and the residuals of a cohort fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from estimators.cohort import objective
from estimators.cohort.data import CohortData
from estimators.engine.laplace.search import Optimum
from estimators.estimates.sources import age_columns
from simstudy.arrays import Floats
from simstudy.protocols.estimate import Detail, Parameter, SourceFit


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

    def variance(weights: Mapping[str, Floats]) -> float:
        own = {name: each[data.cells[: each.ndim]] for name, each in weights.items()}
        slope = sum(np.tensordot(each, jacobian[name], each.ndim) for name, each in own.items())
        return float(slope @ optimum.covariance() @ slope)

    return Detail(sources=tuple(sources), nll_by_source=nll, variance=variance)
