"""A stock from xarray arrays or tidy pandas tables."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from simstudy.errors import Faults, InputError, gathered_remarks, unknown
from simstudy.files.assembly import (
    REQUIRED,
    as_configured,
    biology,
    catch_weights,
    model_axes,
    observed,
)
from simstudy.files.sam.cfg_entries import modelled_tables, read_entries
from simstudy.files.sam.cfg_reader import read_configuration
from simstudy.limits import check_limit
from simstudy.stock.biology import SourceTable
from simstudy.stock.fleet import Fleet, FleetKind
from simstudy.stock.inputs import Inputs
from simstudy.stock.stock import BIOLOGY, CatchBounds, Stock

_BY_YEAR = ("environment", "catch_lower", "catch_upper")
_KNOWN = ("catch", *BIOLOGY, "survey_weight", *_BY_YEAR)


def make_stock(
    data: xr.Dataset | pd.DataFrame,
    surveys: Mapping[str, xr.DataArray | pd.DataFrame] | pd.DataFrame,
    timing: Mapping[str, float] | None = None,
    *,
    config: str | os.PathLike[str] | None = None,
    name: str = "stock",
) -> Stock:
    """Build a stock from xarray data or tidy pandas tables, with the same checks as for files.

    A table has the columns `year` and `age`, and its columns may be categorical. In the catch and
    the surveys, NaN or a negative number is a missing value.

    Args:
        data: The catch and the biology by `year` and `age`, as variables or columns with their
            names in `Stock`. It needs `catch` in numbers, `natural_mortality`, `maturity`,
            `stock_weight` and `catch_weight`. It may have `f_before_spawning` and
            `m_before_spawning` (0 by default), `landed_fraction` (1), `landed_weight` and
            `discard_weight` (the catch weights), and `survey_weight`. It may also have
            `environment` and the catch bounds `catch_lower` and `catch_upper`, which must not vary
            with age.
        surveys: At least one survey, by name. Each is one variable or column by `year` and `age`. A
            survey without `age` is a biomass index. They may also come as one table with a column
            `survey`, as from `Stock.to_pandas("surveys")`, in which a biomass index has no ages.
        timing: By the name of each survey, the share of the year that has passed when it is taken,
            from 0 to 1. One table of all the surveys may have it as a column instead.
        config: The path of a `model.cfg`. Without it, SAM's default configuration is used.
        name: The stock's name.

    Returns:
        The stock.

    Raises:
        InputError: If a table or the configuration is missing or faulty.
    """
    faults, timing = Faults(), timing or {}
    if isinstance(surveys, pd.DataFrame):
        surveys, timing = _by_survey(surveys, timing)
    dataset = _dataset(data, "data")
    for key in map(str, dataset.data_vars):
        if key not in _KNOWN:
            faults.add(f"data: {unknown('variable', key, _KNOWN)}")
    for key in {"catch", *REQUIRED} - set(dataset.data_vars):
        faults.add(f"data: {key!r} is missing")
    if not surveys:
        faults.add("surveys: at least one is needed")
    fleets = []
    for label, values in surveys.items():
        with faults.gathering(f"survey {label!r}"):
            if not 0 <= timing.get(label, np.nan) <= 1:
                raise InputError("it needs a timing between 0 and 1")
            columns = list(_dataset(values, "it").data_vars.values())
            if len(columns) != 1:
                raise InputError(f"it needs one column beside year and age, but has {len(columns)}")
            fleets.append(_fleet(label, columns[0], float(timing[label])))
    faults.raise_any()

    if "age" not in dataset.coords:
        raise InputError("data: it needs an age column or coordinate")
    grid = dataset[["year", "age"]]
    tables = {
        str(key): _table(f"data: {key}", array.broadcast_like(grid))
        for key, array in dataset.items()
    }
    catch = _fleet("catch", dataset["catch"].broadcast_like(grid), 0.0)
    catch = replace(catch, kind=FleetKind.CATCH_AT_AGE)
    years, ages = model_axes([catch, *fleets], "data")
    inputs = Inputs(source="tables in Python", configuration=os.fspath(config) if config else None)
    with gathered_remarks() as remarks:
        entries = read_entries(Path(config)) if config else None
        modelled = modelled_tables(entries)
        parts = biology(tables, catch, years, ages, modelled=modelled, surveys=fleets)
        configuration = read_configuration(entries, ages, (catch, *fleets), catch_weights(parts))
        stock = Stock(
            name=name,
            years=years,
            ages=ages,
            catch=catch,
            surveys=tuple(fleets),
            configuration=configuration,
            inputs=inputs,
            **parts,
            **_optional(tables, years, ages),
        )
        stock = as_configured(stock)
    inputs = replace(inputs, notes=tuple(remarks.notes), warnings=tuple(remarks.warnings))
    return replace(stock, inputs=inputs)


def _by_survey(
    table: pd.DataFrame, timing: Mapping[str, float]
) -> tuple[dict[str, pd.DataFrame], Mapping[str, float]]:
    """Split one table of all the surveys into a table for each, and their timing."""
    if table.columns.has_duplicates:
        raise InputError("surveys: a column's name appears twice")
    if "survey" not in table.columns or table["survey"].isna().any():
        raise InputError("surveys: one table of them needs a name in each row of a column `survey`")
    if timing and "timing" in table.columns:
        raise InputError("surveys: give the timing as a column or as an argument, but not both")
    surveys, timing = {}, dict(timing)
    for name, rows in table.groupby(table["survey"].astype(str), sort=False):
        if "timing" in rows.columns:
            times = pd.to_numeric(rows["timing"].astype(object), errors="coerce").unique()
            if len(times) > 1:
                raise InputError(f"survey {name!r}: its timing must be the same in all its rows")
            timing[name] = times[0]
        is_biomass = "age" in rows.columns and rows["age"].isna().all()
        dropped = ["survey", "timing", "age"] if is_biomass else ["survey", "timing"]
        surveys[name] = rows.drop(columns=dropped, errors="ignore")
    return surveys, timing


def _dataset(data: Any, place: str) -> xr.Dataset:
    if isinstance(data, pd.DataFrame):
        data = data.reset_index(drop="year" in data.columns)
        axes = [axis for axis in ("year", "age") if axis in data.columns]
        if data.columns.has_duplicates:
            raise InputError(f"{place}: a column's name appears twice")
        data = data.apply(_plain_column)
        if "year" not in axes:
            raise InputError(f"{place}: it needs a column `year`")
        if (repeated := data.duplicated(axes)).any():
            raise InputError(f"{place}: {data.loc[repeated, axes].iloc[0].to_dict()} appears twice")
        _check_axes({axis: data[axis].unique() for axis in axes}, place)
        return data.set_index(axes).to_xarray()
    dataset = data.to_dataset(name="index") if isinstance(data, xr.DataArray) else data
    if (
        not isinstance(dataset, xr.Dataset)
        or "year" not in dataset.dims
        or not set(dataset.dims) <= {"year", "age"} & set(dataset.coords)
    ):
        raise InputError(
            f"{place}: expected a table, or an array with the coordinates year and age"
        )
    dataset = dataset.assign_coords(
        {axis: _plain_column(pd.Series(dataset[axis].values)).to_numpy() for axis in dataset.dims}
    )
    _check_axes({str(axis): dataset[axis].values for axis in dataset.dims}, place)
    return dataset


def _plain_column(column: pd.Series) -> pd.Series:
    """Convert a categorical or nullable column to its values, and numeric text to numbers.

    R's factors hold years and ages as text.
    """
    if isinstance(column.dtype, np.dtype) and column.dtype.kind != "O":
        return column
    values = column.astype(object)
    numbers = pd.to_numeric(values.where(values.notna()), errors="coerce")
    return numbers if numbers.count() == values.count() else values


def _check_axes(axes: Mapping[str, np.ndarray], place: str) -> None:
    for axis, labels in axes.items():
        is_numeric = len(labels) and np.asarray(labels).dtype.kind in "iuf"
        if (
            not is_numeric
            or not np.all((labels % 1 == 0) & (labels >= 0))
            or len(set(labels)) < len(labels)
        ):
            raise InputError(f"{place}: each {axis} must be a distinct whole number, 0 or more")
        check_limit(f"{axis}s", int(labels.max() - labels.min()) + 1, place)


def _table(place: str, array: xr.DataArray) -> SourceTable:
    if array.dtype.kind not in "iuf" or np.isinf(array).any():
        raise InputError(f"{place}: it holds values that are not finite numbers")
    years, ages = (
        range(int(array[axis].min()), int(array[axis].max()) + 1) for axis in ("year", "age")
    )
    values = array.reindex(year=years, age=ages).transpose("year", "age").values
    return SourceTable(place, years, ages, values.astype(float))


def _fleet(name: str, array: xr.DataArray, timing: float) -> Fleet:
    """Make a fleet over the years and ages from the array's first value to its last."""
    is_biomass = "age" not in array.dims
    array = array.expand_dims(age=[0]) if is_biomass else array
    array = array.dropna("year", how="all").dropna("age", how="all")
    if not array.size:
        raise InputError(f"{name!r} has no values")
    table = _table(name, array)
    return observed(
        Fleet.survey(name, table.years, None if is_biomass else table.ages, table.values, timing)
    )


def _optional(tables: Mapping[str, SourceTable], years: range, ages: range) -> dict[str, Any]:
    yearly = {
        key: np.fmax.reduce(tables[key].over(years, ages), axis=1)
        for key in _BY_YEAR
        if key in tables
    }
    for key, values in yearly.items():
        if (np.fmin.reduce(tables[key].over(years, ages), axis=1) < values).any():
            raise InputError(f"data: {key} must not vary with age")
    parts: dict[str, Any] = {"environment": yearly.pop("environment", None)}
    if "survey_weight" in tables:
        parts["survey_weight"] = tables["survey_weight"].over(years, ages)
    if yearly:
        lower, upper = (yearly.get(key, np.full(len(years), np.nan)) for key in _BY_YEAR[1:])
        for row in np.flatnonzero(
            ~((lower > 0) & (upper >= lower)) & ~(np.isnan(lower) & np.isnan(upper))
        ):
            raise InputError(f"data: {years[row]} needs 0 < catch_lower <= catch_upper")
        parts["catch_bounds"] = {"": CatchBounds(lower, upper)}
    return parts
