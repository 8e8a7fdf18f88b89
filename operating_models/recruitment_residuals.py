"""Future recruitment about a curve that was fitted to one replicate's history."""

import math

import numpy as np

from estimators.parts.stock_recruit import HockeyStick
from simstudy.arrays import Floats
from simstudy.management.stock_recruit import CURVE_NAMES, Curves


def curve_parameters(curve: Curves) -> tuple[float, ...]:
    """Return the fitted curve's log parameters, in the form that the model's own curve takes."""
    log_alpha, log_beta = math.log(curve.alpha[0]), math.log(curve.beta[0])
    if CURVE_NAMES[curve.kind[0]] == "hockey-stick":
        return HockeyStick().through(log_alpha + log_beta, log_beta)
    return log_alpha, log_beta


def smoothed_residuals(past: Floats, rho: float, count: int, rng: np.random.Generator) -> Floats:
    """Draw future residuals as an AR(1) that continues from the last past residual.

    The innovations are the past residuals, resampled through a Gaussian kernel with Silverman's
    bandwidth.
    """
    quartiles = np.quantile(past, [0.25, 0.75])
    spread = min(float(past.std(ddof=1)), float(quartiles[1] - quartiles[0]) / 1.34)
    bandwidth = 0.9 * spread * len(past) ** -0.2
    residuals, last = np.empty(count), past[-1]
    # Year by year, so that a longer horizon changes no earlier draw.
    for year in range(count):
        fresh = past[rng.integers(len(past))] + bandwidth * rng.standard_normal()
        residuals[year] = last = rho * last + math.sqrt(1 - rho**2) * fresh
    return residuals
