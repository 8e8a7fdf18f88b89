"""Symmetric banded matrices, real or complex, stored as band[j, d] = matrix[j + d, j].

LAPACK has no selected inverse and no complex symmetric band factor, and a JAX scan over such
short columns takes several times as long, so these few loops are compiled with Numba.
"""

from typing import Any

import numpy as np
from numba import uint64 as index
from numpy.typing import NDArray

from estimators.engine.loops import compiled_loop

Band = NDArray[Any]
Positions = NDArray[np.int64]
"""For each year, where each of its lagged states lies in the matrix; -1 if it is not there."""


@compiled_loop
def assemble(
    products: NDArray[np.floating], entries: NDArray[np.int64], positions: Positions, band: Band
) -> None:
    """Add the years' Hessian entries into `band`."""
    for entry in range(len(entries)):
        row, column, first = entries[entry]
        for year in range(len(positions)):
            i, j = positions[year, row], positions[year, column]
            if i >= 0 and j >= 0:
                # Lags before the first year all name that year's states.
                count = 2.0 if i == j and row != column else 1.0
                value = count * products[index(first + year)]
                band[index(min(i, j)), index(abs(i - j))] += value


@compiled_loop
def trace_weights(
    inverse: Band, entries: NDArray[np.int64], positions: Positions, weights: NDArray[np.floating]
) -> None:
    """Set the weights whose product with the Hessian entries is half the trace of inverse · H."""
    for entry in range(len(entries)):
        row, column, first = entries[entry]
        share = 0.5 if row == column else 1.0
        for year in range(len(positions)):
            i, j = positions[year, row], positions[year, column]
            if i >= 0 and j >= 0:
                value = inverse[index(min(i, j)), index(abs(i - j))]
                weights[index(first + year)] = share * value


@compiled_loop
def factorize(band: Band) -> None:
    """Overwrite with L D Lᵀ: D in column 0, and the unit lower L in the rest."""
    size, width = band.shape
    column = np.empty(width, band.dtype)
    for j in range(size):
        reciprocal = 1 / band[j, 0] if band[j, 0] != 0 else 0 * band[j, 0]
        for d in range(1, width):
            column[index(d)] = band[index(j), index(d)]
            band[index(j), index(d)] *= reciprocal
        for c in range(1, min(width, size - j)):
            multiplier = band[index(j), index(c)]
            if multiplier != 0:
                for d in range(width - c):
                    band[index(j + c), index(d)] -= multiplier * column[index(c + d)]


@compiled_loop
def solve(factor: Band, right: NDArray[Any]) -> NDArray[Any]:
    """The solution for one right-hand side."""
    size, width = factor.shape
    x = np.zeros(size + width, factor.dtype)
    x[:size] = right
    for j in range(size):
        value = x[index(j)]
        for d in range(1, width):
            x[index(j + d)] -= factor[index(j), index(d)] * value
    for j in range(size - 1, -1, -1):
        value = x[index(j)] / factor[index(j), 0]
        for d in range(1, width):
            value -= factor[index(j), index(d)] * x[index(j + d)]
        x[index(j)] = value
    return x[:size]


@compiled_loop
def solve_many(factor: Band, right: NDArray[Any]) -> NDArray[Any]:
    """The solutions for the columns of `right`."""
    size, width = factor.shape
    x = right.astype(factor.dtype)
    count = x.shape[1]
    # A row of its own, which the compiler can see that no other overlaps.
    row = np.empty(count, factor.dtype)
    for j in range(size):
        for k in range(count):
            row[index(k)] = x[index(j), index(k)]
        for d in range(1, min(width, size - j)):
            multiplier = factor[index(j), index(d)]
            if multiplier != 0:
                for k in range(count):
                    x[index(j + d), index(k)] -= multiplier * row[index(k)]
    for j in range(size - 1, -1, -1):
        reciprocal = 1 / factor[index(j), 0]
        for k in range(count):
            row[index(k)] = x[index(j), index(k)] * reciprocal
        for d in range(1, min(width, size - j)):
            multiplier = factor[index(j), index(d)]
            if multiplier != 0:
                for k in range(count):
                    row[index(k)] -= multiplier * x[index(j + d), index(k)]
        for k in range(count):
            x[index(j), index(k)] = row[index(k)]
    return x


@compiled_loop
def selected_inverse(factor: Band) -> Band:
    """The entries of the inverse that lie in the band, by Takahashi's recursion."""
    size, width = factor.shape
    reach = width - 1
    # Both triangles, so that the inner loop runs along a row: rows[i, reach + d] is (i, i + d).
    rows = np.zeros((size + reach, 2 * reach + 1), factor.dtype)
    inverse = np.zeros((size, width), factor.dtype)
    for j in range(size - 1, -1, -1):
        for c in range(1, width):
            multiplier = factor[index(j), index(c)]
            if multiplier != 0:
                for d in range(1, width):
                    inverse[index(j), index(d)] -= (
                        multiplier * rows[index(j + c), index(reach - c + d)]
                    )
        diagonal = 1 / factor[index(j), 0]
        for d in range(1, width):
            value = inverse[index(j), index(d)]
            diagonal -= factor[index(j), index(d)] * value
            rows[index(j), index(reach + d)] = rows[index(j + d), index(reach - d)] = value
        inverse[index(j), 0] = rows[index(j), index(reach)] = diagonal
    return inverse


@compiled_loop
def multiply(band: Band, right: NDArray[np.floating]) -> NDArray[np.floating]:
    size, width = band.shape
    product = np.zeros(right.shape)
    for j in range(size):
        for d in range(min(width, size - j)):
            for k in range(right.shape[1]):
                product[j + d, k] += band[j, d] * right[j, k]
                if d:
                    product[j, k] += band[j, d] * right[j + d, k]
    return product


def normal_draw(factor: Band, rng: np.random.Generator) -> NDArray[np.floating]:
    """A normal vector whose precision has this factor."""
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
