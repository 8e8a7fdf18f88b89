"""The commands that look at one real assessment: `fit` and `audit`."""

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


def _audit(task: Task) -> None:
    parser = task.command(
        "audit STOCK",
        "audit:audit",
        summary="test a stock for signs of misreported catch",
        description="Test one assessment for a run of years with misreported catch, and for two "
        "other causes of the same signal: a change in natural mortality or in survey "
        "catchability. The audit also finds how much misreporting these data could reveal, and "
        "whether it matters for advice. It prints a verdict and writes report.html. Run the same "
        "command again to resume.",
        example="model.RData --quick",
    )
    parser.add_argument("stock", metavar="STOCK", help=shared.A_STOCK)
    shared.stock_flags(parser)
    parser.add_argument(
        "--quick",
        action="store_true",
        help="run only the tests and approximate their power; skip the simulations that tell the "
        "causes apart and show the effect on advice",
    )
    parser.add_argument(
        "--window",
        type=int,
        nargs=2,
        metavar=("FIRST", "LAST"),
        help="test only this run of years, which is valid only if you chose it before looking at "
        "the data (default: search all runs of years)",
    )
    parser.add_argument(
        "--fleets",
        nargs="+",
        default=(),
        metavar="FLEET",
        help="test only the catch of these fleets, by name or number (default: all catch fleets)",
    )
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
        help="the number of data sets simulated with honest catch to give the p-values (default: "
        "499, or 199 with --quick)",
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
