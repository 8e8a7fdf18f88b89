"""Cohort analysis with Pope's approximation (Bousquet et al. 2010, equations 5 to 8).

The year's catch is taken at mid-year, so C = N exp(−M/2) (1 − exp(−F)). The paper prints the
M/2 of its equation 8 with the wrong sign.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float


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
