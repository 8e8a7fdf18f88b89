"""Running any estimator, and making whatever comes of it into one checked estimate."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from simstudy.arrays import Floats
from simstudy.errors import InputError, unknown
from simstudy.protocols.estimate import (
    AT_AGE,
    BY_FLEET,
    ESTIMATED_BIOLOGY,
    NOT_SERIES,
    STORED_SERIES,
    Estimate,
    Status,
    fleet_series,
    is_plain_name,
    series_names,
)
from simstudy.protocols.estimator import Assesses, Estimator, Request, WithQuantities
from simstudy.remarks import listed
from simstudy.stock.stock import Stock


def assess(estimator: Estimator, stock: Stock, request: Request) -> Estimate:
    """Fit the estimator, with as much of the request as it supports, and check its estimate."""
    if isinstance(estimator, Assesses):
        return checked(estimator, estimator.assess(stock, request), stock)
    if request.start or request.hold:
        raise InputError(
            "this estimator takes no starting values, and cannot hold a parameter fixed"
        )
    return peels_by_refitting(
        estimator, stock, checked(estimator, estimator.fit(stock), stock), request.peels
    )


def failure(status: Status, error: BaseException) -> Estimate:
    return Estimate(status=status, message=f"{type(error).__name__}: {error}")


def peels_by_refitting(
    estimator: Estimator, stock: Stock, estimate: Estimate, count: int
) -> Estimate:
    def peel(years: int) -> Estimate:
        peeled = stock.peel(years)
        try:
            return checked(estimator, estimator.fit(peeled), peeled)
        except (Exception, SystemExit) as error:
            return failure(Status.RAISED, error)

    if not (count and estimate.converged):
        return estimate
    return replace(estimate, peels=tuple(map(peel, range(1, count + 1))))


def further_quantities(estimator: Estimator) -> tuple[str, ...]:
    names = estimator.quantity_names if isinstance(estimator, WithQuantities) else ()
    if not isinstance(names, tuple | list) or not all(
        is_plain_name(name) and name not in NOT_SERIES for name in names
    ):
        raise InputError(
            "quantity_names must be a tuple of names of letters, digits, - and _, "
            "for quantities with one value a year"
        )
    return tuple(names)


def series_by_fleet(stock: Stock) -> list[str]:
    return [name for at in range(len(stock.catch_fleets)) for name in fleet_series(at)]


def checked(estimator: Estimator, estimate: Estimate, stock: Stock) -> Estimate:
    if not isinstance(estimate, Estimate):
        raise TypeError(f"fit returned a {type(estimate).__name__}, not a simstudy.Estimate")
    if Status(estimate.status) == Status.PENDING:
        raise ValueError("a finished fit cannot have the status PENDING")
    series = (*STORED_SERIES, *further_quantities(estimator), *series_by_fleet(stock))
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(series, stock.shape[:1])
    shapes |= dict.fromkeys((*AT_AGE, *ESTIMATED_BIOLOGY.values()), stock.shape)
    if stock.catch_fleets:
        shapes |= dict.fromkeys(BY_FLEET, stock.by_fleet("catch_weight").shape)
    curve_size = np.shape(estimate.quantities.get("stock_recruit", ()))[1:]
    shapes["stock_recruit"] = (len(stock.years), *(curve_size or [2]))
    tables = {}
    for part in ("quantities", "log_se"):
        tables[part] = {n: np.asarray(v, dtype=float) for n, v in getattr(estimate, part).items()}
        for name, values in tables[part].items():
            if name not in shapes:
                cure = "(to report a further quantity, list it in the estimator's quantity_names)"
                raise ValueError(f"{unknown('quantity', name, shapes)} {cure}")
            if values.shape != shapes[name]:
                raise ValueError(f"{name} has the shape {values.shape}, not {shapes[name]}")
    estimate = replace(
        estimate,
        quantities=tables["quantities"],
        log_se=tables["log_se"],
        status=Status(estimate.status),
        peels=tuple(_finite(peel, stock, years) for years, peel in enumerate(estimate.peels, 1)),
    )
    return _finite(estimate, stock)


def _finite(estimate: Estimate, stock: Stock, peeled: int = 0) -> Estimate:
    """Mark a converged estimate as failed if `not_finite` finds a fault in it."""
    if estimate.converged and (fault := not_finite(estimate.quantities, stock, peeled)):
        return replace(estimate, status=Status.NOT_FINITE, message=fault, peels=())
    return replace(estimate, status=Status(estimate.status))


def not_finite(quantities: Mapping[str, Floats], stock: Stock, peeled: int = 0) -> str:
    """Describe the first infinite value, or an SSB that is NaN in a year with catch.

    Return an empty text if there is none. Any other NaN stands for a value that is not given.
    """
    for name in (*series_names(quantities), *AT_AGE):
        values = np.asarray(quantities.get(name, ()), dtype=float)
        if np.isfinite(values).all():
            continue
        faulty = np.isinf(values).reshape(len(values), -1).any(axis=1)
        word = "infinite"
        if name == "ssb" and not faulty.any():
            has_catch = ~np.isnan(stock.peel(peeled).counted_catch)[: len(values)]
            word, faulty = "NaN", np.isnan(values[: len(has_catch)]) & has_catch
        if faulty.any():
            return f"{name} is {word} in {listed(np.flatnonzero(faulty) + stock.years[0], 4)}"
    return ""
