"""What an estimator returns."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

from simstudy.arrays import ByYear, ByYearAge, Floats
from simstudy.protocols.stock_recruit import StockRecruitCurve
from simstudy.remarks import listed

SERIES = ("ssb", "fbar", "recruitment", "catch")
"""The quantities with a value a year that every assessment reports."""
STORED_SERIES = (*SERIES, "total_biomass")
"""Those that every cube has a place for. An estimator may declare more."""
AT_AGE = ("n_at_age", "f_at_age", "catch_at_age", "scale")
"""The quantities with a value a year and age. `scale` is true catch over reported catch."""
BY_FLEET = ("fleet_f_at_age", "fleet_catch_at_age", "fleet_scale")
"""The quantities with a value a year, catch fleet and age, if the stock has several fleets."""
ESTIMATED_BIOLOGY = {
    "natural_mortality": "m_at_age",
    "maturity": "maturity_at_age",
    "stock_weight": "stock_weight_at_age",
    "catch_weight": "catch_weight_at_age",
}
"""The quantity that takes the place of each table that a model estimates."""
NOT_SERIES = (*AT_AGE, *BY_FLEET, *ESTIMATED_BIOLOGY.values(), "stock_recruit")
DETECTION_THRESHOLD = 1.645
"""A year whose detection statistic is above this is flagged as underreported."""


def fleet_series(fleet: int) -> tuple[str, str]:
    """The names of the catch and the Fbar of the catch fleet at that position."""
    return f"catch_fleet_{fleet + 1}", f"fbar_fleet_{fleet + 1}"


def with_m_multiplier(m: ByYearAge, quantities: Mapping[str, Floats]) -> ByYearAge:
    """A model that estimates natural mortality gives `m_at_age`, or a yearly `m_multiplier`."""
    if "m_at_age" in quantities:
        return quantities["m_at_age"]
    return m * quantities["m_multiplier"][:, None] if "m_multiplier" in quantities else m


def estimated_biology(m: ByYearAge, quantities: Mapping[str, Floats]) -> dict[str, Any]:
    """The tables of a stock that a model's own take the place of."""
    tables = {table: quantities[n] for table, n in ESTIMATED_BIOLOGY.items() if n in quantities}
    return tables | {"natural_mortality": with_m_multiplier(m, quantities)}


def is_plain_name(name: object) -> bool:
    """Whether it can stand in a file's name, or as one word of a label."""
    return isinstance(name, str) and bool(re.fullmatch(r"[A-Za-z][\w-]{0,60}", name, re.ASCII))


def series_names(quantities: Mapping[str, Floats]) -> list[str]:
    """Those with a value a year, the usual ones first."""
    further = (name for name in quantities if name not in NOT_SERIES)
    return [name for name in dict.fromkeys([*STORED_SERIES, *further]) if name in quantities]


class Status(IntEnum):
    """How a fit ended. The numbers are stored in cubes, so they never change."""

    PENDING = 0
    CONVERGED = 1
    NOT_CONVERGED = 2
    UNDETERMINED = 3
    NO_MODE = 4
    RAISED = 5
    TIMED_OUT = 6
    WORKER_DIED = 7
    SIMULATION_FAILED = 8
    NOT_FINITE = 9

    @property
    def label(self) -> str:
        return self.name.lower()

    @property
    def explanation(self) -> str:
        return _EXPLANATIONS[self]


_EXPLANATIONS = {
    Status.PENDING: "not run yet",
    Status.CONVERGED: "a small gradient and a positive definite Hessian",
    Status.NOT_CONVERGED: "no start led to a small gradient; try a simpler model",
    Status.UNDETERMINED: "the data do not determine some parameter; let it share another's key",
    Status.NO_MODE: (
        "the inner optimisation of the random effects failed; "
        "look for ages or years without any data"
    ),
    Status.RAISED: "the estimator raised an exception; `simstudy replay` shows it",
    Status.TIMED_OUT: "the fit ran past the time limit; raise --time-limit",
    Status.WORKER_DIED: "the fit killed its worker twice; it may need more memory",
    Status.SIMULATION_FAILED: "the operating model gave no data",
    Status.NOT_FINITE: "the estimator returned NaN for SSB, or an infinite estimate",
}


@dataclass(frozen=True)
class Parameter:
    """One estimated parameter. `label` tells it from the others of its name."""

    name: str
    estimate: float
    se: float = math.nan
    label: str = ""
    at_boundary: bool = False

    @property
    def key(self) -> str:
        return f"{self.name}[{self.label}]" if self.label else self.name


@dataclass(frozen=True, eq=False)
class Interval:
    """The centre and the standard error of one kind of interval, for each series."""

    quantities: Mapping[str, ByYear]
    log_se: Mapping[str, ByYear]


def interval_kinds(thresholds: tuple[float, ...]) -> list[str]:
    """The first threshold's correction is plain `bias-corrected`."""
    others = [f"bias-corrected-{threshold:g}" for threshold in thresholds[1:]]
    return ["marginal", "conditional", "bias-corrected", *others] if thresholds else []


@dataclass(frozen=True, eq=False, kw_only=True)
class SourceFit:
    """The fit to one source of data, by year and column, on the scale that it is modelled on."""

    name: str
    unit: str
    columns: tuple[str, ...]
    observed: ByYearAge
    predicted: ByYearAge
    decorrelated: ByYearAge
    one_step_ahead: ByYearAge | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Detail:
    """What it takes to judge one fit.

    `variance` gives that of a weighted sum of log quantities, from weights shaped like them.
    The parameters of a `stock_recruit_curve` are the estimate's quantity `stock_recruit`, by year.
    """

    sources: tuple[SourceFit, ...] = ()
    process_errors: tuple[SourceFit, ...] = ()
    nll_by_source: Mapping[str, float] = field(default_factory=dict)
    variance: Callable[[Mapping[str, Floats]], float] | None = None
    stock_recruit_curve: StockRecruitCurve | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class ForecastErrors:
    """The covariances that a stochastic forecast draws from, all of logs.

    `states` has one for each of the fit's last two years, over N at age and then F at age, fleet
    by fleet, with the parameters' uncertainty. `survival` is that of a year's process errors in N
    after the first age, and `f_steps` that of a year's step in F.
    """

    states: Mapping[int, Floats]
    survival: Floats
    f_steps: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """The result of one fit. Leave out whatever an estimator does not give.

    `quantities` holds any of `ssb`, `fbar`, `recruitment`, `catch`, `total_biomass` and the
    estimator's own `quantity_names` over the stock's years, and of `n_at_age`, `f_at_age`,
    `catch_at_age` and `scale` over its years and ages. `log_se` holds the standard errors of their
    logs. `likelihood_of` identifies the observations that `nll` is a density of, so that AIC is
    only compared where it can be.
    """

    quantities: Mapping[str, Floats] = field(default_factory=dict)
    log_se: Mapping[str, Floats] = field(default_factory=dict)
    status: Status = Status.CONVERGED
    message: str = ""
    nll: float = math.nan
    max_gradient: float = math.nan
    parameters: tuple[Parameter, ...] = ()
    search_penalty: float = 0.0
    observation_count: int = 0
    likelihood_of: str = ""
    statistics: Mapping[str, float] = field(default_factory=dict)
    detection: ByYear | None = None
    peels: tuple["Estimate", ...] = ()
    intervals: Mapping[str, Interval] = field(default_factory=dict)
    detail: Detail | None = None
    forecast_errors: ForecastErrors | None = None

    @property
    def converged(self) -> bool:
        return self.status == Status.CONVERGED

    @property
    def peel_failures(self) -> list[str]:
        """A sentence for each cause for which peels failed."""
        causes: dict[str, list[int]] = {}
        for number, peel in enumerate(self.peels, 1):
            if not peel.converged:
                cause = f"{peel.status.label} ({peel.message or peel.status.explanation})"
                causes.setdefault(cause, []).append(number)
        return [
            f"peel{'s' * (len(numbers) > 1)} {listed(numbers)} failed: {cause}"
            for cause, numbers in causes.items()
        ]

    @property
    def aic(self) -> float:
        return 2 * (self.nll + self.search_penalty + len(self.parameters))

    @property
    def bic(self) -> float:
        log_count = math.log(self.observation_count) if self.observation_count else math.nan
        return 2 * (self.nll + self.search_penalty) + len(self.parameters) * log_count
