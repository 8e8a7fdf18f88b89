"""An audit's settings, and all that it finds."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from simstudy.auditing.simulations import Simulated
from simstudy.errors import Faults, warn
from simstudy.limits import check_limit
from simstudy.protocols.estimate import DETECTION_LEVEL
from simstudy.protocols.evidence import AcceptedChange, Evidence, Explanation, Finding, Knowledge

LEAST_REPLICATES = round(1 / DETECTION_LEVEL) - 1
_QUICK_REPLICATES, _WHOLE_REPLICATES = 99, 299


@dataclass(frozen=True, kw_only=True)
class AuditSettings(Knowledge):
    quick: bool = False
    replicates: int | None = None
    seed: int = 1
    fbar: float | None = None

    def __post_init__(self) -> None:
        faults = Faults()
        with faults.gathering():
            super().__post_init__()
        for name, least in (("replicates", 1), ("seed", 0)):
            value = getattr(self, name)
            if value is not None and value < least:
                faults.add(f"{name} must be at least {least}, but is {value}")
        if self.fbar is not None and not 0 < self.fbar < math.inf:
            faults.add(f"fbar must be finite and above 0, but is {self.fbar}")
        faults.raise_any()
        check_limit("replicates", self.honest_replicates, "replicates")

    def warn_of_idle(self) -> None:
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

    `bayes_factor` and `p_value` are those for any persistent change. The p-values come from
    `replicates` fitted simulations of each honest world. `without_knowledge` is the audit as it
    would be if nothing had been stated, without simulations or full fits.
    """

    stock_name: str
    settings: AuditSettings
    evidence: Evidence
    causes: Mapping[str, Finding]
    tables: Mapping[str, pd.DataFrame]
    accepted: tuple[AcceptedChange, ...] = ()
    explanations: tuple[Explanation, ...] = ()
    p_value: float = math.nan
    replicates: int = 0
    simulations: tuple[Simulated, ...] = ()
    verdict: tuple[str, ...] = ()
    advice: str = ""
    folder: str = ""
    without_knowledge: "Audit | None" = None

    @property
    def bayes_factor(self) -> float:
        return self.evidence.bayes_factor
