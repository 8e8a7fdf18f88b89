"""A test of every run of years for underreported catch, against independent errors in catch.

With b and I the slope and the information of the surveys' log likelihood in each year's log catch,
b ~ N(I δ, I). Honest catch has δ ~ N(0, σ²); underreporting adds one μ > 0 in a run of years. A
run's score is the likelihood-ratio statistic, with σ estimated under each of the two.
"""

import math

import numpy as np
from jaxtyping import Float

from simstudy.arrays import YearMask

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
