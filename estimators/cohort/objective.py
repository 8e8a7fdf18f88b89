"""A cohort model's compiled functions, and its likelihood as the optimizer's objective."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from estimators.cohort.model import CohortModel, Cohorts, Data, pope_catch, seen_by
from estimators.engine.laplace.search import Box, Evaluation
from estimators.engine.model.parameters import Matrix, Vector
from estimators.engine.native.cache import compiled

_executables: dict[Any, Any] = {}


class CohortLikelihood:
    """A cohort model's likelihood for one data set. Use it within `float64`."""

    far_trials_are_dear = False

    def __init__(self, model: CohortModel, data: Data) -> None:
        self.model, self.arrays, self.data = model, data, jax.device_put(data)
        self._shapes = tuple(np.shape(leaf) for leaf in jax.tree.leaves(data))

    def __call__(self, function: Callable[..., Any], theta: NDArray[np.floating]) -> Any:
        key = function, self.model, self._shapes, theta.shape
        if key not in _executables:
            bound = partial(function, self.model)
            hot = function in (_slope, _hessian, at_draws)
            _executables[key] = compiled(bound, key, (theta, self.data), hot)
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


def _slope(
    model: CohortModel, theta: Float[Array, " parameter"], data: Data
) -> Float[Array, " parameter+1"]:
    value, gradient = jax.value_and_grad(model.nll)(theta, data)
    return jnp.concatenate([value[None], gradient])


def _hessian(
    model: CohortModel, theta: Float[Array, " parameter"], data: Data
) -> Float[Array, "parameter parameter"]:
    return jax.hessian(model.nll)(theta, data)


def quantities(
    model: CohortModel, theta: Float[Array, " parameter"], data: Data
) -> dict[str, Float[Array, "year ..."]]:
    return _quantities_of(model, model.population(theta, data), data)


def _quantities_of(
    model: CohortModel, population: Cohorts, data: Data
) -> dict[str, Float[Array, "year ..."]]:
    scale = jnp.broadcast_to(jnp.exp(population.log_scale)[:, None], population.n.shape)
    at_age = {"n_at_age": population.n, "f_at_age": population.f, "catch_at_age": population.catch}
    return model.series(population, data) | at_age | {"scale": scale}


def description(
    model: CohortModel, theta: Float[Array, " parameter"], data: Data
) -> dict[str, Any]:
    population = model.population(theta, data)
    return {
        "quantities": quantities(model, theta, data),
        "surveys": model.survey_fits(population, data),
        "landings_nll": model.landings_nll(theta, population, data),
        "detection": model.detection(theta, population),
    }


def of_population(
    model: CohortModel, tables: Float[Array, "4 year age"], data: Data
) -> dict[str, Any]:
    """The quantities and what each survey sees, given N, F, M and the spawning weights."""
    n, f, m, spawning_weight = tables
    population = Cohorts(n, f, pope_catch(n, f, m), jnp.zeros(len(n)))
    data = {**data, "m": m, "spawning_weight": spawning_weight}
    return {
        "quantities": _quantities_of(model, population, data),
        "seen": [seen_by(survey, population, data) for survey in model.surveys],
    }


def log_jacobian(
    model: CohortModel, theta: Float[Array, " parameter"], data: Data
) -> dict[str, Float[Array, "year ... parameter"]]:
    return jax.jacfwd(lambda theta: jax.tree.map(jnp.log, quantities(model, theta, data)))(theta)


def survey_jacobian(
    model: CohortModel, theta: Float[Array, " parameter"], data: Data
) -> list[Float[Array, "year _age parameter"]]:
    """The Jacobian of each survey's predicted log indices, with catchability profiled out."""

    def predicted(theta: Float[Array, " parameter"]) -> list[Float[Array, "year _age"]]:
        return [fit["predicted"] for fit in model.survey_fits(model.population(theta, data), data)]

    return jax.jacfwd(predicted)(theta)


def at_draws(
    model: CohortModel, draws: Float[Array, "parameter draw"], data: Data
) -> tuple[Float[Array, " draw"], dict[str, Float[Array, "draw year"]]]:
    """The negative log likelihood and the log series at each column of `draws`."""

    def one(
        theta: Float[Array, " parameter"],
    ) -> tuple[Float[Array, ""], dict[str, Float[Array, " year"]]]:
        series = model.series(model.population(theta, data), data)
        return model.nll(theta, data), jax.tree.map(jnp.log, series)

    return jax.vmap(one, 1)(draws)
