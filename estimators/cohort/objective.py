"""A cohort model's compiled functions, and its likelihood as an objective to search."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from estimators.cohort.model import CohortModel, Data
from estimators.engine.cache import compiled
from estimators.engine.parameters import Vector
from estimators.engine.search import Box, Evaluation, Matrix

_executables: dict[Any, Any] = {}


class CohortLikelihood:
    """Use it within `float64`."""

    far_trials_are_dear = False

    def __init__(self, model: CohortModel, data: Data) -> None:
        self.model, self.data = model, jax.device_put(data)
        self._shapes = tuple(np.shape(each) for each in jax.tree.leaves(data))

    def __call__(self, function: Callable[..., Any], theta: NDArray[np.floating]) -> Any:
        key = function.__name__, self.model, self._shapes, theta.shape
        if key not in _executables:
            bound = partial(function, self.model)
            _executables[key] = compiled(bound, key, CohortModel, (theta, self.data), hot=True)
        return jax.tree.map(np.asarray, _executables[key](theta, self.data))

    def evaluate(self, point: Vector, near: Evaluation | None = None) -> Evaluation | None:
        output = self(_slope, point)
        return (
            Evaluation(point, float(output[0]), output[1:]) if np.isfinite(output).all() else None
        )

    def approximate_hessian(self, at: Evaluation) -> Matrix:
        return self(_hessian, at.point)

    def hessian(self, at: Evaluation, free: NDArray[np.bool_], box: Box) -> Matrix:
        return self(_hessian, at.point)[np.ix_(free, free)]


def _slope(model: CohortModel, theta: Array, data: Data) -> Array:
    value, gradient = jax.value_and_grad(model.nll)(theta, data)
    return jnp.concatenate([value[None], gradient])


def _hessian(model: CohortModel, theta: Array, data: Data) -> Array:
    return jax.hessian(model.nll)(theta, data)


def quantities(model: CohortModel, theta: Array, data: Data) -> dict[str, Array]:
    stock = model.stock(theta, data)
    scale = jnp.broadcast_to(jnp.exp(stock["log_scale"])[:, None], stock["n"].shape)
    at_age = {"n_at_age": stock["n"], "f_at_age": stock["f"], "catch_at_age": stock["catch"]}
    return model.series(stock, data) | at_age | {"scale": scale}


def description(model: CohortModel, theta: Array, data: Data) -> dict[str, Any]:
    stock = model.stock(theta, data)
    return {
        "quantities": quantities(model, theta, data),
        "surveys": model.survey_fits(stock, data),
        "landings_nll": model.landings_nll(theta, stock, data),
        "detection": model.detection(theta, stock),
    }


def log_jacobian(model: CohortModel, theta: Array, data: Data) -> dict[str, Array]:
    return jax.jacfwd(lambda theta: jax.tree.map(jnp.log, quantities(model, theta, data)))(theta)


def at_draws(model: CohortModel, draws: Array, data: Data) -> tuple[Array, dict[str, Array]]:
    """The nll and the log series at each column of `draws`."""

    def one(theta: Array) -> tuple[Array, dict[str, Array]]:
        series = model.series(model.stock(theta, data), data)
        return model.nll(theta, data), jax.tree.map(jnp.log, series)

    return jax.vmap(one, 1)(draws)
