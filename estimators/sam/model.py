"""SAM, the state-space assessment model (Perretti et al. 2020; Cadigan et al. 2024, App. B)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jax import Array

from estimators.engine.distributions import Distribution, Normal, log_softplus, log_sum_exp
from estimators.engine.model import Named
from estimators.engine.parameters import Block
from estimators.parts import correlation
from estimators.parts.catch_scale import CatchScale
from estimators.parts.constraints import with_every_element
from estimators.parts.given_errors import weighted_log_sd, with_given_correlation
from estimators.parts.indexing import pick
from estimators.parts.population import Population
from estimators.parts.recruitment import CURVES
from estimators.sam.structure import FleetStructure, Structure
from simstudy.stock.configuration import NO_KEY


@dataclass(frozen=True)
class SamModel:
    structure: Structure
    catch_scale: CatchScale

    @property
    def stock_recruit_curve(self) -> str | None:
        recruitment = self.structure.configuration.recruitment
        return recruitment if recruitment in CURVES else None

    @property
    def lag(self) -> int:
        return max(self.structure.ages.start, 1) if self.stock_recruit_curve else 1

    @cached_property
    def state_sizes(self) -> dict[str, int]:
        older, f_states = len(self.structure.ages) - 1, max(self.structure.f_keys) + 1
        return {"log_r": 1, "log_n": older, "log_f": f_states, **self.catch_scale.state_sizes}

    @cached_property
    def parameters(self) -> tuple[Block, ...]:
        return self.structure.parameters + self.catch_scale.parameters

    def transition(
        self, past: Sequence[Named], now: Named, theta: Named, year: Named
    ) -> dict[str, Distribution]:
        structure, settings = self.structure, self.structure.configuration
        last, theta = past[0], with_every_element(theta, structure.maps)
        f_sd = pick(theta["logSdLogFsta"], structure.f_sd_keys)
        f_correlation = correlation.of_kind(settings.f_correlation, theta["itrans_rho"], len(f_sd))
        survivors = self._population(last, year["last_m"]).log_survivors(settings.plus_group)
        n_sd, heavy = pick(theta["logSdLogN"], structure.n_sd_keys), settings.n_heavy_tails
        return {
            "log_f": Normal(last["log_f"], f_sd, f_correlation, settings.f_heavy_tail),
            "log_n": Normal(survivors, n_sd[1:], None, heavy[1:]),
            "log_r": Normal(self._recruits([now, *past], theta, year), n_sd[:1], None, heavy[:1]),
            **self.catch_scale.transition(last, theta),
        }

    def _recruits(self, states: Sequence[Named], theta: Named, year: Named) -> Array:
        if curve := self.stock_recruit_curve:
            parents = self._population(states[self.structure.ages.start], year["m"])
            rounding = [year["corner_rounding"]] if curve == "hockey-stick" else []
            return CURVES[curve](parents.log_ssb(year, "parent_"), *theta["rec_pars"], *rounding)
        if self.structure.configuration.recruitment == "constant":
            return (year["recruitment_block"] * theta["rec_pars"]).sum(keepdims=True)
        return states[1]["log_r"]

    def observation(self, now: Named, theta: Named, year: Named) -> dict[str, Distribution]:
        stock = self._population(now, year["m"])
        theta = with_every_element(theta, self.structure.maps)
        distributions: dict[str, Distribution] = {}
        for name, numbers in self.structure.terms.items():
            fleets = [self.structure.fleets[number] for number in numbers]
            mean = jnp.concatenate(
                [self._predict(each, stock, now, theta, year) for each in fleets]
            )
            distributions[name] = _errors(fleets, mean, theta, year, name)
        return distributions | self.catch_scale.observation(stock, year)

    def _predict(
        self, fleet: FleetStructure, stock: Population, now: Named, theta: Named, year: Named
    ) -> Array:
        settings = fleet.settings
        if fleet is self.structure.fleets[0]:
            log_catch = stock.at_all_ages(stock.log_catch, 0.0)
            return pick(log_catch - self._log_scale(now, theta, year), fleet.columns)
        if settings.biomass:
            abundance = _log_biomass(settings.biomass, fleet.timing, stock, year)
        else:
            alive = stock.log_alive(fleet.timing)
            oldest = fleet.columns[-1]
            if settings.plus_group and oldest < len(alive) - 1:
                alive = jnp.concatenate([alive[:oldest], log_sum_exp(alive[oldest:])])
            abundance = pick(alive, fleet.columns)
        if max(settings.power_keys) != NO_KEY:
            abundance *= jnp.exp(pick(theta["logQpow"], settings.power_keys))
        return pick(theta["logFpar"], settings.catchability_keys) + abundance

    def report(self, now: Named, theta: Named, year: Named) -> Named:
        theta = with_every_element(theta, self.structure.maps)
        report = self._population(now, year["m"]).report(year, self.structure.fbar)
        report["scale"] = self._log_scale(now, theta, year)
        if self.stock_recruit_curve:
            report["stock_recruit"] = theta["rec_pars"]
        return report

    def _log_scale(self, now: Named, theta: Named, year: Named) -> Array:
        log_scale = self.catch_scale.log_scale(now, theta, year)
        if self.structure.configuration.scaled_years:
            log_scale += (year["scale_design"] * theta["logScale"]).sum(axis=1)
        return jnp.broadcast_to(log_scale, len(self.structure.ages))

    def _population(self, states: Named, m: Array) -> Population:
        fished = self.structure.fished
        log_f = pick(states["log_f"], (self.structure.f_keys[age] for age in fished))
        return Population(jnp.concatenate([states["log_r"], states["log_n"]]), log_f, fished, m)


def _errors(
    fleets: list[FleetStructure], mean: Array, theta: Named, year: Named, term: str
) -> Normal:
    sd_keys = (key for each in fleets for key in each.settings.sd_keys)
    keyed = log_sd = pick(theta["logSdLogObs"], sd_keys)
    link_keys = np.concatenate([each.settings.variance_link_keys for each in fleets])
    if link_keys.max() != NO_KEY:
        power = jnp.exp(pick(theta["predVarObs"], link_keys.tolist()))
        linked = 0.5 * log_softplus(log_sd + (power - 1) * mean)
        log_sd = jnp.where(link_keys != NO_KEY, linked, log_sd)
    first, correlated = fleets[0], None
    if first.settings.correlation == "ar":
        correlated = correlation.by_distance(
            pick(theta["transfIRARdist"], first.settings.gap_keys), first.reach
        )
    elif first.settings.correlation == "unstructured":
        entries = pick(theta["sigmaObsParUS"], first.pair_keys)
        correlated = correlation.unstructured(entries, len(mean))
    heavy_tails = tuple(each.settings.heavy_tail for each in fleets for _ in each.columns)
    return Normal(
        mean,
        weighted_log_sd(keyed, log_sd, year, term),
        with_given_correlation(correlated, year, term),
        heavy_tails,
        year.get(f"gaps in {term}"),
    )


def _log_biomass(measure: str, timing: float, stock: Population, year: Named) -> Array:
    if measure == "ssb":
        return stock.log_ssb(year)
    if measure == "catch":
        return stock.log_total_catch(year)
    if measure == "total":
        return log_sum_exp(stock.log_alive(timing) + year["log_stock_weight"])
    selectivity = stock.log_fished_f - log_sum_exp(stock.log_fished_f)
    mid_year = pick(stock.log_alive(0.5) + year["log_catch_weight"], stock.fished)
    return log_sum_exp(mid_year + selectivity)
