"""An estimator with what it assumes, run so that whatever comes of it is one checked estimate."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from simstudy.arrays import ByYearFleetAge, Floats
from simstudy.blas import one_blas_thread
from simstudy.errors import Faults, InputError, listed, unknown
from simstudy.files.catch_scales import CatchScales
from simstudy.files.sam.cfg_option import Config
from simstudy.plugins.building import StudyTable, build_plugin, build_with_shared, idle_options
from simstudy.plugins.compositions import observes_compositions, seen_by_estimator
from simstudy.protocols.detail import Detail, SourceFit
from simstudy.protocols.estimate import (
    AT_AGE,
    BY_FLEET,
    ESTIMATED_BIOLOGY,
    NOT_SERIES,
    STORED_SERIES,
    Estimate,
    Interval,
    Status,
    fleet_series,
    is_plain_name,
    series_names,
)
from simstudy.protocols.estimator import (
    Assesses,
    Estimator,
    Request,
    WithParameters,
    WithQuantities,
    WithStatistics,
)
from simstudy.stock.fleet import FleetNames, reported_shares
from simstudy.stock.pruning import with_tags, within_fleets_years, without_fleets
from simstudy.stock.ranges import overlap
from simstudy.stock.selection import named_surveys
from simstudy.stock.stock import Stock


@one_blas_thread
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
    is_status = isinstance(estimate.status, Status)
    return estimate if is_status else replace(estimate, status=Status(estimate.status))


def not_finite(quantities: Mapping[str, Floats], stock: Stock, peeled: int = 0) -> str:
    """Describe the first infinite value, or an SSB that is NaN in a year with catch.

    Return an empty text if there is none. Any other NaN stands for a value that is not given.
    """
    for name in (*series_names(quantities), *AT_AGE):
        values = np.asarray(quantities.get(name, ()), dtype=float)
        if not np.count_nonzero(~np.isfinite(values) if name == "ssb" else np.isinf(values)):
            continue
        faulty = np.isinf(values).reshape(len(values), -1).any(axis=1)
        word = "infinite"
        if name == "ssb" and not faulty.any():
            has_catch = ~np.isnan(stock.peel(peeled).counted_catch)[: len(values)]
            word, faulty = "NaN", np.isnan(values[: len(has_catch)]) & has_catch
        if faulty.any():
            return f"{name} is {word} in {listed(np.flatnonzero(faulty) + stock.years[0], 4)}"
    return ""


def over_years(estimate: Estimate, fitted: range, years: range) -> Estimate:
    """Extend an estimate of its `own` years to more `years`, in which it is NaN."""
    if fitted == years:
        return estimate
    margins = fitted.start - years.start, years.stop - fitted.stop

    def table(values: Floats) -> Floats:
        values = np.asarray(values, dtype=float)
        return np.pad(values, [margins, *[(0, 0)] * (values.ndim - 1)], constant_values=np.nan)

    def tables(named: Mapping[str, Floats]) -> dict[str, Floats]:
        return {name: table(values) for name, values in named.items()}

    def source(fit: SourceFit) -> SourceFit:
        return replace(fit, **tables(fit.arrays))  # type: ignore[arg-type]

    def detail(short: Detail) -> Detail:
        def variance(weights: Mapping[str, Floats]) -> float:
            assert short.variance
            return short.variance({n: w[overlap(fitted, years)] for n, w in weights.items()})

        return replace(
            short,
            sources=tuple(map(source, short.sources)),
            process_errors=tuple(map(source, short.process_errors)),
            variance=short.variance and variance,
        )

    return replace(
        estimate,
        quantities=tables(estimate.quantities),
        log_se=tables(estimate.log_se),
        peels=tuple(over_years(peel, fitted, years) for peel in estimate.peels),
        intervals={
            kind: Interval(tables(interval.quantities), tables(interval.log_se))
            for kind, interval in estimate.intervals.items()
        },
        detection=None if estimate.detection is None else table(estimate.detection),
        detail=estimate.detail and detail(estimate.detail),
    )


def with_known_scales(estimate: Estimate, stock: Stock, known: ByYearFleetAge) -> Estimate:
    """Multiply in the `known` scales, so that each is the true catch over the `stock`'s own."""
    if not estimate.converged:
        return estimate
    values = dict(estimate.quantities)
    shares = reported_shares(stock.fishing_fleets, stock.years, stock.ages)
    scale = values.get("scale", np.ones(stock.shape))
    values["scale"] = scale * (shares * known).sum(axis=1)
    if stock.catch_fleets:
        values["fleet_scale"] = values.get("fleet_scale", scale[:, None]) * known
    return replace(estimate, quantities=values)


@dataclass(frozen=True, kw_only=True)
class Assumptions:
    """What any estimator can be told.

    It may assume another natural mortality or configuration, do without the tags or some surveys,
    and correct the reported catch by `known_scales`.
    """

    m_multiplier: float = 1.0
    m_shift: float = 0.0
    use_tags: bool = True
    config: Config = field(default_factory=Config)
    without_surveys: FleetNames | int | str = ()
    known_scales: CatchScales | None = None

    @property
    def left_out(self) -> FleetNames:
        names = self.without_surveys
        return names if isinstance(names, tuple) else (names,)

    def applied_to(self, stock: Stock) -> Stock:
        """Return the stock as it is assumed to be, with all its years and its reported catch."""
        if not self.config.is_own or self.left_out:
            stock = self._with_structure(stock)
        return self.with_m(stock if self.use_tags else with_tags(stock, None))

    def corrected(self, stock: Stock) -> Stock:
        stock = self.applied_to(stock)
        return stock.with_fleet_catch_times(self._scales(stock)) if self.known_scales else stock

    def to_fit(self, stock: Stock) -> Stock:
        """Return the corrected data. As in SAM, they span their fleets' years."""
        return within_fleets_years(self.corrected(stock))

    def restated(self, estimate: Estimate, fitted: Stock, stock: Stock) -> Estimate:
        """Return an estimate from the `fitted` data as one of the `stock` that they came from."""
        estimate = over_years(estimate, fitted.years, stock.years).labelled(stock)
        if self.known_scales:
            return with_known_scales(estimate, stock, self._scales(stock))
        return estimate

    def check_known_scales(self, stock: Stock) -> None:
        faults = Faults()
        with faults.gathering("known_scales"):
            if self.known_scales:
                self.known_scales.check(stock)
        faults.raise_any()

    def _scales(self, stock: Stock) -> ByYearFleetAge:
        assert self.known_scales
        shape = len(stock.years), len(stock.fishing_fleets), len(stock.ages)
        return np.broadcast_to(self.known_scales.on(stock), shape)

    def _with_structure(self, stock: Stock) -> Stock:
        """A configuration may be written for all the fleets, or for those that are left."""
        faults, fewer = Faults(), stock
        with faults.gathering("without_surveys"):
            dropped = named_surveys(stock, self.left_out) if self.left_out else []
            if len(dropped) == len(stock.surveys):
                raise InputError("at least one survey must be left")
            fewer = without_fleets(stock, dropped) if dropped else stock
        faults.raise_any()
        with faults.gathering("config"):
            if self.config.is_own or not dropped or self.config.is_written_for(fewer):
                fewer = self.config.applied_to(fewer)
            else:
                fewer = without_fleets(self.config.applied_to(stock), dropped)
        faults.raise_any()
        first = len(stock.fishing_fleets)
        return replace(fewer, left_out={at - first: stock.fleets[at].name for at in dropped})

    def with_m(self, stock: Stock) -> Stock:
        if (self.m_multiplier, self.m_shift) == (1, 0):
            return stock
        m = stock.natural_mortality * self.m_multiplier + self.m_shift
        given = m[~np.isnan(stock.natural_mortality)]
        if not (np.isfinite(given) & (given >= 0)).all():
            raise InputError("m_multiplier and m_shift must leave natural mortality at 0 or more")
        if "natural_mortality" in stock.configuration.modelled_tables and not given.all():
            raise InputError(
                "m_multiplier and m_shift must leave a modelled natural mortality above 0"
            )
        return replace(stock, natural_mortality=m)


@dataclass(frozen=True)
class Assessment:
    """An estimator, and what it assumes."""

    estimator: Estimator
    assumptions: Assumptions

    @staticmethod
    def of(table: StudyTable, folder: Path = Path()) -> "Assessment":
        return Assessment(*build_with_shared("estimator", table, Assumptions, folder))

    def idle_options(self, table: StudyTable, stock: Stock) -> dict[str, str]:
        """Return the options without effect in the `table` that it was built from."""
        idle = (
            {"use_tags": "the stock has no tags"} if "use_tags" in table and not stock.tags else {}
        )
        if "config" in table and stock.has_designs and observes_compositions(self.estimator):
            idle["config"] = "it configures models of numbers at age, and this is not one"
        return idle | idle_options(self.estimator, table, stock)

    def to_fit(self, stock: Stock) -> Stock:
        """Return the data that the estimator is given, under its assumptions."""
        return seen_by_estimator(self.estimator, self.assumptions.to_fit(stock))

    def parameter_keys(self, fitted: Stock) -> list[str]:
        """List the parameters for the data that `to_fit` gives, or refuse them."""
        if isinstance(self.estimator, WithParameters):
            return list(self.estimator.parameter_keys(fitted))
        return []

    @property
    def statistic_names(self) -> tuple[str, ...]:
        if isinstance(self.estimator, WithStatistics):
            return tuple(self.estimator.statistic_names)
        return ()

    def check(self, stock: Stock, has_all_years: bool = True) -> None:
        """Refuse assumptions that do not suit the stock."""
        self.assumptions.applied_to(stock)
        if has_all_years:
            self.assumptions.check_known_scales(stock)

    def __call__(self, stock: Stock, request: Request) -> Estimate:
        if stock.inputs:
            self.assumptions.check_known_scales(stock)
        fitted = self.to_fit(stock)
        return self.assumptions.restated(assess(self.estimator, fitted, request), fitted, stock)

    @one_blas_thread
    def updated(self, stock: Stock, memory: Any, years: int) -> tuple[Estimate, Any]:
        """Call the estimator's `update`, which it must have."""
        estimator: Any = self.estimator
        estimate, memory = estimator.update(fitted := self.to_fit(stock), memory, years)
        estimate = checked(estimator, estimate, fitted)
        return self.assumptions.restated(estimate, fitted, stock), memory


def estimator_of_truth(model: str, options: StudyTable) -> Any:
    """Build a truth's estimator. It takes no `Assumptions`, since a truth's M is the stock's."""
    return build_plugin("estimator", {**options, "model": model})
