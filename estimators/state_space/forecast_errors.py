"""The uncertainty of a fit's last years, and its process errors, as a forecast needs them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from estimators.engine.derivatives import kernels
from estimators.engine.inference.simulation import lagged_pieces, last_states, yearly_kernels
from estimators.engine.laplace.fitting import Fit
from estimators.engine.native import banded
from simstudy.protocols.estimate import ForecastErrors
from simstudy.stock.stock import Stock


def forecast_errors(stock: Stock, fit: Fit) -> ForecastErrors:
    """Use the delta method, which is exact where log N and log F are the random effects."""
    laplace, workings, ages = fit.laplace, fit.optimum.at.workings, len(stock.ages)
    table, data = laplace.states(fit.point), laplace.data
    of_parameters, covariances = fit.optimum.covariance(), {}
    for at in (len(stock.years) - 2, len(stock.years) - 1):
        states = last_states(table, at, laplace.layout.model.lag)
        by_state, by_parameter, by_error = yearly_kernels(laplace.layout)(
            _slopes, states, fit.theta, np.ascontiguousarray(data[:, at])
        )
        positions = laplace.own_positions[at]
        (given_parameters,) = banded.diagonal_blocks(fit.mode.covariance, positions[None])
        drift = workings.drift[positions] * (positions >= 0)[:, None]
        total = by_state @ drift + by_parameter * workings.slopes
        covariances[stock.years[at]] = (
            by_state @ given_parameters @ by_state.T + total @ of_parameters @ total.T
        )
    steps = by_error @ by_error.T
    return ForecastErrors(
        states=covariances, survival=steps[1:ages, 1:ages], f_steps=steps[ages:, ages:]
    )


def _slopes(
    compiled: kernels.Kernels, states: Array, theta: Array, row: Array
) -> tuple[Array, Array, Array]:
    """The derivatives of a year's log N and log F in its states, parameters and process errors."""

    def logs(now: Array, theta: Array) -> Array:
        report = kernels.yearly_report(compiled)(now, theta, row)
        log_f = report.get("fleet_f_at_age", report["f_at_age"])
        return jnp.concatenate([report["n_at_age"], log_f])

    def drawn(normal: Array) -> Array:
        layout, now = compiled.layout, states[0]
        # A uniform variate of 1 leaves out any heavy tail.
        noise = jnp.stack([normal, jnp.ones_like(normal), normal])
        for name, term in layout.terms(theta, lagged_pieces(layout, states), row).items():
            if term.is_transition:
                at = layout.state_columns[name]
                now = now.at[at].set(term.distribution.draw(noise[:, at], term.value, None))
        return now

    by_state, by_parameter = jax.jacfwd(logs, argnums=(0, 1))(states[0], theta)
    return by_state, by_parameter, by_state @ jax.jacfwd(drawn)(jnp.zeros(states.shape[1]))
