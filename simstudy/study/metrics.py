"""The metrics that a study names: their tables, and the plug-ins that those stand for."""

import hashlib
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

from simstudy.errors import Faults, InputError
from simstudy.metrics.usual import GIVING_WAY, USUAL_METRICS
from simstudy.plugins.building import StudyTable, as_table, build_plugin, source_file
from simstudy.plugins.metric import NamedMetric
from simstudy.plugins.options import as_plain, convert
from simstudy.protocols.estimate import is_plain_name
from simstudy.protocols.metric import MetricFacts
from simstudy.study.design import canonical, references


def metric_tables(value: Any) -> dict[str, StudyTable]:
    """Return the metrics' tables by name, from such tables or from a list of classes."""
    value = as_plain(value)
    if isinstance(value, list) and all(isinstance(each, str | type) for each in value):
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
    usual_name = next((n for n, each in USUAL_METRICS.items() if type(each) is type(metric)), None)
    if usual_name is None and name in USUAL_METRICS and name not in GIVING_WAY:
        raise InputError("every summary has a metric of that name; choose another")
    if usual_name not in (None, name):
        raise InputError(
            f"every summary has this metric; to rank by it, write [metrics.{usual_name}]"
        )
    if getattr(metric, "statistic", "mean") != "mean" and usual_name:
        raise InputError("it is not a mean over replicates, so it has no paired differences")
    faults, label = Faults(), name.replace("_", " ")
    with faults.gathering("label"):
        label = convert(getattr(metric, "label", label), str)
    with faults.gathering("ideal"):
        ideal = convert(getattr(metric, "ideal", 0.0), float)
    with faults.gathering("summarized_by"):
        summarized_by = convert(getattr(metric, "summarized_by", "mean"), Literal["mean", "median"])
    with faults.gathering("quantities"):
        quantities = convert(getattr(metric, "quantities", ()), tuple[str, ...])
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
