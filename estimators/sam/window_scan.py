"""Score statistics for a catch scale in every window, and their distribution under honest catch.

With b and I the slope and the information of the log likelihood in each year's log scale, a window
with the indicator w has the likelihood-ratio statistic (wᵀb)² / (wᵀIw), to second order. With
honest catch b is N(0, I), so draws of it give the distribution of the greatest statistic.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from jaxtyping import Float
from scipy.special import chdtr

from estimators.engine.inference.shifts import DataShift, shift_response
from estimators.engine.laplace.fitting import Fit
from estimators.engine.model.declaration import Problem
from estimators.parts.catch_scale import FixedScale
from estimators.sam.fleets import FleetModel
from estimators.sam.model import SamModel
from simstudy.arrays import Floats
from simstudy.metrics.coverage import NOMINAL_COVERAGE, Z_95
from simstudy.stock.window import year_mask

_DRAWS, _SEED = 4000, 2020


@dataclass(frozen=True, eq=False)
class Chance:
    """The best result of the search over windows, in each of many data sets with honest catch.

    `statistics` holds the greatest likelihood-ratio statistic, and `z` the greatest log catch scale
    in standard errors. Each window has `scales` catch scales.
    """

    statistics: Float[np.ndarray, " draw"]
    z: Float[np.ndarray, " draw"]
    scales: int

    @property
    def se_factor(self) -> float:
        """Standard errors this much larger give intervals that hold for all windows at once."""
        return max(float(np.quantile(self.z, NOMINAL_COVERAGE)) / Z_95, 1.0)

    @property
    def aic_penalty(self) -> float:
        """The penalty for the search, on the scale of the negative log likelihood.

        With it, AIC chooses a catch scale as seldom as it does for a window that is given.
        """
        usual = 2 * self.scales
        return max(float(np.quantile(self.statistics, chdtr(self.scales, usual))) - usual, 0) / 2

    def p_value(self, statistic: float) -> float:
        return float(1 + (self.statistics >= statistic).sum()) / (1 + len(self.statistics))

    def p_value_of_z(self, z: float) -> float:
        return float(1 + (self.z >= z).sum()) / (1 + len(self.z))


class WindowScan:
    """Scores the `windows` from one fit of `sam-fixed`, whose own window need not be among them."""

    def __init__(self, fit: Fit, years: range, windows: Sequence[range]) -> None:
        problem = fit.laplace.problem
        model = problem.model
        assert isinstance(model, SamModel) and isinstance(model.catch_scale, FixedScale)
        scale = model.catch_scale
        count = len(scale.labels)
        own = range(len(fit.theta) - count, len(fit.theta))
        is_scaled = problem.covariates.get("scaled fleets", np.ones((1, 1)))[0]

        def share(fleet: FleetModel) -> float:
            """The scaled share of the fleet's catch. It is rough for a partly scaled sum."""
            members = fleet.sum_of or [fleet.number] * (fleet.number < len(is_scaled))
            return float(is_scaled[list(members)].mean()) if members else 0.0

        # A greater scale moves the errors as a greater reported catch does.
        def raised(key: int, log_scale: Floats) -> Problem:
            observed = dict(problem.observed)
            for term in model.structure.terms:
                cells = [
                    share(f) * (scale.keys[at] == key) for f in term.fleets for at in f.columns
                ]
                observed[term.name] = observed[term.name] + np.outer(log_scale, cells)
            return replace(problem, observed=observed)

        shifts = [DataShift(partial(raised, key)) for key in range(count)]
        response = shift_response(fit, shifts, own)
        now = problem.covariates["in_window"] * fit.theta[own]
        self._slope = np.tensordot(response.information, now) - response.gradient
        self._information = response.information
        self._years = years
        self._choose(windows)

    def of(self, windows: Sequence[range]) -> "WindowScan":
        """Return the scan of other windows, from the same fit."""
        other = copy(self)
        other._choose(windows)
        return other

    def _choose(self, windows: Sequence[range]) -> None:
        self._masks = np.array([year_mask(each, self._years) for each in windows], dtype=float)
        self._covariances = _covariances(self._masks, self._information)

    def statistics(self) -> Float[np.ndarray, " window"]:
        slopes = self._masks @ self._slope
        return np.einsum("wj,wjk,wk->w", slopes, self._covariances, slopes)

    def chance(self) -> Chance:
        """Simulate the search under honest catch, with a fixed seed so that a fit is repeatable."""
        used, count = self._masks.any(axis=0), self._slope.shape[1]
        information = self._information[used][:, :, used].reshape(used.sum() * count, -1)
        masks, (draws, of_draws) = self._masks[:, used], _normal_slopes(information)
        covariances = _covariances(masks, of_draws.reshape(used.sum(), count, -1, count))
        slopes = np.tensordot(masks, draws.reshape(-1, count, _DRAWS), 1)
        estimates = covariances @ slopes
        variances = np.maximum(np.diagonal(covariances, axis1=1, axis2=2), 1e-300)
        z = np.abs(estimates) / np.sqrt(variances)[..., None]
        return Chance((slopes * estimates).sum(axis=1).max(axis=0), z.max(axis=(0, 1)), count)


def _normal_slopes(information: Floats) -> tuple[Floats, Floats]:
    """Draws from N(0, information), one a column, and their covariance.

    Rounding can leave the information with negative eigenvalues, which no draw can have. So a
    window with next to no information must be standardized by this covariance.
    """
    values, vectors = np.linalg.eigh(information)
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    errors = np.random.default_rng(_SEED).standard_normal((len(root), _DRAWS))
    return root @ errors, root @ root


def _covariances(masks: Floats, information: Floats) -> Floats:
    """The covariance of each window's log catch scales."""
    of_windows = np.einsum("wy,yjzk,wz->wjk", masks, information, masks, optimize=True)
    return np.linalg.pinv(of_windows, hermitian=True)
