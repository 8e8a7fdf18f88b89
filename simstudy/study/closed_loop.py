"""The parts of a study file that make it a closed loop, and what such a loop assumes."""

from collections.abc import Mapping
from typing import Any

from simstudy.errors import Faults, InputError
from simstudy.management.procedure import LoopSettings
from simstudy.management.projection import ForecastSettings
from simstudy.plugins.building import StudyTable
from simstudy.plugins.options import build, convert
from simstudy.remarks import listed
from simstudy.stock.extension import interval
from simstudy.stock.fleet import Fleet
from simstudy.stock.ranges import span
from simstudy.stock.stock import Stock
from simstudy.study.study import Study
from simstudy.study.titles import is_titled_value

_OF_SINGLE_FITS = ("peels", "evaluation_years", "interval_thresholds", "verdict", "metrics")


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
    return {**document, "operating_models": models, "factors": factors}


def assumptions(study: Study) -> list[tuple[str, str]]:
    """State a closed loop's assumptions, defaults included, as headings and sentences."""
    assert study.loop
    loop, stock = study.loop, study.stock
    years, forecast = loop.managed_years(stock), build(ForecastSettings, loop.forecast)
    first = "the last reported catch" if loop.first_catch is None else f"{loop.first_catch:.10g}"
    blim = (
        "Blim is the breakpoint of a hockey stick fitted to the assessment's SSB and recruitment."
        if loop.blim is None
        else f"Blim is {loop.blim:.10g}, as the study gives it."
    )
    return [
        (
            "Years",
            f"The harvest rules set the TAC from {span(years)}. "
            f"The catch of {years[0] - 1} is {first}.",
        ),
        (
            "Windows",
            f"A window whose years are not given begins in {years[0]}, and runs to the last year.",
        ),
        ("Blim", blim),
        ("Cap on F", f"The true Fbar is at most {loop.max_f:g}."),
        ("Future data", _future_data(stock)),
        ("Forecast", f"Each forecast has {forecast.in_words()}"),
        (
            "Failed fit",
            "A failed assessment is tried again from the usual starting values. "
            "If that fails too, last year's TAC stays in force.",
        ),
    ]


def _future_data(stock: Stock) -> str:
    def in_words(fleet: Fleet, step: int) -> str:
        is_early = fleet.years.stop > stock.catch_years.stop
        timing = [f"every {step} years"] * (step > 1) + ["known in its own year"] * is_early
        return fleet.name + f" ({', '.join(timing)})" * bool(timing)

    steps = [(each, interval(each, stock)) for each in stock.fleets]
    going = listed(in_words(each, step) for each, step in steps if step)
    ended = [each.name for each, step in steps if not step] + ["tagging"] * bool(stock.tags)
    return f"These series continue: {going}." + f" These have ended: {listed(ended)}." * bool(ended)
