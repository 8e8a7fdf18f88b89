"""SAM, the state-space assessment model of Nielsen and Berg (2014).

It is written as in Perretti et al. (2020) and Cadigan et al. (2024, Appendix B). With age a from
1 to A and year y, the random effects are log N and log F:

    log F[y]   = log F[y−1] + ξ[y]                  ξ ~ N(0, σF² ρ), over the ages
    log N[a,y] = log N[a−1,y−1] − Z[a−1,y−1] + η    η ~ N(0, σN[a]²)
    N[A,y]     also holds the survivors of age A, if that is a plus group
    log N[1,y] = μ[y] + η

    N    numbers at the start of the year     F, M   fishing and natural mortality; Z = F + M
    μ    expected log recruitment             s      the catch scale: true over reported catch
    ξ, η process errors, with the standard deviations σF and σN
    σF   exp(`logSdLogFsta`)                  σN     exp(`logSdLogN`)
    ρ    the correlation of F's steps: none, compound symmetry or AR(1), from `itrans_rho`

First-year N and F have flat priors, unless they are estimated as `initN` and `initF`. If the model
predicts N's mean or mode, −σN²/2 or σN² is added to the expected log. In a year in which a fleet
is closed its F is 0, and its random walk carries on unseen.

`recruitment.py` has the choices for μ, `fleets.py` what each kind of fleet predicts from N, F and
s, and `likelihoods.py` how it is observed. Several catch fleets, separable F, the tags and modelled
biology each have a file of their own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from estimators.engine.distributions.continuous import Distribution, Normal
from estimators.engine.model.declaration import Named
from estimators.engine.model.parameters import Block
from estimators.parts.indexing import pick, with_every_element
from estimators.parts.population import FleetPopulation, Population
from estimators.sam import tags
from estimators.sam.fleets import LogScales
from estimators.sam.structure import Structure
from estimators.state_space.family import log_catch_scales

TO_LOG_MEDIAN = {"median": 0.0, "mean": -0.5, "mode": 1.0}


@dataclass(frozen=True)
class SamModel:
    structure: Structure

    @property
    def lag(self) -> int:
        return self.structure.recruitment.lag

    @cached_property
    def state_sizes(self) -> dict[str, int]:
        structure, ages = self.structure, len(self.structure.ages)
        return {
            "log_r": 1,
            "log_n": ages - 1,
            "log_f": len(structure.f_state_labels),
            **{table.state: ages for table in structure.biology.tables},
        }

    @property
    def parameters(self) -> tuple[Block, ...]:
        return self.structure.parameters

    def transition(
        self, past: Sequence[Named], now: Named, theta: Named, year: Named
    ) -> dict[str, Distribution]:
        structure, settings = self.structure, self.structure.configuration
        last, theta = past[0], with_every_element(theta, structure.maps)

        last_population = self._population(last, year["last_m"], year["last_log_open"])
        log_survivors = last_population.log_survivors(settings.plus_group)
        log_sd_n, heavy = pick(theta["logSdLogN"], structure.n_sd_keys), settings.n_heavy_tails

        def log_ssb(years_back: int, tables: Named) -> Float[Array, "1"]:
            states = [now, *past][years_back]
            tables = structure.biology.in_year(states, tables, "parent_")
            parents = self._population(states, year["m"], tables["parent_log_open"])
            return parents.log_ssb(tables, "parent_")

        log_recruits = structure.recruitment.log_mean(past, log_ssb, theta, year)
        if settings.n_centres:
            of_recruits, of_older = (TO_LOG_MEDIAN[centre] for centre in settings.n_centres)
            log_recruits += of_recruits * jnp.exp(2 * log_sd_n[:1])
            log_survivors += of_older * jnp.exp(2 * log_sd_n[1:])
        distributions: dict[str, Any] = {
            "log_f": structure.fishing.transition(last["log_f"], theta),
            "log_n": Normal(log_survivors, log_sd_n[1:], None, heavy[1:]),
            "log_r": Normal(log_recruits, log_sd_n[:1], None, heavy[:1]),
        }
        first = {"log_f": theta["initF"], "log_n": theta["initN"][1:], "log_r": theta["initN"][:1]}
        for name in structure.states_with_first_mean:
            mean = first[name] + year["after first year"] * (distributions[name].mean - first[name])
            distributions[name] = replace(distributions[name], mean=mean)
        return {
            **distributions,
            **{
                table.state: table.transition(last, theta, year)
                for table in structure.biology.tables
            },
        }

    def observation(self, now: Named, theta: Named, year: Named) -> dict[str, Distribution]:
        structure = self.structure
        theta, year = (
            with_every_element(theta, structure.maps),
            structure.biology.in_year(now, year),
        )
        population = self._population(now, year["m"], year["log_open"])
        scales = self._log_scales(theta, year)
        distributions = {}
        for term in structure.terms:
            logs = [fleet.log_prediction(population, scales, theta, year) for fleet in term.fleets]
            distributions[term.name] = term.distribution(
                jnp.concatenate(logs), population, theta, year
            )
        distributions |= {e.term: e.observation(now, theta) for e in structure.biology.tables}
        if structure.tags:
            distributions[tags.NAME] = structure.tags.distribution(population.log_n, theta, year)
        return distributions

    def report(self, now: Named, theta: Named, year: Named) -> Named:
        structure = self.structure
        theta, year = (
            with_every_element(theta, structure.maps),
            structure.biology.in_year(now, year),
        )
        population = self._population(now, year["m"], year["log_open"])
        scales = self._log_scales(theta, year)
        report = population.report(year, structure.fbar) | {"scale": scales.of(0)}
        if isinstance(population, FleetPopulation):
            by_fleet = [scales.of(at) for at in range(len(structure.f_keys))]
            report |= population.fleet_report(year, structure.fbar, by_fleet)
        if structure.recruitment.curve:
            report["stock_recruit"] = theta["rec_pars"]
        return {**report, **structure.biology.report(now, population, year)}

    def _log_scales(self, theta: Named, year: Named) -> LogScales:
        structure, configured = self.structure, None
        if structure.configuration.scaled_years:
            configured = (year["scale_design"] * theta["logScale"]).sum(axis=1)
        of_change = log_catch_scales(year, len(structure.f_keys), len(structure.ages))
        return LogScales(of_change, configured)

    def _population(
        self, states: Named, given_m: Float[Array, " age"], log_open: Float[Array, " fleet"]
    ) -> Population:
        structure, log_n = self.structure, jnp.concatenate([states["log_r"], states["log_n"]])
        m = structure.biology.m(states, given_m)
        if structure.is_by_fleet:
            log_f = states["log_f"] + pick(log_open, structure.f_state_fleets)
            return FleetPopulation.of(log_n, log_f, structure.f_keys, m).changed_by(states)
        log_f = pick(states["log_f"], (structure.f_keys[0][age] for age in structure.fished))
        return Population(log_n, log_f + log_open, structure.fished, m).changed_by(states)
