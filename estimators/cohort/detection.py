"""Detection of underreported years, judged against simulations of the same stock's honest catch.

The statistic Z of Bousquet et al. (2010) is far from standard normal: censoring lifts every
year's catch, and Z grows with any error in catch. So Z is given with its range under honest catch,
and years are flagged by `RunScan`. The threshold is that of the best run in each simulation, which
allows for the search.
"""

import math

import numpy as np
from jaxtyping import Float

from estimators.cohort import objective
from estimators.cohort.data import CohortData
from estimators.cohort.honest import HonestFit
from estimators.cohort.objective import CohortLikelihood
from estimators.engine.laplace.search import Box, minimize
from estimators.engine.model.parameters import Vector
from simstudy.errors import InputError
from simstudy.protocols.estimate import DETECTION_LEVEL, Detection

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
    by_chance = np.concatenate([honest.scan.scores(each).max(axis=1) for each in parts])
    threshold = np.sort(by_chance)[-math.floor(DETECTION_LEVEL * (replicates + 1) + 1e-9)]
    score = honest.scan.scores(honest.slope).max()

    data_sets = (honest.data_set(errors, number) for number in range(min(refits, replicates)))
    refitted = [
        z
        for each in data_sets
        if (z := _z(CohortLikelihood(likelihood.model, {**likelihood.arrays, **each}), *start))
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
