"""Symmetric banded matrices, real or complex, stored as band[j, d] = matrix[j + d, j].

LAPACK has no selected inverse and no complex symmetric band factor, and a JAX scan over such
short columns takes several times as long, so these few loops are compiled with Numba.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from estimators.engine.native import banded_loops as loops
from estimators.engine.native.loops import compiled_loop
from estimators.engine.native.scratch import scratch_table
from estimators.engine.native.vectors import whole_vectors

Band = NDArray[Any]
Positions = NDArray[np.int64]
"""For each year, where each of its lagged states lies in the matrix; -1 if it is not there."""


def check_length(values: NDArray[Any], length: int) -> None:
    """Compiled loops check no index, so an array of another length must not reach them."""
    if len(values) != length:
        raise ValueError(f"an array has {len(values)} rows, where {length} are needed")


def _room(band: Band) -> NDArray[Any]:
    return scratch_table("loops", 2 * loops.room_for(band.shape[1])).view(band.dtype)


def factorize(band: Band) -> bool:
    """Overwrite with L D Lᵀ: D in column 0, and the unit lower L in the rest.

    The result says whether a real matrix is positive definite.
    """
    return not _factorize(band, _room(band))


@compiled_loop
def _factorize(band: Band, room: NDArray[Any]) -> int:
    return loops.factorize(band, room, len(band))


def solve(factor: Band, right: NDArray[Any]) -> NDArray[Any]:
    """Solve the factorized system for one right-hand side."""
    check_length(right, len(factor))
    _solve(factor, x := np.array(right, factor.dtype))
    return x


@compiled_loop
def _solve(factor: Band, x: NDArray[Any]) -> None:
    loops.solve(factor, x)


def solve_many(factor: Band, right: NDArray[Any]) -> NDArray[Any]:
    """Solve the factorized system for each column of `right`."""
    solve_wide(factor, x := widened(right, factor.dtype))
    return x[:, : right.shape[1]]


def solve_wide(factor: Band, x: NDArray[Any]) -> None:
    """Overwrite right-hand sides that have been `widened` with their solutions."""
    solve_lower(factor, x)
    x *= 1 / factor[:, :1]
    _sweep(factor, x, x, -1.0, True)


def solve_lower(factor: Band, x: NDArray[Any]) -> None:
    """Overwrite a table that has been `widened` with L⁻¹ times it."""
    check_length(x, len(factor))
    check_length(x.T, whole_vectors(x.shape[1]))
    _sweep(factor, x, x, -1.0, False)


def multiply(band: Band, right: NDArray[np.floating]) -> NDArray[np.floating]:
    check_length(right, len(band))
    source = widened(right, float)
    product = band[:, :1] * source
    for is_upper in (False, True):
        _sweep(band, source, product, 1.0, is_upper)
    return product[:, : right.shape[1]]


def widened(table: NDArray[Any], dtype: Any) -> NDArray[Any]:
    """A copy whose rows end in zeros, to fill whole vectors."""
    rows, columns = table.shape
    wide = np.empty((rows, whole_vectors(columns)), dtype)
    wide[:, :columns], wide[:, columns:] = table, 0
    return wide


@compiled_loop
def _sweep(
    band: Band, source: NDArray[Any], target: NDArray[Any], sign: float, is_upper: bool
) -> None:
    loops.sweep(band, source, target, sign, is_upper)


def selected_inverse(factor: Band) -> Band:
    """The entries of the inverse that lie in the band."""
    _invert(factor, _room(factor), inverse := np.empty_like(factor))
    return inverse


@compiled_loop
def _invert(factor: Band, room: NDArray[Any], inverse: Band) -> None:
    loops.invert(factor, room, inverse)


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
