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
from simstudy.cli.values import aligned, parse_value
from simstudy.cluster.local import connection
from simstudy.errors import Faults, InputError
from simstudy.plugins.agreement import agreement
from simstudy.plugins.options import build
from simstudy.protocols.evidence import AcceptedChange
from simstudy.reporting.documents import json_to_send
from simstudy.study.origin import load_stock

_WITHOUT_KNOWLEDGE = "From the assessment's data alone, without what you stated:"
_TESTS = "The evidence for a step of each cause, with its years and multiplier (95% intervals):"
_FULL_FITS = "The full fit of each leading explanation, with its estimates for the last catch year:"
_OWN_POWER = "The Bayes factor for the catch, if the stock's own is divided by known multipliers:"
_DETECTABLE = "The least ratio of true to reported catch that is found:"
_STATUS = (
    "Spawning stock biomass (SSB), mean fishing mortality (Fbar) and advice in the last catch "
    "year, under each explanation (95% intervals):"
)


def audit(arguments: Namespace) -> None:
    settings = Settings(
        quick=arguments.quick,
        replicates=arguments.replicates,
        seed=arguments.seed,
        fbar=arguments.fbar,
        window=arguments.window and tuple(arguments.window),
        trusted=tuple(map(tuple, arguments.trusted)),
        suspected=arguments.suspected and tuple(arguments.suspected),
        ages=tuple(arguments.ages),
        fleets=tuple(arguments.fleets),
        bounds=arguments.bounds and tuple(arguments.bounds),
        accepted=tuple(map(_accepted_change, arguments.accept)),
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


def _accepted_change(words: list[str]) -> AcceptedChange:
    faults = Faults()
    with faults.gathering(f"--accept {' '.join(words)}"):
        if len(words) not in (3, 4):
            raise InputError("give a cause, a first year, a last year, and the multiplier if known")
        numbers = zip(
            ("first_year", "last_year", "multiplier"), map(parse_value, words[1:]), strict=False
        )
        change = build(AcceptedChange, {"cause": words[0], **dict(numbers)})
    faults.raise_any()
    return change


def _in_words(result: Audit) -> str:
    blocks = [*map(_wrapped, result.verdict), _wrapped(result.advice)]
    if plain := result.without_knowledge:
        blocks += [_WITHOUT_KNOWLEDGE, *(textwrap.indent(_wrapped(e), "  ") for e in plain.verdict)]
    blocks.append(_titled(_TESTS, display.tests(result)))
    if not result.settings.quick:
        blocks.append(_wrapped(display.IF_TRUE))
    blocks.append(_titled(_FULL_FITS, display.explanations(result)))
    blocks.append(_titled(_OWN_POWER, display.own_power(result)))
    if not result.settings.quick:
        blocks.append(_titled(_DETECTABLE, display.detectable(result)))
        if len(result.tables["status"]):
            blocks.append(_titled(_STATUS, display.status(result)))
    return "\n\n".join(blocks)


def _wrapped(text: str) -> str:
    return textwrap.fill(text, 100)


def _titled(title: str, table: pd.DataFrame) -> str:
    # In a column of their own, the remarks would make the table wider than a terminal.
    remarks = zip(table.iloc[:, 0], table.pop("Remark"), strict=True) if "Remark" in table else ()
    notes = [_wrapped(f"{name}: {remark.rstrip('.')}.") for name, remark in remarks if remark]
    return "\n".join([_wrapped(title), aligned([list(table), *table.to_numpy()]), *notes])
