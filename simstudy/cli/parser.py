"""The commands and their flags."""

import re
from argparse import ArgumentParser, ArgumentTypeError
from typing import Any

from simstudy.cli.advice_flags import equilibrium_flags, forecast_flags
from simstudy.version import __version__

SYSTEMS = ("slurm", "pbs", "sge", "lsf")
_A_STOCK = "a saved SAM fit (.RData or .rds), or a folder"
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


def _shard(text: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"(\d{1,9})/(\d{1,9})", text)) or not 1 <= int(match[1]) <= int(
        match[2]
    ):
        raise ArgumentTypeError(f"{text!r} is not I/N with I from 1 to N")
    return int(match[1]), int(match[2])


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="simstudy",
        description="Simulation studies of fish stock assessments when catch is misreported.",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, handler: str, words: str) -> ArgumentParser:
        sub = commands.add_parser(name, help=words, description=words, allow_abbrev=False)
        sub.set_defaults(handler=handler)
        return sub

    _study_commands(command)
    _output_commands(command)
    _audit_command(command)
    _stock_commands(command)
    return parser


def _set_flag(parser: ArgumentParser, words: str) -> None:
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help=words)


def _stock_flags(parser: ArgumentParser) -> None:
    flags = parser.add_argument_group("what to read of the stock")
    flags.add_argument(
        "--config", metavar="FILE", help="in place of its own configuration; or `defaults`"
    )
    flags.add_argument(
        "--file",
        action="append",
        default=[],
        metavar="TABLE=PATH",
        help="the file of one table, as in cn=landings.dat",
    )
    flags.add_argument("--object", metavar="NAME", help="which of a file's several saved fits")


def _worker_flags(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--workers",
        type=int,
        metavar="N",
        help="local processes (one a core, as far as memory allows)",
    )
    parser.add_argument("--scheduler", metavar="ADDRESS", help="join a running Dask scheduler")


def _study_commands(command: Any) -> None:
    command("list", "catalogue:show", "list the bundled studies, stocks and models")
    new = command("new", "catalogue:new", "write a commented study file to edit")
    new.add_argument("path", nargs="?", default="study.toml", metavar="FILE")
    new.add_argument("--stock", metavar="STOCK", help="a saved SAM fit or a folder, for it to name")
    _stock_flags(new)

    run = command("run", "studies:run", "run a study, or resume it")
    submit = command("submit", "studies:submit", "submit a study as a job array, then its report")
    for parser in (run, submit):
        parser.add_argument("study", metavar="STUDY", help="a bundled name, or a TOML file")
        parser.add_argument("--output", metavar="DIR", help="a folder or fsspec URL (runs/NAME)")
        parser.add_argument("--replicates", type=int, metavar="N")
        parser.add_argument("--seed", type=int, metavar="N")
        parser.add_argument("--peels", type=int, metavar="N")
        parser.add_argument(
            "--stock", metavar="STOCK", help="a saved SAM fit or a folder to condition on"
        )
        _stock_flags(parser)
        parser.add_argument(
            "--estimator", metavar="NAME", help="the only estimator, and the truths' model"
        )
        _set_flag(parser, "an option for every estimator")
        parser.add_argument("--retry-failed", action="store_true", help="run failed fits again")
        parser.add_argument(
            "--time-limit", type=float, metavar="SECONDS", help="for one fit (1800)"
        )
    _worker_flags(run)
    run.add_argument(
        "--shard", type=_shard, default=(1, 1), metavar="I/N", help="do the I-th of N shares"
    )
    run.add_argument("--no-report", action="store_true", help="only fill the cube")
    run.add_argument("--dry-run", action="store_true", help="check it, and estimate time and disk")
    submit.add_argument("--dry-run", action="store_true", help="print the scripts, and do no more")
    for parser, default in ((run, None), (submit, "slurm")):
        jobs = parser.add_argument_group("batch system")
        jobs.add_argument("--cluster", choices=SYSTEMS, default=default)
        jobs.add_argument("--jobs", type=int, metavar="N", help="jobs at once (4)")
        jobs.add_argument("--cores", type=int, metavar="N", help="for each job (1)")
        jobs.add_argument("--memory", metavar="SIZE", help="for each job (2GB a core)")
        jobs.add_argument("--walltime", metavar="HH:MM:SS")
        jobs.add_argument("--queue", metavar="NAME")
        jobs.add_argument("--account", metavar="NAME")
        if parser is run:
            jobs.add_argument(
                "--interface", metavar="NAME", help="the network for Dask, such as ib0"
            )


def _output_commands(command: Any) -> None:
    status = command("status", "outputs:status", "count a run's fits, and tell the time left")
    summary = command("summary", "outputs:summary", "print a run's comparison table")
    report = command("report", "outputs:report", "write a run's tables, figures and page")
    replay = command("replay", "replay:replay", "rerun one fit here, with the optimizer's trace")
    export = command("export", "outputs:export", "write a run's cube as a file that R can read")
    for parser in (status, summary, report, replay, export):
        parser.add_argument("output", metavar="DIR")
    runs = command(
        "compare-runs", "compare_runs:compare_runs", "put several runs in one table and report"
    )
    runs.add_argument("runs", nargs="+", metavar="DIR", help="the folders of two or more runs")
    runs.add_argument(
        "--names", nargs="+", default=(), metavar="NAME", help="one for each run (its folder's)"
    )
    runs.add_argument(
        "--output", default="runs/comparison", metavar="DIR", help="(runs/comparison)"
    )
    runs.add_argument("--csv", action="store_true", help="print the whole table as CSV")
    export.add_argument(
        "--netcdf", required=True, metavar="FILE", help="the netCDF-4 file to write"
    )
    for parser in (summary, report):
        parser.add_argument(
            "--metric",
            action="append",
            default=[],
            metavar="FILE.py:CLASS",
            help="score the stored fits by this metric too",
        )
    summary.add_argument("--csv", action="store_true", help="print the whole table as CSV")
    summary.add_argument("--table", choices=_TABLES, help="print this table in full")
    summary.add_argument(
        "--precision",
        type=float,
        metavar="MCSE",
        help="add the replicates that this Monte Carlo error needs",
    )
    replay.add_argument("--operating-model", metavar="LABEL")
    replay.add_argument("--estimator", metavar="LABEL")
    replay.add_argument("--level", action="append", default=[], metavar="FACTOR=LABEL")
    replay.add_argument(
        "--replicate",
        type=int,
        metavar="N",
        help="(the first with a failed fit or peel, or else 1)",
    )
    replay.add_argument("--study", metavar="FILE", help="where the study file is now")
    replay.add_argument("--stock", metavar="STOCK", help="where the stock is now")
    _stock_flags(replay)
    replay.add_argument("--export", metavar="FOLDER", help="write its data as Lowestoft files")


def _audit_command(command: Any) -> None:
    audit = command("audit", "audit:audit", "test one stock for misreported catch and its rivals")
    audit.add_argument("stock", metavar="STOCK", help=_A_STOCK)
    _stock_flags(audit)
    audit.add_argument("--quick", action="store_true", help="make the tests alone")
    audit.add_argument(
        "--window",
        type=int,
        nargs=2,
        metavar=("FIRST", "LAST"),
        help="test these years alone, if they were suspected beforehand",
    )
    audit.add_argument(
        "--fleets",
        nargs="+",
        default=(),
        metavar="FLEET",
        help="test the catch of these fleets alone, by name or number",
    )
    audit.add_argument("--fbar", type=float, metavar="F", help="for the advice, in place of F40%%")
    audit.add_argument(
        "--replicates", type=int, metavar="N", help="honest simulations (499, or 199 if quick)"
    )
    audit.add_argument("--seed", type=int, default=1, metavar="N")
    audit.add_argument("--output", metavar="DIR", help="(runs/audit-STOCK)")
    audit.add_argument("--json", action="store_true", help="print one JSON object")
    _worker_flags(audit)


def _stock_commands(command: Any) -> None:
    def of_stock(
        name: str, handler: str, words: str, estimator: str | None = "sam"
    ) -> ArgumentParser:
        parser: ArgumentParser = command(name, handler, words)
        parser.add_argument("folder", metavar="STOCK", help=_A_STOCK)
        _stock_flags(parser)
        parser.add_argument("--output", metavar="DIR", help="write tables and figures here")
        if estimator:
            parser.add_argument(
                "--estimator", default=estimator, metavar="NAME", help=f"({estimator})"
            )
            _set_flag(parser, "an option of the estimator")
        if handler.startswith("diagnose"):
            parser.add_argument("--csv", action="store_true", help="print the table as CSV")
        else:
            parser.add_argument("--json", action="store_true", help="print one JSON object")
        return parser

    fit = of_stock("fit", "fit:fit", "fit one stock")
    fit.add_argument(
        "--peels", type=int, metavar="N", help="for Mohn's rho (0, or 5 with --output)"
    )
    fit.add_argument(
        "--intervals", choices=("marginal", "conditional", "bias-corrected"), default="marginal"
    )
    fit.add_argument("--threshold", type=float, metavar="C", help="of the bias correction (0.1)")
    forecast_flags(of_stock("forecast", "advise:forecast", "short-term forecast and catch options"))
    equilibrium_flags(of_stock("equilibrium", "advise:equilibrium", "Fmsy, Fp05, Flim and Blim"))

    check = "diagnose:diagnose"
    of_stock("residuals", check, "residuals and process errors")
    of_stock("retrospective", check, "peels and Mohn's rho").add_argument(
        "--peels", type=int, metavar="N", help="(5)"
    )
    points = of_stock("reference-points", check, "reference points and the Kobe plot")
    points.add_argument("--percent", type=float, help="of unfished SSB per recruit (40)")
    points.add_argument(
        "--years", type=int, metavar="N", help="to average selectivity and biology over (5)"
    )
    detect = of_stock("detection", check, "test for years of underreported catch", "censored-fa")
    detect.add_argument("--replicates", type=int, metavar="N", help="honest simulations (999)")
    detect.add_argument("--seed", type=int, metavar="N")
    jitter = of_stock("jitter", check, "refit from perturbed starts")
    jitter.add_argument("--starts", type=int, metavar="N", help="(100)")
    jitter.add_argument("--spread", type=float, help="the noise's sd over the estimate (0.25)")
    jitter.add_argument("--seed", type=int, metavar="N")
    profile = of_stock("profile", check, "profile the likelihood, by source of data")
    profile.add_argument("--over", metavar="KEY", help="a parameter, or m_shift (the default)")
    profile.add_argument("--values", type=float, nargs="+", metavar="X")
    sensitivity = of_stock("sensitivity", check, "refit at several values of one option")
    sensitivity.add_argument("--option", required=True, metavar="KEY")
    sensitivity.add_argument("--values", nargs="+", required=True, metavar="VALUE")
    compare = of_stock("compare", check, "compare models by AIC and BIC", None)
    compare.add_argument(
        "--candidate", action="append", nargs="+", required=True, metavar=("NAME", "KEY=VALUE"),
        help="an estimator and its options, among which config=FILE; give it for each",
    )  # fmt: skip
    for parser in (jitter, profile, sensitivity, compare):
        _worker_flags(parser)
