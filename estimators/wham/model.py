"""WHAM's equations for one stock in one region (Stock and Miller 2021), for one year.

With year y, age a, catch fleet f and index i:

    F[f,y,a]  = exp(ℓ[y,f]) selectivity[f,y,a]       each ℓ is a fixed effect
    Z[y,a]    = M[y,a] + Σ F[f,y,a]
    P[y,1]    = a function of the year before         recruitment
    P[y,a]    = N[y−1,a−1] exp(−Z[y−1,a−1])           and the plus group's own survivors
    log N     = log P + d                             d is an autoregression, or 0
    C[f,y,a]  = N (F / Z)(1 − exp(−Z)) / catch scale
    J[i,y,a]  = q[y,i] selectivity[i,y,a] N exp(−t[y,i] Z)

Each fleet observes the total and the composition of its C or J. Selectivity, M and q may have
deviations that are autoregressions too.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from estimators.engine.distributions.constraints import Constraint, Determined
from estimators.engine.distributions.continuous import Distribution
from estimators.engine.model.declaration import MULTIPLIERS, Named, hashed_once
from estimators.engine.model.parameters import Block
from estimators.parts.indexing import pick
from estimators.parts.population import FleetPopulation, Population
from estimators.state_space.family import log_catch_scales, log_q_change
from estimators.wham.autoregression import Autoregression, half_variance
from estimators.wham.observations import Observer
from estimators.wham.parameters import CURVES, Parameters
from estimators.wham.selectivity import log_logistic, log_selectivity
from simstudy.files.wham.structure import Deviations, Element, Structure
from simstudy.stock.configuration import NO_KEY

YEARS_BACK = ("", "last_", "earlier_")
"""What comes before the name of a covariate of this year, and of each of the two before it."""
M_DEVIATIONS = "log_m_deviations"
ByAge = Float[Array, " age"]


def selectivity_state(block: int) -> str:
    return f"selectivity_deviations {block}"


@hashed_once
@dataclass(frozen=True)
class WhamModel:
    """The `structure` holds no starting values, and its fleets are those of the `observers`.

    The first `catch_fleets` of those fish. The stock's M is that at the logs `m_origin`.
    """

    structure: Structure
    observers: tuple[Observer, ...]
    catch_fleets: int
    ages: int
    fbar_ages: tuple[int, int]
    m_origin: tuple[float, ...]

    @cached_property
    def lag(self) -> int:
        """An autoregression over the years needs last year's d, and so the year before that."""
        numbers = self.structure.numbers
        of_survivors = numbers.random == "all" and not numbers.phi.is_nil
        of_recruits = numbers.recruitment != "constant" and not numbers.recruit_phi.is_nil
        return 2 if of_survivors or of_recruits else 1

    @cached_property
    def deviations(self) -> dict[str, Deviations]:
        """The random effects on selectivity, catchability and M, by the names of their states."""
        structure = self.structure
        found = {selectivity_state(at): b.deviations for at, b in enumerate(structure.blocks)}
        for fleet in structure.fleets:
            if q := fleet.catchability:
                found[f"q_deviations {fleet.name}"] = q.deviations
                if q.prior_sd is not None:
                    log_sd = Element(math.log(q.prior_sd))
                    prior = Deviations(columns=(0,), log_sd=log_sd, by_year=False)
                    found[f"q_prior {fleet.name}"] = prior
        found[M_DEVIATIONS] = structure.mortality.deviations
        return {name: deviations for name, deviations in found.items() if deviations}

    @cached_property
    def constrained(self) -> dict[str, int]:
        """The sizes of the states that some years determine, in the order of their multipliers."""
        structure = self.structure
        is_free = structure.numbers.random == "all" and structure.first_year.form != "equilibrium"
        lasting = {name: d.width for name, d in self.deviations.items() if not d.by_year}
        return lasting if is_free else {"log_n": self.ages - 1, **lasting}

    @cached_property
    def state_sizes(self) -> dict[str, int]:
        sizes = {"log_r": 1, "log_n": self.ages - 1, "log_f": self.catch_fleets}
        sizes |= {name: deviations.width for name, deviations in self.deviations.items()}
        return sizes | {MULTIPLIERS: sum(self.constrained.values())} if self.constrained else sizes

    @cached_property
    def elements(self) -> Parameters:
        return Parameters(self.structure)

    @property
    def parameters(self) -> tuple[Block, ...]:
        return self.elements.blocks

    def transition(
        self, past: Sequence[Named], now: Named, theta: Named, year: Named
    ) -> dict[str, Distribution]:
        predicted = self._predicted(past[0], theta, year, 1)
        terms = self._numbers(predicted, past, now, theta, year)
        gaps = {"log_n": now["log_n"] - predicted[1:]}
        if self.structure.first_year.form == "equilibrium":
            first = now["log_n"] - self._equilibrium(now, theta, year)
            later = 0.0 if self.structure.numbers.random == "all" else gaps["log_n"]
            gaps["log_n"] = jnp.where(year["is_first"] > 0, first, later)
        for name, deviations in self.deviations.items():
            last, follows = past[0][name], year[f"{name} follows"]
            rho, phi = self._correlations(theta, deviations.rho, deviations.phi)
            log_sd = self.elements.values(theta, deviations.log_sd)
            terms[name] = row = Autoregression.of(0 * last, log_sd, rho, phi, last, follows)
            if not deviations.by_year:
                terms[name] = Determined(replace(row, centre=follows * last), 1 - follows)
                gaps[name] = now[name] - last
        if self.constrained:
            terms[MULTIPLIERS] = Constraint(jnp.concatenate([gaps[n] for n in self.constrained]))
        return terms

    def observation(self, now: Named, theta: Named, year: Named) -> dict[str, Distribution]:
        population = self._population(now, theta, year)
        terms: dict[str, Distribution] = {}
        log_scales = log_catch_scales(year, self.catch_fleets, self.ages)
        for at, observer in enumerate(self.observers):
            if at < self.catch_fleets:
                log_numbers = population.log_catch_of(at) - log_scales[at]
                log_level: Array | float = 0.0
            else:
                log_alive = population.log_n - year[f"timing {at}"] * population.z
                log_numbers = log_alive + self._log_selectivity(at, now, theta, year)
                log_level = self._log_q(at, now, theta) + log_q_change(year, at)
            fleet = self.structure.fleets[at]
            spreads = self.elements.values(theta, fleet.log_sd_scale, *fleet.dispersion)
            terms |= observer.distributions(log_numbers, log_level, spreads, year)
        return terms

    def report(self, now: Named, theta: Named, year: Named) -> Named:
        population, fbar = self._population(now, theta, year), slice(*self.fbar_ages)
        report = population.report(year, fbar)
        report["full_f"] = population.log_fished_f.max(keepdims=True)
        log_scales = log_catch_scales(year, self.catch_fleets, self.ages)
        report["scale"] = log_scales[0]
        if isinstance(population, FleetPopulation):
            report |= population.fleet_report(year, fbar, log_scales)
        if self.m_origin or M_DEVIATIONS in self.deviations:
            report["m_at_age"] = jnp.log(population.m)
        if self.structure.numbers.recruitment in CURVES and self.structure.numbers.curve:
            report["stock_recruit"] = self.elements.values(theta, *self.structure.numbers.curve)
        return report

    def _population(self, states: Named, theta: Named, year: Named, back: int = 0) -> Population:
        when, log_n = YEARS_BACK[back], jnp.concatenate([states["log_r"], states["log_n"]])
        levels = states["log_f"] + year[f"{when}log_open"]
        log_f = [
            pick(levels[at] + self._log_selectivity(at, states, theta, year, when), observer.ages)
            for at, observer in enumerate(self.observers[: self.catch_fleets])
        ]
        m = year[f"{when}m"]
        population = Population(log_n, log_f[0], self.observers[0].ages, m)
        if self.catch_fleets > 1:
            population = FleetPopulation.of(log_n, jnp.concatenate(log_f), self._f_keys, m)
        population = population.changed_by(states)
        if not (self.m_origin or M_DEVIATIONS in self.deviations):
            return population
        excess = m * jnp.expm1(self._log_m_factor(states, theta))
        before_spawning = year[f"{when}m_before_spawning"] * excess
        if population.extra_m_before_spawning is not None:
            before_spawning += population.extra_m_before_spawning
        return replace(population, m=population.m + excess, extra_m_before_spawning=before_spawning)

    @cached_property
    def _f_keys(self) -> tuple[tuple[int, ...], ...]:
        is_fished = [np.isin(range(self.ages), o.ages) for o in self.observers[: self.catch_fleets]]
        keys = np.where(is_fished, np.cumsum(is_fished).reshape(-1, self.ages) - 1, NO_KEY)
        return tuple(map(tuple, keys.tolist()))

    def _deviation(self, name: str, states: Named) -> Array | float:
        return pick(states[name], self.deviations[name].columns) if name in states else 0.0

    def _log_m_factor(self, states: Named, theta: Named) -> Array | float:
        logs = self._deviation(M_DEVIATIONS, states)
        if not self.m_origin:
            return logs
        means = self.elements.values(theta, *self.structure.mortality.log_means)
        return logs + means - np.array(self.m_origin)

    def _log_selectivity(
        self, fleet: int, states: Named, theta: Named, year: Named, when: str = ""
    ) -> ByAge:
        numbers = self.observers[fleet].blocks
        blocks = [self.structure.blocks[at] for at in numbers]
        logits = [
            self.elements.values(theta, *block.logits)
            + self._deviation(selectivity_state(at), states)
            for at, block in zip(numbers, blocks, strict=True)
        ]
        return log_selectivity(blocks, logits, year[f"{when}blocks {fleet}"], self.ages)

    def _log_q(self, fleet: int, states: Named, theta: Named) -> Float[Array, "1"]:
        name, q = self.structure.fleets[fleet].name, self.structure.fleets[fleet].catchability
        assert q
        logit = self.elements.values(theta, q.logit)
        logit += sum(
            self._deviation(f"q_{kind} {name}", states) for kind in ("deviations", "prior")
        )
        if q.lower == 0:
            return math.log(q.upper) + log_logistic(logit)
        return jnp.log(q.lower + (q.upper - q.lower) * lax.logistic(logit))

    def _predicted(self, states: Named, theta: Named, year: Named, back: int) -> ByAge:
        """log P, for the year after that of the `states`."""
        numbers, parents = self.structure.numbers, self._population(states, theta, year, back)
        if numbers.recruitment == "random-walk" or numbers.random == "none":
            log_recruits = states["log_r"]
        elif curve := CURVES.get(numbers.recruitment):
            log_ssb = parents.log_ssb(year, YEARS_BACK[back])
            log_parameters = self.elements.values(theta, *numbers.curve)
            log_recruits = curve.log_recruits(log_ssb, log_parameters, year)
        else:
            log_recruits = self.elements.values(theta, numbers.curve[0])
        return jnp.concatenate([log_recruits, parents.log_survivors(plus_group=True)])

    def _equilibrium(self, now: Named, theta: Named, year: Named) -> Float[Array, " older_age"]:
        """The first year's older fish, under a level of F that is a parameter."""
        first_year, population = self.structure.first_year, self._population(now, theta, year)
        level = jnp.exp(self.elements.values(theta, first_year.elements[1]))
        z = population.m + level * population.f / population.f[first_year.full_age]
        is_last = np.arange(1, self.ages) == self.ages - 1
        return now["log_r"] - jnp.cumsum(z[:-1]) - is_last * jnp.log(-jnp.expm1(-z[-1]))

    def _correlations(self, theta: Named, *elements: Element) -> list[Float[Array, "1"]]:
        return list(jnp.tanh(self.elements.values(theta, *elements))[:, None])

    def _numbers(
        self, predicted: ByAge, past: Sequence[Named], now: Named, theta: Named, year: Named
    ) -> dict[str, Distribution]:
        numbers, first_year = self.structure.numbers, self.structure.first_year
        last_errors = jnp.concatenate([past[0]["log_r"], past[0]["log_n"]])
        last_errors -= self._predicted(past[-1], theta, year, self.lag)
        log_sd, zero = jnp.zeros(self.ages), jnp.zeros(1)
        if numbers.log_sds:
            log_sd += self.elements.values(theta, *numbers.log_sds)
        rho, phi, own_phi = self._correlations(theta, numbers.rho, numbers.phi, numbers.recruit_phi)

        def row(ages: slice, rho: Array, phi: Array) -> Autoregression:
            bias = self.structure.corrects_process_bias * half_variance(log_sd[ages], rho, phi)
            mean, errors = predicted[ages] - bias, last_errors[ages] + bias
            return Autoregression.of(
                mean, log_sd[ages], rho, phi, errors, year["is_third_or_later"]
            )

        if numbers.random == "all" and not numbers.decoupled:
            recruits, older = row(slice(None), rho, phi).split(now["log_r"])
        else:
            recruits, older = row(slice(1), zero, own_phi), row(slice(1, None), rho, phi)
        if numbers.random != "all":
            older = Autoregression.of(predicted[1:], zero, zero, zero, zero, 0.0)
        is_random: Array | float = 0.0
        if first_year.form == "random":
            mean, own_sd, own_rho = self.elements.values(theta, *first_year.elements)[:, None]
            means, is_random = mean + jnp.zeros(self.ages), year["is_first"]
            first = Autoregression.of(means, own_sd, jnp.tanh(own_rho), zero, zero, 0.0)
            first_recruits, first_older = first.split(now["log_r"])
            recruits = recruits.unless(is_random, first_recruits)
            older = older.unless(is_random, first_older)
        terms: dict[str, Distribution] = {"log_r": recruits, "log_n": older}
        if numbers.random != "all":
            terms["log_n"] = Determined(older, is_random)
        if numbers.random == "none" and first_year.form != "random":
            del terms["log_r"]
        return terms
