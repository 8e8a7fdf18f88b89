"""The commands that read the results of a run."""

import sys
from argparse import Namespace

from simstudy import api
from simstudy.cli.parser import keywords
from simstudy.cli.stock_input import name_the_page
from simstudy.errors import InputError, listed
from simstudy.reporting.documents import to_csv


def status(arguments: Namespace) -> None:
    print(api.status(arguments.output).in_words())


def _weights(arguments: Namespace) -> dict[str, float] | None:
    weights: dict[str, float] = {}
    for pair in arguments.weights or ():
        label, _, text = pair.rpartition("=")
        if not label or label in weights:
            cause = "is the second of its label" if label else "is not of the form LABEL=WEIGHT"
            raise InputError(f"--weights: {pair!r} {cause}")
        try:
            weights[label] = float(text)
        except ValueError:
            raise InputError(f"--weights: that of {label} is {text!r}, and not a number") from None
    return weights or None


def summary(arguments: Namespace) -> None:
    # `status` is asked often, and has no need of pandas.
    from simstudy.factorial.findings import table_cautions
    from simstudy.reporting.monte_carlo import replicates_needed
    from simstudy.reporting.studies import completeness, in_a_terminal

    results = api.results(arguments.output, weights=_weights(arguments), **keywords(arguments))
    if not (arguments.csv or arguments.table or arguments.precision is not None):
        print(in_a_terminal(results))
        return
    known = results.tables if arguments.table else {"summary": results.summary}
    if (table := known.get(arguments.table or "summary")) is None:
        raise InputError(f"this study has no table {arguments.table}; it has {listed(known)}")
    if arguments.precision is not None:
        if "mcse" not in table:
            raise InputError(f"the table {arguments.table} has no Monte Carlo standard errors")
        table = replicates_needed(table, arguments.precision)
    cautions = table_cautions(results, arguments.table)
    print(completeness(results), *cautions, sep="\n", file=sys.stderr)
    if arguments.csv:
        print(to_csv(table), end="")
    else:
        print(table.to_string(index=False, float_format="{:.4g}".format))


def report(arguments: Namespace) -> None:
    from simstudy.reporting.studies import completeness

    results = api.report(arguments.output, weights=_weights(arguments), **keywords(arguments))
    name_the_page(arguments.output)
    print(completeness(results), file=sys.stderr)


def compare_runs(arguments: Namespace) -> None:
    from simstudy.reporting.studies import completeness

    runs = api.compare_runs(arguments.runs, **keywords(arguments))
    for name, results in runs.results.items():
        print(f"{name}: {completeness(results)}", file=sys.stderr)
    name_the_page(arguments.output)
    print(to_csv(runs.summary) if arguments.csv else f"{runs.in_a_terminal()}\n", end="")


def export(arguments: Namespace) -> None:
    pending = api.export(arguments.output, **keywords(arguments))
    partial = f" It is partial: {pending:,} fits are pending." if pending else ""
    print(f"Wrote {arguments.netcdf}.{partial}", file=sys.stderr)
