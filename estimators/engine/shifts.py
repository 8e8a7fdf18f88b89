"""How a fit's likelihood would change if each year's observations were shifted.

With e the observations' standardized errors and D = ∂e/∂δ for the shifts δ, the nll has the
gradient Dᵀe. Its information is DᵀD, less what the states and the location parameters can absorb.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from estimators.engine import banded
from estimators.engine.fitting import Fit
from estimators.engine.kernels import Kernels
from estimators.engine.layout import LaggedStates
from estimators.engine.residuals import observation_errors


@dataclass(frozen=True, eq=False)
class ShiftResponse:
    """The nll is about gradientᵀδ + δᵀ information δ / 2 above the fit's."""

    gradient: Float[np.ndarray, "year shift"]
    information: Float[np.ndarray, "year shift year shift"]


def shift_response(
    fit: Fit, shifts: Mapping[str, Float[np.ndarray, "_cell shift"]], held: Collection[int] = ()
) -> ShiftResponse:
    """`shifts` say which cells of an observed term each moves. `held` parameters absorb nothing."""
    laplace, workings = fit.laplace, fit.optimum.at.workings
    years, count = laplace.problem.years, next(iter(shifts.values())).shape[1]
    design = np.vstack(
        [shifts.get(n, np.zeros((t.shape[-1], count))) for n, t in laplace.problem.observed.items()]
    )
    errors, by_state, by_theta = (
        each[:years] for each in laplace.kernels(observation_errors, fit.point, laplace.data)
    )
    by_shift = laplace.kernels(_errors_by_value, fit.point, laplace.data)[:years] @ design

    def by_own_year(blocks: Any) -> Any:
        return np.einsum("yrk,yz->yrzk", blocks, np.eye(years)).reshape(years, -1, years * count)

    direct = by_own_year(by_shift.mT @ by_shift).reshape(years * count, -1)
    pull = laplace.border_of_blocks(by_own_year(by_state.mT @ by_shift))
    information = direct - pull.T @ banded.solve_many(fit.mode.factor, np.ascontiguousarray(pull))

    location = fit.optimum.free & ~fit.objective.space.dispersion
    location[list(held)] = False
    of_parameters = fit.objective.approximate_hessian(fit.optimum.at)[np.ix_(location, location)]
    cross = (by_shift.mT @ (by_theta * workings.slopes)).reshape(years * count, -1)
    cross = (cross + pull.T @ workings.drift)[:, location]
    information -= cross @ np.linalg.pinv(of_parameters, hermitian=True) @ cross.T
    gradient = (by_shift * errors[..., None]).sum(axis=1)
    return ShiftResponse(gradient, information.reshape(years, count, years, count))


def _errors_by_value(kernels: Kernels, point: Array, data: Array) -> Array:
    """By year: the slopes of the observations' errors in the observations."""

    def yearly(theta: Array, lagged: LaggedStates, row: Array) -> Array:
        terms = [
            t for t in kernels.layout.terms(theta, lagged, row).values() if not t.is_transition
        ]
        slopes = (jax.jacfwd(t.distribution.residuals)(t.value, t.present) for t in terms)
        # Both ends of an interval move together.
        return jax.scipy.linalg.block_diag(
            *(jnp.sum(s, tuple(range(1, s.ndim - 1))) for s in slopes)
        )

    return kernels.by_year(yearly, point, data)
