"""Symmetric banded matrices, real or complex, stored as band[j, d] = matrix[j + d, j].

LAPACK has no selected inverse and no complex symmetric band factor, and a JAX scan over such
short columns takes several times as long, so these few loops are compiled with Numba.
"""

from typing import Any

import numpy as np
from numba import uint64 as index
from numpy.typing import NDArray

from estimators.engine.native.loops import VECTOR_LENGTH, add_rows, compiled_loop

Band = NDArray[Any]
Positions = NDArray[np.int64]
"""For each year, where each of its lagged states lies in the matrix; -1 if it is not there."""


def check_length(values: NDArray[Any], length: int) -> None:
    """Compiled loops check no index, so an array of another length must not reach them."""
    if len(values) != length:
        raise ValueError(f"an array has {len(values)} rows, where {length} are needed")


def factorize(band: Band) -> bool:
    """Overwrite with L D Lᵀ: D in column 0, and the unit lower L in the rest.

    The result says whether a real matrix is positive definite.
    """
    size, width = band.shape
    return _factorize(band, np.zeros((size, width + VECTOR_LENGTH), band.dtype))


@compiled_loop
def _factorize(band: Band, undivided: Band) -> bool:
    """`undivided` receives the columns of L D, padded with zeros to fill whole vectors."""
    (size, width), padded = band.shape, undivided.shape[1]
    is_positive = True
    for j in range(size):
        for d in range(width):
            undivided[index(j), index(d)] = band[index(j), index(d)]
        for d in range(0, width - 1, VECTOR_LENGTH):
            back = min(j, width - 1 - d)
            walks = (j - back) * width + back, width - 1, (j - back) * padded + back + d, padded - 1
            add_rows(undivided, (j * padded + d, VECTOR_LENGTH), -1.0, band, undivided, walks, back)
        pivot = undivided[j, 0]
        reciprocal = 1 / pivot if pivot != 0 else 0 * pivot
        for d in range(1, width):
            band[index(j), index(d)] = undivided[index(j), index(d)] * reciprocal
        band[j, 0] = pivot
        is_positive &= pivot.real > 0
    return is_positive


def solve(factor: Band, right: NDArray[Any]) -> NDArray[Any]:
    """Solve the factorized system for one right-hand side."""
    check_length(right, len(factor))
    x = np.zeros(len(right) + factor.shape[1], factor.dtype)
    x[: len(right)] = right
    _solve(factor, x)
    return x[: len(right)]


@compiled_loop
def _solve(factor: Band, x: NDArray[Any]) -> None:
    size, width = factor.shape
    for j in range(size):
        value = x[index(j)]
        for d in range(1, width):
            x[index(j + d)] -= factor[index(j), index(d)] * value
    for j in range(size - 1, -1, -1):
        value = x[index(j)] / factor[index(j), 0]
        for d in range(1, width):
            value -= factor[index(j), index(d)] * x[index(j + d)]
        x[index(j)] = value


def solve_many(factor: Band, right: NDArray[Any]) -> NDArray[Any]:
    """Solve the factorized system for each column of `right`."""
    check_length(right, len(factor))
    x = widened(right, factor.dtype)
    _sweep(factor, x, x, True)
    return x[:, : right.shape[1]]


def multiply(band: Band, right: NDArray[np.floating]) -> NDArray[np.floating]:
    check_length(right, len(band))
    source = widened(right, float)
    product = band[:, :1] * source
    _sweep(band, source, product, False)
    return product[:, : right.shape[1]]


def widened(table: NDArray[Any], dtype: Any) -> NDArray[Any]:
    """A copy whose rows end in zeros, to fill whole vectors of real numbers."""
    rows, columns = table.shape
    spare = -columns % VECTOR_LENGTH if dtype == np.dtype(float) else 0
    wide = np.zeros((rows, columns + spare), dtype)
    wide[:, :columns] = table
    return wide


@compiled_loop
def _sweep(band: Band, source: NDArray[Any], target: NDArray[Any], solves: bool) -> None:
    """Add the strict lower triangle times `source`, and then the upper.

    If it `solves`, the source is the target itself: it subtracts, and divides by D in between.
    """
    (size, width), count, sign = band.shape, source.shape[1], -1.0 if solves else 1.0
    for j in range(size):
        far = min(j, width - 1)
        walks = (j - far) * width + far, width - 1, (j - far) * count, count
        add_rows(target, (j * count, count), sign, band, source, walks, far)
    for j in range(size - 1, -1, -1):
        if solves:
            reciprocal = 1 / band[index(j), 0]
            for k in range(count):
                target[index(j), k] *= reciprocal
        far = min(size - 1 - j, width - 1)
        walks = j * width + far, -1, (j + far) * count, -count
        add_rows(target, (j * count, count), sign, band, source, walks, far)


def selected_inverse(factor: Band) -> Band:
    """The entries of the inverse that lie in the band, by Takahashi's recursion."""
    size, width = factor.shape
    # Both triangles, so that the inner loop runs along a row: rows[i, width + d] is (i, i + d).
    rows = np.zeros((size + width, 2 * width + VECTOR_LENGTH), factor.dtype)
    inverse = np.empty_like(factor)
    _invert(factor, rows, np.empty(width + VECTOR_LENGTH, factor.dtype), inverse)
    return inverse


@compiled_loop
def _invert(factor: Band, rows: NDArray[Any], sums: NDArray[Any], inverse: Band) -> None:
    size, width = factor.shape
    count, padded = (width + VECTOR_LENGTH - 2) & -VECTOR_LENGTH, rows.shape[1]
    for j in range(size - 1, -1, -1):
        for d in range(count):
            sums[d] = 0
        walks = (j + 1) * width - 1, -1, (j + width - 1) * padded + 2, 1 - padded
        add_rows(sums, (0, count), -1.0, factor, rows, walks, width - 1)
        diagonal = 1 / factor[index(j), 0]
        for d in range(1, width):
            value = inverse[index(j), index(d)] = sums[index(d - 1)]
            diagonal -= factor[index(j), index(d)] * value
            rows[index(j), index(width + d)] = rows[index(j + d), index(width - d)] = value
        inverse[index(j), 0] = rows[index(j), width] = diagonal


def normal_draw(factor: Band, rng: np.random.Generator) -> NDArray[np.floating]:
    """Draw a normal vector whose precision matrix has this factor."""
    scaled = np.sqrt(factor[:, 0]) * rng.standard_normal(len(factor))
    # With H = L D Lᵀ, L √D z has covariance H, so solving with it gives covariance H⁻¹.
    right = scaled.copy()
    for offset in range(1, factor.shape[1]):
        right[offset:] += (factor[:, offset] * scaled)[:-offset]
    return solve(factor, right)


def diagonal_blocks(band: Band, positions: Positions) -> NDArray[Any]:
    """For each row of `positions`, the dense block among those states; zero for absent ones."""
    rows, columns = positions[:, :, None], positions[:, None, :]
    there = (rows >= 0) & (columns >= 0)
    return band[np.minimum(rows, columns) * there, np.abs(rows - columns) * there] * there
