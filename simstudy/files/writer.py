"""Writing a stock as Lowestoft files and a `model.cfg`."""

from collections.abc import Iterable, Sequence
from dataclasses import astuple
from pathlib import Path

import numpy as np

from simstudy.arrays import ByYearAge
from simstudy.errors import InputError
from simstudy.files import fixed_parameters, fleet_list
from simstudy.files.model_cfg.writer import configuration_text
from simstudy.files.numbers import Line
from simstudy.files.observation_errors import correlation_rows, weight_rows
from simstudy.files.reading import Location
from simstudy.files.roles import ROLES
from simstudy.files.tag_table import tag_rows
from simstudy.stock.fleet import Fleet
from simstudy.stock.pruning import pruned
from simstudy.stock.ranges import overlap
from simstudy.stock.stock import BIOLOGY, OF_EACH_FLEET, Stock


def write_stock(stock: Stock, folder: Location) -> None:
    """Write a stock as Lowestoft files and a `model.cfg`, which `read_stock` and SAM both read.

    Observation weights, supplied correlations, fixed parameters and the list of several catch
    fleets go to CSV files, which SAM does not read. A survey that a retrospective peel has emptied
    is left out.

    Args:
        stock: The stock to write.
        folder: The folder to write to, which must be new or empty.

    Raises:
        InputError: If the folder is not empty, or no survey has an observation left.
    """
    folder = Path(folder)
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder}: it exists and is not an empty folder; choose another")
    stock = pruned(stock)
    of_the_model = _model_tables(stock)
    files = {
        **_catch_files(stock),
        "survey.dat": f"surveys\n{100 + len(stock.surveys)}\n"
        + "".join(map(_survey, stock.surveys)),
        "model.cfg": configuration_text(stock, list(of_the_model)),
        **of_the_model,
    }
    for name in (*BIOLOGY, "survey_weight"):
        if name not in OF_EACH_FLEET and (values := getattr(stock, name)) is not None:
            files[ROLES[name].file_name] = _table(
                ROLES[name].words, stock.years, stock.ages, values
            )
    if stock.tags:
        files[ROLES["tags"].file_name] = "".join(map(_row, tag_rows(stock.tags)))
    for name, bounds in stock.catch_bounds.items():
        rows = zip(stock.years, bounds.lower, bounds.upper, strict=True)
        file_name = f"catch-bounds-{name}.csv" if name else "catch-bounds.csv"
        if not np.isnan(bounds.lower).all():
            files[file_name] = _csv(("year", "lower", "upper"), rows)
    if stock.environment is not None:
        yearly = zip(stock.years, stock.environment, strict=True)
        files["environment.csv"] = _csv(("year", "value"), yearly)
    folder.mkdir(parents=True, exist_ok=True)
    for file_name, text in files.items():
        (folder / file_name).write_text(text, encoding="utf-8")


def _catch_files(stock: Stock) -> dict[str, str]:
    files: dict[str, str] = {}
    listing = []
    for at, fleet in enumerate((*stock.fishing_fleets, *stock.catch_sums)):
        numbers = np.nan_to_num(fleet.values, nan=-1)
        texts = {"catch": _table("catch numbers", fleet.years, fleet.ages or stock.ages, numbers)}
        if fleet.is_catch:
            texts |= {name: _fleet_table(stock, name, at) for name in OF_EACH_FLEET}
        suffix = f"_{at + 1}" * bool(stock.catch_fleets)
        names = {table: f"{ROLES[table].short}{suffix}.dat" for table in texts}
        files |= {names[table]: text for table, text in texts.items()}
        # A spreadsheet would run a name that begins with a sign.
        name = ("fleet " * (not fleet.name[:1].isalpha()) + fleet.name).replace('"', "'")
        sum_of = "+".join(str(each + 1) for each in fleet.sum_of)
        listing.append((f'"{name}"', *map(names.get, fleet_list.TABLES), sum_of))
    if stock.catch_fleets:
        files[ROLES["catch_fleets"].file_name] = _csv(fleet_list.COLUMNS, listing)
    return files


def _fleet_table(stock: Stock, name: str, fleet: int) -> str:
    """Format a fleet's table over all ages, as SAM needs it.

    An age outside the catch's repeats the nearest one, and has no effect.
    """
    years, table = stock.years, stock.by_fleet(name)[:, fleet]
    if name in stock.configuration.modelled_tables:
        last = np.flatnonzero(~np.isnan(stock.by_fleet(name)).all(axis=(1, 2)))[-1]
        years = years[: max(last + 1, overlap(stock.catch.years, years).stop)]
    elif name != "f_before_spawning":
        columns = overlap(stock.fishing_fleets[fleet].ages or stock.ages, stock.ages)
        nearest = np.arange(len(stock.ages)).clip(columns.start, columns.stop - 1)
        years, table = stock.catch.years, table[:, nearest]
    return _table(ROLES[name].words, years, stock.ages, table[overlap(years, stock.years)])


def _model_tables(stock: Stock) -> dict[str, str]:
    tables: dict[str, tuple[Sequence[str], list[tuple[object, ...]]]] = {
        "observation_weights": (("fleet", "year", "age", "weight"), list(weight_rows(stock))),
        "observation_correlations": (
            ("fleet", "year", "age", "other_age", "correlation"),
            list(correlation_rows(stock)),
        ),
        "fixed_parameters": (
            fixed_parameters.COLUMNS,
            list(map(astuple, stock.configuration.constraints)),
        ),
    }
    return {ROLES[name].file_name: _csv(*table) for name, table in tables.items() if table[1]}


def _cell(value: object) -> str:
    if isinstance(value, float | np.floating):
        return "NA" if np.isnan(value) else repr(float(value))
    return "" if value is None else str(value)


def _row(values: Iterable[object], separator: str = " ") -> str:
    return separator.join(map(_cell, values)) + "\n"


def _table(title: str, years: range, ages: range, values: ByYearAge) -> str:
    header = f"{title}\n1 2\n{years[0]} {years[-1]}\n{ages[0]} {ages[-1]}\n1\n"
    return header + "".join(map(_row, values))


def _survey(survey: Fleet) -> str:
    # SAM runs some comments as code, and finds a survey by a first letter.
    name = " ".join(survey.name.replace("#", " ").split()).strip('",; ')
    if not name[:1].isalpha() or Line("", name).leading_numbers:
        name = f"survey {name}".strip()
    ages = f"{survey.ages[0]} {survey.ages[-1]}" if survey.ages else "-1 -1"
    header = f"{name}\n{survey.years[0]} {survey.years[-1]}\n"
    header += f"1 1 {_row([survey.timing] * 2)}{ages}\n"
    return header + "".join(f"1 {_row(row)}" for row in np.nan_to_num(survey.values, nan=-1))


def _csv(header: Sequence[str], rows: Iterable[Iterable[object]]) -> str:
    return "".join(_row(row, ",") for row in (header, *rows))
