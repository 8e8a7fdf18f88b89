"""Which second derivatives of a year's density exist, and how few directions reveal them all.

States that never meet in one row of a Hessian share a colour, and one Hessian-vector product a
colour gives every entry (Curtis, Powell and Reid's compression). A cell of a density depends on
a handful of states, so the colours do not grow with the number of cells.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from estimators.engine.layout import Layout, Piece

Pattern = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Group:
    """Terms that are differentiated together. `seeds` are colour by state, for each piece."""

    terms: tuple[str, ...]
    pattern: Pattern
    colours: NDArray[np.int64]
    seeds: Mapping[Piece, NDArray[np.float64]]


def group_terms(layout: Layout, dependence: Mapping[str, Pattern]) -> list[Group]:
    """Group the terms, given for each which cells (columns) depend on which states (rows)."""
    patterns = {name: _product(cells, cells.T) for name, cells in dependence.items()}
    counts = {name: _colour(pattern).max() + 1 for name, pattern in patterns.items()}
    groups: list[Group] = []
    for name in sorted(patterns, key=lambda name: -counts[name]):
        if counts[name] == 0:
            continue
        alone = _group(layout, (name,), patterns[name])
        for at, group in enumerate(groups):
            merged = _group(layout, (*group.terms, name), group.pattern | alone.pattern)
            if _output_size(merged) < _output_size(group) + _output_size(alone) and (
                merged.colours.max() < 2 * counts[name] + 1
            ):
                groups[at] = merged
                break
        else:
            groups.append(alone)
    return groups


def _product(left: Pattern, right: Pattern) -> Pattern:
    return left.astype(np.float32) @ right.astype(np.float32) > 0


def _output_size(group: Group) -> int:
    return sum(seed.size for seed in group.seeds.values())


def _group(layout: Layout, terms: tuple[str, ...], pattern: Pattern) -> Group:
    colours = _colour(pattern)
    seeds = (np.arange(colours.max() + 1)[:, None] == colours).astype(float)
    pieces = layout.window_columns.items()
    used = {piece: seeds[:, columns] for piece, columns in pieces if pattern[columns].any()}
    return Group(terms, pattern, colours, used)


def _colour(pattern: Pattern) -> NDArray[np.int64]:
    """A greedy colouring, with -1 for a state that the pattern does not involve."""
    conflicts = _product(pattern, pattern)
    colours = np.full(len(pattern), -1)
    for state in np.argsort(-conflicts.sum(axis=1), kind="stable"):
        if conflicts[state].any():
            taken = set(colours[conflicts[state]].tolist())
            colours[state] = min(set(range(len(taken) + 1)) - taken)
    return colours


def hessian_entries(layout: Layout, groups: Sequence[Group]) -> tuple[NDArray[np.int64], int]:
    """The lower triangle of a year's Hessian, and the length of the products that hold it.

    An entry is its row and column in the year's window, then where its values, one a year,
    start in the flattened products.
    """
    entries, offset = [], 0
    for group in groups:
        for piece, seed in group.seeds.items():
            colours, size = seed.shape
            for within, row in enumerate(layout.window_columns[piece]):
                for column in np.flatnonzero(group.pattern[row, : row + 1]):
                    first = offset + (group.colours[column] * size + within) * layout.years
                    entries.append((row, column, first))
            offset += colours * layout.years * size
    return np.array(entries, dtype=np.int64), offset
