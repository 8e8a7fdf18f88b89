"""A cube's dimensions and their labels, and its division into batches."""

import hashlib
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from simstudy.store.schema import OF_CLOSED_LOOPS, VARIABLES

Region = Mapping[str, slice]
Labels = Mapping[str, Sequence[Any]]


@dataclass(frozen=True)
class Batch:
    """One chunk of every variable. Its region may reach past the cube's last replicate.

    Numbers run through all cells before the next replicates, so that more replicates keep them.
    """

    number: int
    region: Region


@dataclass(frozen=True, eq=False, kw_only=True)
class Layout:
    """A cube's dimensions, none of them empty, with their `labels` and a batch's `chunks`."""

    labels: Mapping[str, list[Any]]
    factors: tuple[str, ...]
    data_factors: tuple[str, ...]
    chunks: Mapping[str, int]
    is_closed_loop: bool = False

    @property
    def fit_dims(self) -> tuple[str, ...]:
        return (*self.factors, "replicate")

    @cached_property
    def sizes(self) -> dict[str, int]:
        return {dim: len(self.labels[dim]) for dim in self.fit_dims}

    @property
    def cell_shape(self) -> tuple[int, ...]:
        return tuple(self.sizes[dim] for dim in self.factors)

    @cached_property
    def variables(self) -> dict[str, tuple[str, ...]]:
        """The dimensions of each variable that the cube has, with `status` last."""
        return {
            name: (*(self.data_factors if each.of_data else self.factors), "replicate", *each.axes)
            for name, each in VARIABLES.items()
            if all(axis in self.labels and axis not in self.factors for axis in each.axes)
            and (name in OF_CLOSED_LOOPS if self.is_closed_loop else not each.only_in_loops)
        }

    @cached_property
    def identity(self) -> str:
        """A hash shared by layouts that give each fit the same place, whatever their replicates."""
        labels = {dim: each for dim, each in self.labels.items() if dim != "replicate"}
        facts = labels, self.factors, self.data_factors, dict(self.chunks)
        return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()

    def array_name(self, name: str) -> str:
        """A variable's name in the store: its own, with _ after it if a factor has that name."""
        while name in map(str.lower, self.factors):
            name += "_"
        return name

    def chunk_shape(self, name: str) -> tuple[int, ...]:
        return tuple(self.chunks.get(dim) or len(self.labels[dim]) for dim in self.variables[name])

    def shape_in(self, name: str, region: Region) -> tuple[int, ...]:
        return tuple(
            region[dim].stop - region[dim].start if dim in region else len(self.labels[dim])
            for dim in self.variables[name]
        )

    def chunk_file(self, name: str, batch: Batch) -> str:
        at = {dim: part.start // self.chunks[dim] for dim, part in batch.region.items()}
        blocks = (str(at.get(dim, 0)) for dim in self.variables[name])
        return ".".join([f"{self.array_name(name)}/c", *blocks])

    def batches(self, replicates: int | None = None) -> Iterator[Batch]:
        """Return the batches that hold the first `replicates`, or all batches."""
        count = math.ceil((replicates or self.sizes["replicate"]) / self.chunks["replicate"])
        return map(self.batch, range(count * math.prod(self._blocks)))

    @cached_property
    def _blocks(self) -> list[int]:
        return [math.ceil(self.sizes[dim] / self.chunks[dim]) for dim in self.factors]

    def batch(self, number: int) -> Batch:
        of_replicates, of_cells = divmod(number, math.prod(self._blocks))
        region = {}
        for dim, block in zip(self.factors, np.unravel_index(of_cells, self._blocks), strict=True):
            start = int(block) * self.chunks[dim]
            region[dim] = slice(start, min(start + self.chunks[dim], self.sizes[dim]))
        start = of_replicates * self.chunks["replicate"]
        return Batch(number, region | {"replicate": slice(start, start + self.chunks["replicate"])})

    def locate(self, position: Sequence[int]) -> tuple[int, tuple[int, ...]]:
        """The number of a fit's batch, and its position within that."""
        parts = [divmod(at, self.chunks[d]) for d, at in zip(self.fit_dims, position, strict=True)]
        number = parts[-1][0]
        for (block, _), count in zip(parts, self._blocks, strict=False):
            number = number * count + block
        return number, tuple(offset for _, offset in parts)

    def within(self, region: Region) -> Region:
        """The region without the replicates past the cube's own."""
        own = region["replicate"]
        return {**region, "replicate": slice(own.start, min(own.stop, self.sizes["replicate"]))}


def plain_labels(labels: Labels) -> dict[str, list[Any]]:
    """Convert labels to one type in each dimension, and drop the empty dimensions."""
    return {dim: np.array(each).tolist() for dim, each in labels.items() if len(each)}
