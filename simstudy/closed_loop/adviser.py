"""The stages of estimation and of the harvest rule: from one replicate's data to its next TAC.

    an index rule          advises from the catch and the surveys alone
    any other rule         gets an assessment, perhaps adjusted by Mohn's rho, with its forecast
    if that is rejected    the fallback advises, or else the last TAC stays in force

An assessment is rejected if it fails, or if its rho is beyond the procedure's limits.
"""

import math
from contextlib import suppress
from typing import Any, Protocol, cast

import numpy as np

from simstudy.arrays import Floats
from simstudy.closed_loop.assessor import Assessor
from simstudy.closed_loop.estimation import Forecaster, Perception, perceived
from simstudy.closed_loop.scenario import Scenario, reference_points
from simstudy.closed_loop.variables import BASIS
from simstudy.errors import InputError, listed
from simstudy.management.index_data import advice_of, index_data
from simstudy.management.world import World
from simstudy.plugins.assessment import failure
from simstudy.protocols.estimate import STORED_SERIES, Estimate, Status
from simstudy.protocols.estimator import Perceives
from simstudy.protocols.harvest_rule import HarvestRule, Situation, WithControlPoints
from simstudy.protocols.index_rule import IndexData, IndexRule
from simstudy.protocols.operating_model import Streams
from simstudy.stock.stock import Stock
from simstudy.store.journal import Record

NO_INDEX_ADVICE = Estimate(
    status=Status.NOT_FINITE, message="the index rule could give no advice from those data"
)
_NO_RHO = Estimate(
    status=Status.NOT_CONVERGED, message="fewer than half of its retrospective peels converged"
)
_LONGEST_CAUSE = 300


class Managed(Protocol):
    """What an adviser sees of its loop. Only a baseline looks at the true stock and scale."""

    world: World
    last_true_scale: float

    def data(self, years_on: int) -> Stock: ...

    def tac_of(self, year: int) -> float: ...


class Adviser:
    """Its series run over all the scenario's years, and are known in the years of advice."""

    def __init__(self, scenario: Scenario, streams: Streams, loop: Managed) -> None:
        self._scenario, self._streams, self._loop = scenario, streams, loop
        self._options, count = scenario.procedure.advice, len(scenario.years)
        self.believed = {name: np.full(count, np.nan) for name in STORED_SERIES}
        self.series = {name: np.full(count, np.nan) for name in ("believed_scale", "assessed_ssb")}
        self.basis = {name: np.full(count, np.nan) for name in BASIS}
        self.fit_status = np.zeros(count)
        self._errors = None
        if isinstance(baseline := scenario.assessment.estimator, Perceives):
            self._errors = baseline.perceive(len(scenario.managed_years), streams("perception"))
        self._assessor, self._reference = Assessor(scenario), scenario.reference
        self._next_reference_year = scenario.managed_years.start
        self._advice: float | None = None
        self._failures: dict[int, Estimate] = {}
        self._remark = ""

    def tac(self, year: int) -> float:
        """Return the TAC from that year on."""
        procedure, advice = self._scenario.procedure, None
        if procedure.is_by_index:
            advice = self._from_index(cast(IndexRule, procedure.rule), year)
        else:
            if perception := self._perceive(year):
                advice = self._from_assessment(year, perception)
            elif procedure.fallback:
                advice = self._from_index(procedure.fallback, year)
            if procedure.fallback:
                self._note(year, fell_back=not perception and advice is not None)
        if advice is None:
            return self._loop.tac_of(year - 1)
        self._advice = advice
        return self._options.multiplier * advice

    def _note(self, year: int, **basis: float) -> None:
        for name, value in basis.items():
            self.basis[name][self._scenario.at(year)] = value

    def _fail(self, year: int, estimate: Estimate) -> None:
        if year - 1 not in self._failures:
            self.fit_status[self._scenario.at(year)] = estimate.status
            self._failures[year - 1] = estimate

    def _last_advice(self, year: int) -> float:
        """It is that before the multiplier, which would otherwise compound."""
        return self._loop.tac_of(year - 1) if self._advice is None else self._advice

    def index_data(self, year: int) -> IndexData:
        scenario = self._scenario
        return index_data(
            self._loop.data(year - scenario.managed_years.start),
            year=year,
            first_managed_year=scenario.managed_years.start,
            last_advice=self._last_advice(year),
            history=scenario.truth.history,
            catchabilities=scenario.catchabilities,
            f_at_spr=scenario.f_at_spr,
        )

    def _from_index(self, rule: IndexRule, year: int) -> float | None:
        if math.isnan(advice := float(index_advice(rule, self.index_data(year)))):
            self._fail(year, NO_INDEX_ADVICE)
            return None
        return advice

    def _perceive(self, year: int) -> Perception | None:
        """Observe and assess the stock in the year before the advice, unless that is rejected."""
        scenario, loop = self._scenario, self._loop
        years_on = year - scenario.managed_years.start
        if self._errors is not None:
            error = self._errors[years_on]
            return perceived(loop.world, scenario.truth.history, error, loop.last_true_scale)
        stock = loop.data(years_on)
        estimate = self._assessor.assess(stock, is_first=not years_on)
        if not estimate.converged:
            self._fail(year, estimate)
            return None
        self.fit_status[scenario.at(year)] = Status.CONVERGED
        accepted = self._after_peels(year, stock, estimate) if self._options.needs_rho else estimate
        if accepted is None:
            return None
        forecaster = Forecaster(
            year=year,
            settings=scenario.forecast,
            randomness=lambda part: self._streams(f"forecast of {part} for {year}"),
            max_f=scenario.settings.max_f,
        )
        tacs = loop.tac_of if self._options.intermediate_year == "tac" else None
        try:
            assumed = scenario.assessment.assumptions.applied_to(stock)
            perception = forecaster.perception(assumed, accepted, tacs)
            if not math.isfinite(perception.outlook.ssb(0.0)):
                raise ValueError("the forecast of SSB is not a number")
        except ValueError as error:
            self._fail(year, failure(Status.NOT_FINITE, error))
            return None
        if self._options.reference_interval:
            self._renew_reference(year, assumed, accepted)
        return perception

    def _after_peels(self, year: int, stock: Stock, estimate: Estimate) -> Estimate | None:
        options = self._options
        if not (rho := self._assessor.rho(stock, estimate, options.peels)):
            self._fail(year, _NO_RHO)
            return None
        self._note(year, mohn_rho_ssb=rho.ssb, mohn_rho_fbar=rho.fbar)
        if limits := options.reject_rho_outside:
            self._note(year, rho_rejected=rho.is_outside(limits))
            if rho.is_outside(limits):
                return None
        if options.rho_adjustment == "none":
            return estimate
        is_adjusted = not options.adjust_rho_outside or rho.is_outside(options.adjust_rho_outside)
        self._note(year, rho_adjusted=is_adjusted)
        by_age = options.rho_adjustment == "at-age"
        return rho.adjusted(estimate, stock, by_age) if is_adjusted else estimate

    def _renew_reference(self, year: int, stock: Stock, estimate: Estimate) -> None:
        """If the assessment places no new points, the old ones stay until the next does."""
        rule, interval = self._scenario.procedure.rule, self._options.reference_interval or 0
        if year >= self._next_reference_year:
            with suppress(InputError):
                renewed = reference_points(stock, estimate, self._scenario.truth.equilibrium, None)
                if isinstance(rule, WithControlPoints):
                    rule.control_points(renewed)
                self._reference, self._next_reference_year = renewed, year + interval
        self._note(year, blim=self._reference.blim)
        if isinstance(rule, WithControlPoints):
            f_target, btrigger = rule.control_points(self._reference)
            self._note(year, f_target=f_target, btrigger=btrigger)

    def _from_assessment(self, year: int, perception: Perception) -> float:
        """Return the advice as a reported catch, and keep what was believed."""
        scenario, outlook = self._scenario, perception.outlook
        rule = cast(HarvestRule, scenario.procedure.rule)
        allowance = perception.scale if self._options.allow_for_misreporting else 1
        situation = Situation(
            year=year,
            forecast=outlook,
            last_advice=self._last_advice(year) * allowance,
            reference=self._reference,
            estimate=perception.estimate,
            f_at_spr=perception.f_at_spr,
        )
        advice = checked_weight(rule.advise(situation), "the harvest rule")
        at, catch = scenario.at(year), self._options.multiplier * advice
        self.believed["fbar"][at] = fbar = outlook.fbar_at(catch)
        self.believed["ssb"][at] = outlook.ssb(min(fbar, scenario.settings.max_f))
        self.believed["catch"][at], self.believed["recruitment"][at] = catch, outlook.recruitment
        self.series["believed_scale"][at] = perception.scale
        self.series["assessed_ssb"][scenario.at(perception.ssb[0])] = perception.ssb[1]
        self._remark = self._remark or perception.remark
        return advice / allowance

    def in_words(self, year: int) -> str:
        """What there is to say of that year's advice, beyond its figures."""
        basis = {name: series[self._scenario.at(year)] for name, series in self.basis.items()}
        parts = []
        if failed := self._failures.get(year - 1):
            parts.append(f"the assessment failed: {_cause(failed)}")
        if not math.isnan(basis["mohn_rho_ssb"]):
            parts.append(f"Mohn's rho of SSB {basis['mohn_rho_ssb']:.3f}")
        flags = {"rho_adjusted": "adjusted", "rho_rejected": "rejected", "fell_back": "fallback"}
        return ", ".join([*parts, *(word for name, word in flags.items() if basis[name] == 1)])

    def record(self) -> Record:
        return {
            "message": failures_in_words(self._failures) or self._remark,
            "estimate": np.stack([self.believed[name] for name in STORED_SERIES]),
            **self.series,
            "fit_status": self.fit_status,
            "advice_basis": np.stack([self.basis[name] for name in BASIS]),
        }


def index_advice(rule: IndexRule, data: IndexData) -> Floats:
    """The data passed a trial before the run, so a refusal now counts as no advice."""
    try:
        return advice_of(rule, data)
    except InputError:
        return np.full(data.catch.shape[:-1], np.nan)


def failures_in_words(failures: dict[int, Estimate]) -> str:
    """The `failures` are by the year of the assessment, which is that before the advice."""
    if not failures:
        return ""
    cause = _cause(next(iter(failures.values())))
    message = f"the assessment failed in {listed(failures, 6)}; first cause: {cause}"
    return message.encode(errors="replace").decode()


def checked_weight(value: Any, source: str) -> float:
    if not 0 <= float(value) < math.inf:
        raise ValueError(f"{source} gave the catch {value}, which is not a weight of 0 or more")
    return float(value)


def _cause(estimate: Estimate) -> str:
    return (str(estimate.message) or estimate.status.explanation)[:_LONGEST_CAUSE]
