"""The commands that look at one real assessment: `fit` and `audit`."""

from argparse import ArgumentParser
from typing import Any

from simstudy.cli.flags import shared
from simstudy.cli.flags.task import Task


def add_commands(task: Task) -> None:
    _fit(task)
    _audit(task)


def _fit(task: Task) -> None:
    parser = task.command(
        "fit STOCK",
        "fit:fit",
        summary="fit SAM or another model to a stock",
        description="Fit the state-space assessment model (SAM), or another estimator, to one "
        "stock. It prints the parameters, and the spawning stock biomass (SSB), mean fishing "
        "mortality (Fbar), recruitment and catch of the last years. Given a saved SAM fit, it "
        "also checks that simstudy reproduces SAM's result.",
        example="model.RData --peels 5 --output my-fit",
    )
    shared.stock_and_output(parser)
    shared.estimator_flags(parser)
    parser.add_argument(
        "--peels",
        type=int,
        metavar="N",
        help="the number of retrospective peels for Mohn's rho (default: 0, or 5 with --output)",
    )
    parser.add_argument(
        "--year-effects",
        action="store_true",
        help="also estimate each survey's year effects and their autocorrelation, by a further "
        "fit (default: only with --output)",
    )
    parser.add_argument(
        "--intervals",
        choices=("marginal", "conditional", "bias-corrected"),
        default="marginal",
        metavar="KIND",
        help="the kind of confidence interval: marginal (as in TMB), conditional (on the random "
        "effects) or bias-corrected (default: marginal)",
    )
    parser.add_argument(
        "--threshold",
        type=float,
        metavar="C",
        help="for bias-corrected intervals, the eigenvalue above which the shrinkage of the random "
        "effects is corrected; a lower one corrects more, and gives wider intervals (default: 0.1)",
    )
    shared.json_flag(parser)


def _knowledge_flags(parser: ArgumentParser) -> None:
    group = parser.add_argument_group(
        "what you know",
        "These count only if they come from outside the assessment's data. The\n"
        "verdict is then shown with and without them.",
    )
    period: dict[str, Any] = {"type": int, "nargs": 2, "metavar": ("FIRST", "LAST")}
    group.add_argument(
        "--trusted",
        **period,
        action="append",
        default=[],
        help="years in which the catch was reported in full; repeat it for several periods "
        "(default: none)",
    )
    group.add_argument(
        "--suspected", **period, help="years within which any misreporting lay (default: all)"
    )
    group.add_argument(
        "--window", **period, help="the exact years of any misreporting (default: search for them)"
    )
    group.add_argument(
        "--ages",
        type=int,
        nargs="+",
        default=(),
        metavar="AGE",
        help="the ages whose catch is in doubt (default: all)",
    )
    group.add_argument(
        "--fleets",
        nargs="+",
        default=(),
        metavar="FLEET",
        help="the catch fleets that are in doubt, by name or number (default: all)",
    )
    group.add_argument(
        "--bounds",
        type=float,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="limits on the true over the reported catch in any misreported years, as from "
        "observers or trade (default: none)",
    )
    group.add_argument(
        "--accept",
        nargs="+",
        action="append",
        default=[],
        metavar=("CAUSE FIRST LAST", "MULTIPLIER"),
        help="a change that is not in question, after which the audit looks for another. CAUSE is "
        "catch, natural_mortality, catchability or catchability:SURVEY. The multiplier is "
        "estimated unless you give it (default: none)",
    )


def _audit(task: Task) -> None:
    parser = task.command(
        "audit STOCK",
        "audit:audit",
        summary="test a stock for signs of misreported catch",
        description="Weigh misreported catch against honest explanations of one assessment's data: "
        "survey year effects, a cut in fishing mortality, and drifts or steps in natural mortality "
        "or survey catchability. The audit also finds how much misreporting these data could "
        "reveal, and whether it matters for advice. It prints a verdict and writes report.html. "
        "Run the same command again to resume.",
        example="model.RData --quick",
    )
    parser.add_argument("stock", metavar="STOCK", help=shared.A_STOCK)
    shared.stock_flags(parser)
    parser.add_argument(
        "--quick",
        action="store_true",
        help="skip the simulations that give the power, tell the causes apart and show the effect "
        "on advice",
    )
    _knowledge_flags(parser)
    parser.add_argument(
        "--fbar",
        type=float,
        metavar="F",
        help="the mean fishing mortality at which catch is advised (default: F40%%, which leaves "
        "40%% of the unfished spawning biomass per recruit)",
    )
    parser.add_argument(
        "--replicates",
        type=int,
        metavar="N",
        help="the number of data sets simulated from each honest world for the p-values (default: "
        "299, or 99 with --quick)",
    )
    shared.seed_flag(parser, default=1)
    parser.add_argument(
        "--output",
        metavar="DIR",
        help="the folder for the report and the simulations (default: runs/audit-NAME, after the "
        "stock's name, with a suffix if another stock has that folder)",
    )
    shared.redo_flag(parser)
    shared.json_flag(parser)
    shared.worker_flags(parser)
