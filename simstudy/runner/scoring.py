"""Giving a batch's fits the scores that the cube stores, which needs no refit."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from simstudy.metrics.usual import USUAL_METRICS
from simstudy.plugins.metric import NamedMetric
from simstudy.store.batches import BatchValues
from simstudy.store.stored_fits import is_stored, keep_scores, stored_fits


def score_batch(
    values: BatchValues, metrics: Sequence[NamedMetric], attributes: Mapping[str, Any]
) -> None:
    """Give the batch's fits the scores of the present metrics."""
    _renew_usual_scores(values, attributes)
    values.arrays |= own_scores(values, metrics, attributes)


def _renew_usual_scores(values: BatchValues, attributes: Mapping[str, Any]) -> bool:
    """Return whether any has changed, as it does when a release corrects a metric."""
    fits, names = stored_fits(values, attributes), filter(is_stored, USUAL_METRICS)
    with np.errstate(all="ignore"):
        changes = [keep_scores(values, name, USUAL_METRICS[name].score(fits)) for name in names]
    return any(changes)


def own_scores(
    values: BatchValues, metrics: Sequence[NamedMetric], attributes: Mapping[str, Any]
) -> dict[str, Any]:
    fits = stored_fits(values, attributes)
    found = [each.scores(fits) for each in metrics if not each.facts.is_usual]
    if not found:
        return {}
    scores, causes = (np.concatenate(parts, axis=-1) for parts in zip(*found, strict=True))
    return {"metric_value": scores, "metric_message": causes}


def has_stale_scores(
    values: BatchValues, metrics: Sequence[NamedMetric], attributes: Mapping[str, Any]
) -> bool:
    """Whether the metrics now give other scores than the stored ones.

    Scoring again shows an edit wherever it was made: in a metric's file, or in one that it uses.
    """
    if _renew_usual_scores(values, attributes):
        return True
    if not (new := own_scores(values, metrics, attributes)):
        return False
    done = values["status"] > 0
    old_scores, new_scores = values["metric_value"][done], new["metric_value"][done]
    return not (
        np.allclose(old_scores, new_scores, rtol=1e-10, atol=0, equal_nan=True)
        and (values["metric_message"][done] == new["metric_message"][done]).all()
    )
