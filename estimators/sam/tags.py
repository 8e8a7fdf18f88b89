"""Tag recaptures, as SAM has them for Northeast Atlantic mackerel.

The count of one release's tags in one year's scanned fish is negative binomial, with the mean

    μ = L(`logitReleaseSurvival`) · scanned · released / (1000 N)

and the variance μ / L(`logitRecapturePhi`). L is the logistic function, N is the numbers in
thousands at the start of the year of release, and each type of tag has its own two parameters.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike
from scipy.special import logit

from estimators.engine.distributions.continuous import Distribution, log_expit
from estimators.engine.distributions.shares_and_counts import NegativeBinomial
from estimators.engine.model.declaration import Named
from estimators.engine.model.parameters import Block, Share
from estimators.parts.estimates import Source
from estimators.parts.indexing import pick
from simstudy.arrays import Floats
from simstudy.stock.configuration import Keys
from simstudy.stock.constraints import keys_in_use
from simstudy.stock.fleet import Tags
from simstudy.stock.stock import Stock

NAME = "tags"
_THOUSANDS = 1000


@dataclass(frozen=True)
class TagTerm:
    """A year of release has a cell for each row of the tags.

    Each type and age has as many cells as any year needs. `types` and `columns` give each cell's
    type, from 0, and the position of its age.
    """

    types: Keys
    columns: Keys

    @staticmethod
    def of(tags: Tags, ages: range) -> "TagTerm":
        groups, counts = _groups(tags, ages)[:2]
        types, columns = np.repeat(groups, counts, axis=0).T.tolist()
        return TagTerm(tuple(types), tuple(columns))

    @cached_property
    def _keys(self) -> Keys:
        return tuple(map(keys_in_use([self.types]).index, self.types))

    @property
    def parameters(self) -> tuple[Block, ...]:
        labels = tuple(f"type {key + 1}" for key in keys_in_use([self.types]))
        return (
            Block("logitReleaseSurvival", labels, Share()),
            Block("logitRecapturePhi", labels, Share(), dispersion=True),
        )

    def distribution(self, log_n: Float[Array, " age"], theta: Named, year: Named) -> Distribution:
        log_survival = pick(log_expit(theta["logitReleaseSurvival"]), self._keys)
        log_mean = log_survival + year["log tag effort"] - pick(log_n, self.columns)
        return NegativeBinomial(log_mean, pick(theta["logitRecapturePhi"], self._keys))

    def observed(self, stock: Stock) -> Float[np.ndarray, "year cell"]:
        assert stock.tags
        return self._by_year(stock, stock.tags.recaptured, np.nan)

    def log_effort(self, stock: Stock) -> Float[np.ndarray, "year cell"]:
        assert stock.tags
        values = np.log(stock.tags.scanned * stock.tags.released / _THOUSANDS)
        return self._by_year(stock, values, float(values.min()))

    def _by_year(self, stock: Stock, values: Floats, absent: float) -> Floats:
        table = np.full((len(stock.years), len(self.types)), absent)
        is_within, cells = _cells(stock)
        table[cells] = values[is_within]
        return table

    def with_observations(self, stock: Stock, observed: Float[np.ndarray, "year cell"]) -> Stock:
        assert stock.tags
        recaptured, (is_within, cells) = stock.tags.recaptured.copy(), _cells(stock)
        recaptured[is_within] = observed[cells]
        return replace(stock, tags=replace(stock.tags, recaptured=recaptured))

    def starting_values(self, stock: Stock, log_n: Floats) -> dict[str, ArrayLike]:
        observed = self.observed(stock)
        expected = np.exp(self.log_effort(stock) - log_n[:, self.columns]) * ~np.isnan(observed)
        found, most = (np.bincount(self._keys, np.nansum(e, axis=0)) for e in (observed, expected))
        survival = np.clip((found + 0.5) / (most + 1e-300), 1e-6, 0.9)
        return {"logitReleaseSurvival": logit(survival), "logitRecapturePhi": 1.0}

    def source(self, ages: range) -> Source:
        """Show the recaptures summed by age, since single counts are too many and too low."""
        used = keys_in_use([self.columns])
        labels = tuple(f"age {ages[at]}" for at in used)
        return Source(NAME, NAME, labels, "count", groups=tuple(map(used.index, self.columns)))


def _groups(tags: Tags, ages: range) -> tuple[Int[np.ndarray, "..."], ...]:
    """The distinct types and ages, the cells that each needs, and each row's cell."""
    columns = np.minimum(tags.age, ages[-1]) - ages.start
    codes, group = np.unique((tags.type - 1) * len(ages) + columns, return_inverse=True)
    order = np.lexsort([tags.year, group])
    release = (group * 1e6 + tags.year)[order]
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order)) - np.searchsorted(release, release)
    counts = np.zeros(len(codes), dtype=int)
    np.maximum.at(counts, group, rank + 1)
    groups = np.column_stack(np.divmod(codes.astype(int), len(ages)))
    return groups, counts, (counts.cumsum() - counts)[group] + rank


def _cells(stock: Stock) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
    """Mark the rows within the stock's years, as all are except in a peel, and give their cells."""
    assert stock.tags
    is_within = stock.tags.year < stock.years.stop
    rows = stock.tags.year[is_within].astype(int) - stock.years.start
    return is_within, (rows, _groups(stock.tags, stock.ages)[2][is_within])
