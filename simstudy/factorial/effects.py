"""Which factor matters: an analysis of variance of the cells, with the replicates as blocks.

The sum of squares among the cells' values is split, as in any balanced factorial, into a part for
each factor, for each pair, and for the higher interactions. Monte Carlo errors add to each part.
The same split of the deviations estimates that addition without bias, however the errors are
correlated or unequal, and it is moved to the noise.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from scipy.special import fdtrc

from simstudy.arrays import Floats, Mask
from simstudy.factorial.responses import ROUNDING, Estimates, Response

# No factor's name has a blank in it.
HIGHER, NOISE = "higher interactions", "Monte Carlo noise"


@dataclass(frozen=True, eq=False)
class Grid:
    """The levels of each factor whose every combination has a value, with those values."""

    labels: Mapping[str, list[Any]]
    estimates: Estimates
    failed: np.ndarray
    left_out: Mapping[str, list[Any]]

    @property
    def varied(self) -> dict[str, int]:
        """The axis of each factor that has several levels."""
        return {name: at for at, name in enumerate(self.labels) if len(self.labels[name]) > 1}


def complete_grid(response: Response, labels: Mapping[str, list[Any]]) -> Grid | None:
    estimates = response.of_cells(response.cells)
    if not (is_usable := estimates.is_usable).any():
        return None
    if is_usable.all():
        return Grid(labels, estimates, response.failed, {})
    kept, index = dict(zip(labels, places := _full_levels(is_usable), strict=True)), np.ix_(*places)
    left_out = {
        name: [label for at, label in enumerate(labels[name]) if at not in kept[name]]
        for name in labels
    }
    return Grid(
        {name: [labels[name][at] for at in kept[name]] for name in labels},
        estimates[index],
        response.failed[index],
        {name: levels for name, levels in left_out.items() if levels},
    )


def _full_levels(is_usable: Mask) -> list[list[int]]:
    """Drop the level with the greatest share of empty cells, until none is empty."""
    kept = [list(range(size)) for size in is_usable.shape]
    while (is_empty := ~is_usable[np.ix_(*kept)]).any():
        _, _, axis, at = max(
            (share, len(levels), axis, at)
            for axis, levels in enumerate(kept)
            for at, share in enumerate(
                np.moveaxis(is_empty, axis, 0).reshape(len(levels), -1).mean(1)
            )
            if len(levels) > 1
        )
        del kept[axis][at]
    return kept


@dataclass(frozen=True, eq=False)
class _Squares:
    """A sum of squares, with the part that noise is expected to add, and its deviations."""

    total: float
    noise: float
    deviations: Floats

    @classmethod
    def of(cls, effects: Floats, deviations: Floats, cells: int) -> "_Squares":
        weight = cells / len(effects)
        return cls(
            weight * float(effects @ effects),
            weight * float(np.vdot(deviations, deviations)),
            2 * weight * effects @ deviations,
        )

    def __sub__(self, other: "_Squares") -> "_Squares":
        deviations = self.deviations - other.deviations
        return _Squares(self.total - other.total, self.noise - other.noise, deviations)


def shares(grid: Grid) -> list[dict[str, Any]]:
    """A row for each term and for the noise, or none if all the cells have one value."""
    values, deviations = grid.estimates.value, grid.estimates.deviations
    cells, varied = values.size, grid.varied
    by_cell = deviations.reshape(cells, -1)
    whole = _Squares.of((values - values.mean()).ravel(), by_cell - by_cell.mean(axis=0), cells)
    least = ROUNDING**2 * float(np.vdot(values, values))
    if not least < whole.total < np.inf:
        return []
    overall = grid.estimates.mean(tuple(range(values.ndim)))
    is_known = bool(overall.n > 1)

    def row(term: str, squares: _Squares, p_value: float) -> dict[str, Any]:
        if squares.total <= max(least, 1e-12 * whole.total):
            squares, p_value = _Squares(0.0, 0.0, 0 * whole.deviations), 1.0
        share = max(squares.total - squares.noise, 0.0) / whole.total
        mcse = np.linalg.norm(squares.deviations - share * whole.deviations) / whole.total
        return {
            "term": term,
            "share": share,
            "mcse": mcse if is_known else np.nan,
            "raw_share": squares.total / whole.total,
            "p_value": p_value if is_known else np.nan,
        }

    rows, rest = [], whole
    for names in (*combinations(varied, 1), *combinations(varied, 2)):
        axes = [varied[name] for name in names]
        effects = _projected(values[..., None], axes)[:, 0]
        errors = _projected(deviations, axes)
        squares = _Squares.of(effects, errors, cells)
        contrasts = int(np.prod([values.shape[axis] - 1 for axis in axes]))
        p_value = _p_value(effects, errors, contrasts, float(overall.freedom))
        rows.append(row(":".join(names), squares, p_value))
        rest -= squares
    if len(varied) > 2:
        rows.append(row(HIGHER, rest, np.nan) | {"p_value": np.nan})
    noise = max(1 - sum(term["share"] for term in rows), 0.0)
    rows.append({"term": NOISE, "share": noise if is_known else np.nan})
    left_out = "; ".join(f"{name}={x}" for name, levels in grid.left_out.items() for x in levels)
    basis = {"n": int(overall.n), "cells": cells, "failed": int(grid.failed.sum())}
    return [term | basis | {"left_out": left_out} for term in rows]


def _projected(values: Floats, axes: Sequence[int]) -> Floats:
    """The effects of one term, in a row for each combination of its levels."""
    means = values.mean(tuple(axis for axis in range(values.ndim - 1) if axis not in axes))
    for axis in range(len(axes)):
        means = means - means.mean(axis, keepdims=True)
    return means.reshape(-1, values.shape[-1])


def _p_value(effects: Floats, errors: Floats, contrasts: int, freedom: float) -> float:
    """The F test of repeated measures, with Huynh and Feldt's correction for unequal errors."""
    if not (noise := float(np.vdot(errors, errors))):
        return 0.0
    errors = errors / np.sqrt(noise)
    gram = errors @ errors.T if len(errors) < errors.shape[1] else errors.T @ errors
    sampled = 1 / float(np.vdot(gram, gram))
    corrected = ((freedom + 1) * sampled - 2) / max(freedom - sampled, 1e-9)
    effective = min(max(corrected, 1.0), contrasts)
    return float(fdtrc(effective, effective * freedom, float(effects @ effects) / noise))


def level_means(grid: Grid, factor: str) -> tuple[Estimates, Estimates]:
    """The mean of each level over the other factors, and its difference from the mean of all."""
    others = tuple(at for at, name in enumerate(grid.labels) if name != factor)
    means = grid.estimates.mean(others)
    return means, means - means.mean((0,))


def main_effects(grid: Grid) -> Iterator[dict[str, Any]]:
    for factor, axis in grid.varied.items():
        means, effects = level_means(grid, factor)
        columns = {
            "level": grid.labels[factor],
            "mean": means.value,
            "mean_mcse": means.mcse,
            "value": effects.value,
            "mcse": effects.mcse,
            "n": effects.n.astype(int),
            "failed": np.moveaxis(grid.failed, axis, 0).reshape(len(means.value), -1).sum(axis=1),
        }
        for values in zip(*columns.values(), strict=True):
            yield {"factor": factor, **dict(zip(columns, values, strict=True))}
