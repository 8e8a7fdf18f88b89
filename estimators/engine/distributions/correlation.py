"""Correlation structures, each with its own cheapest way to whiten errors.

Whitening divides by the lower Cholesky factor of the correlation among the cells that are
present: each error is taken given those before it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag


class Correlated(Protocol):
    @property
    def matrix(self) -> Array: ...

    def whiten(self, errors: Array, present: Array | None) -> tuple[Array, Array]:
        """Return the whitened errors, and each one's log standard deviation given earlier ones."""


@dataclass(frozen=True)
class Chain:
    """Each cell depends on the one before alone; `links` are the neighbours' correlations.

    `reach` is the furthest that a present cell lies from the last present one before it.
    """

    links: Array
    reach: int = 1

    @property
    def matrix(self) -> Array:
        cells = np.arange(len(self.links) + 1)
        low, high = np.minimum.outer(cells, cells), np.maximum.outer(cells, cells)
        matrix = jnp.ones(low.shape)
        for gap, link in enumerate(self.links):
            matrix *= jnp.where((low <= gap) & (gap < high), link, 1.0)
        return matrix

    def whiten(self, errors: Array, present: Array | None) -> tuple[Array, Array]:
        rho = expected = jnp.zeros(len(errors))
        unbroken = _shifted(self.links, 1, len(errors))
        for back in range(1, min(self.reach, len(self.links)) + 1):
            there = 1.0 if present is None else _shifted(present, back, len(errors))
            rho += unbroken * there
            expected += unbroken * there * _shifted(errors, back, len(errors))
            unbroken *= (1 - there) * _shifted(self.links, back + 1, len(errors))
        return _standardized(errors - expected, 1 - rho**2)


def _shifted(values: Array, by: int, size: int) -> Array:
    return jnp.concatenate([jnp.zeros(by), values[: size - by]])


def reach_of(present: np.ndarray) -> int:
    """The `Chain.reach` that a table of year by cell needs."""
    years, cells = present.nonzero()
    return int(np.diff(cells)[np.diff(years) == 0].max(initial=1))


@dataclass(frozen=True)
class Exchangeable:
    """Every two cells have the correlation `rho`: compound symmetry."""

    rho: Array
    size: int

    @property
    def matrix(self) -> Array:
        return self.rho + (1 - self.rho) * jnp.eye(self.size)

    def whiten(self, errors: Array, present: Array | None) -> tuple[Array, Array]:
        before = np.tri(self.size, k=-1) * (1.0 if present is None else present)
        count = before.sum(axis=1)
        weight = self.rho / (1 + jnp.maximum(count - 1, 0) * self.rho)
        expected = weight * (before * errors).sum(axis=1)
        return _standardized(errors - expected, 1 - count * self.rho * weight)


@dataclass(frozen=True)
class General:
    matrix: Array

    def whiten(self, errors: Array, present: Array | None) -> tuple[Array, Array]:
        _, inverse, log_diagonal = cholesky(self.matrix, present)
        return (inverse * errors).sum(axis=1), log_diagonal


@dataclass(frozen=True)
class Blocks:
    """A block-diagonal correlation. Each block is given by its own correlation and its size."""

    blocks: Sequence[tuple[Correlated | None, int]]

    @staticmethod
    def of(blocks: Sequence[tuple[Correlated | None, int]]) -> Correlated | None:
        is_plain = len(blocks) == 1 or all(block is None for block, _ in blocks)
        return blocks[0][0] if is_plain else Blocks(blocks)

    @property
    def matrix(self) -> Array:
        matrices = (block.matrix if block else jnp.eye(size) for block, size in self.blocks)
        return block_diag(*matrices)

    def whiten(self, errors: Array, present: Array | None) -> tuple[Array, Array]:
        parts, start = [], 0
        for block, size in self.blocks:
            cells, start = slice(start, start + size), start + size
            there = None if present is None else present[cells]
            part = block.whiten(errors[cells], there) if block else (errors[cells], jnp.zeros(size))
            parts.append(part)
        whitened, log_sd = zip(*parts, strict=True)
        return jnp.concatenate(whitened), jnp.concatenate(log_sd)


@dataclass(frozen=True)
class Given:
    """A correlation that comes with the data where `is_given` is 1, and `otherwise` where it is 0.

    Its factor is data too, from `given_tables`, so no evaluation has to compute it.
    """

    otherwise: Correlated | None
    is_given: Array
    given: Array
    inverse_factor: Array
    log_diagonal: Array

    @property
    def matrix(self) -> Array:
        otherwise = jnp.eye(len(self.given)) if self.otherwise is None else self.otherwise.matrix
        return self.is_given * self.given + (1 - self.is_given) * otherwise

    def whiten(self, errors: Array, present: Array | None) -> tuple[Array, Array]:
        whitened = (self.inverse_factor * errors).sum(axis=1)
        if self.otherwise is None:
            return whitened, self.log_diagonal
        modelled, log_sd = self.otherwise.whiten(errors, present)
        is_modelled = 1 - self.is_given
        whitened = self.is_given * whitened + is_modelled * modelled
        return whitened, self.log_diagonal + is_modelled * log_sd


def given_tables(correlations: np.ndarray, present: np.ndarray) -> dict[str, np.ndarray]:
    """The fields of `Given` by year, from correlations that are NaN in a year with none."""
    is_given = ~np.isnan(correlations[:, :1, 0])
    among_present = is_given[..., None] & present[:, :, None] & present[:, None]
    given = np.where(among_present, correlations, np.eye(present.shape[1]))
    factor = np.linalg.cholesky(given)
    return {
        "is_given": is_given,
        "given": given,
        "inverse_factor": np.linalg.inv(factor),
        "log_diagonal": np.log(np.diagonal(factor, axis1=1, axis2=2)),
    }


def _standardized(surprise: Array, variance: Array) -> tuple[Array, Array]:
    return surprise * lax.rsqrt(variance), 0.5 * jnp.log(variance)


def cholesky(correlation: Array, present: Array | None) -> tuple[Array, Array, Array]:
    """The lower factor of the present cells' correlation, its inverse and its log diagonal.

    Written out, because executables that call LAPACK cannot be reloaded from a cache safely.
    """
    size = len(correlation)
    identity = jnp.eye(size)
    if present is not None:
        correlation = (correlation - identity) * jnp.outer(present, present) + identity

    def eliminate(rest: Array, unit: Array) -> tuple[Array, tuple[Array, Array]]:
        row = unit @ rest
        pivot = row[:size] @ unit
        row = row * lax.rsqrt(pivot)
        return rest - jnp.outer(row[:size], row), (row, 0.5 * jnp.log(pivot))

    start: Array = jnp.hstack([correlation, identity])
    steps: tuple[Array, Array] = lax.scan(eliminate, start, jnp.asarray(identity))[1]
    rows, log_diagonal = steps
    return rows[:, :size].T, rows[:, size:], log_diagonal
