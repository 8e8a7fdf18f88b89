"""An assessment model, and what may be asked of it.

An estimator needs only `fit`. Each further protocol here is an ability that it may have too, and
it has that ability by having those members. It derives from nothing.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

import numpy as np

from simstudy.arrays import Floats
from simstudy.errors import InputError
from simstudy.limits import check_limit
from simstudy.protocols.estimate import Detection, Estimate
from simstudy.protocols.evidence import Examination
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
    handover: bool = False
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
    """An assessment model."""

    def fit(self, stock: Stock) -> Estimate: ...


@runtime_checkable
class WithParameters(Protocol):
    """An estimator whose `parameters` have a place in a cube."""

    def parameter_keys(self, stock: Stock) -> Sequence[str]:
        """List the keys of the parameters, or raise `InputError` to refuse the stock."""


@runtime_checkable
class WithStatistics(Protocol):
    """An estimator whose `statistics` have a place in a cube."""

    @property
    def statistic_names(self) -> Sequence[str]: ...


@runtime_checkable
class WithQuantities(Protocol):
    """An estimator that reports further quantities with one value a year."""

    @property
    def quantity_names(self) -> Sequence[str]: ...


@runtime_checkable
class Assesses(Protocol):
    """An estimator that gives peels, intervals and detail itself, and takes starting values."""

    def assess(self, stock: Stock, request: Request) -> Estimate: ...


@runtime_checkable
class Detects(Protocol):
    """An estimator that can test for underreported years, against simulations of honest catch."""

    def detect(self, stock: Stock, replicates: int, seed: int) -> Detection: ...


@runtime_checkable
class Examines(Protocol):
    """An estimator that can weigh the explanations of a stock's data, as an audit needs."""

    def examine(self, stock: Stock, request: Request | None = None) -> Examination:
        """Return all the evidence, and with a `request` the full fits of the explanations too."""


@runtime_checkable
class MirrorsSam(Protocol):
    """An estimator that is SAM or extends it, if `mirrors_sam` is true.

    Its single fits then take a year of zero catch as unknown, as SAM does, and can be handed over.
    """

    @property
    def mirrors_sam(self) -> bool: ...


@runtime_checkable
class WithCompositions(Protocol):
    """An estimator that observes totals and age compositions, if `observes_compositions` is true.

    It reads each fleet's `design`, which says where a total or a composition is a stand-in. Any
    other estimator observes numbers at age, and is given NaN in those years.
    """

    @property
    def observes_compositions(self) -> bool: ...


@runtime_checkable
class Updates(Protocol):
    """An estimator that a closed loop calls by `update`, so that it can start from its last fit."""

    def update(self, stock: Stock, memory: Any, years: int, /) -> tuple[Estimate, Any]:
        """Return the estimate and a new memory.

        `memory` is that of the last fit that converged, or at first None. No stock of the loop is
        longer than `years`.
        """


@runtime_checkable
class WithOngoingWindow(Protocol):
    """An estimator whose window may reach beyond the data that a closed loop has so far."""

    def in_force(self, stock: Stock) -> Estimator:
        """Return the estimator that applies to those data."""


@runtime_checkable
class Perceives(Protocol):
    """A baseline for a closed loop, which looks at the true stock in place of assessing it."""

    def perceive(self, years: int, rng: np.random.Generator) -> Floats:
        """Return the ratio of perceived to true numbers in each advice year."""
