"""The diagnostic commands."""

import sys
from argparse import Namespace
from contextlib import nullcontext

import pandas as pd

from simstudy import diagnostics
from simstudy.cli.stock_input import estimator_options, state_agreement, stated_stock
from simstudy.cli.stock_output import StockOutput
from simstudy.cli.values import parse_options, parse_value
from simstudy.plugins.agreement import agreement
from simstudy.reporting.safe_csv import to_csv

_KEYWORDS = (
    "peels",
    "lag",
    "percent",
    "years",
    "starts",
    "spread",
    "seed",
    "replicates",
    "over",
    "values",
    "option",
    "workers",
)
_MOST_ROWS = 60


def diagnose(arguments: Namespace) -> None:
    name = arguments.command.replace("-", "_")
    stock = stated_stock(arguments.folder, arguments)
    output = StockOutput(arguments.output, name, stock) if arguments.output else None
    keywords = {
        key: value for key in _KEYWORDS if (value := getattr(arguments, key, None)) is not None
    }
    if scheduler := getattr(arguments, "scheduler", None):
        keywords["client"] = scheduler
    if name == "sensitivity":
        keywords["values"] = [parse_value(each) for each in arguments.values]
    if name == "compare":
        keywords["candidates"] = {
            " ".join(words): {**parse_options(words[1:]), "model": words[0]}
            for words in arguments.candidate
        }
    else:
        keywords |= {"estimator": arguments.estimator, "options": estimator_options(arguments)}
    with output.replacing() if output else nullcontext():
        result = getattr(diagnostics, name)(stock, **keywords)
    state_agreement(agreement(stock))
    if arguments.csv:
        print(to_csv(result.table), end="")
        print(result.finding, file=sys.stderr)
    else:
        print(_on_screen(name, result.table, keywords.get("lag", 0)))
        print(f"\n{result.finding}")
    if output:
        output.write(name, result)
        print(f"Wrote the table and figures to {output.output.shown}", file=sys.stderr)


def _on_screen(name: str, table: pd.DataFrame, lag: int) -> str:
    """The table as text. Only the rows that matter least are left out, and then it says so."""
    shown, most_rows = table, _MOST_ROWS if name in ("residuals", "jitter") else None
    if name == "retrospective":
        shown = table[table["year"] >= table["year"].iloc[-1] - lag]
    text = shown.to_string(
        index=False, max_rows=most_rows, float_format="{:.7g}".format, na_rep="-"
    )
    if len(table) > (most_rows or len(shown)):
        text += f"\nFor all {len(table):,} rows, give --csv or --output."
    return text
