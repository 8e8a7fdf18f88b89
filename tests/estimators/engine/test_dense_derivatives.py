"""Both routes to the derivatives against a dense `jax.hessian` of the whole joint density."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.special import gammaln

from estimators.engine.derivatives.taped import TapedDerivatives
from estimators.engine.derivatives.xla_derivatives import XlaDerivatives
from estimators.engine.distributions.continuous import Normal
from estimators.engine.laplace.approximation import Laplace
from estimators.engine.model.declaration import Problem
from estimators.engine.model.parameters import Block
from estimators.engine.native.xla import float64
from estimators.engine.tape import graph

YEARS = 4


@jax.custom_jvp
def no_value_but_a_slope(x):
    return jnp.zeros_like(x)


no_value_but_a_slope.defjvps(lambda change, _, x: x * change)

# Each is the mean of an observation, from the states, a parameter and the year's switch.
GUARDED = {
    "by data": lambda x, p, on: jnp.where(on > 0.9, x[:1] * x[1:2], 0.0),
    "by a state": lambda x, p, on: jnp.where(x[:1] > 0.5, x[1:2] * x[2:3], p),
    "by a parameter": lambda x, p, on: jnp.where(p > 0.5, x[:1] * x[3:4], x[1:2]),
    "against no number": lambda x, p, on: jnp.nan_to_num(x[2:3] * x[4:5]),
    "no state": lambda x, p, on: p,
}
BEYOND_TAPES = {
    "a branch": lambda x, p, on: lax.cond(on[0] > 0.9, lambda: x[:1] * x[4:], lambda: p),
    "a moving index": lambda x, p, on: x[(3 * on).astype(int)] * x[4:],
    "a sort": lambda x, p, on: jnp.sort(x[:3])[:1] * x[3:4],
    "differences": lambda x, p, on: jnp.diff(jnp.sort(x[1:3])) + jnp.sin(x[:1]) - jnp.cos(x[:1]),
    "a function": lambda x, p, on: jnp.where(on > 0.9, gammaln(x**2 + 1)[2:3] * x[:1], 1.0),
    "added in place": lambda x, p, on: x.at[np.array([0, 0])].add(x[1:3] ** 2)[:1],
    "a slope alone": lambda x, p, on: no_value_but_a_slope(x[:1]) + x[1:2],
}
MEANS = GUARDED | BEYOND_TAPES


@dataclass(frozen=True)
class Switched:
    names: tuple[str, ...]

    lag = 1
    state_sizes = {"x": 5}  # noqa: RUF012
    parameters = (Block("p", ("",)),)

    def transition(self, past, now, theta, year):
        last = past[0]["x"]
        return {"x": Normal(jnp.where(year["on"] > 0.9, last[::-1], last), jnp.zeros(5))}

    def observation(self, now, theta, year):
        mean = {name: MEANS[name](now["x"], theta["p"], year["on"]) for name in self.names}
        return {name: Normal(mean[name], theta["p"]) for name in self.names}

    def report(self, now, theta, year):
        return {"level": now["x"]}


@pytest.fixture(autouse=True)
def double_precision():
    with float64():
        yield


def switched(names):
    rng = np.random.default_rng(1)
    observed = {name: rng.normal(size=(YEARS, 1)) for name in names}
    on = (np.arange(YEARS) % 2.0)[:, None]
    laplace = Laplace(Problem(Switched(tuple(names)), {"on": on}, observed))
    return laplace, laplace.point(rng.uniform(0.2, 1.2, (YEARS, 5)), np.array([0.8]))


def joint_nll(laplace, point):
    layout = laplace.layout
    states, theta = layout.split(point)

    def of_year(lagged, row):
        return sum(term.nll().sum() for term in layout.terms(theta, lagged, row).values())

    return jax.vmap(of_year, 1)(layout.lagged_states(states), laplace.data).sum()


def dense(derivatives, values):
    """The Hessian in a point's states, from each year's entries."""
    hessian = np.zeros((5 * YEARS, 5 * YEARS))
    by_entry = values.reshape(-1, YEARS)
    for (row, column), by_year in zip(derivatives.entries, by_entry, strict=True):
        for year, value in enumerate(by_year):
            i, j = (at % 5 * YEARS + max(year - 1 + at // 5, 0) for at in (row, column))
            hessian[i, j] += value
            if row != column:
                hessian[j, i] += value
    return hessian


def assert_dense_derivatives(laplace, point, derivatives):
    def everything(point):
        nll = lambda point: joint_nll(laplace, point)  # noqa: E731
        return nll(point), jax.grad(nll)(point), jax.hessian(nll)(point)

    nll, gradient, hessian = map(np.asarray, jax.jit(everything)(point))
    data, length = laplace.data, len(derivatives.entries) * YEARS
    output = derivatives.curvature(point, data)
    assert output[-1] == pytest.approx(nll, rel=1e-12)
    assert output[length:-1] == pytest.approx(gradient[:-1], abs=1e-11)
    assert dense(derivatives, output[:length]) == pytest.approx(hessian[:-1, :-1], abs=1e-11)
    with_parameter = derivatives.trace_gradient(point, data, np.zeros(length))[:-1]
    assert with_parameter == pytest.approx(gradient, abs=1e-11)


def test_a_tape_keeps_every_guarded_term():
    laplace, point = switched(GUARDED)
    assert isinstance(laplace.derivatives, TapedDerivatives)
    assert_dense_derivatives(laplace, point, laplace.derivatives)


@pytest.mark.slow
def test_xla_keeps_every_term_however_it_is_guarded():
    laplace, point = switched(MEANS)
    assert isinstance(laplace.derivatives, XlaDerivatives)
    assert_dense_derivatives(laplace, point, laplace.derivatives)


def test_both_routes_give_the_same_derivatives_in_the_parameters():
    laplace, point = switched(["by a parameter"])
    on_tape, by_xla = laplace.derivatives, XlaDerivatives(laplace.layout)
    assert isinstance(on_tape, TapedDerivatives)
    at = point, laplace.data
    for ours, theirs in zip(on_tape.sensitivities(*at), by_xla.sensitivities(*at), strict=True):
        assert ours == pytest.approx(theirs, abs=1e-11)
    direction = np.linspace(-1, 2, laplace.state_size)
    expected = by_xla.mixed_derivative(*at, direction)
    assert on_tape.mixed_derivative(*at, direction) == pytest.approx(expected, abs=1e-11)


def test_a_model_too_long_for_a_tape_is_compiled_by_xla(monkeypatch, tmp_path):
    monkeypatch.setenv("SIMSTUDY_CACHE", str(tmp_path))
    monkeypatch.setattr(graph, "MOST_NODES", 15)
    laplace, point = switched(["by data", "no state"])
    assert isinstance(laplace.derivatives, XlaDerivatives)
    assert_dense_derivatives(laplace, point, laplace.derivatives)


def test_an_observation_may_not_take_the_place_of_a_transition(monkeypatch):
    monkeypatch.setitem(MEANS, "x", GUARDED["no state"])
    with pytest.raises(ValueError, match="'x' names both a random effect and an observation"):
        switched(["x"])[0].derivatives  # noqa: B018
