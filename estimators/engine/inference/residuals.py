"""A model's standardized errors, linearized about the mode, and its one-step-ahead residuals.

The residuals come from a Kalman filter on those errors. Its state is the deviation from the mode of
a year's lagged unknowns. What is known of it is kept as the rows [R z] of a sum of squares
|R x + z|², with R upper triangular. A precision matrix would lose its digits where a process
variance is near zero.

Where errors are far from normal, as those of small counts are, the filter takes their quantile
residuals at the mode, with the slopes of the standardized errors.
"""

import math
import zlib
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numba import uint64 as index
from numpy.typing import NDArray

from estimators.engine.derivatives import kernels
from estimators.engine.distributions.continuous import WithSpread
from estimators.engine.laplace.approximation import Laplace
from estimators.engine.laplace.fitting import Fit
from estimators.engine.model.layout import ArrayLayout, LaggedStates, Yearly
from estimators.engine.model.parameters import Vector
from estimators.engine.native.banded import Positions
from estimators.engine.native.loops import compiled_loop

Floats = NDArray[np.floating]

_DIFFUSE_PRECISION = 1e-7
_MOST_PREDICTIVE_VARIANCE = 1e4


def process_errors(layout: ArrayLayout, theta: Array, lagged: LaggedStates, row: Array) -> Array:
    """Return a year's standardized process errors."""
    terms = layout.terms(theta, lagged, row).values()
    return jnp.concatenate([term.residuals() for term in terms if term.is_transition])


def observation_errors(
    layout: ArrayLayout, theta: Array, lagged: LaggedStates, row: Array
) -> Array:
    """Return a year's standardized observation errors, in the order that the model declares."""
    terms = layout.terms(theta, lagged, row).values()
    return jnp.concatenate([term.residuals() for term in terms if not term.is_transition])


def all_errors(layout: ArrayLayout, theta: Array, lagged: LaggedStates, row: Array) -> Array:
    """Return a year's standardized process and observation errors."""
    return jnp.concatenate([term.residuals() for term in layout.terms(theta, lagged, row).values()])


def information_roots(layout: ArrayLayout, theta: Array, lagged: LaggedStates, row: Array) -> Array:
    """Like `observation_errors`, for values whose slopes' squares sum to the expected information.

    The first half are the errors of observations that equal their predictions. The second half
    are √2 times the log standard deviations.
    """
    of_means, of_spreads = [], []
    for term in layout.terms(theta, lagged, row).values():
        if not term.is_transition:
            # An interval keeps its bounds, and has a fixed standard deviation.
            distribution = term.distribution
            value = term.value if term.value.ndim > 1 else jax.lax.stop_gradient(distribution.mean)
            of_means.append(distribution.residuals(value, term.present))
            log_sd = distribution.log_sd if isinstance(distribution, WithSpread) else 0.0
            of_spreads.append(2**0.5 * log_sd * term.present)
    return jnp.concatenate(of_means + of_spreads)


def linearized(laplace: Laplace, errors: Yearly, point: Vector) -> tuple[Floats, Floats, Floats]:
    """Return by year the errors, and their derivatives in the lagged states and the parameters.

    The years that pad the problem are left out.
    """
    values, by_state, by_theta = laplace.with_slopes(errors, point)
    years = laplace.problem.all_years
    return values[:years], by_state[:years], by_theta[:years]


class Cells(NamedTuple):
    """A term's tables at the mode, by year and cell. A cell that has no residual may be NaN."""

    means: Floats
    residuals: Floats
    nll: Floats
    is_composition: bool


def fitted_cells(fit: Fit) -> dict[str, Cells]:
    """The random numbers of a quantile residual depend on its term's name and its cell alone."""
    laplace, years, found = fit.laplace, fit.laplace.problem.years, {}
    tables = laplace.kernels.by_year(kernels.cells, fit.point, laplace.data)
    for name, (means, residuals, nll, conditionals) in tables.items():
        if conditionals is not None:
            uniform = np.random.default_rng(zlib.crc32(name.encode())).random(residuals.shape)
            residuals = conditionals.quantile_residuals(uniform)
        found[name] = Cells(means[:years], residuals[:years], nll[:years], conditionals is not None)
    return found


def one_step_ahead(fit: Fit, cells: Mapping[str, Cells] | None = None) -> dict[str, Floats]:
    """Each observation's residual, given only those before it. `cells` are the fitted ones.

    It is NaN where the observation is missing, has no residual, or is the first to inform a random
    effect with a flat prior. A year's compositions come first, since the log of a total is nearly
    linear in the states only once its shares are known.
    """
    laplace, problem = fit.laplace, fit.laplace.problem
    positions = laplace.positions[: problem.all_years]
    firsts = np.where(positions < 0, positions.max(), positions).min(axis=1)
    # A first year whose states are all parameters has no unknown of its own.
    firsts = np.minimum.accumulate(firsts[::-1])[::-1]
    transitions, observations = (
        _rows(*linearized(laplace, errors, fit.point)[:2], positions, firsts)
        for errors in (process_errors, observation_errors)
    )
    cells = cells or fitted_cells(fit)
    terms = [cells[name] for name in problem.observed]
    widths = [term.residuals.shape[1] for term in terms]
    order = np.repeat([not term.is_composition for term in terms], widths).argsort(kind="stable")
    observations = observations[: problem.years]
    observations[..., -1] = np.hstack([term.residuals for term in terms])
    observations[np.isnan(observations[..., -1])] = 0
    observations = np.ascontiguousarray(observations[:, order])
    # An observation that fixed effects alone predict has no slope, and keeps its residual.
    is_observed = observations.any(axis=2)
    ahead = _from_later_years(transitions, positions, firsts) if problem.fields else None
    precisions, nothing = np.ones(observations.shape[:2]), _nothing_known(positions.shape[1])
    known, ignored = nothing, np.empty(transitions.shape[1] + positions.shape[1])
    for year, leaving in enumerate(np.diff(firsts[: problem.years], prepend=0).tolist()):
        known = _moved(known, leaving, nothing)
        _absorb(known, transitions[year], ignored)
        prior = known
        if ahead is not None:
            prior = known.copy()
            _absorb(prior, ahead[year], ignored)
            _absorb(known, observations[year].copy(), precisions[year])
        _absorb(prior, observations[year], precisions[year])
    is_informed = precisions > 1 / _MOST_PREDICTIVE_VARIANCE
    residuals = np.where(is_informed & is_observed, observations[..., -1], np.nan)
    by_term = np.split(residuals[:, order.argsort()], np.cumsum(widths)[:-1], axis=1)
    return dict(zip(problem.observed, by_term, strict=True))


def _rows(errors: Floats, slopes: Floats, positions: Positions, firsts: Positions) -> Floats:
    """By year, the errors' slopes in the unknowns from the year's first on, and the errors."""
    size = positions.shape[1]
    rows = np.concatenate([slopes, errors[..., None]], axis=2)
    columns = np.where(positions < 0, -1, positions - firsts[:, None])
    irregular = (columns != np.arange(size)).any(axis=1)
    rows[irregular, :, :-1] @= columns[irregular, :, None] == np.arange(size)
    return rows


def _from_later_years(transitions: Floats, positions: Positions, firsts: Positions) -> Floats:
    """For each year, what the later years' terms of a random field say of its unknowns.

    The filter runs backwards in time, and so with the unknowns in reverse.
    """
    years, size = positions.shape
    known = nothing = _nothing_known(size)
    messages, ignored = np.empty((years, size, size + 1)), np.empty(transitions.shape[1])
    reverse = [*range(size - 1, -1, -1), size]
    for year in reversed(range(years)):
        known = _moved(known, firsts[min(year + 1, years - 1)] - firsts[year], nothing)
        messages[year] = known[:, reverse]
        _absorb(known, np.ascontiguousarray(transitions[year][:, reverse]), ignored)
    return messages


def _nothing_known(size: int) -> Floats:
    return math.sqrt(_DIFFUSE_PRECISION) * np.eye(size, size + 1)


def _moved(known: Floats, leaving: int, nothing: Floats) -> Floats:
    """Integrate out that many of the first unknowns, and add as many diffuse ones at the end."""
    moved, staying = nothing.copy(), len(known) - leaving
    moved[:staying, :staying] = known[leaving:, leaving:-1]
    moved[:staying, -1] = known[leaving:, -1]
    return moved


@compiled_loop
def _absorb(known: Floats, rows: Floats, precisions: Floats) -> None:
    """Add the rows to what is known, one by one, by Givens rotations.

    That leaves each row's standardized error of prediction in its last column, and the
    reciprocal of the error's variance in `precisions`.
    """
    size = len(known)
    for i in range(len(rows)):
        precision = 1.0
        for j in range(size):
            if rows[i, j] != 0:
                reciprocal = 1 / math.sqrt(known[j, j] ** 2 + rows[i, j] ** 2)
                cosine, sine = known[j, j] * reciprocal, rows[i, j] * reciprocal
                precision *= cosine**2
                for k in range(size + 1 - j):
                    old, new = known[j, index(j + k)], rows[i, index(j + k)]
                    known[j, index(j + k)] = cosine * old + sine * new
                    rows[i, index(j + k)] = cosine * new - sine * old
        precisions[i] = precision
