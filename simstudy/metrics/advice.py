"""The error of catch advice at F40% (Perretti et al. 2020)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from simstudy.arrays import Floats
from simstudy.errors import InputError
from simstudy.management.per_recruit import Biology, catch_advice
from simstudy.metrics.errors import MapeTailShare, percent_error
from simstudy.metrics.scoring import Scores, UsualMetric
from simstudy.protocols.metric import SHARED_BIOLOGY, StoredFit


class AdviceErrorMedian(UsualMetric):
    """The median percent error of the F40% catch advice."""

    label = "Median advice error (%)"
    summarized_by = "median"

    def score(self, fit: StoredFit) -> Scores:
        return {"": fit["advice_error"]}


class AdviceMape(UsualMetric):
    """The absolute percent error of the F40% catch advice."""

    label = "Advice MAPE (%)"

    def score(self, fit: StoredFit) -> Scores:
        return {"": np.abs(fit["advice_error"])}


class AdviceError(UsualMetric):
    """The percent error of the catch that F40% would take from the last catch year's numbers."""

    label = "Mean advice error (%)"

    def score(self, fit: StoredFit) -> Scores:
        if not {"n_at_age", "f_at_age"} <= set(fit.estimated):
            return {}
        return {"": advice_error(fit)}


def advice_error(fit: StoredFit, **rules: Any) -> Floats:
    """The `rules` are those of `catch_advice`, and hold for the truth too."""
    return percent_error(_advice(fit, "", rules), _advice(fit, "true_", rules))


def _advice(fit: StoredFit, side: str, rules: Mapping[str, Any]) -> Floats:
    """The advised catch, which for an estimate uses the natural mortality that it assumed."""

    def of_one(n: Floats, f: Floats, m: Floats, *shared: Floats) -> float:
        if np.isnan(n).all() or np.isnan(m).all():
            return np.nan
        tables = dict(zip(SHARED_BIOLOGY, shared, strict=True))
        biology = Biology(fit.years, fit.catch_years, fit.plus_group, m, **tables)
        return catch_advice(biology, n, f, **rules)

    of_side = (side + name for name in ("n_at_age", "f_at_age", "natural_mortality"))
    names = (*of_side, *SHARED_BIOLOGY)
    signature = ",".join(["(year,age)"] * len(names)) + "->()"
    return np.vectorize(of_one, signature=signature)(*(fit[name] for name in names))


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
        error = "absolute advice error" if self.absolute else "advice error"
        words = f"{self.summarized_by.title()} {error}"
        if self.plus_group_z != "own":
            words += ", with the most selected age's Z"
        if self.f_step:
            words += f", on a grid of {self.f_step:g}"
        return f"{words} (%)"

    def score(self, fit: StoredFit) -> Floats:
        errors = advice_error(
            fit, z_of_most_selected=self.plus_group_z != "own", f_step=self.f_step
        )
        return np.abs(errors) if self.absolute else errors


class AdviceMapeMedian(AdviceMape):
    """The median absolute percent error of the F40% catch advice."""

    label = "Median absolute advice error (%)"
    summarized_by = "median"


class AdviceTailShare(MapeTailShare):
    """The percentage of the advice MAPE that comes from the worst 5% of the replicates."""

    label = "Share of the advice MAPE from the worst 5% of replicates (%)"

    def score(self, fit: StoredFit) -> Scores:
        return AdviceMape().score(fit)
