"""Where a stock came from, and what was decided in reading it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from simstudy.arrays import ByYear, Floats

NLL_TOLERANCE, SSB_TOLERANCE = 1e-3, 1e-3
"""Our fit agrees with a saved one within this difference in nll, and this share of SSB."""


@dataclass(frozen=True, eq=False, kw_only=True)
class SavedFit:
    """SAM's own answer. `digests` are those of the stock as it was read.

    `estimates` hold its parameters by name, and its random effects by year. There are none if
    the user has `replaced` a part of its model.
    """

    version: str
    nll: float
    ssb: ByYear
    converged: bool
    estimates: Mapping[str, Floats]
    replaced: bool
    digests: Mapping[str, str]


@dataclass(frozen=True, eq=False, kw_only=True)
class Inputs:
    """`files` are by table. A `configuration` of None stands for SAM's defaults.

    `unused` are files that look like model input. `notes` state each default that was taken.
    """

    source: str
    files: Mapping[str, str] = field(default_factory=dict)
    configuration: str | None = None
    unused: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    saved_fit: SavedFit | None = None
