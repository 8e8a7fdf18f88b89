"""`audit`: one real stock, tested for misreported catch and its rival causes."""

import sys
import textwrap
from argparse import Namespace
from pathlib import Path

import pandas as pd

from simstudy.auditing import display
from simstudy.auditing.result import Audit, Settings
from simstudy.auditing.run import run_audit
from simstudy.cli.stock_input import state_agreement, state_inputs, stock_settings
from simstudy.cli.values import aligned
from simstudy.plugins.agreement import agreement
from simstudy.reporting.documents import json_to_send
from simstudy.runner.clusters import connection
from simstudy.study.origin import load_stock

_TESTS = "The test of each cause, with its best-fitting years and multiplier (95% intervals):"
_DETECTABLE = "The smallest ratio of true to reported catch that is detected with 80% power:"
_STATUS = (
    "Spawning stock biomass (SSB), mean fishing mortality (Fbar) and advice in the last catch "
    "year, under each explanation (95% intervals):"
)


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
    result, output = run_audit(
        stock, origin, arguments.output, settings, connect, redo_changed=arguments.redo_changed
    )
    state_agreement(agreement(stock))
    print(json_to_send(display.json_of(stock, result)) if arguments.json else _in_words(result))
    print(f"Wrote {output.shown}/report.html", file=sys.stderr)


def _in_words(result: Audit) -> str:
    tests, is_full = display.tests(result), not result.settings.quick
    # In a column of their own, the remarks would make the table wider than a terminal.
    remarks = zip(tests["Cause"], tests.pop("Remark"), strict=True) if "Remark" in tests else ()
    blocks = [
        *map(_wrapped, result.verdict),
        _titled(_TESTS, tests),
        *(_wrapped(f"{cause}: {remark.rstrip('.')}.") for cause, remark in remarks if remark),
        *[_wrapped(display.IF_TRUE)] * is_full,
        _titled(_DETECTABLE, display.detectable(result)),
    ]
    if is_full:
        blocks.append(_titled(_STATUS, display.status(result)))
    return "\n\n".join(blocks)


def _wrapped(text: str) -> str:
    return textwrap.fill(text, 100)


def _titled(title: str, table: pd.DataFrame) -> str:
    return f"{_wrapped(title)}\n{aligned([list(table), *table.to_numpy()])}"
