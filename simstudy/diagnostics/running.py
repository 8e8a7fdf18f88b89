"""What the diagnostics share: their result, and fits spread over Dask."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import pandas as pd
from matplotlib.figure import Figure

from simstudy.errors import RunError
from simstudy.files.beside import Location
from simstudy.files.reading import as_stock
from simstudy.labelling import as_dataset, chosen
from simstudy.plugins.agreement import agreement, agreement_of_fit, stock_to_fit
from simstudy.plugins.assessment import Assessment, failure
from simstudy.plugins.building import StudyTable, warn_of_idle
from simstudy.plugins.family import estimator_table
from simstudy.printing import Brief, Excerpt, Facts, Printed
from simstudy.protocols.estimate import Estimate, Status
from simstudy.protocols.estimator import Request, WithParameters
from simstudy.stock.closures import check_closures
from simstudy.stock.stock import Stock

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client

Trial = tuple[Stock, StudyTable, Request]
"""A stock, an estimator's table as in a study file, and what is asked of it."""
_OF_FURTHER_TABLES = {
    "catch_options": ("basis",),
    "catch_options_mcse": ("basis",),
    "equilibrium_curves": ("run", "f"),
}


@dataclass(frozen=True, eq=False)
class Diagnostic(Printed):
    """The result of a diagnostic: a table, its figures, and what they show.

    Attributes:
        table: The results, as a pandas table.
        figures: The Matplotlib figures, by name.
        finding: What the results show, in a sentence or a few.
        title: What was done, and to which stock.
        dimensions: The columns of the table that say which row is which. The default is the first.
        excerpt: What is printed of the table. The default is its first rows.
    """

    table: pd.DataFrame
    figures: Mapping[str, Figure]
    finding: str
    title: str = field(default="Diagnostic", kw_only=True)
    dimensions: tuple[str, ...] = field(default=(), kw_only=True)
    excerpt: Excerpt | None = field(default=None, kw_only=True)

    def to_pandas(self, table: str = "table") -> pd.DataFrame:
        """Return a copy of a table.

        Args:
            table: The name of one of the `further` tables of a forecast or an equilibrium. The
                default is the main `table`.
        """
        return chosen(self._tables(), table).reset_index(drop=True)

    def to_xarray(self, table: str = "table") -> "xr.Dataset":
        """Return a table as an xarray `Dataset`, whose dimensions are the labels of its rows.

        Args:
            table: As for `to_pandas`.
        """
        rows = self.to_pandas(table)
        dimensions = self.dimensions if table == "table" else _OF_FURTHER_TABLES[table]
        return as_dataset(rows, dimensions or list(rows.columns[:1]))

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"table": self.table}

    def _brief(self) -> Brief:
        excerpt = self.excerpt or Excerpt.of(self.table, names=len(self.dimensions) or 1)
        facts = {"tables": ", ".join(self._tables()), "figures": ", ".join(self.figures)}
        return Brief(self.title, [self.finding, excerpt, Facts(facts)])


@dataclass(frozen=True, eq=False)
class Advice(Diagnostic):
    """The result of a forecast or an equilibrium, which adds to that of a diagnostic.

    Attributes:
        assumed: What was assumed, in words.
        further: Further pandas tables, by name.
        document: The results as a dict, as the command prints them with `--json`.
    """

    assumed: str
    further: Mapping[str, pd.DataFrame]
    document: Mapping[str, Any]

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"table": self.table, **self.further}

    def _brief(self) -> Brief:
        return Brief(self.title, [*super()._brief().parts, self.assumed])


def converged_fit(stock: Stock, table: StudyTable, request: Request) -> Estimate:
    """Fit a stock with its closures. To mirror SAM, pass it through `stock_to_fit` first."""
    assessment = Assessment.of(table)
    warn_of_idle(assessment.idle_options(table, stock))
    check_closures(stock)
    estimate = assessment(stock, request.checked(stock))
    agreement_of_fit(stock, assessment, estimate)
    if not estimate.converged:
        raise RunError(f"the fit to {stock.name} failed: {estimate.message}")
    return estimate


def check_trial(stock: Stock, table: StudyTable) -> None:
    """Raise what the estimator would refuse of its options on this stock."""
    assessment = Assessment.of(table)
    assessment.check(stock)
    if isinstance(assessment.estimator, WithParameters):
        assessment.parameter_keys(assessment.to_fit(stock))


def fit_all(
    trials: Sequence[Trial], workers: int | None, client: "Client | str | None"
) -> list[Estimate]:
    """Fit every trial, and return the failed fits too. One worker means this process."""
    for stock, table, _ in trials:
        check_trial(stock, table)
    for stock in {stock for stock, _, _ in trials}:
        agreement(stock)
    if workers == 1:
        return [_fit(*trial) for trial in trials]

    from simstudy.cluster.guard import spread
    from simstudy.cluster.local import connection

    died = Estimate(status=Status.WORKER_DIED)
    return [estimate or died for estimate in spread(_fit, trials, connection(workers, client))]


def _fit(stock: Stock, table: StudyTable, request: Request) -> Estimate:
    try:
        estimate = Assessment.of(table)(stock, request)
    except Exception as error:
        return failure(Status.RAISED, error)
    # Its variance is a closure over compiled code, which cannot travel.
    return replace(estimate, detail=estimate.detail and replace(estimate.detail, variance=None))


def as_sam_fits_it(
    stock: Location | Stock, estimator: str | type | None, options: StudyTable | None
) -> tuple[Stock, dict[str, Any]]:
    """The stock with no closures, if the estimator mirrors SAM; and the estimator's table."""
    table = estimator_table(data := as_stock(stock), estimator, options)
    return stock_to_fit(data, table), table
