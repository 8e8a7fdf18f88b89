"""Expected log recruitment."""

import math
from collections.abc import Sequence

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


CURVES = {"ricker": ricker, "beverton-holt": beverton_holt}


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
