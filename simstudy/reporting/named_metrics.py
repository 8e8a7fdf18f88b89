"""What a report shows of each metric that its study names."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from simstudy.analysis.results import Results
from simstudy.analysis.selection import select
from simstudy.protocols.metric import MetricFacts


def decimals_for(rows: pd.DataFrame) -> int:
    """Choose decimals that show two digits of a typical standard error, or three of a value."""
    for column, digits in (("mcse", 2), ("value", 3)):
        sizes = rows[column].abs().to_numpy(float)
        # An error of mere rounding says nothing of the scale.
        sizes = sizes[sizes > 1e-6 * np.nanmax(rows["value"].abs().to_numpy(float), initial=0)]
        if len(sizes):
            return int(np.clip(digits - 1 - np.floor(np.log10(np.median(sizes))), 0, 10))
    return 1


def scores_of(results: Results, facts: MetricFacts) -> list[str]:
    return [label for label, (metric, _) in results.scores.items() if metric == facts.name]


def what_is_best(facts: MetricFacts) -> str:
    if math.isinf(facts.ideal):
        return f"the {'highest' if facts.ideal > 0 else 'lowest'} {facts.summarized_by} is best"
    return f"the {facts.summarized_by} nearest to {facts.ideal:g} is best"


def headlines(results: Results) -> Iterator[tuple[str, str, str, int]]:
    """For the comparison table: a heading, the metric, its first quantity, and the decimals."""
    for name in results.metrics:
        rows = select(results.summary, metric=name)
        if len(rows):
            quantity = rows["quantity"].iloc[0]
            decimals = decimals_for(select(rows, quantity=quantity))
            yield f"{quantity} {name}".strip(), name, quantity, decimals
