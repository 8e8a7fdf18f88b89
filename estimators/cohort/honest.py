"""A stock's fit with no year censored, and data sets with honest catch simulated from it."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float

from estimators.cohort import objective
from estimators.cohort.model import Data
from estimators.cohort.objective import CohortLikelihood
from estimators.cohort.run_scan import RunScan
from estimators.engine.laplace.search import Box, minimize
from estimators.engine.model.parameters import Vector

_FIRST_SD = 0.2


@dataclass(frozen=True, eq=False)
class Errors:
    """Simulated errors in log catch, and a random sign for each year's residuals of a survey.

    Random signs keep the residuals' spread, and their correlation over ages.
    """

    catch: Float[np.ndarray, "data_set year"]
    signs: Float[np.ndarray, "data_set survey year"]


class HonestFit:
    """The FA model's fit, with the surveys' evidence on each year's log catch to first order.

    The joint likelihood has no optimum in the standard deviation of the catch, but the marginal
    likelihood does. So the model is fitted twice, the second time at the `catch_sd` that the first
    fit supports. That is never below its value in `start`.
    """

    def __init__(self, censored: CohortLikelihood, start: Vector, box: Box) -> None:
        self.data: Data = {**censored.arrays, "censored": 0 * censored.arrays["censored"]}
        model = replace(censored.model, catchability="least-squares")
        likelihood, self.years = CohortLikelihood(model, self.data), len(self.data["censored"])
        point, least_sd = start.copy(), math.exp(start[-1])
        point[-self.years - 1 : -1], self.catch_sd = 0, max(least_sd, _FIRST_SD)
        for _ in range(2):
            point = _fitted(likelihood, point, box, self.catch_sd)
            self._linearize(likelihood, point, least_sd)
            self.catch_sd = self.scan.catch_sd(self.slope)

    def _linearize(self, likelihood: CohortLikelihood, point: Vector, least_sd: float) -> None:
        self.fitted: dict[str, Any] = likelihood(objective.description, point)
        surveys = list(zip(self.data["surveys"], self.fitted["surveys"], strict=True))
        scales = [each["present"] / np.sqrt(fit["variance"]) for each, fit in surveys]
        residuals = [
            scale * (each["log_index"] - fit["predicted"])
            for scale, (each, fit) in zip(scales, surveys, strict=True)
        ]
        jacobians = likelihood(objective.survey_jacobian, point)
        slopes = [scale[..., None] * each for scale, each in zip(scales, jacobians, strict=True)]
        design = np.concatenate([each.reshape(-1, len(point)) for each in slopes])
        of_survivors, of_catch = design[:, : -self.years - 1], design[:, -self.years - 1 : -1]
        absorbed = np.linalg.lstsq(of_survivors, of_catch, rcond=None)[0]
        of_catch = of_catch - of_survivors @ absorbed
        information = of_catch.T @ of_catch

        # The residuals have lost the degrees of freedom that the fit has used.
        weights = np.linalg.eigvalsh(information) * self.catch_sd**2
        used = (weights / (1 + weights)).sum() + len(absorbed)
        used += sum(each["present"].any(axis=0).sum() for each, _ in surveys)
        cells = sum(each["present"].sum() for each, _ in surveys)
        self.inflation = math.sqrt(cells / max(cells - used, 1))

        pulls = np.stack([np.einsum("ya,yap->yp", *p) for p in zip(residuals, slopes, strict=True)])
        self._pulls = pulls[..., -self.years - 1 : -1] - pulls[..., : -self.years - 1] @ absorbed
        self._pulls /= self.inflation**2
        self.scan = RunScan(information / self.inflation**2, least_sd)
        log_scales = point[-self.years - 1 : -1]
        self.slope = self._pulls.sum(axis=(0, 1)) + self.scan.information @ log_scales

    def errors(self, count: int, rng: np.random.Generator) -> Errors:
        catch = rng.normal(-(self.catch_sd**2) / 2, self.catch_sd, (count, self.years))
        signs = rng.choice([-self.inflation, self.inflation], (count, *self._pulls.shape[:2]))
        return Errors(catch, signs)

    def slopes(self, errors: Errors) -> Float[np.ndarray, "data_set year"]:
        """Return the value that `slope` would have in each simulated data set."""
        return np.tensordot(errors.signs, self._pulls) - errors.catch @ self.scan.information

    def data_set(self, errors: Errors, number: int) -> Data:
        surveys = []
        for survey, fit, signs in zip(
            self.data["surveys"], self.fitted["surveys"], errors.signs[number], strict=True
        ):
            log_index = fit["predicted"] + signs[:, None] * (survey["log_index"] - fit["predicted"])
            surveys.append({**survey, "log_index": log_index * survey["present"]})
        catch = self.fitted["quantities"]["catch_at_age"] * np.exp(errors.catch[number])[:, None]
        return {"catch": catch, "surveys": surveys}


def _fitted(likelihood: CohortLikelihood, start: Vector, box: Box, catch_sd: float) -> Vector:
    start, lower, upper = (
        np.append(each[:-1], math.log(catch_sd)) for each in (start, box.lower, box.upper)
    )
    if (at := likelihood.evaluate(start)) is None:
        raise RuntimeError(
            "the detection test failed, because the model with honest catch has no finite "
            "likelihood at its starting values"
        )
    optimum = minimize(likelihood, at, replace(box, lower=lower, upper=upper))
    if not optimum.is_stationary:
        raise RuntimeError(
            "the detection test failed, because the fit with honest catch, against which the "
            "years are judged, did not converge"
        )
    return optimum.at.point
