"""The censored FA model as an estimator, and its search for the years to censor."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from estimators.cohort import objective
from estimators.cohort.data import Censoring, CohortData
from estimators.cohort.detection import REFITS, check_replicates
from estimators.cohort.estimator import Fa
from estimators.parts.censored_catch import Period, period_multiples
from simstudy.arrays import YearMask
from simstudy.errors import InputError
from simstudy.protocols.estimate import Detection
from simstudy.protocols.estimator import Request
from simstudy.stock.ranges import overlap
from simstudy.stock.selection import WINDOW_OPTIONS, Window, year_mask
from simstudy.stock.stock import Stock

_SEED = 2010


@dataclass(frozen=True, kw_only=True)
class CensoredFa(Fa, Window):
    """The cohort model `fa` with censored catch, for underreported landings.

    In a censored year, the measured catch lies between the landings and `upper` times the landings,
    and `upper` may be inf (Bousquet et al. 2010). `censor` chooses those years: the `window`, `all`
    years, or those `detected` by a test against `honest_replicates` simulations of honest catch.
    Alternatively, `periods` give several runs of years, each with its own bounds.

    With a `threshold`, the detected years are instead those whose detection statistic exceeds it.
    With `from_median`, the statistic is measured from its median. Such a threshold is not
    calibrated, and flags years in most stocks with honest catch.
    """

    censor: Literal["window", "all", "detected"] = "window"
    upper: float = 2.0
    periods: tuple[Period, ...] = ()
    least_catch_cv: float = 0.072
    honest_replicates: int = 999
    threshold: float | None = None
    from_median: bool = True

    statistic_names = (*Fa.statistic_names, "censored_years", "any_year_censored")

    def check(self, stock: Stock) -> None:
        super().check(stock)
        if not self.upper > 1:
            raise InputError(
                "upper must be above 1, since it is a multiple of the reported landings"
            )
        if self.periods and self.censor != "window":
            raise InputError(
                f'periods name the censored years, so censor cannot be "{self.censor}"'
            )
        if not all(period.lower < period.upper for period in self.periods):
            raise InputError("the upper bound of each period must be above its lower bound")
        check_replicates(self.honest_replicates)
        if self.censor == "window":
            self.censoring(stock)

    def idle_options(self, stock: Stock) -> dict[str, str]:
        idle = super().idle_options(stock)
        if self.threshold is None:
            idle["from_median"] = "there is no threshold to measure from the median"
        else:
            idle["honest_replicates"] = "a given threshold is not calibrated by simulation"
        unused = [*WINDOW_OPTIONS] if self.censor != "window" else []
        unused += (
            ["threshold", "from_median", "honest_replicates"] if self.censor != "detected" else []
        )
        idle |= dict.fromkeys(unused, f'censor is "{self.censor}"')
        of_one_window = [*WINDOW_OPTIONS, "upper"] if self.periods else []
        return idle | dict.fromkeys(of_one_window, "periods give the years and their bounds")

    def censoring(self, stock: Stock) -> Censoring:
        rows = overlap(stock.catch.years, stock.years)
        is_open = ~stock.closed_years[rows]
        if self.periods:
            lower, upper = (multiples[rows] for multiples in period_multiples(stock, self.periods))
            return Censoring.of(~np.isnan(lower) & is_open, lower, upper)
        if self.censor == "window":
            years = year_mask(self.years(stock), stock.catch.years)
        elif self.censor == "all":
            years = np.ones(len(stock.catch.years), dtype=bool)
        elif self.threshold is None:
            years = self.detect(stock, self.honest_replicates, _SEED, refits=0).flagged[rows]
        else:
            years = self._above(stock, self.threshold)
        return Censoring.of(years & is_open, upper=self.upper)

    def detect(self, stock: Stock, replicates: int, seed: int, refits: int = REFITS) -> Detection:
        """Run the detection test. With `censor = "detected"`, its fits censor all years."""
        screening = replace(self, censor="all") if self.censor == "detected" else self
        return Fa.detect(screening, stock, replicates, seed, refits)

    def _above(self, stock: Stock, threshold: float) -> YearMask:
        data, censoring = CohortData(stock), replace(self, censor="all").censoring(stock)
        likelihood = self.likelihood(data, censoring)
        found = self._search(likelihood, data, censoring, Request())
        if found is None or not found[0].is_stationary:
            raise RuntimeError(
                "the years to censor could not be detected, because the fit that censors all "
                "years did not converge"
            )
        statistic = likelihood(objective.description, found[0].at.point)["detection"]
        if self.from_median:
            statistic = statistic - np.median(statistic[data.informed_years])
        return (statistic > threshold) & data.informed_years

    def _statistics(self, censoring: Censoring) -> dict[str, float]:
        count = int(censoring.years.sum())
        return {"censored_years": count, "any_year_censored": float(count > 0)}
