"""Tidy tables and labelled arrays, as every `to_pandas` and `to_xarray` gives them.

pandas and xarray are imported at the first call, because a fit has no need of them.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from simstudy.errors import InputError, listed, unknown

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

Axes = Mapping[str, Sequence[Any]]
"""The labels along each axis of an array, in the order of the axes."""
Table = TypeVar("Table")


def chosen(tables: Mapping[str, Table], name: str) -> Table:
    if name not in tables:
        raise InputError(unknown("table", str(name), tables))
    return tables[name]


def tidy(axes: Axes, columns: Mapping[str, Any]) -> pd.DataFrame:
    """A row for each combination of the labels. The `columns` are arrays over those axes."""
    import pandas as pd

    shape = tuple(map(len, axes.values()))
    positions = dict(zip(axes, np.indices(shape).reshape(len(shape), -1), strict=True))
    labels = {axis: np.asarray(axes[axis])[at] for axis, at in positions.items()}
    values = {name: np.broadcast_to(array, shape).flatten() for name, array in columns.items()}
    return pd.DataFrame(labels | values)


def stacked(tables: Sequence[pd.DataFrame], columns: Sequence[str]) -> pd.DataFrame:
    """The tables one below another. With none, the result still has its `columns`."""
    import pandas as pd

    if not tables:
        return pd.DataFrame(columns=list(columns))
    return pd.concat(tables, ignore_index=True)[list(columns)]


def as_dataset(table: pd.DataFrame, dimensions: Sequence[str]) -> xr.Dataset:
    """Make those columns the dimensions, and each other column a variable.

    Years and ages rise, and other labels keep the order in which they first appear. A combination
    of labels that the table lacks is NaN, or an empty text.
    """
    import pandas as pd
    import xarray as xr

    if len(dimensions) == 1:
        # A sensitivity analysis may repeat a value, or have lists as its values.
        labels = [x if isinstance(x, Hashable) else str(x) for x in table[dimensions[0]]]
        places = {dimensions[0]: (np.arange(len(table)), pd.Index(labels, tupleize_cols=False))}
    elif table.duplicated(list(dimensions)).any():
        raise InputError(
            f"{listed(dimensions)} do not tell the rows of this table apart, so it has no form as "
            "an array; use to_pandas"
        )
    else:
        places = {
            name: pd.factorize(
                table[name], sort=name.endswith(("year", "age")), use_na_sentinel=False
            )
            for name in dimensions
        }
    cells = tuple(positions for positions, _ in places.values())
    shape = tuple(len(labels) for _, labels in places.values())

    def spread(column: pd.Series) -> np.ndarray:
        gap: object
        if not pd.api.types.is_numeric_dtype(column):
            values, gap = column.astype(object).where(column.notna(), "").to_numpy(), ""
        elif isinstance(column.dtype, np.dtype) and len(table) == np.prod(shape):
            values, gap = column.to_numpy(), 0
        else:
            values, gap = column.to_numpy(float, na_value=np.nan), np.nan
        array = np.full(shape, gap, values.dtype)
        array[cells] = values
        return array

    return xr.Dataset(
        {name: (list(places), spread(table[name])) for name in table if name not in places},
        {name: labels.to_numpy() for name, (_, labels) in places.items()},
    )
