"""Expected log recruitment. S is the spawning stock biomass."""

import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from estimators.engine.parameters import Block, Logarithm, Vector
from simstudy.arrays import Floats


def ricker(log_ssb: Array, log_alpha: Array, log_beta: Array) -> Array:
    """log(α S exp(−β S))."""
    return log_alpha + log_ssb - jnp.exp(log_beta + log_ssb)


def beverton_holt(log_ssb: Array, log_alpha: Array, log_beta: Array) -> Array:
    """log(α S / (1 + β S))."""
    return log_alpha + log_ssb - jnp.log1p(jnp.exp(log_beta + log_ssb))


def hockey_stick(
    log_ssb: Array, log_plateau: Array, log_breakpoint: Array, rounding: Array | float = 0.0
) -> Array:
    """log(a min(S/b, 1)), with the plateau a and the breakpoint b.

    A `rounding` w makes it log a − w log(1 + (b/S)^(1/w)), which is smooth.
    """
    excess, width = log_ssb - log_breakpoint, jnp.where(rounding > 0, rounding, 1.0)
    rounded = -width * jnp.logaddexp(0.0, -excess / width)
    return log_plateau + jnp.where(rounding > 0, rounded, jnp.minimum(excess, 0.0))


def smooth_hockey_stick(
    log_ssb: Array, log_breakpoint: Array, log_half_slope: Array, log_bend: Array
) -> Array:
    """log(b (S + √(a² + c²/4) − √((S − a)² + c²/4))), with the breakpoint a and the bend c."""
    ssb, width = jnp.exp(log_ssb - log_breakpoint), 0.25 * jnp.exp(2 * (log_bend - log_breakpoint))
    # The difference of the roots, written as a ratio, keeps its digits at a small S.
    roots = jnp.sqrt(1 + width) + jnp.sqrt((ssb - 1) ** 2 + width)
    return log_half_slope + log_ssb + jnp.log1p((2 - ssb) / roots)


CURVES: dict[str, Callable[..., Array]] = {
    "ricker": ricker,
    "beverton-holt": beverton_holt,
    "hockey-stick": hockey_stick,
    "smooth-hockey-stick": smooth_hockey_stick,
}
HOCKEY_STICK_LABELS = {
    "hockey-stick": ("log plateau", "log breakpoint"),
    "smooth-hockey-stick": ("log breakpoint", "log half slope", "log bend"),
}


def block_indicators(years: range, breaks: Sequence[float]) -> Floats:
    """Year by block, 1 in the year's own. A break year belongs to the earlier block."""
    return np.eye(len(breaks) + 1)[np.searchsorted(breaks, years, side="left")]


def block_labels(breaks: Sequence[float]) -> tuple[str, ...]:
    if not breaks:
        return ("all years",)
    return (*(f"to {math.floor(year)}" for year in breaks), f"from {math.floor(breaks[-1]) + 1}")


def curve_parameters(name: str, ceiling: float = 1e7) -> tuple[Block, Block]:
    """log α and log β. A β at either limit makes recruitment proportional to SSB, or free of it."""
    link = Logarithm(knee=0.5, floor=1e-7, ceiling=ceiling)
    return Block(name, ("log alpha",)), Block(name, ("log beta",), link, relative=True)


def curve_start(log_recruits: Vector, log_ssb: Vector) -> tuple[float, float]:
    """log α and log β of a gently bent curve through the middle of the data."""
    return float(np.mean(log_recruits - log_ssb)) + 0.2, -float(np.mean(log_ssb)) - 1.5


def hockey_stick_starts(
    curve: str, log_recruits: Vector, log_ssb: Vector
) -> list[tuple[float, ...]]:
    """The three breakpoints that fit best by least squares, each between two years' SSB."""
    ranked = np.sort(log_ssb[np.isfinite(log_ssb)])
    breakpoints = (ranked[:-1] + ranked[1:]) / 2
    plateaus = log_recruits - np.minimum(log_ssb - breakpoints[:, None], 0)
    best = np.nanvar(plateaus, axis=1).argsort()[:3]
    pairs = zip(
        np.nanmean(plateaus[best], axis=1).tolist(), breakpoints[best].tolist(), strict=True
    )
    if curve == "hockey-stick":
        return list(pairs)
    return [(knee, plateau - knee - math.log(2), knee - 1) for plateau, knee in pairs]
