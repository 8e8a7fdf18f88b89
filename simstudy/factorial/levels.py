"""Finding the factors and the levels that a caller names."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from simstudy.errors import InputError, unknown
from simstudy.factorial.responses import Cells

Labels = Mapping[str, list[Any]]
"""The labels of each factor, in the order of the design's axes."""


def checked_factor(labels: Labels, name: Any) -> str:
    if not isinstance(name, str) or name not in labels:
        raise InputError(unknown("factor", str(name), labels))
    return name


def position(labels: Labels, factor: str, level: Any) -> int:
    """Where a level stands among its factor's. A number may be given as text, as on a command."""
    levels = labels[checked_factor(labels, factor)]
    texts = list(map(str, levels))
    if str(level) in texts:
        return texts.index(str(level))
    with suppress(ValueError, TypeError):
        return levels.index(float(level))
    raise InputError(f"{factor}: {unknown('level', str(level), texts)}")


def restricted(
    labels: Labels, cells: Cells, at: Mapping[str, Any] | None
) -> tuple[dict[str, list[Any]], Cells]:
    """The labels and the cells at the given level, or list of levels, of some factors."""
    if not isinstance(at or {}, Mapping):
        raise InputError('at: give a dict from factors to levels, such as {"estimator": "sam"}')
    places = {factor: list(range(len(levels))) for factor, levels in labels.items()}
    for factor, wanted in (at or {}).items():
        if not len(wanted := list(wanted) if np.ndim(wanted) else [wanted]):
            raise InputError(f"at: {factor} needs at least one level")
        places[factor] = list(dict.fromkeys(position(labels, factor, x) for x in wanted))
    kept = {factor: [labels[factor][place] for place in places[factor]] for factor in labels}
    return kept, cells[np.ix_(*places.values())]
