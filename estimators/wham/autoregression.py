"""The one density of all WHAM's random effects: AR(1) over columns and over years.

A table u with the conditional standard deviations σ, and correlations ρ and φ, has

    Cov(u[y,k], u[y′,k′]) = s[k] s[k′] ρ^|k−k′| φ^|y−y′|        s = σ / √((1 − ρ²)(1 − φ²))
"""

from dataclasses import dataclass, fields, replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from estimators.engine.distributions.special_functions import LOG_ROOT_TWO_PI

One = Float[Array, "1"]
Row = Float[Array, " column"]


@dataclass(frozen=True)
class Autoregression:
    """One year's row, given the years before. Its errors over σ are z[k] = ρ z[k−1] + N(0, 1).

    The first of them has the mean `lead`, and the log standard deviation `log_lead_sd`.
    """

    centre: Row
    log_sd: Row
    rho: One
    lead: One
    log_lead_sd: One

    @staticmethod
    def of(
        mean: Row,
        log_sd: Row | One,
        rho: One,
        phi: One,
        last_errors: Row | One,
        follows: One | float,
    ) -> "Autoregression":
        """The row that `follows` one with those errors, or else is the first and stationary."""
        log_sd = log_sd - (1 - follows) * 0.5 * jnp.log1p(-(phi**2)) + jnp.zeros(len(mean))
        centre, log_lead_sd = mean + follows * phi * last_errors, -0.5 * jnp.log1p(-(rho**2))
        return Autoregression(centre, log_sd, rho, jnp.zeros(1), log_lead_sd)

    def split(self, first: One) -> tuple["Autoregression", "Autoregression"]:
        """The distribution of the first column, and that of the others given its value."""
        lead = self.rho * (first - self.centre[:1]) * jnp.exp(-self.log_sd[:1])
        return (
            replace(self, centre=self.centre[:1], log_sd=self.log_sd[:1]),
            Autoregression(self.centre[1:], self.log_sd[1:], self.rho, lead, jnp.zeros(1)),
        )

    def unless(self, condition: One, other: "Autoregression") -> "Autoregression":
        pairs = ((getattr(other, part.name), getattr(self, part.name)) for part in fields(self))
        return Autoregression(*(jnp.where(condition > 0, *pair) for pair in pairs))

    @property
    def mean(self) -> Row:
        return self._from_errors(jnp.zeros(len(self.centre)))

    def nll(self, value: Row, present: Array | None) -> Row:
        log_sd = self.log_sd + self.log_lead_sd * (np.arange(len(value)) == 0)
        return 0.5 * self.residuals(value, present) ** 2 + log_sd + LOG_ROOT_TWO_PI

    def residuals(self, value: Row, present: Array | None) -> Row:
        z = (value - self.centre) * jnp.exp(-self.log_sd)
        first = (z[:1] - self.lead) * jnp.exp(-self.log_lead_sd)
        return jnp.concatenate([first, z[1:] - self.rho * z[:-1]])

    def draw(self, noise: Array, value: Row, present: Array | None) -> Row:
        return self._from_errors(noise[0])

    def cancelled(self) -> Array:
        return jnp.zeros(1)

    def _from_errors(self, errors: Row) -> Row:
        z = [self.lead + jnp.exp(self.log_lead_sd) * errors[0]]
        for error in errors[1:]:
            z.append(self.rho * z[-1] + error)
        return self.centre + jnp.exp(self.log_sd) * jnp.concatenate(z)


def half_variance(log_sd: Row, rho: One, phi: One) -> Row:
    """s² / 2, by which a correction for bias lowers the mean."""
    return 0.5 * jnp.exp(2 * log_sd) / ((1 - rho**2) * (1 - phi**2))
