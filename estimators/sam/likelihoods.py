"""How SAM's fleets are observed (Nielsen and Berg 2014; Berg and Nielsen 2016).

A fleet's likelihood is lognormal, unless an option names another for the surveys. Its standard
deviation σ at age a, and its correlation ρ between the ages a and b, are:

    σ[a]    exp(`logSdLogObs`) for the age's key; with the mean-variance link instead
            σ[a]² = log(1 + exp(`logSdLogObs` + (exp(`predVarObs`) − 1) log prediction[a]));
            with a key of `logXtraSd` for the observation, σ[a] exp(`logXtraSd`);
            with a weight w for the observation, σ[a]² / w or w itself
    ρ[a,b]  0, or 0.5^distance between the ages, or unstructured, or as the data give it
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from estimators.engine.distributions.continuous import (
    Distribution,
    Normal,
    log_softplus,
    log_sum_exp,
)
from estimators.engine.distributions.correlation import Correlated, Given, given_tables
from estimators.engine.distributions.covarying import Covarying
from estimators.engine.model.declaration import Named, Tables
from estimators.parts import correlation
from estimators.parts.estimates import Source, age_columns
from estimators.parts.indexing import pick
from estimators.parts.likelihoods import Errors
from estimators.parts.population import FleetPopulation, Population
from estimators.sam.fleets import CATCH_WEIGHTS, FleetModel
from estimators.sam.likelihood_option import LOGNORMAL, NamedLikelihood
from simstudy.stock.configuration import NO_KEY, Keys
from simstudy.stock.constraints import keys_in_use
from simstudy.stock.fleet import Fleet
from simstudy.stock.ranges import overlap
from simstudy.stock.stock import Stock


@dataclass(frozen=True, kw_only=True)
class FleetTerm:
    """One distribution of each year, over the stock's fleets `numbers`.

    Fleets with independent errors share a term, which compiles faster. A correlated fleet has its
    own, with the `reach` of its AR errors, or `pair_keys` for each two ages of unstructured ones.
    """

    name: str
    numbers: tuple[int, ...]
    fleets: tuple[FleetModel, ...]
    likelihood: NamedLikelihood
    reach: int
    pair_keys: Keys

    def distribution(
        self,
        log_prediction: Float[Array, " cell"],
        population: Population,
        theta: Named,
        year: Named,
    ) -> Distribution:
        errors = Errors(
            self._log_sd(log_prediction, theta, year),
            with_given_correlation(self.correlation(theta), year, self.name),
            tuple(fleet.settings.heavy_tail for fleet in self.fleets for _ in fleet.columns),
            year.get(f"gaps in {self.name}"),
        )
        return self.likelihood.distribution(log_prediction, errors)

    def _log_sd(
        self, log_prediction: Float[Array, " cell"], theta: Named, year: Named
    ) -> Float[Array, " cell"]:
        sd_keys = (key for fleet in self.fleets for key in fleet.settings.sd_keys)
        keyed = log_sd = pick(theta["logSdLogObs"], sd_keys)
        link_keys = np.concatenate([fleet.settings.variance_link_keys for fleet in self.fleets])
        if link_keys.max() != NO_KEY:
            power = jnp.exp(pick(theta["predVarObs"], link_keys.tolist()))
            linked = 0.5 * log_softplus(log_sd + (power - 1) * log_prediction)
            log_sd = jnp.where(link_keys != NO_KEY, linked, log_sd)
        log_sd = with_extra_sd(keyed, log_sd, theta, year, self.name)
        return weighted_log_sd(keyed, log_sd, year, self.name)

    def correlation(self, theta: Named) -> Correlated | None:
        fleet = self.fleets[0]
        if fleet.settings.correlation == "ar":
            log_gaps = pick(theta["transfIRARdist"], fleet.settings.gap_keys)
            return correlation.by_distance(log_gaps, self.reach)
        if fleet.settings.correlation == "unstructured":
            entries = pick(theta["sigmaObsParUS"], self.pair_keys)
            return correlation.unstructured(entries, len(fleet.columns))
        return None

    @property
    def cells(self) -> dict[int, slice]:
        """Where each fleet lies in the term, by its number."""
        ends = np.cumsum([len(fleet.columns) for fleet in self.fleets]).tolist()
        return dict(zip(self.numbers, map(slice, [0, *ends], ends), strict=False))

    def sources(self, stock: Stock) -> dict[int, Source]:
        """Each fleet's cells, by its number."""
        likelihood = self.likelihood
        return {
            number: Source(
                fleet.name,
                self.name,
                age_columns(fleet.ages),
                likelihood.unit,
                cells,
                fleet=number,
                by_quantile=likelihood != LOGNORMAL and likelihood.is_independent,
                inverse=likelihood.inverse,
            )
            for (number, cells), fleet in zip(self.cells.items(), self._of(stock), strict=True)
        }

    def observed(self, stock: Stock) -> Float[np.ndarray, "year cell"]:
        tables = [fleet.over(stock.years) for fleet in self._of(stock)]
        return np.concatenate(list(map(self.likelihood.transform, tables)), axis=1)

    def gaps(self, stock: Stock) -> Float[np.ndarray, "year cell"]:
        """1 where an observation is missing within its fleet's years. A closure leaves no gap."""
        tables = (
            fleet.over(stock.years, 1.0 - ((fleet.values > 0) | stock.closed_rows(fleet)[:, None]))
            for fleet in self._of(stock)
        )
        return np.nan_to_num(np.hstack(list(tables)))

    def covariates(self, stock: Stock, observed: Float[np.ndarray, "year cell"]) -> Tables:
        return error_covariates(stock, self.name, self.numbers, ~np.isnan(observed))

    def with_observations(
        self, stock: Stock, observed: Float[np.ndarray, "year cell"]
    ) -> dict[int, Fleet]:
        """By number, the fleets that would give these observations."""
        fleets = {}
        for (number, cells), fleet in zip(self.cells.items(), self._of(stock), strict=True):
            of_fleet = observed[overlap(fleet.years, stock.years), cells]
            fleets[number] = fleet.with_values(self.likelihood.inverse(of_fleet))
        return fleets

    def _of(self, stock: Stock) -> Sequence[Fleet]:
        return [stock.fleets[number] for number in self.numbers]


@dataclass(frozen=True, kw_only=True)
class _CatchSum(FleetTerm):
    """A sum of catches. `members` are its catch fleets, each with the term that it belongs to."""

    members: tuple[tuple[FleetModel, FleetTerm], ...]

    def _log_sd_of(self, fleet: FleetModel, columns: Sequence[int], theta: Named) -> Array:
        """The fleet's log standard deviations at those ages, with no variance outside its own."""
        keys = dict(zip(fleet.columns, fleet.settings.sd_keys, strict=True))
        return pick(theta["logSdLogObs"], (keys.get(at, NO_KEY) for at in columns), -300.0)


@dataclass(frozen=True, kw_only=True)
class SumOverFleets(_CatchSum):
    """Catch at age that is summed over fleets.

    The covariance of its log errors at the ages a and b is Σ p[a] p[b] S[a,b], for each fleet's
    share p of the catch and the covariance S of its own errors.
    """

    def distribution(
        self, log_prediction: Array, population: Population, theta: Named, year: Named
    ) -> Distribution:
        assert isinstance(population, FleetPopulation)
        columns, gaps = self.fleets[0].columns, year[f"gaps in {self.name}"]
        shares = population.shares([fleet.number for fleet, _ in self.members])
        sds = [
            pick(share, columns) * jnp.exp(self._log_sd_of(fleet, columns, theta))
            for share, (fleet, _) in zip(shares, self.members, strict=True)
        ]
        # An age that none of the fleets reports has no observation, but needs a finite density.
        variance = sum((sd**2 for sd in sds), jnp.asarray(1.0 * self._is_unreported))
        if all(fleet.settings.correlation == "independent" for fleet, _ in self.members):
            return Normal(log_prediction, 0.5 * jnp.log(variance), gaps=gaps)
        covariance = variance * np.eye(len(columns))
        for sd, (fleet, term) in zip(sds, self.members, strict=True):
            if fleet.settings.correlation != "independent" and (
                correlation := term.correlation(theta)
            ):
                keys = [fleet.columns.index(a) if a in fleet.columns else NO_KEY for a in columns]
                matrix = correlation.matrix * (1 - np.eye(len(fleet.columns)))
                rows = [pick(matrix[max(key, 0)], keys) * (key != NO_KEY) for key in keys]
                covariance += sd[:, None] * sd * jnp.stack(rows)
        return Covarying(log_prediction, covariance, year[f"present {self.name}"], gaps)

    @cached_property
    def _is_unreported(self) -> np.ndarray:
        keyed = [
            at
            for fleet, _ in self.members
            for at, key in zip(fleet.columns, fleet.settings.sd_keys, strict=True)
            if key != NO_KEY
        ]
        return ~np.isin(self.fleets[0].columns, keyed)


@dataclass(frozen=True, kw_only=True)
class SumOverAges(_CatchSum):
    """The total weight of the catch, over ages and catch fleets.

    The variance of its log is Σ (σ w C)² / (Σ w C)², for the catch numbers C, their weights w and
    the standard deviations σ of their logs.
    """

    def distribution(
        self, log_prediction: Array, population: Population, theta: Named, year: Named
    ) -> Distribution:
        assert self.fleets[0].settings.biomass
        weights = population.log_caught_weights(
            year[CATCH_WEIGHTS[self.fleets[0].settings.biomass]]
        )
        log_sds = [
            log_weight + self._log_sd_of(fleet, population.fished_by(fleet.number), theta)
            for log_weight, (fleet, _) in zip(weights, self.members, strict=True)
        ]
        log_sd = 0.5 * log_sum_exp(2 * jnp.concatenate(log_sds))
        log_sd -= log_sum_exp(jnp.concatenate(weights))
        return Normal(log_prediction, log_sd, gaps=year[f"gaps in {self.name}"])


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


def with_given_correlation(fitted: Correlated | None, year: Named, term: str) -> Correlated | None:
    if f"is_given {term}" not in year:
        return fitted
    names = ("is_given", "given", "inverse_factor", "log_diagonal")
    return Given(fitted, *(year[f"{name} {term}"] for name in names))
