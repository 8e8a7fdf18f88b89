"""Whether the paired differences support naming one estimator, and what it would take."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from simstudy.arrays import Floats

LEAST_REPLICATES = 10
"""Errors are skewed, so with fewer pairs their standard error cannot be trusted."""
_MOST_REPLICATES = 1_000_000

Margins = Callable[[pd.DataFrame], Floats]


@dataclass(frozen=True)
class Support:
    """`needed` replicates would support the claim if the differences stayed as they are.

    It is None if the claim is supported already, and infinite if no study of a sane size would.
    """

    needed: float | None

    def __bool__(self) -> bool:
        return self.needed is None


def lowest_error(pairs: pd.DataFrame) -> Support:
    """`pairs` hold each rival's error less the leader's: `value`, `mcse` and `n`.

    The leader has to beat every rival in a two-sided test at 5%. That needs no allowance for its
    being chosen as the lowest (Hung and Fithian 2019, arXiv:1610.03944).
    """
    return _support(pairs, lambda margins: bool((pairs["value"] > margins(pairs)).all()))


def least_regret(leader: pd.DataFrame, rivals: pd.DataFrame) -> Support:
    """Whether the most that the leader may lose lies below the least that each rival must.

    Both hold an estimator's error less another's, in every scenario. `rivals` have a `name`.
    """

    def holds(margins: Margins) -> bool:
        most = max(float((leader["value"] + margins(leader)).max()), 0.0)
        least = (rivals["value"] - margins(rivals)).groupby(rivals["name"]).max()
        return bool((least > most).all())

    return _support(pd.concat([leader, rivals]), holds)


def _support(pairs: pd.DataFrame, holds: Callable[[Margins], bool]) -> Support:
    def at(growth: float) -> Margins:
        return lambda rows: (
            stdtrit(rows["n"].to_numpy(float) * growth - 1, 0.975)
            * rows["mcse"].to_numpy(float)
            / math.sqrt(growth)
        )

    fewest, most = int(pairs["n"].min()), int(pairs["n"].max())
    if fewest < 2:
        return Support(LEAST_REPLICATES)
    if fewest >= LEAST_REPLICATES and holds(at(1.0)):
        return Support(None)
    growth = max(LEAST_REPLICATES / fewest, 1.0)
    while most * growth <= _MOST_REPLICATES:
        if holds(at(growth)):
            return Support(float(np.ceil(most * growth - 1e-9)))
        growth *= 1.05
    return Support(math.inf)
