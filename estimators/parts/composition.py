"""Age compositions as continuation-ratio logits (Van Beveren et al. 2017, section 2.1).

For each age but the last, the logit of its share among that age and all older ones.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from simstudy.stock.ranges import overlap
from simstudy.stock.stock import Stock


def predicted_logits(log_catch: Float[Array, " age"]) -> Float[Array, " age-1"]:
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
