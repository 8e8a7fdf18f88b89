"""How a fit's likelihood would change if each year's data were shifted.

The gradient in the shifts δ is that of the Laplace approximation, its log determinant included.
With e the standardized errors of all terms and D = ∂e/∂δ, the information in δ is the sum of
squares of what is left of D, after its regression on the derivatives of e in the states and the
location parameters. The observed Hessian in their place could make it negative about a poor fit.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int
from scipy.sparse import csr_array

from estimators.engine.derivatives.kernels import Kernels
from estimators.engine.inference.residuals import Floats, all_errors, linearized
from estimators.engine.laplace.approximation import Laplace
from estimators.engine.laplace.fitting import Fit
from estimators.engine.laplace.inner import Mode
from estimators.engine.model.declaration import Problem
from estimators.engine.model.layout import LaggedStates, Term, density_of, pack
from estimators.engine.native import banded

_DIFFERENCE = 1e-4
# Moves that go together share their work, and a fixed number of them shares its compiled code.
_MOVES_AT_ONCE = 8
_RIDGES = (0.0, *np.logspace(-15, -3, 7))


@dataclass(frozen=True)
class DataShift:
    """The fit's `problem` with a δ for each year. Its data must be linear in δ.

    If it `is_lagged`, a year's δ also moves the data of the years whose transitions reach back.
    """

    problem: Callable[[Float[np.ndarray, " year"]], Problem]
    is_lagged: bool = False


@dataclass(frozen=True, eq=False)
class ProcessShift:
    """Each year's δ is added to the expected values of the marked `states`.

    Its gradient takes the Hessian of the transition to be free of δ, as that of a normal one is.
    """

    states: Bool[np.ndarray, " state"]


@dataclass(frozen=True, eq=False)
class ShiftResponse:
    """The nll is about gradientᵀδ + δᵀ information δ / 2 above the fit's.

    `precisions` are the information in each shift if the states and the parameters were known.
    """

    gradient: Float[np.ndarray, "year shift"]
    information: Float[np.ndarray, "year shift year shift"]
    precisions: Float[np.ndarray, "year shift"]


def shift_response(
    fit: Fit, shifts: Sequence[DataShift | ProcessShift], held: Collection[int] = ()
) -> ShiftResponse:
    """Approximate the likelihood under the shifts, with the parameters at `held` kept fixed."""
    laplace, mode = fit.laplace, fit.mode
    years, count = laplace.problem.years, len(shifts)
    rows = np.arange(years)
    # The mode follows the data, and the log determinant follows the mode.
    integral = laplace.integral(mode)
    adjoint, weights = integral.adjoint, integral.weights
    moves, pushes, columns = [], [], []
    for number, shift in enumerate(shifts):
        is_lagged = isinstance(shift, DataShift) and shift.is_lagged
        period = laplace.layout.model.lag + 1 if is_lagged else 1
        # Years this far apart move no term in common, so one pass serves them all.
        for phase in range(period):
            move, push = np.zeros_like(laplace.data), np.zeros(laplace.layout.state_count)
            if isinstance(shift, DataShift):
                shifted = shift.problem(1.0 * (rows % period == phase))
                move = pack(shifted, laplace.layout.years)[1] - laplace.data
            else:
                push[shift.states] = 1
            moves.append(move)
            pushes.append(push)
            columns.append(np.maximum(rows - (rows - phase) % period, 0) * count + number)
    slopes, changes = _along_each(laplace, mode, adjoint, moves, pushes)
    for number, move in enumerate(moves):
        if move.any():
            slopes[:, number] += _log_determinant_slopes(laplace, mode, weights, move)[:years]
    at, shape = np.stack(columns, axis=-1), (years, count)
    gradient, precisions = (
        np.bincount(at.ravel(), table.ravel(), years * count).reshape(shape)
        for table in (slopes, (changes**2).sum(axis=1))
    )
    information = _information(fit, changes, at, years * count, held)
    return ShiftResponse(gradient, information.reshape(*shape, *shape), precisions)


def _information(
    fit: Fit,
    changes: Float[np.ndarray, "year error move"],
    at: Int[np.ndarray, "year move"],
    size: int,
    held: Collection[int],
) -> Floats:
    """The information in `size` shifts. The shift at `at` makes each of the errors' `changes`."""
    laplace, years = fit.laplace, len(at)
    location = fit.optimum.free & ~fit.objective.space.dispersion
    location[list(held)] = False
    _, by_state, by_theta = linearized(laplace, all_errors, fit.mode.point)
    by_location = (by_theta * fit.optimum.at.workings.slopes)[..., location]

    squares, cross = np.zeros((size, size)), np.zeros((size, location.sum()))
    np.add.at(squares, (at[:, :, None], at[:, None]), changes.mT @ changes)
    np.add.at(cross, at, changes.mT @ by_location[:years])
    corner = np.tensordot(by_location, by_location, axes=([0, 1], [0, 1]))

    # A shift pulls on the states of a few years alone.
    pulls = by_state[:years].mT @ changes
    states, shifts = np.broadcast_arrays(laplace.positions[:years, :, None], at[:, None])
    is_pulled = (states >= 0) & (pulls != 0)
    places = shifts[is_pulled], states[is_pulled]
    of_shifts = csr_array((pulls[is_pulled], places), (size, len(laplace.unknowns)))
    of_location = laplace.border_of_blocks(by_state.mT @ by_location)

    factor = _factor(laplace.band_of_blocks(by_state.mT @ by_state))
    squares -= of_shifts @ banded.solve_many(factor, of_shifts.T.toarray(order="C"))
    solved = banded.solve_many(factor, of_location)
    cross -= of_shifts @ solved
    corner -= of_location.T @ solved
    return squares - cross @ np.linalg.pinv(corner, hermitian=True) @ cross.T


def _factor(squares: banded.Band) -> banded.Band:
    """Factorize a sum of squares, with the least ridge that rounding calls for."""
    for ridge in _RIDGES:
        band = squares.copy()
        band[:, 0] += ridge * (1 + band[:, 0])
        if banded.factorize(band):
            return band
    raise np.linalg.LinAlgError("the derivatives of the standardized errors are not finite")


def _log_determinant_slopes(
    laplace: Laplace, mode: Mode, weights: Floats, move: Float[np.ndarray, "column year"]
) -> Float[np.ndarray, " year"]:
    """By year, the slope of ½ log det H along a move of the data, with the states held fixed."""
    up, down = (
        laplace.derivatives.curvature(mode.point, laplace.data + step * move)[: len(weights)]
        for step in (_DIFFERENCE, -_DIFFERENCE)
    )
    terms = weights * (up - down) / (2 * _DIFFERENCE)
    return terms.reshape(-1, laplace.layout.years).sum(axis=0)


def _along_each(
    laplace: Laplace, mode: Mode, adjoint: Floats, moves: Sequence[Floats], pushes: Sequence[Floats]
) -> tuple[Float[np.ndarray, "year move"], Float[np.ndarray, "year error move"]]:
    """`_along` each move with its push, in the problem's own years."""
    count, spare = len(moves), -len(moves) % _MOVES_AT_ONCE
    batches = (
        np.reshape([*parts, *[parts[0]] * spare], (-1, _MOVES_AT_ONCE, *parts[0].shape))
        for parts in (moves, pushes)
    )
    results = [
        laplace.kernels(_along, mode.point, laplace.data, *batch, adjoint)
        for batch in zip(*batches, strict=True)
    ]
    slopes, changes = (
        np.concatenate(tables, axis=-1)[: laplace.problem.years, ..., :count]
        for tables in zip(*results, strict=True)
    )
    return slopes, changes


def _along(
    kernels: Kernels, point: Array, data: Array, moves: Array, pushes: Array, adjoint: Array
) -> tuple[Array, Array]:
    """By year, the derivatives of an adjusted nll and of the errors, along each of some shifts.

    Each is a move of the data, and a push on the states' expected values. That nll is the joint
    one, less its cancelled part and its slope along the states' `adjoint`.
    """
    layout = kernels.layout
    states, theta = layout.split(point)

    def yearly(lagged: LaggedStates, adjoint: LaggedStates, row: Array, moves: Array) -> Any:
        def adjusted(row: Array, pushed: Array) -> tuple[Array, Array]:
            def terms_at(lagged: LaggedStates) -> list[Term]:
                return [
                    replace(term, value=term.value - pushed[layout.state_columns[name]])
                    if term.is_transition
                    else term
                    for name, term in layout.terms(theta, lagged, row).items()
                ]

            def nll(lagged: LaggedStates) -> Array:
                return density_of(terms_at(lagged))[0].sum()

            value, slope = jax.jvp(nll, (lagged,), (adjoint,))
            _, cancelled, errors = density_of(terms_at(lagged))
            return value - cancelled.sum() - slope, errors

        def along(move: Array, push: Array) -> Any:
            return jax.jvp(adjusted, (row, jnp.zeros_like(push)), (move, push))[1]

        return jax.vmap(along, out_axes=-1)(moves, pushes)

    of_adjoint = layout.lagged_states(adjoint.reshape(states.shape))
    return jax.vmap(yearly, (1, 1, 1, 2))(layout.lagged_states(states), of_adjoint, data, moves)
