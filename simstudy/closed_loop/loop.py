"""One replicate of a closed loop, from the last real catch to the horizon.

Advice changes the stock, and the stock changes the data behind the next advice. So each managed
year passes through four stages, of which only the first and the last touch the true stock:

    observation      the data so far, with their flaws, and with the catch as it was reported
    estimation       an assessment of those data, and its forecast to the advice year
    harvest rule     the advice from that perception, and so the total allowable catch (TAC)
    implementation   the true catch that the TAC leads to, and the part of it that is reported

The world then fishes at that Fbar, and moves on a year. If an assessment fails, last year's TAC
stays in force. All randomness comes from streams that are named by their purpose and their year, so
every procedure meets the same recruitment and the same errors.
"""

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from simstudy.arrays import ByYearAge, ByYearFleetAge, Floats, Mask
from simstudy.closed_loop.estimation import Forecaster, Perception, assessed, perceived
from simstudy.closed_loop.scenario import Scenario
from simstudy.errors import listed
from simstudy.management.draws import Draws, level_where
from simstudy.plugins.assessment import failure
from simstudy.protocols.estimate import STORED_SERIES, Estimate, Status
from simstudy.protocols.estimator import Perceives
from simstudy.protocols.harvest_rule import Situation
from simstudy.protocols.operating_model import ExceedsTac, Quota, Replicate, Streams
from simstudy.stock.extension import as_known
from simstudy.stock.selection import Window
from simstudy.stock.stock import Stock
from simstudy.stock.true_catch import SCALES, last_catch_scale, without_fitted_scale
from simstudy.store.journal import Record


@dataclass(frozen=True, eq=False)
class Removals:
    """One year's catch at an intended `fbar`. `scale` is that of the fleets that misreport.

    It is by fleet and age, and one row may serve all of them.
    """

    fbar: float
    catch: float
    reported: float
    scale: Floats
    is_capped: bool


@dataclass(frozen=True, eq=False)
class Fishery:
    """One year of the true stock. `hides` says which fleets leave catch out of the total.

    The F that would take a TAC is multiplied by any `effort`, which is by fleet and age.
    """

    stock: Draws
    hides: Mask
    max_f: float
    effort: Floats | None = None

    @cached_property
    def _as_fished(self) -> "Fishery":
        if self.effort is None:
            return self
        stock = replace(self.stock, pattern=self.stock.pattern * self.effort[..., None])
        return Fishery(stock, self.hides, self.max_f)

    def catch_at(self, fbar: float, weight: Floats | None = None) -> float:
        """The true catch, or the total of another `weight` by fleet and age."""
        weight = self.stock.biology.catch_weight if weight is None else weight
        return float(self.stock.caught(fbar, weight[..., None])[0])

    def reporting(self, tac: float, scale: Floats) -> Removals:
        """Fish until the reported catch equals the TAC."""
        fbar, is_capped = self._fbar_for(tac, self._reported_weight(scale))
        return self._removals(fbar, scale, tac if is_capped else None, is_capped)

    def taking(self, catch: float, scale: Floats) -> Removals:
        """Fish until the true catch equals `catch`."""
        fbar, is_capped = self._fbar_for(catch, None)
        return self._removals(fbar, scale, None, is_capped)

    def exceeding(self, tac: float, unreported: float, at_ages: Mask) -> Removals:
        """Catch more than the TAC, and leave the excess out of the reports of some ages."""
        if not unreported:
            return self.reporting(tac, np.ones((1, len(at_ages))))
        scale = np.where(at_ages, np.inf, 1.0)[None]
        # Fishing ends early if the other ages alone fill the TAC.
        ends: list[tuple[float, Floats | None]] = [(tac + unreported, None)]
        if not at_ages.all():
            ends.append((tac, self._reported_weight(scale)))
        fbar, is_capped = min(self._fbar_for(catch, weight) for catch, weight in ends)
        return self._removals(fbar, scale, tac, is_capped)

    def _fbar_for(self, catch: float, weight: Floats | None) -> tuple[float, bool]:
        most = self.max_f
        if self.effort is not None:
            most /= self._as_fished.stock.median_pattern_fbar
        fbar = level_where(lambda fbar: self.catch_at(fbar, weight), catch, most)
        return (most, True) if fbar is None else (fbar, False)

    def _reported_weight(self, scale: Floats) -> Floats:
        return self.stock.biology.catch_weight / np.where(self.hides[:, None], scale, 1.0)

    def _removals(
        self, fbar: float, scale: Floats, room: float | None, is_capped: bool
    ) -> Removals:
        """Return the catch at this Fbar. With `room` in the TAC, as much as fits is reported."""
        catch_at = self._as_fished.catch_at
        catch, reported = catch_at(fbar), catch_at(fbar, self._reported_weight(scale))
        if room is not None and reported < min(room, catch):
            owned_up = (min(room, catch) - reported) / (catch - reported)
            with np.errstate(divide="ignore"):
                scale = 1 / (1 / scale + owned_up * (1 - 1 / scale))
            reported = min(room, catch)
        return Removals(fbar, catch, reported, scale, is_capped)


_BY_YEAR = ("tac", "reported_catch", "believed_scale", "assessed_ssb")
_LONGEST_CAUSE = 300


class Loop:
    """One replicate of a closed loop. `trace` is called with a line of text for each year."""

    def __init__(
        self, scenario: Scenario, streams: Streams, trace: Callable[[str], None] | None = None
    ) -> None:
        self.scenario, self.streams, self.trace = scenario, streams, trace
        flaws, self.history = scenario.flaws, scenario.truth.history
        population, errors = flaws.changes.population(streams), flaws.sampling.errors(streams)
        self.world = scenario.truth.draw(streams, population, errors)
        count, layout = len(scenario.years), self.world.data()
        self.series = {name: np.full(count, np.nan) for name in _BY_YEAR}
        self.believed = {name: np.full(count, np.nan) for name in STORED_SERIES}
        self.fit_status, self.is_capped = np.zeros(count), np.zeros(count)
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
        self._errors: Floats | None = None
        if isinstance(baseline := scenario.assessment.estimator, Perceives):
            self._errors = baseline.perceive(len(scenario.managed_years), streams("perception"))
        self._memory: Any = None
        self._last_true_scale = 1.0
        self._failures: dict[int, Estimate] = {}
        self._remark = ""

    def _continue_fitted_scale(self) -> None:
        """The last real catch's scale holds until the study's pattern begins, if it states one."""
        if not (found := last_catch_scale(self.history, self.world.quantities)):
            return
        is_scaled = (found[1] != 1).any(axis=1)
        first = self._at(self.history.catch_years.stop)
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

    def run(self) -> Record:
        scenario = self.scenario
        first = self._at(scenario.managed_years.start - 1)
        removals = self._fishery().taking(scenario.first_catch, self.scale[first])
        self.series["tac"][first] = tac = removals.reported
        self._remove(removals)
        for year in scenario.managed_years:
            if perception := self._estimate(year, tac):
                allowance = (
                    perception.scale if scenario.procedure.advice.allow_for_misreporting else 1
                )
                tac = self._advise(year, perception, tac * allowance) / allowance
            self.series["tac"][self._at(year)] = tac
            self._remove(self._implement(year, tac))
            if self.trace:
                self.trace(self._in_words(year))
        return self._record()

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
        fbars = self.world.quantities["fbar"][: self._at(self.history.catch_years.stop)]
        return float(fbars[fbars > 0][-1])

    def _at(self, year: int) -> int:
        return year - self.history.years.start

    def _fishery(self) -> Fishery:
        return Fishery(self.world.now, self._hides, self.scenario.settings.max_f, self.world.effort)

    def _implement(self, year: int, tac: float) -> Removals:
        fishery = self._fishery()
        if year not in self._tonnage_years:
            return fishery.reporting(tac, self.scale[self._at(year)])
        quota = Quota(
            year=year, tac=tac, catch_at=fishery.catch_at, last_real_fbar=self.last_real_fbar
        )
        unreported = _weight(self._pattern.unreported(quota), "the pattern")
        return fishery.exceeding(tac, unreported, self._hidden_ages)

    def _remove(self, removals: Removals) -> None:
        at = self._at(self.world.now.year)
        self.scale[at], self.is_capped[at] = removals.scale, removals.is_capped
        self.series["reported_catch"][at] = removals.reported
        if removals.reported:
            self._last_true_scale = removals.catch / removals.reported
        self.world.fish(removals.fbar)

    def _estimate(self, year: int, last_tac: float) -> Perception | None:
        """Observe and assess the stock in the year before the advice `year`. It may fail."""
        scenario, years_on = self.scenario, year - self.scenario.managed_years.start
        if self._errors is not None:
            return perceived(
                self.world, self.history, self._errors[years_on], self._last_true_scale
            )
        stock = self.data(years_on)
        estimate, perception = self._assess(stock, years_on), None
        if estimate.converged:
            forecaster = Forecaster(
                settings=scenario.forecast,
                randomness=lambda part: self.streams(f"forecast of {part} for {year}"),
                max_f=scenario.settings.max_f,
            )
            catches_tac = scenario.procedure.advice.intermediate_year == "tac"
            try:
                assumed = scenario.assessment.assumptions.applied_to(stock)
                perception = forecaster.perception(
                    assumed, estimate, last_tac if catches_tac else None
                )
                if not math.isfinite(perception.outlook.ssb(0.0)):
                    raise ValueError("the forecast of SSB is not a number")
            except ValueError as error:
                estimate, perception = failure(Status.NOT_FINITE, error), None
        self.fit_status[self._at(year)] = estimate.status
        if perception is None:
            self._failures[year - 1] = estimate
        return perception

    def data(self, years_on: int) -> Stock:
        """Return the observations of the assessment `years_on` years after the first."""
        stock, _ = self._beneath_pattern()
        honest = Replicate(stock=stock, quantities=_known(self.world.quantities))
        flaws = self.scenario.flaws
        with np.errstate(all="ignore"):
            honest = flaws.observed(honest, self.streams)
            reported = self.scenario.model.reported(honest, self.scale, self.streams).stock
        stock = flaws.recorded(as_known(reported, self.history, years_on))
        stock.lock()
        return stock

    def _beneath_pattern(self) -> tuple[Stock, dict[str, Floats]]:
        """Return the data that the pattern acts on, and the fitted catch scales still in them."""
        is_misreported = np.asarray((self.scale != 1).any(axis=(1, 2)))
        return without_fitted_scale(self.world.data(), self.world.quantities, is_misreported)

    def _assess(self, stock: Stock, years_on: int) -> Estimate:
        scenario = self.scenario
        longest = len(self.history.years) + len(scenario.managed_years) - 1
        if years_on:
            estimate, self._memory = assessed(scenario.assessment, stock, self._memory, longest)
            return estimate
        key = hashlib.sha256(repr(stock.digests()).encode()).digest()
        if (first := scenario.first_fits.get(key)) is None:
            first = assessed(scenario.assessment, stock, None, longest)
            scenario.first_fits.clear()
            scenario.first_fits[key] = first
        estimate, self._memory = first
        return estimate

    def _advise(self, year: int, perception: Perception, last_advice: float) -> float:
        situation = Situation(
            year=year,
            forecast=perception.outlook,
            last_advice=last_advice,
            reference=self.scenario.reference,
            estimate=perception.estimate,
            f_at_spr=perception.f_at_spr,
        )
        advice = _weight(self.scenario.procedure.rule.advise(situation), "the harvest rule")
        at, fbar = self._at(year), perception.outlook.fbar_at(advice)
        self.believed["ssb"][at] = perception.outlook.ssb(min(fbar, self.scenario.settings.max_f))
        self.believed["fbar"][at], self.believed["catch"][at] = fbar, advice
        self.believed["recruitment"][at] = perception.outlook.recruitment
        self.series["believed_scale"][at] = perception.scale
        self.series["assessed_ssb"][self._at(perception.ssb[0])] = perception.ssb[1]
        self._remark = self._remark or perception.remark
        return advice

    def _in_words(self, year: int) -> str:
        at, true = self._at(year), self.world.quantities
        words = (
            f"{year}  SSB {true['ssb'][at]:.6g}, believed {self.believed['ssb'][at]:.6g}  "
            f"TAC {self.series['tac'][at]:.6g}  catch {true['catch'][at]:.6g}  "
            f"Fbar {true['fbar'][at]:.3f}"
        )
        if self.is_capped[at]:
            words += " (capped)"
        failed = self._failures.get(year - 1)
        return f"{words}  the assessment failed: {_cause(failed)}" if failed else words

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
        true, (f_target, btrigger) = self.world.quantities, self.scenario.control_points
        message, (_, fitted) = self._remark, self._beneath_pattern()
        if self._failures:
            cause = _cause(next(iter(self._failures.values())))
            message = f"the assessment failed in {listed(self._failures, 6)}; first cause: {cause}"
        return {
            "status": int(Status.CONVERGED),
            "message": message.encode(errors="replace").decode(),
            "truth": np.stack([true[name] for name in STORED_SERIES]),
            "estimate": np.stack([self.believed[name] for name in STORED_SERIES]),
            **{f"true_{name}": true[name] for name in ("n_at_age", "f_at_age")},
            "true_scale": self._scale_at_age() * np.nan_to_num(fitted.get("scale", 1.0), nan=1.0),
            **self.series,
            "fit_status": self.fit_status,
            "is_capped": self.is_capped,
            "blim": self.scenario.reference.blim,
            "rule_f_target": float(f_target),
            "rule_btrigger": float(btrigger),
        }


def _known(quantities: Any) -> dict[str, Floats]:
    """Keep the true yearly quantities, which catch bounds about the truth need."""
    return {name: values for name, values in quantities.items() if values.ndim == 1}


def _weight(value: Any, source: str) -> float:
    if not 0 <= float(value) < math.inf:
        raise ValueError(f"{source} gave the catch {value}, which is not a weight of 0 or more")
    return float(value)


def _cause(estimate: Estimate) -> str:
    return (str(estimate.message) or estimate.status.explanation)[:_LONGEST_CAUSE]
