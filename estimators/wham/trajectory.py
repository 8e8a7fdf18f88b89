"""WHAM beyond its fitted years: in a closed loop, and in a forecast."""

import math
from dataclasses import replace

import numpy as np

from estimators.engine.laplace.fitting import Fit
from estimators.state_space.family import FamilyEstimator, StateSpaceTrajectory
from estimators.state_space.simulation import Simulator
from estimators.wham.model import YEARS_BACK, selectivity_state
from estimators.wham.observations import design_over
from estimators.wham.problem import model_of
from simstudy.arrays import Floats, Mask
from simstudy.management.dynamics import survivors
from simstudy.management.world import Future, Survival
from simstudy.protocols.detail import ForecastErrors
from simstudy.stock.stock import Stock


class WhamTrajectory(StateSpaceTrajectory):
    """F is a level times a selectivity, so the year that lends F lends its block and deviations.

    The `designed` stock is the future's, with the design of each fleet.
    """

    def __init__(
        self, model: FamilyEstimator, fitted: Simulator, future: Future, designed: Stock
    ) -> None:
        super().__init__(model, fitted, future)
        self._stock, (self._model, _) = designed, model_of(designed)
        self._fishing = self._model.observers[: self._model.catch_fleets]

    def select(self, like: int, unit_fbar: float, is_closed: Mask) -> None:
        super().select(like, unit_fbar, is_closed)
        self._like = like

    def _set_fbar(self, at: int, fbar: float) -> None:
        super()._set_fbar(at, fbar)
        columns = self._layout.data_columns
        for observer in self._fishing:
            name = f"blocks {observer.position}"
            is_used = self._rows[self._like, columns[name]].copy()
            for back, when in enumerate(YEARS_BACK[: self._model.lag + 1]):
                self._rows[at + back : at + back + 1, columns[when + name]] = is_used
            for state in self._columns.keys() & map(selectivity_state, observer.blocks):
                own = self._columns[state]
                self._states[at, own] = self._states[self._like, own]

    def _process_noise(self, at: int, survival: Survival) -> dict[str, Floats]:
        """The older ages' errors may depend on the recruits', so provisional ones are drawn."""
        noise, numbers = super()._process_noise(at, survival), self._model.structure.numbers
        if numbers.random != "all" or numbers.decoupled or at < len(self.past["ssb"]):
            return noise
        return {"log_r": self._noise("recruits", at, 1) * (survival == "drawn"), **noise}

    def _observations(self, at: int, drawn: dict[str, Floats]) -> dict[int, Floats]:
        stock, row, found = self._stock, slice(at, at + 1), {}
        for observer, fleet in zip(self._model.observers, stock.fleets, strict=True):
            design = design_over(fleet, stock).rows(row)
            tables = {name: values[None] for name, values in drawn.items()}
            if observer.likelihood:
                is_present = self._rows[
                    at, self._layout.data_columns[f"present {observer.composition}"]
                ]
                tables[observer.composition] = np.where(is_present, tables[observer.composition], 0)
            old = fleet.over(stock.years)[row]
            found[observer.position] = observer.numbers(fleet, stock, design, old, tables)[0]
        return found


def with_persistence(errors: ForecastErrors, stock: Stock, fit: Fit) -> ForecastErrors:
    """Add the mean and the autocorrelation of the older ages' process errors."""
    model = model_of(stock)[0]
    if model.structure.numbers.random != "all":
        return errors
    theta = fit.laplace.layout.by_name(fit.model_theta)
    phi = math.tanh(model.elements.value(theta, model.structure.numbers.phi))
    mean = -0.5 * model.structure.corrects_process_bias * np.diag(errors.survival) / (1 - phi**2)
    values = {name: np.exp(table) for name, table in fit.log_quantities().items()}
    n, multiplier = values["n_at_age"], values.get("m_multiplier", 1.0)
    z = values["f_at_age"] + values.get("m_at_age", stock.natural_mortality * multiplier)
    last = np.log(n[-1, 1:] / survivors(n[-2], z[-2], plus_group=True)) - mean
    return replace(errors, survival_mean=mean, survival_persistence=phi, last_survival_errors=last)
