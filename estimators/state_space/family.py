"""The base of a family's assessment: what changes, audits and closed loops ask of its model.

Such a model reads the changes of `estimators.changes` through `log_catch_scales` and
`log_q_change`. A closed loop steps it on from the fitted years, one year at a time, and sets its
random effects `log_f` and `log_r` from outside.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from estimators.engine.inference import simulation
from estimators.engine.laplace.fitting import Fit
from estimators.engine.model.declaration import Named, Problem
from estimators.engine.model.layout import pack
from estimators.engine.model.parameters import join, sizes_by_name
from estimators.engine.native.xla import float64
from estimators.state_space.estimator import on_stock_axes
from estimators.state_space.simulation import (
    SimulatingEstimator,
    Simulator,
    forced,
    forcing,
    with_changed_errors,
)
from simstudy.arrays import ByYearFleetAge, Floats, Mask
from simstudy.management.world import Future, Survival
from simstudy.protocols.estimate import Estimate
from simstudy.protocols.estimator import Request
from simstudy.protocols.family import FittedModel
from simstudy.protocols.handover import Handover
from simstudy.stock.configuration import NO_KEY, Keys
from simstudy.stock.stock import Stock

LOG_CATCH_SCALE, SCALED_FLEETS, LOG_Q_CHANGE = "log catch scale", "scaled fleets", "log q change"
# The model works in logs, so a year without fishing has this Fbar until its catch is set to zero.
_LEAST_F = 1e-30


def log_catch_scales(year: Named, fleets: int, ages: int) -> list[Float[Array, " age"]]:
    """By catch fleet, the log of the true over the reported catch. It is 0 without a change."""
    log_scale = jnp.broadcast_to(year.get(LOG_CATCH_SCALE, jnp.zeros(1)), ages)
    if SCALED_FLEETS not in year:
        return [log_scale] * fleets
    return [log_scale * is_scaled for is_scaled in year[SCALED_FLEETS]]


def log_q_change(year: Named, fleet: int) -> Float[Array, "1"] | float:
    """What a change adds to the log catchability of the stock's fleet at that position."""
    return year[LOG_Q_CHANGE][fleet : fleet + 1] if LOG_Q_CHANGE in year else 0.0


@dataclass(frozen=True, eq=False)
class Restated:
    """A fit's changes, as corrections of the data of the unchanged assessment.

    Any change in M or catchability is applied to the `stock`. Its `catch_scale` is not, since a
    program may be able to estimate that itself. If it is made of parameters that all catch fleets
    share, `scale_keys` say which applies in each cell.
    """

    stock: Stock
    catch_scale: ByYearFleetAge | None = None
    scale_keys: Int[np.ndarray, "year age"] | None = None
    has_random_scale: bool = False

    @property
    def with_scale_applied(self) -> Stock:
        if self.catch_scale is None:
            return self.stock
        return self.stock.with_fleet_catch_times(self.catch_scale)


@dataclass(frozen=True, kw_only=True)
class FamilyEstimator(SimulatingEstimator):
    """A state-space assessment that takes a change in catch, M or catchability."""

    is_projectable: ClassVar[bool] = True

    @property
    def unchanged(self) -> "FamilyEstimator":
        """The assessment with the same options, but without any change."""
        return self

    def estimate(self, stock: Stock, fit: Fit, request: Request) -> Estimate:
        estimate = super().estimate(stock, fit, request)
        if not request.handover:
            return estimate
        return replace(estimate, handover=self.handover(self.restated(stock, fit), fit))

    def restated(self, stock: Stock, fit: Fit) -> Restated:
        return Restated(stock)

    def handover(self, restated: Restated, fit: Fit) -> Handover | None:
        """What the family's own program needs to repeat the fit, if it can be written for that."""
        return None

    def f_keys(self, stock: Stock) -> Sequence[Keys]:
        """By catch fleet and age, the element of the random effect `log_f` that sets F there.

        There are none if F is not a random effect. An audit then has no jumps in F to allow for.
        """
        return ()

    def f_state_fleets(self, stock: Stock) -> list[int]:
        """For each element of `log_f`, the catch fleet that it belongs to."""
        fleet_of = {key: fleet for fleet, keys in enumerate(self.f_keys(stock)) for key in keys}
        return [fleet_of[key] for key in sorted(fleet_of) if key != NO_KEY]

    def linear_in_m(self, covariates: Iterable[str]) -> list[str]:
        """Name the covariates through which M enters the model. Each must be linear in M."""
        return [n for n in covariates if n == "m" or n.endswith(("_m", "log_spawning_weight"))]

    def change_starts(self, sd: float) -> dict[str, float]:
        """The starting values of any change, if the model's standard deviations start at `sd`."""
        return {}

    def as_searched(self, fit: Fit, problem: Problem) -> Problem:
        """Give the problem whatever the search for that `fit` had to alter in its own."""
        return problem

    def needs_own_search(self, stock: Stock) -> bool:
        """Whether `optimize` does more than to search from each of the starting values."""
        return False

    def trajectory(self, fitted: FittedModel, future: Future) -> "StateSpaceTrajectory":
        assert isinstance(fitted, Simulator)
        with float64(), np.errstate(all="ignore"):
            return StateSpaceTrajectory(self.unchanged, fitted, future)


class StateSpaceTrajectory:
    """One replicate's random effects, in the `fitted` years and then under the `model`."""

    def __init__(self, model: FamilyEstimator, fitted: Simulator, future: Future) -> None:
        assert fitted.fit
        self._future, self._sources = future, fitted.sources
        self._f_fleets = model.f_state_fleets(fitted.stock)
        laplace, stock, real_years = fitted.fit.laplace, future.stock, len(fitted.stock.years)
        point = fitted.point
        if not future.deterministic:
            point = simulation.joint_draw(fitted.fit, future.streams("history"))
        logs = laplace.report(point)
        past = {n: np.exp(table[:real_years]) for n, table in logs.items() if n != "stock_recruit"}
        self.past = on_stock_axes(fitted.stock, past)

        problem, years = model.problem(stock), len(stock.years)
        self._layout, data = pack(forced(problem, stock) if future.change else problem, years)
        self._rows, self._kernels = data.T.copy(), simulation.yearly_kernels(self._layout)
        terms = (source.term for source in self._sources if source.fleet is not None)
        self._widths = {term: problem.observed[term].shape[-1] for term in terms}
        self._noise_so_far: dict[str, Floats] = {}
        # The future lacks the parameters of any catch scale that was fitted.
        drawn = laplace.layout.by_name(point[laplace.state_size :])
        sizes = sizes_by_name(problem.model.parameters)
        shared = {name: values for name, values in drawn.items() if len(values) == sizes.get(name)}
        self._theta = join(problem.model.parameters, shared)

        self._columns = self._layout.state_columns
        self._states = np.zeros((years, self._layout.state_count))
        states = laplace.states(point)[:real_years]
        for name in problem.model.state_sizes:
            fitted_states = states[:, laplace.layout.state_columns[name]]
            self._states[:real_years, self._columns[name]] = fitted_states
        self._unforced = slice(sum(problem.model.state_sizes.values()))
        if change := future.change:
            m = stock.natural_mortality
            if (modelled := self.past.get("m_at_age")) is not None:
                m = np.concatenate([modelled, modelled[future.biology_rows[real_years:]]])
            self._true_m = m + (added := change.added_to(m))
            self._states[:, self._unforced.stop :] = forcing(change, added, stock)

    def select(self, like: int, unit_fbar: float, is_closed: Mask) -> None:
        log_f = self._states[like, self._columns["log_f"]] - math.log(unit_fbar)
        self._unit_log_f = log_f + math.log(_LEAST_F) * is_closed[self._f_fleets]

    def begin(self, at: int, fbar: float, survival: Survival) -> dict[str, Floats]:
        future = self._future
        if at >= len(self.past["ssb"]):
            self._states[at, self._unforced] = self._states[future.biology_rows[at], self._unforced]
        self._set_fbar(at, fbar)
        noise = self._process_noise(at, survival)
        self._states[at], quantities = self._step(simulation.draw_states, at, noise)
        return quantities | {"m_at_age": self._true_m[at]} if future.change else quantities

    def recruit(self, at: int, recruits: float) -> None:
        self._states[at, self._columns["log_r"]] = math.log(max(recruits, 1e-300))

    def fish(self, at: int, fbar: float) -> tuple[dict[str, Floats], dict[int, Floats]]:
        self._set_fbar(at, fbar)
        noise = {name: self._noise(name, at, width) for name, width in self._widths.items()}
        if self._future.errors:
            noise = self._with_changed_errors(at, noise)
        drawn, quantities = self._step(simulation.draw_observations, at, noise)
        return quantities, self._observations(at, drawn)

    def _process_noise(self, at: int, survival: Survival) -> dict[str, Floats]:
        older_ages = len(self._future.stock.ages) - 1
        if survival == "drawn":
            return {"log_n": self._noise("survival", at, older_ages)}
        no_errors = np.tile([[0.0], [1.0], [0.0]], older_ages)
        return {"log_n": no_errors} if survival == "expected" else {}

    def _observations(self, at: int, drawn: dict[str, Floats]) -> dict[int, Floats]:
        return {
            source.fleet: source.inverse(drawn[source.term][None, source.cells])[0]
            for source in self._sources
            if source.fleet is not None
        }

    def _set_fbar(self, at: int, fbar: float) -> None:
        self._states[at, self._columns["log_f"]] = self._unit_log_f + math.log(max(fbar, _LEAST_F))

    def _noise(self, name: str, at: int, cells: int) -> Floats:
        """Draw from the year's own random stream, so that no horizon or rule changes the draw."""
        return simulation.unit_noise(self._future.streams(f"{name} {at}"), 1, cells)[0]

    def _with_changed_errors(self, at: int, noise: Mapping[str, Floats]) -> dict[str, Floats]:
        """A year's errors may depend on those of the years before it."""
        so_far, stock = self._noise_so_far, self._future.stock
        for name, variates in noise.items():
            so_far.setdefault(name, np.full((len(stock.years), *variates.shape), 0.5))[at] = (
                variates
            )
        changed = with_changed_errors(so_far, self._sources, self._future.errors, stock)
        return {name: table[at] for name, table in changed.items()}

    def _step(self, kernel: simulation.Kernel, at: int, noise: Mapping[str, Floats]) -> tuple:
        """Return what the kernel draws in that year, and the year's quantities."""
        states = simulation.last_states(self._states, at, self._layout.model.lag)
        with float64():
            drawn, logs = self._kernels.in_one_year(
                kernel, states, self._theta, self._rows[at], noise, variant=tuple(noise)
            )
        return drawn, {name: np.exp(values) for name, values in logs.items()}
