"""Diagnostics that need one fit: residuals, the retrospective and reference points."""

from dataclasses import asdict

import numpy as np
import pandas as pd

from simstudy.diagnostics.running import Diagnostic, converged_fit
from simstudy.errors import InputError
from simstudy.files.reading import Location, as_stock
from simstudy.management import reference_points as points_of
from simstudy.metrics.mohn_rho import mohn_rho
from simstudy.plots import fit as draw
from simstudy.plots.kobe import kobe, kobe_basis
from simstudy.plots.style import WORDS
from simstudy.plugins.assessment import Assessment
from simstudy.plugins.building import StudyTable
from simstudy.protocols.estimate import SERIES, Estimate
from simstudy.protocols.estimator import Request
from simstudy.stock.stock import Stock


def residuals(
    stock: Location | Stock, estimator: str | type = "sam", options: StudyTable | None = None
) -> Diagnostic:
    """Fitted values, decorrelated and one-step-ahead residuals, and process errors."""
    data = as_stock(stock)
    return residuals_of(
        data, converged_fit(data, {**(options or {}), "model": estimator}, Request(detail=True))
    )


def residuals_of(stock: Stock, estimate: Estimate) -> Diagnostic:
    detail = estimate.detail
    if not (detail and detail.sources):
        raise InputError("this estimator gives no residuals")
    parts = []
    for kind, sources in (("observation", detail.sources), ("process", detail.process_errors)):
        for source in sources:
            cells = (~np.isnan(source.observed)).nonzero()
            names = ("observed", "predicted", "decorrelated", "one_step_ahead")
            values = {
                name: table[cells] for name in names if (table := getattr(source, name)) is not None
            }
            place = {
                "year": cells[0] + stock.years.start,
                "column": np.array(source.columns)[cells[1]],
            }
            parts.append(pd.DataFrame({"kind": kind, "source": source.name, **place, **values}))
    table = pd.concat(parts, ignore_index=True)
    figures = {
        f"fit_to_source_{number}": draw.fleet_fit(stock, each)
        for number, each in enumerate(detail.sources, 1)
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
        f"sd {errors.std():.3f}; {(errors.abs() > 3).sum()} lie beyond 3 sd."
    )
    return Diagnostic(table, figures, finding)


def retrospective(
    stock: Location | Stock,
    estimator: str | type = "sam",
    options: StudyTable | None = None,
    *,
    peels: int = 5,
) -> Diagnostic:
    """Refits without the last years, and Mohn's rho."""
    if peels < 1:
        raise InputError("a retrospective needs at least 1 peel")
    data = as_stock(stock)
    return retrospective_of(
        data, converged_fit(data, {**(options or {}), "model": estimator}, Request(peels=peels))
    )


def retrospective_of(stock: Stock, estimate: Estimate) -> Diagnostic:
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
    rhos = ", ".join(f"{WORDS[name]} {mohn_rho(estimate, name):.3f}" for name in names)
    failed = sum(not peel.converged for peel in estimate.peels)
    finding = (
        f"Mohn's rho over {len(estimate.peels)} peels: {rhos}."
        + f" {failed} peels failed." * bool(failed)
    )
    return Diagnostic(
        pd.concat(parts, ignore_index=True),
        {"retrospective": draw.retrospective(stock, estimate)},
        finding,
    )


def reference_points(
    stock: Location | Stock,
    estimator: str | type = "sam",
    options: StudyTable | None = None,
    *,
    percent: float = 40,
    years: int = 5,
) -> Diagnostic:
    """F0.1, Fmax, the F of an SPR, Fmed and the MSY points, with the Kobe plot."""
    data = as_stock(stock)
    estimate = converged_fit(data, {**(options or {}), "model": estimator}, Request(detail=True))
    assumed = Assessment.of({**(options or {}), "model": estimator}).assumptions.applied_to(data)
    return reference_points_of(assumed, estimate, percent, years)


def reference_points_of(
    stock: Stock, estimate: Estimate, percent: float = 40, years: int = 5
) -> Diagnostic:
    points = points_of.reference_points(stock, estimate, percent=percent, years=years)
    absent = [point.name for point in points if np.isnan(point.estimate)]
    finding = (
        f"These do not exist for this fit: {', '.join(absent)}."
        if absent
        else "All the points exist."
    )
    figures = {"kobe": kobe(stock, estimate, points)} if kobe_basis(points) else {}
    return Diagnostic(pd.DataFrame(map(asdict, points)), figures, finding)
