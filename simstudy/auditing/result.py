"""An audit's settings, and all that it finds."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from simstudy.auditing.findings import Finding
from simstudy.auditing.simulations import Simulated
from simstudy.errors import Faults
from simstudy.limits import check_limit
from simstudy.protocols.detection import DETECTION_LEVEL
from simstudy.remarks import warn
from simstudy.stock.catch_fleets import FleetNames

LEAST_REPLICATES = round(1 / DETECTION_LEVEL) - 1
_QUICK_REPLICATES, _WHOLE_REPLICATES = 199, 499


@dataclass(frozen=True, kw_only=True)
class Settings:
    quick: bool = False
    replicates: int | None = None
    seed: int = 1
    window: tuple[int, int] | None = None
    fbar: float | None = None
    fleets: FleetNames = ()

    def __post_init__(self) -> None:
        faults = Faults()
        for name, least in (("replicates", 1), ("seed", 0)):
            value = getattr(self, name)
            if value is not None and value < least:
                faults.add(f"{name} must be at least {least}, but is {value}")
        if self.fbar is not None and not 0 < self.fbar < math.inf:
            faults.add(f"fbar must be finite and above 0, but is {self.fbar}")
        faults.raise_any()
        check_limit("replicates", self.honest_replicates, "replicates")
        if self.honest_replicates < LEAST_REPLICATES:
            warn(f"with under {LEAST_REPLICATES} replicates, no p-value can be as low as 0.05")
        if self.quick and self.fbar is not None:
            warn("fbar has no effect, because a quick audit gives no advice")

    @property
    def honest_replicates(self) -> int:
        return self.replicates or (_QUICK_REPLICATES if self.quick else _WHOLE_REPLICATES)

    @property
    def rival_replicates(self) -> int:
        """The replicates simulated with each cause, which must be enough for a p-value too."""
        count = self.honest_replicates
        return max(math.ceil(count / 5), min(count, LEAST_REPLICATES))

    @property
    def cell_replicates(self) -> int:
        """The replicates for each cell of the tables of power and of advice errors."""
        return math.ceil(self.honest_replicates / 10)


@dataclass(frozen=True, eq=False, kw_only=True)
class Audit:
    """What an audit finds. The manual's page on the audit defines the columns of its `tables`.

    `p_value` is that of the overall test, from `replicates` honest simulations that were fitted.
    `normal_p_value` is its approximation without simulation. `causes` has each one's own test.
    """

    stock_name: str
    settings: Settings
    p_value: float
    normal_p_value: float
    critical_value: float
    replicates: int
    causes: Mapping[str, Finding]
    tables: Mapping[str, pd.DataFrame]
    simulations: tuple[Simulated, ...]
    verdict: tuple[str, ...] = ()

    @property
    def has_evidence(self) -> bool:
        return self.p_value <= DETECTION_LEVEL
