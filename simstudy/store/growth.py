"""Rebuilding a cube in another layout, with every fit that it holds.

The old cube is not touched until the new one is whole, so a kill loses nothing.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache
from itertools import product
from typing import Any

from simstudy.errors import InputError
from simstudy.remarks import listed
from simstudy.store.batches import BatchValues, read_batch, warn_of_damage
from simstudy.store.cube import NEXT_CUBE, Cube, stored_cube
from simstudy.store.encoding import ROOT, frame_files
from simstudy.store.journal import finished_fits
from simstudy.store.layout import Batch, Layout
from simstudy.store.schema import OF_OWN_METRICS, VARIABLES
from simstudy.store.upkeep import install_next_cube, suspend_batches, write_frame

Sources = Mapping[tuple[int, ...], tuple[int, ...]]
"""For each new cell that has one, the old cell that holds its fits."""


def rebuild_cube(
    old: Cube,
    layout: Layout,
    attributes: Mapping[str, Any],
    sources: Sources,
    complete: Callable[[BatchValues], None],
) -> Cube:
    """Copy a cube's fits into a new layout. The caller holds the cube's lock.

    `complete` adds the scores to each new batch.
    """
    output, files = old.output, frame_files(layout, attributes)
    _refuse_foreign_arrays(old)
    suspend_batches(output)
    output.remove_folder(NEXT_CUBE)
    new, copier = Cube(output, NEXT_CUBE, files[ROOT]), _Copier(old, layout, sources)
    for batch in layout.batches(old.layout.sizes["replicate"]):
        if (values := copier.values_of(batch))["status"].any():
            complete(values)
            values.write(new)
    warn_of_damage(old, sorted(copier.damage), "will be run again")
    write_frame(output, NEXT_CUBE, files)
    install_next_cube(output)
    return stored_cube(output)


def _refuse_foreign_arrays(cube: Cube) -> None:
    ours = {*map(cube.layout.array_name, cube.layout.variables), *cube.layout.labels}
    others = [name for name in cube.output.names(cube.folder) if name not in ours]
    if foreign := [name for name in others if cube.read_file(f"{name}/{ROOT}")]:
        raise InputError(
            f"{cube.shown}: it holds {listed(foreign)}, which simstudy did not write and cannot "
            "carry into a larger cube; move that out of the folder first"
        )


class _Copier:
    def __init__(self, old: Cube, layout: Layout, sources: Sources) -> None:
        self.old, self.layout, self.sources = old, layout, sources
        self.damage: set[str] = set()
        self._old_values = lru_cache(2)(self._read)
        # Another estimator may add labels, anywhere among the old ones.
        self._places = {
            axis: [layout.labels[axis].index(label) for label in old.layout.labels[axis]]
            for axis in ("quantity", "parameter", "statistic")
            if axis in old.layout.labels
        }

    def _read(self, number: int) -> BatchValues:
        values = read_batch(self.old, self.old.layout.batch(number))
        self.damage |= {values.damage} - {""}
        values.recover(finished_fits(self.old.output, number))
        return values

    def values_of(self, batch: Batch) -> BatchValues:
        values, moves = BatchValues(self.layout, batch), defaultdict(list)
        for number, source, target in self._moves(batch):
            moves[number].append((source, target))
        for number, pairs in sorted(moves.items()):
            old = self._old_values(number)
            names = [name for name in old.arrays if name not in OF_OWN_METRICS]
            for name, (source, target) in product(names, pairs):
                places = [self._places.get(axis, slice(None)) for axis in VARIABLES[name].axes]
                rows = values[name][values.index(name, target)]
                rows[(slice(None), *places)] = old[name][old.index(name, source)]
        return values

    def _moves(self, batch: Batch) -> Iterator[tuple[int, tuple[Any, ...], tuple[Any, ...]]]:
        """Yield the old batch, old place and new place of each run of one cell's replicates."""
        old, (*parts, replicates) = self.old.layout, batch.region.values()
        stop = min(replicates.stop, old.sizes["replicate"])
        for cell in product(*(range(part.start, part.stop) for part in parts)):
            here = [at - part.start for at, part in zip(cell, parts, strict=True)]
            first = replicates.start
            while cell in self.sources and first < stop:
                number, (*there, offset) = old.locate((*self.sources[cell], first))
                count = min(old.chunks["replicate"] - offset, stop - first)
                start = first - replicates.start
                source, target = slice(offset, offset + count), slice(start, start + count)
                yield number, (*there, source), (*here, target)
                first += count
