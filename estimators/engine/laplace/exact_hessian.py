"""The exact Hessian of the marginal negative log likelihood (nll) in the parameters.

With f the joint nll, H its Hessian in the states x, and Σ = H⁻¹, the marginal nll is
f + ½ log det H at the mode. Hold Σ at its value there, and let

    T = f + ½ tr(Σ H)        v = Σ ∂T/∂x        G = T − vᵀ ∂f/∂x, with v held too

so that the Lagrangian G is stationary in x. If Z is the derivative of the mode and the parameters
in the parameters, and Ḣᵢ that of H along its column i, the Hessian is

    Zᵀ ∇²G Z − ½ tr(Σ Ḣᵢ Σ Ḣⱼ)

The trace seems to need all of Σ. But with H = L D Lᵀ, it is a sum over the columns l of L, their
pivots d, and the block S of Σ that lies within the band below each pivot:

    tr(Σ Ḣᵢ Σ Ḣⱼ) = Σ ḋᵢ ḋⱼ / d² + 2 d l̇ᵢᵀ S l̇ⱼ
"""

import numpy as np
from numba import uint64 as index
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray

from estimators.engine.derivatives.taped import SecondOrder
from estimators.engine.laplace.approximation import Laplace, Mode
from estimators.engine.model.parameters import Matrix, Vector
from estimators.engine.native import banded
from estimators.engine.native.loops import add_rows, compiled_loop

# The derivatives of this many of the band's cells are held at once, so that they stay in the cache.
_CELLS_AT_ONCE = 40_000


def exact_hessian(laplace: Laplace, mode: Mode, drift: Matrix) -> Matrix:
    """Return the Hessian at `mode`. `drift` is the mode's derivative in the parameters."""
    assert laplace.derivatives.second_order
    direction = laplace.solved_in_states(mode, laplace.trace_gradient(mode)[laplace.unknowns])
    weights = laplace.placement.trace_weights(mode.covariance)
    parts = laplace.derivatives.second_order(mode.point, laplace.data, weights, direction)
    yearly, first = laplace.yearly, laplace.yearly.count
    border = np.zeros((drift.shape[1],) * 2)
    border[first:] = parts.mixed[:, laplace.unknowns] @ drift
    hessian = drift.T @ banded.multiply(laplace.band(parts.in_states), drift)
    hessian[first:, first:] += parts.in_parameters
    if first:
        border[:first] = yearly.border(parts.in_states).T @ drift
        border[first:, :first] += yearly.summed(parts.mixed)
        hessian[:first, :first] += yearly.corner(parts.in_states)
    hessian += border + border.T - 0.5 * _traces(laplace, mode, drift, parts)
    if laplace.problem.fields:
        hessian[first:, first:] += _of_normalizer(laplace, mode.point[laplace.state_size :])
    return 0.5 * (hessian + hessian.T)


def _of_normalizer(laplace: Laplace, theta: Vector, step: float = 1e-5) -> Matrix:
    """The Hessian of the random fields' normalizing constant, by central differences.

    Its gradient needs no inner optimisation, so the differences are right to nine digits.
    """
    hessian = np.zeros((len(theta), len(theta)))
    for at in np.flatnonzero(laplace.normalizer(theta)[1]):
        move = step * np.eye(len(theta))[at]
        up, down = laplace.normalizer(theta + move)[1], laplace.normalizer(theta - move)[1]
        hessian[at] = (up - down) / (2 * step)
    return hessian


def _traces(laplace: Laplace, mode: Mode, drift: Matrix, parts: SecondOrder) -> Matrix:
    """Compute tr(Σ Ḣᵢ Σ Ḣⱼ), a few years at a time.

    `slopes` holds those years' columns of each Ḣ, and the neighbouring columns that they reach.
    """
    parameters, drift = drift.shape[1], banded.widened(drift, float)
    (size, width), count, positions = mode.factor.shape, drift.shape[1], laplace.positions
    # No later year adds to a column before this year's first.
    firsts = np.where(positions < 0, size, positions).min(axis=1)
    firsts = np.append(np.minimum.accumulate(firsts[::-1])[::-1], size)
    step = max(_CELLS_AT_ONCE * len(positions) // (size * width * count), 1)
    states, lag = laplace.layout.state_count, laplace.layout.model.lag
    carried = width + lag * states
    slopes = np.zeros((carried + (step + lag) * states, width, count))
    factor, blocks = np.pad(mode.factor, ((width, 0), (0, 0))), _blocks_below(mode.covariance)
    traces, by_year = np.zeros((count, count)), np.ascontiguousarray(parts.slopes.T)
    room = np.empty((2, *slopes.shape))
    of_model = np.arange(laplace.yearly.count, parameters)
    keys = np.hstack([laplace.yearly.of_lags, np.tile(of_model, (len(positions), 1))])
    for year in range(0, len(positions), step):
        years = slice(year, min(year + step, len(positions)))
        start, stop = firsts[years.start], firsts[years.stop]
        of_factor, weighted = room[:, : stop - start]
        _assemble(
            by_year[years],
            parts.places,
            positions[years],
            keys[years],
            drift,
            start - width,
            slopes,
        )
        _factorize(factor[start : stop + width], slopes, of_factor)
        pivots = mode.factor[start:stop, :1]
        weighted[:, 0] = of_factor[:, 0] / pivots**2
        np.matmul(blocks[start:stop] * (2 / pivots[..., None]), of_factor[:, 1:], weighted[:, 1:])
        traces += of_factor.reshape(-1, count).T @ weighted.reshape(-1, count)
        slopes[:carried] = slopes[stop - start :][:carried]
        slopes[carried : carried + stop - start] = 0
    return traces[:parameters, :parameters]


def _blocks_below(band: banded.Band) -> NDArray[np.floating]:
    """For each column, the dense block among the rows of the band below its diagonal."""
    size, reach = len(band), band.shape[1] - 1
    rows = np.zeros((size + reach + 1, 2 * reach + 1))
    for offset in range(reach + 1):
        rows[:size, reach + offset] = rows[offset : size + offset, reach - offset] = band[:, offset]
    down, across = rows.strides
    return as_strided(rows[1:, reach:], (size, reach, reach), (down, down - across, across))


@compiled_loop
def _assemble(
    values: Matrix,
    places: NDArray[np.int64],
    positions: banded.Positions,
    keys: banded.Positions,
    drift: Matrix,
    start: int,
    slopes: NDArray[np.floating],
) -> None:
    """Add these years' part of each Ḣ to `slopes`, which begin at the band's column `start`.

    By year and variable, `keys` say which parameter that is, or are -1.
    """
    width, count = slopes.shape[1], slopes.shape[2]
    for year in range(len(positions)):
        for at in range(len(places)):
            row, column, variable = places[at, 0], places[at, 1], places[at, 2]
            i, j, value = positions[year, row], positions[year, column], values[year, at]
            if i < 0 or j < 0 or value == 0:
                continue
            times = 2.0 if i == j and row != column else 1.0
            first, offset = min(i, j) - start, abs(i - j)
            if keys[year, variable] >= 0:
                slopes[index(first), index(offset), index(keys[year, variable])] += times * value
            elif positions[year, variable] >= 0:
                walks = year * len(places) + at, 0, positions[year, variable] * count, 0
                span = (first * width + offset) * count, count
                add_rows(slopes, span, times, values, drift, walks, 1)


@compiled_loop
def _factorize(
    factor: banded.Band, slopes: NDArray[np.floating], of_factor: NDArray[np.floating]
) -> None:
    """From the derivatives of the band, ḋ and d l̇ for all columns but the first `width`.

    `slopes` are left as d l̇ + ½ ḋ l, in which a column's effect on later ones is symmetric.
    """
    width, count = slopes.shape[1], slopes.shape[2]
    for j in range(width, len(factor)):
        for d in range(width):
            back, cell = width - 1 - d, (j * width + d) * count
            first = (j - back) * width + back
            for one, other in ((first, first + d), (first + d, first)):
                walks = one, width - 1, other * count, (width - 1) * count
                add_rows(slopes, (cell, count), -1.0, factor, slopes, walks, back)
            half = 0.5 * factor[j, d] if d else 0.0
            for k in range(count):
                correction = half * slopes[j, 0, k]
                slopes[j, d, k] -= correction
                of_factor[index(j - width), d, k] = slopes[j, d, k] - correction
