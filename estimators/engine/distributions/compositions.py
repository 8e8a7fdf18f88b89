"""Distributions of a composition: shares that sum to 1 over the cells that are present.

Each cell's residual is taken given the cells before it, so the last present cell has none. The
standardized errors have slopes, for the search and the filter. The residuals that are reported are
those of the `conditionals`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
from jax import Array, lax

from estimators.engine.distributions.conditionals import (
    LEAST_SHARE,
    BetaBinomials,
    Betas,
    Conditionals,
    Normals,
)
from estimators.engine.distributions.quantiles import binomial_quantile, log_gamma_quantile
from estimators.engine.distributions.special_functions import (
    LOG_ROOT_TWO_PI,
    log_gamma,
    log_rising_ratio,
)


def _later(values: Array) -> Array:
    """For each cell, the sum of those after it."""
    return jnp.concatenate([lax.cumsum(values[1:], reverse=True), jnp.zeros(1)])


def _or_one(is_there: Array, values: Array) -> Array:
    return jnp.where(is_there > 0, values, 1.0)


@dataclass(frozen=True)
class Composition(ABC):
    """`log_expected` may be off by a constant, and `constant` is the part of the nll that is data.

    With `pools`, an absent cell's expectation goes to the next present cell, or else to the last.
    Without, the expected shares are those among the present cells.
    """

    log_expected: Array
    cells: Array
    """1 for each cell that is present."""
    constant: Array
    pools: bool

    @cached_property
    def is_observed(self) -> Array:
        return self.cells.sum() > 0

    @cached_property
    def has_later(self) -> Array:
        """1 for each present cell but the last."""
        return self.cells * (_later(self.cells) > 0)

    @cached_property
    def _amounts(self) -> Array:
        expected = jnp.exp(self.log_expected)
        if not self.pools:
            return expected * self.cells
        waiting, pooled = jnp.zeros(()), []
        for amount, is_present in zip(expected, self.cells, strict=True):
            pooled.append((waiting := waiting + amount) * is_present)
            waiting *= 1 - is_present
        return jnp.stack(pooled) + (self.cells - self.has_later) * waiting

    @cached_property
    def log_amounts(self) -> Array:
        return jnp.log(_or_one(self.cells, self._amounts)) if self.pools else self.log_expected

    @cached_property
    def _total(self) -> Array:
        amounts = jnp.exp(self.log_expected) if self.pools else self._amounts
        return _or_one(self.is_observed, amounts.sum())

    @cached_property
    def mean(self) -> Array:
        return self._amounts / self._total

    def nll(self, value: Array, present: Array | None) -> Array:
        whole = jnp.where(self.is_observed, self.constant - self.log_density(value), 0.0)
        return jnp.concatenate([whole[None], jnp.zeros(len(value) - 1)])

    @abstractmethod
    def log_density(self, value: Array) -> Array:
        """The log density, but for the `constant`."""

    @abstractmethod
    def residuals(self, value: Array, present: Array | None) -> Array: ...

    @abstractmethod
    def conditionals(self, value: Array) -> Conditionals: ...

    @abstractmethod
    def draw(self, noise: Array, value: Array, present: Array | None) -> Array: ...

    def cancelled(self) -> Array:
        return jnp.zeros(1)

    def _closed(self, logs: Array) -> Array:
        logs = jnp.where(self.cells > 0, logs, -jnp.inf)
        amounts = jnp.exp(logs - logs.max())
        return amounts / amounts.sum()


@dataclass(frozen=True)
class Counts(Composition):
    """The multinomial, or with a `log_concentration` the Dirichlet-multinomial.

    The counts are the shares times the sample `size`, and need not be whole.
    """

    size: Array
    log_concentration: Array | None = None

    def log_density(self, value: Array) -> Array:
        counts = self.size * value
        total = (counts * self.log_amounts).sum() - self.size * jnp.log(self._total)
        if self.log_concentration is None:
            return total
        whole = jnp.exp(self.log_concentration)
        parts = log_rising_ratio(_or_one(self.cells, whole * self.mean), counts)
        return total + parts.sum() - log_rising_ratio(whole, self.size)

    def residuals(self, value: Array, present: Array | None) -> Array:
        """Each count, as a binomial or beta-binomial share of those that are left."""
        left, rest = self.size * (value + _later(value)), _later(self.mean)
        is_free = self.has_later * (left > 0)
        expected_left = _or_one(is_free, self.mean + rest)
        share = self.mean / expected_left
        variance = lax.stop_gradient(left * share * rest / expected_left)
        if self.log_concentration is not None:
            concentration = jnp.exp(self.log_concentration) * lax.stop_gradient(expected_left)
            variance *= (jnp.maximum(left, 1) + concentration) / (1 + concentration)
        return is_free * (self.size * value - left * share) * lax.rsqrt(_or_one(is_free, variance))

    def conditionals(self, value: Array) -> Conditionals:
        size, dispersion = jnp.reshape(self.size, 1), jnp.zeros(1)
        if self.log_concentration is not None:
            dispersion += jnp.exp(-self.log_concentration)
        return BetaBinomials(self.has_later, value, self.mean, size, dispersion)

    def draw(self, noise: Array, value: Array, present: Array | None) -> Array:
        """The sample size is cut to a whole number."""
        shares, size = self.mean, jnp.maximum(jnp.floor(self.size), 1)
        if self.log_concentration is not None:
            shapes = _or_one(self.cells, jnp.exp(self.log_concentration) * shares)
            shares = self._closed(log_gamma_quantile(_second_normal(noise), shapes))
        conditional = shares / jnp.maximum(shares + _later(shares), 1e-300)

        def one_cell(left: Array, cell: tuple[Array, Array]) -> tuple[Array, Array]:
            count = binomial_quantile(cell[0], left, cell[1])
            return left - count, count

        return lax.scan(one_cell, size, (noise[0], conditional))[1] / size


def _second_normal(noise: Array) -> Array:
    return jnp.sqrt(2.0) * lax.erf_inv((2 * noise[1] - 1).clip(-1 + 1e-15, 1 - 1e-15))


@dataclass(frozen=True)
class Dirichlet(Composition):
    log_concentration: Array

    def log_density(self, value: Array) -> Array:
        whole = jnp.exp(self.log_concentration)
        shapes = _or_one(self.cells, whole * self.mean)
        cells = (shapes - 1) * jnp.log(_or_one(self.cells, value)) - log_gamma(shapes)
        return log_gamma(whole) + (cells * self.cells).sum()

    def residuals(self, value: Array, present: Array | None) -> Array:
        """The logit of each share of what is left, which is a beta variate."""
        is_free, whole = self.has_later, jnp.exp(self.log_concentration)
        own, rest = (_or_one(is_free, part) for part in (self.mean, _later(self.mean)))
        logit = jnp.log(_or_one(is_free, value) / _or_one(is_free, _later(value)))
        expected = log_gamma(whole * own, 1) - log_gamma(whole * rest, 1)
        variance = sum(log_gamma(whole * lax.stop_gradient(part), 2) for part in (own, rest))
        return is_free * (logit - expected) * lax.rsqrt(variance)

    def conditionals(self, value: Array) -> Conditionals:
        return Betas(self.has_later, value, jnp.exp(self.log_concentration) * self.mean)

    def draw(self, noise: Array, value: Array, present: Array | None) -> Array:
        shapes = _or_one(self.cells, jnp.exp(self.log_concentration) * self.mean)
        return jnp.maximum(self._closed(log_gamma_quantile(noise[0], shapes)), 2 * LEAST_SHARE)


@dataclass(frozen=True)
class LogisticNormal(Composition):
    """The log of each share over the last present one is normal, with the one `log_sd`.

    With `links`, those are the correlations of neighbouring cells.
    """

    log_sd: Array
    links: Array | None = None

    def _whitened(self, value: Array) -> tuple[Array, Array]:
        """The standardized errors, and the log of each one's standard deviation."""
        gaps = jnp.log(_or_one(self.cells, value)) - self.log_amounts
        errors = gaps - ((self.cells - self.has_later) * gaps).sum()
        errors = self.has_later * errors * jnp.exp(-self.log_sd)
        if self.links is None:
            return errors, self.log_sd
        last, expected = jnp.zeros(()), []
        for error, is_present, rho in zip(errors, self.has_later, self._rhos, strict=True):
            expected.append(rho * last)
            last = error + (1 - is_present) * last
        left = 1 - self._rhos**2
        whitened = self.has_later * (errors - jnp.stack(expected)) * lax.rsqrt(left)
        return whitened, self.log_sd + 0.5 * jnp.log(left)

    @cached_property
    def _rhos(self) -> Array:
        """Each cell's correlation with the last present cell before it."""
        assert self.links is not None
        rhos = [jnp.zeros(())]
        for link, is_present in zip(self.links, self.has_later[:-1], strict=True):
            rhos.append(link * (is_present + (1 - is_present) * rhos[-1]))
        return jnp.stack(rhos)

    def log_density(self, value: Array) -> Array:
        errors, log_sd = self._whitened(value)
        normal = 0.5 * errors**2 + self.has_later * (log_sd + LOG_ROOT_TWO_PI)
        return -(normal + jnp.log(_or_one(self.cells, value))).sum()

    def residuals(self, value: Array, present: Array | None) -> Array:
        return self._whitened(value)[0]

    def conditionals(self, value: Array) -> Conditionals:
        return Normals(self.has_later, self._whitened(value)[0])

    def draw(self, noise: Array, value: Array, present: Array | None) -> Array:
        errors = noise[0]
        if self.links is not None:
            last, drawn = jnp.zeros(()), []
            for normal, is_present, rho in zip(errors, self.has_later, self._rhos, strict=True):
                drawn.append(rho * last + jnp.sqrt(1 - rho**2) * normal)
                last = jnp.where(is_present > 0, drawn[-1], last)
            errors = jnp.stack(drawn)
        shares = self._closed(self.log_amounts + self.has_later * jnp.exp(self.log_sd) * errors)
        return jnp.maximum(shares, 2 * LEAST_SHARE)
