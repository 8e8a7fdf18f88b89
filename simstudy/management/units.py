"""Refusing a weight that a user gave in another unit than the stock's."""

from collections.abc import Mapping

import numpy as np

from simstudy.arrays import Floats
from simstudy.errors import Faults

# Units differ by a factor of 1,000, while a Btrigger is seldom five times the highest SSB.
FAR = 20.0


def refuse_other_units(given: Mapping[str, object], history: Floats, what: str) -> None:
    """Refuse each number that lies far outside the stock's own `history` of `what`.

    A weight of 0 is the same in every unit.
    """
    known, faults = history[history > 0], Faults()
    for name, value in given.items():
        if not (isinstance(value, float | int) and value and len(known)):
            continue
        low, high = float(np.min(known)), float(np.max(known))
        if not low / FAR <= value <= high * FAR:
            faults.add(
                f"{name} is {value:,.10g}, but the stock's {what} has been from {_rounded(low)} to "
                f"{_rounded(high)}; give it in the stock's own unit of weight, which is that of "
                "its numbers times its mean weights"
            )
    faults.raise_any()


def _rounded(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.10g}"
