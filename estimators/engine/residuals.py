"""A model's standardized errors, and their derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from estimators.engine.laplace import Laplace
from estimators.engine.layout import LaggedStates, Layout, Yearly
from estimators.engine.parameters import Vector

Floats = NDArray[np.floating]


def process_errors(layout: Layout, theta: Array, lagged: LaggedStates, row: Array) -> Array:
    """Return a year's standardized process errors."""
    terms = layout.terms(theta, lagged, row).values()
    return jnp.concatenate([each.residuals() for each in terms if each.is_transition])


def observation_errors(layout: Layout, theta: Array, lagged: LaggedStates, row: Array) -> Array:
    """Return a year's standardized observation errors, in the order that the model declares."""
    terms = layout.terms(theta, lagged, row).values()
    return jnp.concatenate([each.residuals() for each in terms if not each.is_transition])


def all_errors(layout: Layout, theta: Array, lagged: LaggedStates, row: Array) -> Array:
    """Return a year's standardized process and observation errors."""
    return jnp.concatenate([each.residuals() for each in layout.terms(theta, lagged, row).values()])


def information_roots(layout: Layout, theta: Array, lagged: LaggedStates, row: Array) -> Array:
    """Like `observation_errors`, for values whose slopes' squares sum to the expected information.

    The first half are the errors of observations that equal their predictions. The second half
    are √2 times the log standard deviations.
    """
    of_means, of_spreads = [], []
    for term in layout.terms(theta, lagged, row).values():
        if not term.is_transition:
            # An interval keeps its bounds, and has a fixed standard deviation.
            mean = term.distribution.mean
            value = term.value if term.value.ndim > 1 else jax.lax.stop_gradient(mean)
            of_means.append(term.distribution.residuals(value, term.present))
            of_spreads.append(2**0.5 * getattr(term.distribution, "log_sd", 0.0) * term.present)
    return jnp.concatenate(of_means + of_spreads)


def linearized(laplace: Laplace, errors: Yearly, point: Vector) -> tuple[Floats, Floats, Floats]:
    """Return by year the errors, and their derivatives in the lagged states and the parameters.

    The years that pad the problem are left out.
    """
    values, by_state, by_theta = laplace.kernels.by_year(errors, point, laplace.data, slopes=True)
    years = laplace.problem.all_years
    return values[:years], by_state[:years], by_theta[:years]
