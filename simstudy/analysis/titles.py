"""What a report calls each level of a factor: its title, or else its label."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from simstudy.store.cube import Cube
from simstudy.study.changes import position_of
from simstudy.study.design import LOOP_SIDES


@dataclass(frozen=True)
class Titles:
    """`given` leads from a factor and one of the cube's labels to a title."""

    given: Mapping[tuple[str, Any], str] = field(default_factory=dict)

    def of(self, factor: str, label: Any) -> str:
        return self.given.get((factor, label), str(label))

    def estimator(self, label: Any) -> str:
        return self.of("estimator", label)

    def of_levels(self, levels: Any, factors: Iterable[str]) -> str:
        """Several levels in one phrase. A level with no title has its factor's name in front."""
        factors = list(factors)
        words = (
            self.given.get((name, levels[name]))
            or f"{f'{name}=' * (name not in LOOP_SIDES)}{levels[name]}"
            for name in factors
        )
        is_titled = any((name, levels[name]) in self.given for name in factors)
        # A title may hold commas of its own.
        return ("; " if is_titled else ", ").join(words)


LABELS = Titles()
"""Names each level by its label, as the CSV files and the terminal do."""


def read_titles(cube: Cube) -> Titles:
    labels = cube.layout.labels
    return Titles(
        {
            (factor, labels[factor][at]): str(title)
            for factor, titles in json.loads(cube.attributes.get("titles", "{}")).items()
            for label, title in titles.items()
            if (at := position_of(label, labels.get(factor, []))) is not None
        }
    )
