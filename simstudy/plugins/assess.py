"""Running any estimator, and making whatever comes of it into one checked estimate."""

from dataclasses import replace

import numpy as np

from simstudy.errors import InputError, unknown
from simstudy.plugins.estimate import AT_AGE, SERIES, Estimate, Request, Status
from simstudy.plugins.protocols import Estimator
from simstudy.stock.stock import Stock


def assess(estimator: Estimator, stock: Stock, request: Request) -> Estimate:
    """The estimator's answer to the request, as far as it has one."""
    if hasattr(estimator, "assess"):
        return _checked(estimator.assess(stock, request), stock)
    if request.start or request.hold:
        raise InputError("this estimator takes no start, and cannot hold a parameter")
    return peels_by_refitting(
        estimator, stock, _checked(estimator.fit(stock), stock), request.peels
    )


def failure(status: Status, error: BaseException) -> Estimate:
    return Estimate(status=status, message=f"{type(error).__name__}: {error}")


def peels_by_refitting(
    estimator: Estimator, stock: Stock, estimate: Estimate, count: int
) -> Estimate:
    def peel(years: int) -> Estimate:
        peeled = stock.peel(years)
        try:
            return _checked(estimator.fit(peeled), peeled)
        except Exception as error:
            return failure(Status.RAISED, error)

    if not (count and estimate.converged):
        return estimate
    return replace(estimate, peels=tuple(map(peel, range(1, count + 1))))


def _checked(estimate: Estimate, stock: Stock) -> Estimate:
    if not isinstance(estimate, Estimate):
        raise TypeError(f"fit returned a {type(estimate).__name__}, not a simstudy.Estimate")
    if Status(estimate.status) == Status.PENDING:
        raise ValueError("a finished fit cannot have the status PENDING")
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(SERIES, stock.shape[:1])
    shapes |= dict.fromkeys(AT_AGE, stock.shape)
    curve_size = np.shape(estimate.quantities.get("stock_recruit", ()))[1:]
    shapes["stock_recruit"] = (len(stock.years), *(curve_size or [2]))
    tables = {}
    for part in ("quantities", "log_se"):
        tables[part] = {n: np.asarray(v, dtype=float) for n, v in getattr(estimate, part).items()}
        for name, values in tables[part].items():
            if name not in shapes:
                raise ValueError(unknown("quantity", name, shapes))
            if values.shape != shapes[name]:
                raise ValueError(f"{name} has the shape {values.shape}, not {shapes[name]}")
    return replace(
        estimate,
        quantities=tables["quantities"],
        log_se=tables["log_se"],
        status=Status(estimate.status),
    )
