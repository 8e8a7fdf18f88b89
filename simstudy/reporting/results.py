"""What the results of any kind of study have: tidy tables, and a name for each level."""

import json
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import pandas as pd

from simstudy.protocols.estimate import Status
from simstudy.store.cube import Cube
from simstudy.study.changes import position_of
from simstudy.study.design import SIDES
from simstudy.study.study import StudyKind


def select(table: pd.DataFrame, /, **wanted: object) -> pd.DataFrame:
    """The rows with those values: by default of the marginal interval and all years."""
    for column, value in {"interval": "marginal", "period": "all", **wanted}.items():
        if column in table and value is not None:
            table = table[table[column].isin(value if isinstance(value, list | tuple) else [value])]
    return table


@dataclass(frozen=True)
class Titles:
    """`given` leads from a factor and one of the cube's labels to a title.

    The labels of the `sides` speak for themselves.
    """

    given: Mapping[tuple[str, Any], str] = field(default_factory=dict)
    sides: Collection[str] = tuple(SIDES)

    def of(self, factor: str, label: Any) -> str:
        return self.given.get((factor, label), str(label))

    def estimator(self, label: Any) -> str:
        return self.of("estimator", label)

    def of_levels(self, levels: Any, factors: Iterable[str]) -> str:
        """Several levels in one phrase. A level with no title has its factor's name in front."""
        factors = list(factors)
        words = (
            self.given.get((name, levels[name]))
            or (str(levels[name]) if name in self.sides else f"{name}={levels[name]}")
            for name in factors
        )
        is_titled = any((name, levels[name]) in self.given for name in factors)
        # A title may hold commas of its own.
        return ("; " if is_titled else ", ").join(words)


def read_titles(cube: Cube) -> Titles:
    labels = cube.layout.labels
    return Titles(
        {
            (factor, labels[factor][at]): str(title)
            for factor, titles in json.loads(cube.attributes.get("titles", "{}")).items()
            for label, title in titles.items()
            if (at := position_of(label, labels.get(factor, []))) is not None
        },
        tuple(cube.kind.sides),
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class StudyResults:
    """Each table has a column for each of `factors`, and then its own. `counts` are by status.

    Tables hold labels, and figures show `titles`.
    """

    kind: StudyKind
    study: Mapping[str, Any]
    labels: Mapping[str, list[Any]]
    factors: tuple[str, ...]
    counts: Mapping[Status, int]
    summary: pd.DataFrame
    titles: Titles = Titles()

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The tables that are written as CSV, by name."""
        return {"summary": self.summary}

    @property
    def is_partial(self) -> bool:
        return self.counts[Status.PENDING] > 0

    @property
    def by_labels(self) -> Self:
        """The results with each level named by its label, as in the CSV files and the terminal."""
        return replace(self, titles=Titles(sides=self.titles.sides))
