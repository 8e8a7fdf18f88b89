"""Which parameter each cell takes: by its key, by its block of years, or by a map.

All these indices are known before tracing. A map fixes or couples parameters, as `map` does in SAM,
and only the free ones are optimized.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from estimators.engine.model.declaration import Named, Tables
from estimators.engine.model.parameters import Block, Vector
from simstudy.stock.configuration import NO_KEY, Constraint, Keys
from simstudy.stock.constraints import keys_in_use


def pick(
    values: Float[Array, " key"], keys: Iterable[int], absent: float = 0.0
) -> Float[Array, " cell"]:
    """`values[keys]`, with `absent` for NO_KEY.

    It is built of slices, whose derivatives fuse with their neighbours as a scatter cannot.
    """
    keys = list(keys)
    pieces, start = [], 0
    while start < len(keys):
        key = keys[start]
        repeats = _run_length(keys, start, 0)
        length = repeats if key == NO_KEY or repeats > 1 else _run_length(keys, start, 1)
        if key == NO_KEY:
            pieces.append(jnp.full(length, absent))
        else:
            pieces.append(jnp.broadcast_to(values[key : key + length - repeats + 1], (length,)))
        start += length
    return jnp.concatenate(pieces)


def _run_length(keys: Sequence[int], start: int, step: int) -> int:
    length = 1
    while start + length < len(keys) and keys[start + length] == keys[start] + step * length:
        length += 1
    return length


def positions(ages: range, among: range) -> tuple[int, ...]:
    return tuple(among.index(age) for age in ages)


def renumbered(rows: Sequence[Keys]) -> tuple[Keys, ...]:
    """Renumber the keys that are in use from zero, keeping the same coupling."""
    used = keys_in_use(rows)
    return tuple(tuple(used.index(key) if key in used else NO_KEY for key in row) for row in rows)


def group_keys(ages: range, first_ages: Sequence[int]) -> Keys:
    """For each age, which of the groups that begin at `first_ages` it is in."""
    groups = np.maximum(np.searchsorted(sorted(first_ages), ages, side="right") - 1, 0)
    return renumbered([tuple(groups.tolist())])[0]


def key_labels(owners: Sequence[tuple[str, range | None, Keys]]) -> tuple[str, ...]:
    """Label each key with the fleets, or other owners, and the ages that share it."""
    count = max((key for _, _, keys in owners for key in keys), default=NO_KEY) + 1
    labels = []
    for key in range(count):
        parts = []
        for name, ages, keys in owners:
            sharing = [age for age, each in zip(ages or [0], keys, strict=False) if each == key]
            if sharing:
                parts.append(f"{name} {_age_list(sharing)}".strip() if ages else name)
        labels.append("; ".join(parts))
    return tuple(labels)


def _age_list(ages: list[int]) -> str:
    if len(ages) == 1:
        return f"age {ages[0]}"
    if ages[-1] - ages[0] == len(ages) - 1:
        return f"ages {ages[0]}-{ages[-1]}"
    return "ages " + ",".join(map(str, ages))


def block_indicators(years: range, breaks: Sequence[float]) -> Float[np.ndarray, "year block"]:
    """1 in the year's own block, and 0 in the others. A break is the last year of its block."""
    return np.eye(len(breaks) + 1)[np.searchsorted(breaks, years, side="left")]


def block_labels(breaks: Sequence[float]) -> tuple[str, ...]:
    if not breaks:
        return ("all years",)
    return (*(f"to {math.floor(year)}" for year in breaks), f"from {math.floor(breaks[-1]) + 1}")


@dataclass(frozen=True)
class ParameterMap:
    """For each element of a parameter, the free element that it takes, or else its value."""

    name: str
    sources: Keys
    values: tuple[float, ...]

    @staticmethod
    def of(name: str, keys: Keys, constraints: Sequence[Constraint]) -> "ParameterMap":
        by_key = {
            constraint.key: constraint for constraint in constraints if constraint.parameter == name
        }
        free = {key: at for at, key in enumerate(key for key in keys if key not in by_key)}
        leaders = (by_key[key].same_as if key in by_key else key for key in keys)
        return ParameterMap(
            name,
            tuple(NO_KEY if leader is None else free[leader] for leader in leaders),
            tuple((by_key[key].value or 0.0) if key in by_key else 0.0 for key in keys),
        )

    @property
    def leaders(self) -> list[int]:
        """For each free element, the first element that takes it."""
        return [self.sources.index(source) for source in range(max(self.sources) + 1)]


def free_blocks(blocks: Sequence[Block], maps: Sequence[ParameterMap]) -> Iterator[Block]:
    """Yield the blocks of free parameters, each labelled by all the elements coupled to it."""
    by_name, seen = (
        {mapping.name: mapping for mapping in maps},
        dict.fromkeys((b.name for b in blocks), 0),
    )
    for block in blocks:
        positions = range(seen[block.name], seen[block.name] + len(block.labels))
        seen[block.name] = positions.stop
        if mapping := by_name.get(block.name):
            labels = [label for each in blocks if each.name == block.name for label in each.labels]
            pairs = list(zip(labels, mapping.sources, strict=True))
            joined = tuple(
                "; ".join(label for label, part in pairs if part == source)
                for source, leader in enumerate(mapping.leaders)
                if leader in positions
            )
            block = replace(block, labels=joined)
        yield block


def with_every_element(theta: Named, maps: Sequence[ParameterMap]) -> Named:
    full = {
        mapping.name: pick(theta[mapping.name], mapping.sources) + np.array(mapping.values)
        for mapping in maps
    }
    return {**theta, **full}


def every_value(theta: Tables, name: str, maps: Sequence[ParameterMap]) -> Vector:
    """One parameter of `with_every_element`, outside compiled code."""
    for mapping in (mapping for mapping in maps if mapping.name == name):
        return np.append(theta[name], 0.0)[list(mapping.sources)] + mapping.values
    return theta[name]


def free_gradient(gradient: Vector, name: str, maps: Sequence[ParameterMap]) -> Vector:
    """Turn a gradient in every element into the gradient in the free ones."""
    for mapping in (mapping for mapping in maps if mapping.name == name):
        return np.bincount(np.add(mapping.sources, 1), gradient)[1:].astype(float)
    return gradient


def free_values(
    values: Mapping[str, ArrayLike], maps: Sequence[ParameterMap]
) -> dict[str, ArrayLike]:
    """Starting values for every element, cut down to those of the free ones."""
    free = dict(values)
    for mapping in maps:
        if mapping.name in values:
            free[mapping.name] = np.full(len(mapping.sources), values[mapping.name])[
                mapping.leaders
            ]
    return free
