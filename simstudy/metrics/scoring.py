"""What our metrics share: their base class, and arithmetic in which NaN is an absent value."""

from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, ClassVar, Literal, TypeVar

import numpy as np
from numpy.typing import NDArray

from simstudy.arrays import Floats
from simstudy.protocols.estimate import SERIES
from simstudy.protocols.metric import Metric, StoredFit

Scores = Mapping[str, Floats]
"""By quantity, or under the key "" if there is one score a fit."""
Result = TypeVar("Result")
TAIL = 0.05


class UsualMetric(Metric):
    """A metric of every summary. It is scored for each period or interval of its `scope`."""

    vectorized = True
    scope: ClassVar[Literal["period", "interval"] | None] = None
    needs_peels: ClassVar[bool] = False

    def of_means(self, means: Floats) -> Floats:
        raise NotImplementedError


def once(function: Callable[[StoredFit], Result]) -> Callable[[StoredFit], Result]:
    """Cache what several metrics need of the same fits. It must not depend on `evaluated`."""

    @wraps(function)
    def remembered(fit: StoredFit) -> Result:
        if function not in fit.memo:
            fit.memo[function] = function(fit)
        return fit.memo[function]

    return remembered


def mean_present(values: Floats, axis: int | tuple[int, ...] = -1) -> Any:
    """The mean of the values that are not NaN, quietly NaN if there are none."""
    present = ~np.isnan(values)
    # In C order, a fit's sum is rounded alike in a batch of any shape.
    terms = np.ascontiguousarray(np.where(present, values, 0.0))
    with np.errstate(invalid="ignore", divide="ignore"):
        return terms.sum(axis) / present.sum(axis)


def sum_over_first(values: NDArray[Any]) -> NDArray[Any]:
    """The sum along the first axis. Booleans are counted in the smallest type, for speed."""
    if values.dtype == bool:
        return values.view(np.uint8).sum(axis=0, dtype=np.min_scalar_type(len(values)))
    return values.sum(axis=0)


def positive(values: Floats) -> Floats:
    """NaN in place of zero, such as a closed year's F, against which nothing is relative."""
    is_void = np.less_equal(values, 0)
    return np.where(is_void, np.nan, values) if is_void.any() else values


def indicator(condition: Any, known: Floats) -> Floats:
    """1 or 0, and NaN where `known` is."""
    return np.where(np.isnan(known), np.nan, condition)


def last_present(series: Floats) -> Any:
    """The position of the last value that is not NaN, along the last axis."""
    return series.shape[-1] - 1 - np.isnan(series[..., ::-1]).argmin(axis=-1)


def at_position(series: Floats, position: Any) -> Floats:
    return np.take_along_axis(series, position[..., None], axis=-1)[..., 0]


def of_rivals(values: Any) -> Any:
    """Give each fit the values of every estimator on the same data, along a new last axis."""
    return np.moveaxis(values, 1, -1)[:, None]


def stored_series(fit: StoredFit, variable: str) -> Scores:
    """A variable that has a value for each quantity."""
    return dict(zip(fit.labels["quantity"], np.moveaxis(fit[variable], -1, 0), strict=True))


def of_usual_series(fit: StoredFit, variable: str) -> Scores:
    """Like `stored_series`, for those that every assessment reports."""
    scores = stored_series(fit, variable)
    return {name: scores[name] for name in SERIES if name in fit.estimated}
