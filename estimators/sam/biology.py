"""Stock weight, catch weight, maturity and natural mortality as random effects.

The log of a weight or of M, or the logit of maturity, is a `random_field` X that takes the table's
place everywhere. The table becomes its observations: lognormal, or for maturity beta with the mean
L(X) and the precision 1000 L(`logSdMO`), where L is the logistic function.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike
from scipy.special import expit, logit

from estimators.engine.distributions.continuous import Distribution, Normal, log_expit
from estimators.engine.distributions.shares_and_counts import Beta
from estimators.engine.laplace.fitting import Fit
from estimators.engine.model.declaration import Named, Tables
from estimators.engine.model.parameters import LOG_SD, Block, Logarithm, Share
from estimators.engine.native import banded
from estimators.parts import random_field
from estimators.parts.estimates import Source, age_columns
from estimators.parts.indexing import (
    ParameterMap,
    every_value,
    free_gradient,
    key_labels,
    pick,
    renumbered,
)
from estimators.parts.population import (
    FleetPopulation,
    Population,
    biology_covariates,
    log_observed,
)
from estimators.state_space.starting_values import mean_by_key
from simstudy.arrays import ByYearAge, Floats
from simstudy.protocols.detail import ModelledBiology
from simstudy.protocols.estimate import ESTIMATED_BIOLOGY
from simstudy.stock.configuration import BiologyProcess, Keys
from simstudy.stock.constraints import PROCESS_NAMES, ProcessNames
from simstudy.stock.stock import Stock

_MOST_PRECISION, _SHRINKAGE = 1000, 1 - 1e-6
_LINKS = ("year", "cohort", "plus group")
_PHI = Logarithm(knee=0.1, floor=1e-6, ceiling=1e7)
# A table that is itself a model's output can be fitted with no error at all.
_LOG_OBSERVATION_SD = Logarithm(knee=0.005, floor=2e-6, power=2.0)


@dataclass(frozen=True)
class ModelledTable:
    """One table, or one catch fleet's weights. `owner` names that fleet, if there are several."""

    process: BiologyProcess
    owner: str
    maps: tuple[ParameterMap, ...]

    @property
    def names(self) -> ProcessNames:
        return PROCESS_NAMES[self.process.table]

    @property
    def state(self) -> str:
        return f"{self.names.states} {self.owner}".strip()

    @property
    def term(self) -> str:
        table = self.process.table.replace("_", " ")
        return f"{table} of {self.owner}" if self.owner else table

    @property
    def later_years(self) -> int:
        return self.process.later_years

    @property
    def is_maturity(self) -> bool:
        return self.process.table == "maturity"

    @property
    def phi_keys(self) -> Keys:
        count = 2 + self.process.links_plus_group
        return tuple(range(count * self.process.fleet, count * (self.process.fleet + 1)))

    def transition(self, last: Named, theta: Named, year: Named) -> Distribution:
        return random_field.FieldYear(
            pick(theta[self.names.mean], self.process.mean_keys),
            pick(theta[self.names.process_sd], [self.process.fleet]),
            jnp.exp(pick(theta[self.names.phi], self.phi_keys)),
            last[self.state],
            year["after first year"],
        )

    def observation(self, now: Named, theta: Named) -> Distribution:
        spread = pick(theta[self.names.observation], self.process.sd_keys)
        if self.is_maturity:
            return Beta(now[self.state], math.log(_MOST_PRECISION) + log_expit(spread))
        return Normal(now[self.state], spread)

    def normalizer(self, theta: Mapping[str, Floats], years: int) -> tuple[float, Tables]:
        name, keys = self.names.phi, list(self.phi_keys)
        log_phi = every_value(theta, name, self.maps)
        size = years + self.later_years, len(self.process.mean_keys)
        value, slopes = random_field.log_determinant(np.exp(log_phi[keys]), *size)
        gradient = np.zeros(len(log_phi))
        gradient[keys] = -0.5 * slopes
        return -0.5 * value, {name: free_gradient(gradient, name, self.maps)}

    def draw(self, theta: Mapping[str, Floats], years: int, rng: np.random.Generator) -> Floats:
        _, log_phi, log_sd, mean, _ = (
            every_value(theta, name, self.maps) if name in theta else np.empty(0)
            for name in self.names
        )
        size = years + self.later_years, len(self.process.mean_keys)
        errors = random_field.deviations(np.exp(log_phi[list(self.phi_keys)]), *size, rng)
        return mean[list(self.process.mean_keys)] + np.exp(log_sd[self.process.fleet]) * errors

    def continued(self, years: range, fit: Fit) -> ModelledBiology:
        """The fitted process, for a forecast. As in SAM, its parameters are taken as known."""
        laplace, names, process = fit.laplace, self.names, self.process
        theta, columns = laplace.layout.by_name(fit.theta), laplace.layout.state_columns[self.state]
        mean = every_value(theta, names.mean, self.maps)[list(process.mean_keys)]
        phi = np.exp(every_value(theta, names.phi, self.maps)[list(self.phi_keys)])
        log_sd = every_value(theta, names.process_sd, self.maps)[process.fleet]
        states = laplace.states(fit.point)[: len(years), columns]
        positions = laplace.own_positions[-2:, columns]
        covariances = banded.diagonal_blocks(fit.mode.covariance, positions)
        persistence, steps = random_field.next_year(phi, len(mean), self.later_years)
        # An estimated or assumed multiplier on M stays as it was in the last year.
        factor = 0.0
        if process.table == "natural_mortality":
            factor = fit.log_quantities()["m_at_age"][-1] - states[-1]
        estimates = zip(states[-2:] - mean, covariances, strict=True)
        return ModelledBiology(
            table=process.table,
            mean=mean + factor,
            estimates=dict(zip(years[-2:], estimates, strict=True)),
            persistence=persistence,
            steps=np.exp(2 * log_sd) * steps,
        )

    def table(self, stock: Stock) -> ByYearAge:
        if self.process.table == "catch_weight":
            return stock.by_fleet("catch_weight")[:, self.process.fleet]
        return getattr(stock, self.process.table)

    def with_table(self, stock: Stock, table: ByYearAge) -> Stock:
        name = self.process.table
        if name not in stock.fleet_tables:
            return replace(stock, **{name: table})  # type: ignore[arg-type]
        by_fleet = stock.fleet_tables[name].copy()
        by_fleet[:, self.process.fleet] = table
        stock = replace(stock, fleet_tables={**stock.fleet_tables, name: by_fleet})
        return stock.with_fleets(stock.fleets)

    def observed(self, stock: Stock) -> ByYearAge:
        table = self.table(stock)
        if self.is_maturity:
            return logit(0.5 + _SHRINKAGE * (np.minimum(table, 1) - 0.5))
        return log_observed(table)

    def natural(self, values: ByYearAge) -> ByYearAge:
        """The inverse of `observed`."""
        if self.is_maturity:
            return np.clip(0.5 + (expit(values) - 0.5) / _SHRINKAGE, 0, 1)
        return np.exp(values)

    def rough_states(self, stock: Stock) -> ByYearAge:
        """The observations, with gaps filled from the same age or else from the nearest."""
        table = self.observed(stock).clip(*((-5, 5) if self.is_maturity else (None, None)))
        for lines in (table.T, table):
            for line in lines:
                if (is_known := ~np.isnan(line)).any():
                    line[:] = np.interp(range(len(line)), np.flatnonzero(is_known), line[is_known])
        return table


@dataclass(frozen=True)
class BiologyModel:
    """All the biological tables that are modelled as random effects, which is usually none."""

    ages: range
    tables: tuple[ModelledTable, ...]

    @staticmethod
    def of(
        ages: range,
        processes: tuple[BiologyProcess, ...],
        fleet_names: tuple[str, ...],
        maps: tuple[ParameterMap, ...],
    ) -> "BiologyModel":
        tables = []
        for name in PROCESS_NAMES:
            of_table = [process for process in processes if process.table == name]
            means, sds = (
                renumbered([p.mean_keys for p in of_table]),
                renumbered([p.sd_keys for p in of_table]),
            )
            for process, mean_keys, sd_keys in zip(of_table, means, sds, strict=True):
                owner = fleet_names[process.fleet] if name == "catch_weight" else ""
                process = replace(process, mean_keys=mean_keys, sd_keys=sd_keys)
                tables.append(ModelledTable(process, owner, maps))
        return BiologyModel(ages, tuple(tables))

    @cached_property
    def _by_name(self) -> dict[str, list[ModelledTable]]:
        found: dict[str, list[ModelledTable]] = {}
        for table in self.tables:
            found.setdefault(table.process.table, []).append(table)
        return found

    @property
    def parameters(self) -> tuple[Block, ...]:
        blocks: list[Block] = []
        for tables in self._by_name.values():
            names, link = tables[0].names, Share() if tables[0].is_maturity else _LOG_OBSERVATION_SD
            phis = (
                f"{e.owner} {word}".strip() for e in tables for word in _LINKS[: len(e.phi_keys)]
            )
            means = key_labels(
                [(table.owner, self.ages, table.process.mean_keys) for table in tables]
            )
            sds = key_labels([(table.owner, self.ages, table.process.sd_keys) for table in tables])
            blocks += [
                Block(names.phi, tuple(phis), _PHI, dispersion=True),
                Block(names.process_sd, tuple(e.owner for e in tables), LOG_SD, dispersion=True),
                Block(names.mean, means),
                Block(names.observation, sds, link, dispersion=True),
            ]
        return tuple(blocks)

    def covariates(self, stock: Stock) -> Tables:
        """Like `biology_covariates`, with 1 where a random effect is to be multiplied in."""
        for table in self.tables:
            stock = table.with_table(stock, np.ones(stock.shape))
        more = {}
        if "natural_mortality" in self._by_name:
            m = np.ones(stock.shape) * (1 if stock.m_factor is None else stock.m_factor[:, None])
            more["spawning_m"] = stock.m_before_spawning * m
            stock = replace(stock, natural_mortality=m, m_before_spawning=0 * m)
        return {**biology_covariates(stock, by_fleet=bool(stock.catch_fleets)), **more}

    def m(self, states: Named, given: Float[Array, " age"]) -> Float[Array, " age"]:
        of_m = self._by_name.get("natural_mortality")
        return given * jnp.exp(states[of_m[0].state]) if of_m else given

    def in_year(self, states: Named, year: Named, prefix: str = "") -> Named:
        """The year's covariates, with the random effects in the tables that `Population` reads."""
        year, spawning = dict(year), f"{prefix}log_spawning_weight"
        for name, tables in self._by_name.items():
            values = states[tables[0].state]
            if name == "stock_weight":
                year["log_stock_weight"], year[spawning] = values, year[spawning] + values
            elif name == "maturity":
                year[spawning] += log_expit(values)
            elif name == "natural_mortality":
                year[spawning] -= self.m(states, year[f"{prefix}spawning_m"])
            else:
                weights = jnp.concatenate([states[table.state] for table in tables])
                year["log_catch_weight"] = weights.reshape(year["log_catch_weight"].shape)
        return year

    def report(self, states: Named, population: Population, year: Named) -> Named:
        """Return the logs of the estimated tables. `year` must come from `in_year`."""
        report = {}
        for name, tables in self._by_name.items():
            values = states[tables[0].state]
            if name == "maturity":
                values = log_expit(values)
            elif name == "natural_mortality":
                values = jnp.log(population.m)
            elif name == "catch_weight" and isinstance(population, FleetPopulation):
                values = population.log_mean_catch_weight(year["log_catch_weight"])
            report[ESTIMATED_BIOLOGY[name]] = values
        return report

    def with_gaps_filled(self, stock: Stock) -> Stock:
        for table in self.tables:
            stock = table.with_table(stock, table.natural(table.rough_states(stock)))
        return stock

    def starting_values(self, states: Tables, sd: float) -> dict[str, ArrayLike]:
        values: dict[str, ArrayLike] = {}
        for tables in self._by_name.values():
            names, table = tables[0].names, np.hstack([states[table.state] for table in tables])
            keys = np.concatenate([table.process.mean_keys for table in tables])
            values[names.mean] = means = mean_by_key(table, keys, keys.max() + 1)
            spread = max(float(np.std(table - means[keys])), 0.02)
            values[names.phi], values[names.process_sd] = 1.0, math.log(3 * spread)
            values[names.observation] = -2.0 if tables[0].is_maturity else math.log(spread * sd)
        return values

    def sources(self) -> list[Source]:
        columns = age_columns(self.ages)
        return [
            Source(table.term, table.term, columns, "logit" if table.is_maturity else "log")
            for table in self.tables
        ]
