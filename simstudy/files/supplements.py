"""The tables that simstudy adds to SAM's: bounds, a covariate, weights and fixed parameters."""

from collections.abc import Mapping
from pathlib import Path

from simstudy.errors import Faults
from simstudy.files.fixed_parameters import with_fixed_parameters
from simstudy.files.lowestoft import read_table
from simstudy.files.observation_errors import with_correlations, with_covariances, with_weights
from simstudy.files.yearly_csv import read_catch_bounds, read_environment
from simstudy.stock.stock import Stock

OF_THE_MODEL = {
    "observation_weights": with_weights,
    "observation_correlations": with_correlations,
    "observation_covariances": with_covariances,
    "fixed_parameters": with_fixed_parameters,
}


def yearly_tables(files: Mapping[str, Path], years: range, ages: range, faults: Faults) -> dict:
    """The fields of `Stock` that need no more than its axes."""
    tables: dict = {"catch_bounds": {}}
    for name, path in files.items():
        with faults.gathering():
            if name.startswith("catch_bounds"):
                tables["catch_bounds"][name.partition(" ")[2]] = read_catch_bounds(path, years)
            elif name == "environment":
                tables[name] = read_environment(path, years)
            elif name == "survey_weight":
                tables[name] = read_table(path).over(years, ages)
    return tables


def with_model_tables(stock: Stock, files: Mapping[str, Path]) -> Stock:
    faults = Faults()
    for name, add in OF_THE_MODEL.items():
        with faults.gathering():
            if name in files:
                stock = add(stock, files[name])
    faults.raise_any()
    return stock
