"""Diagnostics that need one fit: residuals, the retrospective and reference points."""

from dataclasses import asdict

import numpy as np
import pandas as pd

from simstudy.diagnostics.running import Diagnostic, as_sam_fits_it, converged_fit
from simstudy.errors import InputError
from simstudy.files.beside import Location
from simstudy.files.reading import as_stock
from simstudy.management import reference_points as points_of
from simstudy.plots import fit as draw
from simstudy.plots.advice import kobe, kobe_basis
from simstudy.plugins.assessment import Assessment
from simstudy.plugins.building import StudyTable
from simstudy.plugins.family import estimator_table
from simstudy.printing import Excerpt
from simstudy.protocols.estimate import SERIES, Estimate
from simstudy.protocols.estimator import Request
from simstudy.reporting.numbers import WORDS
from simstudy.stock.stock import Stock


def residuals(
    stock: Location | Stock, estimator: str | type | None = None, options: StudyTable | None = None
) -> Diagnostic:
    """Fit a stock, and compute its residuals and process errors.

    Args:
        stock: A `Stock`, or the path of a saved fit, FLR objects, an ASAP3 file or a folder.
        estimator: A name from `simstudy list`, or a class. The default is the stock's own model.
        options: The estimator's options, such as `{"m_multiplier": 1.2}`.

    Returns:
        A `Diagnostic`. Its `table` has a row for each observation and each process error, with the
            `observed` and `predicted` values, the `decorrelated` residual and, if the estimator
            gives it, the `one_step_ahead` residual. Its `figures` show the fit to each source of
            data, and the residuals as bubbles.
    """
    data, table = as_sam_fits_it(stock, estimator, options)
    return residuals_of(data, converged_fit(data, table, Request(detail=True)))


def residuals_of(stock: Stock, estimate: Estimate) -> Diagnostic:
    detail = estimate.detail
    if not (detail and detail.sources):
        raise InputError("this estimator gives no residuals")
    table = detail.residuals(stock.years)
    figures = {
        f"fit_to_source_{number}": draw.fleet_fit(stock, source)
        for number, source in enumerate(detail.sources, 1)
    }
    figures["decorrelated_residuals"] = draw.residuals(stock, detail.sources)
    if detail.process_errors:
        figures["process_errors"] = draw.residuals(stock, detail.process_errors)
    column = "decorrelated"
    if "one_step_ahead" in table:
        column = "one_step_ahead"
        figures["one_step_ahead_residuals"] = draw.residuals(
            stock, detail.sources, one_step_ahead=True
        )
    errors = table.loc[table["kind"] == "observation", column].dropna()
    finding = (
        f"The {len(errors)} {column.replace('_', '-')} residuals have mean {errors.mean():.3f} and "
        f"standard deviation {errors.std():.3f}; {(errors.abs() > 3).sum()} lie outside -3 to 3."
    )
    by_source = table.groupby(["kind", "source"], sort=False)["decorrelated"]
    moments = by_source.agg(n="count", mean="mean", sd="std").reset_index()
    return Diagnostic(
        table,
        figures,
        finding,
        title=f"Residuals of {stock.name}",
        dimensions=("kind", "source", "year", "column"),
        excerpt=Excerpt.of(moments, "The decorrelated residuals of each source:", names=2),
    )


def retrospective(
    stock: Location | Stock,
    estimator: str | type | None = None,
    options: StudyTable | None = None,
    *,
    peels: int = 5,
    lag: int = 0,
) -> Diagnostic:
    """Refit a stock without its last years of data, and compute Mohn's rho.

    Args:
        stock: A `Stock`, or the path of a saved fit, FLR objects, an ASAP3 file or a folder.
        estimator: A name from `simstudy list`, or a class. The default is the stock's own model.
        options: The estimator's options, such as `{"m_multiplier": 1.2}`.
        peels: The number of retrospective peels.
        lag: How many years before its last each peel is compared with the full fit, as in SAM's
            `mohn`. Use 1 if the last year has only a survey, to judge the last year of catch.

    Returns:
        A `Diagnostic`. Its `table` has the estimates by `peel` and `year`, where peel 0 is the full
            fit. Its `finding` gives Mohn's rho, and `figures["retrospective"]` draws the peels.
    """
    if peels < 1:
        raise InputError("a retrospective analysis needs at least 1 peel")
    data, table = as_sam_fits_it(stock, estimator, options)
    draw.check_lag(data, peels, lag)
    return retrospective_of(data, converged_fit(data, table, Request(peels=peels)), lag)


def retrospective_of(stock: Stock, estimate: Estimate, lag: int = 0) -> Diagnostic:
    names = [name for name in SERIES if name in estimate.quantities]
    parts = [
        pd.DataFrame(
            {
                "peel": count,
                "status": fit.status.label,
                "year": stock.years[: len(stock.years) - count],
            }
            | {name: fit.quantities[name] for name in names if fit.converged}
        )
        for count, fit in enumerate((estimate, *estimate.peels))
    ]
    rhos = ", ".join(f"{WORDS[name]} {draw.rho_at_lag(estimate, name, lag):.3f}" for name in names)
    failed = sum(not peel.converged for peel in estimate.peels)
    at_lag = f", with a lag of {lag}" if lag else ""
    finding = f"Mohn's rho over {len(estimate.peels)} retrospective peels{at_lag}: {rhos}."
    if failed:
        finding += f" {failed} of the peels failed."
    table = pd.concat(parts, ignore_index=True)
    return Diagnostic(
        table,
        {"retrospective": draw.retrospective(stock, estimate, lag=lag)},
        finding,
        title=f"Retrospective analysis of {stock.name}",
        dimensions=("peel", "year"),
        excerpt=Excerpt.of(table.groupby("peel").tail(1), "The last year of each fit:", names=3),
    )


def reference_points(
    stock: Location | Stock,
    estimator: str | type | None = None,
    options: StudyTable | None = None,
    *,
    percent: float | None = None,
    years: int = 5,
) -> Diagnostic:
    """Fit a stock, and compute its deterministic reference points.

    They are F0.1, Fmax, F40% and its spawning stock biomass (SSB), Fmed and, if the model has a
    stock-recruit curve, the points of the maximum sustainable yield. A WHAM stock also has F40% as
    a full F, and its yield.

    Args:
        stock: A `Stock`, or the path of a saved fit, FLR objects, an ASAP3 file or a folder.
        estimator: A name from `simstudy list`, or a class. The default is the stock's own model.
        options: The estimator's options, such as `{"m_multiplier": 1.2}`.
        percent: The percentage of the unfished SSB per recruit to leave, as in F40%. The default is
            40, or a WHAM stock's own.
        years: The number of last catch years over which selectivity and biology are averaged.

    Returns:
        A `Diagnostic`. Its `table` has each point's `name`, its `estimate`, the standard error of
            its log `log_se`, and a `note` on why it does not exist, if so. `figures["kobe"]` is the
            Kobe plot, if the points that it needs exist.
    """
    table = estimator_table(data := as_stock(stock), estimator, options)
    estimate = converged_fit(data, table, Request(detail=True))
    assumed = Assessment.of(table).assumptions.applied_to(data)
    return reference_points_of(assumed, estimate, percent, years)


def reference_points_of(
    stock: Stock, estimate: Estimate, percent: float | None = None, years: int = 5
) -> Diagnostic:
    points = points_of.reference_points(stock, estimate, percent=percent, years=years)
    absent = [point.name for point in points if np.isnan(point.estimate)]
    finding = (
        f"These reference points do not exist for this fit: {', '.join(absent)}."
        if absent
        else "All the reference points exist for this fit."
    )
    figures = {"kobe": kobe(stock, estimate, points)} if kobe_basis(points) else {}
    table = pd.DataFrame(map(asdict, points))
    return Diagnostic(table, figures, finding, title=f"Reference points of {stock.name}")
