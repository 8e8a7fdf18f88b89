"""One replicate of a state-space truth: its random effects, its changes and its observations."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from estimators.engine.inference import simulation
from estimators.engine.inference.further_states import responding
from estimators.engine.laplace.approximation import Laplace
from estimators.engine.model.declaration import Tables
from estimators.engine.model.parameters import Vector
from estimators.engine.native.xla import float64
from estimators.estimates.parameters import named_parameters
from estimators.estimates.sources import Source
from estimators.state_space.estimator import StateSpaceEstimator, on_stock_axes
from operating_models.flawed import forced, forcing, with_changed_errors
from simstudy.arrays import ByYearAge, Floats
from simstudy.flaws.changes import Changes
from simstudy.protocols.estimate import with_m_multiplier
from simstudy.protocols.operating_model import ErrorChanges, PopulationChange, Replicate, Streams
from simstudy.stock.configuration import Configuration
from simstudy.stock.stock import Stock

States = Callable[[Streams], tuple[Vector, int]]
"""Gives a replicate's random effects and parameters, and the number of rejected draws."""

_BOUNDED = "bounded total"
_OF_ESTIMATED_M = {"m_at_age", "m_multiplier"}


@dataclass(frozen=True, eq=False, kw_only=True)
class StateSpaceDraw:
    """Simulates data like the `stock`'s, which estimators get with the configuration `assessed`.

    `real_point` has the random effects and parameters behind the real data. `changes` are those of
    the truth's own options. Under any change, the random effects that `respond` keep their process
    errors, and the others keep their values. The quantities that are `unscored` have no counterpart
    in an assessment.
    """

    estimator: StateSpaceEstimator
    stock: Stock
    assessed: Configuration
    laplace: Laplace
    real_point: Vector
    states: States
    changes: Changes
    respond: tuple[str, ...] = ("log_n",)
    keeps_bounds: bool = False
    unscored: tuple[str, ...] = ()

    def __call__(self, streams: Streams) -> Replicate:
        return self.flawed(streams, None, {})

    def flawed(
        self, streams: Streams, population: PopulationChange | None, errors: ErrorChanges
    ) -> Replicate:
        stock, laplace, added_m = self.stock, self.laplace, None
        own = self.changes.population(streams)
        population = own.together_with(population) if own else population
        with float64(), np.errstate(all="ignore"):
            point, redraws = self.states(streams)
            noise = simulation.observation_noise(laplace, streams("observation"))
            if errors:
                noise = with_changed_errors(noise, self._sources, errors, stock)
            if population:
                added_m, laplace = population.added_to(self._usual_m(point)), self._forced
                inputs = forcing(population, added_m, stock)
                point = responding(laplace, point, inputs, self.respond)
            observed, logs = simulation.observe(laplace, point, noise)
            data, quantities = self._observed(observed, logs, population is not None)
        m = with_m_multiplier(stock.natural_mortality, quantities)
        if added_m is not None and "m_at_age" not in quantities:
            m = m + added_m
        data, q_multiplier = self.changes.with_catchability(data, streams)
        # An estimator that estimates these is scored against them.
        ones = np.ones(len(stock.years))
        for name, factor in (("m", _yearly_ratio(m, added_m)), ("q", q_multiplier)):
            quantities[f"{name}_multiplier"] = factor * quantities.get(f"{name}_multiplier", ones)
        if data.configuration is not self.assessed or data.known:
            data = replace(data, configuration=self.assessed, known=None)
        return Replicate(
            stock=data,
            quantities={n: table for n, table in quantities.items() if n not in self.unscored},
            natural_mortality=m,
            parameters=dict(zip(self._keys, point[laplace.state_size :].tolist(), strict=True)),
            redraws=redraws,
        )

    def _observed(
        self, observed: Tables, logs: Tables, is_changed: bool
    ) -> tuple[Stock, dict[str, Floats]]:
        stock = self.stock
        if _BOUNDED in observed:
            # Such a model measures its catch scale against the real catch, and not the simulated.
            logs = {**logs, "scale": self._real_logs["scale"]}
        quantities = on_stock_axes(stock, {name: np.exp(table) for name, table in logs.items()})
        if _BOUNDED not in observed:
            return self.estimator.with_observations(stock, observed), quantities
        if self.keeps_bounds:
            # The real bounds keep their place about a catch that a change has moved.
            rise = (logs["catch"] - self._real_logs["catch"]) * is_changed
            real = self.laplace.problem.observed[_BOUNDED]
            observed = {**observed, _BOUNDED: real + rise[:, None]}
        data = self.estimator.with_observations(stock, observed)
        bounded = ~np.isnan(observed[_BOUNDED][:, 0, 0]) & ~data.closed_years
        weights = np.where(data.missing_catch, 0.0, data.catch_weight)
        counted = np.nansum(quantities["catch_at_age"] * weights, axis=1)
        quantities["scale"][bounded] = (counted[bounded] / data.counted_catch[bounded])[:, None]
        return data, quantities

    def _usual_m(self, point: Vector) -> ByYearAge:
        """Return the replicate's natural mortality before any change."""
        m = self.stock.natural_mortality
        if not (names := _OF_ESTIMATED_M & self._real_logs.keys()):
            return m
        logs = self.laplace.report(point)
        own = {name: np.exp(logs[name][: len(m)]) for name in names}
        return own.get("m_at_age", m * own.get("m_multiplier", 1.0))

    @cached_property
    def _real_logs(self) -> Tables:
        logs = self.laplace.report(self.real_point)
        return {name: table[: len(self.stock.years)] for name, table in logs.items()}

    @cached_property
    def _forced(self) -> Laplace:
        return Laplace(forced(self.laplace.problem, self.stock), self.laplace.layout.years)

    @cached_property
    def _sources(self) -> Sequence[Source]:
        return self.estimator.sources(self.stock)

    @cached_property
    def _keys(self) -> list[str]:
        return [each.key for each in named_parameters(self.laplace.problem.model.parameters)]


def _yearly_ratio(m: ByYearAge, added: ByYearAge | None) -> Floats | float:
    """The sum of M over the ages, over that sum before the change."""
    if added is None:
        return 1.0
    after, before = m.sum(axis=1), (m - added).sum(axis=1)
    return np.divide(after, before, out=np.ones(len(m)), where=before > 0)
