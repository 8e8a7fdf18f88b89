"""The commands that design and run a simulation study."""

import re
from argparse import ArgumentParser, ArgumentTypeError

from simstudy.cli.flags import shared
from simstudy.cli.flags.task import Task

SYSTEMS = ("slurm", "pbs", "sge", "lsf")


def add_commands(task: Task) -> None:
    task.command(
        "list",
        "catalogue:show",
        summary="list the bundled studies, stocks, models and metrics",
        description="List the bundled studies, and everything that a study file can name: the "
        "built-in stocks, estimators, parts of operating models, survey likelihoods, metrics and "
        "harvest rules.",
        example="",
    )
    _new(task)
    _run(task)
    _submit(task)


def _new(task: Task) -> None:
    parser = task.command(
        "new [FILE]",
        "catalogue:new",
        summary="write a study file for you to edit",
        description="Write a small study file, with comments that explain each setting. Edit it "
        "in any text editor, then run it with 'simstudy run'. An existing file is never replaced.",
        example="study.toml --stock model.RData",
    )
    parser.add_argument(
        "path",
        nargs="?",
        default="study.toml",
        metavar="FILE",
        help="the file to write (default: study.toml)",
    )
    parser.add_argument(
        "--stock",
        metavar="STOCK",
        help=f"the stock to study: {shared.A_STOCK} (default: the built-in north-sea-cod)",
    )
    shared.stock_flags(parser)


def _run(task: Task) -> None:
    parser = task.command(
        "run STUDY",
        "studies:run",
        summary="run a study, or resume one that was stopped",
        description="Run a simulation study: simulate data from each operating model, fit each "
        "estimator to them, and compare the estimates with the truth. It prints the comparison "
        "and writes report.html. Finished fits are kept, so run the same command again to resume, "
        "or with more --replicates to extend the study.",
        example="study.toml --replicates 10",
    )
    _study_flags(parser)
    parser.add_argument(
        "--shard",
        type=_shard,
        default=(1, 1),
        metavar="I/N",
        help="split the work into N parts, and do only part I, counting from 1 (default: 1/1)",
    )
    parser.add_argument(
        "--no-report", action="store_true", help="store the fits, but do not write the report"
    )
    parser.add_argument(
        "--dry-run",
        action="store_true",
        help="only check the study, and estimate the time and disk space that it needs",
    )
    shared.worker_flags(parser)
    _cluster_flags(parser, is_job_array=False)


def _submit(task: Task) -> None:
    parser = task.command(
        "submit STUDY",
        "studies:submit",
        summary="submit a study to a computing cluster as a job array",
        description="Submit a study to a cluster's batch system as an array of jobs, followed by "
        "one job that writes the report. Nothing has to keep running on the login node. Follow it "
        "with 'simstudy status', and submit it again if jobs were killed.",
        example="study.toml --jobs 10 --cores 8 --dry-run",
    )
    _study_flags(parser)
    parser.add_argument(
        "--dry-run", action="store_true", help="print the job scripts without submitting them"
    )
    _cluster_flags(parser, is_job_array=True)


def _shard(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"(\d{1,9})/(\d{1,9})", text)
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise ArgumentTypeError(f"{text!r} is not I/N with I from 1 to N")
    return int(match[1]), int(match[2])


def _study_flags(parser: ArgumentParser) -> None:
    parser.add_argument(
        "study",
        metavar="STUDY",
        help="a study file (.toml), or the name of a bundled study from 'simstudy list'",
    )
    parser.add_argument(
        "--output",
        metavar="DIR",
        help="the folder or fsspec URL for the results (default: runs/NAME after the study's "
        "name, or runs/NAME-STOCK with --stock, and with a suffix if other work has that folder)",
    )
    parser.add_argument(
        "--retry-failed", action="store_true", help="repeat the fits that failed in an earlier run"
    )
    shared.redo_flag(parser)
    parser.add_argument(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help="stop any fit that takes longer, and count it as failed (default: 1800)",
    )
    own = "(default: as in the study)"
    for flag, meaning in (
        ("--replicates", "the number of simulated data sets for each scenario"),
        ("--seed", "the random seed"),
        ("--peels", "the number of retrospective peels for each fit"),
    ):
        parser.add_argument(flag, type=int, metavar="N", help=f"{meaning} {own}")
    parser.add_argument(
        "--stock",
        metavar="STOCK",
        help=f"the stock on which the operating models are conditioned: {shared.A_STOCK} {own}",
    )
    shared.stock_flags(parser)
    parser.add_argument(
        "--estimator",
        metavar="NAME",
        help="fit only this estimator and, except in a closed loop, base the operating models on "
        f"it too {own}",
    )
    shared.set_flag(parser, "every estimator")


def _cluster_flags(parser: ArgumentParser, is_job_array: bool) -> None:
    flags = parser.add_argument_group("running on a cluster")
    flags.add_argument(
        "--cluster",
        choices=SYSTEMS,
        default="slurm" if is_job_array else None,
        help="the batch system (default: slurm)"
        if is_job_array
        else "start the workers as jobs of this batch system; your Dask configuration can change "
        "the defaults for each job (default: use no cluster)",
    )
    flags.add_argument(
        "--jobs", type=int, metavar="N", help="the number of jobs to run at once (default: 4)"
    )
    flags.add_argument("--cores", type=int, metavar="N", help="the cores of each job (default: 1)")
    flags.add_argument(
        "--memory",
        metavar="SIZE",
        help="the memory of each job, such as 8GB (default: 2GB for each core)",
    )
    walltime = "01:00:00" if is_job_array else "that of your Dask configuration"
    flags.add_argument(
        "--walltime", metavar="HH:MM:SS", help=f"the time limit of each job (default: {walltime})"
    )
    for flag, meaning in (
        ("--queue", "the queue or partition to submit to"),
        ("--account", "the account or project to charge"),
    ):
        flags.add_argument(flag, metavar="NAME", help=f"{meaning} (default: the system's own)")
    if not is_job_array:
        flags.add_argument(
            "--interface",
            metavar="NAME",
            help="the network interface for the workers, such as ib0 (default: chosen by Dask)",
        )
