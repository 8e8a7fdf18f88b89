"""Observation likelihoods. Each sets a transformation of the data, and their distribution."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from estimators.engine.distributions.continuous import Distribution, Independent, Normal
from estimators.engine.distributions.correlation import Correlated
from estimators.parts.population import log_observed
from simstudy.stock.ranges import overlap
from simstudy.stock.stock import Stock


@dataclass(frozen=True)
class Errors:
    """One year's observation errors, as the model's parameters and the data's weights set them."""

    log_sd: Float[Array, " #cell"]
    correlation: Correlated | None = None
    heavy_tail: tuple[float, ...] | float = 0.0
    gaps: Float[Array, " cell"] | None = None

    def normal(self, mean: Float[Array, " cell"], log_sd: Float[Array, " #cell"]) -> Distribution:
        """Normal errors, with the configured correlation and heavy tails."""
        return Normal(mean, log_sd, self.correlation, self.heavy_tail, self.gaps)

    def independent(
        self,
        mean: Float[Array, " cell"],
        log_sd: Float[Array, " #cell"],
        log_density: Callable[[Float[Array, " cell"]], Float[Array, " cell"]],
        quantile: Callable[[Float[Array, " cell"]], Float[Array, " cell"]],
    ) -> Distribution:
        """Independent errors of any distribution. `mean` and `log_sd` standardize residuals."""
        return Independent(mean, log_sd, log_density, quantile)


class Likelihood(Protocol):
    def transform(self, values: Float[np.ndarray, "year cell"]) -> Float[np.ndarray, "year cell"]:
        """Transform the observations for modelling. A result that is not finite is missing."""

    def inverse(self, observed: Float[np.ndarray, "year cell"]) -> Float[np.ndarray, "year cell"]:
        """Undo `transform`."""

    def distribution(self, log_prediction: Float[Array, " cell"], errors: Errors) -> Distribution:
        """Return the distribution of one year's transformed observations."""


@dataclass(frozen=True)
class Lognormal:
    """Lognormal observation errors, as in SAM. A zero is treated as missing.

    log I ~ N(log Î, σ²), for an observation I, its prediction Î and a standard deviation σ.
    """

    unit = "log"

    def transform(self, values: Float[np.ndarray, "year cell"]) -> Float[np.ndarray, "year cell"]:
        return log_observed(values)

    def inverse(self, observed: Float[np.ndarray, "year cell"]) -> Float[np.ndarray, "year cell"]:
        return np.exp(observed)

    def distribution(self, log_prediction: Float[Array, " cell"], errors: Errors) -> Distribution:
        return errors.normal(log_prediction, errors.log_sd)


@dataclass(frozen=True)
class ConstantCv:
    """Normal observation errors with a constant CV. A zero is treated as an observation.

    I ~ N(Î, (σ Î)²), for an observation I, its prediction Î and the coefficient of variation σ, as
    for the surveys of Perreault et al. (2020).
    """

    unit = "index"

    def transform(self, values: Float[np.ndarray, "year cell"]) -> Float[np.ndarray, "year cell"]:
        return values

    def inverse(self, observed: Float[np.ndarray, "year cell"]) -> Float[np.ndarray, "year cell"]:
        return observed

    def distribution(self, log_prediction: Float[Array, " cell"], errors: Errors) -> Distribution:
        return errors.normal(jnp.exp(log_prediction), errors.log_sd + log_prediction)


def predicted_logits(log_catch: Float[Array, " age"]) -> Float[Array, " age-1"]:
    """An age composition as continuation-ratio logits (Van Beveren et al. 2017, section 2.1).

    For each age but the last, it is the logit of its share among that age and all older ones.
    """
    relative = log_catch - lax.stop_gradient(log_catch.max())
    older = np.triu(np.ones((len(log_catch) - 1, len(log_catch))), k=1)
    return relative[:-1] - jnp.log((older * jnp.exp(relative)).sum(axis=1))


def observed_logits(stock: Stock) -> Float[np.ndarray, "year logit"]:
    """The logits of the reported catch at age.

    A logit is missing if its own age or an older one is, or if the year has no catch at all. A zero
    counts as half the smallest catch. That is the paper's 0.5 for its stock, and suits any unit.
    """
    catch = stock.catch.over(stock.years)
    catch = np.where((catch > 0).any(axis=1, keepdims=True), catch, np.nan)
    catch = np.where(catch == 0, catch[catch > 0].min() / 2, catch)
    older = np.cumsum(catch[:, :0:-1], axis=1)[:, ::-1]
    return np.log(catch[:, :-1] / older)


def catch_from_logits(
    stock: Stock, logits: Float[np.ndarray, "year logit"]
) -> Float[np.ndarray, "year age"]:
    """Catch at all ages in the proportions that the logits give, or as reported if they cannot."""
    passed = np.exp(-np.cumsum(np.logaddexp(0, np.nan_to_num(logits)), axis=1))
    shares = np.hstack([passed * np.exp(logits), passed[:, -1:]])
    catch = stock.catch_at_age
    whole = ~np.isnan(logits).any(axis=1)
    catch[whole, overlap(stock.catch_ages, stock.ages)] = shares[whole]
    return catch
