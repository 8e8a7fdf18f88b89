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

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from estimators.engine.distributions.continuous import Distribution, log_softplus
from estimators.engine.distributions.correlation import Correlated
from estimators.engine.model.declaration import Named, Tables
from estimators.estimates.sources import Source, age_columns
from estimators.parts import correlation
from estimators.parts.given_errors import (
    error_covariates,
    weighted_log_sd,
    with_extra_sd,
    with_given_correlation,
)
from estimators.parts.indexing import pick
from estimators.parts.likelihoods import Errors
from estimators.parts.population import Population
from estimators.sam.fleets import FleetModel
from estimators.sam.likelihood_option import LOGNORMAL, NamedLikelihood
from simstudy.stock.configuration import NO_KEY, Keys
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
            tuple(each.settings.heavy_tail for each in self.fleets for _ in each.columns),
            year.get(f"gaps in {self.name}"),
        )
        return self.likelihood.distribution(log_prediction, errors)

    def _log_sd(
        self, log_prediction: Float[Array, " cell"], theta: Named, year: Named
    ) -> Float[Array, " cell"]:
        sd_keys = (key for each in self.fleets for key in each.settings.sd_keys)
        keyed = log_sd = pick(theta["logSdLogObs"], sd_keys)
        link_keys = np.concatenate([each.settings.variance_link_keys for each in self.fleets])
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
        ends = np.cumsum([len(each.columns) for each in self.fleets]).tolist()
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
            own = observed[overlap(fleet.years, stock.years), cells]
            fleets[number] = fleet.with_values(self.likelihood.inverse(own))
        return fleets

    def _of(self, stock: Stock) -> Sequence[Fleet]:
        return [stock.fleets[number] for number in self.numbers]
