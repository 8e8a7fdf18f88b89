"""What the tests find about each cause."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from simstudy.auditing.calibration import Calibration
from simstudy.auditing.uncertainty import inverse_window, searched_interval, year_ranges
from simstudy.protocols.detection import DETECTION_LEVEL
from simstudy.protocols.evidence import Evidence


class Multiplier(NamedTuple):
    """An estimated multiplier, with its 95% interval."""

    estimate: float = math.nan
    low: float = math.nan
    high: float = math.nan


@dataclass(frozen=True, kw_only=True)
class Finding:
    """The test of one cause, whose `p_value` allows for the search over its windows.

    `first_years` and `last_years` are 95% ranges. What could not be found is NaN or None, and
    `message` says why. `f_step_explains` says that the multiplier's interval includes 1 once F may
    step freely at the window's ends.
    """

    statistic: float = math.nan
    p_value: float = math.nan
    first_year: int | None = None
    last_year: int | None = None
    first_years: range | None = None
    last_years: range | None = None
    multiplier: Multiplier = field(default_factory=Multiplier)
    f_step_explains: bool = False
    message: str = ""

    @property
    def is_supported(self) -> bool:
        return self.p_value <= DETECTION_LEVEL


def finding(cause: str, evidence: Evidence, calibration: Calibration) -> Finding:
    if cause not in evidence.scores:
        return Finding(message="the data hold no window of years in which it can be tested")
    statistic = float(evidence.scores[cause].statistics.max())
    p_value = calibration.p_value(statistic, cause)
    if not (explanation := evidence.explanations.get(cause)):
        message = "the fit failed to converge for each of its best windows"
        return Finding(statistic=statistic, p_value=p_value, message=message)
    ends = [explanation.multiplier, *searched_interval(explanation), *explanation.with_free_f]
    # The simulated p-value is more reliable than the normal draws behind the interval.
    ends += [1.0] * (p_value > DETECTION_LEVEL)
    remarks = [explanation.estimate.message]
    if np.isnan(explanation.with_free_f).any():
        remarks.append("the interval does not allow for a step in F, because that fit failed")
    if p_value <= DETECTION_LEVEL and (other := inverse_window(explanation)):
        remarks.append(f"the opposite change from {other[0]} to {other[-1]} fits about as well")
    first_years, last_years = year_ranges(explanation)
    return Finding(
        statistic=statistic,
        p_value=p_value,
        first_year=explanation.window[0],
        last_year=explanation.window[-1],
        first_years=first_years,
        last_years=last_years,
        multiplier=Multiplier(
            explanation.multiplier, float(np.nanmin(ends)), float(np.nanmax(ends))
        ),
        f_step_explains=bool(explanation.with_free_f[0] <= 1 <= explanation.with_free_f[1]),
        message="; ".join(filter(None, remarks)),
    )
