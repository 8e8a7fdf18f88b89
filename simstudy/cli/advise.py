"""`forecast` and `equilibrium`."""

import inspect
import sys
from argparse import Namespace
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import pandas as pd

from simstudy import diagnostics
from simstudy.cli.stock_input import estimator_options, state_agreement, stated_stock
from simstudy.cli.stock_output import StockOutput
from simstudy.cli.values import aligned
from simstudy.diagnostics.running import Advice, Diagnostic
from simstudy.plugins.agreement import agreement
from simstudy.reporting.documents import as_json


def forecast(arguments: Namespace) -> None:
    def in_text(result: Advice) -> str:
        # With a catch scale, the plain names would not say which catch they are.
        has_scale = "true_catch" in result.document
        unnamed = ["catch", "landings"] if has_scale else []
        table = result.table.assign(
            cell=[
                f"{_number(row['median'])} ({_number(row['low'])} to {_number(row['high'])})"
                for row in result.table.to_dict("records")
            ]
        )
        by_year = table.pivot_table("cell", ["year", "constraint"], "quantity", "first", sort=False)
        by_year = by_year.drop(columns=unnamed).reset_index()
        text = f"The forecast's medians, with 95% intervals:\n{_text(by_year, 2)}"
        if (options := result.further["catch_options"]).empty:
            return text
        year, options = options["year"].iloc[0], options.drop(columns=["year", *unnamed])
        return f"{text}\n\nCatch options for {year}:\n{_text(options, 1)}"

    _advise(arguments, diagnostics.forecast, in_text, {"further_options": arguments.options})


def equilibrium(arguments: Namespace) -> None:
    def in_text(result: Advice) -> str:
        return _text(result.table[["point", "basis", "value", "mcse"]], 2)

    _advise(arguments, diagnostics.equilibrium, in_text, {})


def _advise(
    arguments: Namespace,
    make: Callable[..., Advice],
    in_text: Callable[[Advice], str],
    renamed: dict[str, Any],
) -> None:
    stock, name = stated_stock(arguments.folder, arguments), arguments.command
    output = StockOutput(arguments.output, name, stock) if arguments.output else None
    given = {**vars(arguments), "options": estimator_options(arguments), **renamed}
    wanted = inspect.signature(make).parameters
    keywords = {key: value for key, value in given.items() if key in wanted and value is not None}
    with output.replacing() if output else nullcontext():
        result = make(stock, **keywords)
    state_agreement(agreement(stock))
    print(f"What was assumed: {result.assumed}\n", file=sys.stderr)
    print(as_json(result.document, stock) if arguments.json else in_text(result))
    print(f"\n{result.finding}", file=sys.stderr if arguments.json else sys.stdout)
    if not output:
        print("For the figures and the tables as files, add --output DIR.", file=sys.stderr)
        return
    output.write(name, result)
    for stem, table in result.further.items():
        output.write(stem, Diagnostic(table, {}, ""))
    print(f"Wrote the tables and figures to {output.output.shown}", file=sys.stderr)


def _number(value: Any) -> str:
    if isinstance(value, str | int):
        return str(value)
    if pd.isna(value):
        return "-"
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"


def _text(table: pd.DataFrame, left: int) -> str:
    rows = [list(map(_number, row.values())) for row in table.to_dict("records")]
    return aligned([list(table.columns), *rows], left=left)
