"""Equilibrium per-recruit analysis, with the oldest age as a plus group."""

from dataclasses import dataclass, replace

import numpy as np

from simstudy.arrays import ByAge, ByYearAge, Floats
from simstudy.stock.stock import Stock

LEAST_F, MOST_F = 1e-6, 50.0


@dataclass(frozen=True, eq=False)
class Biology:
    """The parts of a `Stock` that the analysis needs, for a caller that has only its tables."""

    years: range
    catch_years: range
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


def _latest_mean(table: ByYearAge, count: int) -> ByAge:
    """The mean of each age's last `count` values that are not missing."""
    is_known = ~np.isnan(table)
    is_taken = is_known & (is_known[::-1].cumsum(axis=0)[::-1] <= count)
    return np.where(is_taken, table, 0.0).sum(axis=0) / np.maximum(is_taken.sum(axis=0), 1)


@dataclass(frozen=True, eq=False)
class PerRecruit:
    """Biology at age, and a selectivity whose mean over the Fbar ages is 1.

    Its functions take Fbar, as a number or an array.
    """

    selectivity: ByAge
    m: ByAge
    spawning_weight: ByAge
    f_before_spawning: ByAge
    catch_weight: ByAge
    plus_group_z_at: int = -1
    """The position of the age whose Z accumulates the plus group."""

    @staticmethod
    def of(stock: Stock | Biology, f: ByYearAge, fbar: float, years: int = 5) -> "PerRecruit":
        """From means over the last `years`, in which `fbar` is the mean Fbar."""
        recent = recent_years(stock, years)

        def mean(table: ByYearAge) -> ByAge:
            values = table[recent].sum(axis=0) / (recent.stop - recent.start)
            return np.where(np.isnan(values), 0.0, values)

        m = mean(stock.natural_mortality)
        mature_weight = mean(stock.maturity) * mean(stock.stock_weight)
        return PerRecruit(
            mean(f) / fbar,
            m,
            mature_weight * np.exp(-mean(stock.m_before_spawning) * m),
            mean(stock.f_before_spawning),
            _latest_mean(stock.catch_weight[: recent.stop], years),
        )

    def _numbers(self, fbar: Floats | float) -> tuple[Floats, Floats]:
        f = np.multiply.outer(fbar, self.selectivity)
        z = f + self.m
        numbers = np.exp(z - z.cumsum(axis=-1))
        numbers[..., -1] /= -np.expm1(-z[..., self.plus_group_z_at])
        return numbers, f

    def spawners(self, fbar: Floats | float) -> Floats:
        numbers, f = self._numbers(fbar)
        return (numbers * np.exp(-self.f_before_spawning * f)) @ self.spawning_weight

    def catch(self, numbers: Floats, fbar: Floats | float) -> Floats:
        """Baranov's catch weight."""
        f = np.multiply.outer(fbar, self.selectivity)
        z = np.maximum(f + self.m, 1e-300)
        return (numbers * f / z * -np.expm1(-z)) @ self.catch_weight

    def yields(self, fbar: Floats | float) -> Floats:
        return self.catch(self._numbers(fbar)[0], fbar)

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
    scale = float(np.nanmax(f[recent_years(stock, 5)], initial=0.0))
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
