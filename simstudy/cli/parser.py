"""The command line's parser, whose help lists the commands by task."""

from argparse import SUPPRESS, ArgumentParser, RawDescriptionHelpFormatter
from collections.abc import Mapping

from simstudy.cli.flags import advice, assessment, diagnostics, results, studies
from simstudy.cli.flags.studies import SYSTEMS as SYSTEMS
from simstudy.cli.flags.task import Task
from simstudy.version import __version__

_TASKS = {
    "Look at one assessment": assessment.add_commands,
    "Diagnose a fit": diagnostics.add_commands,
    "Give advice": advice.add_commands,
    "Design and run a simulation study": studies.add_commands,
    "Read the results of a study": results.add_commands,
}
_PURPOSE = "Simulation studies of fish stock assessments when catch is misreported."
_WHERE_TO_START = """\
Where to start, with your fit of the state-space assessment model (SAM) saved
from R as model.RData:
  simstudy fit model.RData                check that simstudy reproduces it
  simstudy audit model.RData --quick      look for signs of misreported catch
  simstudy new --stock model.RData        write study.toml for that stock
  simstudy run study.toml                 run that study, and write its report

Without data of your own, leave out --stock to study the built-in cod stock.
For a command's options and an example, type: simstudy COMMAND --help"""


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="simstudy",
        usage="simstudy COMMAND [options]\n       simstudy --help",
        epilog=_WHERE_TO_START,
        formatter_class=RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "--version", action="version", version=__version__, help="show the version and exit"
    )
    # argparse cannot group commands, so its own list is hidden, and the description holds ours.
    commands = parser.add_subparsers(
        prog="simstudy", dest="command", required=True, metavar="COMMAND", help=SUPPRESS
    )
    groups = []
    for heading, add_commands in _TASKS.items():
        add_commands(task := Task(commands.add_parser))
        groups.append(_listing(heading, task.summaries))
    parser.description = "\n\n".join([_PURPOSE, *groups])
    return parser


def _listing(heading: str, summaries: Mapping[str, str]) -> str:
    return "\n".join([f"{heading}:", *(f"  {name:<18}{line}" for name, line in summaries.items())])
