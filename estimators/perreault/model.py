"""The plaice model of Perreault et al. (2020), equations 1.1 to 1.8.

With age a from 1 to the plus group, year y, and the first fished age b:

    log N[1,y]   = μR[block of y] + δR[y]                      δR is AR(1)
    log N[a,y]   = log N[a−1,y−1] − Z[a−1,y−1] + δN[a,y]       δN is AR(1) × AR(1), at fixed ρ
    log F[a,y]   = μF[a, block of y] + δF[a,y]                 at the ages b and b + 1
    F[a,y]       = F[a−1,y] + exp(δF[a,y])                     at older ages
    total catch    is censored between its bounds; its log has the standard deviation `total_sd`
    logit[a,y]   = log(C[a,y] / Σ C[older,y]) + ε              ε is AR(1) over ages, or years too
    I[a,y]       ~ N(Î, (cv[a] Î)²), Î = q[a] N exp(−Z t)      AR(1) over ages

    N   numbers          F, M  fishing and natural mortality; Z = F + M
    C   Baranov's catch  I     a survey's index at the time t, whose catchability q rises with age
    μ   a block's mean   δ, ε  process and observation errors; ρ is a correlation

δF is AR(1) at age b, and AR(1) × AR(1) at the older ages. δR and δF start from their stationary
distributions, and first-year N at the older ages has a flat prior.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from estimators.engine.distributions.continuous import Distribution, Normal
from estimators.engine.model.declaration import Named
from estimators.engine.model.parameters import Block, Correlation, Plain, log_sds
from estimators.parts import correlation, fishing
from estimators.parts.censored_catch import total_catch_terms
from estimators.parts.correlation import stationary_ar1
from estimators.parts.indexing import block_labels, key_labels, pick, positions
from estimators.parts.likelihoods import ConstantCv, Errors, predicted_logits
from estimators.parts.population import Population
from simstudy.stock.configuration import Keys
from simstudy.stock.ranges import overlap

SURVEY_LIKELIHOOD = ConstantCv()


@dataclass(frozen=True, kw_only=True)
class RisingSurvey:
    """A survey whose catchability rises with age. Steps are named by the younger of two ages."""

    name: str
    ages: range
    timing: float
    reach: int
    cv_keys: Keys
    step_ages: range
    old_gear_ages: range

    def log_catchability(
        self,
        top: Float[Array, "1"],
        steps: Float[Array, " step"],
        old_steps: Float[Array, " old_gear_step"],
        is_old: Float[Array, ""],
    ) -> Float[Array, " fleet_age"]:
        """log q by age: its value at the fully selected ages, less the steps up to those."""
        below = np.array(self.ages)[:, None] <= np.array(self.step_ages)
        old_count = len(self.old_gear_ages)
        change = jnp.concatenate([old_steps - steps[:old_count], jnp.zeros(len(steps) - old_count)])
        return top - (below * (steps + is_old * change)).sum(axis=1)


@dataclass(frozen=True, kw_only=True)
class PerreaultModel:
    ages: range
    catch_ages: range
    fbar_ages: range
    recruitment_breaks: tuple[int, ...]
    f_breaks: tuple[int, ...]
    composition_keys: Keys
    has_odd_compositions: bool
    has_serial_compositions: bool
    surveys: tuple[RisingSurvey, ...]
    total_sd: float
    lag: int

    @property
    def state_sizes(self) -> dict[str, int]:
        older = len(self.catch_ages) - 1
        return {"log_r": 1, "log_n": len(self.ages) - 1, "first_f_error": 1, "f_error": older}

    @cached_property
    def parameters(self) -> tuple[Block, ...]:
        def correlations(name: str, *labels: str) -> Block:
            return Block(name, labels or ("",), Correlation((-4.0, 4.0)), dispersion=True)

        def steps(name: str, survey: RisingSurvey, ages: range) -> Block:
            labels = tuple(f"{survey.name} age {age} to {age + 1}" for age in ages)
            return Block(name, labels, Plain((0.0, np.inf)))

        first, second = (f"age {age}" for age in self.catch_ages[:2])
        f_blocks = block_labels(self.f_breaks)
        composition = key_labels([("", self.catch_ages, self.composition_keys)])
        blocks = [
            Block("mean_log_recruitment", block_labels(self.recruitment_breaks)),
            log_sds("log_sd_recruitment", [""]),
            correlations("atanh_recruitment_correlation"),
            Block(
                "mean_log_f", tuple(f"{a} {years}" for a in (first, second) for years in f_blocks)
            ),
            log_sds("log_sd_f", [first, "older"]),
            correlations("atanh_f_correlation", f"year at {first}", "year", "age"),
            log_sds("log_sd_process", [""]),
            log_sds("log_sd_composition", composition + ("odd years",) * self.has_odd_compositions),
            correlations("atanh_survey_correlation", *(survey.name for survey in self.surveys)),
        ]
        if self.has_serial_compositions:
            blocks.append(correlations("atanh_composition_correlation", "age", "year"))
        for n, survey in enumerate(self.surveys):
            blocks += [
                log_sds(f"log_cv_{n}", key_labels([(survey.name, survey.ages, survey.cv_keys)])),
                Block(f"log_catchability_{n}", (f"{survey.name} fully selected",)),
                steps(f"catchability_step_{n}", survey, survey.step_ages),
                steps(f"old_gear_step_{n}", survey, survey.old_gear_ages),
            ]
        return tuple(blocks)

    def transition(
        self, past: Sequence[Named], now: Named, theta: Named, year: Named
    ) -> dict[str, Distribution]:
        last, is_later = past[0], year["is_later"]
        mean, last_mean = (
            (year[block] * theta["mean_log_recruitment"]).sum(keepdims=True)
            for block in ("recruitment_block", "last_recruitment_block")
        )
        recruitment_rho = jnp.tanh(theta["atanh_recruitment_correlation"])
        first_rho, year_rho, age_rho = jnp.tanh(theta["atanh_f_correlation"])
        over_ages = correlation.ar1(age_rho, len(last["f_error"]))
        zero, log_sd_f = jnp.zeros(1), theta["log_sd_f"]
        population = self._population(last, theta, year, "last_")
        last_error = zero
        if self.lag > 1:
            before = self._population(past[1], theta, year, "earlier_")
            last_error = last["log_n"] - before.log_survivors(True)
        process_age_rho, process_year_rho = year["process_correlations"]
        return {
            "log_r": stationary_ar1(
                mean,
                last["log_r"] - last_mean,
                theta["log_sd_recruitment"],
                recruitment_rho,
                is_later,
            ),
            "log_n": stationary_ar1(
                population.log_survivors(True),
                last_error,
                theta["log_sd_process"],
                process_year_rho,
                year["has_last_error"],
                correlation.ar1(process_age_rho, len(last["log_n"])),
            ),
            "first_f_error": stationary_ar1(
                zero, last["first_f_error"], log_sd_f[:1], first_rho, is_later
            ),
            "f_error": stationary_ar1(
                zero, last["f_error"], log_sd_f[1:], year_rho, is_later, over_ages
            ),
        }

    def observation(self, now: Named, theta: Named, year: Named) -> dict[str, Distribution]:
        population = self._population(now, theta, year)
        terms = total_catch_terms(
            population.log_total_catch(year, "log_bounded_weight"), self.total_sd
        )

        log_sd = self._composition_log_sd(theta, year["is_odd"])
        over_ages = correlation.ar1(year["composition_correlation"], len(log_sd))
        terms["composition"] = Normal(predicted_logits(population.log_catch), log_sd, over_ages)

        for n, survey in enumerate(self.surveys):
            log_q = survey.log_catchability(
                theta[f"log_catchability_{n}"],
                theta[f"catchability_step_{n}"],
                theta[f"old_gear_step_{n}"],
                year["is_old_gear"][n],
            )
            log_mean = log_q + population.log_alive(survey.timing)[overlap(survey.ages, self.ages)]
            rho = jnp.tanh(theta["atanh_survey_correlation"][n])
            log_cv = pick(theta[f"log_cv_{n}"], survey.cv_keys)
            errors = Errors(log_cv, correlation.ar1(rho, len(log_mean), survey.reach))
            terms[f"survey {n}"] = SURVEY_LIKELIHOOD.distribution(log_mean, errors)
        return terms

    def serial_observation(
        self, past: Sequence[Named], now: Named, theta: Named, year: Named
    ) -> dict[str, Distribution]:
        """The composition given last year's, when its standardized errors are AR(1) × AR(1)."""
        population = self._population(now, theta, year)
        last = self._population(past[0], theta, year, "last_")
        log_sd, last_log_sd = (
            self._composition_log_sd(theta, year[name]) for name in ("is_odd", "was_odd")
        )
        last_error = year["last composition"] - predicted_logits(last.log_catch)
        age_rho, year_rho = jnp.tanh(theta["atanh_composition_correlation"])
        composition = stationary_ar1(
            predicted_logits(population.log_catch),
            last_error * jnp.exp(log_sd - last_log_sd),
            log_sd,
            year_rho,
            year["has last composition"],
            correlation.ar1(age_rho, len(log_sd)),
        )
        return {"composition": composition}

    def _composition_log_sd(
        self, theta: Named, is_odd: Float[Array, "1"]
    ) -> Float[Array, " logit"]:
        log_sd = pick(theta["log_sd_composition"], self.composition_keys)
        if self.has_odd_compositions:
            log_sd += is_odd * (theta["log_sd_composition"][-1] - log_sd)
        return log_sd

    def report(self, now: Named, theta: Named, year: Named) -> Named:
        population = self._population(now, theta, year)
        report = population.report(year, overlap(self.fbar_ages, self.ages), weighted=True)
        counted = population.log_total_catch(year, "log_counted_weight")
        report["scale"] = jnp.broadcast_to(counted - year["log_reported"], len(self.ages))
        return report

    def _population(self, states: Named, theta: Named, year: Named, when: str = "") -> Population:
        """`when` is the prefix of an earlier year's covariates."""
        means = (theta["mean_log_f"].reshape(2, -1) * year[f"{when}f_block"]).sum(axis=1)
        errors = states["f_error"]
        older = fishing.rising(means[1:] + errors[:1], errors[1:])
        log_f = jnp.concatenate([means[:1] + states["first_f_error"], older])
        log_f += year[f"{when}log_open"]
        log_n = jnp.concatenate([states["log_r"], states["log_n"]])
        fished = positions(self.catch_ages, self.ages)
        return Population(log_n, log_f, fished, year[f"{when}m"]).changed_by(states)
