"""A fit's tables by year and age."""

from collections.abc import Mapping, Sequence

import pandas as pd

from simstudy.arrays import Floats
from simstudy.protocols.estimate import AT_AGE, BY_FLEET, ESTIMATED_BIOLOGY, Estimate
from simstudy.stock.stock import Stock


def tables_at_age(stock: Stock, estimate: Estimate) -> dict[str, pd.DataFrame]:
    """Return `at_age`, and `by_fleet` if the stock has several catch fleets."""
    axes: dict[str, Sequence[object]] = {"year": stock.years, "age": stock.ages}
    tables = {"at_age": _long(estimate.quantities, (*AT_AGE, *ESTIMATED_BIOLOGY.values()), axes)}
    if BY_FLEET[0] in estimate.quantities:
        names = [fleet.name for fleet in stock.catch_fleets]
        axes = {"year": stock.years, "catch_fleet": names, "age": stock.ages}
        tables["by_fleet"] = _long(estimate.quantities, BY_FLEET, axes)
    return tables


def _long(
    quantities: Mapping[str, Floats], wanted: Sequence[str], axes: Mapping[str, Sequence[object]]
) -> pd.DataFrame:
    cells = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
    columns = {name: quantities[name].ravel() for name in wanted if name in quantities}
    return pd.DataFrame(columns, cells).reset_index()
