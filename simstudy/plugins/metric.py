"""Running any metric, and making whatever comes of it into checked scores."""

import math
import traceback
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from simstudy.arrays import Floats, Mask
from simstudy.errors import InputError
from simstudy.protocols.estimate import Status
from simstudy.protocols.metric import Metric, MetricFacts, StoredFit

_LONGEST_MESSAGE = 300


@dataclass(frozen=True)
class NamedMetric:
    facts: MetricFacts
    metric: Metric

    def scores(self, fits: StoredFit) -> tuple[Floats, NDArray[Any]]:
        """Return the scores by fit and quantity, and the cause wherever the metric failed."""
        converged = fits["status"] == Status.CONVERGED
        shape = (*converged.shape, len(self.facts.quantities))
        values, causes = np.full(shape, np.nan), np.full(shape, "", np.dtypes.StringDType())
        calls: Any = ((at, fits.one(at), ()) for at in map(tuple, np.argwhere(converged).tolist()))
        if getattr(self.metric, "vectorized", False):
            calls = [(..., fits, converged.shape)]
        for at, fit, wanted in calls:
            try:
                with np.errstate(all="ignore"):
                    values[at] = self._checked(self.metric.score(fit), wanted)
            except InputError:
                raise
            except (Exception, SystemExit) as error:
                causes[at] = _cause(error)
        causes[np.isinf(values)] = "the score is infinite"
        is_void: Mask = np.isinf(values)
        is_void[~converged], causes[~converged] = True, ""
        return np.where(is_void, np.nan, values), causes

    def _checked(self, result: Any, shape: tuple[int, ...]) -> Floats:
        quantities = self.facts.quantities
        if isinstance(result, Mapping) and quantities == ("",):
            raise TypeError(
                "score returned a dict, so the class must list its keys as `quantities`"
            )
        if not isinstance(result, Mapping) and quantities != ("",):
            raise TypeError(
                "the class has `quantities`, so score must return a dict with those keys"
            )
        scores = result if isinstance(result, Mapping) else {"": result}
        if strays := [key for key in scores if key not in quantities]:
            raise ValueError(f"score returned {strays[0]!r}, which is not among its `quantities`")
        return np.stack([_numbers(scores.get(key, math.nan), shape) for key in quantities], axis=-1)


def _numbers(score: Any, shape: tuple[int, ...]) -> Floats:
    values = np.asarray(score)
    if values.dtype.kind not in "biuf":
        raise TypeError(f"score returned a {type(score).__name__}, not a number")
    if values.ndim != len(shape) and not (values.ndim == 0 and np.isnan(values)):
        raise ValueError(f"score returned the shape {values.shape}, not one number for each fit")
    return np.broadcast_to(values, shape).astype(float)


def _cause(error: BaseException) -> str:
    """Describe the error, with its line in the metric's own file: the first frame below ours."""
    frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename != __file__]
    place = f"{Path(frames[0].filename).name}, line {frames[0].lineno}: " if frames else ""
    text = error.args[0] if isinstance(error, KeyError) and error.args else error
    cause = f"{place}{type(error).__name__}: {text}"[:_LONGEST_MESSAGE]
    return cause.encode(errors="replace").decode()
