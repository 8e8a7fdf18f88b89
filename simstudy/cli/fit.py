"""`fit`: one stock, printed as text or JSON."""

import json
import math
import sys
from argparse import Namespace
from dataclasses import asdict
from typing import Any

import numpy as np

from simstudy.cli.values import aligned, parse_options
from simstudy.errors import Faults, InputError, RunError
from simstudy.files.reading import read_stock
from simstudy.metrics.accuracy import Z_95, mohn_rho
from simstudy.plugins.estimate import SERIES, Estimate, Request
from simstudy.plugins.specs import Assessment
from simstudy.stock.stock import Stock

_YEARS_SHOWN, _USUAL_PEELS = 5, 5


def fit(arguments: Namespace) -> int:
    stock, kind, faults = (
        read_stock(arguments.folder, arguments.config),
        arguments.intervals,
        Faults(),
    )
    with faults.gathering(f"--estimator {arguments.estimator}"):
        assessment = Assessment.of({**parse_options(arguments.set), "model": arguments.estimator})
    faults.raise_any()
    folder = None
    if arguments.output:
        from simstudy.cli.diagnose import claimed

        folder = claimed(arguments.output)
    usual_peels = min(_USUAL_PEELS, len(stock.catch.years) - 3) if folder else 0
    request = Request(
        peels=usual_peels if arguments.peels is None else arguments.peels,
        thresholds=() if kind == "marginal" else (arguments.threshold,),
        detail=bool(folder),
    ).checked(stock)
    with faults.gathering(f"{arguments.folder}: {arguments.estimator}"):
        estimate = _attempt(assessment, stock, request)
        if estimate.converged and request.thresholds and kind not in estimate.intervals:
            raise InputError(f"it has no {kind} intervals; only state-space models do")
    faults.raise_any()

    document = json.dumps(_without_nan(as_document(stock, estimate, request.peels, kind)))
    print(document if arguments.json else describe(stock, estimate, kind))
    if estimate.message:
        print(
            f"{'warning' if estimate.converged else 'error'}: {estimate.message}", file=sys.stderr
        )
    if failed := sum(not peel.converged for peel in estimate.peels):
        print(f"warning: {failed} peels failed, so there is no Mohn's rho", file=sys.stderr)
    if folder and estimate.converged:
        from simstudy.cli.diagnose import write_fit

        folder.write("fit.json", document.encode())
        write_fit(folder, assessment.assumptions.applied_to(stock), estimate, kind)
    return int(not estimate.converged)


def _attempt(assessment: Assessment, stock: Stock, request: Request) -> Estimate:
    try:
        return assessment(stock, request)
    except InputError:
        raise
    except Exception as error:
        raise RunError(f"the estimator raised {type(error).__name__}: {error}") from None


def series_of(estimate: Estimate, kind: str) -> dict[str, tuple[Any, Any]]:
    """Each series with its log standard error, for that kind of interval."""
    source = estimate.intervals.get(kind, estimate)
    names = (name for name in SERIES if name in source.quantities)
    return {
        n: (source.quantities[n], source.log_se.get(n, np.nan * source.quantities[n]))
        for n in names
    }


def as_document(stock: Stock, estimate: Estimate, peels: int, kind: str) -> dict[str, Any]:
    series, nothing = series_of(estimate, kind), [np.full(len(stock.years), np.nan)] * 2
    document = {
        "converged": estimate.converged,
        "status": estimate.status.label,
        "message": estimate.message,
        "max_gradient": estimate.max_gradient,
        "nll": estimate.nll,
        "aic": estimate.aic,
        "years": list(stock.years),
        "parameters": [asdict(parameter) for parameter in estimate.parameters],
        "statistics": dict(estimate.statistics),
        "intervals": kind,
        **{
            name: dict(zip(("estimate", "log_se"), series.get(name, nothing), strict=True))
            for name in SERIES
        },
    }
    if peels:
        document["mohn"] = {
            "peels": peels,
            **{name: mohn_rho(estimate, name) for name in SERIES[:3]},
        }
    return document


def _without_nan(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_nan(each) for key, each in value.items()}
    if isinstance(value, list | np.ndarray):
        return [_without_nan(each) for each in value]
    if isinstance(value, float | np.floating):
        return float(value) if math.isfinite(value) else None
    return value


def _number(value: float) -> str:
    return (
        "-"
        if math.isnan(value)
        else f"{value:,.0f}"
        if 1000 <= abs(value) < 1e12
        else f"{value:.4g}"
    )


def describe(stock: Stock, estimate: Estimate, kind: str = "marginal") -> str:
    blocks = [
        f"{stock.name}: {estimate.status.label}, nll {estimate.nll:.5f}, AIC {estimate.aic:.3f}, "
        f"max gradient {estimate.max_gradient:.1e}"
    ]
    if estimate.parameters:
        rows = [
            (p.key, f"{p.estimate:.4f}", "on boundary" if p.at_boundary else _number(p.se))
            for p in estimate.parameters
        ]
        blocks.append(aligned([("parameter", "estimate", "se"), *rows]))
    if estimate.statistics:
        blocks.append(
            aligned([(name, f"{value:.4g}") for name, value in estimate.statistics.items()])
        )
    if estimate.converged and (series := series_of(estimate, kind)):
        table = [["year", *series]]
        for row, year in list(enumerate(stock.years))[-_YEARS_SHOWN:]:
            table.append(
                [str(year), *(_with_interval(v[row], se[row]) for v, se in series.values())]
            )
        blocks.append(f"The last years, with {kind} 95% intervals\n{aligned(table)}")
    if estimate.peels:
        rhos = ", ".join(f"{name} {_number(mohn_rho(estimate, name))}" for name in SERIES[:3])
        blocks.append(f"Mohn's rho over {len(estimate.peels)} peels: {rhos}")
    return "\n\n".join(blocks)


def _with_interval(value: float, log_se: float) -> str:
    if math.isnan(value + log_se):
        return _number(value)
    margin = math.exp(min(Z_95 * log_se, 700))
    return f"{_number(value)} ({_number(value / margin)} to {_number(value * margin)})"
