"""An assessment model, and what may be asked of it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Protocol

from simstudy.errors import InputError
from simstudy.limits import check_limit
from simstudy.protocols.estimate import Estimate
from simstudy.stock.stock import Stock


@dataclass(frozen=True, kw_only=True)
class Request:
    """What is wanted of a fit beyond its estimates and their standard errors.

    `start` gives starting values and `hold` fixed values, by the parameters' keys. With `start`,
    no other starting values are tried.
    """

    peels: int = 0
    thresholds: tuple[float, ...] = ()
    detail: bool = False
    forecast_errors: bool = False
    year_effects: bool = False
    start: Mapping[str, float] = field(default_factory=dict)
    hold: Mapping[str, float] = field(default_factory=dict)
    trace: Callable[[str], None] | None = None

    def checked(self, stock: Stock) -> "Request":
        if self.peels < 0:
            raise InputError(f"peels must be at least 0, but is {self.peels}")
        check_limit("peels", self.peels, "peels")
        stock.peel(self.peels)
        thresholds = self.thresholds
        if len(set(thresholds)) < len(thresholds) or not all(0.005 <= c < 1 for c in thresholds):
            raise InputError(
                "the interval thresholds must all differ, and each must be at least 0.005 "
                "and below 1"
            )
        return self


class Estimator(Protocol):
    """An assessment model. It may also have:

    - `parameter_keys(stock)` and `statistic_names`, without which a cube has no place for the
      estimate's parameters and statistics. The first may raise `InputError` to refuse a stock.
    - `quantity_names`, the further quantities with a value a year that it reports.
    - `assess(stock, request)`, to give peels, intervals and detail itself.
    - `detect(stock, replicates, seed)`, to give a `Detection` of underreported years.
    - `mirrors_sam`, which if true makes `fit` take a year of zero catch as unknown, as SAM does.
    - `update(stock, memory, years)`, which a closed loop calls in place of `fit`. It returns the
      estimate and a `memory`, of which it is given the last converged fit's, or at first None. No
      stock of that loop is longer than `years`.
    """

    def fit(self, stock: Stock) -> Estimate: ...
