"""Does it matter? The stock's status and its advice under each explanation."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from simstudy.arrays import Floats
from simstudy.management.per_recruit import advice_log_se, advised_catch
from simstudy.management.spr_proxy import stock_status
from simstudy.metrics.coverage import WIDEST_LOG_SE
from simstudy.metrics.errors import percent_error
from simstudy.metrics.retrospective import mohn_rho
from simstudy.protocols.estimate import ESTIMATED_BIOLOGY, Estimate, Status
from simstudy.protocols.evidence import Explanation
from simstudy.protocols.metric import SHARED_BIOLOGY
from simstudy.protocols.quantities import Z_95
from simstudy.reporting.monte_carlo import resampling_error
from simstudy.stock.stock import Stock
from simstudy.stock.true_catch import last_catch_scale

_OF_STATUS = [
    "explanation",
    "quantity",
    "year",
    "estimate",
    "low",
    "high",
    "mohn_rho",
    "as_reported",
]
_median = partial(np.median, axis=-1)


def status_table(explanations: Sequence[Explanation], fbar: float | None) -> pd.DataFrame:
    """SSB, Fbar and the advised true catch in the last catch year, with 95% intervals.

    The advice is also given `as_reported`, which is what a TAC would have to be. Second optima are
    left out, and what is not identifiable has no figures. In the United States' terms there is also
    full F, and it and SSB as multiples of their proxies.
    """

    def figures(
        stock: Stock, estimate: Estimate
    ) -> Iterator[tuple[str, float, float, float, float]]:
        last = stock.last_catch_row
        for name in ("ssb", "fbar"):
            log_se = estimate.log_se[name][last] if name in estimate.log_se else math.nan
            yield name, estimate.quantities[name][last], log_se, mohn_rho(estimate, name), math.nan
        if status := stock_status(stock, estimate):
            log_se = estimate.log_se["full_f"][last] if "full_f" in estimate.log_se else math.nan
            yield "full_f", status.full_f, log_se, math.nan, math.nan
            yield "f_over_proxy", status.f_ratio, math.nan, math.nan, math.nan
            yield "ssb_over_proxy", status.ssb_ratio, math.nan, math.nan, math.nan
        advice = (
            advised_catch(stock, estimate.quantities, fbar),
            advice_log_se(stock, estimate, fbar),
        )
        yield "advice", *advice, math.nan, _as_reported(stock, estimate, fbar)

    rows = []
    for fit in explanations:
        if fit.optimum > 1 or not fit.is_identifiable:
            continue
        year = fit.stock.catch_years[-1]
        for name, value, log_se, rho, as_reported in figures(fit.stock, fit.estimate):
            if log_se > WIDEST_LOG_SE:
                value = as_reported = math.nan
            low, high = value * np.exp(Z_95 * log_se * np.array([-1, 1]))
            rows.append((fit.cause, name, year, value, low, high, rho, as_reported))
    return pd.DataFrame(rows, columns=_OF_STATUS)


def _as_reported(stock: Stock, estimate: Estimate, fbar: float | None) -> float:
    """The reported part of the advised catch, if the last catch scale at each age goes on."""
    values = dict(estimate.quantities)
    if last := last_catch_scale(stock, values):
        name = ESTIMATED_BIOLOGY["catch_weight"]
        values[name] = values.get(name, stock.catch_weight) / values["scale"][last[0]]
    return advised_catch(stock, values, fbar)


def advice_errors(stock: Stock, fits: xr.Dataset, fbar: float | None) -> pd.DataFrame:
    """The median percent error of advice, from acting on each explanation when each is true."""
    if fbar is None:
        errors = fits["advice_error"].to_numpy()
    else:
        advised, right = (_advice(stock, fits, side, fbar) for side in ("", "true_"))
        errors = percent_error(advised, right)
    errors = np.where(fits["status"] == Status.CONVERGED, errors, np.nan)
    rows = []
    for true_cause, of_truth in zip(fits["operating_model"].values, errors, strict=True):
        for acted_on, own in zip(fits["estimator"].values, of_truth, strict=True):
            known = own[np.isfinite(own)]
            rows.append(
                {
                    "true_cause": str(true_cause),
                    "acted_on": str(acted_on),
                    "median_error": _median(known) if len(known) else math.nan,
                    "mcse": resampling_error(known, _median) if len(known) else math.nan,
                    "n": len(known),
                    "failed": len(own) - len(known),
                }
            )
    return pd.DataFrame(rows)


def _advice(stock: Stock, fits: xr.Dataset, side: str, fbar: float) -> Floats:
    def of_one(n: Floats, f: Floats, m: Floats, *others: Floats) -> float:
        biology: dict[str, Any] = dict(zip(SHARED_BIOLOGY, others, strict=False))
        quantities = {"n_at_age": n, "f_at_age": f, "fbar": others[-1]}
        return advised_catch(replace(stock, natural_mortality=m, **biology), quantities, fbar)

    tables = [fits[side + name] for name in ("n_at_age", "f_at_age", "natural_mortality")]
    tables += [fits[name] for name in SHARED_BIOLOGY]
    fbars = fits["truth" if side else "estimate"].sel(quantity="fbar", drop=True)
    axes = [["year", "age"]] * len(tables) + [["year"]]
    with np.errstate(invalid="ignore"):
        advice = xr.apply_ufunc(of_one, *tables, fbars, input_core_dims=axes, vectorize=True)
    return advice.transpose(*fits["status"].dims).to_numpy()
