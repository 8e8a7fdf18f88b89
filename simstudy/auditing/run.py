"""An audit from start to end: its folder, the evidence, the full fits and the simulations."""

import json
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, replace
from itertools import compress
from typing import Any, get_args

import numpy as np
import pandas as pd
import xarray as xr

from simstudy.auditing import consequences, power, tables
from simstudy.auditing import findings as rivals
from simstudy.auditing import simulations as worlds
from simstudy.auditing.findings import findings, overall_p_value
from simstudy.auditing.handover import write_explanations
from simstudy.auditing.result import Audit, AuditSettings
from simstudy.auditing.simulations import Simulations, statistic_of
from simstudy.auditing.verdict import advice, verdict
from simstudy.cluster.workers import Connect, SharedWorkers
from simstudy.errors import Faults, InputError, RunError, warn
from simstudy.files.beside import Location
from simstudy.options import as_plain
from simstudy.plugins.agreement import agreement
from simstudy.plugins.assessment import Assessment
from simstudy.plugins.building import StudyTable
from simstudy.plugins.compositions import seen_by_estimator
from simstudy.plugins.family import family_model
from simstudy.plugins.handover import check_handover
from simstudy.protocols.estimator import Examines, Request
from simstudy.protocols.evidence import (
    ACCEPTED_NOT_FITTED,
    AVERAGED,
    CATCH,
    NO_CAUSE,
    STABLE,
    Evidence,
    Examination,
    Explanation,
    Knowledge,
    distinct_causes,
)
from simstudy.protocols.family import Role
from simstudy.stock.fleet import FleetNames
from simstudy.stock.stock import Stock
from simstudy.store.output import Output
from simstudy.store.ownership import (
    Holding,
    StockMark,
    claim,
    default_folder,
    find_cube,
    holding,
    release,
)
from simstudy.store.upgrade.migration import set_aside_other_method
from simstudy.store.upgrade.studies import stored_hashes
from simstudy.waiting import announced


@contextmanager
def audit_folder(
    stock: Stock, origin: Mapping[str, Any], location: Location | None
) -> Iterator[Output]:
    """Take the folder at `location`, or by default one that no audit of other data has."""
    mark = _mark(stored_hashes(stock), origin)

    def take_by_default(output: Output) -> bool:
        is_free = holding(output) in (None, Holding.AUDIT)
        return is_free and _take(output, mark, lambda other: other.data == mark.data)

    if location is None:
        output = default_folder(f"audit-{stock.name}", mark.data, take_by_default)
    else:
        output = Output(location)
    if not _take(output, mark, mark.is_same_stock):
        raise InputError(
            f"{output.shown}: it holds the audit of another stock, which must not be overwritten; "
            "choose a new or empty folder with --output"
        )
    try:
        yield output
    finally:
        release(output, Holding.AUDIT)


def _take(output: Output, mark: StockMark, is_ours: Callable[[StockMark], bool]) -> bool:
    claim(output, Holding.AUDIT)
    with output.lock("owner"):
        if not all(map(is_ours, _audited(output))):
            return False
        mark.write(output, "audit")
    return True


def _mark(digests: Mapping[str, str], origin: Mapping[str, Any]) -> StockMark:
    return StockMark.of(digests, origin["stock"], origin.get("object"))


def _audited(output: Output) -> Iterator[StockMark]:
    """The stock that the folder is marked for, or else those that its simulations are of."""
    if mark := StockMark.read(output, "audit"):
        yield mark
        return
    for name in output.names("simulations"):
        if cube := find_cube(Output(f"{output.location}/simulations/{name}")):
            yield _mark(json.loads(cube.attributes["data_hashes"]), cube.study)


_PEELS = 5
_SAME_OPTIMUM = 0.01


def run_audit(
    stock: Stock,
    origin: Mapping[str, Any],
    location: Location | None,
    settings: AuditSettings,
    connect: Connect,
    progress: bool = True,
    redo_changed: bool = False,
    to_sam: Location | None = None,
) -> Audit:
    """Audit a stock, and write its page.

    `origin` holds the keys of a study file that would read the stock again.
    """
    settings = _checked(stock, settings)
    if to_sam is not None:
        check_handover(Assessment.of({"model": family_model(stock)}), to_sam)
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

        examination = _examined(stock, settings, handover=to_sam is not None)
        audit = _without_simulations(stock, settings, examination)
        set_aside_other_method(output)
        if examination.accepted:
            # No file holds the corrected data, so they are stored as a stock from Python is.
            simulations.stock = examination.stock
            simulations.origin = {"stock": stock.name, "config": ""}
        audit = _Simulating(audit, examination, simulations).completed()
    audit = replace(audit, verdict=verdict(audit), without_knowledge=_if_unknown(stock, settings))
    audit = replace(audit, advice=advice(audit), folder=output.shown)
    with announced("writing the page"):
        write_audit(output, stock, origin, audit)
    if to_sam is not None:
        write_explanations(to_sam, stock, audit.explanations, settings.window)
    return audit


def options_of(knowledge: Knowledge) -> dict[str, Any]:
    """What is known, as the options of an estimator in a study file."""
    options = as_plain(knowledge.stated)
    if knowledge.accepted:
        changes = map(asdict, knowledge.accepted)
        options["accepted"] = [{k: v for k, v in c.items() if v is not None} for c in changes]
    return options


def scan_table(stock: Stock, knowledge: Knowledge) -> StudyTable:
    model, causes = family_model(stock, "scan"), distinct_causes(stock)
    return {"model": model, "causes": causes, "standard_errors": False} | options_of(knowledge)


def _checked(stock: Stock, settings: AuditSettings) -> AuditSettings:
    if stock.has_only_placeholders:
        what = "a life history" if stock.life_history else "a built-in stock"
        raise InputError(
            f"{stock.name}: {what} has no real observations to audit; give a saved fit or a folder"
        )
    faults = Faults()
    with faults.gathering(stock.name):
        settings.check(stock)
    # A missing model is refused now, and not after the simulations that come before its turn.
    for role in get_args(Role):
        with faults.gathering():
            family_model(stock, role)
    faults.raise_any()
    settings.warn_of_idle()
    return replace(settings, fleets=_named_fleets(stock, settings.fleets))


def _named_fleets(stock: Stock, fleets: FleetNames) -> tuple[str, ...]:
    """The names of the chosen fleets, or no names if all fleets are chosen."""
    is_named = stock.fleet_mask(fleets)
    names = compress((fleet.name for fleet in stock.fishing_fleets), is_named)
    return () if is_named.all() else tuple(names)


def _examine(stock: Stock, knowledge: Knowledge, request: Request | None) -> Examination:
    table = scan_table(stock, knowledge)
    if not isinstance(estimator := Assessment.of(table).estimator, Examines):
        raise InputError(f"{stock.name}: its family's scan, {table['model']}, has no `examine`")
    with announced("fitting the stock, and refitting it with each leading explanation"):
        return estimator.examine(seen_by_estimator(estimator, stock), request)


def _examined(stock: Stock, settings: AuditSettings, handover: bool) -> Examination:
    whole = Request(peels=min(_PEELS, len(stock.catch.years) - 3), detail=True)
    request = replace(Request() if settings.quick else whole, handover=handover)
    examination = _examine(stock, settings, request)
    agreement(stock, Assessment.of({"model": family_model(stock)}), examination.assessment)
    if not examination.assessment.converged:
        raise RunError(f"the fit to {stock.name} failed: {examination.assessment.message}")
    if not examination.evidence:
        raise RunError(f"{stock.name}: {examination.assessment.message or ACCEPTED_NOT_FITTED}")
    if CATCH not in examination.evidence.causes:
        needs = "years within the window and outside it" if settings.window else "six years"
        of_knowledge = settings.trusted or settings.suspected
        raise InputError(
            f"{stock.name}: the catch cannot be tested. That needs {needs} that have both survey "
            "data and a catch for which the configuration does not already estimate a catch scale"
            + (". Three in a row must be suspected and not trusted" if of_knowledge else "")
        )
    return examination


def _without_simulations(stock: Stock, settings: AuditSettings, examination: Examination) -> Audit:
    evidence = examination.evidence
    assert evidence
    found = {}
    if catch := evidence.windows.get(CATCH):
        windows = power.power_windows(catch, settings.quick)
        with announced("auditing the stock's own catch, divided by known multipliers"):
            found["own_power"] = power.power_on_own_data(
                stock, scan_table(stock, settings), windows
            )
    if fits := examination.explanations:
        found |= {
            "detectable": power.least_on_own_data(
                found["own_power"], evidence.causes[CATCH].statistic
            ),
            "flaws": tables.flaws(evidence),
            "hypotheses": tables.hypotheses(evidence),
            "windows": tables.windows(evidence),
            "catch": tables.corrected_catch(stock, settings, fits[0], evidence),
            "explanations": tables.explanations(fits),
            "series": tables.series(fits),
        }
    return Audit(
        stock_name=stock.name,
        settings=settings,
        evidence=evidence,
        causes=findings(examination, settings),
        tables=found,
        accepted=examination.accepted,
        explanations=tuple(replace(f, estimate=f.estimate.labelled(f.stock)) for f in fits),
    )


def _if_unknown(stock: Stock, settings: AuditSettings) -> Audit | None:
    """The audit without what the user knows, if anything was stated."""
    if not settings.stated:
        return None
    plain = AuditSettings(quick=True)
    if not (examination := _examine(stock, plain, None)).evidence:
        warn(f"there is no verdict without what you know: {examination.assessment.message}")
        return None
    audit = _without_simulations(stock, plain, examination)
    return replace(audit, verdict=verdict(audit))


@dataclass(frozen=True, eq=False)
class _Simulating:
    """The parts of an audit that rest on simulations, of data that have the accepted changes."""

    audit: Audit
    examination: Examination
    simulations: Simulations

    def completed(self) -> Audit:
        audit, settings, stock = self.audit, self.audit.settings, self.examination.stock
        models = worlds.honest_worlds(stock, self._evidence)
        title = "honest catch with this stock's own flaws, for the p-values"
        honest = self._scanned("honest", title, settings.honest_replicates, models)
        causes = findings(self.examination, settings, honest)
        found: dict[str, pd.DataFrame] = {}
        if_true: dict[str, float] = {}
        if not settings.quick:
            stable, fits = honest.sel(operating_model=STABLE), self._reproducible()
            found["power"], least = power.simulated_power(
                self.simulations,
                self._scan,
                power.power_windows(self._evidence.windows[CATCH], settings.quick),
                models[STABLE],
                statistic_of(stable, CATCH)[: settings.cell_replicates],
            )
            on_own_data = audit.tables["detectable"]["approximation"]
            found["detectable"] = least.assign(approximation=on_own_data)
            found["status"] = consequences.status_table(audit.explanations, settings.fbar)
            truths = {
                f.cause: worlds.fitted_world(stock, self._evidence, f.cause, f.table or {})
                for f in fits
            }
            found["confusion"], if_true = self._rivals(stable, truths)
            found["advice_errors"] = self._advice_errors({NO_CAUSE: models[STABLE], **truths}, fits)
        tested = {name: causes[name] for name in distinct_causes(stock)}
        return replace(
            audit,
            p_value=overall_p_value(honest, self._evidence.statistic),
            replicates=int(np.isfinite(statistic_of(honest, "change")).sum(axis=-1).min()),
            causes=causes,
            tables={"causes": tables.causes(tested, if_true), **audit.tables, **found},
            simulations=tuple(self.simulations.done),
        )

    @property
    def _evidence(self) -> Evidence:
        return self.audit.evidence

    @property
    def _knowledge(self) -> Knowledge:
        """The data are corrected for the accepted changes, so only unknown sizes are left."""
        settings = self.audit.settings
        return replace(settings, accepted=tuple(c for c in settings.accepted if not c.multiplier))

    @property
    def _scan(self) -> StudyTable:
        return scan_table(self.examination.stock, self._knowledge)

    def _scanned(
        self, name: str, title: str, replicates: int, models: Mapping[str, StudyTable]
    ) -> xr.Dataset:
        return self.simulations.run(name, title, replicates, models, {"scan": self._scan})

    def _reproducible(self) -> list[Explanation]:
        """The steps whose ordinary estimators find the same optimum, which simulations need."""
        kept = []
        for fit in self.audit.explanations:
            if not (fit.table and fit.optimum == 1 and fit.is_identifiable):
                continue
            with announced(f"fitting the explanation {fit.cause!r} for its simulations"):
                again = Assessment.of(fit.table)(fit.stock, Request())
            if again.converged and math.isclose(again.nll, fit.estimate.nll, abs_tol=_SAME_OPTIMUM):
                kept.append(fit)
            else:
                cause = "it finds another optimum" if again.converged else again.message
                warn(
                    f"the explanation {fit.cause!r} is left out of the simulations that compare "
                    f"the causes, because from the usual starting values {cause}"
                )
        return kept

    def _rivals(
        self, stable: xr.Dataset, truths: Mapping[str, StudyTable]
    ) -> tuple[pd.DataFrame, dict[str, float]]:
        causes, simulated = list(self._evidence.causes), {NO_CAUSE: stable}
        if truths:
            title = "each cause as it was fitted, to see which is taken for which"
            fits = self._scanned("rivals", title, self.audit.settings.rival_replicates, truths)
            simulated |= {name: fits.sel(operating_model=name) for name in truths}
        statistics = {
            name: np.transpose([statistic_of(fits, cause) for cause in causes])
            for name, fits in simulated.items()
        }
        observed = np.array([finding.statistic for finding in self._evidence.causes.values()])
        return (
            pd.concat(
                rivals.confusion_rows(n, of_truth, causes) for n, of_truth in statistics.items()
            ),
            {n: rivals.p_value_if_true(observed, statistics[n], causes.index(n)) for n in truths},
        )

    def _advice_errors(
        self, truths: Mapping[str, StudyTable], fits: list[Explanation]
    ) -> pd.DataFrame:
        stock = self.examination.stock
        estimators: dict[str, StudyTable] = {
            NO_CAUSE: {"model": family_model(stock)},
            AVERAGED: {"model": family_model(stock, "averaged"), **options_of(self._knowledge)},
            **{fit.cause: fit.table or {} for fit in fits},
        }
        title = "each explanation acted on when each is true, for the error of advice"
        settings = self.audit.settings
        cube = self.simulations.run("advice", title, settings.cell_replicates, truths, estimators)
        return consequences.advice_errors(stock, cube, settings.fbar)
