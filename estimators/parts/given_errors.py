"""Weights and correlations that come with the observations, as SAM applies them."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from estimators.engine.distributions.correlation import Correlated, Given, given_tables
from estimators.engine.model.declaration import Named, Tables
from simstudy.stock.configuration import NO_KEY
from simstudy.stock.constraints import keys_in_use
from simstudy.stock.stock import Stock


def error_covariates(
    stock: Stock, term: str, numbers: Sequence[int], is_observed: Bool[np.ndarray, "year cell"]
) -> Tables:
    """The weights, extra variance keys and correlations of the fleets `numbers` of one term."""
    fleets, tables = [stock.fleets[at] for at in numbers], {}
    if any(fleet.weights is not None for fleet in fleets):
        weights = np.hstack(
            [
                f.over(stock.years, np.nan * f.values if f.weights is None else f.weights)
                for f in fleets
            ]
        )
        are_variances = np.repeat(
            [stock.configuration.fleets[at].weights_are_variances for at in numbers],
            [fleet.values.shape[1] for fleet in fleets],
        )
        is_weighted = ~np.isnan(weights)
        tables[f"weighted {term}"] = is_weighted
        tables[f"has own sd {term}"] = ~(is_weighted & are_variances)
        tables[f"log sd shift {term}"] = np.nan_to_num(np.log(weights)) * (are_variances - 0.5)
    if keys := keys_in_use(r[2:] for f in stock.configuration.fleets for r in f.extra_sd_keys):
        extra = np.hstack([_extra_sd_keys(stock, at) for at in numbers])
        if extra.max() != NO_KEY:
            tables[f"extra sd {term}"] = extra[..., None] == keys
    if (fleet := fleets[0]).correlations is not None:
        given = given_tables(fleet.over(stock.years, fleet.correlations), is_observed)
        tables |= {f"{name} {term}": table for name, table in given.items()}
    return tables


def _extra_sd_keys(stock: Stock, number: int) -> Int[np.ndarray, "year fleet_age"]:
    fleet = stock.fleets[number]
    keys = np.full((len(stock.years), fleet.values.shape[1]), NO_KEY)
    for year, age, key in stock.configuration.fleets[number].extra_sd_keys:
        if year in stock.years and fleet.ages:
            keys[stock.years.index(year), fleet.ages.index(age)] = key
    return keys


def with_extra_sd(
    keyed: Float[Array, " cell"], usual: Float[Array, " cell"], theta: Named, year: Named, term: str
) -> Float[Array, " cell"]:
    """Multiply the `keyed` standard deviation by exp(`logXtraSd`) where a cell has such a key."""
    if (design := year.get(f"extra sd {term}")) is None:
        return usual
    return usual + (design * (theta["logXtraSd"] + (keyed - usual)[:, None])).sum(axis=1)


def weighted_log_sd(
    keyed: Float[Array, " cell"], unweighted: Float[Array, " cell"], year: Named, term: str
) -> Float[Array, " cell"]:
    """Apply the weights w, under which the variance is w or σ²/w. Other cells stay `unweighted`."""
    if f"weighted {term}" not in year:
        return unweighted
    log_sd = year[f"has own sd {term}"] * keyed + year[f"log sd shift {term}"]
    return (
        log_sd
        if unweighted is keyed
        else log_sd + (1 - year[f"weighted {term}"]) * (unweighted - keyed)
    )


def with_given_correlation(own: Correlated | None, year: Named, term: str) -> Correlated | None:
    if f"is_given {term}" not in year:
        return own
    names = ("is_given", "given", "inverse_factor", "log_diagonal")
    return Given(own, *(year[f"{name} {term}"] for name in names))
