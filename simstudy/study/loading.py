"""Reading and checking a study, from a file or from the same data in Python."""

import os
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from simstudy.bundled import bundled_studies
from simstudy.errors import Faults, InputError, unknown
from simstudy.files.beside import files_beside, files_named
from simstudy.files.reading import Location
from simstudy.files.text import read_text
from simstudy.limits import check_limit
from simstudy.plugins.assessment import Assessment
from simstudy.plugins.building import (
    StudyTable,
    as_table,
    idle_options,
    plugin_class,
    source_file,
    warn_of_idle,
    with_option,
)
from simstudy.plugins.operating_model import OperatingModel
from simstudy.plugins.options import as_plain, build, convert, converts, option_types
from simstudy.stock.pruning import within_fleets_years
from simstudy.stock.ranges import overlap, span
from simstudy.stock.stock import Stock
from simstudy.study.closed_loop import loop_settings, with_projected_truths
from simstudy.study.design import LOOP_SIDES, MAKERS, Design, canonical, read_design
from simstudy.study.effects import check_effects
from simstudy.study.metrics import build_metrics, metric_tables
from simstudy.study.origin import load_stock
from simstudy.study.study import Settings, Study

_DESIGN_KEYS = ("stock", "factors", "metrics", "closed_loop", *LOOP_SIDES.values())
_OF_FILES = ("config", "known_scales", "file")


def load_study(
    source: Location | StudyTable,
    *,
    stock: Location | Stock | None = None,
    estimator: str | None = None,
    options: StudyTable | None = None,
    **settings: Any,
) -> Study:
    """Read and check a study. The keywords that are not None replace its own.

    `estimator` replaces all its estimators and, but for a closed loop, the model of its truths.
    `options` are added to every estimator, and those that are `estimator`'s own to such truths too.
    """
    if isinstance(source, Mapping):
        name, shown, folder, document = "study", "the study", Path.cwd(), as_plain(source)
    else:
        path = _study_path(os.fspath(source))
        name, shown, folder, document = (
            path.stem,
            os.fspath(source),
            path.resolve().parent,
            _parse(path),
        )
    settings = {key: value for key, value in settings.items() if value is not None}
    options = {key: _from_here(v) if key in _OF_FILES else v for key, v in (options or {}).items()}
    written, document = document, document | settings

    faults = Faults()
    with faults.gathering(shown):
        known = (*option_types(Settings), *_DESIGN_KEYS)
        for key in document.keys() - set(known):
            faults.add(f"{shown}: {unknown('key', key, known)}")
        # A flag hides these keys in `document`, but may not replace them whole.
        build(Settings, {key: written[key] for key in ("config", "file") if key in written})
        plain = build(Settings, {k: v for k, v in document.items() if k in option_types(Settings)})
    with faults.gathering(shown):
        loop = loop_settings(document)
    with faults.gathering(shown):
        changed = _with_estimator(document, estimator, options, folder)
        design = read_design(with_projected_truths(changed), folder)
        with files_named() as data_files:
            built = _built_tables(design, folder)
    with faults.gathering(shown):
        metrics = metric_tables(document.get("metrics", {}))
        build_metrics(metrics, folder)
    faults.raise_any()

    data, origin = load_stock(stock, written, settings, folder, shown)
    study = Study(
        name=name,
        source=shown,
        folder=folder,
        settings=plain,
        design=design,
        stock=data,
        origin=origin,
        overrides=tuple(_as_flags(estimator, options, settings.get("peels"))),
        plugin_files=plugin_files([factor.levels for factor in design.factors.values()], folder)
        | _contents(sorted(data_files), folder),
        metrics=metrics,
        metric_files=plugin_files(metrics, folder),
        loop=loop,
    )
    if window := plain.evaluation_years:
        idle = idle_options(window, document["evaluation_years"], data, "evaluation_years.")
        warn_of_idle(idle, f"{shown}: ")
    with faults.gathering(shown):
        _check_against_stock(study, built)
        check_effects(study)
    faults.raise_any()
    return replace(study, common_years=_common_years(data, built))


def _from_here(value: Any) -> Any:
    """A file that the caller names is first tried from the working directory."""
    if isinstance(value, list):
        return list(map(_from_here, value))
    if isinstance(value, Mapping):
        return {key: _from_here(v) if key in _OF_FILES else v for key, v in value.items()}
    is_here = isinstance(value, str) and os.path.isfile(value)  # noqa: PTH113 (never raises)
    return str(Path(value).resolve()) if is_here else value


def _as_flags(estimator: str | None, options: StudyTable, peels: int | None) -> Iterator[str]:
    if estimator:
        yield from ("--estimator", estimator)
    for key, value in options.items():
        yield from ("--set", f"{key}={_as_typed(value)}")
    if peels is not None:
        yield from ("--peels", str(peels))


def _as_typed(value: Any) -> str:
    """A value in TOML, whose tables differ from JSON's."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{canonical(k)} = {_as_typed(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_as_typed, value))}]"
    return str(value) if isinstance(value, float) else canonical(value)


def _study_path(source: str) -> Path:
    if source in bundled_studies():
        return bundled_studies()[source]
    if not Path(source).exists():
        raise InputError(
            f"{source}: no such file, and {unknown('study', source, bundled_studies())}"
        )
    return Path(source)


def _parse(path: Path) -> dict[str, Any]:
    text = read_text(path, guess_code_page=False)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None


def _with_estimator(
    document: StudyTable, estimator: str | None, options: StudyTable, folder: Path
) -> StudyTable:
    document = dict(document)
    if estimator:
        document["estimators"] = {estimator: {"model": estimator}}
    if estimator and "management" not in document:
        # Or a self-test would fit one model to data from another. Lists of levels do not convert.
        types = option_types(plugin_class("estimator", {"model": estimator}, folder))
        with files_beside(folder):
            shared = {k: v for k, v in options.items() if k in types and converts(v, types[k])}
        document["operating_models"] = {
            label: {**table, "truth": _truth_of(table, estimator, shared)}
            for label, table in _tables(document, "operating_models").items()
        }
    if options:
        tables = _tables(document, "estimators").items()
        document["estimators"] = {label: _with_options(table, options) for label, table in tables}
    return document


def _with_options(table: StudyTable, options: StudyTable) -> StudyTable:
    """Single entries of a configuration are added to the table's own, and replace no other."""
    entries = options.get("config")
    if not isinstance(entries, Mapping) or entries.keys() & {"file", "factor", "levels"}:
        return {**table, **options}
    for name, value in entries.items():
        table = with_option(table, f"config.{name}", value)
    return {**table, **options, "config": table.get("config", {})}


def _truth_of(table: StudyTable, model: str, options: StudyTable) -> StudyTable:
    truth = {**as_table("truth", table.get("truth", {})), "model": model}
    if options:
        truth["options"] = convert(truth.get("options", {}), dict) | dict(options)
    return truth


def _tables(document: StudyTable, section: str) -> Mapping[str, StudyTable]:
    tables = document.get(section, {})
    if not isinstance(tables, Mapping) or not all(isinstance(t, Mapping) for t in tables.values()):
        raise InputError(f"{section} must hold [{section}.NAME] tables")
    return tables


def _built_tables(design: Design, folder: Path) -> list[tuple[str, Any]]:
    """Build each distinct table of each side, and return it after its place in the file."""
    faults, seen, built = Faults(), set(), []
    for cell in design.cells():
        for side in design.sides:
            table, place = design.table(side, cell), design.place(side, cell)
            if (side, canonical(table)) not in seen:
                seen.add((side, canonical(table)))
                with faults.gathering(place):
                    built.append((place, MAKERS[side](table, folder)))
    faults.raise_any()
    return built


def plugin_files(value: Any, folder: Path) -> dict[str, bytes]:
    """The user's Python files that are named anywhere within the value, with their contents."""
    if isinstance(value, str) and (path := source_file(value, folder)) and path.is_file():
        return _contents([path], folder)
    files: dict[str, bytes] = {}
    if isinstance(value, Mapping | list | tuple):
        for part in value.values() if isinstance(value, Mapping) else value:
            files |= plugin_files(part, folder)
    return files


def _contents(paths: Iterable[Path], folder: Path) -> dict[str, bytes]:
    def name(path: Path) -> str:
        # Windows has no relative path from one drive to another.
        is_near = path.drive.lower() == folder.drive.lower()
        return os.path.relpath(path, folder) if is_near else str(path)

    return {name(path): path.read_bytes() for path in paths}


def _check_against_stock(study: Study, built: list[tuple[str, Any]]) -> None:
    faults = Faults()
    for place, table in built:
        if isinstance(table, OperatingModel | Assessment):
            # What depends on the years to a closed loop's horizon is checked as it is prepared.
            with faults.gathering(place):
                table.check(study.stock, has_all_years=not study.loop)
    years = study.loop.managed_years(study.stock) if study.loop else study.stock.years
    with faults.gathering("evaluation_years"):
        study.evaluation_years  # noqa: B018 (it raises)
    with faults.gathering():
        study.request.checked(study.stock)
    for name, (first, last) in study.settings.periods.items():
        if not years[0] <= first <= last <= years[-1] or name == "all":
            faults.add(f"periods: {name} must lie within {span(years)}, and not be named 'all'")
    with faults.gathering():
        cells = len(list(study.design.cells()))
        check_limit("fits", cells * study.settings.replicates, "the design")
    faults.raise_any()


def _common_years(stock: Stock, built: list[tuple[str, Any]]) -> range:
    """A year that only a lost survey reaches has no estimate, so no cell is judged on it."""
    years = stock.years
    for _, table in built:
        if isinstance(table, Assessment) and table.assumptions.left_out:
            reached = within_fleets_years(table.assumptions.applied_to(stock)).years
            years = years[overlap(reached, years)]
    return years
