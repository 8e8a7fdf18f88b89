"""A model with further states, which travel with its own and so are lagged like them.

States that are given, and have no transition, force the model from outside. `responding` then
gives the trajectory that the same process errors would have taken under that forcing.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from estimators.engine.derivatives.kernels import Kernels
from estimators.engine.distributions.continuous import Distribution
from estimators.engine.inference.simulation import lagged_pieces
from estimators.engine.laplace.approximation import Laplace
from estimators.engine.model.declaration import Model, Named, SerialModel
from estimators.engine.model.parameters import Block, Vector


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
