"""The arguments that several commands have in common."""

from argparse import ArgumentParser

A_STOCK = "a saved SAM fit (.RData or .rds), or a folder of SAM's input files"


def stock_flags(parser: ArgumentParser) -> None:
    flags = parser.add_argument_group("reading the stock")
    flags.add_argument(
        "--config",
        metavar="FILE",
        help="a SAM configuration file such as model.cfg, or the word 'defaults' for SAM's "
        "default configuration (default: the stock's own)",
    )
    flags.add_argument(
        "--file",
        action="append",
        default=[],
        metavar="TABLE=PATH",
        help="read one input table from this file, as in cn=landings.dat; repeat it for more "
        "tables (default: the stock's own)",
    )
    flags.add_argument(
        "--object",
        metavar="NAME",
        help="the R name of the fit to read, if the file holds several (default: the only one)",
    )
    flags.add_argument(
        "--closed-years",
        metavar="YEARS",
        help="the years in which the fishery was closed, as in 1978,2021-2024, or the word 'none'; "
        "in any other year without catch, the catch is unknown (default: the years whose catch is "
        "0 at all ages, but none in fit and the diagnostics that mirror SAM's)",
    )


def stock_and_output(parser: ArgumentParser) -> None:
    parser.add_argument("folder", metavar="STOCK", help=A_STOCK)
    stock_flags(parser)
    parser.add_argument(
        "--output",
        metavar="DIR",
        help="write the tables and figures to this folder (default: write no files)",
    )


def estimator_flags(parser: ArgumentParser, default: str = "sam") -> None:
    parser.add_argument(
        "--estimator",
        default=default,
        metavar="NAME",
        help=f"the model to fit; 'simstudy list' names them all (default: {default})",
    )
    set_flag(parser, "the estimator")


def set_flag(parser: ArgumentParser, whose: str) -> None:
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help=f"set an option of {whose}, as in m_multiplier=1.2; repeat it for more options "
        "(default: none)",
    )


def seed_flag(parser: ArgumentParser, default: int | None = None) -> None:
    parser.add_argument(
        "--seed", type=int, default=default, metavar="N", help="the random seed (default: 1)"
    )


def redo_flag(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--redo-changed",
        action="store_true",
        help="if the code no longer gives some of the stored results, discard those and compute "
        "them again (default: refuse, and name what has changed)",
    )


def json_flag(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--json", action="store_true", help="print the result as one JSON object instead of text"
    )


def csv_flag(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--csv", action="store_true", help="print the whole table as CSV instead of text"
    )


def worker_flags(parser: ArgumentParser) -> None:
    flags = parser.add_argument_group("running in parallel")
    flags.add_argument(
        "--workers",
        type=int,
        metavar="N",
        help="the number of processes on this computer (default: one for each core, as far as "
        "memory allows)",
    )
    flags.add_argument(
        "--scheduler",
        metavar="ADDRESS",
        help="send the fits to a Dask scheduler that is already running (default: fit on this "
        "computer)",
    )
