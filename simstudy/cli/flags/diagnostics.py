"""The commands that diagnose a fit."""

from argparse import ArgumentParser

from simstudy.cli.flags import shared
from simstudy.cli.flags.task import Task


def add_commands(task: Task) -> None:
    of_one_model = (_residuals, _year_effects, _retrospective, _leave_out, _jitter, _profile)
    for add in (*of_one_model, _sensitivity, _compare, _detection):
        add(task)


def diagnostic(
    task: Task, usage: str, estimator: str | None = "sam", **texts: str
) -> ArgumentParser:
    """Add a command that calls the function of the same name in `simstudy.diagnostics`."""
    parser = task.command(usage, "diagnose:diagnose", **texts)
    shared.stock_and_output(parser)
    if estimator:
        shared.estimator_flags(parser, estimator)
    shared.csv_flag(parser)
    return parser


def _residuals(task: Task) -> None:
    diagnostic(
        task,
        "residuals STOCK",
        summary="compute one-step-ahead residuals and process errors",
        description="Fit a stock, and list its observed and predicted values, its decorrelated "
        "and one-step-ahead residuals, and its process errors. With --output it also draws the "
        "fit to each fleet and bubble plots of the residuals.",
        example="model.RData --output checks",
    )


def _year_effects(task: Task) -> None:
    diagnostic(
        task,
        "year-effects STOCK",
        summary="estimate each survey's year effects",
        description="Refit a stock with a year effect in each survey, which is an error that is "
        "common to all its ages. It prints the effects' standard deviation and autocorrelation, "
        "with which an operating model can then simulate.",
        example="model.RData --output checks",
    )


def _leave_out(task: Task) -> None:
    parser = diagnostic(
        task,
        "leave-out STOCK",
        summary="refit without each survey in turn",
        description="Refit a stock without each of its surveys in turn, as SAM's leaveout does. "
        "It prints how far each refit moves the estimates of the last year of the catch.",
        example="model.RData --output checks",
    )
    shared.worker_flags(parser)


def _retrospective(task: Task) -> None:
    parser = diagnostic(
        task,
        "retrospective STOCK",
        summary="run retrospective peels and compute Mohn's rho",
        description="Refit a stock without its last year of data, then without its last two, "
        "and so on. It prints each retrospective peel's estimates for the last years, and "
        "Mohn's rho. With --csv or --output it gives all years.",
        example="model.RData --peels 7 --output checks",
    )
    parser.add_argument("--peels", type=int, metavar="N", help="the number of peels (default: 5)")
    parser.add_argument(
        "--lag",
        type=int,
        metavar="N",
        help="compare each peel with the full fit this many years before its last, as the lag of "
        "SAM's mohn does (default: 0)",
    )


def _jitter(task: Task) -> None:
    parser = diagnostic(
        task,
        "jitter STOCK",
        summary="refit from jittered starting values",
        description="Refit a stock from starting values that are scattered at random around its "
        "estimates. It counts the refits that reach the same optimum, a better one or a worse "
        "one, and those that fail.",
        example="model.RData --starts 20",
    )
    parser.add_argument(
        "--starts",
        type=int,
        metavar="N",
        help="the number of refits, each from its own starting values (default: 100)",
    )
    parser.add_argument(
        "--spread",
        type=float,
        metavar="CV",
        help="the coefficient of variation of the jitter in the starting values (default: 0.25)",
    )
    shared.seed_flag(parser)
    shared.worker_flags(parser)


def _profile(task: Task) -> None:
    parser = diagnostic(
        task,
        "profile STOCK",
        summary="profile the likelihood, by source of data",
        description="Refit a stock at several values of a shift in natural mortality, or with one "
        "parameter held at several values. It prints the negative log likelihood in total and "
        "for each source of data, which shows where the sources conflict.",
        example="model.RData --estimator sam-fixed --over logScale",
    )
    parser.add_argument(
        "--over",
        metavar="KEY",
        help="a parameter's name as 'simstudy fit' prints it, or m_shift for an amount added to "
        "natural mortality (default: m_shift)",
    )
    parser.add_argument(
        "--values",
        type=float,
        nargs="+",
        metavar="X",
        help="the values to fit at (default: shifts from -0.1 to 0.35 in steps of 0.05, or 13 "
        "values within 3 standard errors of the parameter's estimate)",
    )
    shared.worker_flags(parser)


def _sensitivity(task: Task) -> None:
    parser = diagnostic(
        task,
        "sensitivity STOCK --option KEY --values VALUE...",
        summary="refit at several values of one model option",
        description="Refit a stock at each of several values of one option of the estimator, and "
        "compare the estimates and the reference points.",
        example="model.RData --option m_multiplier --values 0.8 1 1.2",
    )
    parser.add_argument(
        "--option",
        required=True,
        metavar="KEY",
        help="the estimator's option to vary, such as m_multiplier (required)",
    )
    parser.add_argument(
        "--values", nargs="+", required=True, metavar="VALUE", help="its values (required)"
    )
    shared.worker_flags(parser)


def _compare(task: Task) -> None:
    parser = diagnostic(
        task,
        "compare STOCK --candidate NAME --candidate NAME",
        estimator=None,
        summary="compare models of one stock by AIC and BIC",
        description="Fit two or more models to one stock, and compare them by Akaike's and the "
        "Bayesian information criterion (AIC and BIC). The models must be fitted to the same "
        "observations. This is not a test of misreporting; for that, use 'simstudy audit'.",
        example="model.RData --candidate sam --candidate sam-fixed",
    )
    parser.add_argument(
        "--candidate",
        action="append",
        nargs="+",
        required=True,
        metavar=("NAME", "KEY=VALUE"),
        help="an estimator followed by any of its options, such as config=FILE for another SAM "
        "configuration; give it once for each model (required)",
    )
    shared.worker_flags(parser)


def _detection(task: Task) -> None:
    parser = diagnostic(
        task,
        "detection STOCK",
        estimator="censored-fa",
        summary="flag years of underreported catch with a cohort model",
        description="Flag the years in which the surveys suggest more deaths than the reported "
        "catch explains. It uses the censored cohort model of Bousquet et al. (2010), and judges "
        "the result against simulations of this stock with honest catch. For a test that is "
        "based on SAM, use 'simstudy audit'.",
        example="model.RData --output checks",
    )
    parser.add_argument(
        "--replicates",
        type=int,
        metavar="N",
        help="the number of data sets simulated with honest catch (default: 999)",
    )
    shared.seed_flag(parser)
