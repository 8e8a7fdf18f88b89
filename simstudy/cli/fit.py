"""`fit`: one stock, printed as text or JSON."""

import sys
from argparse import Namespace
from contextlib import nullcontext

from simstudy.cli.estimates import as_json, describe
from simstudy.cli.stock_input import estimator_options, state_agreement, stated_stock
from simstudy.errors import Faults, InputError, RunError
from simstudy.plugins.agreement import agreement_of_fit, stock_to_fit
from simstudy.plugins.assessment import Assessment
from simstudy.plugins.building import warn_of_idle
from simstudy.protocols.estimate import NO_YEAR_EFFECTS, Estimate
from simstudy.protocols.estimator import Request
from simstudy.stock.stock import Stock

_USUAL_PEELS, _USUAL_THRESHOLD = 5, 0.1


def fit(arguments: Namespace) -> int:
    stock, kind, faults = stated_stock(arguments.folder, arguments), arguments.intervals, Faults()
    with faults.gathering(f"--estimator {arguments.estimator}"):
        table = {**estimator_options(arguments), "model": arguments.estimator}
        assessment = Assessment.of(table)
    faults.raise_any()
    stock = stock_to_fit(stock, table)
    warn_of_idle(assessment.idle_options(table, stock), "--set ")
    request, folder = _request(arguments, stock), None
    if arguments.output:
        # It imports the plotting libraries, which take seconds.
        from simstudy.cli.stock_output import StockOutput

        folder = StockOutput(arguments.output, "fit", stock)
    with folder.replacing() if folder else nullcontext():
        with faults.gathering(f"{arguments.folder}: {arguments.estimator}"):
            estimate = _attempt(assessment, stock, request)
            if estimate.converged and request.thresholds and kind not in estimate.intervals:
                raise InputError(f"it has no {kind} intervals; only state-space models do")
        faults.raise_any()
        state_agreement(agreement_of_fit(stock, assessment, estimate))

    document = as_json(stock, estimate, request.peels, kind)
    print(document if arguments.json else describe(stock, estimate, kind))
    if estimate.message:
        level = "warning" if estimate.converged else "error"
        print(f"{level}: {estimate.message}", file=sys.stderr)
    if arguments.year_effects and estimate.converged and not estimate.year_effects:
        print(f"warning: {NO_YEAR_EFFECTS}", file=sys.stderr)
    if failed := sum(not peel.converged for peel in estimate.peels):
        print(
            f"warning: {failed} of the retrospective peels failed, so there is no Mohn's rho",
            file=sys.stderr,
        )
    if folder:
        folder.write_fit(assessment.assumptions.applied_to(stock), estimate, kind, document)
    return int(not estimate.converged)


def _request(arguments: Namespace, stock: Stock) -> Request:
    threshold = _USUAL_THRESHOLD if arguments.threshold is None else arguments.threshold
    if arguments.threshold is not None and arguments.intervals != "bias-corrected":
        warn_of_idle({"--threshold": "it applies only to --intervals bias-corrected"})
    usual_peels = min(_USUAL_PEELS, len(stock.catch.years) - 3) if arguments.output else 0
    return Request(
        peels=usual_peels if arguments.peels is None else arguments.peels,
        thresholds=() if arguments.intervals == "marginal" else (threshold,),
        detail=bool(arguments.output),
        year_effects=bool(arguments.output) or arguments.year_effects,
    ).checked(stock)


def _attempt(assessment: Assessment, stock: Stock, request: Request) -> Estimate:
    try:
        return assessment(stock, request)
    except InputError:
        raise
    except Exception as error:
        raise RunError(f"the estimator raised {type(error).__name__}: {error}") from None
