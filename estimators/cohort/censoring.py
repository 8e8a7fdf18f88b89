"""The years whose measured catch is known only within bounds."""

import math
from dataclasses import dataclass

import numpy as np

from estimators.engine.distributions.continuous import OPEN_WIDTH
from simstudy.arrays import ByYear, YearMask

_MOST_SCALE = 5.0  # The limit of Bousquet et al. on their search.


@dataclass(frozen=True, eq=False)
class Censoring:
    """Which years of the catch are censored, with bounds as log multiples of the landings."""

    years: YearMask
    log_lower: ByYear
    log_upper: ByYear

    @staticmethod
    def of(
        years: YearMask, lower: ByYear | float = 1.0, upper: ByYear | float = math.e
    ) -> "Censoring":
        """Years that are not censored get placeholder bounds, which only need to have a width."""
        log_lower, log_upper = np.log(lower), np.minimum(np.log(upper), OPEN_WIDTH)
        return Censoring(years, np.where(years, log_lower, 0.0), np.where(years, log_upper, 1.0))

    def arrays(self) -> dict[str, ByYear]:
        bounds = {"log_lower": self.log_lower, "log_upper": self.log_upper}
        return {"censored": self.years * 1.0, **bounds}

    @property
    def log_limits(self) -> ByYear:
        """The optimizer's limits on each year's log catch scale, well past any finite bound."""
        finite = np.where(self.log_upper < OPEN_WIDTH, self.log_upper, 0.0)
        furthest = np.maximum(np.abs(self.log_lower), np.abs(finite)) * self.years
        return np.maximum(math.log(_MOST_SCALE), furthest + math.log(2))

    def log_starts(self, share: float) -> ByYear:
        """Starting values of the log catch scales, that share of the way between the bounds.

        An upper bound above twice the lower counts as twice the lower.
        """
        width = np.minimum(self.log_upper - self.log_lower, math.log(2))
        return self.years * (self.log_lower + share * width)
