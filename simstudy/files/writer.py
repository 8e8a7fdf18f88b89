"""Writing a stock as Lowestoft files and a `model.cfg`."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from simstudy.arrays import ByYear, ByYearAge
from simstudy.errors import InputError
from simstudy.files.folder import TABLE_FILES, Location
from simstudy.files.model_cfg.writer import configuration_text
from simstudy.files.numbers import Line
from simstudy.stock.stock import BIOLOGY, Fleet, Stock, overlap


def write_stock(stock: Stock, folder: Location) -> None:
    """Write files that `read_stock` and SAM both read. The folder must be new or empty."""
    folder = Path(folder)
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder}: it exists and is not an empty folder; choose another")
    caught = stock.catch.years, stock.catch_ages
    files = {
        "cn.dat": _table("catch numbers", *caught, np.nan_to_num(stock.catch.values, nan=-1)),
        "survey.dat": f"surveys\n{100 + len(stock.surveys)}\n"
        + "".join(map(_survey, stock.surveys)),
        "model.cfg": configuration_text(stock),
    }
    for name in (*BIOLOGY, "survey_weight"):
        values = getattr(stock, name)
        if values is not None:
            of_the_catch = name.startswith(("catch", "landed", "discard"))
            years, ages = caught if of_the_catch else (stock.years, stock.ages)
            cells = values[overlap(years, stock.years), overlap(ages, stock.ages)]
            files[TABLE_FILES[name]] = _table(name.replace("_", " "), years, ages, cells)
    for name, bounds in stock.catch_bounds.items():
        file_name = f"catch-bounds-{name}.csv" if name else "catch-bounds.csv"
        files[file_name] = _csv(stock.years, lower=bounds.lower, upper=bounds.upper)
    if stock.environment is not None:
        files["environment.csv"] = _csv(stock.years, value=stock.environment)
    folder.mkdir(parents=True, exist_ok=True)
    for file_name, text in files.items():
        (folder / file_name).write_text(text, encoding="utf-8")


def _row(values: Iterable[float], separator: str = " ") -> str:
    return separator.join("NA" if np.isnan(each) else repr(float(each)) for each in values) + "\n"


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


def _csv(years: range, **columns: ByYear) -> str:
    rows = zip(years, zip(*columns.values(), strict=True), strict=True)
    return f"year,{','.join(columns)}\n" + "".join(f"{y},{_row(row, ',')}" for y, row in rows)
