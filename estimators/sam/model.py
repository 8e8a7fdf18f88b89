"""SAM, the state-space assessment model of Nielsen and Berg (2014).

It is written as in Perretti et al. (2020) and Cadigan et al. (2024, Appendix B). With age a from
1 to A and year y, the random effects are log N and log F:

    log F[y]   = log F[y−1] + ξ[y]                  ξ ~ N(0, σF² ρ), over the ages
    log N[a,y] = log N[a−1,y−1] − Z[a−1,y−1] + η    η ~ N(0, σN[a]²)
    N[A,y]     also holds the survivors of age A, if that is a plus group
    log N[1,y] = μ[y] + η

    N    numbers at the start of the year     F, M   fishing and natural mortality; Z = F + M
    μ    expected log recruitment             s      true catch over reported catch
    σF   exp(`logSdLogFsta`)                  σN     exp(`logSdLogN`)
    ρ    the correlation of F's steps: none, compound symmetry or AR(1), from `itrans_rho`

First-year N and F have flat priors. `recruitment.py` has the choices for μ, `fleets.py` what each
kind of fleet predicts from N, F and s, and `likelihoods.py` how it is observed.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
from jaxtyping import Array, Float

from estimators.engine.distributions import Distribution, Normal
from estimators.engine.model import Named
from estimators.engine.parameters import Block
from estimators.parts import correlation
from estimators.parts.catch_scale import CatchScale
from estimators.parts.constraints import with_every_element
from estimators.parts.indexing import pick
from estimators.parts.population import Population
from estimators.parts.stock_recruit import Curve
from estimators.sam.likelihoods import FleetTerm
from estimators.sam.recruitment import RandomWalk
from estimators.sam.structure import Structure


@dataclass(frozen=True)
class SamModel:
    structure: Structure
    catch_scale: CatchScale

    @property
    def stock_recruit_curve(self) -> Curve | None:
        return self.structure.recruitment.curve

    @property
    def random_walks(self) -> dict[str, str]:
        """Of F and recruitment, those that follow one, with the names of their states."""
        walks = isinstance(self.structure.recruitment, RandomWalk)
        return {"f": "log_f"} | ({"recruitment": "log_r"} if walks else {})

    @property
    def lag(self) -> int:
        return self.structure.recruitment.lag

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

        log_sd_f = pick(theta["logSdLogFsta"], structure.f_sd_keys)
        rho = correlation.of_kind(settings.f_correlation, theta["itrans_rho"], len(log_sd_f))

        log_survivors = self._population(last, year["last_m"]).log_survivors(settings.plus_group)
        log_sd_n, heavy = pick(theta["logSdLogN"], structure.n_sd_keys), settings.n_heavy_tails

        def earlier(years_back: int) -> Population:
            return self._population([now, *past][years_back], year["m"])

        log_recruits = structure.recruitment.log_mean(last, earlier, theta, year)
        return {
            "log_f": Normal(last["log_f"], log_sd_f, rho, settings.f_heavy_tail),
            "log_n": Normal(log_survivors, log_sd_n[1:], None, heavy[1:]),
            "log_r": Normal(log_recruits, log_sd_n[:1], None, heavy[:1]),
            **self.catch_scale.transition(last, theta),
        }

    def observation(self, now: Named, theta: Named, year: Named) -> dict[str, Distribution]:
        theta = with_every_element(theta, self.structure.maps)
        population, log_scale = self._population(now, year["m"]), self._log_scale(now, theta, year)
        distributions = {}
        for term in self.structure.terms:
            logs = self._log_prediction(term, population, log_scale, theta, year)
            distributions[term.name] = term.distribution(logs, theta, year)
        return distributions | self.catch_scale.observation(population, year)

    def report(self, now: Named, theta: Named, year: Named) -> Named:
        theta = with_every_element(theta, self.structure.maps)
        report = self._population(now, year["m"]).report(year, self.structure.fbar)
        report["scale"] = self._log_scale(now, theta, year)
        if self.stock_recruit_curve:
            report["stock_recruit"] = theta["rec_pars"]
        return report

    def _log_prediction(
        self,
        term: FleetTerm,
        population: Population,
        log_scale: Float[Array, " age"],
        theta: Named,
        year: Named,
    ) -> Float[Array, " cell"]:
        return jnp.concatenate(
            [each.log_prediction(population, log_scale, theta, year) for each in term.fleets]
        )

    def _log_scale(self, now: Named, theta: Named, year: Named) -> Float[Array, " age"]:
        log_scale = self.catch_scale.log_scale(now, theta, year)
        if self.structure.configuration.scaled_years:
            log_scale += (year["scale_design"] * theta["logScale"]).sum(axis=1)
        return jnp.broadcast_to(log_scale, len(self.structure.ages))

    def _population(self, states: Named, m: Float[Array, " age"]) -> Population:
        fished = self.structure.fished
        log_f = pick(states["log_f"], (self.structure.f_keys[age] for age in fished))
        return Population(jnp.concatenate([states["log_r"], states["log_n"]]), log_f, fished, m)
