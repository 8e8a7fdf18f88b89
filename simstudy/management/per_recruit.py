"""Equilibrium per-recruit analysis, and the catch that F40% advises."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from simstudy.arrays import ByAge, ByYearAge, Floats
from simstudy.management import dynamics
from simstudy.management.draws import last_fished
from simstudy.protocols.estimate import ESTIMATED_BIOLOGY, Estimate, estimated_biology
from simstudy.stock.biology import measured_weights, recent_mean
from simstudy.stock.stock import Stock

LEAST_F, MOST_F = 1e-6, 50.0
_RECENT_YEARS, _STEP = 5, 1e-5


@dataclass(frozen=True, eq=False)
class Biology:
    """The parts of a `Stock` that the analysis needs, for a caller that has only its tables."""

    years: range
    catch_years: range
    plus_group: bool
    natural_mortality: ByYearAge
    maturity: ByYearAge
    stock_weight: ByYearAge
    catch_weight: ByYearAge
    f_before_spawning: ByYearAge
    m_before_spawning: ByYearAge


def recent_years(stock: Stock | Biology, count: int) -> slice:
    """The last years of the catch."""
    stop = stock.catch_years.stop - stock.years.start
    return slice(max(stop - count, stop - len(stock.catch_years)), stop)


def recent_fished_years(stock: Stock | Biology, f: ByYearAge, count: int) -> np.ndarray:
    """The last years of the catch in which the fishery was not closed."""
    return last_fished(f, recent_years(stock, len(stock.catch_years)), count)


@dataclass(frozen=True, eq=False)
class PerRecruit:
    """Biology at age, and a selectivity whose mean over the Fbar ages is 1.

    Its functions take Fbar, as a number or a vector.
    """

    selectivity: ByAge
    m: ByAge
    spawning_weight: ByAge
    f_before_spawning: ByAge
    catch_weight: ByAge
    plus_group: bool = True
    plus_group_z_at: int = -1
    """The position of the age whose Z accumulates the plus group."""

    @staticmethod
    def of(
        stock: Stock | Biology,
        f: ByYearAge,
        fbar: float,
        years: int = 5,
        weights: Callable[[Floats], Floats] = measured_weights,
    ) -> "PerRecruit":
        """From the mean biology of the last `years`, and the mean F of as many last fished years.

        `fbar` is the mean Fbar of those fished years. `weights` leaves those that enter a mean.
        """
        recent = recent_years(stock, years)

        def mean(table: ByYearAge) -> ByAge:
            values = recent_mean(table[: recent.stop], recent.stop - recent.start)
            return np.where(np.isnan(values), 0.0, values)

        m, fished_f = mean(stock.natural_mortality), f[recent_fished_years(stock, f, years)]
        mature_weight = mean(stock.maturity) * mean(weights(stock.stock_weight))
        return PerRecruit(
            np.nan_to_num(recent_mean(fished_f, years)) / fbar,
            m,
            dynamics.spawning_weight(mature_weight, mean(stock.m_before_spawning) * m),
            mean(stock.f_before_spawning),
            mean(weights(stock.catch_weight)),
            stock.configuration.plus_group if isinstance(stock, Stock) else stock.plus_group,
        )

    def _mortality(self, fbar: Floats | float) -> tuple[Floats, Floats]:
        """F and Z, by age and then by Fbar."""
        f = np.multiply.outer(self.selectivity, fbar)
        return f, np.maximum(f.T + self.m, dynamics.LEAST_Z).T

    def _numbers(self, z: Floats) -> Floats:
        if self.plus_group_z_at != -1:
            z = np.concatenate([z[:-1], z[[self.plus_group_z_at]]])
        return dynamics.numbers_per_recruit(z, self.plus_group)

    def spawners(self, fbar: Floats | float) -> Floats:
        f, z = self._mortality(fbar)
        shape = (-1, *[1] * np.ndim(fbar))
        before, weight = self.f_before_spawning.reshape(shape), self.spawning_weight.reshape(shape)
        return dynamics.ssb(self._numbers(z), before * f, weight)

    def catch(self, numbers: ByAge, fbar: float) -> Floats:
        """The weight that is caught from these numbers."""
        return self.catch_weight @ dynamics.catch_numbers(numbers, *self._mortality(fbar))

    def yields(self, fbar: Floats | float) -> Floats:
        f, z = self._mortality(fbar)
        return self.catch_weight @ dynamics.catch_numbers(self._numbers(z), f, z)

    def f_at_spawners(self, target: float) -> float:
        """The F that leaves this SSB a recruit; NaN if none does."""
        from scipy.optimize import brentq

        def excess(log_f: float) -> float:
            return float(self.spawners(np.exp(log_f))) / target - 1

        # Selectivity is relative to Fbar, which may lie at ages that are barely fished.
        low, high = np.log([LEAST_F, MOST_F]) + np.array([-10.0, 10.0])
        if not excess(low) > 0 > excess(high):
            return np.nan
        return float(np.exp(brentq(excess, low, high, xtol=1e-13)))

    def f_at_spr(self, percent: float) -> float:
        return self.f_at_spawners(percent / 100 * float(self.spawners(0.0)))


def catch_advice(
    stock: Stock | Biology,
    n: ByYearAge,
    f: ByYearAge,
    *,
    z_of_most_selected: bool = False,
    f_step: float = 0.0,
) -> float:
    """The catch weight that F40% would take from the numbers in the last catch year.

    The options are the rules of Perretti et al. (2020): the plus group accumulates with the most
    selected age's Z, and F at that age is a multiple of `f_step`.
    """
    scale = float(np.nanmax(f[recent_fished_years(stock, f, _RECENT_YEARS)], initial=0.0))
    if not 0 < scale < np.inf:
        return np.nan
    analysis = PerRecruit.of(stock, f, scale)
    if z_of_most_selected:
        analysis = replace(analysis, plus_group_z_at=int(analysis.selectivity.argmax()))
    f40 = analysis.f_at_spr(40)
    if f_step:
        step = f_step / analysis.selectivity.max()
        either_side = step * (np.floor(f40 / step) + np.arange(2))
        misses = np.abs(analysis.spawners(either_side) / analysis.spawners(0.0) - 0.4)
        f40 = either_side[misses.argmin()]
    numbers = n[recent_years(stock, 1)][0]
    return float(analysis.catch(np.where(np.isnan(numbers), 0.0, numbers), f40))


def advised_catch(
    biology: Stock | Biology, quantities: Mapping[str, Floats], fbar: float | None = None
) -> float:
    """The true catch that F40%, or else `fbar`, takes from the numbers of the last catch year."""
    biology = replace(biology, **estimated_biology(biology.natural_mortality, quantities))
    n, f = quantities["n_at_age"], quantities["f_at_age"]
    if fbar is None:
        return catch_advice(biology, n, f)
    recent_fbar = quantities["fbar"][recent_fished_years(biology, f, _RECENT_YEARS)].mean()
    analysis = PerRecruit.of(biology, f, recent_fbar, _RECENT_YEARS)
    return float(analysis.catch(n[recent_years(biology, 1)][0], fbar))


def advice_log_se(stock: Stock, estimate: Estimate, fbar: float | None = None) -> float:
    """The standard error of the log advised catch, by the delta method; it needs `detail`."""
    values = estimate.quantities
    centre = advised_catch(stock, values, fbar)
    if not (estimate.detail and estimate.detail.variance and centre > 0):
        return math.nan
    fished = recent_fished_years(stock, values["f_at_age"], _RECENT_YEARS)
    rows: dict[str, Any] = {"n_at_age": recent_years(stock, 1), "f_at_age": fished, "fbar": fished}
    weights = {}
    names = {"n_at_age", "f_at_age", "fbar", "m_multiplier", *ESTIMATED_BIOLOGY.values()}
    for name in values.keys() & names:
        weights[name], is_used = np.zeros_like(values[name]), np.zeros(values[name].shape, bool)
        is_used[rows.get(name, recent_years(stock, _RECENT_YEARS))] = True
        for cell in map(tuple, np.argwhere(is_used & (values[name] > 0))):
            moved = values[name].copy()
            moved[cell] *= math.exp(_STEP)
            ratio = advised_catch(stock, {**values, name: moved}, fbar) / centre
            weights[name][cell] = math.log(ratio) / _STEP
    return math.sqrt(max(estimate.detail.variance(weights), 0.0))
