"""The likelihood of ADAPT and of the FA model (Bousquet et al. 2010, equations 1 to 15).

Cohort analysis gives N and F from the last year's survivors and the catch at age. Then:

    log I[a,y] ~ N(log(q[a] N[a,y] exp(−Z[a,y] t)), τ²)     for a survey at the time t
    log C*[y]  ~ N(log C[y] − σ²/2, σ²)                     in the FA model; in ADAPT, C = L
    C*[y] = L[y], or α L[y] ≤ C*[y] ≤ β L[y] in a censored year

    C   true total catch      C*    measured catch       L   reported landings
    I   a survey's index      q     its catchability     Z   total mortality
    τ, σ   the standard deviations of a log index and of log catch
    α, β   the bounds, as multiples of the landings

The proportions at age in the catch are exact. q and τ are profiled out.

Cohort analysis has Pope's approximation (equations 5 to 8). The year's catch is taken at mid-year,
so C = N exp(−M/2) (1 − exp(−F)). The paper prints the M/2 of its equation 8 with the wrong sign.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from estimators.engine.distributions.continuous import Normal
from estimators.engine.distributions.special_functions import LOG_ROOT_TWO_PI, log_normal_mass
from simstudy.management import dynamics
from simstudy.stock.configuration import Biomass


def pope_catch(
    n: Float[Array, "year age"], f: Float[Array, "year age"], m: Float[Array, "year age"]
) -> Float[Array, "year age"]:
    return n * jnp.exp(-m / 2) * -jnp.expm1(-f)


def cohort_analysis(
    survivors: Float[Array, " older_age"],
    catch: Float[Array, "year age"],
    m: Float[Array, "year age"],
    plus_group: bool,
) -> tuple[Float[Array, "year age"], Float[Array, "year age"]]:
    """N and F by year and age, backwards from the survivors of the last year.

    `survivors` are next year's numbers at all ages but the first. A plus group gathers the two
    oldest ages, which then share F. Without one, the oldest age's F is the mean of the two
    before it, as in the paper.
    """

    def year_before(
        next_year: Float[Array, " older_age"],
        inputs: tuple[Float[Array, " age"], Float[Array, " age"]],
    ) -> tuple[Float[Array, " older_age"], tuple[Float[Array, " age"], Float[Array, " age"]]]:
        catch, m = inputs
        removed = catch * jnp.exp(-m / 2)  # The catch, as it would have stood at the year's end.
        if plus_group:
            shares = removed[-2:] / removed[-2:].sum()
            left = jnp.concatenate([next_year[:-1], next_year[-1] * shares])
        else:
            oldest_f = jnp.log1p(removed[:-1] / next_year)[-2:].mean(keepdims=True)
            left = jnp.concatenate([next_year, removed[-1:] / jnp.expm1(oldest_f)])
        n = (left + removed) * jnp.exp(m)
        return n[1:], (n, jnp.log1p(removed / left))

    return lax.scan(year_before, survivors, (catch, m), reverse=True)[1]


Catchability = Literal["spline", "least-squares"]
Data = Mapping[str, Any]

# Keeps the likelihood bounded when a survey is fitted exactly.
_LEAST_SURVEY_VARIANCE = 1e-6


@dataclass(frozen=True)
class SurveyLayout:
    """A survey's `columns` are the positions of its first and last age.

    An index of one `total` over the ages has none.
    """

    columns: tuple[int, int] | None
    timing: float
    plus_group: bool
    total: Biomass | None = None


@dataclass(frozen=True)
class Cohorts:
    """The stock in all years. `log_scale` is the log of true over reported catch."""

    n: Float[Array, "year age"]
    f: Float[Array, "year age"]
    catch: Float[Array, "year age"]
    log_scale: Float[Array, " year"]


@dataclass(frozen=True, kw_only=True)
class CohortModel:
    """The parameters are log survivors and, with `catch_error`, yearly log(C / L) and log σ."""

    surveys: tuple[SurveyLayout, ...]
    catchability: Catchability
    catch_error: bool
    plus_group: bool
    fbar: tuple[int, int]

    def population(self, theta: Float[Array, " parameter"], data: Data) -> Cohorts:
        years, ages = data["catch"].shape
        log_scale = theta[ages - 1 : -1] if self.catch_error else jnp.zeros(years)
        catch = data["catch"] * jnp.exp(log_scale)[:, None]
        n, f = cohort_analysis(jnp.exp(theta[: ages - 1]), catch, data["m"], self.plus_group)
        return Cohorts(n, f, catch, log_scale)

    def survey_fits(self, population: Cohorts, data: Data) -> list[dict[str, Float[Array, "..."]]]:
        """Each survey's predictions, with catchability and variance profiled out."""
        fits = []
        for survey, observed in zip(self.surveys, data["surveys"], strict=True):
            log_index, present = observed["log_index"], observed["present"]
            seen = seen_by(survey, population, data)
            counts = jnp.maximum(present.sum(axis=0), 1)
            if self.catchability == "spline":
                # Equation A1. The spline passes through these values, at every observed age.
                totals = (present * jnp.exp(log_index)).sum(axis=0), (present * seen).sum(axis=0)
                log_q = jnp.log((totals[0] + 1e-300) / (totals[1] + (totals[0] == 0)))
            else:
                log_q = (present * (log_index - jnp.log(seen))).sum(axis=0) / counts
            predicted = log_q + jnp.log(seen)
            squares = (present * (log_index - predicted) ** 2).sum()
            variance = squares / jnp.maximum(present.sum(), 1) + _LEAST_SURVEY_VARIANCE
            nll = present.sum() * (0.5 * jnp.log(variance) + LOG_ROOT_TWO_PI + 0.5)
            fits.append({"predicted": predicted, "log_q": log_q, "variance": variance, "nll": nll})
        return fits

    def detection(
        self, theta: Float[Array, " parameter"], population: Cohorts
    ) -> Float[Array, " year"]:
        """Equation 15: the estimated catch's excess over the landings, in standard deviations."""
        sd = jnp.exp(theta[-1])
        return (population.log_scale + sd**2 / 2) / sd

    def landings_nll(
        self, theta: Float[Array, " parameter"], population: Cohorts, data: Data
    ) -> Float[Array, ""]:
        """Equation 11. In a censored year, measured catch lies between α L and β L."""
        if not self.catch_error:
            return jnp.zeros(())
        sd = jnp.exp(theta[-1])
        mean = population.log_scale - sd**2 / 2
        exact = Normal(mean, theta[-1]).nll(jnp.zeros(()), 1 - data["censored"])
        lower, upper = ((data[name] - mean) / sd for name in ("log_lower", "log_upper"))
        bounded = -_log_mass(lower, upper) * data["censored"]
        return (exact + bounded).sum()

    def nll(self, theta: Float[Array, " parameter"], data: Data) -> Float[Array, ""]:
        population = self.population(theta, data)
        surveys = sum(fit["nll"] for fit in self.survey_fits(population, data))
        return surveys + self.landings_nll(theta, population, data)

    def series(self, population: Cohorts, data: Data) -> dict[str, Float[Array, " year"]]:
        return {
            "ssb": _ssb(population, data),
            "fbar": population.f[:, self.fbar[0] : self.fbar[1] + 1].mean(axis=1),
            "recruitment": population.n[:, 0],
            "catch": (population.catch * data["catch_weight"]).sum(axis=1),
            "total_biomass": (population.n * data["stock_weight"]).sum(axis=1),
        }


def _log_mass(lower: Float[Array, " year"], upper: Float[Array, " year"]) -> Float[Array, " year"]:
    """The log normal probability of an interval, differentiable in the interval's width.

    `log_normal_mass` takes the width as constant, but here σ changes it.
    """
    flip = lower + upper > 0
    near, far = jnp.where(flip, -lower, upper), jnp.where(flip, -upper, lower)
    open_width = jnp.full_like(near, 1e4)
    log_near, log_far = (log_normal_mass(bound - open_width, open_width) for bound in (near, far))
    return log_near + jnp.log1p(-jnp.exp(log_far - log_near))


def _ssb(population: Cohorts, data: Data) -> Float[Array, " year"]:
    f_before_spawning, weight = data["f_before_spawning"] * population.f, data["spawning_weight"]
    return dynamics.ssb(population.n.T, f_before_spawning.T, weight.T, dynamics.plain(jnp))


def seen_by(
    survey: SurveyLayout, population: Cohorts, data: Data
) -> Float[Array, "year fleet_age"]:
    if survey.total == "ssb":
        return _ssb(population, data)[:, None]
    alive = population.n
    if survey.timing:
        alive *= jnp.exp(-survey.timing * (population.f + data["m"]))
    if survey.columns is None:
        weight = data["stock_weight"] if survey.total == "total" else 1.0
        return (alive * weight).sum(axis=1, keepdims=True)
    first, last = survey.columns
    oldest = alive[:, last:].sum(axis=1) if survey.plus_group else alive[:, last]
    return jnp.column_stack([alive[:, first:last], oldest])
