"""`compare-runs`: several runs in one table and one report."""

import sys
from argparse import Namespace
from dataclasses import replace

from simstudy.analysis.runs import read_runs
from simstudy.analysis.titles import LABELS
from simstudy.cli.values import aligned
from simstudy.remarks import warn
from simstudy.reporting.headlines import completeness
from simstudy.reporting.runs_page import headline_table, write_comparison
from simstudy.reporting.safe_csv import to_csv
from simstudy.store.cube import stored_cube
from simstudy.store.output import Output
from simstudy.store.ownership import Holding, claim
from simstudy.waiting import announced


def compare_runs(arguments: Namespace) -> None:
    cubes = [stored_cube(Output(folder)) for folder in arguments.runs]
    with announced("reading the stored results"):
        runs = read_runs(cubes, arguments.names)
    claim(output := Output(arguments.output), Holding.COMPARISON)
    for sentence in runs.differences():
        warn(sentence[0].lower() + sentence[1:-1])
    with announced("writing the report"):
        page = write_comparison(output, runs)
    for name, results in runs.results.items():
        print(f"{name}: {completeness(results)}", file=sys.stderr)
    print(f"Wrote {output.shown}/{page}", file=sys.stderr)
    if arguments.csv:
        print(to_csv(runs.summary), end="")
        return
    by_label = {name: replace(each, titles=LABELS) for name, each in runs.results.items()}
    table = headline_table(replace(runs, results=by_label))
    # A Windows console may have no stars.
    rows = [[c.replace("★", "*").replace(" ☆", "") for c in row] for row in table.to_numpy()]
    print(aligned([list(table.columns), *rows], left=2 if runs.is_closed_loop else 3))
    best = (
        "the highest catch for an operating model among the rows whose Prob3 is at most 0.05"
        if runs.is_closed_loop
        else "the estimator that clearly has the lowest MAPE of SSB in its scenario"
    )
    print(f"\nEach ± is a Monte Carlo standard error, and * marks {best}.")
