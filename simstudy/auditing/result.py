"""An audit's settings, and all that it finds."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd
import xarray as xr

from simstudy.auditing import tables
from simstudy.auditing.simulations import Simulated
from simstudy.errors import Faults, warn
from simstudy.labelling import as_dataset, chosen
from simstudy.limits import check_limit
from simstudy.printing import Brief, Excerpt, Facts, Printed, number
from simstudy.protocols.estimate import DETECTION_LEVEL
from simstudy.protocols.evidence import AcceptedChange, Evidence, Explanation, Finding, Knowledge
from simstudy.reporting.documents import without_paths
from simstudy.reporting.numbers import p_text, with_interval

LEAST_REPLICATES = round(1 / DETECTION_LEVEL) - 1
_QUICK_REPLICATES, _WHOLE_REPLICATES = 99, 299
# The columns that say which row is which, in each table.
_DIMENSIONS = {
    "causes": ("cause",),
    "own_power": ("years", "multiplier"),
    "detectable": ("years",),
    "flaws": ("flaw",),
    "hypotheses": ("hypothesis",),
    "windows": ("cause", "first_year", "last_year"),
    "catch": ("year",),
    "explanations": ("cause", "optimum"),
    "series": ("cause", "optimum", "year"),
    "power": ("years", "multiplier"),
    "status": ("explanation", "quantity"),
    "confusion": ("true_cause", "taken_for"),
    "advice_errors": ("true_cause", "acted_on"),
}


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
class Audit(Printed):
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

    def to_pandas(self, table: str = "causes") -> pd.DataFrame:
        """Return a copy of one of the `tables`, by its name."""
        return chosen(self._tables(), table).reset_index(drop=True)

    def to_xarray(self, table: str = "causes") -> xr.Dataset:
        """Return one of the `tables`, with a dimension for each column that names its rows."""
        return as_dataset(self.to_pandas(table), _DIMENSIONS[table])

    def _tables(self) -> dict[str, pd.DataFrame]:
        """An audit `without_knowledge` writes no table of its causes, but it has them too."""
        return {"causes": tables.causes(self.causes, {}), **self.tables}

    def _brief(self) -> Brief:
        header = "cause", "years", "Bayes factor", "p-value", "multiplier (95% interval)"
        rows = [
            (
                name,
                f"{found.first_year} to {found.last_year}" if found.first_year else "-",
                number(found.bayes_factor, 3),
                p_text(found.p_value),
                with_interval(*found.multiplier),
            )
            for name, found in self.causes.items()
        ]
        any_change = f"Bayes factor {number(self.bayes_factor, 3)}"
        if self.replicates:
            any_change += (
                f", p-value {p_text(self.p_value)} from {self.replicates:,} simulations of each "
                "honest world"
            )
        facts = {
            "any persistent change": any_change,
            "tables": ", ".join(self._tables()),
            "folder": without_paths(self.folder),
        }
        causes = Excerpt(header, rows, "The evidence for a step of each cause:", names=2)
        return Brief(
            f"Audit of {self.stock_name}", [*self.verdict, self.advice, causes, Facts(facts)]
        )
