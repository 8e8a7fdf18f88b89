"""Simulating stocks from an estimator's own model, so that no operating model restates it.

A replicate has three steps. Its random effects are kept or drawn. Any change of F, M or recruitment
then forces the model, whose random effects keep their process errors. Last, the observations are
drawn, from errors that the operating model may have changed.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar

import numpy as np
from scipy.special import ndtr, ndtri

from estimators.engine.inference import simulation
from estimators.engine.inference.simulation import Process, WithFurtherStates, responding
from estimators.engine.laplace.approximation import Laplace
from estimators.engine.laplace.fitting import Fit
from estimators.engine.model.declaration import Problem, Tables
from estimators.engine.model.parameters import Vector
from estimators.engine.native.xla import float64
from estimators.parts.estimates import Source, named_parameters
from estimators.state_space.estimator import StateSpaceEstimator, on_stock_axes
from simstudy.arrays import ByYearAge, Floats
from simstudy.errors import InputError, RunError
from simstudy.protocols.detail import YearEffects
from simstudy.protocols.estimate import with_m_multiplier
from simstudy.protocols.estimator import Request
from simstudy.protocols.operating_model import ErrorChanges, PopulationChange, Replicate, Streams
from simstudy.stock.stock import Stock

States = Callable[[Streams], tuple[Vector, int]]
"""Gives a replicate's random effects and parameters, and the number of rejected draws."""

_BOUNDED = "bounded total"
_OF_ESTIMATED_M = {"m_at_age", "m_multiplier"}
_LEAST_SHARE = 1e-15
_MOST_DRAWS = 1000


@dataclass(frozen=True, kw_only=True)
class SimulatingEstimator(StateSpaceEstimator):
    """A state-space estimator whose fit can be an operating model.

    Its model has the random effects `log_r` for the recruits and `log_n` for the older ages, and
    passes each year's numbers and mortality through `Population.changed_by`.
    """

    censors_catch: ClassVar[bool] = False

    def random_walks(self, stock: Stock) -> Mapping[str, str]:
        """Which of `f` and `recruitment` follow a random walk, with the names of their states."""
        return {}

    def fitted_model(self, stock: Stock) -> "Simulator":
        with float64(), np.errstate(all="ignore"):
            fit = self.optimize(stock, Request())
        if fit is None or not fit.is_converged:
            raise RunError(self.failure_message(stock, fit))
        return Simulator(self, stock, fit.point, fit)

    def given_model(self, stock: Stock) -> "Simulator | None":
        return None


@dataclass(frozen=True, eq=False)
class Simulator:
    """The estimator's model of the `stock`, with the random effects and parameters at `point`.

    Those of a built-in stock are given, and come from no `fit`.
    """

    estimator: SimulatingEstimator
    stock: Stock
    point: Vector
    fit: Fit | None = None

    @cached_property
    def laplace(self) -> Laplace:
        with float64():
            return Laplace(self.estimator.problem(self.stock))

    @cached_property
    def sources(self) -> Sequence[Source]:
        return self.estimator.sources(self.stock)

    @property
    def quantities(self) -> dict[str, Floats]:
        assert self.fit
        with float64(), np.errstate(all="ignore"):
            return self.estimator.quantities(self.stock, self.fit)

    @cached_property
    def year_effects(self) -> Sequence[YearEffects]:
        assert self.fit
        with float64(), np.errstate(all="ignore"):
            return self.estimator.year_effects(self.stock, self.fit)

    def conditional(self, rng: np.random.Generator | None, keeps_bounds: bool) -> "StateSpaceDraw":
        assert self.fit
        point = self.point if rng is None else simulation.posterior_states(self.fit, rng)
        return StateSpaceDraw(
            replace(self, point=point),
            self.fit.laplace,
            lambda _: (point, 0),
            keeps_bounds=keeps_bounds,
        )

    def with_fitted_history(self) -> "StateSpaceDraw":
        laplace = self.laplace
        process = Process(held=tuple(n for n in laplace.problem.model.state_sizes if n != "log_n"))

        def states(streams: Streams) -> tuple[Vector, int]:
            return simulation.fresh_states(laplace, self.point, streams("process"), process), 0

        return StateSpaceDraw(self, laplace, states)

    def unconditional(
        self, max_f: float, redraw_first_year: bool, persistence: Mapping[str, float]
    ) -> "StateSpaceDraw":
        walks = self.estimator.random_walks(self.stock)
        rhos = {state: persistence[name] for name, state in walks.items() if name in persistence}
        process = Process(redraw_first_year=redraw_first_year, persistence=rhos)
        states = partial(self.fresh_states, process, max_f)
        return StateSpaceDraw(self, self.laplace, states, respond=("log_n", "log_r"))

    def fresh_states(self, process: Process, max_f: float, streams: Streams) -> tuple[Vector, int]:
        rng = streams("process")
        for redraws in range(_MOST_DRAWS):
            point = simulation.fresh_states(self.laplace, self.point, rng, process)
            if self.laplace.report(point)["f_at_age"].max() <= math.log(max_f):
                return point, redraws
        raise RuntimeError(
            f"the simulated F exceeded max_f in all {_MOST_DRAWS} draws of the process errors; "
            "raise max_f, or try the truth 'mean-reverting'"
        )


@dataclass(frozen=True, eq=False)
class StateSpaceDraw:
    """Simulates data like those of the `real` stock.

    Under any change, the random effects that `respond` keep their process errors, and the others
    keep their values. The quantities that are `unscored` have no counterpart in an assessment.
    """

    real: Simulator
    laplace: Laplace
    states: States
    respond: tuple[str, ...] = ("log_n",)
    keeps_bounds: bool = False
    unscored: tuple[str, ...] = ()

    def __call__(self, streams: Streams) -> Replicate:
        return self.flawed(streams, None, {})

    def flawed(
        self, streams: Streams, population: PopulationChange | None, errors: ErrorChanges
    ) -> Replicate:
        stock, laplace, added_m = self.real.stock, self.laplace, None
        with float64(), np.errstate(all="ignore"):
            point, redraws = self.states(streams)
            theta = laplace.theta(point)
            noise = simulation.observation_noise(laplace, streams("observation"))
            if errors:
                noise = with_changed_errors(noise, self.real.sources, errors, stock)
            if population:
                added_m, laplace = population.added_to(self._usual_m(point)), self._forced
                inputs = forcing(population, added_m, stock)
                point = responding(laplace, point, inputs, self.respond)
            observed, logs = simulation.observe(laplace, point, noise)
            data, quantities = self._observed(observed, logs, population is not None)
        m = with_m_multiplier(stock.natural_mortality, quantities)
        if added_m is not None and "m_at_age" not in quantities:
            m = m + added_m
        # An estimator that estimates these is scored against them.
        ones = np.ones(len(stock.years))
        for name, factor in (("m_multiplier", _yearly_ratio(m, added_m)), ("q_multiplier", 1.0)):
            quantities[name] = factor * quantities.get(name, ones)
        return Replicate(
            stock=data,
            quantities={n: table for n, table in quantities.items() if n not in self.unscored},
            natural_mortality=m,
            parameters=dict(zip(self._keys, theta.tolist(), strict=True)),
            redraws=redraws,
        )

    def _observed(
        self, observed: Tables, logs: Tables, is_changed: bool
    ) -> tuple[Stock, dict[str, Floats]]:
        stock, estimator = self.real.stock, self.real.estimator
        if _BOUNDED in observed:
            # Such a model measures its catch scale against the real catch, and not the simulated.
            logs = {**logs, "scale": self._real_logs["scale"]}
        quantities = on_stock_axes(stock, {name: np.exp(table) for name, table in logs.items()})
        if _BOUNDED not in observed:
            return estimator.with_observations(stock, observed), quantities
        if self.keeps_bounds:
            # The real bounds keep their place about a catch that a change has moved.
            rise = (logs["catch"] - self._real_logs["catch"]) * is_changed
            real = self.laplace.problem.observed[_BOUNDED]
            observed = {**observed, _BOUNDED: real + rise[:, None]}
        data = estimator.with_observations(stock, observed)
        bounded = ~np.isnan(observed[_BOUNDED][:, 0, 0]) & ~data.closed_years
        weights = np.where(data.missing_catch, 0.0, data.catch_weight)
        counted = np.nansum(quantities["catch_at_age"] * weights, axis=1)
        quantities["scale"][bounded] = (counted[bounded] / data.counted_catch[bounded])[:, None]
        return data, quantities

    def _usual_m(self, point: Vector) -> ByYearAge:
        """Return the replicate's natural mortality before any change."""
        m = self.real.stock.natural_mortality
        if not (names := _OF_ESTIMATED_M & self._real_logs.keys()):
            return m
        logs = self.laplace.report(point)
        estimated = {name: np.exp(logs[name][: len(m)]) for name in names}
        return estimated.get("m_at_age", m * estimated.get("m_multiplier", 1.0))

    @cached_property
    def _real_logs(self) -> Tables:
        logs = self.laplace.report(self.real.point)
        return {name: table[: len(self.real.stock.years)] for name, table in logs.items()}

    @cached_property
    def _forced(self) -> Laplace:
        return Laplace(forced(self.laplace.problem, self.real.stock), self.laplace.layout.years)

    @cached_property
    def _keys(self) -> list[str]:
        blocks = self.laplace.problem.parameters
        return [parameter.key for parameter in named_parameters(blocks)]


def _yearly_ratio(m: ByYearAge, added: ByYearAge | None) -> Floats | float:
    """The sum of M over the ages, over that sum before the change."""
    if added is None:
        return 1.0
    after, before = m.sum(axis=1), (m - added).sum(axis=1)
    return np.divide(after, before, out=np.ones(len(m)), where=before > 0)


def forced(problem: Problem, stock: Stock) -> Problem:
    """Return the problem whose model takes a `forcing`, as `Population.changed_by` reads it."""
    ages = len(stock.ages)
    sizes = (
        ("log f change", len(stock.fishing_fleets) * ages),
        ("log n change", ages),
        ("added m", ages),
        ("added m before spawning", ages),
    )
    return replace(problem, model=WithFurtherStates(problem.model, sizes))


def forcing(change: PopulationChange, added_m: ByYearAge, stock: Stock) -> Floats:
    """Return the further states of a `forced` problem, by year."""
    log_n = np.zeros(stock.shape)
    log_n[:, 0] = np.log(change.recruitment)
    log_f = np.log(change.effort * change.selectivity).reshape(len(log_n), -1)
    return np.hstack([log_f, log_n, added_m, stock.m_before_spawning * added_m])


def with_changed_errors(
    noise: Tables, sources: Sequence[Source], errors: ErrorChanges, stock: Stock
) -> Tables:
    """Change the fleets' variates in each term's `noise`, which `unit_noise` has drawn."""
    changed, years = {name: table.copy() for name, table in noise.items()}, len(stock.years)
    for fleet, change in errors.items():
        if not (of_fleet := [source for source in sources if source.fleet == fleet]):
            raise InputError(
                f"sampling: the truth has no errors of its own for {stock.fleets[fleet].name!r}, "
                "because it fits only the total catch; name the first catch fleet alone"
            )
        blocks = [changed[source.term][:years, :, source.cells] for source in of_fleet]
        if of_fleet[0].by_quantile:
            shares = ndtr(change(ndtri(blocks[0][:, 1])))
            blocks[0][:, 1] = shares.clip(_LEAST_SHARE, 1 - _LEAST_SHARE)
            continue
        # The uniform variate chooses between the normal and the t variate.
        both = change(np.concatenate(blocks, axis=2)[:, ::2].transpose(1, 0, 2)).transpose(1, 0, 2)
        for block in blocks:
            block[:, ::2], both = both[..., : block.shape[2]], both[..., block.shape[2] :]
    return changed
