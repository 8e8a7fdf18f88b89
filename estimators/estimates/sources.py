"""The sources of data behind a likelihood: their names, their columns and their identity."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from simstudy.arrays import Floats


@dataclass(frozen=True)
class Source:
    """A source of data or process errors: some cells of a model's term, with their labels.

    With `groups`, which give each cell's column, the cells of a column are shown as their sum.
    `fleet` is the position of the fleet that is observed, if one is. Errors that are `by_quantile`
    are drawn from a uniform variate, and not from a normal one.
    """

    name: str
    term: str
    columns: tuple[str, ...] = ("total",)
    unit: str = "log"
    cells: slice = field(default_factory=lambda: slice(None))
    groups: tuple[int, ...] = ()
    fleet: int | None = None
    by_quantile: bool = False


def age_columns(ages: Iterable[int] | None) -> tuple[str, ...]:
    return ("biomass",) if ages is None else tuple(f"age {age}" for age in ages)


def fingerprint(tables: Iterable[Floats]) -> str:
    """An identifier of the observations that a likelihood is a density of."""
    values = np.concatenate([table[~np.isnan(table)] for table in tables])
    return hashlib.sha256(np.sort(values).tobytes()).hexdigest()[:16]
