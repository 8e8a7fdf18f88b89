"""The run of a closed loop: its scenarios, built once in each process and checked beforehand."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from simstudy.arrays import Floats
from simstudy.blas import one_blas_thread
from simstudy.closed_loop.loop import Loop
from simstudy.closed_loop.many_loops import ManyLoops, can_run_together, yearly_scales
from simstudy.closed_loop.procedure import LoopSettings
from simstudy.closed_loop.scenario import Scenario, estimated_blim, first_reference_points
from simstudy.errors import Faults, InputError, warn
from simstudy.files.sam.writer import write_stock
from simstudy.flaws.sampling import Sampling
from simstudy.management.harvest_rules import IcesRule
from simstudy.management.index_data import advice_of
from simstudy.management.units import refuse_other_units
from simstudy.management.world import Conditioned, ProjectedTruth
from simstudy.plugins.assessment import Assessment
from simstudy.plugins.building import StudyTable, as_table
from simstudy.plugins.operating_model import LABELLED_PARTS, Culprits, Flaws, OperatingModel
from simstudy.protocols.estimate import Status
from simstudy.protocols.estimator import Request, Updates, WithOngoingWindow, WithParameters
from simstudy.protocols.harvest_rule import ReferencePoints
from simstudy.protocols.index_rule import IndexRule
from simstudy.protocols.operating_model import ExceedsTac, Streams, WithOwnChanges, WithTonnage
from simstudy.runner.simulation import Blame, Simulation
from simstudy.runner.tolerances import excess
from simstudy.stock.extension import extended, future_intervals
from simstudy.stock.numbers_at_age import as_numbers_at_age
from simstudy.stock.pruning import within_fleets_years
from simstudy.stock.selection import WINDOW_OPTIONS, Window
from simstudy.stock.stock import Stock
from simstudy.stock.true_catch import last_catch_scale
from simstudy.store.journal import Record
from simstudy.store.layout import Labels
from simstudy.study.design import Cell, canonical
from simstudy.study.study import Study
from simstudy.waiting import announce, announced

Plugin = TypeVar("Plugin")

_FORECAST_YEARS, _MOST_KEPT_SCALES = 4, 64
_MOVES = (
    "its window is counted from the horizon, so a longer horizon would change the earlier years; "
    "give first_year, and for a ramp rise_years"
)


_REFERENCE_POINTS: tuple[str, ...] = ("blim", "rule_f_target", "rule_btrigger")


class LoopSimulation(Simulation):
    repeats_a_cell = 2

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        self.settings: LoopSettings = study.options
        self.managed_years = self.settings.managed_years(study.stock)
        self._scenarios: dict[tuple[str, ...], Scenario] = {}
        self._truths: dict[str, Conditioned] = {}
        self._references: dict[Any, ReferencePoints] = {}
        self._scales: dict[tuple[str, tuple[int, ...]], Floats] = {}

    def record(self, cell: Cell, replicate: int, labels: Labels) -> Record:
        return self.loop(cell, replicate).run()

    def is_vectorized(self, cell: Cell) -> bool:
        return self._is_by_index(cell) and can_run_together(self.scenario(cell))

    def records(self, cell: Cell, replicates: Sequence[int], labels: Labels) -> Record:
        scenario, seed = self.scenario(cell), self.study.settings.seed
        streams = [Streams(seed, replicate) for replicate in replicates]
        if (key := (self.key("operating_model", cell), tuple(replicates))) not in self._scales:
            if len(self._scales) >= _MOST_KEPT_SCALES:
                self._scales.clear()
            self._scales[key] = yearly_scales(scenario, streams)
        with np.errstate(all="ignore"):
            return ManyLoops(scenario, streams, self._scales[key]).run()

    def _is_by_index(self, cell: Cell) -> bool:
        return self._plugin("management", cell).is_by_index

    def keys(self, cell: Cell) -> tuple[str, ...]:
        """An index rule gives the same results with every estimator."""
        model, estimator, management = super().keys(cell)
        return model, "" if self._is_by_index(cell) else estimator, management

    def blame(self, stored: Record, repeated: Record, names: list[str]) -> Blame:
        """Each step of a loop feeds the next, so the earliest difference points to the cause."""
        truth, estimator, rule = sides = tuple(self.study.design.sides)
        if "status" in names:
            return sides, names
        if points := [name for name in _REFERENCE_POINTS if name in names]:
            return ((truth,) if "blim" in points else (truth, rule)), points
        managed = self.managed_years.start - self.study.years.start
        for name, culprits in (("truth", (truth,)), ("assessed_ssb", (truth, estimator))):
            multiples = excess(name, stored, repeated, self.study.kind.variables)
            if name in names and (multiples[..., :managed] > 1).any():
                return culprits, [name]
        return sides, ["tac"] if "tac" in names else names

    def fits_a_record(self, cell: Cell) -> int:
        """Each later assessment has only the peels that no earlier one had."""
        if (procedure := self._plugin("management", cell)).is_by_index:
            return 0
        count = len(self.managed_years[:: procedure.interval])
        peels = procedure.advice.peels * procedure.advice.needs_rho
        return count + peels + (count - 1) * min(peels, procedure.interval - 1)

    def work(self, count: int) -> str:
        return f"Each of {count:,} replicates is managed for {self.settings.years} years."

    def replay(self, cell: Cell, replicate: int, export: str | None) -> bool:
        """Print each year, and export the data of one assessment."""
        (loop := self.loop(cell, replicate, print)).run()
        if export:
            year, stock = self._of_most_interest(loop)
            write_stock(within_fleets_years(as_numbers_at_age(stock)), export)
            announce(f"Wrote the data behind the advice for {year} to {export}")
        return True

    def assessed(self, cell: Cell, replicate: int) -> tuple[Stock, Assessment]:
        if self._is_by_index(cell):
            raise InputError("an index rule uses no assessment, so there is none to repeat")
        with announced("running the closed loop"):
            (loop := self.loop(cell, replicate)).run()
        (year, stock), assessment = self._of_most_interest(loop), loop.scenario.assessment
        announce(f"Taking the assessment behind the advice for {year}.")
        if isinstance(estimator := assessment.estimator, WithOngoingWindow):
            in_force = estimator.in_force(assessment.to_fit(stock))
            assessment = replace(assessment, estimator=in_force)
        return stock, assessment

    def _of_most_interest(self, loop: Loop) -> tuple[int, Stock]:
        """The advice year and the data of the first assessment that failed, or else the last."""
        years = self.managed_years
        failed = np.flatnonzero(loop.adviser.fit_status[-len(years) :] > Status.CONVERGED)
        years_on = int(failed[0]) if len(failed) else years.index(loop.scenario.advice_years[-1])
        return years[years_on], loop.data(years_on)

    def loop(self, cell: Cell, replicate: int, trace: Callable[[str], None] | None = None) -> Loop:
        return Loop(self.scenario(cell), Streams(self.study.settings.seed, replicate), trace)

    @one_blas_thread
    def scenario(self, cell: Cell) -> Scenario:
        if (key := self.keys(cell)) not in self._scenarios:
            model, truth = self._operating_model(cell)
            self._scenarios[key] = Scenario(
                settings=self.settings,
                managed_years=self.managed_years,
                truth=truth,
                model=model if model.states_pattern else _with_scaled_fleets(model, truth),
                flaws=self._flaws(model, truth),
                assessment=self._assessment(cell),
                procedure=self._plugin("management", cell),
                reference=self._reference(truth),
            )
        return self._scenarios[key]

    def _operating_model(self, cell: Cell) -> tuple[OperatingModel, Conditioned]:
        model: OperatingModel = self._plugin("operating_model", cell)
        table = self.study.design.table("operating_model", cell)
        of_truth = as_table("truth", table.get("truth", {}))
        if (key := canonical(of_truth)) not in self._truths:
            truth = self._ongoing(model.truth, of_truth)
            if not isinstance(truth, ProjectedTruth):
                raise InputError(
                    "truth: a closed loop needs the kind 'projected' or 'life-history'"
                )
            study = self.study
            self._truths[key] = truth.condition(
                study.stock,
                study.settings.seed,
                self.managed_years[-1],
                self.settings.survey_intervals,
            )
        pattern = self._ongoing(model.pattern, as_table("pattern", table.get("misreporting", {})))
        parts: dict[str, Any] = {key: {} for key in LABELLED_PARTS}
        for name, label, part in model.labelled_parts:
            parts[name][label] = self._ongoing(part, table[name][label])
        return replace(model, pattern=pattern, **parts), self._truths[key]

    def _flaws(self, model: OperatingModel, truth: Conditioned) -> Flaws:
        flaws, faults = model.flaws(truth.layout), Faults()
        for place, start in _starts(model, truth.layout, only_simulated=True).items():
            if start < truth.history.years.stop and not truth.simulated:
                faults.add(
                    f"{place}: the window begins in {start}, but the real stock and its data are "
                    f"simulated only after {truth.history.years[-1]}; give a later first_year"
                )
        faults.raise_any()
        flaws.take_fitted(model.truth, self.study.stock, self.study.settings.seed)
        return flaws

    def _assessment(self, cell: Cell) -> Assessment:
        """Return the cell's assessment, whose window by default begins with the managed years.

        Only an estimator with an `update` method can have a window that has not begun.
        """
        assessment, stock = self.assessment(cell), self.study.stock
        estimator = assessment.estimator
        if not (isinstance(estimator, Window) and isinstance(estimator, Updates)):
            return assessment
        if "first_year" in estimator.idle_options(stock):
            return assessment
        table = self.study.design.table("estimator", cell)
        return replace(assessment, estimator=self._ongoing(assessment.estimator, table))

    def _ongoing(self, plugin: Plugin, table: StudyTable) -> Plugin:
        """Start a window whose years are not given in the first managed year."""
        is_stated = table.keys() & (set(WINDOW_OPTIONS) - {"last_year"})
        if is_stated or not isinstance(plugin, Window | Sampling):
            return plugin
        return replace(plugin, first_year=self.managed_years.start)

    def _reference(self, truth: Conditioned) -> ReferencePoints:
        key = truth.equilibrium, truth.estimate.quantities["ssb"].tobytes()
        if key not in self._references:
            self._references[key] = first_reference_points(truth, self.settings.blim)
        return self._references[key]

    def try_cells(self) -> Labels:
        """Check every scenario as far as is possible without running an assessment."""
        design, faults, tried = self.study.design, Faults(), set()
        with faults.gathering(f"{self.study.source}: [closed_loop]"):
            future_intervals(self.study.stock, self.settings.survey_intervals)
        faults.raise_any()
        checks = {
            "operating_model": self._check_operating_model,
            "estimator": self._check_estimator,
            "management": self._check_management,
        }
        for side, check in checks.items():
            for cell in design.cells():
                if side == "estimator" and self._is_by_index(cell):
                    continue
                if (key := (side, self.key(side, cell), self.keys(cell)[0])) not in tried:
                    tried.add(key)
                    place = design.place(side, cell)
                    shown = f"{self.study.source}: {place}"
                    with faults.gathering(shown), announced(f"preparing {place}"):
                        for remark in check(cell):
                            warn(f"{shown}: {remark}")
            faults.raise_any()
        if self.settings.blim is None:
            fitted = (truth for truth in self._truths.values() if not truth.simulated)
            found = (estimated_blim(t.history, t.estimate, t.equilibrium) for t in fitted)
            for blim, basis in dict.fromkeys(found):
                announce(f"Blim is {blim:,.10g}, which is {basis}.")
        return super().try_cells()

    def _check_operating_model(self, cell: Cell) -> list[str]:
        scenario, streams = self.scenario(cell), Streams(self.study.settings.seed, 1)
        model, history = scenario.model, scenario.truth.history
        if history.years.stop > self.managed_years.start:
            raise InputError("a closed loop needs catch up to the year before the last survey")
        layout = (loop := self.loop(cell, 1)).world.data()
        for fleet, real in zip(loop.data(0).fleets, history.fleets, strict=True):
            if (real.values > 0).any() and not (fleet.values > 0).any():
                raise InputError(f"sampling: it leaves the first assessment no {fleet.name!r}")
        longer = extended(history, self.managed_years[-1] + 1, history.catch_years[-1:])
        moves = False
        if not isinstance(model.pattern, ExceedsTac):
            now = model.scale(layout, streams)
            # A table of scales may well end at the horizon.
            with suppress(InputError):
                moves = not np.array_equal(now, model.scale(longer, streams)[:-1])
        elif model.culprits.fleets or model.culprits.moved_to is not None:
            raise InputError(
                "misreporting: catch on top of the TAC is shared by all fleets, "
                "so this pattern takes neither fleets nor moved_to"
            )
        elif isinstance(model.pattern, Window):
            first = model.pattern.years(layout).start
            if first < self.managed_years.start:
                raise InputError(
                    f"misreporting: the window begins in {first}, but the first TAC that a rule "
                    f"sets is that of {self.managed_years.start}"
                )
            moves = first != model.pattern.years(longer).start
        moves |= _starts(model, layout) != _starts(model, longer)
        truth = model.truth
        if isinstance(truth, Window) and isinstance(truth, WithOwnChanges) and truth.uses_window:
            table = self.study.design.table("operating_model", cell)["truth"]
            truth = self._ongoing(truth, table)
            moves |= truth.years(layout).start != truth.years(longer).start
        if not scenario.truth.simulated:
            scenario.first_catch  # noqa: B018 (it raises)
        self._check_weights(scenario)
        return [_MOVES] if moves else []

    def _check_weights(self, scenario: Scenario) -> None:
        settings, fitted, faults = self.settings, scenario.truth.estimate.quantities, Faults()
        with faults.gathering():
            refuse_other_units({"blim in [closed_loop]": settings.blim}, fitted["ssb"], "SSB")
        catches = {"first_catch in [closed_loop]": settings.first_catch}
        # An unreported catch may well be tiny beside the whole.
        pattern = scenario.model.pattern
        if isinstance(pattern, WithTonnage) and pattern.tonnes > np.nanmax(fitted["catch"]):
            catches["tonnes"] = pattern.tonnes
        with faults.gathering():
            refuse_other_units(catches, fitted["catch"], "catch")
        faults.raise_any()

    def _check_estimator(self, cell: Cell) -> list[str]:
        scenario = self.scenario(cell)
        estimator, assumptions = scenario.assessment.estimator, scenario.assessment.assumptions
        assumptions.check_known_scales(scenario.truth.layout)
        if isinstance(estimator, WithParameters):
            # The last assessment's data, as they are when nothing has been assessed on the way.
            loop, last = self.loop(cell, 1), len(self.managed_years) - 1
            for _ in self.managed_years:
                loop.world.fish(loop.last_real_fbar)
            stock = scenario.assessment.to_fit(loop.data(last))
            if isinstance(estimator, WithOngoingWindow):
                estimator = estimator.in_force(stock)
            Assessment(estimator, assumptions).parameter_keys(stock)
        return []

    def _check_management(self, cell: Cell) -> list[str]:
        scenario = self.scenario(cell)
        history, procedure = scenario.truth.history, scenario.procedure
        rule, faults = procedure.rule, Faults()
        scenario.lags  # noqa: B018 (it raises)
        for place, by_index in (("", rule), ("fallback", procedure.fallback)):
            if isinstance(by_index, IndexRule):
                with faults.gathering(place):
                    self._try_index_rule(cell, by_index)
        faults.raise_any()
        if procedure.is_by_index:
            return []
        if procedure.advice.needs_rho:
            with faults.gathering("peels"):
                Request(peels=procedure.advice.peels).checked(history)
            faults.raise_any()
        scenario.forecast.recruitment_window(history.years)
        scenario.forecast.biology_window(history.years)
        scenario.forecast.check_size(history, _FORECAST_YEARS)
        if isinstance(rule, IcesRule):
            given = {"btrigger": rule.btrigger, "blim": rule.blim}
            refuse_other_units(given, scenario.truth.estimate.quantities["ssb"], "SSB")
        scenario.control_points  # noqa: B018 (it raises)
        return []

    def _try_index_rule(self, cell: Cell, rule: IndexRule) -> None:
        """Any fault but a refusal of the data is left to the replicates, which record it."""
        (loop := self.loop(cell, 1)).begin()
        data = loop.adviser.index_data(self.managed_years.start)
        try:
            advice_of(rule, data)
        except InputError:
            raise
        except Exception:
            return


def _starts(model: OperatingModel, stock: Stock, only_simulated: bool = False) -> dict[str, int]:
    """The first year of each change and each table of sampling, or of those that real data bar."""
    changes = {
        f"changes.{label}": change.lasting_years(stock).start
        for label, change in model.changes.items()
        if not (only_simulated and change.of == "catchability")
    }
    return changes | {
        f"sampling.{n}": table.years(stock).start for n, table in model.sampling.items()
    }


def _with_scaled_fleets(model: OperatingModel, truth: Conditioned) -> OperatingModel:
    """If only some fleets have the fitted catch scale, they alone go on misreporting."""
    if not (found := last_catch_scale(truth.history, truth.estimate.quantities)):
        return model
    scaled = np.flatnonzero((found[1] != 1).any(axis=1))
    if np.ptp(found[1][scaled], axis=0).any():
        return model
    return replace(model, culprits=Culprits(fleets=tuple((scaled + 1).tolist())))
