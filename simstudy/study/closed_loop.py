"""The parts of a study file that make it a closed loop, and what such a loop assumes."""

from collections.abc import Mapping
from typing import Any

from simstudy.closed_loop.procedure import LoopSettings
from simstudy.errors import Faults, InputError
from simstudy.management.projection import ForecastSettings
from simstudy.plugins.building import StudyTable, as_table
from simstudy.plugins.options import build, convert
from simstudy.remarks import listed
from simstudy.stock.extension import future_intervals
from simstudy.stock.fleet import Fleet
from simstudy.stock.ranges import span
from simstudy.stock.stock import Stock
from simstudy.study.study import Study
from simstudy.study.titles import is_titled_value

_OF_SINGLE_FITS = ("peels", "evaluation_years", "interval_thresholds", "verdict", "metrics")
_FITTED_SCALE = (
    "If an operating model's fit has a catch scale in its last year, that scale continues, unless "
    "the operating model states a pattern of misreporting, which then takes its place."
)


def loop_settings(document: StudyTable) -> LoopSettings | None:
    if "management" not in document:
        if "closed_loop" in document:
            raise InputError("[closed_loop] needs at least one [management.NAME] table")
        return None
    faults = Faults()
    for key in (key for key in _OF_SINGLE_FITS if document.get(key)):
        faults.add(
            f"{key}: it judges single fits, so it cannot be used in a closed loop, "
            "which is a study with [management.NAME] tables"
        )
    with faults.gathering("[closed_loop]"):
        settings = convert(document.get("closed_loop", {}), LoopSettings)
    faults.raise_any()
    return settings


def with_projected_truths(document: StudyTable) -> StudyTable:
    """In a closed loop, give the kind `projected` to each truth that names no kind."""
    models, factors = document.get("operating_models"), document.get("factors", {})
    if "management" not in document or not isinstance(models, Mapping):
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
            return {label: completed(each) for label, each in levels.items()}
        return completed(levels)

    models = {
        label: {**t, "truth": completed(t.get("truth", {}))} if isinstance(t, Mapping) else t
        for label, t in models.items()
    }
    if isinstance(factors, Mapping):
        factors = {n: of_levels(each) if n in whole else each for n, each in factors.items()}
        for name, _, key in (reference.partition(".") for reference in sorted(whole)):
            if key and isinstance(levels := factors.get(name), Mapping):
                factors[name] = {
                    label: {**t, key: completed(t.get(key, {}))} if isinstance(t, Mapping) else t
                    for label, t in levels.items()
                }
    return {**document, "operating_models": models, "factors": factors}


def assumptions(study: Study) -> list[tuple[str, str]]:
    """State a closed loop's assumptions, defaults included, as headings and sentences."""
    assert study.loop
    loop, stock = study.loop, study.stock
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
    stock, design = study.stock, study.design
    tables = (design.table("operating_model", cell).get("truth", {}) for cell in design.cells())
    return stock.catch_years[-1] in stock.configuration.scaled_years or any(
        as_table("truth", table).get("model", "sam") != "sam" for table in tables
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
