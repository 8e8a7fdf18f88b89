"""Which second derivatives of a year's density exist, and how few directions reveal them all.

States that never meet in one row of a Hessian share a colour, and one Hessian-vector product a
colour gives every entry (Curtis, Powell and Reid's compression). A cell of a density depends on
a handful of states, so the colours do not grow with the number of cells.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray

from estimators.engine.layout import LaggedStates, Layout, Piece
from estimators.engine.model import Named
from estimators.engine.tape.derivatives import dependence as bits_of_inputs
from estimators.engine.tape.graph import Unrecordable
from estimators.engine.year_tape import YearTape

Pattern = NDArray[np.bool_]

_MOST_HUBS = 4


@dataclass(frozen=True, eq=False)
class Group:
    """Terms that are differentiated together. `seeds` are colour by state, for each piece."""

    terms: tuple[str, ...]
    pattern: Pattern
    colours: NDArray[np.int64]
    seeds: Mapping[Piece, NDArray[np.floating]]


def term_dependence(layout: Layout) -> dict[str, Pattern]:
    """For each term, which of the lagged states (rows) each cell (column) may depend on.

    It is read from the traced program, so that it holds for all data and at all points.
    """
    width = (layout.model.lag + 1) * layout.state_count
    try:
        tape = YearTape(layout, is_sketch=True)
        slopes = tape.record(_cell_slopes)
    except Unrecordable:
        names = jax.eval_shape(partial(_cell_nll, layout), *layout.zeros_of_a_year())
        return {name: np.ones((width, 1), dtype=bool) for name in names}
    bits = bits_of_inputs(tape.graph, tape.states)
    return {
        name: np.array([[bits[abs(n)] >> at & 1 for n in cells] for at in range(width)], dtype=bool)
        for name, cells in slopes.items()
    }


def _cell_nll(layout: Layout, theta: Array, lagged: LaggedStates, row: Array) -> Named:
    return {name: term.nll() for name, term in layout.terms(theta, lagged, row).items()}


def _cell_slopes(layout: Layout, theta: Array, lagged: LaggedStates, row: Array) -> Named:
    """The cells' slopes in a direction of which a sketch knows nothing, so that none cancels."""
    direction = jax.tree.map(jax.lax.sin, lagged)
    return jax.jvp(lambda states: _cell_nll(layout, theta, states, row), (lagged,), (direction,))[1]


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
    pieces = layout.lagged_columns.items()
    used = {piece: seeds[:, columns] for piece, columns in pieces if pattern[columns].any()}
    return Group(terms, pattern, colours, used)


def _colour(pattern: Pattern) -> NDArray[np.int64]:
    """A colouring, with -1 for a state that the pattern does not involve.

    A hub, such as an F that many ages share, would put all its neighbours in conflict. With a
    colour of its own, its row can be read from its column instead.
    """
    by_degree = np.argsort(-pattern.sum(axis=1), kind="stable")[: pattern.any(axis=1).sum()]
    candidates = []
    for hub_count in range(min(len(by_degree), _MOST_HUBS) + 1):
        is_hub = np.isin(np.arange(len(pattern)), by_degree[:hub_count])
        rest = pattern & ~is_hub & ~is_hub[:, None]
        conflicts = _product(rest, rest)
        colours = np.full(len(pattern), -1)
        colours[by_degree[:hub_count]] = range(hub_count)
        for state in by_degree[hub_count:]:
            taken = {*colours[conflicts[state]].tolist(), *range(hub_count)}
            colours[state] = min(set(range(len(taken) + 1)) - taken)
        candidates.append(colours)
    return min(candidates, key=np.max)


def hessian_entries(layout: Layout, groups: Sequence[Group]) -> tuple[NDArray[np.int64], int]:
    """`Derivatives.entries`, whose values lie in the flattened products."""
    entries, offset = [], 0
    for group in groups:
        first, stride = {}, {}
        for piece, seed in group.seeds.items():
            for within, state in enumerate(layout.lagged_columns[piece]):
                first[state] = offset + within * layout.years
                stride[state] = seed.shape[1] * layout.years
            offset += seed.size * layout.years
        for row, column in zip(*np.tril(group.pattern).nonzero(), strict=True):
            stands_alone = (group.colours[group.pattern[row]] == group.colours[column]).sum() == 1
            state, seeded = (row, column) if stands_alone else (column, row)
            entries.append((row, column, first[state] + group.colours[seeded] * stride[state]))
    return np.array(entries, dtype=np.int64), offset
