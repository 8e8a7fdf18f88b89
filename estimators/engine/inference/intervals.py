"""Conditional and bias-corrected intervals (Cadigan et al. 2024).

Let Q be the joint precision of the states and the location parameters, and G = JᵀJ its part
from the standardized process errors e. With (Q − G) u = γ Q u and uᵀQu = 1, γ is the share of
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

from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.typing import NDArray

from estimators.engine.inference.delta_method import DeltaMethod
from estimators.engine.inference.residuals import (
    Floats,
    information_roots,
    linearized,
    process_errors,
)
from estimators.engine.model.layout import Yearly
from estimators.engine.native import banded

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
