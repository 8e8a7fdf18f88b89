"""Reading and checking a study, from a file or from the same data in Python.

No option and no level of a factor may be without effect in silence.
"""

import os
import tomllib
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any

from simstudy.bundled import bundled_studies
from simstudy.errors import Faults, InputError, listed, unknown, warn
from simstudy.files.beside import Location, files_named
from simstudy.files.text import read_text
from simstudy.limits import check_limit
from simstudy.options import as_plain, build, build_from, option_types
from simstudy.plugins.assessment import Assessment
from simstudy.plugins.building import (
    NAMING,
    StudyTable,
    kind_of,
    registered,
    source_file,
    study_kinds,
    value_at,
    warn_of_idle,
    with_option,
)
from simstudy.plugins.family import LIFE_HISTORY, family_model, with_default_model
from simstudy.plugins.operating_model import OperatingModel
from simstudy.stock.selection import EXCLUSIVE
from simstudy.stock.stock import Stock
from simstudy.study.design import Design, canonical, uses
from simstudy.study.factors import read_design
from simstudy.study.origin import load_stock
from simstudy.study.precision import LEAST_REPLICATES, Precision, read_precision
from simstudy.study.shares import read_shares
from simstudy.study.study import BuiltTables, Settings, Study, StudyKind
from simstudy.study.typed import as_flags

_OF_FILES = ("config", "known_scales", "file")


def load_study(
    source: Location | StudyTable,
    *,
    stock: Location | Stock | None = None,
    estimator: str | None = None,
    options: StudyTable | None = None,
    has_run: bool = False,
    **settings: Any,
) -> Study:
    """Read and check a study. The keywords that are not None replace its own.

    `estimator` replaces all its estimators, and `options` are added to every estimator. A study
    that `has_run` keeps the meaning that it had.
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
        kind: StudyKind = kind_of(document)
    faults.raise_any()
    with faults.gathering(shown):
        known = {*option_types(Settings), "stock", "factors", "precision", *kind.keys}
        known.add("replicate_shares")
        known |= {side.section for side in kind.sides.values()}
        known |= {mark for other in study_kinds() for mark in other.marks}
        for key in document.keys() - known:
            faults.add(f"{shown}: {unknown('key', key, known)}")
        # A flag hides these keys in `document`, but may not replace them whole.
        build(Settings, {key: written[key] for key in ("config", "file") if key in written})
        plain = build_from(Settings, document)
    with faults.gathering(shown):
        precision = read_precision(document["precision"]) if "precision" in document else None
    with faults.gathering(shown):
        of_kind = kind.read(document, folder)
    with faults.gathering(shown):
        changed = kind.completed(document, estimator, options, folder)
        design = read_design(_with_estimator(changed, estimator, options), folder, kind)
        with files_named() as data_files:
            built = _built_tables(design, folder)
        shares = read_shares(document.get("replicate_shares", {}), design)
    faults.raise_any()

    data, origin = load_stock(stock, written, settings, folder, shown)
    with faults.gathering(shown):
        if not has_run:
            _refuse_labels_of_other_models(design, data)
        of_family = design
        if data.life_history:
            bare = kind.completed({"operating_models": {"bare": {}}}, estimator, options, folder)
            unstated = bare["operating_models"]["bare"].get("truth", {})
            of_family = _with_life_history(design, unstated, document["operating_models"])
        if (of_family := _with_family_models(of_family, data, folder)) != design:
            with files_named() as data_files:
                design, built = of_family, _built_tables(of_family, folder)
    faults.raise_any()
    study = Study(
        name=name,
        source=shown,
        folder=folder,
        kind=kind,
        settings=plain,
        options=of_kind,
        design=design,
        stock=data,
        precision=precision,
        replicate_shares=shares,
        origin=origin,
        overrides=tuple(as_flags(estimator, options, settings.get("peels"))),
        plugin_files=plugin_files([factor.levels for factor in design.factors.values()], folder)
        | _contents(sorted(data_files), folder),
        further_files=plugin_files([document.get(key) for key in kind.keys], folder),
    )
    with faults.gathering(shown):
        study = _checked_against_stock(study, built)
        if precision:
            study = _with_precision(study, precision, built, written, "replicates" in settings)
        check_effects(study)
    faults.raise_any()
    return study


def _from_here(value: Any) -> Any:
    """A file that the caller names is first tried from the working directory."""
    if isinstance(value, list):
        return list(map(_from_here, value))
    if isinstance(value, Mapping):
        return {key: _from_here(v) if key in _OF_FILES else v for key, v in value.items()}
    is_here = isinstance(value, str) and os.path.isfile(value)  # noqa: PTH113 (never raises)
    return str(Path(value).resolve()) if is_here else value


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


def _with_estimator(document: StudyTable, estimator: str | None, options: StudyTable) -> StudyTable:
    document = dict(document)
    if estimator:
        document["estimators"] = {estimator: {"model": estimator}}
    if options:
        tables = tables_under(document, "estimators").items()
        document["estimators"] = {label: _with_options(table, options) for label, table in tables}
    return document


def _with_options(table: StudyTable, options: StudyTable) -> StudyTable:
    """Single entries of a configuration are added to the table's own, and replace no other."""
    for pair in EXCLUSIVE:
        # The caller's way to state a window replaces the table's.
        if options.keys() & {*pair}:
            table = {key: value for key, value in table.items() if key not in pair}
    entries = options.get("config")
    if not isinstance(entries, Mapping) or entries.keys() & {"file", "factor", "levels"}:
        return {**table, **options}
    for name, value in entries.items():
        table = with_option(table, f"config.{name}", value)
    return {**table, **options, "config": table.get("config", {})}


def tables_under(document: StudyTable, section: str) -> Mapping[str, StudyTable]:
    tables = document.get(section, {})
    if not isinstance(tables, Mapping) or not all(isinstance(t, Mapping) for t in tables.values()):
        raise InputError(f"{section} must hold [{section}.NAME] tables")
    return tables


def _with_family_models(design: Design, stock: Stock, folder: Path) -> Design:
    """Give the model of the stock's family to each estimator and truth that names none."""
    if family_model(stock) == NAMING["estimator"][1]:
        return design
    completed = partial(with_default_model, stock=stock, folder=folder)
    design = _with_truths(design, partial(completed, "truth"))
    estimators = design.factors["estimator"]
    levels = tuple(completed("estimator", table) for table in estimators.levels)
    return replace(
        design, factors={**design.factors, "estimator": replace(estimators, levels=levels)}
    )


def _refuse_labels_of_other_models(design: Design, stock: Stock) -> None:
    """A table `[estimators.sam-fixed]` with no `model` would give SAM's results that name."""
    (key, unnamed), estimators, faults = NAMING["estimator"], design.factors["estimator"], Faults()
    model = family_model(stock)
    for label, table in zip(estimators.labels, estimators.levels, strict=True):
        if key not in table and label in registered("estimator").keys() - {model, unnamed}:
            faults.add(
                f"[estimators.{label}]: its label is the name of a model, but with no {key} it "
                f'would fit {model}; add {key} = "{label}", or {key} = "{model}" if that is meant'
            )
    faults.raise_any()


def _with_life_history(design: Design, unstated: Any, written: Mapping[str, StudyTable]) -> Design:
    """Replace each truth that states nothing, which the kind of study has made into `unstated`."""
    stated = [label for label, table in written.items() if table.get("truth") == unstated != {}]
    return _with_truths(
        design, lambda truth: dict(LIFE_HISTORY) if truth in ({}, unstated) else truth, stated
    )


def _with_truths(
    design: Design, changed: Callable[[Any], Any], but_for: Collection[str] = ()
) -> Design:
    """Change each operating model's truth, or the levels of the factor that stands for it."""
    factors = dict(design.factors)

    def within(table: StudyTable, key: str) -> StudyTable:
        return {**table, key: of_truth(table.get(key, {}))}

    def of_truth(truth: Any) -> Any:
        if not (isinstance(truth, Mapping) and truth.keys() == {"factor"}):
            return changed(truth)
        name, _, key = truth["factor"].partition(".")
        levels = (within(level, key) if key else of_truth(level) for level in factors[name].levels)
        factors[name] = replace(factors[name], levels=tuple(levels))
        return truth

    models = factors["operating_model"]
    pairs = zip(models.labels, models.levels, strict=True)
    tables = tuple(table if label in but_for else within(table, "truth") for label, table in pairs)
    return replace(design, factors={**factors, "operating_model": replace(models, levels=tables)})


def _built_tables(design: Design, folder: Path) -> BuiltTables:
    """Build each distinct table of each side."""
    faults, seen, built = Faults(), set(), []
    for cell in design.cells():
        for side in design.sides:
            table, place = design.table(side, cell), design.place(side, cell)
            if (side, canonical(table)) not in seen:
                seen.add((side, canonical(table)))
                with faults.gathering(place):
                    built.append((place, design.sides[side].make(table, folder)))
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


def _checked_against_stock(study: Study, built: BuiltTables) -> Study:
    faults, has_all_years = Faults(), study.years == study.stock.years
    for place, table in built:
        if isinstance(table, OperatingModel | Assessment):
            # What depends on years after the stock's is checked as the simulation is prepared.
            with faults.gathering(place):
                table.check(study.stock, has_all_years=has_all_years)
    with faults.gathering():
        study = study.kind.checked(study, built)
    with faults.gathering():
        check_limit("fits", int(study.asked.sum()), "the design")
    faults.raise_any()
    return study


def _with_precision(
    study: Study, precision: Precision, built: BuiltTables, written: StudyTable, is_fixed: bool
) -> Study:
    """The study's own `replicates` are its first stage, but a caller's count `is_fixed`."""
    if rows := study.kind.summary_rows(study, built):
        precision.check(rows)
    study = replace(study, grows=not is_fixed, has_unchecked_targets=not rows)
    if is_fixed:
        return study
    ceiling, place = precision.max_replicates, "[precision]: max_replicates"
    first = written.get("replicates", min(LEAST_REPLICATES, ceiling))
    if ceiling < first:
        raise InputError(f"{place}: {ceiling:,} is below the first stage, replicates = {first}")
    check_limit("fits", int(study.with_replicates(ceiling).asked.sum()), place)
    if ceiling < LEAST_REPLICATES:
        warn(
            f"{study.source}: {place}: no target can be met with {ceiling}, because a standard "
            f"error counts only from {LEAST_REPLICATES} replicates"
        )
    return study.with_replicates(first)


def check_effects(study: Study) -> None:
    """Warn of options without effect, and refuse a factor that only such options use.

    Its levels would have different labels, but the same results.
    """
    factors = study.design.factors
    counts: Counter[str] = Counter()
    idle_uses: dict[str, list[str]] = {}
    to_warn_of = []
    for place, table, idle in _with_idle_options(study):
        used = uses(table, study.design.levels)
        counts.update(use.factor for use in used)
        to_warn_of.append((idle, f"{study.source}: {place}: "))
        for use in used:
            if option := next(filter(use.is_within, idle), None):
                idle_uses.setdefault(use.factor, []).append(
                    f"{place}: {option} has no effect, because {idle[option]}"
                )
    faults = Faults()
    for name, causes in idle_uses.items():
        if len(causes) == counts[name] and len(labels := factors[name].labels) > 1:
            faults.add(
                f"{causes[0]}. The levels {listed(labels)} of {name} would be one and the same"
            )
    faults.raise_any()
    for idle, place in to_warn_of:
        warn_of_idle(idle, place)
    for name in factors.keys() - study.design.sides.keys():
        levels = zip(factors[name].labels, factors[name].levels, strict=True)
        for (first, one), (second, other) in combinations(levels, 2):
            if one == other:
                warn(f"{study.source}: the levels {first!r} and {second!r} of {name} are the same")
                break


def _with_idle_options(study: Study) -> Iterator[tuple[str, StudyTable, Mapping[str, str]]]:
    """Each table as it is written, with the options that are idle in every cell that gives them."""
    design = study.design
    for axis, side in enumerate(design.sides):
        variants: dict[tuple[int, str], dict[str, StudyTable]] = {}
        for cell in design.cells():
            table = design.table(side, cell)
            variants.setdefault((cell[axis], design.place(side, cell)), {})[canonical(table)] = (
                table
            )
        for (level, place), tables in variants.items():
            found = [
                (
                    table,
                    design.sides[side].make(table, study.folder).idle_options(table, study.stock),
                )
                for table in tables.values()
            ]
            ever_idle = {
                option: why for _, idle_there in found for option, why in idle_there.items()
            }
            idle = {
                option: why
                for option, why in ever_idle.items()
                if all(
                    option in idle_there or value_at(table, option) is None
                    for table, idle_there in found
                )
            }
            yield place, design.factors[side].levels[level], idle
