"""The stock that a command names, and the statement of what was read."""

import sys
from argparse import Namespace
from collections.abc import Mapping
from typing import Any

from simstudy.cli.values import aligned, parse_options, split_pairs
from simstudy.errors import InputError
from simstudy.files.reading import read_stock
from simstudy.plugins.agreement import Agreement
from simstudy.remarks import warn
from simstudy.stock.closures import with_closed_years
from simstudy.stock.statement import inputs_record, statement_rows
from simstudy.stock.stock import Stock


def stock_settings(arguments: Namespace) -> dict[str, Any]:
    """The flags that read a stock, as the keys of a study file."""
    files = split_pairs(arguments.file, "TABLE=PATH")
    if len(files) < len(arguments.file):
        raise InputError("--file names one table twice")
    keys = {name: getattr(arguments, name) for name in ("config", "object", "closed_years")}
    return keys | {"file": files or None}


def stated_stock(location: str, arguments: Namespace) -> Stock:
    settings = stock_settings(arguments)
    closed_years = settings.pop("closed_years")
    stock = read_stock(location, **settings)
    if closed_years is not None:
        stock = with_closed_years(stock, closed_years)
    state_inputs(stock)
    return stock


def statement(record: Mapping[str, Any], *, warnings: bool = True) -> str:
    rows = [("", *row) for row in statement_rows(record, warnings=warnings)]
    return f"What was read:\n{aligned(rows, left=3)}\n"


def state_inputs(stock: Stock) -> None:
    """Print what was read, without the warnings, which were printed as they arose."""
    print(statement(inputs_record(stock), warnings=False), file=sys.stderr)


def state_agreement(found: Agreement | None) -> None:
    """Say that the fit agrees with SAM's. A disagreement was already printed as a warning."""
    if found and found.agrees:
        print(found.sentence, file=sys.stderr)


def estimator_options(arguments: Namespace) -> dict[str, Any]:
    options = parse_options(arguments.set)
    if "model" in options:
        warn("--set model has no effect, because --estimator chooses the model")
    return options
