"""The commands that read the results of a run."""

from argparse import ArgumentParser

from simstudy.cli.flags import shared
from simstudy.cli.flags.task import Task

_TABLES = (
    "summary",
    "by_year",
    "parameters",
    "statistics",
    "paired",
    "ranking",
    "complete_cases",
    "failures",
    "control_points",
)


def add_commands(task: Task) -> None:
    for add in (_status, _summary, _report, _compare_runs, _export, _replay):
        add(task)


def _run_command(task: Task, usage: str, handler: str, **texts: str) -> ArgumentParser:
    parser = task.command(usage, handler, **texts)
    parser.add_argument("output", metavar="DIR", help="the folder that 'simstudy run' wrote to")
    return parser


def _metric_flag(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--metric",
        action="append",
        default=[],
        metavar="FILE.py:CLASS",
        help="also score the stored fits by this metric of your own, without refitting; repeat it "
        "for more metrics (default: none)",
    )


def _status(task: Task) -> None:
    _run_command(
        task,
        "status DIR",
        "outputs:status",
        summary="show a run's progress and the time left",
        description="Count the fits of a run that have converged, have failed or are still "
        "pending, and estimate the time left. You can use it while the study is running.",
        example="runs/study",
    )


def _summary(task: Task) -> None:
    parser = _run_command(
        task,
        "summary DIR",
        "outputs:summary",
        summary="print the table that compares the estimators",
        description="Print how well each estimator did in each scenario of a run, with Monte "
        "Carlo standard errors. An unfinished run is summarized as far as it has come.",
        example="runs/study --table paired --precision 0.5",
    )
    parser.add_argument(
        "--table",
        choices=_TABLES,
        metavar="NAME",
        help=f"print one of these tables in full: {', '.join(_TABLES)} (default: a short "
        "comparison, or summary with --csv or --precision)",
    )
    shared.csv_flag(parser)
    parser.add_argument(
        "--precision",
        type=float,
        metavar="MCSE",
        help="add a column with the number of replicates that would bring each Monte Carlo "
        "standard error down to this size (default: no such column)",
    )
    _metric_flag(parser)


def _report(task: Task) -> None:
    parser = _run_command(
        task,
        "report DIR",
        "outputs:report",
        summary="write a run's report, tables and figures",
        description="Write report.html, summary.csv, and the folders of tables and figures from "
        "the stored fits of a run. Nothing is refitted. 'simstudy run' does this when it ends, so "
        "you need it only for an unfinished run, after --no-report, or to add a metric.",
        example="runs/study",
    )
    _metric_flag(parser)


def _compare_runs(task: Task) -> None:
    parser = task.command(
        "compare-runs DIR DIR...",
        "compare_runs:compare_runs",
        summary="put several runs in one table and one report",
        description="Put two or more runs in one table and one report, such as the same study on "
        "several stocks. Nothing is refitted, and the runs are left as they are.",
        example="runs/cod runs/herring --names Cod Herring",
    )
    parser.add_argument("runs", nargs="+", metavar="DIR", help="the folders of two or more runs")
    parser.add_argument(
        "--names",
        nargs="+",
        default=(),
        metavar="NAME",
        help="a name for each run, in the same order (default: the names of their folders)",
    )
    parser.add_argument(
        "--output",
        default="runs/comparison",
        metavar="DIR",
        help="the folder for the report (default: runs/comparison)",
    )
    shared.csv_flag(parser)


def _export(task: Task) -> None:
    _run_command(
        task,
        "export DIR --netcdf FILE",
        "outputs:export",
        summary="write all of a run's results to a netCDF file for R",
        description="Write the stored results of a run (its cube) to one netCDF-4 file, which R "
        "can read. It holds the true and the estimated values of every fit.",
        example="runs/study --netcdf study.nc",
    ).add_argument("--netcdf", required=True, metavar="FILE", help="the file to write (required)")


def _replay(task: Task) -> None:
    parser = _run_command(
        task,
        "replay DIR",
        "replay:replay",
        summary="repeat one fit of a run, to see why it failed",
        description="Simulate one data set of a run again and refit it, printing the optimizer's "
        "progress. Among the fits that match your choices, it takes the first that failed, or "
        "else the first with a failed retrospective peel, or else simply the first.",
        example="runs/study --replicate 3 --export replicate-3",
    )
    parser.add_argument(
        "--export",
        metavar="FOLDER",
        help="also write the simulated data here, as Lowestoft files that SAM can read (default: "
        "write no files)",
    )
    fit = parser.add_argument_group("choosing the fit")
    for flag, whose in (("--operating-model", "operating model"), ("--estimator", "estimator")):
        fit.add_argument(
            flag, metavar="LABEL", help=f"the {whose}'s label in the study file (default: any)"
        )
    fit.add_argument(
        "--level",
        action="append",
        default=[],
        metavar="FACTOR=LABEL",
        help="the level of a further factor; repeat it for more factors (default: any)",
    )
    fit.add_argument(
        "--replicate", type=int, metavar="N", help="the replicate, counting from 1 (default: any)"
    )
    parser.add_argument(
        "--study",
        metavar="FILE",
        help="the study file, which is needed if the study has Python code of your own (default: "
        "the copy stored with the run)",
    )
    parser.add_argument(
        "--stock",
        metavar="STOCK",
        help="where the stock is now, if it has moved (default: where the run read it)",
    )
    shared.stock_flags(parser)
