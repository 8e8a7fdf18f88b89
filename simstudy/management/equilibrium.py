"""A stock's stochastic equilibrium at each F, by the method of ICES's EqSim."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from simstudy.arrays import Floats
from simstudy.autoregression import stationary_ar1
from simstudy.errors import InputError
from simstudy.limits import check_limit
from simstudy.management import dynamics
from simstudy.management.draws import YearBiology, next_numbers
from simstudy.management.stock_recruit import CurveName, Curves, Pairs, fit_curves, hockey_sticks_at
from simstudy.protocols.operating_model import Streams

YEARS, KEPT_YEARS = 200, 50
_MOST_RESIDUAL = 3.0
_LEAST_REPLICATES = 20
_MOST_ADVICE_SD = 3.0


@dataclass(frozen=True, kw_only=True)
class EquilibriumSettings:
    """Each replicate refits the `curves` to a bootstrap resample of the pairs.

    Biology is resampled from `biology_years` of the catch, up to `biology_to`, and selectivity from
    as many fished years. The advice error in log F is an AR(1) process with the autocorrelation
    `advice_rho`, whose innovations have the standard deviation `advice_sd`.
    """

    replicates: int = 1000
    curves: tuple[CurveName, ...] = ("hockey-stick",)
    recruitment_from: int | None = None
    recruitment_to: int | None = None
    biology_years: int = 5
    biology_to: int | None = None
    advice_sd: float = 0.212
    advice_rho: float = 0.423
    autocorrelated_recruitment: bool = True
    seed: int = 1

    def __post_init__(self) -> None:
        least = {"replicates": _LEAST_REPLICATES, "biology_years": 1, "advice_sd": 0, "seed": 0}
        for name, value in least.items():
            if not value <= getattr(self, name) < np.inf:
                raise InputError(f"{name} must be at least {value}, but is {getattr(self, name)}")
        check_limit("bootstrap resamples", self.replicates, "replicates")
        check_advice_error(self.advice_sd, self.advice_rho, "advice_")
        if not self.curves:
            raise InputError("curves must name at least one stock-recruit curve")


def check_advice_error(sd: float, rho: float, prefix: str = "") -> None:
    """Refuse an AR(1) error that is not stationary, or is too large to be on the log scale."""
    if not -1 < rho < 1:
        raise InputError(f"{prefix}rho must lie between -1 and 1, but is {rho}")
    if not 0 <= (stationary := sd / np.sqrt(1 - rho**2)) <= _MOST_ADVICE_SD:
        raise InputError(
            f"{prefix}sd is {sd:g}, which with {prefix}rho gives the error a standard deviation of "
            f"{stationary:.3g} on the log scale; that must be from 0 to {_MOST_ADVICE_SD:g}, and "
            f"the customary {prefix}sd is 0.212"
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Conditions:
    """The recent years to resample, and `numbers` to start from.

    `selectivity` is F over Fbar, by recent fished year, fleet and age. `landed_share` is shaped
    like it, and is NaN if the landings are unknown.
    """

    pairs: Pairs
    recruitment_age: int
    biology: Sequence[YearBiology]
    selectivity: Floats
    landed_share: Floats
    numbers: Floats
    plus_group: bool


@dataclass(frozen=True, eq=False)
class Outcomes:
    """The simulated SSB, catch and landings, by F, replicate and kept year."""

    f: Floats
    ssb: Floats
    catch: Floats
    landings: Floats


class Equilibrium:
    """The simulation to equilibrium, with the same random numbers for every F and every rule.

    With a `breakpoint`, every replicate has a hockey stick that bends there.
    """

    def __init__(
        self, conditions: Conditions, settings: EquilibriumSettings, breakpoint: float | None = None
    ) -> None:
        self.conditions, self.settings = conditions, settings
        streams, pairs = Streams(settings.seed, 0), conditions.pairs
        size = YEARS, settings.replicates
        resampled = streams("pairs").integers(len(pairs.ssb), size=(size[1], len(pairs.ssb)))
        resamples = pairs.ssb[resampled], pairs.recruits[resampled]
        self.curves: Curves = (
            hockey_sticks_at(breakpoint, *resamples)
            if breakpoint
            else fit_curves(*resamples, settings.curves)
        )
        rho = _lag_one_correlation(self.curves.residuals(pairs))
        self.recruitment_rho = rho if settings.autocorrelated_recruitment else np.zeros_like(rho)
        shocks = streams("recruitment").standard_normal(size)
        residuals = stationary_ar1(shocks, self.recruitment_rho)
        self._deviations = np.exp(self.curves.sd * residuals.clip(-_MOST_RESIDUAL, _MOST_RESIDUAL))
        errors = stationary_ar1(streams("advice").standard_normal(size), settings.advice_rho)
        self._advice = np.exp(settings.advice_sd / np.sqrt(1 - settings.advice_rho**2) * errors)
        rng, counts = streams("biology"), (len(conditions.biology), len(conditions.selectivity))
        self._recent = np.array([rng.integers(count, size=size) for count in counts])

    def simulate(self, f: Floats, *, with_error: bool, btrigger: float = 0.0) -> Outcomes:
        given, age = self.conditions, self.conditions.recruitment_age
        tables = self._tables()
        n = np.tile(given.numbers[:, None, None], (1, len(f), self.settings.replicates))
        spawned, kept = [], []
        f_before_spawning: Floats | float = 0.0
        for year in range(YEARS):
            m, weight, selectivity, before, caught, landed = tables[
                ..., self._recent[0, year], self._recent[1, year]
            ][:, :, None]
            if not age and year:
                n[0] = self._own_recruits(n, f_before_spawning, weight, self._deviations[year])
            spawned.append(ssb := dynamics.ssb(n, f_before_spawning, weight))
            fbar = f[:, None] * (self._advice[year] if with_error else 1.0)
            if btrigger:
                fbar = fbar * np.minimum(ssb / btrigger, 1.0)
            # As in EqSim, the rule cannot affect the SSB that it goes by: that has last year's F.
            f_before_spawning = fbar * before if before.any() else 0.0
            z = np.maximum(fbar * selectivity + m, dynamics.LEAST_Z)
            if year >= YEARS - KEPT_YEARS:
                taken = dynamics.catch_numbers(n, fbar, z)
                kept.append([ssb, (taken * caught).sum(axis=0), (taken * landed).sum(axis=0)])
            n, spawned = next_numbers(n, z, given.plus_group), spawned[-max(age, 1) :]
            if age:
                n[0] = self.curves.recruits(spawned[0]) * self._deviations[(year + 1) % YEARS]
        return Outcomes(f, *np.moveaxis(np.array(kept), 0, -1))

    def _own_recruits(
        self, n: Floats, f_before_spawning: Floats | float, weight: Floats, deviation: Floats
    ) -> Floats:
        """The recruits of age 0, which come from this year's SSB. `n` has none of them yet."""
        of_first_age = np.broadcast_to(f_before_spawning, n.shape)[:1]
        per_recruit = dynamics.ssb(deviation, of_first_age, weight[:1])
        of_older = dynamics.ssb(n, f_before_spawning, weight)
        ssb = self.curves.with_own_recruits(of_older, per_recruit)
        return self.curves.recruits(ssb) * deviation

    def _tables(self) -> Floats:
        """By table, age, the year that biology comes from, and the year of selectivity."""
        given = self.conditions

        def tables(biology: YearBiology, selectivity: Floats, landed_share: Floats) -> list[Floats]:
            by_fleet = 1.0, biology.f_before_spawning, biology.catch_weight
            summed = [(selectivity * table).sum(axis=0) for table in by_fleet]
            landed = (selectivity * biology.catch_weight * landed_share).sum(axis=0)
            return [biology.m, biology.spawning_weight, *summed, landed]

        fisheries = list(zip(given.selectivity, given.landed_share, strict=True))
        every = [[tables(year, *fishery) for fishery in fisheries] for year in given.biology]
        return np.array(every).transpose(2, 3, 0, 1)


def _lag_one_correlation(residuals: Floats) -> Floats:
    now, last = (lagged - lagged.mean(axis=0) for lagged in (residuals[1:], residuals[:-1]))
    spread = np.sqrt((now**2).sum(axis=0) * (last**2).sum(axis=0))
    return (now * last).sum(axis=0) / np.maximum(spread, 1e-300)
