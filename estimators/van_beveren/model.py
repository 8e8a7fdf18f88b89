"""The mackerel model of Van Beveren et al. (2017), equations 1 to 6.

With age a from 1 to the plus group, and year y:

    F[a,y]      = selectivity[a] f[y]                            log f is a random walk
    log N[1,y]  ~ N(log(α S / (1 + β S)) + γ E − σR²/2, σR²)     S and E of the year before
    log N[a,y]  = log N[a−1,y−1] − Z[a−1,y−1] + δ[a,y]
    δ[a,y]      = φy δ[a,y−1] + φa (δ[a−1,y] − φy δ[a−1,y−1]) + ε
    total catch   is censored between its bounds; its log has the standard deviation `total_sd`
    logit[a,y]  = log(C[a,y] / Σ C[older,y]) + an independent normal error
    log I[y]    = log q + log S at the time of the survey + an independent normal error

    N   numbers                   F, M  fishing and natural mortality; Z = F + M
    S   spawning stock biomass    E     an environmental index
    C   Baranov's catch           I     a survey's index, with the catchability q
    α, β  Beverton-Holt parameters   γ  the effect of the environment
    σR  the standard deviation of log recruitment
    δ   the process error in survival, with the correlations φy over years and φa over ages, and
        the independent normal innovations ε

δ is 0 at the first age and in the first year. First-year N and f have flat priors. A survey at age
sees numbers in place of S.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
from jaxtyping import Array, Float

from estimators.engine.distributions.continuous import Distribution, Normal
from estimators.engine.model.declaration import Named
from estimators.engine.model.parameters import Block, Plain, log_sds
from estimators.parts import fishing
from estimators.parts.censored_catch import total_catch_terms
from estimators.parts.correlation import ar1_from_zero
from estimators.parts.indexing import key_labels, pick, positions
from estimators.parts.likelihoods import Errors, Lognormal, predicted_logits
from estimators.parts.population import Population
from estimators.parts.stock_recruit import BevertonHolt
from simstudy.stock.configuration import Keys
from simstudy.stock.ranges import overlap

# At this ceiling recruitment is within about 0.05% of constant, but a slope still leads to it.
CURVE = BevertonHolt(beta_ceiling=1e4)
SURVEY_LIKELIHOOD = Lognormal()


@dataclass(frozen=True)
class SurveyShape:
    name: str
    ages: range | None
    timing: float


@dataclass(frozen=True, kw_only=True)
class VanBeverenModel:
    ages: range
    catch_ages: range
    fbar_ages: range
    partly_selected: range
    composition_keys: Keys
    surveys: tuple[SurveyShape, ...]
    has_environment: bool
    total_sd: float

    # Last year's survival error is that year's numbers less the survivors of the year before.
    lag = 2

    @property
    def state_sizes(self) -> dict[str, int]:
        return {"log_r": 1, "log_n": len(self.ages) - 1, "log_level": 1}

    @cached_property
    def parameters(self) -> tuple[Block, ...]:
        correlation = Plain((1e-8, 0.999))
        catchabilities = (
            Block(f"log_catchability_{n}", tuple(f"{survey.name} age {a}" for a in survey.ages))
            if survey.ages
            else Block(f"log_catchability_{n}", (survey.name,))
            for n, survey in enumerate(self.surveys)
        )
        return (
            Block("log_selectivity", tuple(f"age {age}" for age in self.partly_selected)),
            *catchabilities,
            *CURVE.blocks("stock_recruit"),
            Block("gamma", ("",) * self.has_environment),
            log_sds("log_sd_survey", [survey.name for survey in self.surveys]),
            log_sds("log_sd_fishing", [""]),
            log_sds("log_sd_recruitment", [""]),
            log_sds(
                "log_sd_composition", key_labels([("", self.catch_ages, self.composition_keys)])
            ),
            log_sds("log_sd_process", [""]),
            Block("process_age_correlation", ("",), correlation, dispersion=True),
            Block("process_year_correlation", ("",), correlation, dispersion=True),
        )

    def transition(
        self, past: Sequence[Named], now: Named, theta: Named, year: Named
    ) -> dict[str, Distribution]:
        last = self._population(past[0], theta, year, "last_")
        before = self._population(past[1], theta, year, "earlier_")

        log_alpha_beta = self._log_alpha_beta(theta, year["last_environment"])
        log_recruits = CURVE.log_recruits(last.log_ssb(year, "parent_"), log_alpha_beta, year)
        bias = 0.5 * jnp.exp(2 * theta["log_sd_recruitment"])

        last_error = year["has_last_error"] * (past[0]["log_n"] - before.log_survivors(True))
        log_survivors = last.log_survivors(True) + theta["process_year_correlation"] * last_error
        return {
            "log_level": Normal(past[0]["log_level"], theta["log_sd_fishing"]),
            "log_r": Normal(log_recruits - bias, theta["log_sd_recruitment"]),
            "log_n": ar1_from_zero(
                log_survivors, theta["log_sd_process"], theta["process_age_correlation"]
            ),
        }

    def observation(self, now: Named, theta: Named, year: Named) -> dict[str, Distribution]:
        population = self._population(now, theta, year)
        terms = total_catch_terms(
            population.log_total_catch(year, "log_bounded_weight"), self.total_sd
        )
        log_sd_composition = pick(theta["log_sd_composition"], self.composition_keys)
        terms["composition"] = Normal(predicted_logits(population.log_catch), log_sd_composition)
        for n, survey in enumerate(self.surveys):
            if survey.ages is None:
                log_seen = population.log_biomass(survey.timing, year["log_mature_survey_weight"])
            else:
                log_seen = population.log_alive(survey.timing)[overlap(survey.ages, self.ages)]
            terms[f"survey {n}"] = SURVEY_LIKELIHOOD.distribution(
                theta[f"log_catchability_{n}"] + log_seen, Errors(theta["log_sd_survey"][n : n + 1])
            )
        return terms

    def report(self, now: Named, theta: Named, year: Named) -> Named:
        population = self._population(now, theta, year)
        report = population.report(year, overlap(self.fbar_ages, self.ages))
        counted = population.log_total_catch(year, "log_counted_weight")
        report["scale"] = jnp.broadcast_to(counted - year["log_reported"], len(self.ages))
        report["stock_recruit"] = self._log_alpha_beta(theta, year["environment"])
        return report

    def _log_alpha_beta(self, theta: Named, environment: Float[Array, "1"]) -> Float[Array, "2"]:
        """log α, with the environment's effect, and log β."""
        effect = theta["gamma"] * environment if self.has_environment else 0.0
        return jnp.concatenate([theta["stock_recruit"][:1] + effect, theta["stock_recruit"][1:]])

    def _population(self, states: Named, theta: Named, year: Named, when: str = "") -> Population:
        """`when` is the prefix of an earlier year's covariates."""
        log_n = jnp.concatenate([states["log_r"], states["log_n"]])
        count = len(self.catch_ages)
        log_f = fishing.separable(theta["log_selectivity"], states["log_level"], count)
        log_f += year[f"{when}log_open"]
        fished = positions(self.catch_ages, self.ages)
        return Population(log_n, log_f, fished, year[f"{when}m"]).changed_by(states)
