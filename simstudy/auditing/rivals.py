"""Or is it something else? How often each cause is taken for each other on this stock."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from simstudy.arrays import Floats
from simstudy.auditing.calibration import p_value_among, share_error
from simstudy.auditing.power import FOUND
from simstudy.protocols.evidence import NO_CAUSE


def confusion_rows(true_cause: str, statistics: Floats, causes: Sequence[str]) -> pd.DataFrame:
    """The share of data sets in which each cause has the greatest Bayes factor, and one above 3.

    `statistics` are by replicate and cause. A failed fit finds nothing.
    """
    known = np.nan_to_num(statistics)
    leaders = np.where(known.max(axis=1) > FOUND, known.argmax(axis=1) + 1, 0)
    shares = np.bincount(leaders, minlength=len(causes) + 1) / len(known)
    return pd.DataFrame(
        {
            "true_cause": true_cause,
            "taken_for": [NO_CAUSE, *causes],
            "share": shares,
            "mcse": [share_error(each, len(known)) for each in shares],
            "n": len(known),
        }
    )


def p_value_if_true(observed: Floats, simulated: Floats, cause: int) -> float:
    """How often, when this cause is true, another leads it by as much as in the real data."""

    def lag(statistics: Floats) -> Floats:
        return statistics.max(axis=-1) - statistics[..., cause]

    return p_value_among(lag(simulated), float(lag(observed)))
