"""The commands that fit, audit, diagnose or advise on one stock."""

import sys
from argparse import Namespace
from contextlib import nullcontext
from pathlib import Path
from typing import Any, cast

from simstudy import api
from simstudy.cli.parser import keywords
from simstudy.cli.stock_input import (
    estimator_options,
    name_the_page,
    state_agreement,
    state_inputs,
    stated_stock,
    stock_settings,
)
from simstudy.errors import Faults, InputError, RunError, warn
from simstudy.management.spr_proxy import check_percent, stock_status
from simstudy.options import build
from simstudy.plugins.agreement import agreement, compared_with_saved, stock_to_fit
from simstudy.plugins.assessment import Assessment
from simstudy.plugins.building import warn_of_idle
from simstudy.plugins.family import family_model
from simstudy.protocols.estimate import NO_YEAR_EFFECTS
from simstudy.protocols.evidence import AcceptedChange
from simstudy.reporting.documents import as_json, json_to_send, to_csv
from simstudy.reporting.estimates import describe, estimate_as_json
from simstudy.stock.stock import Stock
from simstudy.study.typed import parse_options, parse_value

_USUAL_PEELS, _USUAL_THRESHOLD = 5, 0.1


def fit(arguments: Namespace) -> int:
    stock, kind, faults = stated_stock(arguments), arguments.intervals, Faults()
    model = arguments.estimator or family_model(stock)
    with faults.gathering(f"--estimator {model}"):
        options = estimator_options(arguments)
        assessment = Assessment.of(table := {**options, "model": model})
    faults.raise_any()
    check_percent("--percent-spr", arguments.percent_spr)
    stock = stock_to_fit(stock, table)
    asked, folder = _asked_of_fit(arguments, stock), _folder(arguments, stock)
    with folder.replacing() if folder else nullcontext():
        with faults.gathering(f"{arguments.stock}: {model}"):
            try:
                estimate = api.fit(stock, model, options, **asked, **keywords(arguments))
            except InputError:
                raise
            except Exception as error:
                raise RunError(f"the estimator raised {type(error).__name__}: {error}") from None
            if estimate.converged and kind != "marginal" and kind not in estimate.intervals:
                raise InputError(f"it has no {kind} intervals; only state-space models do")
        faults.raise_any()
    state_agreement(saved := compared_with_saved(stock, assessment, estimate))
    if saved and not (saved.converged or arguments.json):
        print("The saved fit had not converged. What follows is a new fit.\n")
    assumed = assessment.assumptions.applied_to(stock)
    status = stock_status(assumed, estimate, arguments.percent_spr)
    document = estimate_as_json(stock, estimate, asked["peels"], kind, status)
    print(document if arguments.json else describe(stock, estimate, kind, status))
    if arguments.percent_spr and estimate.converged and not status:
        warn_of_idle({"--percent-spr": "this estimator gives no F at age"})
    if estimate.message:
        level = "warning" if estimate.converged else "error"
        print(f"{level}: {estimate.message}", file=sys.stderr)
    if arguments.year_effects and estimate.converged and not estimate.year_effects:
        warn(NO_YEAR_EFFECTS)
    if failed := sum(not peel.converged for peel in estimate.peels):
        warn(f"{failed} of the retrospective peels failed, so there is no Mohn's rho")
    if folder:
        folder.write_fit(assumed, estimate, kind, document, arguments.percent_spr)
    return int(not estimate.converged)


def _asked_of_fit(arguments: Namespace, stock: Stock) -> dict[str, Any]:
    """A fit whose results are written has all its diagnostics."""
    threshold = _USUAL_THRESHOLD if arguments.threshold is None else arguments.threshold
    if arguments.threshold is not None and arguments.intervals != "bias-corrected":
        warn_of_idle({"--threshold": "it applies only to --intervals bias-corrected"})
    usual_peels = min(_USUAL_PEELS, len(stock.catch.years) - 3) if arguments.output else 0
    return {
        "peels": usual_peels if arguments.peels is None else arguments.peels,
        "interval_thresholds": () if arguments.intervals == "marginal" else (threshold,),
        "detail": bool(arguments.output),
        "year_effects": bool(arguments.output) or arguments.year_effects,
    }


def _folder(arguments: Namespace, stock: Stock) -> Any:
    if not arguments.output:
        return None
    # It imports the plotting libraries, which take seconds.
    from simstudy.diagnostics.folder import StockOutput

    return StockOutput(arguments.output, arguments.command.replace("-", "_"), stock)


def audit(arguments: Namespace) -> None:
    from simstudy.auditing import display
    from simstudy.study.origin import load_stock

    accepted = list(map(_accepted_change, arguments.accept))
    located = load_stock(arguments.stock, {}, stock_settings(arguments), Path(), "audit")
    state_inputs(located.stock)
    result = api.audit(cast(Stock, located), accepted=accepted, **keywords(arguments))
    state_agreement(agreement(located.stock))
    if arguments.json:
        print(json_to_send(display.json_of(located.stock, result)))
    else:
        print(display.audit_in_words(result))
    name_the_page(result.folder)


def _accepted_change(words: list[str]) -> dict[str, Any]:
    faults = Faults()
    with faults.gathering(f"--accept {' '.join(words)}"):
        if len(words) not in (3, 4):
            raise InputError("give a cause, a first year, a last year, and the multiplier if known")
        numbers = zip(
            ("first_year", "last_year", "multiplier"), map(parse_value, words[1:]), strict=False
        )
        build(AcceptedChange, change := {"cause": words[0], **dict(numbers)})
    faults.raise_any()
    return change


def _call(arguments: Namespace, stock: Stock, **more: Any) -> Any:
    """Call the command's function in `simstudy.diagnostics`, and write any files of its result."""
    from simstudy import diagnostics

    name, folder = arguments.command.replace("-", "_"), _folder(arguments, stock)
    if "estimator" in arguments:
        more |= {"estimator": arguments.estimator, "options": estimator_options(arguments)}
    with folder.replacing() if folder else nullcontext():
        result = getattr(diagnostics, name)(stock, **keywords(arguments) | more)
    state_agreement(agreement(stock))
    if folder:
        folder.write_all(result)
    return result


def diagnose(arguments: Namespace) -> None:
    from simstudy.diagnostics.folder import table_in_words

    more: dict[str, Any] = {}
    if arguments.command == "sensitivity":
        more["values"] = list(map(parse_value, arguments.values))
    elif arguments.command == "compare":
        more["candidates"] = {
            " ".join(words): {**parse_options(words[1:]), "model": words[0]}
            for words in arguments.candidate
        }
    result = _call(arguments, stated_stock(arguments), **more)
    if arguments.csv:
        print(to_csv(result.table), end="")
        print(result.finding, file=sys.stderr)
    else:
        lag = keywords(arguments).get("lag", 0)
        print(f"{table_in_words(arguments.command, result.table, lag)}\n\n{result.finding}")


def advise(arguments: Namespace) -> None:
    from simstudy.diagnostics.folder import advice_in_words

    result = _call(arguments, stock := stated_stock(arguments))
    print(f"What was assumed: {result.assumed}\n", file=sys.stderr)
    print(as_json(result.document, stock) if arguments.json else advice_in_words(result))
    print(f"\n{result.finding}", file=sys.stderr if arguments.json else sys.stdout)
    if not arguments.output:
        print("For the figures and the tables as files, add --output DIR.", file=sys.stderr)
