"""A harvest rule of one's own."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class HalfWay:
    """Moves the TAC half of the way to the catch at the target F, and closes below Blim."""

    f_target: float = 0.3

    def advise(self, situation: Any) -> float:
        forecast = situation.forecast
        if forecast.ssb(self.f_target) < situation.reference.blim:
            return 0.0
        return (situation.last_advice + forecast.catch(self.f_target)) / 2
