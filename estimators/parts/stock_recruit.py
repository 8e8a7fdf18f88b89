"""Stock-recruit curves R(S), each with its parameters, starting values and equilibrium.

S is the spawning stock biomass and φ the SSB per recruit, so an equilibrium solves S = φ R(S).
The parameters are in the order of SAM's `rec_pars`, and are estimated as logs.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from estimators.engine.model.declaration import Named
from estimators.engine.model.parameters import Block, Logarithm
from estimators.parts.population import lagged


@dataclass(frozen=True)
class Curve(ABC):
    bend_label: ClassVar[str]

    @abstractmethod
    def blocks(self, name: str) -> tuple[Block, ...]: ...

    @abstractmethod
    def log_recruits(
        self, log_ssb: Float[Array, "1"], log_parameters: Float[Array, " parameter"], year: Named
    ) -> Float[Array, "1"]: ...

    @abstractmethod
    def starting_values(
        self,
        log_recruits: Float[np.ndarray, " year"],
        log_ssb: Float[np.ndarray, " year"],
        first_age: int,
    ) -> tuple[float, ...]: ...

    @abstractmethod
    def equilibrium_ssb(
        self, ssb_per_recruit: Float[np.ndarray, "*f"] | float, *parameters: float
    ) -> Float[np.ndarray, "*f"] | float: ...

    def cliff(self, *parameters: float) -> float | None:
        return None


@dataclass(frozen=True)
class _AlphaBeta(Curve, ABC):
    """A curve in α and β. At β's limits, recruitment is proportional to SSB, or constant."""

    beta_ceiling: float = 1e7

    bend_label = "log beta"

    def blocks(self, name: str) -> tuple[Block, ...]:
        link = Logarithm(knee=0.5, floor=1e-7, ceiling=self.beta_ceiling)
        return Block(name, ("log alpha",)), Block(name, (self.bend_label,), link, relative=True)

    def starting_values(
        self,
        log_recruits: Float[np.ndarray, " year"],
        log_ssb: Float[np.ndarray, " year"],
        first_age: int,
    ) -> tuple[float, ...]:
        """Start from a curve with weak density dependence through the middle of the data."""
        return float(np.mean(log_recruits - log_ssb)) + 0.2, -float(np.mean(log_ssb)) - 1.5


@dataclass(frozen=True)
class Ricker(_AlphaBeta):
    """R = α S exp(−β S), with the slope α at the origin and the density dependence β."""

    def log_recruits(
        self, log_ssb: Float[Array, "1"], log_parameters: Float[Array, "2"], year: Named
    ) -> Float[Array, "1"]:
        log_alpha, log_beta = log_parameters
        return log_alpha + log_ssb - jnp.exp(log_beta + log_ssb)

    def equilibrium_ssb(
        self, ssb_per_recruit: Float[np.ndarray, "*f"] | float, *parameters: float
    ) -> Float[np.ndarray, "*f"] | float:
        alpha, beta = parameters
        return np.maximum(np.log(alpha * ssb_per_recruit), 0) / beta


@dataclass(frozen=True)
class BevertonHolt(_AlphaBeta):
    """R = α S / (1 + β S), with the slope α at the origin and the density dependence β."""

    def log_recruits(
        self, log_ssb: Float[Array, "1"], log_parameters: Float[Array, "2"], year: Named
    ) -> Float[Array, "1"]:
        log_alpha, log_beta = log_parameters
        return log_alpha + log_ssb - jnp.log1p(jnp.exp(log_beta + log_ssb))

    def equilibrium_ssb(
        self, ssb_per_recruit: Float[np.ndarray, "*f"] | float, *parameters: float
    ) -> Float[np.ndarray, "*f"] | float:
        alpha, beta = parameters
        return np.maximum(alpha * ssb_per_recruit - 1, 0) / beta


@dataclass(frozen=True)
class Segmented(Curve, ABC):
    """A curve that rises in proportion to S up to a breakpoint, and is flat beyond it."""

    labels: ClassVar[tuple[str, ...]]
    bend_label = "log breakpoint"

    @abstractmethod
    def through(self, log_plateau: float, log_breakpoint: float) -> tuple[float, ...]:
        """The log parameters of the curve with that plateau and breakpoint."""

    def blocks(self, name: str) -> tuple[Block, ...]:
        return (Block(name, self.labels),)

    def starting_values(
        self,
        log_recruits: Float[np.ndarray, " year"],
        log_ssb: Float[np.ndarray, " year"],
        first_age: int,
    ) -> tuple[float, ...]:
        return self.best_fits(log_recruits, lagged(log_ssb, first_age))[0]

    def best_fits(
        self, log_recruits: Float[np.ndarray, " year"], log_parents: Float[np.ndarray, " year"]
    ) -> list[tuple[float, ...]]:
        """The three breakpoints that fit best by least squares, each between two years' SSB."""
        ranked = np.sort(log_parents[np.isfinite(log_parents)])
        breakpoints = (ranked[:-1] + ranked[1:]) / 2
        plateaus = log_recruits - np.minimum(log_parents - breakpoints[:, None], 0)
        best = np.nanvar(plateaus, axis=1).argsort()[:3]
        means = np.nanmean(plateaus[best], axis=1)
        return list(map(self.through, means.tolist(), breakpoints[best].tolist()))


@dataclass(frozen=True)
class HockeyStick(Segmented):
    """R = a min(S/b, 1), with the plateau a and the breakpoint b.

    The year's `corner_rounding` w, if above 0, makes it a / (1 + (b/S)^(1/w))^w, which is smooth.
    """

    labels = ("log plateau", "log breakpoint")

    def through(self, log_plateau: float, log_breakpoint: float) -> tuple[float, ...]:
        return log_plateau, log_breakpoint

    def log_recruits(
        self, log_ssb: Float[Array, "1"], log_parameters: Float[Array, "2"], year: Named
    ) -> Float[Array, "1"]:
        (log_plateau, log_breakpoint), rounding = log_parameters, year["corner_rounding"]
        excess, width = log_ssb - log_breakpoint, jnp.where(rounding > 0, rounding, 1.0)
        rounded = -width * jnp.logaddexp(0.0, -excess / width)
        return log_plateau + jnp.where(rounding > 0, rounded, jnp.minimum(excess, 0.0))

    def equilibrium_ssb(
        self, ssb_per_recruit: Float[np.ndarray, "*f"] | float, *parameters: float
    ) -> Float[np.ndarray, "*f"] | float:
        plateau, breakpoint = parameters
        ssb = plateau * ssb_per_recruit
        # The greatest yield is often at the breakpoint itself, which rounding must not lose.
        return np.where(ssb >= breakpoint * (1 - 1e-9), ssb, 0.0)

    def cliff(self, *parameters: float) -> float | None:
        plateau, breakpoint = parameters
        return breakpoint / plateau


@dataclass(frozen=True)
class SmoothHockeyStick(Segmented):
    """R = b (S + √(a² + c²/4) − √((S − a)² + c²/4)), with the breakpoint a and the bend c."""

    labels = ("log breakpoint", "log half slope", "log bend")

    def through(self, log_plateau: float, log_breakpoint: float) -> tuple[float, ...]:
        return log_breakpoint, log_plateau - log_breakpoint - math.log(2), log_breakpoint - 1

    def log_recruits(
        self, log_ssb: Float[Array, "1"], log_parameters: Float[Array, "3"], year: Named
    ) -> Float[Array, "1"]:
        log_breakpoint, log_half_slope, log_bend = log_parameters
        ssb = jnp.exp(log_ssb - log_breakpoint)
        width = 0.25 * jnp.exp(2 * (log_bend - log_breakpoint))
        # The difference of the roots, written as a ratio, keeps its digits at a small S.
        roots = jnp.sqrt(1 + width) + jnp.sqrt((ssb - 1) ** 2 + width)
        return log_half_slope + log_ssb + jnp.log1p((2 - ssb) / roots)

    def equilibrium_ssb(
        self, ssb_per_recruit: Float[np.ndarray, "*f"] | float, *parameters: float
    ) -> Float[np.ndarray, "*f"] | float:
        breakpoint, half_slope, bend = parameters
        share = 1 - 1 / (half_slope * ssb_per_recruit)
        numerator = np.maximum(breakpoint + share * np.hypot(breakpoint, bend / 2), 0)
        return 2 * numerator / np.maximum(1 - share**2, 1e-300)


CURVES: dict[str, Curve] = {
    "ricker": Ricker(),
    "beverton-holt": BevertonHolt(),
    "hockey-stick": HockeyStick(),
    "smooth-hockey-stick": SmoothHockeyStick(),
}
