"""The traces tr(Σ Ḣᵢ Σ Ḣⱼ) of the exact Hessian, in the symbols of `exact_hessian`.

A trace seems to need all of Σ. But with H = L D Lᵀ, it is a sum over the columns l of L, their
pivots d, and the block S of Σ that lies within the band below each pivot:

    tr(Σ Ḣᵢ Σ Ḣⱼ) = Σ ḋᵢ ḋⱼ / d² + 2 d l̇ᵢᵀ S l̇ⱼ
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from estimators.engine.derivatives.taped import SecondOrder
from estimators.engine.laplace.approximation import Laplace
from estimators.engine.laplace.inner import Mode
from estimators.engine.laplace.unknowns import Unknowns
from estimators.engine.model.parameters import Matrix
from estimators.engine.native.banded import Band
from estimators.engine.native.banded_loops import add_row, side_by_side
from estimators.engine.native.loops import compiled_loop
from estimators.engine.native.scratch import scratch_table
from estimators.engine.native.vectors import (
    LANES,
    Array,
    Value,
    Variable,
    least,
    steps,
    traced,
    where,
    whole_vectors,
)


def traces(laplace: Laplace, mode: Mode, drift: Matrix, parts: SecondOrder) -> Matrix:
    (size, width), parameters = mode.factor.shape, drift.shape[1]
    count = whole_vectors(parameters)
    moves = scratch_table("moves", size + parameters, count)
    moves[:size, :parameters], moves[:size, parameters:] = drift, 0
    moves[size:] = np.eye(parameters, count)
    terms, firsts = _terms(laplace.index, parameters, parts.places.tobytes(), parts.slopes.shape[1])
    ring = scratch_table("ring", 1 << width.bit_length(), width, count)
    plain, weighted = scratch_table("factor slopes", 2, width, count)
    total = scratch_table("traces", count, count)
    total[:] = 0
    _sum_over_columns(
        mode.factor,
        mode.covariance,
        parts.slopes,
        terms,
        firsts,
        moves,
        ring,
        plain,
        weighted,
        total,
    )
    lower = np.tril(total[:parameters, :parameters])
    return lower + np.tril(lower, -1).T


@lru_cache(maxsize=8)
def _terms(
    index: Unknowns, parameters: int, places: bytes, years: int
) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
    """The terms of the Ḣ in the order of the band's cells, and where those of each cell begin.

    A term is a place among the `slopes` of `SecondOrder`, times a row of the moves. Those are the
    derivatives of the unknowns, and then of the parameters, in the parameters.
    """
    (size, width), positions = index.placement.shape, index.of_lags
    row, column, variable = np.frombuffer(places, np.int64).reshape(-1, 3).T
    of_states = np.where(index.yearly.of_lags >= 0, size + index.yearly.of_lags, positions)
    of_model = np.tile(size + np.arange(index.yearly.count, parameters), (len(positions), 1))
    moves = np.hstack([of_states, of_model])[:, variable]
    i, j = positions[:, row], positions[:, column]
    at = np.arange(len(row)) * years + np.arange(len(positions))[:, None]
    # Lags before the first year all name that year's states, so a term may count twice.
    times = ((i >= 0) & (j >= 0) & (moves >= 0)) * (1 + ((i == j) & (row != column)))
    cells = np.minimum(i, j) * width + np.abs(i - j)
    cells, at, moves = (np.repeat(table.ravel(), times.ravel()) for table in (cells, at, moves))
    terms = np.column_stack([at, moves])[np.argsort(cells, kind="stable")]
    firsts = np.r_[0, np.bincount(cells, minlength=size * width).cumsum()]
    return terms.astype(np.int32), firsts.astype(np.int32)


@compiled_loop
def _sum_over_columns(
    factor: Band,
    covariance: Band,
    slopes: Matrix,
    terms: NDArray[np.int32],
    firsts: NDArray[np.int32],
    moves: Matrix,
    ring: NDArray[np.floating],
    plain: Matrix,
    weighted: Matrix,
    total: Matrix,
) -> None:
    for j in range(len(factor)):
        _differentiate(factor, slopes, terms, firsts, moves, ring, j, plain)
        _weigh(factor, covariance, j, plain, weighted)
        _add_lower_product(plain, weighted, total)


@traced
def _differentiate(
    factor: Array,
    slopes: Array,
    terms: Array,
    firsts: Array,
    moves: Array,
    ring: Array,
    j: Value,
    plain: Array,
) -> None:
    """Write ḋ and d l̇ of the column j, with a row for each cell.

    The `ring` keeps the latest columns as d l̇ + ½ ḋ l, whose effect on later ones is symmetric.
    """
    length, width, count = ring.shape

    def kept(column: Value) -> Array:
        return ring.after((column & (length - 1)) * width * count)

    for first, vectors in side_by_side(count):
        own = kept(j).after(first)
        for d in steps(0, width):
            cell, totals = j * width + d, [Variable(ring.zeros) for _ in range(vectors)]
            for term in steps(firsts[cell], firsts[cell + 1]):
                move = moves.after(terms[2 * term + 1] * count + first)
                add_row(totals, slopes[terms[2 * term]], move)
            for back in steps(least(width - 1 - d, j), 0, -1):
                lower, earlier = factor.after((j - back) * width), kept(j - back).after(first)
                for one, other in ((back, back + d), (back + d, back)):
                    add_row(totals, lower[one] * -1, earlier.after(other * count))
            half = where(d > 0, 0.5 * factor[cell], 0)
            for k, total in enumerate(totals):
                at = d * count + k * LANES
                # The pivot's own row is the first, and has no correction.
                own.store(at, total.value)
                correction = own.load(k * LANES) * half
                own.store(at, total.value - correction)
                plain.store(first + at, total.value - 2 * correction)


@traced
def _weigh(factor: Array, covariance: Array, j: Value, plain: Array, weighted: Array) -> None:
    """From ḋ and d l̇, write ḋ / d² and 2 S l̇."""
    (size, width), count = factor.shape, plain.shape[1]
    over_pivot, reach = 1 / factor[j * width], least(width, size - j)
    for first, vectors in side_by_side(count):
        for d in steps(0, width):
            totals = [Variable(plain.zeros) for _ in range(vectors)]
            add_row(totals, where(d > 0, 0, 0.5 * over_pivot), plain.after(first))
            for e in steps(1, where((d > 0) & (d < reach), reach, 0)):
                entry = (j + least(d, e)) * width + where(d < e, e - d, d - e)
                add_row(totals, covariance[entry], plain.after(e * count + first))
            for k, total in enumerate(totals):
                weighted.store(d * count + first + k * LANES, total.value * (2 * over_pivot))


@traced
def _add_lower_product(left: Array, right: Array, total: Array) -> None:
    """Add the lower triangle of leftᵀ right, which is half the work that BLAS would do."""
    rows, count = left.shape
    for i in steps(0, count, 4):
        for j in steps(0, i + 4, LANES):
            sums = [Variable(total.load((i + k) * count + j)) for k in range(4)]
            for row in steps(0, rows):
                vector, weights = right.load(row * count + j), left.after(row * count + i)
                for k, own in enumerate(sums):
                    own.value += vector * weights[k]
            for k, own in enumerate(sums):
                total.store((i + k) * count + j, own.value)
