"""One stock and its estimate as they are printed: in words and tables, or as JSON."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from simstudy.management.spr_proxy import StockStatus, full_f
from simstudy.metrics.retrospective import mohn_rho
from simstudy.printing import aligned, number
from simstudy.protocols.detail import YearEffects
from simstudy.protocols.estimate import SERIES, STORED_SERIES, Estimate, series_names
from simstudy.protocols.quantities import Z_95
from simstudy.reporting.documents import as_json
from simstudy.reporting.numbers import with_interval
from simstudy.stock.statement import statement_rows
from simstudy.stock.stock import Stock

_YEARS_SHOWN = 5


def series_of(estimate: Estimate, kind: str) -> dict[str, tuple[Any, Any]]:
    """Each series with its log standard error, for that kind of interval."""
    source = estimate.intervals.get(kind, estimate)
    names = series_names(source.quantities)
    return {
        n: (source.quantities[n], source.log_se.get(n, np.nan * source.quantities[n]))
        for n in names
    }


def estimate_as_json(
    stock: Stock, estimate: Estimate, peels: int, kind: str, status: StockStatus | None = None
) -> str:
    series, nothing = series_of(estimate, kind), [np.full(len(stock.years), np.nan)] * 2

    def with_errors(name: str) -> dict[str, Any]:
        return dict(zip(("estimate", "log_se"), series.get(name, nothing), strict=True))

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
        **{name: with_errors(name) for name in STORED_SERIES},
        "further_quantities": {n: with_errors(n) for n in series if n not in STORED_SERIES},
    }
    if status:
        document["full_f"] = dict(zip(("estimate", "log_se"), _full_f(estimate, kind), strict=True))
        document["spr_proxy"] = vars(status.proxy)
        names = ("year", "full_f", "ssb", "f_ratio", "ssb_ratio")
        document["stock_status"] = {name: getattr(status, name) for name in names}
    if estimate.year_effects:
        document["year_effects"] = [survey.estimates for survey in estimate.year_effects]
    if peels:
        document["mohn"] = {
            "peels": peels,
            **{name: mohn_rho(estimate, name) for name in SERIES[:3]},
        }
    return as_json(document, stock)


def _full_f(estimate: Estimate, kind: str) -> tuple[Any, Any]:
    """It has standard errors only if the estimator reports it."""
    values = full_f(estimate.quantities)
    return series_of(estimate, kind).get("full_f", (values, np.nan * values))


def _status(status: StockStatus) -> str:
    proxy = status.proxy
    if math.isnan(proxy.full_f):
        return f"There is no {proxy.name}, because no F makes SSB per recruit so low."
    of_ssb = f"SSB{proxy.percent:g}%"
    rows = [
        (f"{proxy.name}, as a full F", number(proxy.full_f)),
        (f"{proxy.name}, as an Fbar", number(proxy.fbar)),
        (f"{of_ssb}, at the mean recruitment", number(proxy.ssb)),
        (f"yield at {proxy.name}", number(proxy.catch)),
        (f"full F in {status.year} over {proxy.name}", number(status.f_ratio, 3)),
        (f"SSB in {status.year} over {of_ssb}", number(status.ssb_ratio, 3)),
    ]
    heading = "Reference points and status, with the mean F at age and biology of the last 5 years"
    return f"{heading}\n{aligned(rows)}"


def describe(
    stock: Stock, estimate: Estimate, kind: str = "marginal", status: StockStatus | None = None
) -> str:
    blocks = [
        f"{stock.name}: {estimate.status.label}, negative log likelihood {estimate.nll:.5f}, "
        f"AIC {estimate.aic:.3f}, max gradient {estimate.max_gradient:.1e}"
    ]
    if estimate.parameters:
        rows = [
            (p.key, f"{p.estimate:.4f}", "on boundary" if p.at_boundary else number(p.se))
            for p in estimate.parameters
        ]
        blocks.append(aligned([("parameter", "estimate", "standard error"), *rows]))
    if estimate.statistics:
        blocks.append(
            aligned([(name, f"{value:.4g}") for name, value in estimate.statistics.items()])
        )
    series = {name: pair for name, pair in series_of(estimate, kind).items() if name in SERIES}
    if status:
        series["full_f"] = _full_f(estimate, kind)
    if estimate.converged and series:
        table = [["year", *series]]
        for row, year in list(enumerate(stock.years))[-_YEARS_SHOWN:]:
            table.append(
                [str(year), *(_with_interval(v[row], se[row]) for v, se in series.values())]
            )
        blocks.append(f"The last years, with {kind} 95% confidence intervals\n{aligned(table)}")
    if status:
        blocks.append(_status(status))
    if estimate.year_effects:
        blocks.append(_year_effects(estimate.year_effects))
    if estimate.peels:
        rhos = ", ".join(f"{name} {number(mohn_rho(estimate, name))}" for name in SERIES[:3])
        heading = f"Mohn's rho over {len(estimate.peels)} retrospective peels: {rhos}"
        blocks.append("\n".join([heading, *estimate.peel_failures]))
    return "\n\n".join(blocks)


def _year_effects(surveys: Sequence[YearEffects]) -> str:
    heading = (
        "Survey year effects, from a further fit whose negative log likelihood is "
        f"{surveys[0].nll_gain:.2f} lower"
    )
    names = ("survey", "standard deviation", "standard error", "autocorrelation", "standard error")
    rows = [
        (
            s.survey,
            *("-" if math.isnan(v) else f"{v:.3f}" for v in (s.sd, s.sd_se, s.rho, s.rho_se)),
        )
        for s in surveys
    ]
    return f"{heading}\n{aligned([names, *rows])}"


def _with_interval(value: float, log_se: float) -> str:
    margin = math.exp(min(Z_95 * log_se, 700))
    return with_interval(value, value / margin, value * margin, number)


def statement(record: Mapping[str, Any], *, warnings: bool = True) -> str:
    rows = [("", *row) for row in statement_rows(record, warnings=warnings)]
    return f"What was read:\n{aligned(rows, left=3)}\n"
