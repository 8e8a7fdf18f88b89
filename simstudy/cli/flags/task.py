"""A group of commands that serve one task, and the form that every command's help takes."""

import textwrap
from argparse import ArgumentParser, RawDescriptionHelpFormatter
from collections.abc import Callable
from dataclasses import dataclass, field

WIDTH = 78
"""The width to which argparse wraps its own text in a terminal of 80 columns."""


@dataclass
class Task:
    """Adds commands to the parser, and keeps the line that `simstudy --help` gives for each."""

    add_parser: Callable[..., ArgumentParser]
    summaries: dict[str, str] = field(default_factory=dict)

    def command(
        self, usage: str, handler: str, *, summary: str, description: str, example: str
    ) -> ArgumentParser:
        """Add a command.

        Args:
            usage: The command's name, followed by the arguments that it requires.
            handler: The function that does the work, as `module:function` within `simstudy.cli`.
            summary: Its line in the list of commands.
            description: A paragraph that opens its own help.
            example: The arguments of the example that ends its help.
        """
        name = usage.split()[0]
        self.summaries[name] = summary
        parser = self.add_parser(
            name,
            usage=f"simstudy {usage} [options]",
            description=textwrap.fill(description, WIDTH, break_on_hyphens=False),
            epilog=f"example:\n  simstudy {name} {example}".rstrip(),
            formatter_class=RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        parser.set_defaults(handler=handler)
        return parser
