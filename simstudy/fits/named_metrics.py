"""The metrics that a study names: their tables, their plug-ins, and their checked scores.

Whatever a user's metric raises or returns costs no fit, but is recorded as the cause of no score.
"""

import hashlib
import math
import re
import traceback
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from simstudy.arrays import Floats, Mask
from simstudy.errors import Faults, InputError
from simstudy.metrics.usual import USUAL_METRICS
from simstudy.options import as_plain, convert
from simstudy.plugins.building import StudyTable, as_table, build_plugin, source_file
from simstudy.protocols.estimate import Status, is_plain_name
from simstudy.protocols.metric import Metric, MetricFacts, StoredFit
from simstudy.study.design import canonical, references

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
        if _declared(self.metric, "vectorized"):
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


def _declared(metric: Metric, attribute: str) -> Any:
    return getattr(metric, attribute, getattr(Metric, attribute))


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


def metric_tables(value: Any) -> dict[str, StudyTable]:
    """Return the metrics' tables by name, from such tables or from a list of classes."""
    value = as_plain(value)
    if isinstance(value, list) and all(isinstance(metric, str | type) for metric in value):
        names = list(map(_name_of, value))
        if repeated := [name for name in names if names.count(name) > 1]:
            raise InputError(
                f"metrics: two would be named {repeated[0]!r}; give each a [metrics.NAME] table"
            )
        value = dict(zip(names, value, strict=True))
    if not isinstance(value, Mapping):
        raise InputError("metrics must hold [metrics.NAME] tables, or be a list of classes")
    faults = Faults()
    tables: dict[str, StudyTable] = {}
    for name, table in value.items():
        with faults.gathering(f"[metrics.{name}]"):
            # Figures are named after it, and some file systems ignore case.
            if not is_plain_name(name):
                raise InputError("a name is a letter, then letters, digits, - and _")
            if name.lower() in map(str.lower, tables):
                raise InputError("another metric's name differs from it only in case")
            if references(table):
                raise InputError("a metric's option cannot be a factor; give each level a table")
            tables[name] = {"metric": name, **as_table("metric", table)}
    faults.raise_any()
    return tables


def _name_of(metric: str | type) -> str:
    name = metric.__name__ if isinstance(metric, type) else metric.rpartition(":")[2]
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", name).lower()


def build_metrics(tables: Mapping[str, StudyTable], folder: Path) -> list[NamedMetric]:
    faults, metrics = Faults(), []
    for name, table in tables.items():
        with faults.gathering(f"[metrics.{name}]"):
            metric = build_plugin("metric", table, folder)
            metrics.append(NamedMetric(_facts(name, metric, table, folder), metric))
    faults.raise_any()
    return metrics


def added_metrics(value: Any) -> list[NamedMetric]:
    """Build the metrics that a caller adds to a finished run, from the working directory."""
    return build_metrics(metric_tables(value), Path()) if value else []


def _facts(name: str, metric: Any, table: StudyTable, folder: Path) -> MetricFacts:
    usual_name = next(
        (n for n, usual in USUAL_METRICS.items() if type(usual) is type(metric)), None
    )
    if usual_name is None and name in USUAL_METRICS:
        raise InputError("every summary has a metric of that name; choose another")
    if usual_name not in (None, name):
        raise InputError(
            f"every summary has this metric; to rank by it, write [metrics.{usual_name}]"
        )
    if usual_name and metric.summarized_by != "mean":
        raise InputError("it is not a mean over replicates, so it has no paired differences")
    faults, label = Faults(), name.replace("_", " ")
    with faults.gathering("label"):
        label = convert(_declared(metric, "label") or label, str)
    with faults.gathering("ideal"):
        ideal = convert(_declared(metric, "ideal"), float)
    with faults.gathering("summarized_by"):
        summarized_by = convert(_declared(metric, "summarized_by"), Literal["mean", "median"])
    with faults.gathering("quantities"):
        quantities = convert(_declared(metric, "quantities"), tuple[str, ...])
        if len(set(quantities)) < len(quantities) or not all(map(is_plain_name, quantities)):
            raise InputError("each must be a distinct name of letters, digits, - and _")
    faults.raise_any()
    path = source_file(table["metric"], folder) if isinstance(table["metric"], str) else None
    return MetricFacts(
        name=name,
        label=label,
        ideal=ideal,
        quantities=quantities or ("",),
        source=canonical(table),
        file_hash=hashlib.sha256(path.read_bytes()).hexdigest() if path else "",
        is_usual=usual_name is not None,
        summarized_by=summarized_by,
    )
