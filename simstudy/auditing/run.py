"""The audit's four questions, one after another."""

import math
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from simstudy.arrays import Floats
from simstudy.auditing import consequences, power, rivals, tables
from simstudy.auditing.calibration import Calibration, normal_approximation
from simstudy.auditing.findings import finding
from simstudy.auditing.folder import audit_folder
from simstudy.auditing.result import Audit, Settings
from simstudy.auditing.rivals import NO_CAUSE
from simstudy.auditing.simulations import (
    HONEST,
    SCAN,
    Simulations,
    greatest_statistics,
    truth_of,
)
from simstudy.auditing.verdict import verdict
from simstudy.errors import Faults, InputError, RunError
from simstudy.files.reading import Location
from simstudy.plugins.agreement import agreement
from simstudy.plugins.assessment import Assessment
from simstudy.plugins.building import StudyTable
from simstudy.protocols.estimate import Estimate
from simstudy.protocols.estimator import Request
from simstudy.protocols.evidence import CATCH, OF_A_SURVEY, USUAL_CAUSES, Evidence
from simstudy.remarks import warn
from simstudy.runner.workers import Connect, SharedWorkers
from simstudy.stock.catch_fleets import FleetNames
from simstudy.stock.stock import Stock
from simstudy.store.output import Output
from simstudy.waiting import announced

_PEELS, _MOST_SURVEYS_ACTED_ON = 5, 2
_SAME_OPTIMUM = 0.01


def run_audit(
    stock: Stock,
    origin: Mapping[str, Any],
    location: Location | None,
    settings: Settings,
    connect: Connect,
    progress: bool = True,
    redo_changed: bool = False,
) -> tuple[Audit, Output]:
    """Audit a stock, and write its page. Return the findings, and the folder that holds them.

    `origin` holds the keys of a study file that would read the stock again.
    """
    if stock.known:
        raise InputError(
            f"{stock.name}: a built-in stock has no real observations to audit; "
            "give a saved SAM fit or a folder"
        )
    settings = replace(settings, fleets=_named_fleets(stock, settings.fleets))
    scan = scan_table(stock, settings.window, settings.fleets)
    with audit_folder(stock, origin, location) as output, ExitStack() as stack:
        simulations = Simulations(
            stock=stock,
            origin=origin,
            output=output,
            seed=settings.seed,
            connect=SharedWorkers(connect, stack),
            redo_changed=redo_changed,
            progress=progress,
        )
        simulations.start_workers(settings.honest_replicates)
        # Loading the plotting libraries takes seconds, in which the workers load their own.
        from simstudy.auditing.page import write_audit

        evidence = examined(stock, scan)
        scan = {**scan, "causes": list(evidence.scores)}
        audit = _Questions(stock, settings, scan, evidence, simulations).answers()
    audit = replace(audit, verdict=verdict(audit))
    with announced("writing the page"):
        write_audit(output, stock, origin, audit)
    return audit, output


def all_causes(stock: Stock) -> list[str]:
    return [*USUAL_CAUSES, *(OF_A_SURVEY + each.name for each in stock.surveys)]


def distinct_causes(stock: Stock) -> list[str]:
    """A lone survey's catchability is that of all surveys, and is not tested twice."""
    return all_causes(stock) if len(stock.surveys) > 1 else list(USUAL_CAUSES)


def _named_fleets(stock: Stock, fleets: FleetNames) -> tuple[str, ...]:
    """The names of the chosen fleets, or no names if all fleets are chosen."""
    is_named = stock.fleet_mask(fleets)
    names = compress((each.name for each in stock.fishing_fleets), is_named)
    return () if is_named.all() else tuple(names)


def scan_table(
    stock: Stock, window: tuple[int, int] | None = None, fleets: FleetNames = ()
) -> StudyTable:
    table: dict[str, Any] = {
        "model": SCAN,
        "causes": distinct_causes(stock),
        "standard_errors": False,
    }
    if window is not None:
        table["window"] = window
    if fleets:
        table["fleets"] = list(fleets)
    faults = Faults()
    with faults.gathering(stock.name):
        estimator: Any = Assessment.of(table).estimator
        estimator.parameter_keys(stock)
    faults.raise_any()
    return table


def examined(stock: Stock, scan: StudyTable) -> Evidence:
    estimator: Any = Assessment.of(scan).estimator
    with announced("fitting the stock, and refitting it with each possible cause"):
        evidence = estimator.examine(stock)
    agreement(stock, Assessment.of({}), evidence.assessment)
    if not evidence.assessment.converged:
        raise RunError(f"the fit to {stock.name} failed: {evidence.assessment.message}")
    if CATCH not in evidence.scores:
        needs = "years within the window and outside it" if "window" in scan else "six years"
        raise InputError(
            f"{stock.name}: the catch cannot be tested. That needs {needs} that have both survey "
            "data and a catch for which the configuration does not already estimate a catch scale"
        )
    return evidence


@dataclass(frozen=True, eq=False)
class _Questions:
    stock: Stock
    settings: Settings
    scan: StudyTable
    evidence: Evidence
    simulations: Simulations

    def answers(self) -> Audit:
        stock, evidence, causes = self.stock, self.evidence, self.scan["causes"]
        title = "honest catch, to calibrate the tests"
        (honest,) = self._scanned(
            "honest", title, self.settings.honest_replicates, {"honest": HONEST}
        )
        calibration = Calibration(causes, honest[~np.isnan(honest).any(axis=1)])
        critical, catch = calibration.critical_value(), evidence.scores[CATCH]
        findings = {name: finding(name, evidence, calibration) for name in all_causes(stock)}
        observed = np.array([findings[name].statistic for name in causes])
        if len(stock.surveys) == 1:
            same = replace(findings["catchability"], message="it is the only survey")
            findings[all_causes(stock)[-1]] = same
        found = {
            "windows": tables.windows(evidence),
            "catch": tables.corrected_catch(stock, self.settings.fleets, evidence, findings[CATCH]),
            "detectable": power.approximate_detectable(catch, critical),
        }
        if_true: dict[str, float] = {}
        if not self.settings.quick:
            paired = honest.max(axis=1)[: self.settings.cell_replicates]
            found["power"], least = power.simulated_power(
                self.simulations, self.scan, power.power_windows(catch), paired, critical
            )
            found["detectable"] = least.assign(approximation=found["detectable"]["approximation"])
            estimates = self._estimates()
            found["status"] = consequences.status_table(stock, estimates, self.settings.fbar)
            explained = [name for name in estimates if name != NO_CAUSE]
            simulated = {NO_CAUSE: honest, **self._with_each_true(explained)}
            found["confusion"] = pd.concat(
                rivals.confusion_rows(name, each, causes, critical)
                for name, each in simulated.items()
            )
            for name in explained:
                if_true[name] = rivals.p_value_if_true(
                    observed, simulated[name], causes.index(name)
                )
            found["advice_errors"] = self._advice_errors(explained)
        tested = {name: findings[name] for name in distinct_causes(stock)}
        return Audit(
            stock_name=stock.name,
            settings=self.settings,
            p_value=calibration.p_value(observed.max()),
            normal_p_value=normal_approximation(evidence).p_value(observed.max()),
            critical_value=critical,
            replicates=len(calibration.statistics),
            causes=findings,
            tables={"causes": tables.causes(tested, if_true), **found},
            simulations=tuple(self.simulations.done),
        )

    def _scanned(
        self, name: str, title: str, replicates: int, models: Mapping[str, StudyTable]
    ) -> Floats:
        fits = self.simulations.run(name, title, replicates, models, {"scan": self.scan})
        return greatest_statistics(fits, self.scan["causes"])

    def _table(self, name: str) -> StudyTable:
        return {"model": "sam"} if name == NO_CAUSE else self.evidence.explanations[name].table

    def _estimates(self) -> dict[str, Estimate]:
        """Fit each explanation by its ordinary estimator; the simulations take these as true."""
        request = Request(peels=min(_PEELS, len(self.stock.catch.years) - 3), detail=True)
        estimates = {}
        for name in (NO_CAUSE, *self.evidence.explanations):
            with announced(f"fitting the explanation {name!r} with its retrospective peels"):
                estimate = Assessment.of(self._table(name))(self.stock, request)
            searched = self.evidence.explanations.get(name)
            least = searched.estimate.nll if searched else math.inf
            if estimate.converged and estimate.nll < least + _SAME_OPTIMUM:
                estimates[name] = estimate
            else:
                cause = estimate.message or "it found a worse optimum than the search did"
                warn(
                    f"the explanation {name!r} is left out of the advice and of the comparison "
                    f"of causes: {cause}"
                )
        return estimates

    def _with_each_true(self, names: list[str]) -> dict[str, Floats]:
        if not names:
            return {}
        models = {name: truth_of(self._table(name)) for name in names}
        title = "each cause as it was fitted, to see which is taken for which"
        statistics = self._scanned("rivals", title, self.settings.rival_replicates, models)
        return dict(zip(names, statistics, strict=True))

    def _advice_errors(self, explained: list[str]) -> pd.DataFrame:
        """The design grows with the square of its explanations, so weak surveys stay out."""
        surveys = [name for name in explained if name.startswith(OF_A_SURVEY)]
        surveys.sort(key=lambda name: -self.evidence.scores[name].statistics.max())
        names = [NO_CAUSE, *(n for n in explained if n not in surveys[_MOST_SURVEYS_ACTED_ON:])]
        estimators = {name: self._table(name) for name in names}
        fits = self.simulations.run(
            "advice",
            "each explanation acted on when each is true, for the error of advice",
            self.settings.cell_replicates,
            {name: truth_of(table) for name, table in estimators.items()},
            estimators,
        )
        return consequences.advice_errors(self.stock, fits, self.settings.fbar)
