"""A fit as it goes back to the program in which its stock is assessed."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from simstudy.stock.stock import Stock

StartingValues = Mapping[str, Mapping[int, float]]
"""For each parameter and random effect, under the program's name, its values by key."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Handover:
    """The data and the configuration with which the plain assessment repeats a fit.

    Whatever the program has no parameter for is applied to the `stock`'s data. `nll` is what the
    program should then find, or NaN if that is not known, and `ssb_difference` is the greatest
    relative difference of its SSB from the fit's. `remarks` are sentences for the user.
    """

    stock: Stock
    start: StartingValues = field(default_factory=dict)
    nll: float = math.nan
    ssb_difference: float = math.nan
    remarks: tuple[str, ...] = ()
