"""The backgrounds of the candidate models, and the likelihood of a step on top of each.

A background is a set of flaws that honest data may have: one choice of survey year effects, with or
without a drift in catchability and one in M. Let g and I be the slope and the information of the
log likelihood in the shifts, L a flaw's directions, Q its prior precision, and RRᵀ = Q + LᵀIL.
Integrating the flaw out takes PᵀP from the information, with the pull P = R⁻¹LᵀI. So only the pulls
are kept, and no background's whole information is ever formed.
"""

import math
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
from jaxtyping import Float
from scipy.linalg import block_diag

from estimators.changes.linearization import Loadings, Quadratic, inverse_root
from simstudy.arrays import Floats, Integers
from simstudy.protocols.evidence import Background

YEAR_EFFECTS = ((0.0, 0.0), *product((0.7, 1.4, 2.8), (0.0, 0.5, 0.8)))
"""Each choice of a size, in standard errors of a survey's yearly mean, and an autocorrelation."""
Q_DRIFT_SD, M_DRIFT_SD = 0.05, 0.08
_DRIFTS = tuple(product((0.0, Q_DRIFT_SD), (0.0, M_DRIFT_SD)))
BACKGROUNDS = tuple(Background(*effects, *drifts) for effects in YEAR_EFFECTS for drifts in _DRIFTS)
_WITHOUT_YEAR_EFFECTS = _WITH_A_DRIFT = 0.25
_EIGENVECTORS = 8


def _prior(background: Background) -> float:
    with_effects = (1 - _WITHOUT_YEAR_EFFECTS) / (len(YEAR_EFFECTS) - 1)
    drifts = background.q_drift_sd, background.m_drift_sd
    of_drifts = math.prod(_WITH_A_DRIFT if sd else 1 - _WITH_A_DRIFT for sd in drifts)
    return of_drifts * (with_effects if background.year_effect_size else _WITHOUT_YEAR_EFFECTS)


PRIOR = np.array([_prior(background) for background in BACKGROUNDS])


@cache
def ar1_precision(years: tuple[int, ...], rho: float) -> tuple[Floats, float]:
    """Of a stationary AR(1) with unit variance in those `years`, with its log determinant."""
    correlations = rho ** np.abs(np.subtract.outer(years, years))
    return np.linalg.inv(correlations), -float(np.linalg.slogdet(correlations)[1])


@cache
def walk_loadings(years: range, walking: range) -> Loadings:
    """The leading eigenvectors of a random walk with unit steps in the years `walking`."""
    steps = np.clip(np.array(years) - walking.start, 0, len(walking) - 1)
    values, vectors = np.linalg.eigh(np.minimum.outer(steps, steps))
    return (vectors * np.sqrt(np.maximum(values, 0)))[:, -_EIGENVECTORS:]


class FlawPriors:
    """The priors of a stock's flaws, among shifts of which the surveys' come last.

    `surveys` has each one's years, and the standard error of its yearly mean. `walks` are the
    loadings of a drift with unit steps in catchability, and then as many of one in M.
    """

    def __init__(self, surveys: list[tuple[tuple[int, ...], float]], walks: Loadings) -> None:
        self.walks, self.drift_sds = walks, np.repeat(_DRIFTS, walks.shape[1] // 2, axis=1)
        errors = np.array([error for years, error in surveys for _ in years])
        self.of_surveys, self._errors = slice(len(walks) - len(errors), None), errors
        self._by_rho = {}
        for rho in {rho for _, rho in YEAR_EFFECTS}:
            parts = [ar1_precision(years, rho) for years, _ in surveys if years]
            precision = block_diag(np.zeros((0, 0)), *(precision for precision, _ in parts))
            self._by_rho[rho] = precision / np.outer(errors, errors), sum(log for _, log in parts)

    def year_effects(self, size: float, rho: float) -> tuple[Floats, float]:
        """Their prior precision, and its log determinant."""
        precision, log_determinant = self._by_rho[rho]
        return precision / size**2, log_determinant - 2 * np.log(size * self._errors).sum()


@dataclass(frozen=True, eq=False)
class StepDirections:
    """One cause's steps that last to the end, as `directions` among the shifts at `rows`.

    A window's step is the one at its position in `starts`, less the one at its position in `stops`.
    """

    rows: slice
    directions: Loadings
    starts: Integers
    stops: Integers


class WithFlaws:
    """A likelihood with each background's flaws integrated out: the year effects, then the drifts.

    Its tables run over the choices of year effects, and then over those of drifts. `heights` are
    the log marginal likelihoods of the `BACKGROUNDS`.
    """

    def __init__(self, likelihood: Quadratic, priors: FlawPriors) -> None:
        self.likelihood, self._priors = likelihood, priors
        walks, sds, surveys = priors.walks, priors.drift_sds, priors.of_surveys
        of_surveys, gains = likelihood.information[surveys, surveys], np.zeros(len(YEAR_EFFECTS))
        self._effect_inverses = np.zeros((len(YEAR_EFFECTS), *of_surveys.shape))
        for at, effects in enumerate(YEAR_EFFECTS[1:], 1):
            precision, log_determinant = priors.year_effects(*effects)
            self._effect_inverses[at] = inverse = inverse_root(precision + of_surveys)
            gains[at] = log_determinant / 2 + np.log(inverse.diagonal()).sum()

        of_walks = likelihood.information @ walks
        self._walks_on_effects = self._effect_inverses @ of_walks[surveys]
        left = walks.T @ of_walks - self._walks_on_effects.mT @ self._walks_on_effects
        precisions = np.eye(walks.shape[1]) + sds[..., None] * left[:, None] * sds[:, None]
        self._drift_inverses = np.linalg.inv(np.linalg.cholesky(precisions))

        self._slope_pulls = on_effects, on_drifts = self._pulls(likelihood.slope[:, None])
        gains += (on_effects**2).sum(axis=(1, 2)) / 2
        of_drifts = np.log(self._drift_inverses.diagonal(0, 2, 3)) + on_drifts[..., 0] ** 2 / 2
        self.heights = likelihood.height + (gains[:, None] + of_drifts.sum(axis=2)).ravel()

    def in_windows(
        self, steps: StepDirections
    ) -> tuple[Float[np.ndarray, "background window"], Float[np.ndarray, "background window"]]:
        """The slope and the information of each window's step."""
        rows, directions, starts, stops = steps.rows, steps.directions, steps.starts, steps.stops
        columns = self.likelihood.information[:, rows] @ directions
        (on_effects, on_drifts), (by_effects, by_drifts) = self._pulls(columns), self._slope_pulls

        slope = self.likelihood.slope[rows] @ directions - by_effects.mT @ on_effects
        slope = (slope - (by_drifts.mT @ on_drifts)[:, :, 0]).reshape(len(BACKGROUNDS), -1)
        without_effects = directions.T @ columns[rows] - on_effects.mT @ on_effects
        left, size = on_drifts.mT @ on_drifts, directions.shape[1]
        left = np.subtract(without_effects[:, None], left, out=left).reshape(len(BACKGROUNDS), -1)
        diagonal = left[:, :: size + 1]
        information = -2 * left.take(starts * size + stops, axis=1)
        information += diagonal.take(starts, axis=1)
        information += diagonal.take(stops, axis=1)
        return slope.take(starts, axis=1) - slope.take(stops, axis=1), information

    def drifts(self, background: Background, shifts: Floats) -> tuple[Floats, float]:
        """The posterior mean of the walks' effects, on top of those `shifts`.

        The second result is their effective number of parameters.
        """
        at = divmod(BACKGROUNDS.index(background), len(_DRIFTS))
        _, on_drifts = self._pulls(self.likelihood.moved_to(shifts).slope[:, None])
        inverse, sds = self._drift_inverses[at], self._priors.drift_sds[at[1]]
        return sds * (on_drifts[at][:, 0] @ inverse), float(len(sds) - (inverse**2).sum())

    def _pulls(
        self, columns: Float[np.ndarray, "shift column"]
    ) -> tuple[
        Float[np.ndarray, "effects survey_shift column"],
        Float[np.ndarray, "effects drifts walk column"],
    ]:
        """The pulls on the year effects and on the drifts, of the slope or of columns of I."""
        on_effects = self._effect_inverses @ columns[self._priors.of_surveys]
        left = self._priors.walks.T @ columns - self._walks_on_effects.mT @ on_effects
        return on_effects, (self._drift_inverses * self._priors.drift_sds[:, None]) @ left[:, None]
