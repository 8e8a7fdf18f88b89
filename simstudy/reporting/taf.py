"""A fit as the tables of ICES's Transparent Assessment Framework (TAF).

The names and the layout are those of the TAF package's `summary.taf` and `catage.taf`, and of the
working groups' repositories that the manual cites.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from simstudy.arrays import ByYear, ByYearAge, ByYearFleetAge, Floats
from simstudy.errors import InputError, unknown, warn
from simstudy.files.beside import Location
from simstudy.files.reading import as_stock
from simstudy.management.dynamics import landed_weight
from simstudy.protocols.estimate import Estimate, fleet_series
from simstudy.protocols.quantities import Z_95
from simstudy.reporting.estimates import series_of
from simstudy.stock.biology import refuse_impossible_landings
from simstudy.stock.fleet import reported_shares
from simstudy.stock.ranges import span
from simstudy.stock.stock import Stock
from simstudy.stock.true_catch import scale_by_fleet

TAF_NAMES = r"summary|natage|fatage(?:_fleet_\d+)?"
"""A regular expression for the name of any of the tables."""


def taf_tables(
    stock: Location | Stock, estimate: Estimate, intervals: str = "marginal"
) -> dict[str, pd.DataFrame]:
    """Return a fit as the tables of ICES's Transparent Assessment Framework (TAF).

    They are those that `simstudy fit --output` writes. A table or a column of which the estimator
    gives nothing is left out.

    Args:
        stock: The stock that was fitted, or its path.
        estimate: The result of `fit`, which must have converged.
        intervals: The kind of 95% confidence limits: `marginal`, or one of the estimate's
            `intervals`, such as `bias-corrected`.

    Returns:
        pandas tables by name, each with a row for each `Year`. `summary` has `Rec`, `TSB`, `SSB`,
            `Catch` and `Fbar`, with limits such as `SSB_lo` and `SSB_hi`, and the reported
            `Landings` and `Discards`. Under a catch scale, `Catch` is the reported catch and
            `Removals` the true one. `natage` and `fatage` have N and F, with a column for each age.
            Several catch fleets also have `fatage_fleet_1` and so on.
    """
    _check(data := as_stock(stock), estimate, intervals)
    values, fished = estimate.quantities, slice(data.last_catch_row + 1)
    at_age = {"natage": values["n_at_age"]} if "n_at_age" in values else {}
    if "f_at_age" in values:
        at_age["fatage"] = values["f_at_age"][fished]
    if "fleet_f_at_age" in values:
        for at, table in enumerate(values["fleet_f_at_age"][fished].swapaxes(0, 1), 1):
            at_age[f"fatage_fleet_{at}"] = table
    tables = {"summary": _summary(data, estimate, intervals)}
    return tables | {name: _by_age(data, table) for name, table in at_age.items()}


def as_taf_csv(table: pd.DataFrame) -> bytes:
    """As TAF's `write.taf` writes it: without quotes or row names, and with NA where missing."""
    text = table.to_csv(index=False, na_rep="NA", float_format="%.10g", lineterminator="\n")
    return text.encode()


def _check(stock: Stock, estimate: Estimate, intervals: str) -> None:
    if not estimate.converged:
        raise InputError(f"the fit to {stock.name} failed, so it has no tables: {estimate.message}")
    if (estimate.years, estimate.ages) != (stock.years, stock.ages):
        raise InputError(
            f"the estimate is not a fit to {stock.name}, which has the years {span(stock.years)} "
            f"and the ages {span(stock.ages)}; give the stock that `fit` was given"
        )
    if intervals not in (kinds := dict.fromkeys(["marginal", *estimate.intervals])):
        raise InputError(unknown("kind of interval of this fit", intervals, list(kinds)))


def _by_age(stock: Stock, values: ByYearAge) -> pd.DataFrame:
    ages = list(map(str, stock.ages))
    if stock.configuration.plus_group:
        ages[-1] += "+"
    table = pd.DataFrame(values, columns=ages, copy=True)
    table.insert(0, "Year", stock.years[: len(values)])
    return table


def _summary(stock: Stock, estimate: Estimate, intervals: str) -> pd.DataFrame:
    series = series_of(estimate, intervals)

    def with_limits(column: str, quantity: str) -> dict[str, ByYear]:
        if quantity not in series:
            return {}
        values, log_se = series[quantity]
        with np.errstate(over="ignore", invalid="ignore"):
            margin = np.exp(Z_95 * log_se)
            return {
                column: values,
                f"{column}_lo": values / margin,
                f"{column}_hi": values * margin,
            }

    of_stock = with_limits("Rec", "recruitment") | with_limits("TSB", "total_biomass")
    of_stock |= with_limits("SSB", "ssb")

    scale = scale_by_fleet(stock, estimate.quantities)
    is_scaled, reported = (
        not np.allclose(scale, 1, rtol=1e-9),
        _Reported(stock, estimate.quantities),
    )
    of_fishery = {"Catch": reported.catch()}
    if is_scaled:
        of_fishery["Removals"] = reported.catch(scale)
    of_fishery |= with_limits("Removals" if is_scaled else "Catch", "catch")
    of_fishery |= reported.landings_and_discards() | with_limits("Fbar", "fbar")
    for at in range(len(stock.catch_fleets)):
        catch, fbar = fleet_series(at)
        suffix = f"_fleet_{at + 1}"
        if is_scaled:
            of_fishery[f"Catch{suffix}"] = reported.of_fleet(at)
        of_fishery |= with_limits(f"Removals{suffix}" if is_scaled else f"Catch{suffix}", catch)
        of_fishery |= with_limits(f"Fbar{suffix}", fbar)

    # After the last catch, a model's F is only the last one carried forward.
    fishery = pd.DataFrame(of_fishery)[: stock.last_catch_row + 1]
    table = pd.DataFrame({"Year": stock.years, **of_stock}).join(fishery)
    return table.dropna(axis="columns", how="all")


class _Reported:
    """The weights that were reported, as sums of products over the ages that have a catch."""

    def __init__(self, stock: Stock, quantities: Mapping[str, Floats]) -> None:
        self._stock = stock
        shares = reported_shares(stock.fishing_fleets, stock.years, stock.ages)
        self._numbers = stock.catch_at_age[:, None] * shares
        # A fit that follows SAM takes a year of zeros for a missing one, and so has an F there.
        is_closed = stock.closed_years & ~(quantities.get("fbar", np.zeros(1)) > 0)
        self._is_known = (stock.catch_at_age > 0).any(axis=1) | is_closed
        self._has_stand_in = [
            fleet.marked(stock.years, fleet.has_stand_in_total) for fleet in stock.fishing_fleets
        ]

    def _total(self, weights: ByYearFleetAge) -> ByYear:
        total = np.where(self._numbers > 0, self._numbers * weights, 0.0).sum(axis=(1, 2))
        return np.where(self._is_known & ~np.any(self._has_stand_in, axis=0), total, np.nan)

    def catch(self, scale: ByYearFleetAge | float = 1.0) -> ByYear:
        total = self._total(self._stock.by_fleet("catch_weight") * scale)
        return np.where(self._stock.lacks_catch_weight, np.nan, total)

    def of_fleet(self, at: int) -> ByYear:
        """A fleet's own catch is unknown in a year in which it is reported within a sum."""
        stock = self._stock
        numbers = stock.catch_fleets[at].on_axes(stock.years, stock.ages)
        weights = np.where(numbers > 0, numbers * stock.by_fleet("catch_weight")[:, at], 0.0)
        is_known = (numbers > 0).any(axis=1) | (stock.closed_fleets[:, at] & self._is_known)
        return np.where(is_known & ~self._has_stand_in[at], weights.sum(axis=1), np.nan)

    def landings_and_discards(self) -> dict[str, ByYear]:
        try:
            refuse_impossible_landings(self._stock)
        except InputError as error:
            warn(f"the summary table has no landings or discards: {error}")
            return {}
        fraction = self._stock.by_fleet("landed_fraction")
        landings = self._total(landed_weight(fraction, self._stock.by_fleet("landed_weight")))
        # Landed weights may differ from the catch weights even where all is landed.
        discards = np.where(self._total(1 - fraction) == 0, 0.0, self.catch() - landings)
        return {"Landings": landings, "Discards": discards}
