"""What a calibrated search for underreported years returns."""

from dataclasses import dataclass

from simstudy.arrays import ByYear, YearMask

DETECTION_LEVEL = 0.05
"""The share of honest data sets in which any year is flagged."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Detection:
    """The result of a search for underreported years, calibrated by simulating honest catch.

    `score` is that of the run of years that stands out most. `p_value` is the share of the honest
    simulations with as high a score, and the years of runs above `threshold` are `flagged`. In 95%
    of those simulations, whose catch has the CV `catch_cv`, the estimate's detection statistic lies
    from `honest_low` to `honest_high`.
    """

    honest_low: ByYear
    honest_high: ByYear
    flagged: YearMask
    score: float
    threshold: float
    p_value: float
    replicates: int
    catch_cv: float
