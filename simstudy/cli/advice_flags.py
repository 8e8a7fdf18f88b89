"""The flags of `forecast` and `equilibrium`."""

from argparse import ArgumentParser

_KINDS = "f_multiplier, fbar, catch, landings or next_ssb"


def forecast_flags(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--constraints",
        nargs="+",
        action="extend",
        metavar="KIND=VALUE",
        help=f"one a year from the base year; KIND is {_KINDS} (the last F, for three more years)",
    )
    parser.add_argument("--draws", type=int, metavar="N", help="(1000)")
    parser.add_argument("--seed", type=int, metavar="N", help="(1)")
    parser.add_argument(
        "--base-year", type=int, metavar="YEAR", help="the fit's last year, or the one before"
    )
    parser.add_argument("--biology-years", type=int, metavar="N", help="to average over (5)")
    recruits = parser.add_mutually_exclusive_group()
    recruits.add_argument("--recruitment-years", type=int, metavar="N", help="to draw from (10)")
    recruits.add_argument("--recruitment-from", type=int, metavar="YEAR")
    parser.add_argument(
        "--selectivity-years",
        type=int,
        metavar="N",
        help="fix selectivity at its mean over the last N years of the catch",
    )
    parser.add_argument(
        "--exact-catch", action="store_true", help="every draw meets a catch, not only their median"
    )
    table = parser.add_argument_group("further rows of the table of catch options")
    table.add_argument(
        "--advice-year", type=int, metavar="YEAR", help="(the second after the last catch)"
    )
    table.add_argument("--options", nargs="+", action="extend", metavar="KIND=VALUE")
    table.add_argument("--f-target", type=float, metavar="F", help="such as Fmsy")
    table.add_argument("--btrigger", type=float, metavar="B", help="for ICES's advice rule")
    table.add_argument("--blim", type=float, metavar="B", help="for the risk of each option")
    table.add_argument("--last-tac", type=float, metavar="C", help="for the change in the TAC")


def equilibrium_flags(parser: ArgumentParser) -> None:
    def number_or_word(text: str) -> float | str:
        try:
            return float(text)
        except ValueError:
            return text

    parser.add_argument(
        "--blim",
        type=number_or_word,
        metavar="B",
        help="a weight, or breakpoint (the default), lowest or spasmodic",
    )
    parser.add_argument("--btrigger", type=float, metavar="B", help="(Bpa)")
    parser.add_argument(
        "--bpa-from-error",
        action="store_true",
        help="from the standard error of the last SSB, and not as 1.4 Blim",
    )
    parser.add_argument(
        "--curves",
        nargs="+",
        metavar="CURVE",
        help="any of hockey-stick (the default), ricker and beverton-holt",
    )
    parser.add_argument("--recruitment-from", type=int, metavar="YEAR", help="(the first)")
    parser.add_argument("--biology-years", type=int, metavar="N", help="to resample from (5)")
    parser.add_argument("--advice-sd", type=float, metavar="S", help="of innovations (0.212)")
    parser.add_argument("--advice-rho", type=float, metavar="R", help="their correlation (0.423)")
    parser.add_argument(
        "--independent-recruitment",
        dest="autocorrelated_recruitment",
        action="store_false",
        help="give the residuals no autocorrelation",
    )
    parser.add_argument("--replicates", type=int, metavar="N", help="bootstrap resamples (1000)")
    parser.add_argument("--seed", type=int, metavar="N", help="(1)")
