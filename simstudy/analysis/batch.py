"""One batch as the tables see it: its fits, and each metric's scores of them."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from simstudy.arrays import Floats
from simstudy.metrics.scoring import Scores
from simstudy.metrics.usual import USUAL_METRICS
from simstudy.plugins.metric import NamedMetric
from simstudy.protocols.estimate import Status
from simstudy.protocols.metric import MetricFacts, StoredFit
from simstudy.store.batches import BatchValues
from simstudy.store.stored_fits import is_stored, stored_fits, stored_scores


class ScoredBatch:
    """One batch of fits with their scores. `added` metrics are scored here, not read."""

    def __init__(
        self, values: BatchValues, attributes: Mapping[str, Any], added: Sequence[NamedMetric]
    ) -> None:
        self.values, self.added = values.trimmed(), {each.facts.name: each for each in added}
        self.region, self.status = self.values.batch.region, self.values["status"]
        self.cells = tuple(self.region[dim] for dim in values.layout.factors)
        self.fits = stored_fits(self.values, attributes)
        self._usual: dict[str, Scores] = {}
        self._own: dict[str, tuple[Floats, NDArray[Any]]] = {}

    @cached_property
    def intervals(self) -> dict[str, StoredFit]:
        """The fits under each kind of interval."""
        kinds = self.fits.labels.get("interval")
        return {k: self.fits.with_interval(k) for k in kinds} if kinds else {"marginal": self.fits}

    def usual(self, name: str, fits: StoredFit | None = None) -> Scores:
        """A usual metric's scores: those that are stored, if there are any of these fits."""
        if fits is not None and fits is not self.fits:
            return USUAL_METRICS[name].score(fits)
        if name not in self._usual:
            self._usual[name] = (
                stored_scores(self.fits, name)
                if is_stored(name)
                else USUAL_METRICS[name].score(self.fits)
            )
        return self._usual[name]

    def own(self, facts: MetricFacts) -> tuple[Floats, NDArray[Any]]:
        """By fit and quantity: the scores, and the cause wherever the metric failed."""
        if facts.name not in self._own:
            added = self.added.get(facts.name)
            self._own[facts.name] = added.scores(self.fits) if added else self._stored(facts)
        return self._own[facts.name]

    def _stored(self, facts: MetricFacts) -> tuple[Floats, NDArray[Any]]:
        places = list(map(self.fits.labels["score"].index, facts.scores))
        scores, causes = (self.values[n][..., places] for n in ("metric_value", "metric_message"))
        is_void = self.status != Status.CONVERGED
        scores[is_void], causes[is_void] = np.nan, ""
        return scores, causes

    def named(self, facts: MetricFacts) -> Scores:
        """The scores of a metric that the study names."""
        if facts.is_usual:
            return self.usual(facts.name)
        return dict(zip(facts.quantities, np.moveaxis(self.own(facts)[0], -1, 0), strict=True))
