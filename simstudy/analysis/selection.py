"""Choosing rows of a study's tables."""

import pandas as pd


def select(table: pd.DataFrame, /, **wanted: object) -> pd.DataFrame:
    """The rows with those values: by default of the marginal interval and all years."""
    for column, value in {"interval": "marginal", "period": "all", **wanted}.items():
        if column in table and value is not None:
            table = table[table[column].isin(value if isinstance(value, list | tuple) else [value])]
    return table
