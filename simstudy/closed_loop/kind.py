"""The closed loop as a kind of study: its keys in a study file, its cube, and what it assumes."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

from numpy.typing import NDArray

from simstudy.closed_loop.procedure import AdviceOptions, LoopDefaults, LoopSettings, Procedure
from simstudy.closed_loop.statistics import STATISTICS
from simstudy.errors import Faults, InputError, listed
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
from simstudy.store.schema import VARIABLES, Variable
from simstudy.study.design import SIDES, Side, Sides
from simstudy.study.factors import is_titled_value
from simstudy.study.precision import SummaryRow
from simstudy.study.study import BuiltTables, Study, StudyKind

_WEIGHT = "the stock's weight"
_FITTED_SCALE = (
    "If an operating model's fit has a catch scale in its last year, that scale continues, unless "
    "the operating model states a pattern of misreporting, which then takes its place."
)


def _yearly(long_name: str, units: str = _WEIGHT, **more: Any) -> Variable:
    return Variable(long_name, units, ("year",), since=4, **more)


def _reference_point(long_name: str, units: str = _WEIGHT) -> Variable:
    """It is rounded to three digits, so any change is a large one."""
    return Variable(long_name, units, since=4, tolerance=(5e-4, 0.0))


_VARIABLES = {
    **{name: VARIABLES[name] for name in ("message", "seconds")},
    # Errors compound from year to year, so these have a wider tolerance than a single fit's.
    **{n: replace(VARIABLES[n], tolerance=Variable.tolerance) for n in ("truth", "estimate")},
    **{name: VARIABLES[name] for name in ("true_n_at_age", "true_f_at_age", "true_scale")},
    "tac": _yearly("total allowable catch"),
    "reported_catch": _yearly("reported catch, before observation error"),
    "believed_scale": _yearly(
        "catch scale (true over reported catch) as estimated for the advice", "1"
    ),
    "assessed_ssb": _yearly(
        "terminal-year estimate of SSB, from the assessment that ends in this year"
    ),
    "fit_status": _yearly(
        "how the fit for this year's advice ended", "1", dtype="int8", is_status=True
    ),
    "is_capped": _yearly("1 if the true Fbar was at its cap", "1", dtype="int8"),
    "blim": _reference_point("Blim, the SSB limit by which risk is measured"),
    "rule_f_target": _reference_point("the harvest rule's target Fbar", "1/year"),
    "rule_btrigger": _reference_point("the harvest rule's Btrigger"),
    "status": VARIABLES["status"],
}
_OF_SINGLE_FITS = ("peels", "evaluation_years", "interval_thresholds", "verdict", "metrics")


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
    variables = _VARIABLES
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
        return _with_projected_truths(document)

    def checked(self, study: Study, built: BuiltTables) -> Study:
        study.check_periods(study.options.managed_years(study.stock))
        return study

    def resolved(self, study: Study) -> StudyTable:
        given = {name: value for name, value in vars(study.options).items() if value is not None}
        periods = study.settings.periods or study.options.periods(study.stock)
        return {"periods": periods, "closed_loop": given}

    def summary_rows(self, study: Study, built: BuiltTables) -> list[SummaryRow]:
        return [
            SummaryRow(metric, quantity, period)
            for period in self.resolved(study)["periods"]
            for metric, quantity in STATISTICS
        ]

    def years(self, study: Study) -> range:
        return range(study.stock.years.start, study.options.managed_years(study.stock).stop)

    def assumptions(self, study: Study) -> list[tuple[str, str]]:
        return _assumptions(study)

    def failed_parts(self, read: Callable[[str], NDArray[Any]]) -> Any:
        return (read("fit_status") > Status.CONVERGED).sum(axis=-1)

    def parts_needed(self, study: Study) -> float:
        return study.options.years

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
        if loop.blim is None
        else f"Blim is {loop.blim:.10g}, as the study gives it."
    )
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
        ("Future data", _future_data(stock, loop) + _of_sampling(study)),
        ("Forecast", f"Each forecast has {forecast.in_words()}"),
        (
            "Failed fit",
            "A failed assessment is tried again from the usual starting values. "
            "If that fails too, last year's TAC stays in force.",
        ),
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
