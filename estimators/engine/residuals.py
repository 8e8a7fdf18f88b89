"""A fit's residuals with their derivatives, and the one-step-ahead residuals that follow."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from estimators.engine.fitting import Fit
from estimators.engine.laplace import Laplace
from estimators.engine.layout import LaggedStates, Layout, Yearly
from estimators.engine.parameters import Vector

Floats = NDArray[np.floating]

_DIFFUSE_PRECISION = 1e-7
_MOST_PREDICTIVE_VARIANCE = 1e4


def process_errors(layout: Layout, theta: Array, lagged: LaggedStates, row: Array) -> Array:
    """A year's standardized errors."""
    terms = layout.terms(theta, lagged, row).values()
    return jnp.concatenate([each.residuals() for each in terms if each.is_transition])


def observation_errors(layout: Layout, theta: Array, lagged: LaggedStates, row: Array) -> Array:
    """Like `process_errors`, with the terms in the order in which the model declares them."""
    terms = layout.terms(theta, lagged, row).values()
    return jnp.concatenate([each.residuals() for each in terms if not each.is_transition])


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
    """By year: the errors, and their slopes in the lagged states and in the parameters."""
    return laplace.kernels.by_year(errors, point, laplace.data, slopes=True)


def one_step_ahead(fit: Fit) -> dict[str, Floats]:
    """Each observation's standardized error, given only those before it.

    A Kalman filter runs on the model as linearized about the mode. A residual is NaN where its
    observation is missing, or is the first news of a state that has no density.
    """
    laplace = fit.laplace
    process, process_slopes, _ = linearized(laplace, process_errors, fit.point)
    errors, slopes, _ = linearized(laplace, observation_errors, fit.point)
    residuals = np.full((laplace.problem.years, errors.shape[1]), np.nan)
    kept = np.empty(0, dtype=np.int64)
    # What is known, as rows [R z] of the sum of squares |R x + z|². A precision matrix would
    # lose its digits where a process variance is near zero.
    known: Floats = np.empty((0, 1))
    ahead = _from_later_years(laplace, process, process_slopes)
    for year, positions in enumerate(laplace.positions[: len(residuals)]):
        # The filter's state is the deviation from the mode, over the distinct lagged unknowns.
        unknowns = np.unique(positions[positions >= 0])
        known = _moved(known, kept, unknowns)
        kept, selection = unknowns, (positions[:, None] == unknowns).astype(float)
        transition, observation = process_slopes[year] @ selection, slopes[year] @ selection
        known = _triangular(known, np.column_stack([transition, process[year]]))[: len(kept)]

        prior = _triangular(known, ahead[year])[: len(kept)] if ahead else known
        spread = np.linalg.solve(prior[:, :-1].T, observation.T)
        root = _triangular(spread, np.eye(len(observation))).T
        innovations = np.linalg.solve(root, errors[year] - prior[:, -1] @ spread)
        informed = np.diag(root) ** 2 < _MOST_PREDICTIVE_VARIANCE
        residuals[year] = np.where(informed & observation.any(axis=1), innovations, np.nan)
        known = np.vstack([known, np.column_stack([observation, errors[year]])])
    observed = laplace.problem.observed
    ends = np.cumsum([table.shape[-1] for table in observed.values()])
    return dict(zip(observed, np.split(residuals, ends[:-1], axis=1), strict=True))


def _from_later_years(laplace: Laplace, errors: Floats, slopes: Floats) -> list[Floats]:
    """For each year, what the later years' transitions say of its states, as rows [R z].

    That is nothing, unless they are the terms of a random field.
    """
    if not laplace.problem.fields:
        return []
    messages, kept = [], np.empty(0, dtype=np.int64)
    known: Floats = np.empty((0, 1))
    for year, positions in reversed(list(enumerate(laplace.positions))):
        unknowns = np.unique(positions[positions >= 0])
        known, kept = _moved(known, kept, unknowns), unknowns
        messages.append(known)
        transition = slopes[year] @ (positions[:, None] == unknowns)
        known = _triangular(known, np.column_stack([transition, errors[year]]))[: len(kept)]
    return messages[::-1]


def _triangular(*rows: Floats) -> Floats:
    """The upper triangle, with no negative diagonal, that has the rows' sums of squares."""
    triangle = np.asarray(np.linalg.qr(np.vstack(rows), mode="r"))
    return triangle * np.where(np.diag(triangle) < 0, -1, 1)[:, None]


def _moved(known: Floats, old: NDArray, new: NDArray) -> Floats:
    """Integrate out the states that the lags no longer reach, and add the new ones as diffuse."""
    stay = np.isin(old, new)
    leaving = (~stay).sum()
    order = [*np.flatnonzero(~stay), *np.flatnonzero(stay), -1]
    staying = _triangular(known[:, order])[leaving : len(old), leaving:]
    moved = np.sqrt(_DIFFUSE_PRECISION) * np.eye(len(new), len(new) + 1)
    at = np.searchsorted(new, old[stay])
    moved[np.ix_(at, at)], moved[at, -1] = staying[:, :-1], staying[:, -1]
    return moved
