"""A family of one's own: a state-space model with separable F, for one catch fleet.

With age a and year y, and independent normal errors ε whose standard deviations are estimated:

    log f[y]   = log f[y−1] + ε                      F[a,y] = selectivity[a] f[y]
    log N[1,y] = μ + ε
    log N[a,y] = log N[a−1,y−1] − Z[a−1,y−1] + ε
    log C[a,y] = log(Baranov's catch / catch scale) + ε
    log I[a,y] = log(q[a] N[a,y]) − t Z[a,y] + ε     for a survey at the time t
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from estimators.changes.averaged import AveragedCatchScale
from estimators.changes.known_window import FixedCatchScale, MChange, QChange
from estimators.changes.scan import Scan
from estimators.engine.distributions.continuous import Normal
from estimators.engine.laplace.fitting import Start
from estimators.engine.model.declaration import Problem
from estimators.engine.model.parameters import Block, log_sds
from estimators.parts.estimates import Source, age_columns
from estimators.parts.fishing import separable
from estimators.parts.population import Population, biology_covariates, log_observed
from estimators.state_space.family import FamilyEstimator, log_catch_scales, log_q_change
from estimators.state_space.starting_values import rough_log_catchability, rough_log_n
from simstudy import InputError
from simstudy.stock.ranges import overlap


@dataclass(frozen=True)
class SeparableModel:
    """One year of the model. `fleets` has each fleet's name, ages and timing, the catch first."""

    ages: range
    fbar_ages: range
    plus_group: bool
    fleets: tuple

    lag = 1

    @property
    def state_sizes(self):
        return {"log_r": 1, "log_n": len(self.ages) - 1, "log_f": 1}

    @property
    def parameters(self):
        return (
            Block("log_selectivity", age_columns(self.ages[:-2])),
            Block("log_mean_recruits", ("",)),
            *(Block(f"log_q {name}", age_columns(ages)) for name, ages, _ in self.fleets[1:]),
            log_sds("log_sd_process", ["F", "recruitment", "survival"]),
            log_sds("log_sd_observation", [name for name, _, _ in self.fleets]),
        )

    def population(self, states, theta, m, log_open):
        log_n = jnp.concatenate([states["log_r"], states["log_n"]])
        log_f = separable(theta["log_selectivity"], states["log_f"] + log_open, len(self.ages))
        # `changed_by` lets an operating model change F, M and recruitment.
        return Population(log_n, log_f, tuple(range(len(self.ages))), m).changed_by(states)

    def transition(self, past, now, theta, year):
        last = self.population(past[0], theta, year["last_m"], year["last_log_open"])
        of_f, of_recruits, of_survival = theta["log_sd_process"][:, None]
        return {
            "log_f": Normal(past[0]["log_f"], of_f),
            "log_r": Normal(theta["log_mean_recruits"], of_recruits),
            "log_n": Normal(last.log_survivors(self.plus_group), of_survival),
        }

    def observation(self, now, theta, year):
        population = self.population(now, theta, year["m"], year["log_open"])
        (log_scale,) = log_catch_scales(year, 1, len(self.ages))
        means = [population.log_catch - log_scale]
        for number, (name, ages, timing) in enumerate(self.fleets[1:], 1):
            log_q = theta[f"log_q {name}"] + log_q_change(year, number)
            means.append(log_q + population.log_alive(timing)[overlap(ages, self.ages)])
        log_sd = theta["log_sd_observation"][:, None]
        return {name: Normal(means[n], log_sd[n]) for n, (name, _, _) in enumerate(self.fleets)}

    def report(self, now, theta, year):
        population = self.population(now, theta, year["m"], year["log_open"])
        return population.report(year, overlap(self.fbar_ages, self.ages))


@dataclass(frozen=True, kw_only=True)
class Separable(FamilyEstimator):
    """The model as an estimator: its data, its starting values, and its simulated stock."""

    def problem(self, stock):
        has_ages = all(survey.ages for survey in stock.surveys)
        if stock.catch_fleets or stock.catch_ages != stock.ages or not has_ages:
            raise InputError("this model needs one catch fleet of all ages, and surveys at age")
        first, last = stock.configuration.fbar_ages
        fleets = tuple((fleet.name, fleet.ages, fleet.timing) for fleet in stock.fleets)
        plus_group = stock.configuration.plus_group
        model = SeparableModel(stock.ages, range(first, last + 1), plus_group, fleets)
        observed = {fleet.name: log_observed(fleet.over(stock.years)) for fleet in stock.fleets}
        return Problem(model, biology_covariates(stock), observed)

    def starts(self, stock, problem):
        for level in (0.4, 0.1, 1.0):
            f = np.full(stock.shape, level)
            log_n = rough_log_n(stock, f)
            parameters = {"log_sd_process": -1.0, "log_sd_observation": -1.0}
            parameters["log_mean_recruits"] = log_n[:, 0].mean()
            for survey in stock.surveys:
                ratios = rough_log_catchability(stock, survey, log_n, f)
                parameters[f"log_q {survey.name}"] = np.nanmean(ratios, axis=0)
            states = {"log_r": log_n[:, :1], "log_n": log_n[:, 1:], "log_f": np.log(level)}
            yield Start(states, parameters)

    def sources(self, stock):
        return [
            Source(fleet.name, fleet.name, age_columns(fleet.ages), fleet=number)
            for number, fleet in enumerate(stock.fleets)
        ]

    def with_observations(self, stock, observed):
        return stock.with_fleets(
            [
                fleet.with_values(np.exp(observed[fleet.name][overlap(fleet.years, stock.years)]))
                for fleet in stock.fleets
            ]
        )

    def f_keys(self, stock):
        return [(0,) * len(stock.ages)]

    def random_walks(self, stock):
        return {"f": "log_f"}


@dataclass(frozen=True, kw_only=True)
class SeparableFixed(FixedCatchScale, Separable): ...


@dataclass(frozen=True, kw_only=True)
class SeparableMChange(MChange, Separable): ...


@dataclass(frozen=True, kw_only=True)
class SeparableQChange(QChange, Separable): ...


class SeparableFamily:
    name = "the separable model"
    models = {  # noqa: RUF012
        "assessment": f"{__file__}:Separable",
        "catch_scale": f"{__file__}:SeparableFixed",
        "m_change": f"{__file__}:SeparableMChange",
        "q_change": f"{__file__}:SeparableQChange",
        "averaged": f"{__file__}:SeparableAveraged",
        "scan": f"{__file__}:SeparableScan",
    }


class SeparableAveraged(AveragedCatchScale):
    assessment = Separable()


class SeparableScan(Scan):
    assessment = Separable()
    family = SeparableFamily()
