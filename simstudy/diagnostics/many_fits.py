"""Diagnostics that need many fits: jitter, profiles, sensitivity and model comparison."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from simstudy.diagnostics.running import Diagnostic, as_sam_fits_it, converged_fit, fit_all
from simstudy.errors import InputError, RunError, unknown
from simstudy.files.beside import Location
from simstudy.files.reading import as_stock
from simstudy.management.reference_points import ReferencePoint, reference_points
from simstudy.metrics.scoring import last_present
from simstudy.plots import fit as draw
from simstudy.plots import fit as refits
from simstudy.plots.advice import kobe_basis, kobe_overlay, kobe_path
from simstudy.plugins.agreement import stock_to_fit
from simstudy.plugins.assessment import Assessment
from simstudy.plugins.building import StudyTable, warn_of_idle, with_option
from simstudy.plugins.family import estimator_table
from simstudy.protocols.estimate import SERIES, Estimate
from simstudy.protocols.estimator import Assesses, Request
from simstudy.stock.stock import Stock

_SAME_OPTIMUM = 0.01
_NO_TEST = (
    " This is not a test of misreporting: with honest catch, AIC chooses each unnecessary catch "
    "scale about one time in six even if the model is right, far more often after a steep change "
    "in F, and nearly always if natural mortality or catchability has changed."
)


def _outcomes(estimates: Sequence[Estimate]) -> pd.DataFrame:
    rows = []
    for estimate in _in_common_years(estimates):
        series = {
            name: estimate.quantities[name]
            for name in SERIES
            if estimate.converged and name in estimate.quantities
        }
        last = {f"last_{name}": values[last_present(values)] for name, values in series.items()}
        rows.append(
            {
                "status": estimate.status.label,
                "nll": estimate.nll if estimate.converged else np.nan,
                **last,
            }
        )
    table = pd.DataFrame(rows)
    messages = [estimate.message for estimate in estimates]
    return table.assign(message=messages) if any(messages) else table


def _in_common_years(estimates: Sequence[Estimate]) -> list[Estimate]:
    """Keep each series only in the years that all fits have, as one without a survey may not."""
    fitted = [estimate.quantities for estimate in estimates if estimate.converged]
    gaps = {
        name: sum(0 * quantities[name] for quantities in fitted if name in quantities)
        for name in SERIES
    }
    return [
        replace(fit, quantities={n: v + gaps.get(n, 0) for n, v in fit.quantities.items()})
        for fit in estimates
    ]


def _warn_of_idle(
    stock: Stock, tables: Sequence[StudyTable], varied: str, options: StudyTable | None
) -> dict[str, str]:
    """Warn of the options that have no effect in any table, and return them, `varied` included."""
    first, *others = (Assessment.of(table).idle_options(table, stock) for table in tables)
    idle = {name: why for name, why in first.items() if all(name in other for other in others)}
    warn_of_idle({name: why for name, why in idle.items() if name != varied})
    if varied in (options or {}):
        warn_of_idle({f"the given {varied}": "it is the option that is varied"})
    return idle


def jitter(
    stock: Location | Stock,
    estimator: str | type | None = None,
    options: StudyTable | None = None,
    *,
    starts: int = 100,
    spread: float = 0.25,
    seed: int = 1,
    workers: int | None = None,
    client: Any = None,
) -> Diagnostic:
    """Refit a stock from jittered starting values, to see whether its optimum is the best.

    A refit that fails is not tried again from other starting values.

    Args:
        stock: A `Stock`, or the path of a saved fit, FLR objects, an ASAP3 file or a folder.
        estimator: A name from `simstudy list`, or a class. The default is the stock's own model.
        options: The estimator's options, such as `{"m_multiplier": 1.2}`.
        starts: The number of refits, each from its own starting values.
        spread: The coefficient of variation of the jitter. Each starting value is drawn from a
            normal distribution around the estimate, with a standard deviation of `spread` times the
            estimate's absolute value.
        seed: The random seed.
        workers: The number of processes on this computer. The default is one for each core, as far
            as memory allows.
        client: Any `distributed.Client`, or the address of a Dask scheduler, to use instead of
            `workers`.

    Returns:
        A `Diagnostic`. Its `table` has each refit's `status`, negative log likelihood `nll`,
            `nll_change` from the original fit, and terminal-year estimates, and `figures["jitter"]`
            draws the changes. Its `finding` counts the refits that reach the same optimum, a better
            one or a worse one.
    """
    data, table = as_sam_fits_it(stock, estimator, options)
    if not (1 <= starts <= 100_000 and spread > 0 and seed >= 0):
        raise InputError(
            "`starts` must be from 1 to 100,000, `spread` above 0 and `seed` at least 0"
        )
    if not isinstance(Assessment.of(table).estimator, Assesses):
        raise InputError("this estimator takes no starting values, so it cannot be jittered")
    base, rng = converged_fit(data, table, Request()), np.random.default_rng(seed)
    requests = [
        Request(
            start={p.key: rng.normal(p.estimate, spread * abs(p.estimate)) for p in base.parameters}
        )
        for _ in range(starts)
    ]
    outcomes = _outcomes(fit_all([(data, table, request) for request in requests], workers, client))
    outcomes.insert(0, "start", range(1, starts + 1))
    outcomes.insert(3, "nll_change", change := outcomes["nll"] - base.nll)
    finding = (
        f"Of {starts} refits, {(change.abs() <= _SAME_OPTIMUM).sum()} reached the same optimum "
        f"(negative log likelihood {base.nll:.3f}), "
        f"{(change < -_SAME_OPTIMUM).sum()} a better one, "
        f"{(change > _SAME_OPTIMUM).sum()} a worse one, "
        f"and {change.isna().sum()} failed."
    )
    figures = {"jitter": refits.jitter(outcomes)}
    return Diagnostic(outcomes, figures, finding, title=f"Jitter of {data.name}")


def profile(
    stock: Location | Stock,
    estimator: str | type | None = None,
    options: StudyTable | None = None,
    *,
    over: str = "m_shift",
    values: Sequence[float] | None = None,
    workers: int | None = None,
    client: Any = None,
) -> Diagnostic:
    """Profile the likelihood over natural mortality or a parameter, by source of data.

    Args:
        stock: A `Stock`, or the path of a saved fit, FLR objects, an ASAP3 file or a folder.
        estimator: A name from `simstudy list`, or a class. The default is the stock's own model.
        options: The estimator's options, such as `{"m_multiplier": 1.2}`.
        over: The key of the parameter to hold fixed, as `simstudy fit` prints it, or `"m_shift"`
            for an amount added to natural mortality.
        values: The values to fit at. The default is shifts from -0.1 to 0.35 in steps of 0.05, as
            far as they leave natural mortality positive, or 13 values within 3 standard errors of
            the parameter's estimate.
        workers: The number of processes on this computer. The default is one for each core, as far
            as memory allows.
        client: Any `distributed.Client`, or the address of a Dask scheduler, to use instead of
            `workers`.

    Returns:
        A `Diagnostic`. For each `value`, its `table` has the `status`, the negative log likelihood
            `nll`, the part of it from each source of data, and the terminal-year estimates.
            `figures["profile"]` draws the profiles.
    """
    data, table = as_sam_fits_it(stock, estimator, options)
    given = [] if values is None else list(map(float, values))
    if over == "m_shift":
        _warn_of_idle(data, [table], over, options)
        usual = np.arange(-10, 36, 5) / 100
        grid = given or usual[usual + np.nanmin(data.natural_mortality) > 0].tolist()
        trials = [(data, {**table, over: value}, Request(detail=True)) for value in grid]
    else:
        parameters = {
            parameter.key: parameter
            for parameter in converged_fit(data, table, Request()).parameters
        }
        if over not in parameters:
            raise InputError(unknown("parameter", over, ["m_shift", *parameters]))
        centre = parameters[over]
        if not given and np.isnan(centre.se):
            raise InputError(
                f"{over} has no standard error from which to choose a range; give the values to "
                "profile over"
            )
        grid = given or (centre.estimate + centre.se * np.linspace(-3, 3, 13)).tolist()
        trials = [(data, table, Request(detail=True, hold={over: value})) for value in grid]
    estimates = fit_all(trials, workers, client)
    by_source = pd.DataFrame([dict(e.detail.nll_by_source) if e.detail else {} for e in estimates])
    outcomes = pd.concat(
        [pd.DataFrame({"value": grid}), _outcomes(estimates), by_source.add_prefix("nll ")], axis=1
    )
    if outcomes["nll"].isna().all():
        raise RunError(f"no fit of the profile converged: {estimates[0].message}")
    best = outcomes.loc[outcomes["nll"].idxmin()]
    finding = (
        f"The negative log likelihood is lowest, {best['nll']:.3f}, at {over} = "
        f"{best['value']:.4g}. {outcomes['nll'].isna().sum()} of the {len(grid)} fits failed."
    )
    figures = {"profile": refits.profile(outcomes, over)}
    return Diagnostic(outcomes, figures, finding, title=f"Profile of {data.name} over {over}")


def sensitivity(
    stock: Location | Stock,
    estimator: str | type | None = None,
    options: StudyTable | None = None,
    *,
    option: str,
    values: Sequence[Any],
    workers: int | None = None,
    client: Any = None,
) -> Diagnostic:
    """Refit a stock at each of several values of one option of the estimator.

    Args:
        stock: A `Stock`, or the path of a saved fit, FLR objects, an ASAP3 file or a folder.
        estimator: A name from `simstudy list`, or a class. The default is the stock's own model.
        options: The estimator's other options, which stay the same in every fit.
        option: The option to vary, such as `"m_multiplier"`.
        values: The option's values.
        workers: The number of processes on this computer. The default is one for each core, as far
            as memory allows.
        client: Any `distributed.Client`, or the address of a Dask scheduler, to use instead of
            `workers`.

    Returns:
        A `Diagnostic`. For each value, its `table` has the `status`, the negative log likelihood
            `nll`, the terminal-year and the mean estimates, and the reference points. Its `figures`
            are `sensitivity`, `sensitivity_summary` and, if the fits have reference points in
            common, the Kobe plot `sensitivity_kobe`.
    """
    data = as_stock(stock)
    if not len(values):
        raise InputError("sensitivity needs at least one value")
    trials = [
        (
            data,
            with_option(estimator_table(data, estimator, options), option, value),
            Request(detail=True),
        )
        for value in values
    ]
    if why := _warn_of_idle(data, [table for _, table, _ in trials], option, options).get(option):
        raise InputError(f"{option} has no effect, because {why}")
    estimates = fit_all(trials, workers, client)
    fitted = {
        str(value): estimate
        for value, estimate in zip(values, estimates, strict=True)
        if estimate.converged
    }
    if not fitted:
        raise RunError(f"no fit converged: {estimates[0].message}")
    rows: list[dict[str, float]] = []
    points: dict[int, list[ReferencePoint]] = {}
    comparable = _in_common_years(estimates)
    for at, ((_, table, _), estimate) in enumerate(zip(trials, estimates, strict=True)):
        known = comparable[at].quantities if estimate.converged else {}
        rows.append(
            {f"mean_{name}": float(np.nanmean(known[name])) for name in SERIES if name in known}
        )
        if {"f_at_age", *SERIES} <= known.keys():
            assumed = Assessment.of(table).assumptions.applied_to(data)
            points[at] = reference_points(assumed, estimate)
            rows[-1] |= {point.name: point.estimate for point in points[at]}
    # Only the points that exist in every fit can be a common basis.
    basis = kobe_basis(
        [min(same, key=lambda p: p.estimate > 0) for same in zip(*points.values(), strict=True)]
    )
    paths = {at: kobe_path(comparable[at], of_fit, basis) for at, of_fit in points.items() if basis}
    for at, path in paths.items():
        ssb, f = (float(series[last_present(series)]) for series in path)
        rows[at] |= {f"last_ssb_over_SSB{basis}": ssb, f"last_fbar_over_F{basis}": f}
    outcomes = pd.concat(
        [pd.DataFrame({option: list(values)}), _outcomes(estimates), pd.DataFrame(rows)], axis=1
    )
    finding = f"{len(fitted)} of {len(values)} fits converged."
    if "last_ssb" in outcomes:
        least, most = outcomes["last_ssb"].min(), outcomes["last_ssb"].max()
        finding += f" Terminal-year SSB ranges from {least:,.0f} to {most:,.0f}."
    figures = {
        "sensitivity": draw.overlay(data, fitted, option),
        "sensitivity_summary": refits.sensitivity(outcomes, option),
    }
    if paths:
        labelled = {str(values[at]): path for at, path in paths.items()}
        figures["sensitivity_kobe"] = kobe_overlay(labelled, basis, option)
    return Diagnostic(outcomes, figures, finding, title=f"Sensitivity of {data.name} to {option}")


def compare(
    stock: Location | Stock,
    candidates: Mapping[str, StudyTable],
    *,
    workers: int | None = None,
    client: Any = None,
) -> Diagnostic:
    """Compare models of one stock by Akaike's and the Bayesian information criterion.

    Models that are fitted to different observations cannot be compared, and are refused.

    Args:
        stock: A `Stock`, or the path of a saved fit, FLR objects, an ASAP3 file or a folder.
        candidates: Two or more models, by names of your choice. Each is an estimator's table as in
            a study file, such as `{"model": "sam-fixed", "last_years": 5}` or
            `{"config": "rival.cfg"}`.
        workers: The number of processes on this computer. The default is one for each core, as far
            as memory allows.
        client: Any `distributed.Client`, or the address of a Dask scheduler, to use instead of
            `workers`.

    Returns:
        A `Diagnostic`. For each `candidate`, its `table` has the `status`, the negative log
            likelihood `nll`, the number of `parameters`, `aic`, `delta_aic`, `bic`, `delta_bic` and
            the terminal-year estimates. `figures["comparison"]` overlays the fits.
    """
    if len(candidates) < 2:
        raise InputError("a comparison needs at least two candidates")
    data = stock_to_fit(as_stock(stock), *candidates.values())
    trials = [(data, table, Request()) for table in candidates.values()]
    for table in candidates.values():
        warn_of_idle(Assessment.of(table).idle_options(table, data))
    estimates = fit_all(trials, workers, client)
    fitted = {
        name: estimate
        for name, estimate in zip(candidates, estimates, strict=True)
        if estimate.converged
    }
    if not fitted or all(np.isnan(estimate.nll) for estimate in fitted.values()):
        raise RunError(f"no candidate gave a likelihood: {estimates[0].message}")
    first = next(iter(fitted))
    for name, estimate in fitted.items():
        if estimate.likelihood_of != fitted[first].likelihood_of:
            raise InputError(
                f"{first!r} and {name!r} are fitted to different observations, "
                "so AIC and BIC cannot compare them"
            )
    table = _outcomes(estimates)
    table.insert(0, "candidate", list(candidates))
    table.insert(3, "parameters", [len(estimate.parameters) for estimate in estimates])
    for at, name in ((4, "aic"), (6, "bic")):
        scores = pd.Series(
            [getattr(estimate, name) if estimate.converged else np.nan for estimate in estimates]
        )
        table.insert(at, name, scores)
        table.insert(at + 1, f"delta_{name}", scores - scores.min())
    choices = (
        f"{name.upper()} chooses {table.loc[table[name].idxmin(), 'candidate']!r}"
        for name in ("aic", "bic")
        if table[name].notna().any()
    )
    finding = "; ".join(choices) + "."
    if _differ_in_scale(list(fitted.values())):
        finding += _NO_TEST
    figures = {"comparison": draw.overlay(data, fitted, "Candidate")}
    return Diagnostic(table, figures, finding, title=f"Comparison of models of {data.name}")


def _differ_in_scale(estimates: Sequence[Estimate]) -> bool:
    scales = [estimate.quantities.get("scale", 1.0) for estimate in estimates]
    return not all(np.allclose(scale, scales[0], equal_nan=True) for scale in scales)
