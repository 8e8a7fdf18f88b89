"""`audit`: one real stock, tested for misreporting and its rivals."""

import sys
import textwrap
from argparse import Namespace
from pathlib import Path

from simstudy.auditing import display
from simstudy.auditing.result import Audit, Settings
from simstudy.auditing.run import audit_output, run_audit
from simstudy.cli.stock_input import state_agreement, state_inputs, stock_settings
from simstudy.cli.values import aligned
from simstudy.plugins.agreement import agreement
from simstudy.runner.clusters import connection
from simstudy.study.origin import load_stock


def audit(arguments: Namespace) -> None:
    settings = Settings(
        quick=arguments.quick,
        replicates=arguments.replicates,
        seed=arguments.seed,
        window=arguments.window and tuple(arguments.window),
        fbar=arguments.fbar,
        fleets=tuple(arguments.fleets),
    )
    connect = connection(arguments.workers, arguments.scheduler)
    stock, origin = load_stock(arguments.stock, {}, stock_settings(arguments), Path(), "audit")
    state_inputs(stock)
    output = audit_output(stock, arguments.output)
    result = run_audit(stock, origin, output, settings, connect)
    state_agreement(agreement(stock))
    print(display.json_of(stock, result) if arguments.json else _in_words(result))
    print(f"Wrote {output.shown}/report.html", file=sys.stderr)


def _in_words(result: Audit) -> str:
    tables = [display.tests(result), display.detectable(result)]
    tables += [] if result.settings.quick else [display.status(result)]
    blocks = [textwrap.fill(sentence, 100) for sentence in result.verdict]
    blocks += [aligned([list(each), *each.to_numpy()]) for each in tables]
    return "\n\n".join(blocks + [textwrap.fill(display.IF_TRUE, 100)] * (not result.settings.quick))
