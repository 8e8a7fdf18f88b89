"""The error of catch advice under other rules for finding F40%."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from simstudy.arrays import Floats
from simstudy.errors import InputError
from simstudy.metrics.advice_error import advice_error
from simstudy.protocols.metric import StoredFit


@dataclass(frozen=True, kw_only=True)
class AdviceByRule:
    """The percent error of the F40% catch advice, with the rules for F40% as options.

    The plus group accumulates with its `own` Z or with that of the `most-selected` age. F at that
    age is a multiple of `f_step`, or is solved for if that is 0. Perretti et al. (2020) took
    `most-selected` and 0.01.
    """

    plus_group_z: Literal["own", "most-selected"] = "own"
    f_step: float = 0.0
    absolute: bool = False
    summarized_by: Literal["mean", "median"] = "median"

    vectorized = True

    def __post_init__(self) -> None:
        if not 0 <= self.f_step < math.inf:
            raise InputError("f_step must be 0 or more")

    @property
    def label(self) -> str:
        words = f"{self.summarized_by.title()} {'absolute ' * self.absolute}advice error"
        words += ", with the most selected age's Z" * (self.plus_group_z != "own")
        return words + f", on a grid of {self.f_step:g}" * bool(self.f_step) + " (%)"

    def score(self, fit: StoredFit) -> Floats:
        errors = advice_error(
            fit, z_of_most_selected=self.plus_group_z != "own", f_step=self.f_step
        )
        return np.abs(errors) if self.absolute else errors
