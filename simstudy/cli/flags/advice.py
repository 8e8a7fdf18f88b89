"""The commands that give advice: `forecast`, `equilibrium` and `reference-points`."""

from argparse import ArgumentParser, _ArgumentGroup

from simstudy.cli.flags import shared
from simstudy.cli.flags.diagnostics import diagnostic
from simstudy.cli.flags.task import Task


def add_commands(task: Task) -> None:
    _forecast(task)
    _equilibrium(task)
    _reference_points(task)


def _advice_command(task: Task, name: str, **texts: str) -> ArgumentParser:
    parser = task.command(f"{name} STOCK", f"advise:{name}", **texts)
    shared.stock_and_output(parser)
    shared.estimator_flags(parser)
    shared.seed_flag(parser)
    shared.json_flag(parser)
    return parser


def _forecast(task: Task) -> None:
    parser = _advice_command(
        task,
        "forecast",
        summary="make a short-term forecast and a table of catch options",
        description="Fit a stock, and project it with SAM's stochastic short-term forecast. Each "
        "year's fishing mortality (F) is set by one constraint. It prints the spawning stock "
        "biomass (SSB), mean F (Fbar), recruitment and catch of each year, and a table of catch "
        "options for the advice year.",
        example="model.RData --constraints f_multiplier=1 fbar=0.3 fbar=0.3",
    )
    flags = parser.add_argument_group("the forecast")
    flags.add_argument(
        "--constraints",
        nargs="+",
        action="extend",
        metavar="KIND=VALUE",
        help="one constraint for each year, beginning with the base year; KIND is f_multiplier, "
        "fbar, catch or landings (as reported, like a TAC), true_catch, true_landings or next_ssb "
        "(default: f_multiplier=1, the status quo F, for the base year and three more)",
    )
    flags.add_argument(
        "--draws", type=int, metavar="N", help="the number of simulated futures (default: 1000)"
    )
    flags.add_argument(
        "--base-year",
        type=int,
        metavar="YEAR",
        help="the year in which the forecast begins: the fit's last year or the one before "
        "(default: the last year)",
    )
    flags.add_argument(
        "--biology-years",
        type=int,
        metavar="N",
        help="average weights, maturity and natural mortality over the last N years (default: 5)",
    )
    _window_end(flags, "--biology-to", "the biology that is averaged", "the fit's last year")
    recruits = flags.add_mutually_exclusive_group()
    recruits.add_argument(
        "--recruitment-years",
        type=int,
        metavar="N",
        help="resample recruitment from the last N years (default: 10)",
    )
    recruits.add_argument(
        "--recruitment-from",
        type=int,
        metavar="YEAR",
        help="resample recruitment from this year onwards (default: use --recruitment-years)",
    )
    _window_end(flags, "--recruitment-to", "the resampled recruitment", "the fit's last year")
    flags.add_argument(
        "--selectivity-years",
        type=int,
        metavar="N",
        help="fix selectivity at its mean over the last N fished years (default: F at age "
        "continues its random walk)",
    )
    flags.add_argument(
        "--exact-catch",
        action="store_true",
        help="meet a constraint on catch or landings in every draw, and not only in the median",
    )
    _catch_option_flags(parser)


def _window_end(flags: _ArgumentGroup, flag: str, window: str, default: str) -> None:
    flags.add_argument(
        flag,
        type=int,
        metavar="YEAR",
        help=f"the last year of {window}, or -N to leave out the last N years (default: {default})",
    )


def _catch_option_flags(parser: ArgumentParser) -> None:
    flags = parser.add_argument_group("the table of catch options")
    flags.add_argument(
        "--advice-year",
        type=int,
        metavar="YEAR",
        help="the year of the table, which must follow the last catch (default: the second year "
        "after the last catch, or the forecast's last year if that is earlier)",
    )
    flags.add_argument(
        "--options",
        nargs="+",
        action="extend",
        metavar="KIND=VALUE",
        help="add a row for each of these constraints (default: none)",
    )
    for flag, metavar, effect in (
        ("--f-target", "F", "add a row for this target Fbar, such as Fmsy"),
        (
            "--btrigger",
            "B",
            "add a row that leaves next year's SSB at this Btrigger and, with --f-target, one "
            "for ICES's advice rule",
        ),
        (
            "--blim",
            "B",
            "add a row that leaves next year's SSB at this Blim, and each option's risk of "
            "falling below it",
        ),
        (
            "--last-tac",
            "C",
            "the last total allowable catch (TAC), as a reported catch; adds rows for that TAC, "
            "20%% less and 25%% more, and each option's change from it",
        ),
    ):
        flags.add_argument(flag, type=float, metavar=metavar, help=f"{effect} (default: none)")


def _equilibrium(task: Task) -> None:
    def number_or_word(text: str) -> float | str:
        try:
            return float(text)
        except ValueError:
            return text

    parser = _advice_command(
        task,
        "equilibrium",
        summary="estimate Fmsy, Fp05, Flim and Blim as ICES's EqSim does",
        description="Fit a stock, and simulate it to equilibrium at each fishing mortality (F), "
        "by the method of ICES's EqSim. It prints Fmsy and its range, Fp05 and Flim, and the "
        "reference points for spawning stock biomass (SSB): Blim, Bpa and Btrigger. Use --output "
        "and look at the stock-recruit figure before you rely on them.",
        example="model.RData --recruitment-from 1988 --output advice",
    )
    flags = parser.add_argument_group("biomass reference points")
    flags.add_argument(
        "--blim",
        type=number_or_word,
        metavar="B",
        help="Blim as a weight, or how to estimate it: 'breakpoint' of a hockey stick, 'lowest' "
        "SSB, or 'spasmodic' for the lowest SSB that gave a year class in the top tenth "
        "(default: breakpoint)",
    )
    flags.add_argument(
        "--btrigger",
        type=float,
        metavar="B",
        help="the SSB below which the advice rule lowers F (default: Bpa)",
    )
    flags.add_argument(
        "--bpa-from-error",
        action="store_true",
        help="derive Bpa from the standard error of the last year's SSB, instead of as 1.4 times "
        "Blim",
    )
    _simulation_flags(parser)


def _simulation_flags(parser: ArgumentParser) -> None:
    flags = parser.add_argument_group("the simulation")
    flags.add_argument(
        "--replicates",
        type=int,
        metavar="N",
        help="the number of bootstrap resamples of the stock-recruit pairs (default: 1000)",
    )
    flags.add_argument(
        "--curves",
        nargs="+",
        metavar="CURVE",
        help="the stock-recruit curves, of which each resample keeps the best: any of "
        "hockey-stick, ricker and beverton-holt (default: hockey-stick)",
    )
    flags.add_argument(
        "--recruitment-from",
        type=int,
        metavar="YEAR",
        help="fit the curves to the recruitment from this year onwards (default: all years)",
    )
    _window_end(flags, "--recruitment-to", "recruitment in the curves", "the fit's last year")
    flags.add_argument(
        "--independent-recruitment",
        dest="autocorrelated_recruitment",
        action="store_false",
        help="simulate the recruitment residuals without autocorrelation",
    )
    flags.add_argument(
        "--biology-years",
        type=int,
        metavar="N",
        help="resample biology and selectivity from the last N years of the catch (default: 5)",
    )
    _window_end(flags, "--biology-to", "the resampled biology", "the last year of the catch")
    flags.add_argument(
        "--advice-on",
        metavar="YIELD",
        help="the yield whose Fmsy gives the advised F: landings or catch (default: landings)",
    )
    flags.add_argument(
        "--advice-sd",
        type=float,
        metavar="S",
        help="the standard deviation of the yearly innovations of the advice error in log F "
        "(default: 0.212)",
    )
    flags.add_argument(
        "--advice-rho",
        type=float,
        metavar="R",
        help="the autocorrelation of the advice error (default: 0.423)",
    )


def _reference_points(task: Task) -> None:
    parser = diagnostic(
        task,
        "reference-points STOCK",
        summary="compute F0.1, Fmax, F40% and other deterministic points",
        description="Fit a stock, and compute its deterministic reference points with standard "
        "errors: F0.1, Fmax, F40% and Fmed, and those of the maximum sustainable yield (MSY) if "
        "the model has a stock-recruit curve. With --output it also draws the Kobe plot. For "
        "ICES's stochastic reference points, use 'simstudy equilibrium'.",
        example="model.RData --percent 35 --output advice",
    )
    parser.add_argument(
        "--percent",
        type=float,
        metavar="P",
        help="the percentage of the unfished spawning biomass per recruit to leave, as in F40%% "
        "(default: 40)",
    )
    parser.add_argument(
        "--years",
        type=int,
        metavar="N",
        help="average selectivity and biology over the last N years of the catch (default: 5)",
    )
