"""How a fit's likelihood would change if each year's data were shifted.

With e the standardized errors of all terms and D = ∂e/∂δ for the shifts δ, the information in δ is
DᵀD, less what the states and the location parameters can absorb.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from estimators.engine import banded
from estimators.engine.fitting import Fit
from estimators.engine.kernels import Kernels
from estimators.engine.layout import LaggedStates, pack
from estimators.engine.model import Problem

Shift = Callable[[Float[np.ndarray, " year"]], Problem]
"""The fit's problem with a δ for each year. Its data must be linear in δ.

A year's δ may also move the data of the later years whose transitions reach back to it.
"""


@dataclass(frozen=True, eq=False)
class ShiftResponse:
    """The nll is about gradientᵀδ + δᵀ information δ / 2 above the fit's."""

    gradient: Float[np.ndarray, "year shift"]
    information: Float[np.ndarray, "year shift year shift"]


def shift_response(fit: Fit, shifts: Sequence[Shift], held: Collection[int] = ()) -> ShiftResponse:
    """Approximate the likelihood under the shifts, with the parameters at `held` kept fixed."""
    laplace, workings = fit.laplace, fit.optimum.at.workings
    years, count = laplace.problem.years, len(shifts)
    period, rows = laplace.layout.model.lag + 1, np.arange(years)
    point, data, results, columns = fit.point, laplace.data, [], []
    for number, shift in enumerate(shifts):
        # Years this far apart move no term in common, so one pass serves them all.
        for phase in range(period):
            move = pack(shift(1.0 * (rows % period == phase)), laplace.layout.years)[1] - data
            results.append(laplace.kernels(_along, point, laplace.data, move))
            columns.append(np.maximum(rows - (rows - phase) % period, 0) * count + number)
    slopes, errors, by_state, by_theta = (
        np.stack(each, axis=-1)[:years] for each in zip(*results, strict=True)
    )
    at, size = np.stack(columns, axis=-1), years * count

    gradient, information = np.zeros(size), np.zeros((size, size))
    pull, cross = np.zeros((len(laplace.unknowns) + 1, size)), np.zeros((size, len(fit.theta)))
    np.add.at(gradient, at, slopes)
    np.add.at(information, (at[:, :, None], at[:, None]), errors.mT @ errors)
    np.add.at(pull, (laplace.positions[:years, :, None], at[:, None]), by_state)
    np.add.at(cross, at, by_theta.mT * workings.slopes)
    pull = pull[:-1]
    information -= pull.T @ banded.solve_many(fit.mode.factor, pull)

    location = fit.optimum.free & ~fit.objective.space.dispersion
    location[list(held)] = False
    of_parameters = fit.objective.approximate_hessian(fit.optimum.at)[np.ix_(location, location)]
    cross = (cross + pull.T @ workings.drift)[:, location]
    information -= cross @ np.linalg.pinv(of_parameters, hermitian=True) @ cross.T
    shape = years, count
    return ShiftResponse(gradient.reshape(shape), information.reshape(*shape, *shape))


def _along(kernels: Kernels, point: Array, data: Array, move: Array) -> tuple[Array, ...]:
    """By year, along a move of the data: the nll's slope, the errors' D, Dᵀ∂e/∂x and Dᵀ∂e/∂θ."""
    layout = kernels.layout
    states, theta = layout.split(point)

    def fitted(theta: Array, lagged: LaggedStates, row: Array) -> tuple[Array, Array]:
        terms = layout.terms(theta, lagged, row).values()
        nll = jnp.concatenate([each.nll() for each in terms]).sum()
        return nll, jnp.concatenate([each.residuals() for each in terms])

    def yearly(lagged: LaggedStates, row: Array, move: Array) -> tuple[Array, ...]:
        slope, change = jax.jvp(partial(fitted, theta, lagged), (row,), (move,))[1]
        by_theta, by_piece = jax.vjp(lambda t, x: fitted(t, x, row)[1], theta, lagged)[1](change)
        return slope, change, jnp.hstack([by_piece[p] for p in layout.lagged_columns]), by_theta

    return jax.vmap(yearly, (1, 1, 1))(layout.lagged_states(states), data, move)
