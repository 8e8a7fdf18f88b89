"""The difference between two levels of a factor, paired by replicate."""

from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import Any

import numpy as np

from simstudy.arrays import Floats
from simstudy.factorial.responses import Cells, Response

COLUMNS = ("value", "mcse", "low", "high", "p_value", "n", "cells", "failed", "unpaired")
MOST_LEVELS_PAIRED = 12
"""The table sets the levels of a factor with more than this against the first alone."""


def contrast(response: Response, cells: Cells, baseline: Cells, values: Floats) -> dict[str, Any]:
    """The mean over pairs of cells of their difference, on the replicates that both have.

    `values` are those of all the cells, each from its own replicates. The result is empty if no
    pair has a difference.
    """
    cells, baseline = cells.ravel(), baseline.ravel()
    one, other = response.paired(cells, baseline)
    if not (is_usable := (differences := one - other).is_usable).any():
        return {}
    mean = (differences if is_usable.all() else differences[is_usable]).mean((0,))
    return {
        "value": float(mean.value),
        "mcse": float(mean.mcse),
        "low": float(mean.value - mean.margin),
        "high": float(mean.value + mean.margin),
        "p_value": float(mean.p_value),
        "n": int(mean.n),
        "cells": int(is_usable.sum()),
        "failed": int(response.failed.flat[cells].sum() + response.failed.flat[baseline].sum()),
        "unpaired": float((values.flat[cells] - values.flat[baseline])[is_usable].mean()),
    }


def contrasts(response: Response, labels: Mapping[str, list[Any]]) -> Iterator[dict[str, Any]]:
    values = response.of_cells(response.cells).value
    for axis, (factor, levels) in enumerate(labels.items()):
        by_level = np.moveaxis(response.cells, axis, 0)
        for first, second in combinations(range(len(levels)), 2):
            if first and len(levels) > MOST_LEVELS_PAIRED:
                break
            if found := contrast(response, by_level[second], by_level[first], values):
                yield {
                    "factor": factor,
                    "level": levels[second],
                    "baseline": levels[first],
                    **found,
                }
