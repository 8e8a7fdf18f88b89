"""Delta-method standard errors, from the uncertainty of the random effects and the parameters."""

from collections.abc import Mapping
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from estimators.engine.derivatives import kernels
from estimators.engine.inference.residuals import Floats
from estimators.engine.laplace.fitting import Fit
from estimators.engine.native import banded


class DeltaMethod:
    """The log quantities of a confirmed fit, linearized in the states and search coordinates."""

    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        laplace, workings = fit.laplace, fit.optimum.at.workings
        jacobian = laplace.report(fit.point, slopes=True)
        years, this_year = laplace.problem.years, slice(-laplace.layout.state_count, None)
        self.by_state, self.by_parameter = {}, {}
        for name, (_, by_lagged, by_theta) in jacobian.items():
            self.by_state[name] = by_lagged[:years, :, this_year]
            self.by_parameter[name] = by_theta[:years] * workings.slopes
        self.parameter_covariance = fit.optimum.covariance()

    def by_year(self, rows: NDArray) -> NDArray:
        """Rearrange rows over the unknown states as year by state, with zero for inactive ones."""
        positions = self.fit.laplace.own_positions
        return rows[positions] * (positions >= 0)[..., None]

    @cached_property
    def _drift(self) -> Floats:
        return self.by_year(self.fit.optimum.at.workings.drift)

    def log_se(self) -> dict[str, Floats]:
        blocks = banded.diagonal_blocks(self.fit.mode.covariance, self.fit.laplace.own_positions)
        errors = {}
        for name, by_state in self.by_state.items():
            total = by_state @ self._drift + self.by_parameter[name]
            variance = ((by_state @ blocks) * by_state).sum(axis=-1)
            errors[name] = np.sqrt(variance + ((total @ self.parameter_covariance) * total).sum(-1))
        return errors

    def parameter_se(self) -> Floats:
        se = np.sqrt(np.diag(self.parameter_covariance)) * self.fit.optimum.at.workings.slopes
        return np.where(self.fit.optimum.free, np.abs(se), np.nan)

    def variance(self, weights: Mapping[str, Floats]) -> float:
        """Return the variance of a weighted sum of log quantities, which may span years."""

        def combined(jacobians: Mapping[str, Floats]) -> Floats:
            pairs = ((weight, jacobians[name]) for name, weight in weights.items())
            terms = [np.einsum("yc,yck->yk", w.reshape(j.shape[:2]), j) for w, j in pairs]
            return np.sum(terms, axis=0)

        by_state = combined(self.by_state)[self.fit.laplace.own_positions >= 0]
        by_state = np.pad(by_state, (0, len(self.fit.laplace.unknowns) - len(by_state)))
        total = by_state @ self.fit.optimum.at.workings.drift + combined(self.by_parameter).sum(0)
        given_parameters = by_state @ banded.solve(self.fit.mode.factor, by_state)
        return float(given_parameters + total @ self.parameter_covariance @ total)


def epsilon_factors(fit: Fit) -> dict[str, Floats]:
    """The factors that correct each single-valued quantity for retransformation bias.

    This is the epsilon method of Thorson and Kristensen (2016): the derivative at ε = 0 of the
    Laplace approximation of log E[exp(ε φ)], worked out instead of taken numerically.
    """
    laplace, mode = fit.laplace, fit.mode
    years, positions = laplace.problem.years, laplace.own_positions
    to_mean = laplace.mode_to_mean(mode)[positions] * (positions >= 0)
    blocks = banded.diagonal_blocks(mode.covariance, positions)
    factors = {}
    for name, tables in laplace.kernels(_report_curvature, fit.point, laplace.data).items():
        slope, hessian = (table[:years] for table in tables)
        spread = ((hessian + slope[:, :, None] * slope[:, None]) * blocks).sum(axis=(1, 2))
        factors[name] = (1 + 0.5 * spread + (slope * to_mean).sum(axis=1))[:, None]
    return factors


def _report_curvature(compiled: kernels.Kernels, point: Array, data: Array) -> dict:
    def singles(now: Array, theta: Array, row: Array) -> dict[str, Array]:
        report = kernels.yearly_report(compiled)(now, theta, row)
        return {name: jnp.squeeze(values) for name, values in report.items() if values.size == 1}

    def yearly(*arguments: Array) -> dict[str, tuple[Array, Array]]:
        slopes, hessians = jax.jacrev(singles)(*arguments), jax.hessian(singles)(*arguments)
        return {name: (slopes[name], hessians[name]) for name in slopes}

    return jax.vmap(yearly, (1, None, 1))(*compiled.layout.split(point), data)
