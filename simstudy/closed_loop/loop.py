"""One replicate of a closed loop, from the last real catch to the horizon.

Advice changes the stock, and the stock changes the data behind the next advice. So each managed
year passes through four stages, of which only the first and the last touch the true stock:

    observation      the data so far, with their flaws, and with the catch as it was reported
    estimation       an assessment of those data, and its forecast to the advice year
    harvest rule     the advice from that perception, and so the total allowable catch (TAC)
    implementation   the true catch that the TAC leads to, and the part of it that is reported

The world then fishes at that Fbar, and moves on a year. `adviser.py` has the middle stages, and
`fishery.py` the last. All randomness comes from streams that are named by their purpose and their
year, so every procedure meets the same recruitment and the same errors.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from simstudy.arrays import ByYearAge, ByYearFleetAge, Floats
from simstudy.blas import one_blas_thread
from simstudy.closed_loop.adviser import Adviser, checked_weight
from simstudy.closed_loop.fishery import Fishery, Removals
from simstudy.closed_loop.scenario import Scenario
from simstudy.management.world import SimulatedWorld
from simstudy.protocols.estimate import STORED_SERIES, Status
from simstudy.protocols.operating_model import ExceedsTac, Quota, Replicate, Streams
from simstudy.stock.extension import as_known
from simstudy.stock.selection import Window
from simstudy.stock.stock import Stock
from simstudy.stock.true_catch import SCALES, last_catch_scale, without_fitted_scale
from simstudy.store.journal import Record


class Loop:
    """One replicate of a closed loop. `trace` is called with a line of text for each year."""

    def __init__(
        self, scenario: Scenario, streams: Streams, trace: Callable[[str], None] | None = None
    ) -> None:
        self.scenario, self.streams, self.trace = scenario, streams, trace
        flaws, self.history = scenario.flaws, scenario.truth.history
        population, errors = flaws.changes.population(streams), flaws.sampling.errors(streams)
        self.world = scenario.truth.draw(streams, population, errors)
        self._simulated = self.world if isinstance(self.world, SimulatedWorld) else None
        count, layout = len(scenario.years), self.world.data()
        self.series = {name: np.full(count, np.nan) for name in ("tac", "reported_catch")}
        self.adviser, self.is_capped = Adviser(scenario, streams, self), np.zeros(count)
        self._pattern: Any = scenario.model.pattern
        self.scale: ByYearFleetAge = np.ones(layout.shape)[:, None]
        self._tonnage_years = range(0)
        if not isinstance(self._pattern, ExceedsTac):
            self.scale = self.scale * scenario.model.scale(layout, streams)
        elif isinstance(self._pattern, Window):
            self._tonnage_years = self._pattern.years(layout)
        else:
            self._tonnage_years = scenario.managed_years
        self._hides = scenario.model.culprits.hiding(layout)
        self._hidden_ages = scenario.model.culprits.at_ages(layout)
        self._continue_fitted_scale()
        self.last_true_scale = 1.0

    def _continue_fitted_scale(self) -> None:
        """The last real catch's scale holds until the study's pattern begins, if it states one."""
        if not (found := last_catch_scale(self.history, self.world.quantities)):
            return
        is_scaled = (found[1] != 1).any(axis=1)
        first = self.scenario.at(self.history.catch_years.stop)
        if (is_scaled == self._hides).all():
            scale = found[1][is_scaled][0]
        elif self._hides.all():
            scale = np.nan_to_num(self.world.quantities["scale"][found[0]], nan=1.0)
        else:
            return
        if not self.scenario.model.states_pattern:
            self.scale[first:] = scale
        elif (self.scale[first] == 1).all():
            self.scale[first] = scale

    @one_blas_thread
    def run(self) -> Record:
        scenario = self.scenario
        tac = self.begin()
        for year in scenario.managed_years:
            if year in scenario.advice_years:
                tac = self.adviser.tac(year)
            self.series["tac"][scenario.at(year)] = tac
            self._remove(self._implement(year, tac))
            if self.trace:
                self.trace(self._in_words(year))
        return self._record()

    def begin(self) -> float:
        """Fish the year before the first advice, and return its reported catch."""
        scenario, fishery = self.scenario, self._fishery()
        first = scenario.at(scenario.managed_years.start - 1)
        if self._simulated and scenario.settings.first_catch is None:
            removals = fishery.fishing(self._simulated.last_fbar, self.scale[first])
        else:
            removals = fishery.taking(scenario.first_catch, self.scale[first])
        self.series["tac"][first] = removals.reported
        self._remove(removals)
        return removals.reported

    def tac_of(self, year: int) -> float:
        return float(self.series["tac"][self.scenario.at(year)])

    def fish_unmanaged(self) -> None:
        """Fish at the last real Fbar up to the horizon, with no assessment."""
        for _ in range(len(self.scenario.managed_years) + 1):
            self.world.fish(self.last_real_fbar)

    def fleet_scale(self, true_scale: ByYearAge) -> ByYearFleetAge:
        """Return each fleet's catch scale in a run of this replicate with that `true_scale`."""
        _, fitted = self._beneath_pattern()
        of_total, of_fleets = (np.nan_to_num(fitted.get(name, 1.0), nan=1.0) for name in SCALES)
        scale = (true_scale / of_total)[:, None] if self.scale.shape[1] == 1 else self.scale
        return np.where(self._hides[:, None], scale, 1.0) * of_fleets

    @property
    def last_real_fbar(self) -> float:
        """The true Fbar of the last real year in which the fishery was not closed."""
        fbars = self.world.quantities["fbar"][: self.scenario.at(self.history.catch_years.stop)]
        return float(fbars[fbars > 0][-1])

    def _fishery(self) -> Fishery:
        world, settings = self.world, self.scenario.settings
        return Fishery(
            world.now, self._hides, settings.max_f, world.effort, settings.keeps_scale_at_max_f
        )

    def _implement(self, year: int, tac: float) -> Removals:
        fishery = self._fishery()
        if year not in self._tonnage_years:
            return fishery.reporting(tac, self.scale[self.scenario.at(year)])
        quota = Quota(
            year=year, tac=tac, catch_at=fishery.catch_at, last_real_fbar=self.last_real_fbar
        )
        unreported = checked_weight(self._pattern.unreported(quota), "the pattern")
        return fishery.exceeding(tac, unreported, self._hidden_ages)

    def _remove(self, removals: Removals) -> None:
        at = self.scenario.at(self.world.now.year)
        self.scale[at], self.is_capped[at] = removals.scale, removals.is_capped
        self.series["reported_catch"][at] = removals.reported
        if removals.reported:
            self.last_true_scale = removals.catch / removals.reported
        self.world.fish(removals.fbar)

    def data(self, years_on: int) -> Stock:
        """Return the observations of the assessment `years_on` years after the first."""
        stock, _ = self._beneath_pattern()
        honest = Replicate(stock=stock, quantities=_known(self.world.quantities))
        flaws = self.scenario.flaws
        with np.errstate(all="ignore"):
            honest = flaws.observed(honest, self.streams)
            reported = self.scenario.model.reported(honest, self.scale, self.streams).stock
        stock = flaws.recorded(as_known(reported, self.history, years_on, self.scenario.lags))
        stock.lock()
        return stock

    def _beneath_pattern(self) -> tuple[Stock, dict[str, Floats]]:
        """Return the data that the pattern acts on, and the fitted catch scales still in them."""
        is_misreported = np.asarray((self.scale != 1).any(axis=(1, 2)))
        return without_fitted_scale(self.world.data(), self.world.quantities, is_misreported)

    def _in_words(self, year: int) -> str:
        at, true = self.scenario.at(year), self.world.quantities
        words = (
            f"{year}  SSB {true['ssb'][at]:.6g}, believed {self.adviser.believed['ssb'][at]:.6g}  "
            f"TAC {self.series['tac'][at]:.6g}  catch {true['catch'][at]:.6g}  "
            f"Fbar {true['fbar'][at]:.3f}"
        )
        if self.is_capped[at]:
            words += " (capped)"
        return f"{words}  {self.adviser.in_words(year)}".rstrip()

    def _scale_at_age(self) -> ByYearAge:
        """The scale of the fleets that misreport or, if each has its own, of the total catch."""
        if self.scale.shape[1] == 1:
            return self.scale[:, 0]
        true = np.nan_to_num(self.world.quantities["fleet_catch_at_age"])
        reported = (true / np.where(self._hides[:, None], self.scale, 1.0)).sum(axis=1)
        return np.divide(
            true.sum(axis=1), reported, out=np.ones(reported.shape), where=reported > 0
        )

    def _record(self) -> Record:
        true, (_, fitted) = self.world.quantities, self._beneath_pattern()
        msy = self._simulated.msy if self._simulated else None
        return {
            "status": int(Status.CONVERGED),
            "truth": np.stack([true[name] for name in STORED_SERIES]),
            **{f"true_{name}": true[name] for name in ("n_at_age", "f_at_age")},
            "true_scale": self._scale_at_age() * np.nan_to_num(fitted.get("scale", 1.0), nan=1.0),
            **self.series,
            "is_capped": self.is_capped,
            **self.adviser.record(),
            **self.scenario.reference_record(msy),
        }


def _known(quantities: Any) -> dict[str, Floats]:
    """Keep the true yearly quantities, which catch bounds about the truth need."""
    return {name: values for name, values in quantities.items() if values.ndim == 1}
