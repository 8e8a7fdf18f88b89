"""The diagnostic commands, and the files that they and `fit --output` write."""

import sys
from argparse import Namespace
from contextlib import suppress
from dataclasses import asdict, replace

import numpy as np
import pandas as pd

from simstudy import diagnostics
from simstudy.cli.fit import series_of
from simstudy.cli.values import parse_options, parse_value
from simstudy.diagnostics import Diagnostic, one_fit
from simstudy.errors import InputError
from simstudy.files.reading import read_stock
from simstudy.metrics.accuracy import Z_95
from simstudy.plots import status
from simstudy.plots.style import encoded
from simstudy.plugins.estimate import AT_AGE, Estimate
from simstudy.reporting.text import to_csv
from simstudy.stock.stock import Stock
from simstudy.store.output import Output

_KEYWORDS = (
    "peels",
    "percent",
    "years",
    "starts",
    "spread",
    "seed",
    "over",
    "values",
    "option",
    "workers",
)
_MOST_ROWS = 60


def diagnose(arguments: Namespace) -> None:
    name = arguments.command.replace("-", "_")
    stock = read_stock(arguments.folder, arguments.config)
    output = claimed(arguments.output) if arguments.output else None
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
        keywords |= {"estimator": arguments.estimator, "options": parse_options(arguments.set)}
    result = getattr(diagnostics, name)(stock, **keywords)
    if arguments.csv:
        print(to_csv(result.table), end="")
        print(result.finding, file=sys.stderr)
    else:
        print(
            result.table.to_string(
                index=False, max_rows=_MOST_ROWS, float_format="{:.7g}".format, na_rep="-"
            )
        )
        print(f"\n{result.finding}")
    if output:
        _write(output, name, result)
        print(f"Wrote the table and figures to {output.shown}", file=sys.stderr)


def claimed(location: str) -> Output:
    output = Output(location)
    output.claim()
    return output


def _write(output: Output, name: str, result: Diagnostic) -> None:
    output.write(f"{name}.csv", to_csv(result.table).encode())
    for stem, figure in result.figures.items():
        for suffix, content in encoded(figure).items():
            output.write(f"figures/{stem}.{suffix}", content)


def write_fit(output: Output, stock: Stock, estimate: Estimate, kind: str) -> None:
    series = series_of(estimate, kind)
    parts = [
        pd.DataFrame({"quantity": name, "year": stock.years, "estimate": values, "log_se": se})
        for name, (values, se) in series.items()
    ]
    table = pd.concat(parts)
    margin = np.exp(Z_95 * table["log_se"])
    table = table.assign(lower=table["estimate"] / margin, upper=table["estimate"] * margin)
    shown = estimate.intervals.get(kind, estimate)
    figure = status(stock, replace(estimate, quantities=shown.quantities, log_se=shown.log_se))
    _write(output, "estimates", Diagnostic(table, {"status": figure}, ""))
    output.write("parameters.csv", to_csv(pd.DataFrame(map(asdict, estimate.parameters))).encode())
    cells = pd.MultiIndex.from_product([stock.years, stock.ages], names=["year", "age"])
    at_age = pd.DataFrame(
        {n: estimate.quantities[n].ravel() for n in AT_AGE if n in estimate.quantities}, cells
    )
    output.write("at_age.csv", to_csv(at_age.reset_index()).encode())
    if estimate.peels:
        _write(output, "retrospective", one_fit.retrospective_of(stock, estimate))
    for name, make in (
        ("residuals", one_fit.residuals_of),
        ("reference_points", one_fit.reference_points_of),
    ):
        # An estimator of a user's own may not give what these need.
        with suppress(InputError):
            _write(output, name, make(stock, estimate))
    print(f"Wrote the estimates and figures to {output.shown}", file=sys.stderr)
