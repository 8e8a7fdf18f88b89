"""Standard errors by the delta method, and the intervals of Cadigan et al. (2024).

For those, let Q be the joint precision of the states and the location parameters, and G = JᵀJ its
part from the standardized process errors e. With (Q − G) u = γ Q u and uᵀQu = 1, γ is the share of
direction u that the data determine. For a log quantity with gradient g:

    conditional variance   Σ (gᵀu)² γ
    bias correction        Σ (gᵀu) (uᵀJᵀe) / γ                 over γ > c
    its mean squared error gᵀQ⁻¹g + Σ (gᵀu)² (1 − γ) / γ       over γ > c

Where an observation's variance depends on the states, as under a mean-variance link, two errors
arise that the division by γ magnifies. The observed Hessian then depends on the same residuals as
the pull Jᵀe, and the mode lies to the side where the variance is less. So Q is then the expected
information, and the correction starts from the states' mean.

Finding the u would cost the cube of the years. But Σ u uᵀ / (γ − z) = ((1 − z) Q − G)⁻¹, which
is banded, so the step at c is written as a sum over a few complex poles z instead.
"""

from collections.abc import Mapping, Sequence
from functools import cache, cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from estimators.engine.derivatives import kernels
from estimators.engine.inference.residuals import (
    Floats,
    information_roots,
    linearized,
    process_errors,
)
from estimators.engine.laplace.fitting import Fit
from estimators.engine.model.layout import Yearly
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
        drift, of_parameters, errors = self._drift, self.parameter_covariance, {}
        of_states = blocks + drift @ of_parameters @ drift.mT
        for name, by_state in self.by_state.items():
            if self.by_parameter[name].any():
                total = by_state @ drift + self.by_parameter[name]
                variance = np.vecdot(by_state @ blocks, by_state)
                variance += np.vecdot(total @ of_parameters, total)
            else:
                variance = np.vecdot(by_state @ of_states, by_state)
            errors[name] = np.sqrt(variance)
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


# The step is right to 1e-5 wherever γ is further than the gap from c.
_POLES, _GAP = 14, 1e-4


class Pencil:
    """The matrices Q and G of a confirmed fit, and the gradients of the named quantities."""

    def __init__(self, delta: DeltaMethod, names: Sequence[str]) -> None:
        fit = delta.fit
        laplace, optimum = fit.laplace, fit.optimum
        workings = optimum.at.workings
        self.delta = delta
        location = optimum.free & ~fit.objective.space.dispersion
        self.by_state = np.concatenate([delta.by_state[name] for name in names], axis=1)
        by_parameter = np.concatenate([delta.by_parameter[name] for name in names], axis=1)
        self.by_location = by_parameter[..., location]

        # The corner is the one for which Q⁻¹ has the marginal covariance of those parameters.
        drift = workings.drift[:, location]
        self.q_band = laplace.band(laplace.curvature(fit.mode.point)[2])
        self.q_border = -banded.multiply(self.q_band, np.ascontiguousarray(drift))
        assert optimum.hessian is not None
        marginal = optimum.hessian[np.ix_(location[optimum.free], location[optimum.free])]
        self.q_corner = marginal - drift.T @ self.q_border

        def products(yearly: Yearly) -> tuple[Floats, Floats, Floats, Floats]:
            """Return JᵀJ as band, border and corner, with Jᵀe last, and J in the states."""
            errors, by_lagged, by_theta = linearized(laplace, yearly, fit.point)
            beside = np.dstack([(by_theta * workings.slopes)[..., location], errors])
            return (
                laplace.band_of_blocks(by_lagged.mT @ by_lagged),
                laplace.border_of_blocks(by_lagged.mT @ beside),
                np.tensordot(beside, beside, axes=([0, 1], [0, 1])),
                by_lagged,
            )

        self.g_band, border, corner, _ = products(process_errors)
        self.g_border, self.pull_on_states = border[:, :-1], border[:, -1:]
        self.g_corner, self.pull_on_locations = corner[:-1, :-1], corner[:-1, -1]

        self.to_mean: Floats | float = 0.0
        band, border, corner, slopes = products(information_roots)
        if slopes[:, slopes.shape[1] // 2 :].any():
            self.q_band = self.g_band + band
            self.q_border = self.g_border + border[:, :-1]
            self.q_corner = self.g_corner + corner[:-1, :-1]
            shift = laplace.mode_to_mean(fit.mode)[:, None]
            self.pull_on_states = self.pull_on_states + banded.multiply(self.g_band, shift)
            self.pull_on_locations = self.pull_on_locations + shift[:, 0] @ self.g_border
            self.to_mean = (self.by_state @ delta.by_year(shift))[..., 0]

    def conditional_variance(self) -> Floats:
        # The complex step: (Q + iεG)⁻¹ = Q⁻¹ − iε Q⁻¹ G Q⁻¹.
        step = 1e-20
        variance, _ = self._resolvent_sums([(1, step * 1j, 1 - 1j / step, 0)])
        return variance

    def bias_corrected(self, threshold: float) -> tuple[Floats, Floats]:
        """The correction of each log quantity, and the mean squared error of the result."""
        residues, heights = _sign_poles()
        poles = threshold + 1j * heights
        weights = residues / (2 * poles)
        terms = [(1 - z, -1, w * (1 - z), w) for z, w in zip(poles, weights, strict=True)]
        mean_squared_error, correction = self._resolvent_sums(
            [(1 + 0j, 0, 1 - weights.real.sum(), 0), *terms]
        )
        return self.to_mean + correction, mean_squared_error

    def _resolvent_sums(self, terms: Sequence[tuple[complex, ...]]) -> tuple[Floats, Floats]:
        """With R = (a Q + b G)⁻¹ for each (a, b, v, w): Re Σ v gᵀRg, and Re Σ w gᵀR Jᵀe."""
        inverse = np.zeros(self.q_band.shape)
        variance, shift = np.zeros((2, *self.by_state.shape[:2]))
        for a, b, variance_weight, shift_weight in terms:
            factor = a * self.q_band + b * self.g_band
            banded.factorize(factor)
            inverse += (variance_weight * banded.selected_inverse(factor)).real
            border = a * self.q_border + b * self.g_border
            solved = banded.solve_many(factor, np.hstack([border, self.pull_on_states]))
            reduced = border.T @ solved
            schur_inverse = np.linalg.inv(a * self.q_corner + b * self.g_corner - reduced[:, :-1])
            through_states = (self.by_state @ self.delta.by_year(solved.view(float))).view(complex)
            net = self.by_location - through_states[..., :-1]
            scaled = net @ schur_inverse
            variance += (variance_weight * (scaled * net).sum(axis=-1)).real
            pulled = through_states[..., -1] + scaled @ (self.pull_on_locations - reduced[:, -1])
            shift += (shift_weight * pulled).real
        blocks = banded.diagonal_blocks(inverse, self.delta.fit.laplace.own_positions)
        return variance + ((self.by_state @ blocks) * self.by_state).sum(axis=-1), shift


@cache
def _sign_poles() -> tuple[NDArray[np.floating], NDArray[np.floating]]:
    """The a and b of Zolotarev's best approximation sign(t) ≈ Σ a t / (t² + b²)."""
    from scipy.special import ellipj, ellipkm1

    arguments = np.arange(1, 2 * _POLES) * ellipkm1(_GAP**2) / (2 * _POLES)
    sine, cosine, _, _ = ellipj(arguments, 1 - _GAP**2)
    squares = (_GAP * sine / cosine) ** 2
    poles, zeros = squares[::2], squares[1::2]
    residues = np.array([np.prod(zeros - p) / np.prod(poles[poles != p] - p) for p in poles])
    t = np.geomspace(_GAP, 1, 2000)[:, None]
    values = (residues * t / (t**2 + poles)).sum(axis=1)
    return 2 * residues / (values.min() + values.max()), np.sqrt(poles)
