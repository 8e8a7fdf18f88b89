"""`status`, `summary`, `report` and `export`."""

from __future__ import annotations

import math
import sys
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from simstudy.analysis.progress import read_progress
from simstudy.cli.values import aligned
from simstudy.errors import InputError
from simstudy.remarks import listed
from simstudy.store.cube import Cube, stored_cube
from simstudy.store.output import Output
from simstudy.waiting import announced, duration

# `status` is asked often, and has no need of pandas.
if TYPE_CHECKING:
    from simstudy.analysis.any_study import AnyResults


def status(arguments: Namespace) -> None:
    progress = read_progress(cube := stored_cube(Output(arguments.output)))
    is_loop = cube.layout.is_closed_loop
    causes = [(f"  {label}", count) for label, count in list(progress.counts.items())[2:] if count]
    rows = [
        ("replicates" if is_loop else "fits", progress.total),
        ("done", progress.total - progress.pending),
        ("reached the horizon" if is_loop else "converged", progress.counts["converged"]),
        ("failed", progress.failed),
        *causes,
        ("pending", progress.pending),
        *[("failed peels", progress.failed_peels)] * bool(progress.failed_peels),
        *[("failed assessments", progress.failed_assessments)] * is_loop,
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
    from simstudy.analysis.any_study import read_any, tables_of
    from simstudy.analysis.comparison import replicates_needed
    from simstudy.reporting.headlines import completeness
    from simstudy.reporting.safe_csv import to_csv
    from simstudy.study.metrics import added_metrics

    with announced("reading the stored results"):
        results = read_any(stored_cube(Output(arguments.output)), added_metrics(arguments.metric))
    if not (arguments.csv or arguments.table or arguments.precision is not None):
        show_comparison(results)
        return
    known = tables_of(results) if arguments.table else {"summary": results.summary}
    if (table := known.get(arguments.table or "summary")) is None:
        raise InputError(f"this study has no table {arguments.table}; it has {listed(known)}")
    if arguments.precision is not None:
        if "mcse" not in table:
            raise InputError(f"the table {arguments.table} has no Monte Carlo standard errors")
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


def publish(cube: Cube, metrics: Sequence[str] = ()) -> AnyResults:
    from simstudy.analysis.any_study import read_any
    from simstudy.reporting.report import write_report
    from simstudy.study.metrics import added_metrics

    with announced("writing the report"):
        results = read_any(cube, added_metrics(metrics))
        page = write_report(cube, results)
    print(f"Wrote {cube.output.shown}/{page}", file=sys.stderr)
    return results


def show_comparison(results: AnyResults) -> None:
    from simstudy.analysis.results import Results
    from simstudy.analysis.titles import LABELS
    from simstudy.reporting import loop_headlines
    from simstudy.reporting.headlines import comparison_table, completeness
    from simstudy.reporting.verdict import self_test_verdict

    # Labels are short enough for a terminal, and are what `replay` takes.
    results = replace(results, titles=LABELS)
    if isinstance(results, Results):
        table, left, remark = comparison_table(results), 2, ""
        if results.study["verdict"] and not results.summary.empty:
            remark = self_test_verdict(results).sentence
    else:
        (table, meaning), left = loop_headlines.comparison(results), 1
        remark = f"{meaning} {loop_headlines.control_points(results)}"
    print(aligned([list(table.columns), *table.to_numpy().tolist()], left=left))
    print(f"\n{completeness(results)} Each ± is a Monte Carlo standard error.")
    if remark:
        print(remark)
