"""The mackerel model of Van Beveren et al. (2017), equations 1 to 6."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
from jax import Array

from estimators.engine.distributions import Distribution, Normal
from estimators.engine.model import Named
from estimators.engine.parameters import Block, Plain, log_sds
from estimators.parts import fishing
from estimators.parts.autoregression import ar1_from_zero
from estimators.parts.censored_catch import total_catch_terms
from estimators.parts.composition import predicted_logits
from estimators.parts.indexing import key_labels, pick, positions
from estimators.parts.population import Population
from estimators.parts.recruitment import beverton_holt, curve_parameters
from estimators.parts.survey import log_ssb_index
from simstudy.stock.configuration import Keys
from simstudy.stock.stock import overlap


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
    stock_recruit_curve = "beverton-holt"

    @property
    def state_sizes(self) -> dict[str, int]:
        return {"log_r": 1, "log_n": len(self.ages) - 1, "log_level": 1}

    @cached_property
    def parameters(self) -> tuple[Block, ...]:
        correlation = Plain((1e-8, 0.999))
        catchabilities = (
            Block(f"log_catchability_{n}", tuple(f"{each.name} age {a}" for a in each.ages))
            if each.ages
            else Block(f"log_catchability_{n}", (each.name,))
            for n, each in enumerate(self.surveys)
        )
        return (
            Block("log_selectivity", tuple(f"age {age}" for age in self.partly_selected)),
            *catchabilities,
            # Here recruitment is within about 0.05% of constant, but a slope still leads to it.
            *curve_parameters("stock_recruit", ceiling=1e4),
            Block("gamma", ("",) * self.has_environment),
            log_sds("log_sd_survey", [each.name for each in self.surveys]),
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
        last = self._population(past[0], theta, year["last_m"])
        before = self._population(past[1], theta, year["earlier_m"])

        log_alpha, log_beta = self._curve(theta, year["last_environment"])
        recruits = beverton_holt(last.log_ssb(year, "parent_"), log_alpha, log_beta)
        bias = 0.5 * jnp.exp(2 * theta["log_sd_recruitment"])

        last_error = year["has_last_error"] * (past[0]["log_n"] - before.log_survivors(True))
        survivors = last.log_survivors(True) + theta["process_year_correlation"] * last_error
        return {
            "log_level": Normal(past[0]["log_level"], theta["log_sd_fishing"]),
            "log_r": Normal(recruits - bias, theta["log_sd_recruitment"]),
            "log_n": ar1_from_zero(
                survivors, theta["log_sd_process"], theta["process_age_correlation"]
            ),
        }

    def observation(self, now: Named, theta: Named, year: Named) -> dict[str, Distribution]:
        stock = self._population(now, theta, year["m"])
        terms = total_catch_terms(stock.log_total_catch(year, "log_bounded_weight"), self.total_sd)
        composition_sd = pick(theta["log_sd_composition"], self.composition_keys)
        terms["composition"] = Normal(predicted_logits(stock.log_catch), composition_sd)
        for n, survey in enumerate(self.surveys):
            if survey.ages is None:
                seen = log_ssb_index(stock, survey.timing, year["log_mature_survey_weight"])
            else:
                seen = stock.log_alive(survey.timing)[overlap(survey.ages, self.ages)]
            mean = theta[f"log_catchability_{n}"] + seen
            terms[f"survey {n}"] = Normal(mean, theta["log_sd_survey"][n : n + 1])
        return terms

    def report(self, now: Named, theta: Named, year: Named) -> Named:
        stock = self._population(now, theta, year["m"])
        report = stock.report(year, overlap(self.fbar_ages, self.ages))
        counted = stock.log_total_catch(year, "log_counted_weight")
        report["scale"] = jnp.broadcast_to(counted - year["log_reported"], len(self.ages))
        report["stock_recruit"] = jnp.concatenate(self._curve(theta, year["environment"]))
        return report

    def _curve(self, theta: Named, environment: Array) -> tuple[Array, Array]:
        """log α, with the environment's effect, and log β."""
        effect = theta["gamma"] * environment if self.has_environment else 0.0
        return theta["stock_recruit"][:1] + effect, theta["stock_recruit"][1:]

    def _population(self, states: Named, theta: Named, m: Array) -> Population:
        log_n = jnp.concatenate([states["log_r"], states["log_n"]])
        count = len(self.catch_ages)
        log_f = fishing.separable(theta["log_selectivity"], states["log_level"], count)
        return Population(log_n, log_f, positions(self.catch_ages, self.ages), m)
