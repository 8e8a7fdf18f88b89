"""Statistics for each cell of a design, as the rows of a tidy table."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from simstudy.analysis.tally import Statistic
from simstudy.arrays import Mask
from simstudy.store.layout import Layout


@dataclass(frozen=True, eq=False)
class Rows:
    """`labels` are by column. A row that is `due` is kept even if it has no value."""

    labels: Mapping[str, str]
    statistic: Statistic
    due: Mask | bool = False


def tidy_table(
    layout: Layout,
    rows: Iterable[Rows],
    columns: Sequence[str],
    axis: tuple[str, Sequence[Any]] | None = None,
) -> pd.DataFrame:
    """Order the rows by metric, then by cell, then as given. `axis` labels a further axis."""
    header = [*layout.factors, *columns, "value", "mcse", "n"]
    parts = [
        _of_metric(layout, list(own), axis)[header]
        for _, own in groupby(rows, lambda each: each.labels.get("metric"))
    ]
    parts = [part for part in parts if len(part)]
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=header)


def _of_metric(
    layout: Layout, rows: Sequence[Rows], axis: tuple[str, Sequence[Any]] | None
) -> pd.DataFrame:
    at = len(layout.factors)
    is_kept = np.stack([(each.statistic.n > 0) | each.due for each in rows], at)
    positions = is_kept.nonzero()
    table = {
        dim: pd.Index(layout.labels[dim])[own]
        for dim, own in zip(layout.factors, positions, strict=False)
    }
    for column in rows[0].labels:
        table[column] = pd.Index([row.labels[column] for row in rows], object)[positions[at]]
    if axis:
        name, labels = axis
        table[name] = pd.Index(labels, None if name == "year" else object)[positions[-1]]
    for name in ("value", "mcse", "n"):
        table[name] = np.stack([getattr(each.statistic, name) for each in rows], at)[is_kept]
    return pd.DataFrame({name: pd.Series(each, dtype=each.dtype) for name, each in table.items()})
