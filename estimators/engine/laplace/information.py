"""The average-information matrix of the parameters, and the mode's derivative in them."""

import numpy as np
from numpy.typing import NDArray

from estimators.engine.laplace.approximation import Laplace
from estimators.engine.laplace.inner import Mode
from estimators.engine.model.parameters import Matrix
from estimators.engine.native import banded
from estimators.engine.native.loops import compiled_loop
from estimators.engine.native.scratch import scratch_table
from estimators.engine.native.vectors import (
    LANES,
    Array,
    Value,
    Variable,
    steps,
    traced,
    when,
    where,
    whole_vectors,
)


def drift_of(laplace: Laplace, mode: Mode) -> Matrix:
    """The mode's derivative in the parameters."""
    squares, borders = laplace.derivatives.sensitivities(mode.point, laplace.data)
    return _drift(laplace, mode, _by_unknown(laplace, mode, borders[len(squares) :], "drift"))


def linearize(laplace: Laplace, mode: Mode, dispersion: NDArray[np.bool_]) -> tuple[Matrix, Matrix]:
    """The average-information matrix, and the mode's derivative in the parameters."""
    squares, borders = laplace.derivatives.sensitivities(mode.point, laplace.data)
    average = _by_unknown(laplace, mode, borders[: len(squares)], "average")
    mixed = _by_unknown(laplace, mode, borders[len(squares) :], "drift")
    if len(laplace.multipliers):
        average[laplace.multipliers] = mixed[laplace.multipliers]
    if (yearly := laplace.yearly).count:
        # The yearly parameters take the observed Hessian, as the states do.
        cross = yearly.summed(borders[: len(squares)])
        squares = np.block([[yearly.corner(mode.entries), cross.T], [cross, squares]])
    banded.solve_lower(mode.factor, average)
    pivots, count = mode.factor[:, :1], len(squares)
    average *= np.abs(pivots) ** -0.5
    # A table times its own transpose takes half the work. Only multipliers have negative pivots.
    explained = average.T @ (average * np.sign(pivots) if len(laplace.multipliers) else average)
    # A variance has twice the information that its residuals' derivative suggests.
    scale = np.where(dispersion, 2**0.5, 1.0)
    information = (squares - explained[:count, :count]) * (scale[:, None] * scale)
    return information, _drift(laplace, mode, mixed)


def _drift(laplace: Laplace, mode: Mode, mixed: Matrix) -> Matrix:
    banded.solve_wide(mode.factor, mixed)
    return -mixed[:, : laplace.yearly.count + laplace.layout.parameter_count]


def _by_unknown(laplace: Laplace, mode: Mode, borders: Matrix, use: str) -> Matrix:
    """The `borders` transposed and widened, after the Hessian's border of the yearly parameters."""
    first, index = laplace.yearly.count, laplace.index
    table = scratch_table(use, len(laplace.unknowns), whole_vectors(first + len(borders)))
    by_year = borders.reshape(len(borders), laplace.layout.state_count, laplace.layout.years)
    _transpose(by_year, index.of_year, first, table)
    if first:
        table[:, :first] = laplace.yearly.border(mode.entries)
    return table


@compiled_loop
def _transpose(
    borders: NDArray[np.floating], positions: banded.Positions, first: int, table: Matrix
) -> None:
    _scatter(borders, positions, first, table)


@traced
def _scatter(borders: Array, positions: Array, first: Value, table: Array) -> None:
    """Most parameters meet only a few of the states, so the rows of zeros are passed over."""
    (parameters, states, years), (size, count) = borders.shape, table.shape
    table.clear(size * count)
    for state in steps(0, states):
        for parameter in steps(0, parameters):
            row, is_used = (
                borders.after((parameter * states + state) * years),
                Variable(table.zeros),
            )
            for year in steps(0, years, LANES):
                is_used.value += where(row.load(year, years - year).equals(0), 0, 1)
            with when(is_used.value.sum() > 0):
                for year in steps(0, positions.shape[0]):
                    with when((position := positions[year * states + state]) >= 0):
                        table[position * count + first + parameter] = row[year]
