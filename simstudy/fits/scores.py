"""A batch's fits as metrics see them, and the scores that the cube keeps, which need no refit."""

import json
from collections.abc import Iterator, Mapping, Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from simstudy.arrays import Floats
from simstudy.errors import InputError, unknown
from simstudy.fits.named_metrics import NamedMetric
from simstudy.metrics.scoring import Scores
from simstudy.metrics.usual import USUAL_METRICS
from simstudy.protocols.estimate import Status
from simstudy.protocols.metric import MetricFacts, StoredFit
from simstudy.store.cube import BatchValues
from simstudy.store.layout import Layout
from simstudy.store.schema import OF_OWN_METRICS, VARIABLES

Attributes = Mapping[str, Any]

_ROUNDING = 1e-6


def stored_fits(values: BatchValues, attributes: Attributes) -> StoredFit:
    """All the fits of a batch. One that has not converged has only its status and its message."""
    layout, is_void = values.layout, values["status"] != Status.CONVERGED
    known = [name for name in layout.variables if name not in OF_OWN_METRICS]

    @cache
    def read(name: str) -> NDArray[Any]:
        if name not in known:
            absent = f"the study has no {name}" if name in VARIABLES else ""
            raise KeyError(absent or unknown("variable", name, known))
        variable, array = VARIABLES[name], values[name].view()
        if variable.since > attributes["format_version"] and not variable.may_be_unknown:
            raise _not_in_this_format(name, attributes)
        if variable.of_data:
            others = set(range(is_void.ndim)) - set(values.data_axes)
            array = np.expand_dims(array, tuple(others))
        elif name not in ("status", "message") and not variable.is_blank(array[is_void]):
            # A batch that was cut short may hold values that no status vouches for.
            array = array.copy()
            array[is_void] = variable.fill
        array.flags.writeable = False
        return array

    def read_catch_years() -> range:
        if "catch_years" not in attributes:
            raise _not_in_this_format("catch_years", attributes)
        first, last = json.loads(attributes["catch_years"])
        return range(first, last + 1)

    window = json.loads(attributes["study"])["evaluation_years"]
    return StoredFit(
        read=read,
        labels=layout.labels,
        evaluated=year_slice(layout, window["first_year"], window["last_year"]),
        read_catch_years=read_catch_years,
        plus_group=json.loads(attributes.get("plus_group", "true")),
    )


def _not_in_this_format(name: str, attributes: Attributes) -> InputError:
    return InputError(
        f"a metric needs {name}, which a cube of format {attributes['format_version']} "
        "does not hold; running its study again adds that, and keeps its fits"
    )


def year_slice(layout: Layout, first: int, last: int) -> slice:
    start = layout.labels["year"][0]
    return slice(first - start, last - start + 1)


def is_stored(metric: str) -> bool:
    """Whether the cube has a variable for the scores of one of the usual metrics."""
    return metric in VARIABLES and VARIABLES[metric].is_score


def stored_scores(fits: StoredFit, metric: str) -> dict[str, Floats]:
    return {quantity: fits[name][index] for quantity, name, index in _places(metric, fits.labels)}


def keep_scores(values: BatchValues, metric: str, scores: Mapping[str, Floats]) -> bool:
    """Store a metric's scores, and return whether any was not yet stored, or was another.

    A score stays as it is if it differs only by rounding, or if its fit lacks the biology that an
    earlier format did not store.
    """
    has_biology = ~np.isnan(values["natural_mortality"]).all(axis=(-2, -1))
    has_changed = False
    for quantity, name, index in _places(metric, values.layout.labels):
        if quantity in scores:
            kept, new = values[name][index], scores[quantity]
            differs = ~np.isclose(new, kept, rtol=_ROUNDING, atol=_ROUNDING, equal_nan=True)
            differs &= has_biology | ~np.isnan(new)
            np.copyto(kept, new, where=differs)
            has_changed |= bool(differs[values["status"] == Status.CONVERGED].any())
    return has_changed


def _places(metric: str, labels: Mapping[str, Any]) -> Iterator[tuple[str, str, Any]]:
    """Each quantity of a stored metric, with its variable and its index there."""
    for name in (candidate for candidate in (metric, f"at_age_{metric}") if candidate in VARIABLES):
        if not VARIABLES[name].axes:
            yield "", name, ...
        for axis in VARIABLES[name].axes:
            yield from ((label, name, (..., at)) for at, label in enumerate(labels[axis]))


def metric_facts(attributes: Attributes) -> list[MetricFacts]:
    """Return the stored facts about each metric that the cube's study names."""
    tables = json.loads(attributes.get("metrics", "[]"))
    return [MetricFacts(**table | {"quantities": tuple(table["quantities"])}) for table in tables]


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
    found = [metric.scores(fits) for metric in metrics if not metric.facts.is_usual]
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


class ScoredBatch:
    """One batch of fits with their scores. `added` metrics are scored here, not read."""

    def __init__(
        self, values: BatchValues, attributes: Mapping[str, Any], added: Sequence[NamedMetric]
    ) -> None:
        self.values, self.added = values.trimmed(), {metric.facts.name: metric for metric in added}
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
