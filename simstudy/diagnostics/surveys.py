"""Diagnostics of the surveys: their year effects, and what the fit would be without each."""

from typing import Any

import numpy as np
import pandas as pd

from simstudy.diagnostics.running import (
    Diagnostic,
    as_sam_fits_it,
    check_trial,
    converged_fit,
    fit_all,
)
from simstudy.errors import InputError, listed
from simstudy.files.beside import Location
from simstudy.plots import fit as draw
from simstudy.plugins.assessment import Assessment
from simstudy.plugins.building import StudyTable
from simstudy.protocols.estimate import NO_YEAR_EFFECTS, SERIES, Estimate
from simstudy.protocols.estimator import Request
from simstudy.protocols.quantities import Z_95
from simstudy.stock.stock import Stock

_NOT_FITTED = "not_fitted"


def year_effects(
    stock: Location | Stock, estimator: str | type | None = None, options: StudyTable | None = None
) -> Diagnostic:
    """Estimate each survey's year effects, which are errors that are common to all its ages.

    The model is fitted again with them as random effects, which follow a stationary AR(1).

    Args:
        stock: A `Stock`, or the path of a saved fit, FLR objects, an ASAP3 file or a folder.
        estimator: A state-space model from `simstudy list`. The default is the stock's own.
        options: The estimator's options, such as `{"m_multiplier": 1.2}`.

    Returns:
        A `Diagnostic`. For each `survey`, its `table` has the effects' standard deviation `sd` and
            autocorrelation `rho`, with their standard errors `sd_se` and `rho_se`.
            `figures["year_effects"]` draws each year's effect.
    """
    data, table = as_sam_fits_it(stock, estimator, options)
    return year_effects_of(data, converged_fit(data, table, Request(year_effects=True)))


def year_effects_of(stock: Stock, estimate: Estimate) -> Diagnostic:
    if not (surveys := estimate.year_effects):
        raise InputError(f"{stock.name}: {NO_YEAR_EFFECTS}")
    gain, count = surveys[0].nll_gain, 2 * len(surveys)
    finding = (
        f"Year effects lower the negative log likelihood by {gain:.2f} with {count} more "
        f"parameters, so AIC {'favours' if gain > count else 'does not favour'} them. An "
        'operating model simulates with them if its sampling has year_effect_sd = "fitted".'
    )
    table = pd.DataFrame(survey.estimates for survey in surveys)
    figures = {"year_effects": draw.year_effects(surveys)}
    return Diagnostic(table, figures, finding, title=f"Survey year effects of {stock.name}")


def leave_out(
    stock: Location | Stock,
    estimator: str | type | None = None,
    options: StudyTable | None = None,
    *,
    workers: int | None = None,
    client: Any = None,
) -> Diagnostic:
    """Refit a stock without each of its surveys in turn, as SAM's `leaveout` does.

    Args:
        stock: A `Stock`, or the path of a saved fit, FLR objects, an ASAP3 file or a folder.
        estimator: A name from `simstudy list`, or a class. The default is the stock's own model.
        options: The estimator's options, such as `{"m_multiplier": 1.2}`.
        workers: The number of processes on this computer. The default is one for each core, as far
            as memory allows.
        client: Any `distributed.Client`, or the address of a Dask scheduler, to use instead of
            `workers`.

    Returns:
        A `Diagnostic`. Its `table` has a row for the full fit, and one for each survey that is
            `left_out`. Each has the `status`, the negative log likelihood `nll`, the estimates of
            the last `year` of the catch, and their percent changes, such as `ssb_change`.
            `figures["leave_out"]` draws the refits over the full fit.
    """
    data, table = as_sam_fits_it(stock, estimator, options)
    assumptions = Assessment.of(table).assumptions
    names = list(dict.fromkeys(survey.name for survey in assumptions.applied_to(data).surveys))
    if len(names) < 2:
        raise InputError(f"{data.name}: it has only one survey, so none can be left out")
    full = converged_fit(data, table, Request())
    tables, refusals = {}, {}
    for name in names:
        reduced = {**table, "without_surveys": [*assumptions.left_out, name]}
        try:
            check_trial(data, reduced)
            tables[name] = reduced
        except InputError as error:
            refusals[name] = str(error)
    refits = fit_all([(data, reduced, Request()) for reduced in tables.values()], workers, client)
    without, year = dict(zip(tables, refits, strict=True)), data.catch_years[-1]
    rows = [
        {"left_out": name, "status": fit.status.label, "year": year}
        | (_against(fit, full, data.years.index(year)) if fit.converged else {})
        for name, fit in {"(none)": full, **without}.items()
    ]
    rows += [{"left_out": name, "status": _NOT_FITTED, "year": year} for name in refusals]
    outcomes = pd.DataFrame(rows)
    if any(messages := [*(fit.message for fit in (full, *refits)), *refusals.values()]):
        outcomes["message"] = messages
    fitted = {name: fit for name, fit in without.items() if fit.converged}
    figures = {"leave_out": draw.leave_out(data, full, fitted)}
    finding = _finding(outcomes, full, data.years.index(year))
    return Diagnostic(outcomes, figures, finding, title=f"Fits to {data.name} without each survey")


def _against(fit: Estimate, full: Estimate, row: int) -> dict[str, float]:
    last = {name: fit.quantities[name][row] for name in SERIES[:3] if name in fit.quantities}
    with np.errstate(all="ignore"):
        changes = {f"{n}_change": 100 * (last[n] / full.quantities[n][row] - 1) for n in last}
    return {"nll": fit.nll, **last, **changes}


def _finding(outcomes: pd.DataFrame, full: Estimate, row: int) -> str:
    refits, sentences = outcomes.iloc[1:], []
    if "ssb_change" in refits and refits["ssb_change"].notna().any():
        most = refits.loc[refits["ssb_change"].abs().idxmax()]
        sentences.append(
            f"SSB in {most['year']} moves most without {most['left_out']!r}, by "
            f"{most['ssb_change']:+.1f}%."
        )
        if np.isfinite(log_se := full.log_se.get("ssb", np.full(row + 1, np.nan))[row]):
            is_outside = np.abs(np.log1p(refits["ssb_change"] / 100)) > Z_95 * log_se
            outside = listed(map(repr, refits.loc[is_outside, "left_out"]))
            sentences.append(
                f"It leaves the full fit's 95% interval without {outside}."
                if outside
                else "Every refit that converged stays within the full fit's 95% interval."
            )
    if failed := refits.loc[
        ~refits["status"].isin(["converged", _NOT_FITTED]), "left_out"
    ].tolist():
        sentences.append(f"The fit failed without {listed(map(repr, failed))}.")
    if needed := refits.loc[refits["status"] == _NOT_FITTED, "left_out"].tolist():
        sentences.append(f"This model cannot be fitted without {listed(map(repr, needed))}.")
    return " ".join(
        [*sentences, "The refits have different data, so their nll cannot be compared."]
    )
