"""`status`, `summary`, `report` and `export`."""

from __future__ import annotations

import math
import sys
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from simstudy.analysis.progress import read_progress
from simstudy.cli.values import aligned
from simstudy.errors import InputError
from simstudy.store.cube import Cube, stored_cube
from simstudy.store.output import Output
from simstudy.waiting import announced, duration

# `status` is asked often, and has no need of pandas.
if TYPE_CHECKING:
    from simstudy.analysis.results import Results


def status(arguments: Namespace) -> None:
    progress = read_progress(stored_cube(Output(arguments.output)))
    causes = [(f"  {label}", count) for label, count in list(progress.counts.items())[2:] if count]
    rows = [
        ("fits", progress.total),
        ("done", progress.total - progress.pending),
        ("converged", progress.counts["converged"]),
        ("failed", progress.failed),
        *causes,
        ("pending", progress.pending),
        *[("failed peels", progress.failed_peels)] * bool(progress.failed_peels),
    ]
    print(aligned(rows))
    if progress.pending and not math.isnan(progress.seconds_left):
        print(f"time left: about {duration(progress.seconds_left)}")
    elif progress.pending:
        state = "a run has begun" if progress.active_runs else "no run is active"
        seconds = progress.core_seconds_left
        left = "unknown" if math.isnan(seconds) else f"about {duration(seconds)} on one core"
        print(f"time left: {left}; {state}")


def summary(arguments: Namespace) -> None:
    from simstudy.analysis.comparison import replicates_needed, tables
    from simstudy.analysis.results import read_results
    from simstudy.reporting.headlines import completeness
    from simstudy.reporting.safe_csv import to_csv
    from simstudy.study.metrics import added_metrics

    with announced("reading the cube"):
        results = read_results(
            stored_cube(Output(arguments.output)), added_metrics(arguments.metric)
        )
    if not (arguments.csv or arguments.table or arguments.precision is not None):
        show_comparison(results)
        return
    table = tables(results)[arguments.table] if arguments.table else results.summary
    if arguments.precision is not None:
        if "mcse" not in table:
            raise InputError(f"the table {arguments.table} has no Monte Carlo errors")
        table = replicates_needed(table, arguments.precision)
    print(completeness(results), file=sys.stderr)
    print(
        to_csv(table)
        if arguments.csv
        else table.to_string(index=False, float_format="{:.4g}".format) + "\n",
        end="",
    )


def report(arguments: Namespace) -> None:
    from simstudy.reporting.headlines import completeness

    cube = stored_cube(Output(arguments.output))
    cube.output.claim(holds_our_cube=True)
    print(completeness(publish(cube, arguments.metric)), file=sys.stderr)


def export(arguments: Namespace) -> None:
    from simstudy.store.netcdf import export_netcdf

    cube = stored_cube(Output(arguments.output))
    with announced(f"writing {arguments.netcdf}"):
        pending = export_netcdf(cube, Path(arguments.netcdf).expanduser())
    partial = f" It is partial: {pending:,} fits are pending." * bool(pending)
    print(f"Wrote {arguments.netcdf}.{partial}", file=sys.stderr)


def publish(cube: Cube, metrics: Sequence[str] = ()) -> Results:
    from simstudy.analysis.results import read_results
    from simstudy.reporting.report import write_report
    from simstudy.study.metrics import added_metrics

    with announced("writing the report"):
        results = read_results(cube, added_metrics(metrics))
        page = write_report(cube, results)
    print(f"Wrote {cube.output.shown}/{page}", file=sys.stderr)
    return results


def show_comparison(results: Results) -> None:
    from simstudy.reporting.headlines import comparison_table, completeness
    from simstudy.reporting.verdict import self_test_verdict

    table = comparison_table(results)
    print(aligned([list(table.columns), *table.to_numpy().tolist()], left=2))
    print(f"\n{completeness(results)} Each ± is a Monte Carlo standard error.")
    if results.study["verdict"] and not results.summary.empty:
        print(self_test_verdict(results).sentence)
