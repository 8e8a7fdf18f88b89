"""Index bookkeeping with indices that are known before tracing."""

from collections.abc import Iterable, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from simstudy.stock.configuration import NO_KEY, Keys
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
