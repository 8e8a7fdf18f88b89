"""What a fit may give beyond its estimates, for diagnostics and forecasts."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

from simstudy.arrays import ByYear, ByYearAge, Floats
from simstudy.labelling import stacked, tidy
from simstudy.printing import Printed

if TYPE_CHECKING:
    import pandas as pd


class StockRecruitCurve(Protocol):
    """Its parameters are the estimate's quantity `stock_recruit`, on their natural scale."""

    @property
    def bend_label(self) -> str:
        """The label of the parameter that sets where density dependence begins to tell."""

    def equilibrium_ssb(self, ssb_per_recruit: Floats, *parameters: float) -> Floats:
        """The S that solves S = φ R(S) for the SSB per recruit φ, or 0 if the stock collapses."""

    def cliff(self, *parameters: float) -> float | None:
        """The φ at which equilibrium SSB drops to 0 at a stroke, if it does not decline to it."""


@dataclass(frozen=True, eq=False, kw_only=True)
class SourceFit(Printed):
    """The fit to one source of data, by year and column, on the scale that it is modelled on."""

    name: str
    unit: str
    columns: tuple[str, ...]
    observed: ByYearAge
    predicted: ByYearAge
    decorrelated: ByYearAge
    one_step_ahead: ByYearAge | None = None

    @property
    def arrays(self) -> dict[str, ByYearAge]:
        names = "observed", "predicted", "decorrelated", "one_step_ahead"
        return {name: values for name in names if (values := getattr(self, name)) is not None}


@dataclass(frozen=True, eq=False, kw_only=True)
class Detail(Printed):
    """The residuals, process errors and other detail that the diagnostics of one fit need.

    `variance` gives the variance of a weighted sum of log quantities, from weights shaped like
    them. The parameters of a `stock_recruit_curve` are the estimate's quantity `stock_recruit`, by
    year.
    """

    sources: tuple[SourceFit, ...] = ()
    process_errors: tuple[SourceFit, ...] = ()
    nll_by_source: Mapping[str, float] = field(default_factory=dict)
    variance: Callable[[Mapping[str, Floats]], float] | None = None
    stock_recruit_curve: StockRecruitCurve | None = None

    def residuals(self, years: range) -> "pd.DataFrame":
        """A row for each observation and each process error."""
        parts = []
        for kind, sources in (("observation", self.sources), ("process", self.process_errors)):
            for source in sources:
                axes = {"kind": [kind], "source": [source.name]}
                rows = tidy(axes | {"year": years, "column": source.columns}, source.arrays)
                parts.append(rows.dropna(subset="observed"))
        columns = ["kind", "source", "year", "column", "observed", "predicted", "decorrelated"]
        if any("one_step_ahead" in part for part in parts):
            columns.append("one_step_ahead")
        return stacked(parts, columns)


@dataclass(frozen=True, eq=False, kw_only=True)
class ModelledBiology(Printed):
    """The process of a biological `table` that a model estimates, for a forecast to continue.

    It is on the log scale, or for maturity the logit scale, and by age. `estimates` has the
    deviation from the `mean` in each of the fit's last two years, with its covariance. A later
    year's deviation is `persistence` times the last, plus errors with the covariance `steps`.
    """

    table: str
    mean: Floats
    estimates: Mapping[int, tuple[Floats, Floats]]
    persistence: Floats
    steps: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class ForecastErrors(Printed):
    """The covariances that a stochastic forecast draws from, all on the log scale.

    `states` has a matrix for each of the fit's last two years, over N at age and then F at age,
    fleet by fleet, and includes the parameters' uncertainty. `survival` is the covariance of a
    year's process errors in N after the first age, whose mean is `survival_mean`, and `f_steps`
    that of a year's step in F. `biology` has each modelled table, with catch weights by fleet.

    With a `survival_persistence`, that share of a year's errors about their mean carries over into
    the next year, and `survival` is the covariance of what is new. `last_survival_errors` are those
    of the fit's last year, about their mean.
    """

    states: Mapping[int, Floats]
    survival: Floats
    f_steps: Floats
    survival_mean: Floats | float = 0.0
    biology: tuple[ModelledBiology, ...] = ()
    survival_persistence: float = 0.0
    last_survival_errors: Floats | float = 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class YearEffects(Printed):
    """One survey's errors that are common to its ages, as a stationary AR(1) on the log scale.

    `fleet` is the survey's position among the stock's fleets. A standard error is NaN where the
    estimate is on a boundary, or is not identifiable. `effects` run over the `years`, and are NaN
    where the survey has no observation. `error_ratio` is, for each of its ages, the standard
    deviation of the other errors over that of a fit without year effects. `nll_gain` is what the
    negative log likelihood gains by the year effects of all the surveys.
    """

    fleet: int
    survey: str
    sd: float
    sd_se: float
    rho: float
    rho_se: float
    years: range
    effects: ByYear
    error_ratio: Floats
    nll_gain: float

    @property
    def estimates(self) -> dict[str, Any]:
        names = ("survey", "sd", "sd_se", "rho", "rho_se")
        return {name: getattr(self, name) for name in names}
