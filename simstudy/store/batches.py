"""A batch's values in memory: read whole and checked, changed fit by fit, and written whole."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from simstudy.remarks import listed, warn
from simstudy.store.cube import Cube, DamagedChunk
from simstudy.store.journal import Record
from simstudy.store.layout import Batch, Layout


class BatchValues:
    """The values of one batch, blank where nothing is known.

    If `damage` names a file, all the batch's fits count as pending.
    """

    def __init__(self, layout: Layout, batch: Batch, damage: str = "") -> None:
        self.layout, self.batch, self.damage = layout, batch, damage
        self.arrays: dict[str, NDArray[Any]] = {}
        self.data_axes = [
            at
            for at, dim in enumerate(layout.fit_dims)
            if dim in layout.data_factors or dim == "replicate"
        ]

    def __getitem__(self, name: str) -> NDArray[Any]:
        if name not in self.arrays:
            shape = self.layout.shape_in(name, self.batch.region)
            self.arrays[name] = self.layout.schema[name].blank(shape)
        return self.arrays[name]

    def within(self, name: str) -> NDArray[Any]:
        """Return a variable without the replicates past the cube's last."""
        shape = self.layout.shape_in(name, self.layout.within(self.batch.region))
        return self[name][tuple(map(slice, shape))]

    def trimmed(self) -> "BatchValues":
        """A view without the replicates past the cube's own."""
        batch = Batch(self.batch.number, self.layout.within(self.batch.region))
        values = BatchValues(self.layout, batch, self.damage)
        values.arrays = {name: self.within(name) for name in self.arrays}
        return values

    def index(self, name: str, position: Sequence[Any] | NDArray[Any]) -> tuple[Any, ...]:
        """Where a variable holds the fit at that position of the batch."""
        if self.layout.schema[name].of_data:
            return tuple(position[at] for at in self.data_axes)
        return tuple(position)

    def keep(self, fit: int, record: Record) -> None:
        """Replace all the values of one fit, but keep what is known of its data set."""
        position = np.unravel_index(fit, self["status"].shape)
        for name in self.layout.variables:
            index, variable = self.index(name, position), self.layout.schema[name]
            if not variable.of_data:
                self[name][index] = record.get(name, variable.fill)
            elif name in record and np.isnan(self[name][index]).all():
                self[name][index] = record[name]

    def recover(self, finished: Mapping[int, Record]) -> None:
        for fit, record in finished.items():
            self.keep(fit, record)

    def write(self, cube: Cube) -> None:
        """Write the batch, with `status` last, so that a status implies all other values."""
        if self.damage:
            cube.reset(self.batch)
        others = {name: self[name] for name in self.layout.variables if name != "status"}
        cube.write_chunks(self.batch, others)
        cube.write_chunks(self.batch, {"status": self["status"]})


def read_batch(cube: Cube, batch: Batch, only: Collection[str] | None = None) -> BatchValues:
    """Read a batch, and note any damage.

    With `only`, other variables stay blank, and their chunks are looked for but not read.
    """
    values = BatchValues(cube.layout, batch)
    try:
        status = cube.read_chunk("status", batch)
        if status is None or not status.any():
            return values
        values.arrays = {"status": status, **cube.read_values(batch, only)}
    except DamagedChunk as error:
        return BatchValues(cube.layout, batch, damage=str(error))
    return values


def read_batches(cube: Cube, only: Collection[str] | None = None) -> Iterator[BatchValues]:
    """Yield every batch in turn, and then warn if any was damaged."""
    damage = []
    for batch in cube.layout.batches():
        values = read_batch(cube, batch, only)
        if values.damage:
            damage.append(values.damage)
        yield values
    cube.confirm_unmoved()
    warn_of_damage(cube, damage, "count as pending until the study is run again")


def warn_of_losses(cube: Cube) -> None:
    """Warn of lost chunks, which xarray would silently read as missing values."""
    files = [read_batch(cube, batch, only=()).damage for batch in cube.layout.batches()]
    files += cube.lost_labels()
    if any(files):
        warn(
            f"{cube.shown}: files are lost or damaged: {listed(filter(None, files), 4)}. "
            "Running the study again restores the cube"
        )


def warn_of_damage(cube: Cube, files: Sequence[str], consequence: str) -> None:
    if files:
        warn(
            f"{cube.shown}: files are lost or damaged: {listed(files, 4)}. "
            f"The fits of {'that batch' if len(files) == 1 else 'those batches'} {consequence}"
        )


def read_fit(cube: Cube, position: Sequence[int]) -> Record:
    number, within = cube.layout.locate(position)
    values = read_batch(cube, cube.layout.batch(number))
    return {name: values[name][values.index(name, within)] for name in cube.layout.variables}
