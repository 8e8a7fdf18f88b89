"""One replicate of a state-space truth: its random effects, its changes and its observations."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from estimators.engine import simulation
from estimators.engine.further_states import responding
from estimators.engine.laplace import Laplace
from estimators.engine.model import Tables
from estimators.engine.parameters import Vector
from estimators.engine.xla import float64
from estimators.estimates.parameters import named_parameters
from estimators.estimates.sources import Source
from estimators.state_space.estimator import StateSpaceEstimator, on_stock_axes
from operating_models.flawed import forced, forcing, with_changed_errors
from simstudy.arrays import ByYearAge, Floats
from simstudy.flaws.changes import Changes
from simstudy.protocols.estimate import with_m_multiplier
from simstudy.protocols.truth import ErrorChanges, PopulationChange, Replicate, Streams
from simstudy.stock.configuration import Configuration
from simstudy.stock.stock import Stock

States = Callable[[Streams], tuple[Vector, int]]
"""Gives a replicate's random effects and parameters, and the number of rejected draws."""

_BOUNDED = "bounded total"
_OF_ESTIMATED_M = {"m_at_age", "m_multiplier"}


@dataclass(frozen=True, eq=False, kw_only=True)
class StateSpaceDraw:
    """Simulates data like the `stock`'s, which estimators get with the configuration `assessed`.

    `changes` are those of the truth's own options. Under any change, the random effects that
    `respond` keep their process errors, and the others keep their values. The quantities that are
    `unscored` have no counterpart in an assessment.
    """

    estimator: StateSpaceEstimator
    stock: Stock
    assessed: Configuration
    laplace: Laplace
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
            usual = laplace.report(point) if population and self._needs_usual else {}
            if population:
                added_m, laplace = population.added_to(self._usual_m(usual)), self._forced
                inputs = forcing(population, added_m, stock)
                point = responding(laplace, point, inputs, self.respond)
            data, quantities = self._observed(*simulation.observe(laplace, point, noise), usual)
        m = with_m_multiplier(stock.natural_mortality, quantities)
        if added_m is not None and "m_at_age" not in quantities:
            m = m + added_m
        data, q_multiplier = self.changes.with_catchability(data, streams)
        # An estimator that estimates these is scored against them.
        ones = np.ones(len(stock.years))
        for name, factor in (("m", _yearly_ratio(m, added_m)), ("q", q_multiplier)):
            quantities[f"{name}_multiplier"] = factor * quantities.get(f"{name}_multiplier", ones)
        return Replicate(
            stock=replace(data, configuration=self.assessed, known=None),
            quantities={n: table for n, table in quantities.items() if n not in self.unscored},
            natural_mortality=m,
            parameters=dict(zip(self._keys, point[laplace.state_size :].tolist(), strict=True)),
            redraws=redraws,
        )

    def _observed(
        self, observed: Tables, logs: Tables, usual: Tables
    ) -> tuple[Stock, dict[str, Floats]]:
        """`usual` has the log quantities before any change, if they are needed."""
        stock = self.stock
        quantities = on_stock_axes(stock, {name: np.exp(table) for name, table in logs.items()})
        if _BOUNDED not in observed:
            return self.estimator.with_observations(stock, observed), quantities
        if self.keeps_bounds:
            rise = logs["catch"] - usual["catch"][: len(stock.years)] if usual else np.zeros((1, 1))
            observed = {
                **observed,
                _BOUNDED: self.laplace.problem.observed[_BOUNDED] + rise[:, None],
            }
        if usual:
            # Such a model measures its catch scale against the real catch, which no change moves.
            scale = np.exp(usual["scale"][: len(stock.years)])
            quantities["scale"] = on_stock_axes(stock, {"scale": scale})["scale"]
        data = self.estimator.with_observations(stock, observed)
        bounded = ~np.isnan(observed[_BOUNDED][:, 0, 0]) & ~data.closed_years
        weights = np.where(data.missing_catch, 0.0, data.catch_weight)
        counted = np.nansum(quantities["catch_at_age"] * weights, axis=1)
        quantities["scale"][bounded] = (counted[bounded] / data.counted_catch[bounded])[:, None]
        return data, quantities

    def _usual_m(self, usual: Tables) -> ByYearAge:
        years = len(self.stock.years)
        own = {name: np.exp(usual[name][:years]) for name in _OF_ESTIMATED_M & usual.keys()}
        return own.get("m_at_age", self.stock.natural_mortality * own.get("m_multiplier", 1.0))

    @cached_property
    def _needs_usual(self) -> bool:
        laplace = self.laplace
        names = laplace.report(np.zeros(laplace.state_size + laplace.layout.parameter_count))
        return _BOUNDED in laplace.problem.observed or bool(_OF_ESTIMATED_M & names.keys())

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
