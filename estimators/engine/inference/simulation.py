"""Simulating from a model's declared distributions, with any further states that change it.

All years are drawn at once, or else one at a time, so that each can depend on a decision. For a
single year, `states` are by years back and state, with the year itself first.

Further states travel with the model's own, and so are lagged like them. Those that are given, and
have no transition, force the model from outside. `responding` then gives the trajectory that the
same process errors would have taken under that forcing.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from estimators.engine.derivatives.kernels import Kernels, identified, kernels_for
from estimators.engine.distributions.continuous import Distribution
from estimators.engine.laplace.approximation import Laplace
from estimators.engine.laplace.fitting import Fit
from estimators.engine.model.declaration import Model, Named, Problem, SerialModel, Tables
from estimators.engine.model.layout import ArrayLayout, LaggedStates, pack
from estimators.engine.model.parameters import Block, Vector, refuse_unknown
from estimators.engine.native import banded

Kernel = Callable[[Kernels, Array, Array, Array, Named], tuple]


@dataclass(frozen=True, kw_only=True)
class Process:
    """How a simulation of the random effects departs from the model's transitions.

    Those that are `held` keep their values. A random walk with a `persistence` ρ becomes an AR(1)
    about its mean in the given point, whose steps from year to year have the walk's variance. With
    `redraw_first_year`, those with a flat prior in the first year gain one year's process error.
    """

    held: tuple[str, ...] = ()
    persistence: Mapping[str, float] = field(default_factory=dict)
    redraw_first_year: bool = False

    def by_state(self, problem: Problem) -> NDArray[np.floating]:
        """Return the three settings as rows, with a column for each state."""
        sizes = problem.model.state_sizes
        refuse_unknown("random effect", [*self.held, *self.persistence], sizes)
        settings = [
            (n in self.held, self.persistence.get(n, 1.0), self.redraw_first_year) for n in sizes
        ]
        return np.array(settings, dtype=float).T.repeat(list(sizes.values()), axis=1)


def fresh_states(
    laplace: Laplace, point: Vector, rng: np.random.Generator, process: Process | None = None
) -> Vector:
    """Redraw the process errors. Random effects with a flat prior keep their values in `point`."""
    noise = unit_noise(rng, laplace.layout.years, laplace.layout.state_count)
    problem, process, theta = laplace.problem, process or Process(), point[laplace.state_size :]
    states = laplace.states(point).copy()
    for random_field in problem.fields:
        if random_field.state not in process.held:
            drawn = random_field.draw(laplace.layout.by_name(theta), problem.years, rng)
            states[: len(drawn), laplace.layout.state_columns[random_field.state]] = drawn
    point, settings = np.concatenate([states.T.ravel(), theta]), process.by_state(problem)
    drawn = laplace.kernels(_draw_states, point, laplace.data, noise, settings)
    return laplace.point(drawn, laplace.theta(point))


def posterior_states(fit: Fit, rng: np.random.Generator) -> Vector:
    """Draw the random effects from their normal approximation, given data and parameters."""
    point = fit.point
    point[fit.laplace.unknowns] += banded.normal_draw(fit.laplace.precision_factor(fit.mode), rng)
    return fit.laplace.constrained(point, fit.mode)


def joint_draw(fit: Fit, rng: np.random.Generator) -> Vector:
    """Draw parameters and random effects from their joint normal distribution, given the data.

    Parameters are drawn in the search's coordinates, where a variance near zero stays in bounds.
    """
    optimum, point = fit.optimum, posterior_states(fit, rng)
    free, drawn = optimum.free, optimum.at.point.copy()
    root = np.linalg.cholesky(optimum.covariance()[np.ix_(free, free)])
    drawn[free] += root @ rng.standard_normal(free.sum())
    drawn = fit.box.clip(drawn)
    point[fit.laplace.unknowns] += optimum.at.workings.drift @ (drawn - optimum.at.point)
    point = fit.laplace.with_theta(point, fit.objective.space.values(drawn)[0])
    return fit.laplace.constrained(point, fit.mode)


def observation_noise(laplace: Laplace, rng: np.random.Generator) -> Tables:
    tables = laplace.problem.observed.items()
    return {name: unit_noise(rng, laplace.layout.years, table.shape[-1]) for name, table in tables}


def observe(laplace: Laplace, point: Vector, noise: Tables) -> tuple[Tables, Tables]:
    """Simulate observations, with the data's gaps, and return them with the true log quantities."""
    problem, years = laplace.problem, laplace.layout.years

    def draw(data: Any) -> tuple[Tables, Tables]:
        both = laplace.kernels(_draw_observations, point, data, noise)
        drawn, report = ({n: table[: problem.years] for n, table in e.items()} for e in both)
        tables = problem.observed.items()
        return {n: np.where(np.isnan(table), np.nan, drawn[n]) for n, table in tables}, report

    observed, report = draw(laplace.data)
    # With the same noise, each pass settles one more year of what depends on the year before.
    for _ in range(years - 1 if problem.serial else 0):
        serial = {name: observed[name] for name in problem.serial}
        _, data = pack(replace(problem, observed={**problem.observed, **serial}), years)
        observed, _ = draw(data)
    return observed, report


def unit_noise(rng: np.random.Generator, years: int, cells: int) -> NDArray[np.floating]:
    """Draw for each year the normal, uniform and t(3) variates that a `draw` method takes."""
    size, noise = (years, cells), np.empty((years, 3, cells))
    noise[:, 0], noise[:, 1] = rng.standard_normal(size), rng.random(size)
    noise[:, 2] = rng.standard_t(3, size)
    return noise


def _draw_states(
    compiled: Kernels, point: Array, data: Array, noise: Array, process: Array
) -> Array:
    layout = compiled.layout
    by_state, theta = layout.split(point)
    states = by_state.T
    (is_held, rho, redraws_first), centre = process, states.mean(axis=0)

    def advance(past: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        now, row, unit_errors, is_first = inputs

        def terms() -> Any:
            stack = jnp.concatenate([now[None], past])
            return layout.terms(theta, lagged_pieces(layout, stack), row)

        for name in [name for name, term in terms().items() if term.is_transition]:
            term, at = terms()[name], layout.state_columns[name]
            drawn = term.distribution.draw(unit_errors[:, at], term.value, None)
            error, last = drawn - term.distribution.mean, past[0, at]
            reverted = centre[at] + rho[at] * (last - centre[at])
            drawn = jnp.where(rho[at] < 1, reverted + jnp.sqrt((1 + rho[at]) / 2) * error, drawn)
            is_redrawn = is_first & (redraws_first[at] > term.present)
            kept = jnp.where(is_redrawn, term.value + error, term.value)
            now = now.at[at].set(jnp.where(term.present > is_held[at], drawn, kept))
        return jnp.where(is_first, now, jnp.concatenate([now[None], past[:-1]])), now

    first = jnp.broadcast_to(states[0], (layout.model.lag, layout.state_count))
    return lax.scan(advance, first, (states, data.T, noise, jnp.arange(layout.years) == 0))[1]


def _draw_observations(compiled: Kernels, point: Array, data: Array, noise: Named) -> Any:
    layout = compiled.layout
    states, theta = layout.split(point)
    of_year = partial(_observed, layout, theta)
    return jax.vmap(of_year, (1, 1, 0))(layout.lagged_states(states), data, noise)


def _observed(
    layout: ArrayLayout, theta: Array, lagged: LaggedStates, row: Array, noise: Named
) -> tuple[Named, Named]:
    terms = layout.terms(theta, lagged, row)
    drawn = {
        name: terms[name].distribution.draw(errors, terms[name].value, terms[name].present)
        for name, errors in noise.items()
    }
    return drawn, layout.report(theta, lagged, row)


def yearly_kernels(layout: ArrayLayout) -> Kernels:
    """Return the kernels for single years, whose compiled code serves any number of years."""
    return kernels_for(identified(layout.of_any_years))


def last_states(table: NDArray[np.floating], at: int, lag: int) -> NDArray[np.floating]:
    """Return the states of the year `at` and its lags, from a table of year by state."""
    return table[np.maximum(at - np.arange(lag + 1), 0)]


def lagged_pieces(layout: ArrayLayout, states: Array) -> LaggedStates:
    columns = layout.state_columns
    return {(back, name): states[back, columns[name]] for back, name in layout.lagged_columns}


def draw_states(
    compiled: Kernels, states: Array, theta: Array, row: Array, noise: Named
) -> tuple[Array, Named]:
    """Draw the states that `noise` names, in the model's order. Return all, and the report."""
    layout = compiled.layout
    for name in layout.terms(theta, lagged_pieces(layout, states), row):
        if name in noise:
            term = layout.terms(theta, lagged_pieces(layout, states), row)[name]
            drawn = term.distribution.draw(noise[name], term.value, None)
            states = jnp.asarray(states).at[0, layout.state_columns[name]].set(drawn)
    return states[0], layout.report(theta, lagged_pieces(layout, states), row)


def draw_observations(
    compiled: Kernels, states: Array, theta: Array, row: Array, noise: Named
) -> tuple[Named, Named]:
    """Draw the year's observations that `noise` names, and return them with its report."""
    return _observed(compiled.layout, theta, lagged_pieces(compiled.layout, states), row, noise)


@dataclass(frozen=True)
class WithFurtherStates:
    """The `model`, whose methods find the states of those `sizes` after its own."""

    model: Model
    sizes: tuple[tuple[str, int], ...]

    @property
    def lag(self) -> int:
        return self.model.lag

    @cached_property
    def state_sizes(self) -> dict[str, int]:
        return {**self.model.state_sizes, **dict(self.sizes)}

    @property
    def parameters(self) -> tuple[Block, ...]:
        return self.model.parameters

    def transition(
        self, past: Sequence[Named], now: Named, theta: Named, year: Named
    ) -> Mapping[str, Distribution]:
        return self.model.transition(past, now, theta, year)

    def observation(self, now: Named, theta: Named, year: Named) -> Mapping[str, Distribution]:
        return self.model.observation(now, theta, year)

    def serial_observation(
        self, past: Sequence[Named], now: Named, theta: Named, year: Named
    ) -> Mapping[str, Distribution]:
        return cast(SerialModel, self.model).serial_observation(past, now, theta, year)

    def report(self, now: Named, theta: Named, year: Named) -> Named:
        return self.model.report(now, theta, year)


def responding(
    forced: Laplace, point: Vector, forcing: NDArray[np.floating], names: Sequence[str]
) -> Vector:
    """Return the forced model's point, from a `point` of the model within it.

    `forcing` is by year and further state. The states with those `names` keep their process errors,
    and all others keep their values.
    """
    layout = forced.layout
    size = (layout.state_count - forcing.shape[1]) * layout.years
    table = np.zeros((forcing.shape[1], layout.years))
    table[:, : len(forcing)] = forcing.T
    point = np.concatenate([point[:size], table.ravel(), point[size:]])
    marks = dict.fromkeys(names, np.ones(1))
    states = forced.kernels(_responding, point, forced.data, marks, variant=tuple(names))
    return np.concatenate([states.T.ravel(), point[forced.state_size :]])


def _responding(compiled: Kernels, point: Array, data: Array, names: Named) -> Array:
    layout = compiled.layout
    assert isinstance(layout.model, WithFurtherStates)
    by_state, theta = layout.split(point)
    is_own = np.arange(layout.state_count) < sum(layout.model.model.state_sizes.values())

    def advance(pasts: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        now, row, is_first = inputs
        unforced = now * is_own

        def terms(states: Array, past: Array) -> Any:
            stack = jnp.concatenate([states[None], past])
            return layout.terms(theta, lagged_pieces(layout, stack), row)

        for name, usual in terms(unforced, pasts[0]).items():
            if name in names:
                shift = terms(now, pasts[1])[name].distribution.mean - usual.distribution.mean
                now = now.at[layout.state_columns[name]].add(jnp.where(usual.present, shift, 0.0))
        both = jnp.stack([unforced, now])[:, None]
        return jnp.where(is_first, both, jnp.concatenate([both, pasts[:, :-1]], axis=1)), now

    first = jnp.stack([by_state[:, 0] * is_own, by_state[:, 0]])[:, None]
    pasts = jnp.broadcast_to(first, (2, layout.model.lag, layout.state_count))
    return lax.scan(advance, pasts, (by_state.T, data.T, jnp.arange(layout.years) == 0))[1]
