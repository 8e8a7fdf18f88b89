"""Detection of underreported years, judged against simulations of the same stock's honest catch.

The statistic Z of Bousquet et al. (2010) is far from standard normal: censoring lifts every
year's catch, and Z grows with any error in catch. So Z is given with its range under honest catch,
and years are flagged by `RunScan`. The threshold is that of the best run in each simulation, which
allows for the search.

The scan tests every run of years against independent errors in catch. With b and I the slope and
the information of the surveys' log likelihood in each year's log catch, b ~ N(I δ, I). Honest catch
has δ ~ N(0, σ²); underreporting adds one μ > 0 in a run of years. A run's score is the
likelihood-ratio statistic, with σ estimated under each of the two.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float

from estimators.cohort import objective
from estimators.cohort.data import CohortData
from estimators.cohort.model import Data
from estimators.cohort.objective import CohortLikelihood
from estimators.engine.laplace.search import Box, minimize
from estimators.engine.model.parameters import Vector
from simstudy.arrays import YearMask
from simstudy.errors import InputError
from simstudy.protocols.estimate import DETECTION_LEVEL, Detection

# The catch errors that are tried: up to this log standard deviation, in steps of this ratio.
_MOST_SD, _SD_STEP = 1.0, 1.2
_NO_INFORMATION = 1e-6


class RunScan:
    """Scores each run of up to half the years, since the other years serve as the reference."""

    def __init__(self, information: Float[np.ndarray, "year year"], least_sd: float) -> None:
        self.information, count = information, len(information)
        lengths, years = range(1, count // 2 + 1), np.arange(count)
        ends = np.array([(a, a + n) for n in lengths for a in range(count - n + 1)])
        self.runs = (ends[:, :1] <= years) & (years < ends[:, 1:])
        steps = max(math.floor(math.log(_MOST_SD / least_sd, _SD_STEP)), 0)
        self.sds = least_sd * _SD_STEP ** np.arange(steps + 1)
        values, self._vectors = np.linalg.eigh(information)
        self._values = np.maximum(values, 0)
        self._shrinkage = 1 / (1 + np.outer(self.sds**2, self._values))

    def _log_likelihoods(
        self, slopes: Float[np.ndarray, "*data_set year"]
    ) -> Float[np.ndarray, "*data_set sd"]:
        squares = (slopes @ self._vectors) ** 2 @ self._shrinkage.T
        return 0.5 * (self.sds**2 * squares + np.log(self._shrinkage).sum(axis=1))

    def catch_sd(self, slope: Float[np.ndarray, " year"]) -> float:
        """Estimate the standard deviation of log catch, assuming that the catch is honest."""
        return float(self.sds[self._log_likelihoods(slope).argmax()])

    def scores(
        self, slopes: Float[np.ndarray, "*data_set year"]
    ) -> Float[np.ndarray, "*data_set run"]:
        honest, runs = 2 * self._log_likelihoods(slopes), self.runs @ self._vectors
        honest -= honest.max(axis=-1, keepdims=True)
        scores = np.zeros((*slopes.shape[:-1], len(runs)))
        for at, shrinkage in enumerate(self._shrinkage):
            information = runs**2 @ (self._values * shrinkage) + _NO_INFORMATION
            z = (slopes @ self._vectors * shrinkage) @ (runs.T / np.sqrt(information))
            scores = np.maximum(scores, honest[..., at, None] + np.maximum(z, 0) ** 2)
        return scores

    def flagged(self, slope: Float[np.ndarray, " year"], threshold: float) -> YearMask:
        """Flag the best run above the threshold, then the best given that one, and so on."""
        flagged, scan = np.zeros(len(slope), dtype=bool), self
        while (scores := scan.scores(slope) * ~(self.runs & flagged).any(axis=1)).max() > threshold:
            flagged |= (run := self.runs[scores.argmax()])
            pull = scan.information @ run
            share = pull / (pull @ run + _NO_INFORMATION)
            slope = slope - share * (slope @ run)
            scan = RunScan(scan.information - np.outer(share, pull), self.sds[0])
        return flagged


_FIRST_SD = 0.2


@dataclass(frozen=True, eq=False)
class HonestErrors:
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
        scales = [survey["present"] / np.sqrt(fit["variance"]) for survey, fit in surveys]
        residuals = [
            scale * (survey["log_index"] - fit["predicted"])
            for scale, (survey, fit) in zip(scales, surveys, strict=True)
        ]
        jacobians = likelihood(objective.survey_jacobian, point)
        slopes = [
            scale[..., None] * jacobian for scale, jacobian in zip(scales, jacobians, strict=True)
        ]
        design = np.concatenate([slope.reshape(-1, len(point)) for slope in slopes])
        of_survivors, of_catch = design[:, : -self.years - 1], design[:, -self.years - 1 : -1]
        absorbed = np.linalg.lstsq(of_survivors, of_catch, rcond=None)[0]
        of_catch = of_catch - of_survivors @ absorbed
        information = of_catch.T @ of_catch

        # The residuals have lost the degrees of freedom that the fit has used.
        weights = np.linalg.eigvalsh(information) * self.catch_sd**2
        used = (weights / (1 + weights)).sum() + len(absorbed)
        used += sum(survey["present"].any(axis=0).sum() for survey, _ in surveys)
        cells = sum(survey["present"].sum() for survey, _ in surveys)
        self.inflation = math.sqrt(cells / max(cells - used, 1))

        pulls = np.stack([np.einsum("ya,yap->yp", *p) for p in zip(residuals, slopes, strict=True)])
        self._pulls = pulls[..., -self.years - 1 : -1] - pulls[..., : -self.years - 1] @ absorbed
        self._pulls /= self.inflation**2
        self.scan = RunScan(information / self.inflation**2, least_sd)
        log_scales = point[-self.years - 1 : -1]
        self.slope = self._pulls.sum(axis=(0, 1)) + self.scan.information @ log_scales

    def errors(self, count: int, rng: np.random.Generator) -> HonestErrors:
        catch = rng.normal(-(self.catch_sd**2) / 2, self.catch_sd, (count, self.years))
        signs = rng.choice([-self.inflation, self.inflation], (count, *self._pulls.shape[:2]))
        return HonestErrors(catch, signs)

    def slopes(self, errors: HonestErrors) -> Float[np.ndarray, "data_set year"]:
        """Return the value that `slope` would have in each simulated data set."""
        return np.tensordot(errors.signs, self._pulls) - errors.catch @ self.scan.information

    def data_set(self, errors: HonestErrors, number: int) -> Data:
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
        np.append(vector[:-1], math.log(catch_sd)) for vector in (start, box.lower, box.upper)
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


REFITS = 99
_LEAST_REPLICATES = round(1 / DETECTION_LEVEL) - 1
_AT_ONCE = 250


def check_replicates(count: int) -> None:
    if not _LEAST_REPLICATES <= count <= 100_000:
        raise InputError(
            f"the detection test needs {_LEAST_REPLICATES} to 100,000 replicates of honest catch "
            "for its calibration"
        )


def calibrated_detection(
    likelihood: CohortLikelihood,
    data: CohortData,
    start: tuple[Vector, Box],
    replicates: int,
    seed: int,
    refits: int,
) -> Detection:
    """Test for underreported years, against `replicates` simulations of honest catch.

    The range of Z comes from refitting `likelihood` to the first `refits` of the simulations.
    """
    check_replicates(replicates)
    honest = HonestFit(likelihood, *start)
    errors = honest.errors(replicates, np.random.default_rng(seed))
    parts = np.array_split(honest.slopes(errors), math.ceil(replicates / _AT_ONCE))
    by_chance = np.concatenate([honest.scan.scores(part).max(axis=1) for part in parts])
    threshold = np.sort(by_chance)[-math.floor(DETECTION_LEVEL * (replicates + 1) + 1e-9)]
    score = honest.scan.scores(honest.slope).max()

    data_sets = (honest.data_set(errors, number) for number in range(min(refits, replicates)))
    refitted = [
        z
        for data_set in data_sets
        if (z := _z(CohortLikelihood(likelihood.model, {**likelihood.arrays, **data_set}), *start))
        is not None
    ]
    low, high = np.quantile(refitted or [np.full(honest.years, np.nan)], [0.025, 0.975], axis=0)
    return Detection(
        honest_low=data.where_informed(low),
        honest_high=data.where_informed(high),
        flagged=data.where_informed(1.0 * honest.scan.flagged(honest.slope, threshold)) > 0,
        score=float(score),
        threshold=float(threshold),
        p_value=float(1 + (by_chance >= score).sum()) / (1 + replicates),
        replicates=replicates,
        catch_cv=math.sqrt(math.expm1(honest.catch_sd**2)),
    )


def _z(likelihood: CohortLikelihood, start: Vector, box: Box) -> Float[np.ndarray, " year"] | None:
    at = likelihood.evaluate(box.clip(start))
    optimum = at and minimize(likelihood, at, box)
    if not (optimum and optimum.is_stationary):
        return None
    return likelihood(objective.description, optimum.at.point)["detection"]
