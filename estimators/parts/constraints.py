"""Parameters that are fixed or coupled, as by `map` in SAM. Only the free ones are optimized."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from estimators.engine.model.declaration import Named, Tables
from estimators.engine.model.parameters import Block, Vector
from estimators.parts.indexing import pick
from simstudy.stock.configuration import NO_KEY, Constraint, Keys


@dataclass(frozen=True)
class ParameterMap:
    """For each element of a parameter, the free element that it takes, or else its value."""

    name: str
    sources: Keys
    values: tuple[float, ...]

    @staticmethod
    def of(name: str, keys: Keys, constraints: Sequence[Constraint]) -> "ParameterMap":
        own = {each.key: each for each in constraints if each.parameter == name}
        free = {key: at for at, key in enumerate(key for key in keys if key not in own)}
        leaders = (own[key].same_as if key in own else key for key in keys)
        return ParameterMap(
            name,
            tuple(NO_KEY if leader is None else free[leader] for leader in leaders),
            tuple((own[key].value or 0.0) if key in own else 0.0 for key in keys),
        )

    @property
    def leaders(self) -> list[int]:
        """For each free element, the first element that takes it."""
        return [self.sources.index(source) for source in range(max(self.sources) + 1)]


def free_blocks(blocks: Sequence[Block], maps: Sequence[ParameterMap]) -> Iterator[Block]:
    """Yield the blocks of free parameters, each labelled by all the elements coupled to it."""
    by_name, seen = {each.name: each for each in maps}, dict.fromkeys((b.name for b in blocks), 0)
    for block in blocks:
        own = range(seen[block.name], seen[block.name] + len(block.labels))
        seen[block.name] = own.stop
        if mapping := by_name.get(block.name):
            labels = [label for each in blocks if each.name == block.name for label in each.labels]
            pairs = list(zip(labels, mapping.sources, strict=True))
            joined = tuple(
                "; ".join(label for label, each in pairs if each == source)
                for source, leader in enumerate(mapping.leaders)
                if leader in own
            )
            block = replace(block, labels=joined)
        yield block


def with_every_element(theta: Named, maps: Sequence[ParameterMap]) -> Named:
    full = {
        each.name: pick(theta[each.name], each.sources) + np.array(each.values) for each in maps
    }
    return {**theta, **full}


def every_value(theta: Tables, name: str, maps: Sequence[ParameterMap]) -> Vector:
    """One parameter of `with_every_element`, outside compiled code."""
    for each in (each for each in maps if each.name == name):
        return np.append(theta[name], 0.0)[list(each.sources)] + each.values
    return theta[name]


def free_gradient(gradient: Vector, name: str, maps: Sequence[ParameterMap]) -> Vector:
    """Turn a gradient in every element into the gradient in the free ones."""
    for each in (each for each in maps if each.name == name):
        return np.bincount(np.add(each.sources, 1), gradient)[1:].astype(float)
    return gradient


def free_values(
    values: Mapping[str, ArrayLike], maps: Sequence[ParameterMap]
) -> dict[str, ArrayLike]:
    """Starting values for every element, cut down to those of the free ones."""
    free = dict(values)
    for each in maps:
        if each.name in values:
            free[each.name] = np.full(len(each.sources), values[each.name])[each.leaders]
    return free
