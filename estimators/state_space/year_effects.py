"""Estimating the surveys' year effects, by refitting a model with them as random effects.

For the survey s in the year y, the expected index at every age is multiplied by exp(e[s,y]), with

    e[s,y] = ρ[s] e[s,y−1] + ε        ε ~ N(0, σ[s]² (1 − ρ[s]²))

All the model's other parameters are estimated again. The means of its own residuals would give too
small a σ, since its random effects and its standard deviations have absorbed part of each effect.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from estimators.engine.distributions.continuous import Distribution, Normal
from estimators.engine.inference.intervals import DeltaMethod
from estimators.engine.inference.simulation import WithFurtherStates
from estimators.engine.laplace import fitting
from estimators.engine.laplace.approximation import Laplace
from estimators.engine.laplace.fitting import Fit
from estimators.engine.model.declaration import Named
from estimators.engine.model.layout import ArrayLayout, LaggedStates
from estimators.engine.model.parameters import LOG_SD, Block, Correlation, SearchSpace, log_sds
from estimators.parts.correlation import stationary_ar1
from estimators.parts.estimates import Source
from estimators.parts.indexing import pick
from estimators.parts.likelihoods import ConstantCv, Lognormal
from simstudy.arrays import Floats, Mask
from simstudy.protocols.detail import YearEffects
from simstudy.stock.configuration import FROM_THE_CATCH, NO_KEY, Keys
from simstudy.stock.stock import Stock

_STATE = "year effects"
# Nearer to 1, an effect could not be told from the survey's catchability.
_MOST_RHO = 0.95
# The starting values of σ and ρ. Small and independent effects may hide large and lasting ones.
_STARTS = ((0.15, 0.0), (0.3, 0.8))
_NO_EFFECT = 10 * LOG_SD.floor


@dataclass(frozen=True)
class _WithYearEffects(WithFurtherStates):
    """`terms` has each term's name, its cells' surveys, and whether it is on the log scale."""

    surveys: tuple[str, ...]
    terms: tuple[tuple[str, Keys, bool], ...]

    @cached_property
    def parameters(self) -> tuple[Block, ...]:
        link = Correlation((-math.atanh(_MOST_RHO), math.atanh(_MOST_RHO)))
        rhos = Block("atanh_year_effect_rho", self.surveys, link, dispersion=True)
        return (*self.model.parameters, log_sds("log_year_effect_sd", self.surveys), rhos)

    def transition(
        self, past: Sequence[Named], now: Named, theta: Named, year: Named
    ) -> Mapping[str, Distribution]:
        log_sd, rho = theta["log_year_effect_sd"], jnp.tanh(theta["atanh_year_effect_rho"])
        effects = stationary_ar1(
            jnp.zeros(1), past[0][_STATE], log_sd, rho, year["effect follows one"]
        )
        return {**self.model.transition(past, now, theta, year), _STATE: effects}

    def observation(self, now: Named, theta: Named, year: Named) -> Mapping[str, Distribution]:
        distributions: dict[str, Any] = dict(self.model.observation(now, theta, year))
        for name, keys, is_log in self.terms:
            usual, effects = distributions[name], pick(now[_STATE], keys)
            if is_log:
                distributions[name] = replace(usual, mean=usual.mean + effects)
            else:
                mean, log_sd = usual.mean * jnp.exp(effects), usual.log_sd + effects
                distributions[name] = replace(usual, mean=mean, log_sd=log_sd)
        return distributions


def fitted_year_effects(
    stock: Stock, fit: Fit, sources: Sequence[Source]
) -> tuple[YearEffects, ...]:
    """Return the year effects of each survey that can have them, or none if their fit fails."""
    surveys = [source for source in sources if _can_have_them(source, stock)]
    laplace = _laplace_with(fit, surveys) if surveys else None
    if not (laplace and (best := _best_fit(fit, laplace, len(surveys)))):
        return ()
    count, fitted = len(surveys), len(fit.theta)
    sds, rhos = np.exp(best.theta[fitted:-count]), np.tanh(best.theta[-count:])
    errors = DeltaMethod(best).parameter_se() if best.is_converged else np.nan * best.theta
    effects = laplace.states(best.point)[: len(stock.years), -count:]
    ratios = _error_ratios(fit, best.theta[:fitted], surveys)
    found = []
    for at, source in enumerate(surveys):
        assert source.fleet is not None
        is_seen, is_there = _observed(fit, source).any(axis=1), sds[at] > _NO_EFFECT
        found.append(
            YearEffects(
                fleet=source.fleet,
                survey=stock.fleets[source.fleet].name,
                sd=float(sds[at]) if is_there else 0.0,
                sd_se=float(sds[at] * errors[fitted + at]),
                rho=float(rhos[at]) if is_there else 0.0,
                rho_se=float((1 - rhos[at] ** 2) * errors[fitted + count + at]),
                years=stock.years,
                effects=np.where(is_seen, effects[:, at] * is_there, np.nan),
                error_ratio=ratios[at],
                nll_gain=max(fit.nll - best.nll, 0.0),
            )
        )
    return tuple(found)


def _can_have_them(source: Source, stock: Stock) -> bool:
    if source.fleet is None or not stock.fleets[source.fleet].is_survey:
        return False
    has_own_errors = stock.configuration.fleets[source.fleet].biomass not in FROM_THE_CATCH
    is_known = source.unit in (Lognormal.unit, ConstantCv.unit) and not source.by_quantile
    return has_own_errors and is_known


def _observed(fit: Fit, source: Source) -> Mask:
    return ~np.isnan(fit.laplace.problem.observed[source.term][:, source.cells])


def _laplace_with(fit: Fit, surveys: Sequence[Source]) -> Laplace:
    problem = fit.laplace.problem
    keys: dict[tuple[str, str], np.ndarray] = {}
    for at, source in enumerate(surveys):
        width = problem.observed[source.term].shape[1]
        keys.setdefault((source.term, source.unit), np.full(width, NO_KEY))[source.cells] = at
    model = _WithYearEffects(
        problem.model,
        ((_STATE, len(surveys)),),
        tuple(source.name for source in surveys),
        tuple(
            (term, (*key.tolist(),), unit == Lognormal.unit) for (term, unit), key in keys.items()
        ),
    )
    is_later = (np.arange(problem.years) > 0)[:, None]
    further = replace(
        problem,
        model=model,
        covariates={**problem.covariates, "effect follows one": is_later},
        governed={**problem.governed, _STATE: np.ones((problem.years, 1))},
    )
    return Laplace(further, fit.laplace.layout.years)


def _best_fit(usual: Fit, laplace: Laplace, count: int) -> Fit | None:
    def fit_from(states: Floats, theta: Floats, is_rho_held: Mask) -> Fit | None:
        held = np.r_[usual.box.lower == usual.box.upper, np.zeros(count, bool), is_rho_held]
        space = SearchSpace(laplace.problem.parameters, theta)
        fit = fitting.fit(laplace, states, space, theta, held)
        return fit if fit and fit.optimum.is_stationary else None

    states = np.pad(usual.laplace.states(usual.point), ((0, 0), (0, count)))
    starts = (np.repeat([math.log(sd), math.atanh(rho)], count) for sd, rho in _STARTS)
    fits = (fit_from(states, np.r_[usual.theta, start], np.zeros(count, bool)) for start in starts)
    if (best := min(filter(None, fits), key=lambda fit: fit.nll, default=None)) is None:
        return None
    # Effects that are not there have no autocorrelation to estimate.
    if (is_absent := np.exp(best.theta[-2 * count : -count]) <= _NO_EFFECT).any():
        best = fit_from(laplace.states(best.point), best.theta, is_absent) or best
    return best.confirmed()


def _error_ratios(usual: Fit, theta: Floats, surveys: Sequence[Source]) -> list[Floats]:
    """By survey and age, the standard deviation under `theta` over that of the `usual` fit."""
    laplace = usual.laplace
    points = usual.point, laplace.with_theta(usual.point, theta)
    old, new = (laplace.kernels.by_year(_spreads, point, laplace.data) for point in points)
    ratios = []
    for source in surveys:
        is_seen = _observed(usual, source)
        (old_sds, old_means), (new_sds, new_means) = old[source.term], new[source.term]
        logs = new_sds - old_sds
        if source.unit == ConstantCv.unit:
            logs -= np.log(new_means / old_means)
        logs = logs[: len(is_seen), source.cells]
        total = np.where(is_seen, logs, 0.0).sum(axis=0)
        ratios.append(np.exp(total / np.maximum(is_seen.sum(axis=0), 1)))
    return ratios


def _spreads(
    layout: ArrayLayout, theta: Array, lagged: LaggedStates, row: Array
) -> dict[str, tuple[Array, Array]]:
    """The log standard deviations and the means of the normal observations."""
    terms = layout.terms(theta, lagged, row).items()
    observed = {name: term.distribution for name, term in terms if not term.is_transition}
    return {
        name: (normal.log_sd + jnp.zeros_like(normal.mean), normal.mean)
        for name, normal in observed.items()
        if isinstance(normal, Normal)
    }
