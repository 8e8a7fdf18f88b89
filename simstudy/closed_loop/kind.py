"""The closed loop as a kind of study: its keys in a study file, its cube, and what it assumes."""

import math
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, ClassVar
from weakref import WeakKeyDictionary

from numpy.typing import NDArray

from simstudy.closed_loop.procedure import AdviceOptions, LoopDefaults, LoopSettings, Procedure
from simstudy.closed_loop.statistics import STATISTICS, statistics_of
from simstudy.closed_loop.variables import AT_MSY, BASIS, BASIS_AXIS, LOOP_VARIABLES, MSY_AXIS
from simstudy.errors import Faults, InputError, listed, warn
from simstudy.files.beside import Location
from simstudy.management.projection import ForecastSettings
from simstudy.options import build, convert
from simstudy.plugins.building import StudyTable, as_table
from simstudy.plugins.family import family_model
from simstudy.protocols.estimate import Status
from simstudy.stock.extension import future_intervals
from simstudy.stock.fleet import Fleet
from simstudy.stock.ranges import span
from simstudy.stock.stock import Stock
from simstudy.store.layout import Labels
from simstudy.study.design import SIDES, Side, Sides, canonical
from simstudy.study.factors import is_titled_value
from simstudy.study.precision import SummaryRow
from simstudy.study.study import BuiltTables, Study, StudyKind

_NONE = "none"
_FITTED_SCALE = (
    "If an operating model's fit has a catch scale in its last year, that scale continues, unless "
    "the operating model states a pattern of misreporting, which then takes its place."
)
_OF_SINGLE_FITS = ("peels", "evaluation_years", "interval_thresholds", "verdict", "metrics")
_built: WeakKeyDictionary[Study, dict[str, Procedure]] = WeakKeyDictionary()


class ClosedLoop(StudyKind):
    """A stock is assessed, advised on and fished each year, under each harvest rule."""

    name, unit, finished, part = "closed loop", "replicate", "reached the horizon", "assessments"
    marks = ("management", "closed_loop")
    keys = ("closed_loop", *_OF_SINGLE_FITS)
    columns = ("against",)
    shares: ClassVar[Mapping[str, float]] = {
        metric: 1.0 for (metric, _), (*_, greatest) in STATISTICS.items() if greatest == 1
    }
    sides: ClassVar[Sides] = {
        **SIDES,
        "management": Side("management", "harvest rule", Procedure.of, "rule", AdviceOptions),
    }
    shares_data = False
    variables = LOOP_VARIABLES
    defaults = LoopDefaults

    def read(self, document: StudyTable, folder: Path) -> LoopSettings:
        if "management" not in document:
            raise InputError("[closed_loop] needs at least one [management.NAME] table")
        faults = Faults()
        for key in filter(document.get, _OF_SINGLE_FITS):
            faults.add(
                f"{key}: it judges single fits, so it cannot be used in a closed loop, "
                "which is a study with [management.NAME] tables"
            )
        with faults.gathering("[closed_loop]"):
            settings = convert(document.get("closed_loop", {}), LoopSettings)
        faults.raise_any()
        return settings

    def completed(
        self, document: StudyTable, estimator: str | None, options: StudyTable, folder: Path
    ) -> StudyTable:
        return _with_projected_truths({"estimators": {_NONE: {"model": _NONE}}, **document})

    def checked(self, study: Study, built: BuiltTables) -> Study:
        study.check_periods(study.options.managed_years(study.stock))
        _check_assessments(study)
        return study

    def axes(self, study: Study) -> Labels:
        has_basis = any(procedure.has_basis for procedure in _procedures(study).values())
        axes = {
            MSY_AXIS: AT_MSY if study.stock.life_history else (),
            BASIS_AXIS: BASIS if has_basis else (),
        }
        for name in axes.keys() & study.design.factors.keys():
            if axes[name]:
                raise InputError(f"[factors] {name}: this cube uses the name; choose another")
        return {name: labels for name, labels in axes.items() if labels}

    def has_vectorized_cells(self, study: Study) -> bool:
        by_index = (procedure.is_by_index for procedure in _procedures(study).values())
        return bool(study.stock.life_history) and any(by_index)

    def resolved(self, study: Study) -> StudyTable:
        given = {name: value for name, value in vars(study.options).items() if value is not None}
        periods = study.settings.periods or study.options.periods(study.stock)
        return {"periods": periods, "closed_loop": given}

    def summary_rows(self, study: Study, built: BuiltTables) -> list[SummaryRow]:
        return [
            SummaryRow(metric, quantity, period)
            for period in self.resolved(study)["periods"]
            for metric, quantity in statistics_of(self.axes(study))
        ]

    def years(self, study: Study) -> range:
        return range(study.stock.years.start, study.options.managed_years(study.stock).stop)

    def assumptions(self, study: Study) -> list[tuple[str, str]]:
        return _assumptions(study)

    def failed_parts(self, read: Callable[[str], NDArray[Any]]) -> Any:
        return (read("fit_status") > Status.CONVERGED).sum(axis=-1)

    def parts_needed(self, study: Study) -> float:
        intervals = (procedure.interval for procedure in _procedures(study).values())
        return math.ceil(study.options.years / max(intervals))

    def simulation(self, study: Study) -> Any:
        from simstudy.closed_loop.simulation import LoopSimulation

        return LoopSimulation(study)

    def derived(
        self, cube: Any, study: Location | None, stock: Location | Stock | None
    ) -> Iterator[Any]:
        from simstudy.closed_loop.biology import StoredBiology

        yield from StoredBiology(cube, study, stock).blocks()

    def reporter(self) -> Any:
        from simstudy.closed_loop.report import LoopReporter

        return LoopReporter()


def _procedures(study: Study) -> dict[str, Procedure]:
    """Each distinct procedure, by the text of its table. They are built once for each study."""
    if study not in _built:
        tables = (study.design.table("management", cell) for cell in study.design.cells())
        distinct = {canonical(table): table for table in tables}
        _built[study] = {key: Procedure.of(table, study.folder) for key, table in distinct.items()}
    return _built[study]


def _check_assessments(study: Study) -> None:
    """Refuse a rule that lacks its assessment, and warn of an estimator that no rule uses."""
    design, procedures, faults = study.design, _procedures(study), Faults()
    stated, used = set(), set()
    for cell in design.cells():
        place = design.place("estimator", cell)
        if has_model := design.table("estimator", cell).get("model") != _NONE:
            stated.add(place)
        if not procedures[canonical(design.table("management", cell))].is_by_index:
            used.add(place)
            if not has_model:
                faults.add(
                    f"{design.place('management', cell)}: its rule needs an assessment, so the "
                    "study needs at least one [estimators.NAME] table, and none without a model"
                )
    faults.raise_any()
    for place in sorted(stated - used):
        warn(f"{study.source}: {place} has no effect, because an index rule uses no assessment")


def _with_projected_truths(document: StudyTable) -> StudyTable:
    """Give the kind `projected` to each truth that names no kind."""
    models, factors = document.get("operating_models"), document.get("factors", {})
    if not isinstance(models, Mapping):
        return document
    whole: set[str] = set()

    def completed(truth: Any) -> Any:
        if isinstance(truth, list):
            return list(map(completed, truth))
        if not isinstance(truth, Mapping):
            return truth
        if truth.keys() == {"factor"}:
            whole.add(str(truth["factor"]))
            return truth
        if is_titled_value(truth):
            return {**truth, "value": completed(truth["value"])}
        if truth.keys() == {"levels"}:
            return {"levels": of_levels(truth["levels"])}
        return {"kind": "projected", **truth}

    def of_levels(levels: Any) -> Any:
        if isinstance(levels, Mapping):
            return {label: completed(level) for label, level in levels.items()}
        return completed(levels)

    models = {
        label: {**t, "truth": completed(t.get("truth", {}))} if isinstance(t, Mapping) else t
        for label, t in models.items()
    }
    if isinstance(factors, Mapping):
        factors = {n: of_levels(levels) if n in whole else levels for n, levels in factors.items()}
        for name, _, key in (reference.partition(".") for reference in sorted(whole)):
            if key and isinstance(levels := factors.get(name), Mapping):
                factors[name] = {
                    label: {**t, key: completed(t.get(key, {}))} if isinstance(t, Mapping) else t
                    for label, t in levels.items()
                }
    return {**document, "operating_models": models, "factors": factors}


def _assumptions(study: Study) -> list[tuple[str, str]]:
    loop, stock = study.options, study.stock
    years, forecast = loop.managed_years(stock), build(ForecastSettings, loop.forecast)
    first = f"that of {years[0] - 2}" if loop.first_catch is None else f"{loop.first_catch:.10g}"
    blim = (
        "Blim is the breakpoint of a hockey stick fitted to the assessment's SSB and recruitment, "
        "or by ICES's rule the lowest SSB if recruitment shows no decline."
    )
    future = _future_data(stock, loop)
    if stock.life_history:
        first = "what its history of F takes" if loop.first_catch is None else first
        blim = (
            f"Risk is measured against half of the true SSB at the maximum sustainable yield, "
            f"under the natural mortality and the selectivity of {years[0] - 1}."
        )
        future = "The catch and the surveys continue every year."
    if loop.blim is not None:
        blim = f"Blim is {loop.blim:.10g}, as the study gives it."
    procedures = _procedures(study).values()
    has_fallback = any(procedure.fallback for procedure in procedures)
    of_assessments = [
        ("Forecast", f"Each forecast has {forecast.in_words()}"),
        (
            "Failed fit",
            "A failed assessment is tried again from the usual starting values. If that fails too, "
            f"{'any fallback advises, or else ' if has_fallback else ''}last year's TAC stays in "
            "force.",
        ),
    ]
    return [
        (
            "Years",
            f"The harvest rules set the TAC, which is a reported catch, from {span(years)}. "
            f"The true catch of {years[0] - 1} is {first}.",
        ),
        (
            "Windows",
            f"A window whose years are not given begins in {years[0]}, and runs to the last year.",
        ),
        ("Blim", blim),
        ("Cap on F", f"The true Fbar is at most {loop.max_f:g}."),
        *([("Catch scale", _FITTED_SCALE)] if _may_have_scale(study) else []),
        ("Future data", future + _of_sampling(study)),
        *([] if all(procedure.is_by_index for procedure in procedures) else of_assessments),
    ]


def _of_sampling(study: Study) -> str:
    tables = study.design.factors["operating_model"].levels
    has_sampling = any("sampling" in table for table in tables)
    return " An operating model's sampling may thin or end any of them." if has_sampling else ""


def _may_have_scale(study: Study) -> bool:
    stock, design, usual = study.stock, study.design, family_model(study.stock)
    tables = (design.table("operating_model", cell).get("truth", {}) for cell in design.cells())
    return stock.catch_years[-1] in stock.configuration.scaled_years or any(
        as_table("truth", table).get("model", usual) != usual for table in tables
    )


def _future_data(stock: Stock, loop: LoopSettings) -> str:
    def in_words(fleet: Fleet, step: int) -> str:
        timing = "every year" if step == 1 else f"every {step} years"
        if fleet.years.stop > stock.catch_years.stop:
            timing += ", known in its own year"
        return f"{fleet.name} ({timing})"

    steps = list(zip(stock.fleets, future_intervals(stock, loop.survey_intervals), strict=True))
    sentences = [f"These series continue: {listed(in_words(*pair) for pair in steps if pair[1])}."]
    ended = [fleet.name for fleet, step in steps if not step] + (["tagging"] if stock.tags else [])
    if ended:
        sentences.append(f"These have ended: {listed(ended)}.")
    return " ".join(sentences)
