"""An estimator together with the natural mortality that it assumes."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from simstudy.errors import InputError
from simstudy.plugins.assess import assess
from simstudy.plugins.building import StudyTable, build_plugin, build_with_shared
from simstudy.plugins.idle import idle_options
from simstudy.protocols.estimate import Estimate
from simstudy.protocols.estimator import Estimator, Request
from simstudy.stock.pruning import with_tags
from simstudy.stock.stock import Stock


@dataclass(frozen=True, kw_only=True)
class Assumptions:
    """What any estimator can be told: to assume another natural mortality, or to ignore tags."""

    m_multiplier: float = 1.0
    m_shift: float = 0.0
    use_tags: bool = True

    def applied_to(self, stock: Stock) -> Stock:
        stock = stock if self.use_tags else with_tags(stock, None)
        if (self.m_multiplier, self.m_shift) == (1, 0):
            return stock
        m = stock.natural_mortality * self.m_multiplier + self.m_shift
        given = m[~np.isnan(stock.natural_mortality)]
        if not (np.isfinite(given) & (given >= 0)).all():
            raise InputError("m_multiplier and m_shift must leave natural mortality at 0 or more")
        if "natural_mortality" in stock.configuration.modelled_tables and not given.all():
            raise InputError(
                "m_multiplier and m_shift must leave a modelled natural mortality above 0"
            )
        return replace(stock, natural_mortality=m)


@dataclass(frozen=True)
class Assessment:
    """An estimator, and what it assumes."""

    estimator: Estimator
    assumptions: Assumptions

    @staticmethod
    def of(table: StudyTable, folder: Path = Path()) -> "Assessment":
        return Assessment(*build_with_shared("estimator", table, Assumptions, folder))

    def idle_options(self, table: StudyTable, stock: Stock) -> dict[str, str]:
        """Return the options without effect in the `table` that it was built from."""
        idle = (
            {"use_tags": "the stock has no tags"} if "use_tags" in table and not stock.tags else {}
        )
        return idle | idle_options(self.estimator, table, stock)

    def __call__(self, stock: Stock, request: Request) -> Estimate:
        return assess(self.estimator, self.assumptions.applied_to(stock), request)


def estimator_of_truth(model: str, options: StudyTable) -> Any:
    """Build a truth's estimator. It takes no `Assumptions`, since a truth's M is the stock's."""
    return build_plugin("estimator", {**options, "model": model})
