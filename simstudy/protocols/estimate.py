"""What an estimator returns."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from simstudy.arrays import ByYear, ByYearAge, Floats, YearMask
from simstudy.errors import InputError, listed
from simstudy.labelling import chosen, stacked, tidy
from simstudy.printing import Brief, Facts, Part, Printed, number
from simstudy.protocols.detail import Detail, ForecastErrors, YearEffects
from simstudy.protocols.handover import Handover
from simstudy.protocols.quantities import (
    DIMENSIONS,
    WITH_INTERVAL,
    Z_95,
    Quantities,
    Variables,
    mean_relative_change,
)
from simstudy.stock.ranges import span
from simstudy.stock.stock import Stock

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


DETECTION_LEVEL = 0.05
"""The share of honest data sets in which any year is flagged."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Detection:
    """The result of a search for underreported years, calibrated by simulating honest catch.

    `score` is that of the run of years that stands out most. `p_value` is the share of the honest
    simulations with as high a score, and the years of runs above `threshold` are `flagged`. In 95%
    of those simulations, whose catch has the CV `catch_cv`, the estimate's detection statistic lies
    from `honest_low` to `honest_high`.
    """

    honest_low: ByYear
    honest_high: ByYear
    flagged: YearMask
    score: float
    threshold: float
    p_value: float
    replicates: int
    catch_cv: float


SERIES = ("ssb", "fbar", "recruitment", "catch")
"""The quantities with a value a year that every assessment reports."""
STORED_SERIES = (*SERIES, "total_biomass")
"""The yearly quantities that every cube has a place for. An estimator may declare more."""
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
NO_YEAR_EFFECTS = (
    "there are no estimates of year effects. If this estimator is not `sam`, try that, since not "
    "all give them; otherwise their fit failed, or no survey is lognormal or has a constant CV"
)


def fleet_series(fleet: int) -> tuple[str, str]:
    """The names of the catch and the Fbar of the catch fleet at that position."""
    return f"catch_fleet_{fleet + 1}", f"fbar_fleet_{fleet + 1}"


def with_m_multiplier(m: ByYearAge, quantities: Mapping[str, Floats]) -> ByYearAge:
    """Return the estimated M: `m_at_age`, or else `m` times any yearly `m_multiplier`."""
    if "m_at_age" in quantities:
        return quantities["m_at_age"]
    return m * quantities["m_multiplier"][:, None] if "m_multiplier" in quantities else m


def estimated_biology(m: ByYearAge, quantities: Mapping[str, Floats]) -> dict[str, Any]:
    """Return the biological tables that a model's estimates replace, by their names in `Stock`."""
    tables = {table: quantities[n] for table, n in ESTIMATED_BIOLOGY.items() if n in quantities}
    return tables | {"natural_mortality": with_m_multiplier(m, quantities)}


def is_plain_name(name: object) -> bool:
    """Whether the name is safe in a file's name, and as one word of a label."""
    return isinstance(name, str) and bool(re.fullmatch(r"[A-Za-z][\w-]{0,60}", name, re.ASCII))


def series_names(quantities: Mapping[str, Floats]) -> list[str]:
    """Return the names of the quantities with one value a year, the usual ones first."""
    further = (name for name in quantities if name not in NOT_SERIES)
    return [name for name in dict.fromkeys([*STORED_SERIES, *further]) if name in quantities]


class Status(IntEnum):
    """How a fit ended.

    A cube stores it as an integer in the variable `status`, so the numbers never change.

    Attributes:
        PENDING: The fit has not been run yet.
        CONVERGED: The gradient is small, and the Hessian is positive definite.
        NOT_CONVERGED: No set of starting values led to a small gradient.
        UNDETERMINED: A parameter is not identifiable from the data.
        NO_MODE: The inner optimisation of the random effects failed.
        RAISED: The estimator raised an exception.
        TIMED_OUT: The fit ran past the time limit.
        WORKER_DIED: The worker process died twice during the fit.
        SIMULATION_FAILED: The operating model failed to simulate the data.
        NOT_FINITE: An estimate is infinite, or SSB is NaN in a year with catch.
    """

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
        """The name in lower case, as tables and the cube's `flag_meanings` give it."""
        return self.name.lower()

    @property
    def explanation(self) -> str:
        """What the status means and, for most failures, what to try."""
        return _EXPLANATIONS[self]


_EXPLANATIONS = {
    Status.PENDING: "the fit has not been run yet",
    Status.CONVERGED: "the gradient is small, and the Hessian is positive definite",
    Status.NOT_CONVERGED: "no starting values led to a small gradient; try a simpler model",
    Status.UNDETERMINED: (
        "a parameter is not identifiable from the data; fix it, or couple it with another"
    ),
    Status.NO_MODE: (
        "the inner optimisation of the random effects failed; "
        "look for ages or years without any data"
    ),
    Status.RAISED: "the estimator raised an exception; `simstudy replay` shows it",
    Status.TIMED_OUT: "the fit ran past the time limit; raise --time-limit",
    Status.WORKER_DIED: "the worker process died twice during this fit; it may need more memory",
    Status.SIMULATION_FAILED: "the operating model failed to simulate the data",
    Status.NOT_FINITE: "the estimator returned NaN for SSB, or an infinite estimate",
}


@dataclass(frozen=True)
class Parameter:
    """One estimated parameter of a model.

    Attributes:
        name: The parameter's name, which the elements of a vector share.
        estimate: The estimate, on the scale on which the parameter is modelled.
        se: The standard error on that scale, or NaN if there is none, as on a boundary.
        label: What tells this element from the others of its name, such as a fleet or an age.
        at_boundary: Whether the estimate lies on a limit of the parameter's range.
    """

    name: str
    estimate: float
    se: float = math.nan
    label: str = ""
    at_boundary: bool = False

    @property
    def key(self) -> str:
        """The parameter's name in a cube: `name[label]`, or `name` if there is no label."""
        return f"{self.name}[{self.label}]" if self.label else self.name


@dataclass(frozen=True, eq=False)
class Interval(Printed):
    """The centre and the standard error of one kind of interval, for each series."""

    quantities: Mapping[str, ByYear]
    log_se: Mapping[str, ByYear]


def interval_kinds(thresholds: tuple[float, ...]) -> list[str]:
    """Name the kinds of interval. That of the first threshold is plain `bias-corrected`."""
    others = [f"bias-corrected-{threshold:g}" for threshold in thresholds[1:]]
    return ["marginal", "conditional", "bias-corrected", *others] if thresholds else []


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate(Printed):
    """The result of fitting an estimator to a stock, whether or not the fit converged.

    Every field has a default, so an estimator of your own gives only those that it has. It reports
    a failure by `Estimate(status=Status.NOT_CONVERGED, message=...)`.

    Attributes:
        quantities: The estimates by name. `ssb`, `fbar`, `recruitment`, `catch`, `total_biomass`
            and the estimator's own `quantity_names` run over the stock's years. `n_at_age`,
            `f_at_age`, `catch_at_age` and `scale` run over its years and ages. `scale` is the catch
            scale, the true catch over the reported catch. Any of them may be absent.
        log_se: The standard errors of the logs of those quantities, by the same names.
        status: How the fit ended.
        message: The cause of a failure, or a warning about a fit that converged.
        nll: The negative log likelihood.
        max_gradient: The largest absolute gradient in a free parameter.
        parameters: The estimated parameters, which AIC and BIC count.
        observation_count: The number of observations, which BIC needs.
        statistics: Further numbers that the estimator reports, by name.
        peels: The estimates of the retrospective peels, the one without the last year first.
        intervals: Confidence intervals by kind, such as `conditional` or `bias-corrected`, if they
            were asked for. Each has its own `quantities` and `log_se`.
        detail: What diagnostics need, or None. Its `sources` hold the observed and predicted values
            and the residuals of each source of data. It also has the `process_errors`, and the
            negative log likelihood's parts as `nll_by_source`.
        years: The stock's years. An estimator need not give these or the next three labels, since
            `fit` adds them.
        ages: The stock's ages.
        catch_fleets: The names of the catch fleets if there are several, and otherwise empty.
        stock_name: The stock's name.
    """

    quantities: Mapping[str, Floats] = field(default_factory=dict)
    log_se: Mapping[str, Floats] = field(default_factory=dict)
    status: Status = Status.CONVERGED
    message: str = ""
    nll: float = math.nan
    max_gradient: float = math.nan
    parameters: tuple[Parameter, ...] = ()
    search_penalty: float = 0.0
    """What AIC and BIC add to `nll` to allow for a search, such as that for the window of
    misreported years."""
    observation_count: int = 0
    likelihood_of: str = ""
    """A text that identifies the observations in the likelihood. AIC is compared only between fits
    in which it is the same."""
    statistics: Mapping[str, float] = field(default_factory=dict)
    detection: ByYear | None = None
    peels: tuple["Estimate", ...] = ()
    intervals: Mapping[str, Interval] = field(default_factory=dict)
    detail: Detail | None = None
    forecast_errors: ForecastErrors | None = None
    """The covariances from which a stochastic forecast draws, or None."""
    year_effects: tuple[YearEffects, ...] = ()
    """Each survey's year effects, from a further fit, if they were asked for."""
    handover: Handover | None = None
    """What SAM needs to repeat the fit, if that was asked for."""
    years: range = range(0)
    ages: range = range(0)
    catch_fleets: tuple[str, ...] = ()
    stock_name: str = ""

    @property
    def converged(self) -> bool:
        """Whether the status is `Status.CONVERGED`."""
        return self.status == Status.CONVERGED

    @property
    def peel_failures(self) -> list[str]:
        """A sentence for each cause of failure among the retrospective peels."""
        causes: dict[str, list[int]] = {}
        for count, peel in enumerate(self.peels, 1):
            if not peel.converged:
                status = Status(peel.status)
                cause = f"{status.label} ({peel.message or status.explanation})"
                causes.setdefault(cause, []).append(count)
        return [
            f"{'peels' if len(numbers) > 1 else 'peel'} {listed(numbers)} failed: {cause}"
            for cause, numbers in causes.items()
        ]

    @property
    def aic(self) -> float:
        """Akaike's information criterion, including any `search_penalty`."""
        return 2 * (self.nll + self.search_penalty + len(self.parameters))

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, or NaN without an `observation_count`."""
        log_count = math.log(self.observation_count) if self.observation_count else math.nan
        return 2 * (self.nll + self.search_penalty) + len(self.parameters) * log_count

    def labelled(self, stock: Stock, peeled: int = 0) -> Self:
        """Return a copy that has the labels of its stock, as do its peels."""
        length = max(map(len, self.quantities.values()), default=len(stock.years) - peeled)
        return replace(
            self,
            years=stock.years[:length],
            ages=stock.ages,
            catch_fleets=tuple(fleet.name for fleet in stock.catch_fleets),
            stock_name=stock.name,
            peels=tuple(peel.labelled(stock, count) for count, peel in enumerate(self.peels, 1)),
        )

    def to_pandas(self, table: str = "series") -> "pd.DataFrame":
        """Return some of the estimates as a tidy pandas table.

        A quantity has the columns `estimate`, `log_se`, and the 95% confidence limits `low` and
        `high`. What the fit does not give is NaN, and a table of which it gives nothing is empty.

        Args:
            table: `series` has each yearly `quantity` by `year`, `at_age` the quantities by `age`
                too, and `by_fleet` those by `catch_fleet`. `peels` has the series of each `peel`
                with its `status`, and `intervals` those of each kind of `interval`. The others are
                `parameters`, `statistics` and `residuals`.
        """
        makers: dict[str, Callable[[], pd.DataFrame]] = {
            **{name: partial(self._quantities().table, name) for name in DIMENSIONS},
            "peels": self._peel_table,
            "intervals": self._interval_table,
            "parameters": lambda: tidy(*self._parameter_columns()),
            "statistics": lambda: tidy(
                {"statistic": list(self.statistics)}, {"value": list(self.statistics.values())}
            ),
            "residuals": lambda: (self.detail or Detail()).residuals(self.years),
        }
        rows = chosen(makers, table)()
        rows.attrs = self._attributes()
        return rows

    def to_xarray(self) -> "xr.Dataset":
        """Return the estimates as an xarray `Dataset`, whose names are those of a run's cube.

        `estimate`, `log_se`, and the 95% confidence limits `low` and `high` are by `quantity` and
        `year`. A quantity such as `n_at_age` is a variable of its own. The names of the others
        begin with their dimension, as in `parameter_estimate`, `peel_estimate` and `interval_low`.
        The attributes have the `status`, the `message`, `nll`, `aic` and `bic`.
        """
        import xarray as xr

        quantities = self._quantities()
        names, of_series = quantities.names("series"), ("quantity", "year")
        labels = {axis: list(labels) for axis, labels in quantities.axes.items() if labels}
        labels["quantity"] = names
        variables: Variables = {c: (of_series, quantities.series(names, c)) for c in WITH_INTERVAL}
        variables |= quantities.further_variables()
        for axis, members in (("peel", self._peels()), ("interval", self._intervals())):
            if members:
                labels[axis] = list(members)
                for column in WITH_INTERVAL:
                    values = [member.series(names, column) for member in members.values()]
                    variables[f"{axis}_{column}"] = (axis, *of_series), np.array(values)
        if self.peels:
            variables["peel_status"] = ("peel",), [Status(peel.status).label for peel in self.peels]
            variables["mohn_rho"] = ("quantity",), [self._mohn_rho(name) for name in names]
        if self.parameters:
            axes, columns = self._parameter_columns()
            labels |= axes
            variables |= {f"parameter_{c}": (("parameter",), v) for c, v in columns.items()}
        if self.statistics:
            labels["statistic"] = list(self.statistics)
            variables["statistic_value"] = ("statistic",), list(self.statistics.values())
        if self.detection is not None:
            variables["detection"] = ("year",), np.array(self.detection)
        return xr.Dataset(variables, labels, self._attributes())

    def _attributes(self) -> dict[str, Any]:
        status = {"status": Status(self.status).label, "message": self.message}
        scores = {name: float(getattr(self, name)) for name in ("nll", "aic", "bic")}
        return {"stock": self.stock_name, **status, **scores}

    def _quantities(self, of: "Estimate | Interval | None" = None) -> Quantities:
        """The estimates, or those `of` one of the peels or intervals, on this fit's axes."""
        if self.quantities and not self.years:
            raise InputError(
                "this estimate does not know its years and ages; get it from simstudy.fit, which "
                "also takes an estimator of your own"
            )
        source = of or self
        order = dict.fromkeys([*series_names(source.quantities), *source.quantities])
        axes = {"year": self.years, "age": self.ages, "catch_fleet": self.catch_fleets}
        return Quantities({name: source.quantities[name] for name in order}, source.log_se, axes)

    def _peels(self) -> dict[Any, Quantities]:
        """A peel that failed has no estimates."""
        return {
            count: self._quantities(peel if peel.converged else Estimate())
            for count, peel in enumerate(self.peels, 1)
        }

    def _intervals(self) -> dict[Any, Quantities]:
        return {kind: self._quantities(interval) for kind, interval in self.intervals.items()}

    def _peel_table(self) -> "pd.DataFrame":
        names, parts = series_names(self.quantities), []
        for peel, (count, quantities) in zip(self.peels, self._peels().items(), strict=True):
            axes = {"peel": [count], "status": [Status(peel.status).label]}
            columns = {column: quantities.series(names, column) for column in WITH_INTERVAL}
            rows = tidy(axes | {"quantity": names, "year": self.years}, columns)
            parts.append(rows[rows["year"].isin(peel.years or self.years)])
        return stacked(parts, ["peel", "status", "quantity", "year", *WITH_INTERVAL])

    def _interval_table(self) -> "pd.DataFrame":
        parts = [q.table("series").assign(interval=kind) for kind, q in self._intervals().items()]
        return stacked(parts, ["interval", "quantity", "year", *WITH_INTERVAL])

    def _parameter_columns(self) -> tuple[dict[str, list[Any]], dict[str, Any]]:
        estimates = np.array([parameter.estimate for parameter in self.parameters], float)
        errors = np.array([parameter.se for parameter in self.parameters], float)
        return {"parameter": [parameter.key for parameter in self.parameters]}, {
            "estimate": estimates,
            "se": errors,
            "low": estimates - Z_95 * errors,
            "high": estimates + Z_95 * errors,
            "at_boundary": np.array([parameter.at_boundary for parameter in self.parameters], bool),
        }

    def _mohn_rho(self, name: str) -> float:
        peels = (peel.with_interval(name)["estimate"] for peel in self._peels().values())
        return mean_relative_change(self.quantities[name], peels)

    def _brief(self) -> Brief:
        status, has_likelihood = Status(self.status), not math.isnan(self.nll)
        on_boundary = [parameter.key for parameter in self.parameters if parameter.at_boundary]
        facts = {
            "message": self.message,
            "meaning": "" if self.converged else status.explanation,
            "years and ages": f"{span(self.years)}, ages {span(self.ages)}" if self.years else "",
            "negative log likelihood": f"{self.nll:.3f}" if has_likelihood else "",
            "AIC": f"{self.aic:.3f}" if has_likelihood and self.converged else "",
            "max gradient": "" if math.isnan(self.max_gradient) else f"{self.max_gradient:.1e}",
            "parameters": len(self.parameters) or "",
            "on a boundary": listed(on_boundary, 4),
            "quantities": ", ".join(self.quantities),
            "intervals": ", ".join(self.intervals),
            "retrospective peels": len(self.peels) or "",
        }
        parts: list[Part] = [Facts(facts)]
        if self.converged and self.years:
            parts.append(self._quantities().last_years(SERIES[:3], "The last years"))
            if self.peels and (names := [n for n in SERIES[:3] if n in self.quantities]):
                rhos = ", ".join(f"{name} {number(self._mohn_rho(name), 3)}" for name in names)
                parts.append(f"Mohn's rho: {rhos}")
        title = f"Estimate for {self.stock_name}" if self.stock_name else "Estimate"
        outcome = status.label if self.converged else f"failed ({status.label})"
        return Brief(f"{title}: {outcome}", [*parts, *self.peel_failures[:3]])
