"""The flaws that honest data may have: jumps in F, year effects, and drifts in q and M.

A background is one choice of survey year effects, with or without each of the two drifts.
"""

import math
from functools import cache
from itertools import product

import numpy as np

from estimators.changes.quadratic import Loadings, Quadratic
from simstudy.arrays import Integers
from simstudy.protocols.evidence import Background

YEAR_EFFECTS = ((0.0, 0.0), *product((0.7, 1.4, 2.8), (0.0, 0.5, 0.8)))
"""Each choice of a size, in standard errors of a survey's yearly mean, and an autocorrelation."""
Q_DRIFT_SD, M_DRIFT_SD = 0.05, 0.08
BACKGROUNDS = tuple(
    Background(*effects, *drifts)
    for effects in YEAR_EFFECTS
    for drifts in product((0.0, Q_DRIFT_SD), (0.0, M_DRIFT_SD))
)
_WITHOUT_YEAR_EFFECTS = _WITH_A_DRIFT = 0.25
_EIGENVECTORS = 8
_JUMP_FREEDOM, _JUMP_SCALE, _FIRST_JUMP_SD, _JUMP_ROUNDS = 3, 0.05, 0.3, 15


def _prior(background: Background) -> float:
    with_effects = (1 - _WITHOUT_YEAR_EFFECTS) / (len(YEAR_EFFECTS) - 1)
    drifts = background.q_drift_sd, background.m_drift_sd
    of_drifts = math.prod(_WITH_A_DRIFT if sd else 1 - _WITH_A_DRIFT for sd in drifts)
    return of_drifts * (with_effects if background.year_effect_size else _WITHOUT_YEAR_EFFECTS)


PRIOR = np.array([_prior(each) for each in BACKGROUNDS])


def with_jumps(likelihood: Quadratic, steps: Integers) -> Quadratic:
    """Integrate out the steps in log F at those positions, each of which has a t prior.

    The t distribution is a normal one with an unknown variance. The variances are found by
    expectation maximization, and their own prior is counted, so that heights stay comparable.
    """
    own, variances = likelihood.among(steps), np.full(len(steps), _FIRST_JUMP_SD**2)
    squares = _JUMP_FREEDOM * _JUMP_SCALE**2
    for _ in range(_JUMP_ROUNDS):
        covariance = np.linalg.inv(own.information + np.diag(1 / variances))
        expected_squares = (covariance @ own.slope) ** 2 + covariance.diagonal()
        variances = (squares + expected_squares) / (_JUMP_FREEDOM + 1)
    loadings = np.zeros((len(likelihood.slope), len(steps)))
    loadings[steps, range(len(steps))] = np.sqrt(variances)
    left = likelihood.integrated(loadings)
    penalty = (_JUMP_FREEDOM * np.log(variances) + squares / variances).sum() / 2
    return Quadratic(left.height - penalty, left.slope, left.information)


@cache
def ar1_loadings(years: tuple[int, ...], rho: float) -> Loadings:
    """A stationary AR(1) with unit variance, in the `years` in which it is observed."""
    return np.linalg.cholesky(rho ** np.abs(np.subtract.outer(years, years)))


@cache
def walk_loadings(years: range, walking: range) -> Loadings:
    """The leading eigenvectors of a random walk with unit steps in the years `walking`."""
    steps = np.clip(np.array(years) - walking.start, 0, len(walking) - 1)
    values, vectors = np.linalg.eigh(np.minimum.outer(steps, steps))
    return (vectors * np.sqrt(np.maximum(values, 0)))[:, -_EIGENVECTORS:]
