"""The null distribution of the test statistics, from simulations of honest catch."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from simstudy.arrays import Floats
from simstudy.protocols.detection import DETECTION_LEVEL
from simstudy.protocols.evidence import Evidence, normal_slopes

_NORMAL_DRAWS, _RESAMPLES, _SEED = 2000, 400, 2026


@dataclass(frozen=True, eq=False)
class Calibration:
    """The greatest statistic of each of the `causes` (columns), in each fitted data set."""

    causes: Sequence[str]
    statistics: Floats

    def of(self, cause: str | None = None) -> Floats:
        """The simulated statistics of one cause, or the greatest of all causes if none is given."""
        if cause is None:
            return self.statistics.max(axis=1)
        return self.statistics[:, self.causes.index(cause)]

    def p_value(self, statistic: float, cause: str | None = None) -> float:
        return p_value_among(self.of(cause), statistic)

    def critical_value(self) -> float:
        """An overall statistic above it has a p-value of at most 5%."""
        count = math.floor(DETECTION_LEVEL * (len(self.statistics) + 1))
        return float(np.sort(self.of())[-count]) if count else math.inf


def p_value_among(simulated: Floats, observed: float) -> float:
    return float(1 + (simulated >= observed).sum()) / (1 + len(simulated))


def share_error(share: float, count: int) -> float:
    return math.sqrt(share * (1 - share) / count)


def resampling_error(values: Floats, statistic: Callable[[Floats], Floats]) -> float:
    """The Monte Carlo standard error of a `statistic` that is taken along the last axis."""
    with np.errstate(invalid="ignore"):
        draws = np.random.default_rng(_SEED).choice(values, (_RESAMPLES, len(values)))
        return float(np.std(statistic(draws))) if len(values) > 1 else math.nan


def normal_approximation(evidence: Evidence) -> Calibration:
    """Calibrate without refits, as if the model were linear and right, random walks included."""
    draws = normal_slopes(evidence.information, _NORMAL_DRAWS).draws
    slopes = np.split(draws, len(evidence.scores))
    greatest = [
        ((scores.indicators @ own) ** 2 / scores.precisions[:, None]).max(axis=0)
        for scores, own in zip(evidence.scores.values(), slopes, strict=True)
    ]
    return Calibration(list(evidence.scores), np.transpose(greatest))
