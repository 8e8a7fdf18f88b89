"""A fleet's selectivity, from the block that it has in the year.

With g(a; m, k) = logistic((a − m) / k) at the ages a = 1…A, the forms are

    age-specific           θ[a]
    logistic               g(a; θ₁, θ₂) / g(A; θ₁, θ₂)
    double-logistic        g(a; θ₁, θ₂) (1 − g(a; θ₃, θ₄))
    decreasing-logistic    1 at the first age, and 1 − g(a; θ₁, θ₂) at the others

The last is as WHAM 2.1.0.9009 computes it: only the first age is divided by the first age's value.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from estimators.engine.distributions.continuous import log_expit
from simstudy.files.wham.structure import SelectivityBlock, SelectivityForm

# M + F equals M to the last bit at this log selectivity, and all derivatives stay finite.
_LOG_OF_ZERO = -60.0


@jax.custom_jvp
def log_logistic(x: Array) -> Array:
    return log_expit(x)


log_logistic.defjvps(lambda change, _, x: lax.logistic(-x) * change)


def is_selected(block: SelectivityBlock, ages: int) -> Bool[np.ndarray, " age"]:
    """False at the ages whose selectivity is fixed at 0."""
    if block.form != "age-specific":
        return np.ones(ages, dtype=bool)
    return np.array([_constant(block, at) != 0 for at in range(ages)])


def _constant(block: SelectivityBlock, at: int) -> float | None:
    """The parameter, if an infinite logit puts it on a bound."""
    if math.isfinite(logit := block.logits[at].value):
        return None
    return block.upper[at] if logit > 0 else block.lower[at]


def log_selectivity(
    blocks: Sequence[SelectivityBlock],
    logits: Sequence[Float[Array, " _parameter"]],
    is_used: Float[Array, " block"],
    ages: int,
) -> Float[Array, " age"]:
    """Of the block that `is_used`. Blocks of one form share a curve, to keep the tape short."""
    if len(blocks) == 1:
        return _curve(blocks[0].form, _parameters(blocks[0], logits[0]), ages)
    total = jnp.zeros(ages)
    for form in dict.fromkeys(block.form for block in blocks):
        own = [at for at, block in enumerate(blocks) if block.form == form]
        share = sum(is_used[at] for at in own) if len(own) < len(blocks) else 1.0
        mixed = sum((is_used[at] * _parameters(blocks[at], logits[at]) for at in own), 1.0 - share)
        total += share * _curve(form, jnp.asarray(mixed), ages)
    return total


def _parameters(block: SelectivityBlock, logits: Array) -> Float[Array, " parameter"]:
    """θ, or its log if it is by age."""
    parameters, is_log = [], block.form == "age-specific"
    for at, (lower, upper) in enumerate(zip(block.lower, block.upper, strict=True)):
        constant = _constant(block, at)
        if is_log and constant == 0:
            parameters.append(jnp.asarray(_LOG_OF_ZERO))
        elif is_log and constant is None and lower == 0:
            parameters.append(math.log(upper) + log_logistic(logits[at]))
        else:
            value = lower + (upper - lower) * lax.logistic(logits[at])
            parameters.append(jnp.log(value) if is_log else value)
    return jnp.stack(parameters)


def _curve(form: SelectivityForm, theta: Array, ages: int) -> Float[Array, " age"]:
    if form == "age-specific":
        return theta
    age = np.arange(1.0, ages + 1)
    rising = (age - theta[0]) * (1 / theta[1])
    if form == "double-logistic":
        return log_logistic(rising) + log_logistic((theta[2] - age) * (1 / theta[3]))
    if form == "logistic":
        return log_logistic(rising) - log_logistic(rising[-1])
    return jnp.concatenate([jnp.zeros(1), log_logistic(-rising[1:])])
