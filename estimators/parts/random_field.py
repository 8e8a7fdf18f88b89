"""A Gaussian random field over year and age, as SAM has for weights, maturity and mortality.

Let e be a cell's deviation from its age's mean, s a scale, and φ₁ and φ₂ the strengths of the links
along years and along cohorts. The negative log likelihood of n cells is
n log(s √2π) − ½ log det Q + eᵀQe / 2s², where

    eᵀQe = Σ e[y,a]² + φ₁ Σ (e[y,a] − e[y−1,a])² + φ₂ Σ (e[y,a] − e[y−1,a−1])²

A third φ, if there is one, adds to the first at the oldest age. The squares reach one year back,
and so serve as a transition. Only log det Q does not split over the years, and Q is banded.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from estimators.engine.distributions.special_functions import LOG_ROOT_TWO_PI
from estimators.engine.native import banded
from simstudy.arrays import Floats


@dataclass(frozen=True)
class FieldYear:
    """One year's part of the density. `has_last` is 0 in the first year."""

    mean: Float[Array, " age"]
    log_sd: Float[Array, "1"]
    phi: Float[Array, " link"]
    last: Float[Array, " age"]
    has_last: Float[Array, "1"]

    def _errors(self, value: Array) -> Sequence[Array]:
        ages, now, last = np.arange(len(value)), value - self.mean, self.last - self.mean
        by_year = self.phi[0] + (self.phi[2] * (ages == ages[-1]) if len(self.phi) > 2 else 0.0)
        younger = jnp.concatenate([jnp.zeros(1), last[:-1]])
        scale = jnp.exp(-self.log_sd)
        return (
            scale * now,
            scale * jnp.sqrt(by_year) * self.has_last * (now - last),
            scale * jnp.sqrt(self.phi[1]) * (ages > 0) * self.has_last * (now - younger),
        )

    def nll(self, value: Array, present: Array | None) -> Array:
        squares = sum(error**2 for error in self._errors(value))
        return self.log_sd + LOG_ROOT_TWO_PI + 0.5 * squares

    def residuals(self, value: Array, present: Array | None) -> Array:
        """Return three residuals for each cell, one for each sum of squares."""
        return jnp.concatenate(self._errors(value))

    def draw(self, noise: Array, value: Array, present: Array | None) -> Array:
        """Leave the value as it is, since `deviations` draws the field as a whole."""
        return value

    def cancelled(self) -> Array:
        return jnp.zeros(1)


@lru_cache(maxsize=64)
def _links(years: int, ages: int) -> Float[np.ndarray, "link cell offset"]:
    """The band of Q's part for each φ."""
    cells, bands = (
        np.arange(years * ages).reshape(years, ages),
        np.zeros((3, years * ages, ages + 2)),
    )
    pairs = (cells[:-1], ages), (cells[:-1, :-1], ages + 1), (cells[:-1, -1], ages)
    for band, (first, offset) in zip(bands, pairs, strict=True):
        band[first, 0] += 1
        band[first + offset, 0] += 1
        band[first, offset] = -1
    return bands


def _factor(phi: Floats, years: int, ages: int) -> banded.Band:
    band = np.tensordot(phi, _links(years, ages)[: len(phi)], 1)
    band[:, 0] += 1
    banded.factorize(band)
    return band


def log_determinant(phi: Floats, years: int, ages: int) -> tuple[float, Floats]:
    """log det Q, and its derivative in each log φ."""
    factor = _factor(phi, years, ages)
    both_triangles = banded.selected_inverse(factor) * (1 + (np.arange(ages + 2) > 0))
    traces = np.tensordot(_links(years, ages)[: len(phi)], both_triangles)
    return float(np.log(factor[:, 0]).sum()), phi * traces


def deviations(phi: Floats, years: int, ages: int, rng: np.random.Generator) -> Floats:
    """A draw of e / s, by year and age."""
    return banded.normal_draw(_factor(phi, years, ages), rng).reshape(years, ages)


def next_year(phi: Floats, ages: int, later_years: int) -> tuple[Floats, Floats]:
    """Given a year's e, the next year's is normal: the matrix of its mean, and its covariance / s².

    The field reaches `later_years` beyond that next year.
    """
    band = np.tensordot(phi, _links(later_years + 2, ages)[: len(phi)], 1)
    band[:, 0] += 1
    upper = sum(np.diag(band[: len(band) - offset, offset], offset) for offset in range(ages + 2))
    precision = upper + np.triu(upper, 1).T
    covariance = np.linalg.inv(precision[ages:, ages:])[:ages, :ages]
    return -covariance @ precision[ages : 2 * ages, :ages], covariance
