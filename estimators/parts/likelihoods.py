"""Observation likelihoods. Each sets a transformation of the data, and their distribution."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from estimators.engine.distributions.continuous import Distribution, Independent, Normal
from estimators.engine.distributions.correlation import Correlated
from estimators.parts.population import log_observed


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
